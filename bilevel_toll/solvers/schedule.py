"""Running a plan's strategies in turns, and sharing the time between them.

An exhaustive strategy goes first, for as long as its end is in sight, and a rival gets turns between its own. A
strategy that brings both answers and a proof then gets all the time. Otherwise a proof gets two short trials, with a
local strategy between them, which settle most small problems. The local strategies then take turns for as long as they
make progress, and the proofs go on from their best answer.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from bilevel_toll.core.reductions.digits import unresolved_row
from bilevel_toll.errors import ModelError, OutOfTime, SolverError
from bilevel_toll.solvers.catalogue import Entry, Role
from bilevel_toll.solvers.challenge import challenge
from bilevel_toll.solvers.opening import try_doing_nothing
from bilevel_toll.solvers.strategy import Attempt


@dataclass(frozen=True)
class Shares:
    """How the time is divided. Each share is of the time that is left.

    Attributes:
        trial: For a proof's trial. More settles more problems at once, and is lost on the others.
        longest_trial: The same, in seconds.
        growth: From a proof's first trial to a local strategy's turn, and from that to the second trial.
        largest_trial: The most variables for which a trial is worth its setting up.
        largest_first_trial: The same for the first and shortest.
        local: For the local strategies while a proof waits. More gives better answers and fewer proofs.
        large_local: The same on a problem that is too large for the first trial, where a proof is unlikely.
        narrow_local: The same on such a problem where linear followers see few decisions, which are soon searched.
        few_decisions: The most that count as few.
        near_turn: Of their time, the longest turn of a local strategy once a proof is near.
        near_gap: At which a proof over declared followers counts as near.
        spare_turns: How many turns' worth the local strategies' first round leaves for those that gain in it.
        least_round: Of the local strategies' time. A shorter round would go on setting up.
        least_gain: Of the gap that is asked for. A turn that gains less earns no other.
        rival_proof: For a proof that has another behind it.
        rival_turn: Of the time that an exhaustive strategy foresees, for a rival that may be far quicker.
        optimism: By how much an exhaustive strategy may be expected to speed up after its first turn, as it learns.
        longest_exhaustion: The most seconds that it may foresee and go on, without a time limit.
        open_ended: Seconds for a step that may never end and is not needed for an answer, without a time limit.
    """

    trial: float = 0.1
    longest_trial: float = 1.0
    growth: float = 3.0
    largest_trial: int = 1500
    largest_first_trial: int = 300
    local: float = 0.5
    large_local: float = 0.75
    narrow_local: float = 0.2
    few_decisions: int = 2
    near_turn: float = 0.12
    near_gap: float = 0.1
    spare_turns: float = 0.5
    least_round: float = 0.1
    least_gain: float = 1e-3
    rival_proof: float = 0.7
    rival_turn: float = 0.5
    optimism: float = 100.0
    longest_exhaustion: float = 600.0
    open_ended: float = 10.0


SHARES = Shares()


class Turn(NamedTuple):
    has_ended: bool  # by itself, so that another turn would bring nothing
    has_gained: bool


class Schedule:
    """`credited` names the last strategy that made progress."""

    def __init__(self, entries: list[Entry], attempt: Attempt) -> None:
        self.attempt, self.run = attempt, attempt.run
        self._brief = [entry for entry in entries if entry.is_brief(attempt.presolve)]
        self._first = next((entry for entry in entries if entry not in self._brief), entries[0])
        self.credited = self._first.name
        self._waiting = {role: [entry for entry in entries if entry.role is role] for role in Role}
        self._turns: dict[str, int] = {}
        self._failures: dict[str, Exception] = {}
        self._is_over = False

    def carry_out(self) -> None:
        """Run strategies until one settles the problem. If all fail with nothing to show, raise the last error."""
        problem, (exhaustive, complete, proofs, _) = self.attempt.presolve.reduced, self._waiting.values()
        is_complete_next = not exhaustive and not (complete and complete[0] in self._brief)
        if not (is_complete_next or problem.blocks):  # a small problem is proved before the others have set up
            exact = [entry for entry in complete if entry.strategy.exact and entry not in self._brief]
            self._try_in_order(exact, self._trial / SHARES.growth)
        if exhaustive:
            self._exhaust(exhaustive[0])
        while complete and self._is_open():
            if not self._turn(complete[0]).has_ended:
                self._is_over = True
        size = 0 if problem.blocks else len(problem.variables)
        is_small = size <= SHARES.largest_first_trial
        is_narrow = sum(variable in problem.parameters for variable in problem.leader_variables) <= SHARES.few_decisions
        is_narrow = is_narrow and all(follower.is_linear for follower in problem.followers)
        if problem.blocks:
            self._trials_over_blocks()
        elif is_small or (size <= SHARES.largest_trial and not is_narrow):
            self._trials(is_small=is_small)
        if has_searched := bool(proofs):
            share = SHARES.local if is_small else SHARES.narrow_local if is_narrow else SHARES.large_local
            seconds = share * self.run.remaining
            self._search(seconds if problem.blocks or math.isfinite(seconds) else SHARES.open_ended)
        for entry in list(proofs):
            if self._is_open():
                self._turn(entry, self.run.remaining * (1.0 if entry is proofs[-1] else SHARES.rival_proof))
        has_time_left = SHARES.least_round * self.run.elapsed < self.run.remaining < math.inf
        if has_time_left or not has_searched:
            self._search(self.run.remaining)
        if exhaustive and self._is_open():  # nothing else could use the time
            self._turn(exhaustive[0])
        self._conclude()

    @property
    def _trial(self) -> float:
        return min(SHARES.trial * self.run.remaining, SHARES.longest_trial)

    def _trials(self, *, is_small: bool) -> None:
        """A proof, a local strategy and a proof again, in turns of growing length."""
        proofs, local, trial = self._waiting[Role.PROOF], self._waiting[Role.LOCAL], self._trial
        if proofs and local:
            if is_small:
                self._try_proofs(trial / SHARES.growth, is_shortest=True)
            if proofs and self._is_open():
                self._turn(local[0], trial)
            self._try_proofs(trial * SHARES.growth)

    def _trials_over_blocks(self) -> None:
        """With several proofs the blocks are small enough to be algebra, so each proof gets a trial early on."""
        proofs, local, trial = self._waiting[Role.PROOF], self._waiting[Role.LOCAL], self._trial
        if len(proofs) > 1:
            proofs[:] = [*proofs[1:], *proofs[:1]]  # the first may never end
            if local and self._is_open():
                self._turn(local[0], trial * SHARES.growth)
            for entry in list(proofs):
                if self._is_open():
                    self._turn(entry, trial, is_trial=True)

    def _exhaust(self, entry: Entry) -> None:
        """Give it turns of growing length, until it ends or foresees that it cannot."""
        seconds, optimism = self._trial / SHARES.growth, SHARES.optimism
        rival_seconds = seconds / 2  # a shorter turn would go on setting up
        while self._is_open() and not self._turn(entry, seconds).has_ended:
            foreseen, others = self.attempt.foreseen_seconds, self._waiting[Role.COMPLETE] + self._waiting[Role.PROOF]
            rivals = [other for other in others if other.strategy.exact]
            if foreseen > optimism * min(self.run.remaining, SHARES.longest_exhaustion):
                return
            wanted = min(SHARES.growth * seconds, SHARES.rival_turn * min(foreseen / optimism**0.5, self.run.remaining))
            seconds *= SHARES.growth
            if rivals:  # or else there is no other hope of a proof
                optimism = max(optimism / SHARES.growth**2, SHARES.growth)
            if rivals and wanted > 2 * rival_seconds and self._is_open():  # it starts anew each time
                self._try_in_order(rivals, rival_seconds := wanted)

    def _try_proofs(self, seconds: float, *, is_shortest: bool = False) -> None:
        proofs = [entry for entry in self._waiting[Role.PROOF] if not (is_shortest and entry.starts_slowly)]
        self._try_in_order(proofs, seconds)

    def _try_in_order(self, entries: list[Entry], seconds: float) -> None:
        """Give the first a short turn, and the next one too if that ends by itself."""
        for entry in entries:
            if not (self._is_open() and self._turn(entry, seconds, is_trial=True).has_ended):
                return

    def _search(self, seconds: float) -> None:
        """Give the local strategies equal turns. Those that gained in their last one then share what is left."""
        window, favoured = self.run.part(seconds=seconds), list(self._waiting[Role.LOCAL])
        short_turn = SHARES.near_turn * window.remaining
        least = SHARES.least_round * window.remaining if len(favoured) > 1 else math.inf
        spare_turns = SHARES.spare_turns if len(favoured) > 1 else 0.0
        while favoured and self._is_open() and not window.stopped:
            gaining = []
            for position, entry in enumerate(favoured):
                if not self._is_open() or window.stopped:
                    return
                share = window.remaining / (len(favoured) - position + spare_turns)
                turn = self._turn(entry, min(share, short_turn) if self._is_proof_near() else share)
                gaining += [entry] if turn.has_gained and not turn.has_ended else []
            if not self._waiting[Role.PROOF]:  # nothing else could use the time
                gaining = gaining or self._waiting[Role.LOCAL][:1]
            favoured, spare_turns = gaining if window.remaining > least else [], 0.0

    def _is_proof_near(self) -> bool:
        gap, is_declared = self.attempt.gap, not self.attempt.problem.blocks
        return is_declared and bool(self._waiting[Role.PROOF]) and gap is not None and gap < SHARES.near_gap

    def _is_open(self) -> bool:
        return not (self.attempt.closed or self.run.stopped or self._is_over)

    def _turn(self, entry: Entry, seconds: float = math.inf, *, is_trial: bool = False) -> Turn:
        """Let a strategy work for a while. One that ends by itself waits no longer."""
        attempt, earlier_cause = self.attempt, self.attempt.cut_short
        before, rejected, said = (attempt.objective, attempt.bound), attempt.rejected, len(attempt.notes)
        is_optional = entry.name != self._first.name and attempt.problem.blocks and attempt.incumbent is not None
        if is_optional and self.run.options.time_limit is None:
            seconds = min(seconds, SHARES.open_ended)
        attempt.cut_short = None
        is_stopped = self._work(entry, seconds)
        self._test_claims(entry)
        if attempt.bound != before[1]:
            attempt.bound_source = attempt.bound_source or f"the strategy {entry.name}"
        if (attempt.objective, attempt.bound) != before or attempt.closed:
            self.credited = entry.name
        if is_trial and is_stopped and not attempt.closed:
            del attempt.notes[said:]  # its next turn will say them again if they still hold
        elif attempt.rejected and attempt.rejected is not rejected and entry.strategy.exact and self._is_open():
            attempt.notes.append(f"A point from {entry.name} failed the check: {attempt.rejected.certificate}.")
        has_ended = attempt.closed or not (is_stopped or attempt.cut_short == "time_limit")
        attempt.cut_short = attempt.cut_short or earlier_cause
        if has_ended:
            self._waiting[entry.role].remove(entry)
        self._is_over |= attempt.incumbent is not None and entry.is_final(attempt.presolve)
        return Turn(has_ended, self._has_gained_on(before[0]))

    def _has_gained_on(self, earlier: float | None) -> bool:
        """Whether the objective has improved by more than polishing the same answer would explain."""
        now = self.attempt.objective
        if now is None or earlier is None:
            return now is not None
        return abs(now - earlier) > SHARES.least_gain * self.attempt.tolerance(now)

    def _work(self, entry: Entry, seconds: float) -> bool:
        """Run the strategy, with another seed on each turn, and say whether its time ran out."""
        attempt, turns = self.attempt, self._turns.get(entry.name, 0)
        self._turns[entry.name] = turns + 1
        options = {"seed": (self.run.options.seed + turns) % 2**31} if turns and entry.role is Role.LOCAL else {}
        part = attempt.run = self.run.part(seconds=seconds, quiet=False, **options)
        attempt.problem = entry.problem(attempt.presolve)
        try:
            entry.strategy.solve(attempt.problem, attempt)
        except KeyboardInterrupt:
            self.run.halt("interrupted")
        except OutOfTime:
            pass
        except (ModelError, SolverError) as error:  # an obstacle that only its solver could show
            self._failures[entry.name] = error
        finally:
            attempt.run, attempt.problem = self.run, attempt.presolve.reduced
        return part.stopped

    def _test_claims(self, entry: Entry) -> None:
        """Withdraw what a strategy has proved if a solver could not have known it, or an answer beats it."""
        attempt = self.attempt
        if not (attempt.closed or attempt.bound is not None or attempt.is_refuted):
            return
        if (row := unresolved_row(attempt.problem)) is not None:
            return attempt.withdraw_bound(
                f"The integers in '{row.name}' have coefficients with more digits than a solver resolves, so nothing "
                "is claimed about optimality or infeasibility. Round them to whole numbers."
            )
        if attempt.infeasible:
            try_doing_nothing(attempt)
        if attempt.closed and not attempt.unbounded:
            challenge(attempt)
        if attempt.is_refuted:
            attempt.withdraw_bound(f"A verified answer has beaten what {entry.name} proved, so that is withdrawn.")
        return None

    def _conclude(self) -> None:
        attempt = self.attempt
        if self._failures and attempt.incumbent is None and not attempt.closed:
            raise list(self._failures.values())[-1]
        for name, error in self._failures.items():
            if isinstance(error, SolverError) or not attempt.closed:
                attempt.notes.append(f"{name} gave up: {error}.")
        if any(entry.name in self._turns for waiting in self._waiting.values() for entry in waiting):
            attempt.cut_short = self.run.stop_reason or "time_limit"
        attempt.notes[:] = dict.fromkeys(attempt.notes)

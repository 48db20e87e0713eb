"""Running a plan's strategies in turn, and sharing the time between them."""

import math
from typing import Any

from bilevel_toll.errors import ModelError, OutOfTime, SolverError
from bilevel_toll.solvers.challenge import challenge, rests_on_global_solve
from bilevel_toll.solvers.responses import with_replies
from bilevel_toll.solvers.strategy import Attempt, Strategy

_EXACT_SHARE = 0.8  # of the time left, when a local strategy waits behind an exact one
_LOCAL_SHARE = 0.5  # of the time left, for all the local strategies that an exact one makes way for
_LARGE_LOCAL_SHARE = 0.75  # the same, on a problem that is too large for a trial
_FIRST_SHARE = 0.7  # of that, for each one that has another behind it
_TRIAL_SHARE, _TRIAL_SECONDS = 0.1, 1.0  # for an exact strategy to settle a small problem before it makes way
_LARGEST_TRIAL = 300  # variables
_PROOF_SECONDS = 10.0  # without a time limit, for proving a block's answer, which may never end


class Schedule:
    """`credited` names the last strategy that made progress."""

    def __init__(self, queue: list[Strategy], attempt: Attempt) -> None:
        self.queue, self.attempt, self.run, self.credited = list(queue), attempt, attempt.run, queue[0].name
        self._failure: Exception | None = None

    def carry_out(self) -> None:
        """Run strategies until one settles the problem. If all fail with nothing to show, raise the last error."""
        attempt, tried = self.attempt, set()
        while self.queue and self._is_open():
            strategy = self.queue.pop(0)
            exact, local = ([later for later in self.queue if later.exact is kind] for kind in (True, False))
            hinders = strategy.exact and bool(local) and not strategy.self_starting
            if strategy.resumes and exact and strategy not in tried:
                tried.add(strategy)
                if not self._turn(strategy, _TRIAL_SHARE, _TRIAL_SECONDS, final=False):
                    self.queue = [*exact, *local, strategy]
            elif hinders and attempt.incumbent is None:
                self.queue = exact
                if not self._make_way(strategy, local):
                    self.queue.insert(0, strategy)
            elif not self._turn(strategy, self._share(hinders)):
                self.queue = [] if strategy.self_starting else [s for s in self.queue if s.resumes or not s.exact]
                attempt.cut_short = self.run.stop_reason or "time_limit"
            if strategy.conclusive and attempt.incumbent is not None:
                break
        if self._failure is not None and attempt.incumbent is None and not attempt.closed:
            raise self._failure

    def try_doing_nothing(self) -> bool:
        """Offer the decision nearest to zero, with its replies, and say whether that is an answer."""
        problem, run = self.attempt.problem, self.run.overtime()
        values = with_replies(problem, [problem.nearest_in_box(v, 0.0) for v in problem.leader_variables], run)
        rejected = self.attempt.rejected
        passed = values is not None and self.attempt.submit(values).certificate.passed
        self.attempt.rejected = rejected
        return passed

    def _is_open(self) -> bool:
        return not (self.attempt.closed or self.run.stopped)

    def _share(self, hinders: bool) -> float:
        return _LOCAL_SHARE if any(later.resumes for later in self.queue) else _EXACT_SHARE if hinders else 1.0

    def _make_way(self, exact: Strategy, local: list[Strategy]) -> bool:
        """Branching can take long to meet a first answer, so the local strategies go first unless it ends at once."""
        small = len(self.attempt.problem.variables) <= _LARGEST_TRIAL
        finished = small and self._turn(exact, _TRIAL_SHARE, _TRIAL_SECONDS, final=False)
        for strategy in (strategy for strategy in local[1:] if strategy.self_starting and self._is_open()):
            self._turn(strategy, _LOCAL_SHARE, starts=1, final=False)
        share = _LOCAL_SHARE if small else _LARGE_LOCAL_SHARE
        kept = 0.0 if finished and not self.queue else (1 - share) * self.run.remaining
        for strategy in local:
            if self._is_open():
                spare = self.run.remaining - kept if math.isfinite(self.run.remaining) else math.inf
                self._turn(strategy, seconds=max(spare, 0.0) * (1.0 if strategy is local[-1] else _FIRST_SHARE))
        return finished

    def _turn(
        self, strategy: Strategy, share: float = 1.0, seconds: float = math.inf, *, final: bool = True, **options: Any
    ) -> bool:
        """Give a strategy some time, and say whether it ended of itself. Unless `final`, it may get another turn."""
        attempt, self._failure, earlier = self.attempt, None, self.attempt.cut_short
        attempt.cut_short = None
        before, rejected, said = (attempt.objective, attempt.bound), attempt.rejected, len(attempt.notes)
        optional = attempt.problem.blocks and attempt.incumbent is not None and self.run.options.time_limit is None
        part = attempt.run = self.run.part(
            share, seconds=min(seconds, _PROOF_SECONDS) if optional else seconds, quiet=False, **options
        )
        try:
            strategy.solve(attempt.problem, attempt)
        except KeyboardInterrupt:
            self.run.halt("interrupted")
        except OutOfTime:
            pass
        except (ModelError, SolverError) as error:  # an obstacle that only its solver could show
            self._failure = error
            if isinstance(error, SolverError):
                attempt.notes.append(f"{strategy.name} gave up: {error}.")
        finally:
            attempt.run = self.run
        if attempt.infeasible:
            self.try_doing_nothing()
        if attempt.closed and not attempt.unbounded and rests_on_global_solve(attempt.problem):
            challenge(attempt)
        if attempt.is_refuted:
            attempt.withdraw_bound(f"A verified answer has beaten what {strategy.name} proved, so that is withdrawn.")
        if attempt.bound != before[1]:
            attempt.bound_source = attempt.bound_source or f"the strategy {strategy.name}"
        if (attempt.objective, attempt.bound) != before or attempt.closed:
            self.credited = strategy.name
        if part.stopped and not (final or attempt.closed):
            del attempt.notes[said:]
        elif attempt.rejected and attempt.rejected is not rejected and strategy.exact and self._is_open():
            attempt.notes.append(f"A point from {strategy.name} failed the check: {attempt.rejected.certificate}.")
        out_of_time = part.stopped or (strategy.self_starting and attempt.cut_short == "time_limit")
        attempt.cut_short = attempt.cut_short or earlier
        return attempt.closed or not out_of_time

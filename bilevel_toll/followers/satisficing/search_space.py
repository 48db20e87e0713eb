"""Satisficing flows as the iterates and starts of sequential linear programming, in the game's plain units."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_toll.core.abilities.steppable import Slope
from bilevel_toll.followers.satisficing import bounds
from bilevel_toll.followers.satisficing.acceptance import Acceptance, Condition
from bilevel_toll.followers.satisficing.game import Game, Path, Pattern, assign, shares
from bilevel_toll.followers.satisficing.step import Step
from bilevel_toll.network.equilibrium import Assignment
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram

_PERCEPTION_ROUNDS = 8
_MANY_PAIRS = 50
_CAUTION = 0.95  # the share of the thresholds that a search in a hurry aims at, so that it need not converge


class FlowSpace:
    """`values` gives a pattern's outputs, and `present` the block's pattern. Drivers keep to `allowed`, if given."""

    def __init__(
        self, game: Game, allowed: list[Path] | None, values: Callable[[Pattern], Floats], present: Callable[[], Any]
    ) -> None:
        self.game, self.allowed, self.values, self._present = game.in_plain_units(), allowed, values, present
        self.cautious = replace(self.game, kappa=_CAUTION * self.game.kappa, band=_CAUTION * self.game.band)
        self.sizes = np.append(np.repeat(game.units, game.open_links.size), 1.0)
        self.reference_slope = _marginal(self.game, self.game.rational_flow)
        self.usual_starts = int(np.clip(150 / np.sqrt(len(game.demand)), 3, 32))  # with few pairs, luck matters more
        self.is_large = len(game.demand) > _MANY_PAIRS

    def limits(self) -> tuple[Floats, Floats]:
        """Without thresholds, separable costs have one equilibrium cost, so the price is 1."""
        game, links = self.game, self.game.open_links
        lower = np.r_[np.zeros(links.size), game.cost(0 * game.rational_flow)[links], self._optimum[1]]
        ceiling = bounds.ceiling(game) or np.inf
        upper = np.r_[np.full(links.size, game.demand.trips.sum()), np.full(links.size, np.inf), ceiling]
        if game.separable and not (game.kappa.any() or game.band.any()):
            lower[-1] = upper[-1] = 1.0
        return lower, upper

    def rest(self) -> "Flow":
        return Flow(self, self.game.rational)

    def held(self) -> "Flow | None":
        return None if (pattern := self._present()) is None else self._within_allowed(shares(pattern, least=1e-6))

    def guesses(self, slope: Slope) -> Iterator["Flow"]:
        """Equilibria (4.15) in which all drivers misjudge each link by one factor, which follows the gradient.

        These are satisficing by Lemma 4.3 and cost one assignment each, so even a short search has an answer.
        """
        game, network = self.game, self.game.network
        cheapest = Acceptance(game, game.rational_flow).cheapest
        most = 0.999 * min((game.kappa + game.band / np.maximum(2 * cheapest, 1e-9)).min(), 10.0)
        level = np.full(len(network.links), 0.5)
        for done in range(_PERCEPTION_ROUNDS if most else 0):
            factor = 1 + most * level
            seen = replace(network, free_flow_time=factor * network.free_flow_time, delay=factor * network.delay)
            assignment = Assignment(seen, game.demand)
            yield (guess := self._within_allowed(assign(assignment)))
            level = np.clip(level + np.sign(assignment.gradient(slope(guess))) / (done + 2), 0.0, 1.0)

    def promising(self, slope: Slope) -> list["Flow"]:
        """The system optimum, for a leader who gains as the total cost falls."""
        return [self._within_allowed(self._optimum[0])] if slope(self.rest()) @ self.reference_slope < 0 else []

    def at_random(self, rng: np.random.Generator) -> "Flow":
        """The equilibrium of drivers who misjudge the link costs at random."""
        game, cost = self.game, np.nan_to_num(self.game.cost(self.game.rational_flow), posinf=0.0)
        detour = min(float(np.average(game.kappa + game.band, weights=game.demand.trips)), 1.0)
        errors = rng.uniform(1, 6) * detour * rng.random(cost.size) * cost
        return self._within_allowed(assign(self._assignment, errors, gap=1e-4))

    @cached_property
    def _assignment(self) -> Assignment:
        return Assignment(self.game.network, self.game.demand)

    @cached_property
    def _optimum(self) -> tuple[Pattern, float]:
        return bounds.system_optimum(self.game)

    def _within_allowed(self, pattern: Pattern) -> "Flow":
        """Trips on any other path go back to the user equilibrium's."""
        if self.allowed is not None:
            allowed = set(self.allowed)
            kept = {path: share for path, share in pattern.items() if path in allowed}
            lost = 1 - np.bincount([path.pair for path in kept], list(kept.values()), len(self.game.demand))
            back = {path: kept.get(path, 0.0) + lost[path.pair] * share for path, share in self.game.rational.items()}
            pattern = shares(kept | back)
        return Flow(self, pattern)


@dataclass(eq=False)
class Flow:
    """A pattern, with the `paths` and `conditions` that the step to it found worth keeping."""

    space: FlowSpace
    pattern: Pattern
    paths: Sequence[Path] = ()
    conditions: Sequence[Condition] = ()

    def __post_init__(self) -> None:
        self.amounts = self.space.game.flow(self.pattern)
        self.outputs = self.space.game.totals(self.amounts)

    @property
    def excess(self) -> float:
        return max(self._breaches.values(), default=0.0)

    def jacobian(self, radius: Floats) -> Any:
        game = self.space.game
        load = identity = sparse.eye_array(self.amounts.size, format="csr")
        if game.network.opposite_share:
            load = identity + game.network.opposite_share * game.network.opposite
        costs = (sparse.diags_array(self._slope(radius)) @ load).tocsr()
        total = sparse.csr_array(_marginal(game, self.amounts)[None] / game.rational_cost)
        return sparse.vstack([identity[game.open_links], costs[game.open_links], total], format="csr")

    def step(
        self, program: LinearProgram, radius: Floats, penalty: float, run: Run, *, cautious: bool
    ) -> tuple["Flow", Floats] | None:
        space = self.space
        acceptance = Acceptance(space.cautious, self.amounts) if cautious else self._acceptance
        step, conditions = (
            Step(program, self.pattern, acceptance, self._slope(radius), penalty),
            [*self._breaches, *self.conditions],
        )
        if not step.solve(space.allowed or self.paths, conditions, run, generating=space.allowed is None):
            return None
        return Flow(space, step.pattern, step.paths, step.conditions), step.values

    def values(self) -> Floats:
        return self.space.values(self.pattern)

    @cached_property
    def _acceptance(self) -> Acceptance:
        return Acceptance(self.space.game, self.amounts)

    @cached_property
    def _breaches(self) -> dict[Condition, float]:
        return self._acceptance.breaches(list(self.pattern))

    def _slope(self, radius: Floats) -> Floats:
        """Of each link's cost by its load. A root is steepest at 0, so its slope is taken a little way along."""
        network = self.space.game.network
        return network.slope(np.maximum(self.amounts, np.where(network.terms[3] < 1, radius / 4, 0.0)))


def _marginal(game: Game, flow: Floats) -> Floats:
    return np.nan_to_num(game.network.marginal_cost(flow), posinf=0.0)

"""Column generation. The members of a group have no names, so there is no symmetry among them.

Any duals of the leader's rows give each output a cost. If m_g is the cost of group g's cheapest column, every answer
costs at least the Lagrangian bound

    L = the rows' limits at their duals + the best of the leader's own variables + Σ_g members · m_g,

and one that has a column of cost m_g + e costs at least L + e. So an integer program over all the columns within e of
the cheapest either finds the optimum, or shows that it is above L + e.
"""

import math
from typing import NamedTuple

import numpy as np

from bilevel_toll.core.abilities.priceable import Pricing
from bilevel_toll.core.leader.scaled import ScaledLeader
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.driver import drive
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import MatrixSolution
from bilevel_toll.solvers.strategies.columns.diving import dive
from bilevel_toll.solvers.strategies.columns.integer import over_columns, solve_over
from bilevel_toll.solvers.strategies.columns.master import NOISE, WHOLE, Master
from bilevel_toll.solvers.strategies.columns.relaxation import Relaxation
from bilevel_toll.solvers.strategies.columns.search import ReplySearch
from bilevel_toll.solvers.strategies.columns.settings import SETTINGS


class _DualBound(NamedTuple):
    """The cost of each output that gave a `bound`, and what each group's columns are measured `above`."""

    bound: float
    cost: Floats
    above: Floats


class Generation:
    """Columns are kept from one search to the next, so the searches may differ only in their objectives."""

    def __init__(self, leader: ScaledLeader, pricing: Pricing) -> None:
        self.master, self._pricing, self._relaxation = Master(leader, pricing), pricing, Relaxation(leader)
        self._slow = False

    def run(self, search: ReplySearch) -> None:
        master = self.master
        self._relaxation.bound_quickly(search)
        if self._pricing.relaxes_well and not search.over:
            if (outputs := self._relaxation.tighten(search, search.run.part(0.25))) is not None:
                search.propose(self._pricing.approximate(outputs))
            search.end_round("relaxation")
        search.cut_short = "search_limit"
        master.add(search.reply or ())
        if search.over or not self._start(search):
            return
        proof = self._generate(search)
        if not (search.over or self._pricing.dives):
            self._solve_restricted(search, proof, search.run.part(0.5))
        if not search.over and (self._pricing.dives or search.incumbent is None):
            dive(master, search, {})
        if search.thorough and not search.over and not (proof and self._close_gap(search, proof)):
            self._dive_again(search)
            for most in SETTINGS.last_masters:
                if search.over or not self._solve_restricted(search, proof, search.run, most if search.reply else None):
                    break

    def _start(self, search: ReplySearch) -> bool:
        """Find columns on which the rows can be met, if only in fractions. A positive bound proves there are none."""
        master = self.master

        def price(relaxed: MatrixSolution) -> int:
            if (relaxed.objective or 0.0) <= NOISE:
                return 0
            prices = master.prices(relaxed.duals)
            priced = self._pricing.cheapest(prices.cost, prices.ceilings, search.run)
            added = master.add(priced.columns)
            if not added and master.bound(prices, priced.least) > 10 * WHOLE:
                search.conflict = master.lack(relaxed)
                search.prove_infeasible()
            return added

        if search.incumbent is None:
            master.aim(search.leader, seeking=True)
            drive(lambda: master.relax(search.run), price, search, step="feasibility")
        master.aim(search.leader)
        status = master.program.solve(search.run).status
        if status == "unbounded":
            search.unbounded = search.incumbent is not None
        return status == "optimal"

    def _generate(self, search: ReplySearch) -> _DualBound | None:
        master, pricing, run = self.master, self._pricing, search.run.part(0.7)
        proofs: list[_DualBound] = []
        optional = np.array([not group.least for group in pricing.groups])
        rounds, patience = 0, math.inf if run.options.time_limit else SETTINGS.effort * (1 if search.thorough else 0.01)

        def price(relaxed: MatrixSolution) -> int:
            nonlocal rounds, patience
            prices, rounds = master.prices(relaxed.duals), rounds + 1
            added = master.add(pricing.suggest(prices.cost, prices.ceilings, quick=False) or ())
            if added < SETTINGS.few_found or (rounds % SETTINGS.rounds_per_proof == 0 and not self._slow):
                columns, least, effort = pricing.cheapest(prices.cost, prices.ceilings, run)
                added += master.add(columns)
                patience -= effort
                self._slow = effort >= SETTINGS.slow_effort
                search.limit(bound := master.bound(prices, least))
                if math.isfinite(bound):
                    proofs.append(_DualBound(bound, prices.cost, np.where(optional, np.minimum(least, 0.0), least)))
            reached = search.leader.objective(relaxed.objective or 0.0)
            left = math.inf if search.bound is None else search.sign * (reached - search.bound)
            if left <= abs(reached) * run.options.gap / 3 or rounds >= SETTINGS.most_rounds or patience < 0:
                added = 0
            if not added or rounds % SETTINGS.rounds_per_rounding == 0:
                search.propose(master.round(relaxed.values))
            return added

        drive(lambda: master.relax(run), price, search, step="columns")
        return max(proofs, key=lambda proof: proof.bound, default=None)

    def _close_gap(self, search: ReplySearch, proof: _DualBound) -> bool:
        """Solve over the columns within a growing margin of the cheapest. False if the block cannot say which."""
        pricing, ordinary = self._pricing, max(abs(proof.bound), 1.0)
        margin = min((search.cost - proof.bound) / 8, 1e-3 * ordinary if search.incumbent is None else math.inf)
        if not pricing.dives and search.cost - proof.bound < 2e-3 * ordinary:
            margin = math.inf
        while not search.over:
            gap = search.cost - proof.bound
            margin = min(margin if margin < ordinary else math.inf, gap)
            ceilings = proof.above + margin + 1e-7 * (1 + np.nan_to_num(abs(proof.above), posinf=0.0))
            columns = pricing.all_below(proof.cost, ceilings, SETTINGS.most_columns, search.leader, search.run)
            if columns is not None:
                restricted = over_columns(pricing, columns, search.reply)
                found = solve_over(search, restricted, search.run, SETTINGS.master_nodes)
            elif formulation := pricing.formulation_below(proof.cost, ceilings, search.reply):
                found = solve_over(search, formulation, search.run)
            else:
                return False
            if found.bound is not None:
                search.limit(found.bound if margin == math.inf else min(found.bound, proof.bound + margin))
            search.end_round("integer master", margin=margin * search.leader.scale)
            if margin >= gap or found.status not in ("optimal", "infeasible"):
                break
            margin *= 2 if search.incumbent is not None else 4
        return True

    def _dive_again(self, search: ReplySearch) -> None:
        """Keep a random part of the incumbent and dive for the rest, until that has failed often enough."""
        rng, failures = np.random.default_rng(search.run.options.seed), 0
        for _ in range(SETTINGS.most_dives):
            before, given = search.cost, list((search.reply or {}).items())
            if search.over or failures >= SETTINGS.failed_dives or len(given) < 2:
                break
            kept = rng.permutation(len(given))[: len(given) // 4 + 1]
            exact = not self._slow and (search.gap or 0.0) > SETTINGS.wide_gap
            dive(self.master, search, dict(given[index] for index in kept), exact=exact)
            failures = failures + 1 if search.cost >= before else 0

    def _solve_restricted(
        self, search: ReplySearch, proof: _DualBound | None, run: Run, most: int | None = None
    ) -> int:
        """Look for a better answer among the `most` promising of the generated columns. That proves nothing.

        Returns how many were left out that could be in one.
        """
        columns = self.master.columns
        if proof is not None:
            excess = proof.cost @ self.master.entries - proof.above[[column.group for column in columns]]
            order = np.argsort(excess, kind="stable")[: np.count_nonzero(excess <= search.cost - proof.bound)]
            columns = [columns[index] for index in order]
        solve_over(search, over_columns(self._pricing, columns[:most], search.reply), run, SETTINGS.master_nodes // 2)
        search.end_round("integer master", columns=len(columns[:most]))
        return len(columns) - len(columns[:most])

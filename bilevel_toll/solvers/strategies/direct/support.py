"""The leader's decision that produces a proposed reply.

With the reply held fixed, the inputs that produce it form a polyhedron, and a row such as a cap on revenue is linear.
The block's own preferred inputs are tried first, then its own few ways of changing them, and then the nearest of all.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from scipy import sparse

from bilevel_toll.core.abilities.supportable import Proposal
from bilevel_toll.core.algebra.expressions import evaluate, holding, interval
from bilevel_toll.core.algebra.linear import Columns, LinearRows
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import SHARP_HIGHS, LinearProgram


class Support:
    """A leader over one block. `lowest` and `highest` are the ranges of that block's inputs."""

    def __init__(self, problem: Problem) -> None:
        leader = self._leader = problem.leader
        self.variables, self._integer = leader.variables, leader.integer
        self._inputs, self._outputs = problem.inputs[0], problem.blocks[0].outputs()
        self._columns, self._box = Columns(self.variables), np.array([leader.lower, leader.upper])
        column = {id(variable): j for j, variable in enumerate(self.variables)}
        self._plain = np.array([column.get(id(item), -1) for item in self._inputs])
        ranges = [leader.box[item] if item in self._columns else interval(item, leader.box) for item in self._inputs]
        self.lowest, self.highest = np.array(ranges, dtype=float).T

    def values(self, proposal: Proposal, run: Run) -> ComponentMap | None:
        """Values for all the variables that produce the proposal and hold the leader's rows, or None."""
        values = ComponentMap(zip(self._outputs, proposal.outputs.tolist(), strict=True))
        point = np.clip(0.0, *self._box)
        if proposal.inputs is not None:
            point[self._plain[self._plain >= 0]] = proposal.inputs[self._plain >= 0]
        elif (self.lowest >= 0).all():
            return None
        with _held_fixed(values):
            found = self._decision(proposal, point, run)
        if found is None:
            return None
        values.update(zip(self.variables, found.tolist(), strict=True))
        return values

    def _decision(self, proposal: Proposal, point: Floats, run: Run) -> Floats | None:
        own_cost = self._columns.linear(self._leader.cost)
        cost = self._columns.matrix([own_cost.terms if own_cost else {}]).toarray()[0]
        found = point if proposal.inputs is not None and self._holds(point, proposal.inputs) else None
        if (found is not None and not cost.any()) or (rows := self._rows()) is None:
            return found
        if found is None:
            found = self._moved(proposal, point, rows, run)
        if found is None or cost.any():
            nearest = self._nearest(proposal, point, rows, cost, run)
            return found if nearest is None else nearest
        return found

    def _rows(self) -> LinearRows | None:
        """The rows that the leader can still affect. None if one is not linear, or any other is broken."""
        rows = [(row, self._columns.linear(row.body)) for row in self._leader.rows]
        if self._leader.pairs or self._leader.ordered_sets or not self.variables:
            return None
        if any(body is None or (not body.terms and row.violation() > TOLERANCE) for row, body in rows):
            return None
        return self._columns.rows((row.lower, body, row.upper) for row, body in rows if body and body.terms)

    def _moved(self, proposal: Proposal, point: Floats, rows: LinearRows, run: Run) -> Floats | None:
        if proposal.inputs is None:
            return None
        (moves, most), program = proposal.moves(), LinearProgram(tuning=SHARP_HIGHS)
        ways, plain = np.zeros((point.size, most.size)), self._plain >= 0
        ways[self._plain[plain]] = moves[plain]
        program.add_columns(abs(moves).sum(axis=0), 0.0, most)
        program.add_rows(rows.matrix @ ways, rows.floor - rows.matrix @ point, rows.ceiling - rows.matrix @ point)
        program.add_rows(ways, *(self._box - point))
        if not (solution := program.solve(run)).found:
            return None
        found = np.clip(point + ways @ solution.values, *self._box)
        return found if self._holds(found, proposal.inputs + moves @ solution.values) else None

    def _holds(self, point: Floats, inputs: Floats) -> bool:
        if (point != np.clip(np.where(self._integer, np.round(point), point), *self._box)).any():
            return False
        with holding(ComponentMap(zip(self.variables, point.tolist(), strict=True))):
            given = np.allclose(
                [evaluate(item) for item in self._inputs], inputs, rtol=0.0, atol=1e-10 * abs(inputs).max()
            )
            rows: list[Any] = [*self._leader.rows, *self._leader.pairs]
            return given and all(row.violation() <= TOLERANCE / 1000 for row in rows)

    def _nearest(self, proposal: Proposal, point: Floats, own: LinearRows, cost: Floats, run: Run) -> Floats | None:
        """The cheapest point that the rows allow, or if nothing has a cost, the nearest to `point`."""
        columns, count = self._columns, len(self.variables)
        if None in (inputs := [columns.linear(item) for item in self._inputs]):
            return None
        support, same = proposal.support(), sparse.eye_array(count)
        by_inputs, by_free = support.matrix[:, : len(inputs)], support.matrix[:, len(inputs) :]
        slopes = by_inputs @ columns.matrix([item.terms for item in inputs if item])
        level = by_inputs @ np.array([item.constant for item in inputs if item], dtype=float)
        program = LinearProgram(tuning=SHARP_HIGHS)
        program.add_columns(cost, *self._box, integer=self._integer)
        program.add_columns(np.zeros(by_free.shape[1]), -math.inf)
        program.add_columns(np.full(2 * count, float(not cost.any())))
        program.add_rows(
            sparse.block_array(
                [[own.matrix, None, None], [slopes, by_free, None], [same, None, sparse.hstack([same, -same])]]
            ),
            np.concatenate([own.floor, support.floor - level, point]),
            np.concatenate([own.ceiling, support.ceiling - level, point]),
        )
        if not (solution := program.solve(run)).found:
            return None
        found = solution.values[:count]
        return np.clip(np.where(self._integer, np.round(found), found), *self._box)


@contextmanager
def _held_fixed(values: ComponentMap) -> Iterator[Any]:
    with holding(values):
        try:
            for variable in values:
                variable.fixed = True
            yield
        finally:
            for variable in values:
                variable.fixed = False

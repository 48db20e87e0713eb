"""The leader's form on a box: the least that it costs there, and the range of the blocks' inputs."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.expr import ProductExpression
from pyomo.repn import generate_standard_repn
from scipy import sparse

from bilevel_toll.core.algebra.expressions import interval, is_number, minimised, variables_in
from bilevel_toll.core.algebra.linear import Columns, Linear, activities, implied_bounds
from bilevel_toll.core.algebra.terms import weighted_terms
from bilevel_toll.core.leader.form import LeaderForm
from bilevel_toll.core.problem import Problem
from bilevel_toll.core.refusal import Declined, Refusal, unfit
from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram
from bilevel_toll.solvers.strategies.bounding.settings import SETTINGS

_ROUNDING = 1e-9


class Box(NamedTuple):
    lower: Floats
    upper: Floats


class RelaxedLeader:
    """It leaves out the nonlinear rows, and the rows and bounds on a reply. `omitted` names those.

    `block_costs` are the objective's terms in each block. `obstacle` says why its boxes cannot be searched, if so.
    """

    def __init__(self, problem: Problem) -> None:
        form = problem.leader
        self.variables, self.integer, self.root = form.variables, form.integer, Box(form.lower, form.upper)
        self._column = Columns(self.variables)
        self.obstacle: Refusal | None = None
        self._split_objective(problem)
        self._keep_linear_rows(form)
        self._read_inputs(problem)

    def _split_objective(self, problem: Problem) -> None:
        """The form's own cost will not do, since a block must find its named expressions whole."""
        outputs = [ComponentSet(block.outputs()) for block in problem.blocks]
        is_in_block = partial(_is_inside, ComponentSet(problem.blocks))
        replaced = {self._key(formula): variable for variable, formula in problem.hidden.items()}
        parts: list[list[Any]] = [[] for _ in outputs]
        self.cost, self.constant = np.zeros(len(self.variables)), 0.0
        for weight, term in weighted_terms(minimised(problem.objective), is_in_block):
            used = variables_in([term])
            owners = [k for k, own in enumerate(outputs) if any(variable in own for variable in used)]
            if len(owners) > 1:
                raise Declined(unfit(used[0], "is in a term of the objective that joins the replies of several blocks"))
            if owners:
                parts[owners[0]].append(weight * self._as_blocks_see(term, replaced))
                continue
            own_term = weight * problem.restated(term)
            if found := self._column.linear(own_term):
                self.cost[list(found.terms)] += list(found.terms.values())
                self.constant += found.constant
            else:
                self.constant += interval(own_term, problem.leader.box)[0]
                self.obstacle = Refusal(f"the objective is not linear in the leader's own '{used[0].name}'", used[0])
        self.block_costs = [sum(terms) for terms in parts]

    def _as_blocks_see(self, term: Any, replaced: dict[Any, Any]) -> Any:
        """In a product such as toll · flow, put back the variable that a reduction has `replaced` by its formula."""
        if replaced and isinstance(term, ProductExpression):
            for factor, other in (term.args, term.args[::-1]):
                if (key := self._key(factor)) is not None and key in replaced:
                    return replaced[key] * other
        return term

    def _key(self, expression: Any) -> Any:
        """The same for all spellings of a linear expression, and None for any other."""
        linear = self._column.linear(expression)
        return linear and (frozenset(linear.terms.items()), linear.constant)

    def _keep_linear_rows(self, form: LeaderForm) -> None:
        """A linear complementarity becomes two rows, slack >= 0 and force >= 0, of which one is at its floor."""
        self.omitted = [part.name for part in (*form.ordered_sets, *form.own_linear.others)]
        sides: list[Linear] = []
        for pair in form.pairs:
            (sign, limit), *other_side = pair.row.sides()
            slack, force = self._column.linear(sign * (limit - pair.row.body)), self._column.linear(-sign * pair.force)
            if other_side or slack is None or force is None:
                self.omitted.append(pair.row.name)
            else:
                sides += [slack, force]
        plain, paired = form.own_linear.arrays, self._column.rows((0.0, side, math.inf) for side in sides)
        self.rows = sparse.vstack([plain.matrix, paired.matrix], format="csr")
        self.floor, self.ceiling = np.append(plain.floor, paired.floor), np.append(plain.ceiling, paired.ceiling)
        self._opposed = np.arange(plain.floor.size, self.floor.size, 2)  # each slack's row; its force's is the next

    def _read_inputs(self, problem: Problem) -> None:
        """Each input is linear in each variable, so over a box it stays within the hull of the corners' inputs."""
        inputs = [item for own in problem.inputs for item in own]
        self._base, linear, products = np.zeros(len(inputs)), [dict[int, float]() for _ in inputs], []
        self._spread = np.zeros((2, len(inputs)))
        for k, item in enumerate(inputs):
            if is_number(item):
                self._base[k] = item
                continue
            if replies := [variable for variable in variables_in([item]) if variable not in self._column]:
                raise Declined(unfit(replies[0], "is in an input of a block, but is not the leader's"))
            form = generate_standard_repn(item)
            if form.nonlinear_expr is not None or any(first is second for first, second in form.quadratic_vars):
                self._spread[:, k] = interval(item, problem.leader.box)
                curved = variables_in([item])[0]
                self.obstacle = Refusal(f"an input of a block is not linear in '{curved.name}'", curved)
                continue
            self._base[k] = form.constant
            linear[k] = {self._column[v]: c for v, c in zip(form.linear_vars, form.linear_coefs, strict=True)}
            for (first, second), weight in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
                products.append((k, self._column[first], self._column[second], weight))
        self._slopes = self._column.matrix(linear).tocoo()
        *places, self._weights = np.array(products, dtype=float).reshape(-1, 4).T
        self._input, self._first, self._second = (place.astype(int) for place in places)

    def inputs(self, point: Floats) -> Floats:
        products = self._weights * point[self._first] * point[self._second]
        return self._base + self._slopes @ point + np.bincount(self._input, products, self._base.size)

    def input_range(self, box: Box) -> tuple[Floats, Floats]:
        slopes, size = self._slopes, self._base.size
        linear = np.sort([slopes.data * end[slopes.col] for end in box], axis=0)
        corners = [_times(self._weights * one[self._first], other[self._second]) for one in box for other in box]
        products = np.min(corners, axis=0), np.max(corners, axis=0)
        lowest, highest = (
            self._base + spread + np.bincount(slopes.row, terms, size) + np.bincount(self._input, more, size)
            for spread, terms, more in zip(self._spread, linear, products, strict=True)
        )
        return lowest, highest

    def influence(self, box: Box) -> sparse.csr_array:
        """By variable and input, a positive number wherever the one still moves the other within the box."""
        reach, slopes = np.maximum(abs(box.lower), abs(box.upper)) > 0, self._slopes
        variable = np.concatenate([slopes.col, self._first, self._second])
        size = abs(np.concatenate([slopes.data, *(self._weights * reach[k] for k in (self._second, self._first))]))
        places = variable, np.concatenate([slopes.row, self._input, self._input])
        return sparse.csr_array((size * (box.lower < box.upper)[variable], places), (reach.size, self._base.size))

    def is_multiplied(self, box: Box, variable: int) -> bool:
        """Whether some input holds the product of this variable and another that is not fixed in the box."""
        partners = np.append(self._second[self._first == variable], self._first[self._second == variable])
        return bool((box.lower < box.upper)[partners].any())

    def narrow(self, box: Box) -> Box | None:
        """The box less what single rows rule out, or None if nothing is left.

        It is not padded, since a block has no bound at a corner that lies outside the limits on its inputs.
        """
        (lower, upper), ceiling = box, self.ceiling.copy()
        if (lower > upper).any():
            return None
        for _ in range(SETTINGS.propagation_passes if ceiling.size else 0):
            before = np.concatenate([lower, upper, ceiling])
            limits = np.array([self.floor, ceiling])
            lower, upper = implied_bounds(self.rows, limits, lower, upper, self.integer, is_padded=False)
            least, most = activities(self.rows, lower, upper)
            noise = _ROUNDING * (abs(self.rows) @ np.maximum(_finite(abs(lower)), _finite(abs(upper))))
            if (least > ceiling + noise).any() or (most < self.floor - noise).any():
                return None
            clear = least > self.floor + noise
            for one, other in ((self._opposed, self._opposed + 1), (self._opposed + 1, self._opposed)):
                ceiling[other[clear[one]]] = self.floor[other[clear[one]]]
            if np.array_equal(before, np.concatenate([lower, upper, ceiling])):
                break
        return Box(lower + 0.0, upper + 0.0)

    def admits(self, point: Floats) -> bool:
        """Whether the point meets the rows that are kept."""
        level, noise = self.rows @ point, _ROUNDING * (abs(self.rows) @ abs(point))
        clear = level > self.floor + noise
        within = (level >= self.floor - noise).all() and (level <= self.ceiling + noise).all()
        whole = (point[self.integer] == np.round(point[self.integer])).all()
        return bool(within and whole and not (clear[self._opposed] & clear[self._opposed + 1]).any())

    def cheapest_corner(self, box: Box) -> Floats:
        return np.where(self.cost > 0, box.lower, np.where(self.cost < 0, box.upper, np.clip(0.0, *box)))

    def least_cost(
        self, box: Box, run: Run, corners: Floats | None = None, values: Floats | None = None, some: Any = None
    ) -> tuple[float, Floats | None]:
        """A lower bound on the leader's own cost in the box, and a point that has it.

        A concave function that has these `values` at the box's `corners` is added to the cost. The variables that are
        flagged in `some` must add up to at least 1.
        """
        if corners is None or values is None:
            corners, values = self.cheapest_corner(box)[None, :], np.zeros(1)
        totals = values + _times(corners, self.cost).sum(axis=1)
        best = corners[totals.argmin()]
        if not math.isfinite(values.min()) or (some is None and np.isfinite(best).all() and self.admits(best)):
            return self.constant + float(totals.min()), best
        program, count = LinearProgram(), len(self.variables)
        program.add_columns(self.cost, *box, integer=self.integer)
        program.add_rows(self.rows, self.floor, self.ceiling)
        if some is not None:
            program.add_rows(np.asarray(some, dtype=float)[None, :], 1.0)
        mixed = np.flatnonzero((corners != corners[0]).any(axis=0))
        program.add_columns(values - values.min(), 0.0, 1.0)
        mixture = np.hstack([np.eye(count)[mixed] if mixed.size else np.zeros((0, count)), -corners[:, mixed].T])
        program.add_rows(mixture, 0.0, 0.0)
        program.add_rows(np.append(np.zeros(count), np.ones(values.size))[None, :], 1.0, 1.0)
        found = program.solve(run, gap=0.0)
        if found.status == "infeasible":
            return math.inf, None
        bound = float(totals.min()) if found.bound is None else found.bound + float(values.min())
        return self.constant + bound, np.clip(found.values[:count], *box) if found.found else None


def _is_inside(blocks: ComponentSet, node: Any) -> bool:
    while node is not None and node not in blocks:
        node = node.parent_block()
    return node is not None


def _times(first: Floats, second: Floats) -> Floats:
    """A product in which zero times infinity is zero."""
    with np.errstate(invalid="ignore"):
        return np.where((first == 0) | (second == 0), 0.0, first * second)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)

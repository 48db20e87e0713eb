"""Moves a nearly optimal reply to an optimal one, so that the follower's tolerance gains the leader nothing.

Where the follower has many optimal replies it takes a nearby one, which keeps the leader's choice among them.
"""

from dataclasses import replace

import numpy as np
from pyomo.common.collections import ComponentMap
from scipy import sparse

from bilevel_toll.core.algebra.expressions import evaluate, holding, load
from bilevel_toll.core.checking.programs import Program
from bilevel_toll.core.checking.replies import ExactSolver, Reply, ReplyModel, present_scale
from bilevel_toll.core.problem import FollowerProblem
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.core.scaling.factors import Floats

TIE = 1e-9  # separate optima of a follower that is not convex tie if their costs are this close, relative to its terms
_EXACT = 1e-9
_ROUNDING = 1e-12
_NEARBY = 1e-2


def move_to_true_reply(follower: FollowerProblem, best: Reply, solver: ExactSolver, *, convex: bool) -> bool:
    """Change the follower's present values if they need it, given a `best` reply, and say whether they did."""
    if all(variable.is_integer() for variable in follower.variables):
        return False
    if best.program is None:
        values = _nearby_optimum(follower, best, solver, convex)
    else:
        point = _nearest_optimum(follower, best, best.program, solver)
        pairs = () if point is None else zip(follower.variables, (point * follower.view.sizes).tolist(), strict=True)
        values = ComponentMap(pairs)
    load(values)
    return bool(values)


def _nearest_optimum(follower: FollowerProblem, best: Reply, program: Program, solver: ExactSolver) -> Floats | None:
    """The projection of the present reply on the optimal face, with its integers kept, or None if it lies there."""
    point, optimum, duals = follower.parametric.point(), best.point, best.duals
    if program.integer.any():
        box = np.where(program.integer[:, None], np.round(point)[:, None], program.box)
        program = replace(follower.parametric.now() or program, box=box, integer=np.zeros_like(program.integer))
        if (found := solver.program(program)).status != "optimal":
            return None
        optimum, duals = found.values, found.duals
    # Prices that the leader sets carry its solver's errors, so they tie more loosely than the follower's own data.
    face = optimal_face(program, optimum, duals, _EXACT / 10 if follower.parametric.has_fixed_prices else TOLERANCE)
    if max(face.excess(point).max(initial=0.0), abs(point - np.clip(point, *face.box.T)).max()) <= _EXACT:
        return None
    room = face.box - point[:, None]
    steps = Program(
        np.ones(2 * point.size),
        sparse.hstack([face.matrix, -face.matrix], format="csr"),
        face.limits - (face.matrix @ point)[:, None],
        np.maximum(np.vstack([room, -room[:, ::-1]]), 0.0),
        np.zeros(2 * point.size, dtype=bool),
    )
    if (found := solver.program(steps)).status != "optimal":
        return optimum
    return np.clip(point + found.values[: point.size] - found.values[point.size :], *face.box.T)


def optimal_face(program: Program, optimum: Floats, duals: Floats, tie: float) -> Program:
    """Every optimal reply holds what has a price where one does, and agrees with it along curved directions."""
    reduced, gross = program.reduced_costs(optimum, duals)
    gross += (_EXACT if program.hessian is not None else _ROUNDING * gross.max()) / tie
    matrix, rows = program.matrix, np.repeat(np.arange(duals.size), np.diff(program.matrix.indptr))
    priced = np.bincount(rows, abs(matrix.data * duals[rows]) > tie * gross[matrix.indices], duals.size) > 0
    box = np.where((abs(reduced) > tie * gross)[:, None], optimum[:, None], program.box)
    limits = np.where(priced[:, None], (matrix @ optimum)[:, None], program.limits)
    if program.hessian is not None:
        curved = np.flatnonzero(diagonal := program.hessian.diagonal())
        directions = sparse.diags_array(1 / diagonal[curved]) @ program.hessian[curved]
        matrix = sparse.vstack([matrix, directions], format="csr")
        limits = np.vstack([limits, np.outer(directions @ optimum, [1, 1])])
    return replace(program, matrix=matrix, limits=limits, box=box)


def _nearby_optimum(follower: FollowerProblem, best: Reply, solver: ExactSolver, convex: bool) -> ComponentMap:
    """A better reply than the present one, as near to it as can be found, or nothing."""
    cost, scale = follower.varying_cost, present_scale(follower)

    def gain(values: ComponentMap) -> float:
        present = evaluate(cost)
        with holding(values):
            return (present - evaluate(cost)) / scale

    if convex and not follower.has_integers:
        steps = (abs(v.value - best.values[v]) / max(size, abs(v.value)) for v, size in follower.sized_variables)
        if (near := max(steps) <= _NEARBY) or gain(best.values) <= _ROUNDING:
            return best.values if near and gain(best.values) > 0 else ComponentMap()
    local = refined(follower, solver)
    local = local if gain(local) > _ROUNDING else ComponentMap()
    if gain(best.values) - gain(local) <= TIE:
        return local
    with holding(best.values):
        rival = refined(follower, solver) or best.values
    return rival if gain(rival) - gain(local) > TIE else local


def refined(follower: FollowerProblem, solver: ExactSolver) -> ComponentMap:
    """The local optimum beside the present reply, to full accuracy, or nothing."""
    fresh = ReplyModel([follower])
    fresh.confine(_NEARBY)
    return fresh.minimise(follower.varying_cost, solver, convex=True, scale=present_scale(follower), local=True).values

"""The replies of a linear or convex quadratic follower, from arrays alone."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bilevel_toll.core.checking.programs import Program
from bilevel_toll.core.checking.replies import blurred
from bilevel_toll.core.checking.true_replies import optimal_face
from bilevel_toll.core.problem import FollowerProblem
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.oracles.programs import WarmPrograms
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import MatrixSolution, solve_program

TIE = 1e-9  # costs that are this close, relative to their terms, tie


class ArrayReply(NamedTuple):
    """An optimal `point` of a scaled `program`, which among all such points is least along `preference`."""

    program: Program
    preference: Floats
    point: Floats
    duals: Floats


class ArraySolver:
    """Keeps one solver warm for the follower's own program, and one for breaking its ties."""

    def __init__(self, follower: FollowerProblem) -> None:
        self._follower = follower
        self._first = WarmPrograms(follower.memory)
        self._second: dict[str, Any] = {}
        self._solved: tuple[Floats, MatrixSolution] | None = None

    def reply(self, inputs: Floats, slope: Floats, last: ArrayReply | None, run: Run) -> ArrayReply | None:
        """`slope` is that of the leader's cost. No solver is called if the change leaves the `last` reply the best."""
        follower = self._follower
        if (program := follower.parametric.at(inputs)) is None:
            return None
        program, preference = blurred(follower, program), -slope if follower.pessimistic else slope
        if last is not None and not follower.epsilon and _is_still_best(last, program, preference):
            return last._replace(program=program, preference=preference)
        if self._solved is None or not np.array_equal(self._solved[0], inputs):  # or else only the slope is new
            if (found := self._first.solve(program, run)).status != "optimal":
                return None
            self._solved = inputs.copy(), found
        found = self._solved[1]
        point = found.values
        if (ties := self._ties(program, preference, found.values, found.duals)) is not None:
            preferred = solve_program(
                replace(ties, cost=preference / abs(preference).max(), hessian=None), run, self._second
            )
            point = preferred.values if preferred.status == "optimal" else point
        return ArrayReply(program, preference, point, found.duals)

    def _ties(self, program: Program, preference: Floats, optimum: Floats, duals: Floats) -> Program | None:
        """The replies among which the preference decides, or None if it cannot tell them apart."""
        follower = self._follower
        if not preference.any():
            return None
        if program.hessian is not None:
            is_unique = program.hessian.diagonal().all()
            return None if is_unique else optimal_face(program, optimum, duals, TIE)
        if not follower.epsilon and _is_parallel(preference, program.cost):
            return None
        if not (follower.epsilon or follower.has_integers):
            face = optimal_face(program, optimum, duals, TIE)
            return face if preference[face.box[:, 0] < face.box[:, 1]].any() else None
        allowance = follower.allowance(follower.epsilon) / follower.cost_form.scale
        most = program.cost @ optimum + allowance + TIE * (abs(program.cost) @ abs(optimum)) * (not allowance)
        return replace(
            program, matrix=self._with_cost_row(program), limits=np.vstack([program.limits, [-np.inf, most]])
        )

    def _with_cost_row(self, program: Program) -> sparse.csr_array:
        """The same object for as long as it is the same matrix, so that its solver stays warm."""
        kept = self._second.get("source")
        if kept is None or kept.matrix is not program.matrix or not np.array_equal(kept.cost, program.cost):
            stacked = sparse.vstack([program.matrix, sparse.csr_array(program.cost[None, :])], format="csr")
            self._second.update(source=program, stacked=stacked)
        return self._second["stacked"]


def _is_still_best(last: ArrayReply, program: Program, preference: Floats) -> bool:
    """Whether the new program only takes other replies away or makes them dearer, and still admits the last one."""
    old, point = last.program, last.point
    if program.matrix is not old.matrix or program.hessian is not None or old.hessian is not None:
        return False
    change, (lower, upper) = program.cost - old.cost, program.box.T
    is_dearer = (change == 0) | ((change > 0) & (point == lower)) | ((change < 0) & (point == upper))
    if not is_dearer.all() or ((change == 0) & (preference != last.preference)).any():
        return False
    moved = np.flatnonzero((program.limits != old.limits).any(axis=1))
    if not moved.size:
        return True
    (floor, ceiling), (old_floor, old_ceiling) = program.limits[moved].T, old.limits[moved].T
    activity = (program.matrix @ point)[moved]
    return bool(((old_floor <= floor) & (floor <= activity) & (activity <= ceiling) & (ceiling <= old_ceiling)).all())


def _is_parallel(first: Floats, second: Floats) -> bool:
    largest = int(abs(second).argmax())
    return bool(second.any() and np.allclose(first * second[largest], second * first[largest], rtol=1e-12, atol=0.0))

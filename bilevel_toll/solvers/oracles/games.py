"""Followers whose costs are quadratic in all their variables together, as one variational inequality.

Stack each follower's gradient in its own variables, times a positive weight for that follower, as M·y + q. If M + Mᵀ
is positive definite along the directions that the equality rows leave open, the game is strictly monotone, and has at
most one equilibrium (Rosen, 1965). One convex program then finds it:

- if M is symmetric, min ½·yᵀMy + qᵀy over all their rows;
- otherwise, the least total duality gap yᵀMy + qᵀy + bᵀλ, with M·y + q + Aᵀλ = 0, A·y <= b and λ >= 0.
"""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, sparse

from bilevel_toll.core.algebra.expressions import variables_in
from bilevel_toll.core.algebra.forms import Viewpoint
from bilevel_toll.core.algebra.linear import Columns
from bilevel_toll.core.checking.programs import Program
from bilevel_toll.core.problem import FollowerProblem, Problem
from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import solve_program

_LARGEST = 2000  # variables, since M is dense
_LEAST_CURVATURE = 1e-7  # of M + Mᵀ, relative to its diagonal
_ROUNDING = 1e-12


class QuadraticGame:
    """Use `of`. M and y are scaled as the followers' own programs are."""

    def __init__(self, problem: Problem, followers: list[FollowerProblem], jacobian: Floats) -> None:
        self._followers, columns = followers, problem.leader.columns
        self._own = np.array([columns[v] for follower in followers for v in follower.variables], dtype=np.intp)
        self._seen = [np.array([columns[v] for v in follower.parameters], dtype=np.intp) for follower in followers]
        self._sizes = np.concatenate([follower.view.sizes for follower in followers])
        owners = np.repeat(np.arange(len(followers)), [len(follower.variables) for follower in followers])
        self._weights = _balancing_weights(jacobian, owners)[owners]
        self._jacobian = self._weights[:, None] * jacobian

    @classmethod
    def of(cls, problem: Problem, followers: list[FollowerProblem]) -> Self | None:
        """None unless M is constant, and each follower is continuous, with linear rows that hold no other's outputs."""
        own = Columns([variable for follower in followers for variable in follower.variables])
        duals = Columns([dual for follower in followers for dual in follower.duals.values()])
        if len(own.variables) > _LARGEST or not all(_is_player(follower, own, duals) for follower in followers):
            return None
        jacobian = np.zeros((len(own.variables),) * 2)
        for follower in followers:
            view = Viewpoint(list(own.variables), [v for v in follower.parameters if v not in own])
            for j, slope in follower.view.gradient(follower.cost_form).items():
                if not (form := view.form(slope)).has_fixed_coefficients:
                    return None
                row = own[follower.variables[j]]
                for column, entry in form.linear.items():
                    jacobian[row, column] = entry * view.sizes[row] * view.sizes[column] / follower.cost_form.scale
        return cls(problem, followers, jacobian)

    @cached_property
    def is_strictly_monotone(self) -> bool:
        symmetric = self._jacobian + self._jacobian.T
        unit = np.where(symmetric.diagonal() > 0, symmetric.diagonal(), 1.0) ** -0.5
        equalities = linalg.block_diag(*map(_equalities, self._followers)) * unit
        directions = linalg.null_space(equalities) if equalities.size else np.eye(unit.size)
        curvatures = np.linalg.eigvalsh(directions.T @ (np.outer(unit, unit) * symmetric) @ directions)
        return bool((curvatures > _LEAST_CURVATURE).all())

    def equilibrate(self, state: Floats, run: Run) -> None:
        """Put the equilibrium into a state of the leader's columns, if the game is monotone and one is found."""
        if not self._is_monotone or (joint := self._joint_program(state)) is None:
            return
        is_symmetric = np.allclose(self._jacobian, self._jacobian.T, rtol=_ROUNDING, atol=0.0)
        found = solve_program(joint if is_symmetric else _least_gap(joint, self._jacobian), run)
        if found.status == "optimal":
            state[self._own] = found.values[: self._own.size] * self._sizes

    @cached_property
    def _is_monotone(self) -> bool:
        curvatures = np.linalg.eigvalsh(self._jacobian + self._jacobian.T)
        return bool(curvatures[-1] > 0 and curvatures[0] >= -_ROUNDING * curvatures[-1])

    def _joint_program(self, state: Floats) -> Program | None:
        """All their rows, with the cost q and the Hessian ½·(M + Mᵀ)."""
        at_zero, programs = state.copy(), []
        at_zero[self._own] = 0.0
        for follower, seen in zip(self._followers, self._seen, strict=True):
            if (program := follower.parametric.at(at_zero[seen])) is None:
                return None
            programs.append(program)
        return Program(
            self._weights * np.concatenate([program.cost for program in programs]),
            sparse.csr_array(sparse.block_diag([program.matrix for program in programs])),
            np.vstack([program.limits for program in programs]),
            np.vstack([program.box for program in programs]),
            np.zeros(self._own.size, dtype=bool),
            sparse.csr_array((self._jacobian + self._jacobian.T) / 2),
        )


def _is_player(follower: FollowerProblem, own: Columns, duals: Columns) -> bool:
    if not follower.is_quadratic or follower.has_integers or follower.pessimistic:
        return False
    in_rows = variables_in(row.body for row in follower.rows)
    shares_rows = any(variable in own and id(variable) not in follower.view.position for variable in in_rows)
    return not (shares_rows or any(variable in duals for variable in follower.parameters))


def _equalities(follower: FollowerProblem) -> Floats:
    """The scaled coefficients of its equality rows, where those are numbers, and of bounds that meet."""
    forms = [form for row, form in follower.forms.items() if row.is_equality and form.has_fixed_coefficients]
    matrix = Columns(follower.variables).matrix([form.linear for form in forms]).toarray()
    scaled = matrix * follower.view.sizes / np.array([form.scale for form in forms]).reshape(-1, 1)
    lower, upper = follower.parametric.box.T
    return np.vstack([scaled, np.eye(lower.size)[lower == upper]])


def _balancing_weights(jacobian: Floats, owners: np.ndarray) -> Floats:
    """Weights w with wₖ·|Mₖₗ| as near to wₗ·|Mₗₖ| as can be, so that the unit of no follower's cost matters."""
    membership = np.eye(owners.max() + 1)[owners]
    effect = membership.T @ abs(jacobian) @ membership
    first, second = np.nonzero(np.triu(effect * effect.T, 1))
    differences = np.eye(len(effect))[first] - np.eye(len(effect))[second]
    ratios = np.log(effect[second, first] / effect[first, second])
    return np.exp(np.linalg.lstsq(differences, ratios, rcond=None)[0]) if first.size else np.ones(len(effect))


def _least_gap(joint: Program, jacobian: Floats) -> Program:
    """The program over y, and then a multiplier for each finite side of a row or a bound."""
    count = joint.cost.size
    both = sparse.vstack([joint.matrix, sparse.eye_array(count)])
    lower, upper = np.vstack([joint.limits, joint.box]).T
    is_finite = np.isfinite(limits := np.append(upper, -lower))
    sides, limits = sparse.vstack([both, -both], format="csr")[is_finite], limits[is_finite]
    return replace(
        joint,
        cost=np.append(joint.cost, limits),
        matrix=sparse.block_array([[joint.matrix, None], [sparse.csr_array(jacobian), sides.T]], format="csr"),
        limits=np.vstack([joint.limits, np.outer(-joint.cost, [1, 1])]),
        box=np.vstack([joint.box, np.tile([0.0, np.inf], (limits.size, 1))]),
        integer=np.zeros(count + limits.size, dtype=bool),
        hessian=sparse.csr_array(sparse.block_diag([jacobian + jacobian.T, sparse.csr_array((limits.size,) * 2)])),
    )

"""The multipliers that make a given point stationary: ∇f = Σ λᵢ·∇gᵢ over the rows that it meets.

λᵢ is the rate at which the least cost rises with the row's limit. A linear program finds those that leave the least
residual, and they count only if that is about 0.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bilevel_toll.core.algebra.expressions import evaluate, largest_term
from bilevel_toll.core.algebra.forms import Form, Viewpoint
from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.checking.programs import Program
from bilevel_toll.core.result import TOLERANCE
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import solve_program

_RESIDUAL = 1e-4  # of the terms in each variable's condition


class Held(NamedTuple):
    """A row that the point meets, and the range of its multiplier."""

    row: Row
    form: Form
    lower: float
    upper: float


def held_rows(forms: dict[Row, Form]) -> list[Held]:
    """The rows that the present values meet."""
    found = []
    for row, form in forms.items():
        if form.is_constant:
            continue
        value, room = evaluate(row.body), TOLERANCE * max(row.scale, largest_term(row.body))
        at_lower = row.is_equality or value <= row.lower + room
        at_upper = row.is_equality or value >= row.upper - room
        if at_lower or at_upper:
            found.append(Held(row, form, -math.inf if at_upper else 0.0, math.inf if at_lower else 0.0))
    return found


def multipliers(view: Viewpoint, cost: Form, held: list[Held], run: Run) -> list[float] | None:
    """One for each held row at the present values, or None if the point is not stationary."""
    count, slope = len(view.own), np.zeros(len(view.own))
    for j, value in _slopes(view, cost):
        slope[j] = value / cost.scale
    entries = [(j, i, value / one.row.scale) for i, one in enumerate(held) for j, value in _slopes(view, one.form)]
    table = np.array(entries, dtype=float).reshape(-1, 3)
    if not (np.isfinite(table).all() and np.isfinite(slope).all()):
        return None
    if not count:
        return []
    normals = sparse.csr_array((table[:, 2], tuple(table[:, :2].T.astype(np.intp))), shape=(count, len(held)))
    units, identity = np.array([cost.scale / one.row.scale for one in held]), sparse.eye_array(count)
    ranges = np.array([(one.lower, one.upper) for one in held]).reshape(-1, 2) / units[:, None]
    program = Program(
        np.append(np.zeros(len(held)), np.ones(2 * count)),
        sparse.hstack([normals, identity, -identity], format="csr"),
        np.column_stack([slope, slope]),
        np.vstack([ranges, np.tile([0.0, math.inf], (2 * count, 1))]),
        np.zeros(len(held) + 2 * count, dtype=bool),
    )
    if (found := solve_program(program, run)).status != "optimal":
        return None
    scaled = found.values[: len(held)]
    terms = np.maximum(abs(slope) + abs(normals) @ abs(scaled), 1.0)
    return (scaled * units + 0.0).tolist() if (abs(normals @ scaled - slope) <= _RESIDUAL * terms).all() else None


def _slopes(view: Viewpoint, form: Form) -> list[tuple[int, Any]]:
    return [(j, evaluate(slope) * view.sizes[j]) for j, slope in view.gradient(form).items()]

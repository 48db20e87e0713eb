"""The rows that a follower's functions imply: y**1.5, sqrt(y) and log(y) have no value below y = 0."""

import math
from dataclasses import dataclass
from typing import Any

from bilevel_toll.core.algebra.convexity import is_call, lowest, nodes, root_of
from bilevel_toll.core.algebra.expressions import evaluate
from bilevel_toll.core.algebra.forms import Form, Viewpoint
from bilevel_toll.core.algebra.rows import Derived, Row
from bilevel_toll.core.result import TOLERANCE


@dataclass(eq=False)
class Domain(Derived):
    """The source of such a row. A reply can lie on the edge of a `closed` one, which then acts as any other row."""

    closed: bool


def implied_rows(view: Viewpoint, parts: dict[str, Any]) -> dict[Row, Form]:
    """`argument >= 0` for each function in these named expressions whose argument the bounds do not keep so."""
    found = {}
    for name, expression in parts.items():
        for node in nodes(expression):
            base, is_closed = _restricted_argument(node)
            if base is not None and view.involves(base) and lowest(base) < 0:
                row = Row(Domain(f"the domain of {name}", is_closed), 0.0, base, math.inf)
                found[row] = view.form(base)
                row.scale = found[row].scale
    return found


def _restricted_argument(node: Any) -> tuple[Any | None, bool]:
    """The argument that must not be negative, if the node has one, and whether it may be 0."""
    if is_call(node, "log", "log10"):
        return node.args[0], False
    base, exponents = root_of(node)
    return base, exponents[0] > 0


def enter_domain(view: Viewpoint, rows: dict[Row, Form]) -> None:
    """Move the present values back over any edge that rounding has taken them past."""
    for row, form in rows.items():
        slopes = {j: evaluate(a) for j, a in view.gradient(form).items() if not view.own[j].is_integer()}
        if not any(slopes.values()):
            continue
        j = max(slopes, key=lambda j: abs(slopes[j]) * view.sizes[j])
        for overshoot in (1, 2, 16):
            if -TOLERANCE * row.scale < (value := evaluate(row.body)) < 0:
                view.own[j].set_value(view.own[j].value - overshoot * value / slopes[j], skip_validation=True)

"""The figure of leaders who compete."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from bilevel_toll.core.result import Result
from bilevel_toll.report import canvas
from bilevel_toll.report.canvas import BLUE, INK, RED, Drawing, dress, legend, literal, numbers
from bilevel_toll.report.sheet import Sheet
from bilevel_toll.report.wording import number

_REPLIES = "Each leader's best reply to the other's decision, from one descent. They cross at an equilibrium."


def drawings(result: Result) -> Iterator[tuple[str, Drawing]]:
    curves = canvas.table_with(result, "best_replies", "leader", "variable", "reply", "rival_value", "is_answer")
    if curves is not None and curves["leader"].nunique() == 2:
        yield "best_replies", Drawing(_REPLIES, partial(_best_replies, curves))


def _best_replies(curves: pd.DataFrame, figure: Sheet) -> None:
    first, second = (rows.sort_values("rival_value") for _, rows in curves.groupby("leader", sort=False))
    figure.set_figheight(4.6)
    axes = figure.subplots()
    dress(axes, "Best replies", str(first["variable"].iloc[0]), str(second["variable"].iloc[0]))
    across, up = (f"the reply of {literal(rows['leader'].iloc[0], 40)}" for rows in (first, second))
    axes.plot(numbers(first, "reply"), numbers(first, "rival_value"), color=BLUE, linewidth=2, label=across)
    axes.plot(numbers(second, "rival_value"), numbers(second, "reply"), "--", color=RED, linewidth=2, label=up)
    answer = first[numbers(first, "is_answer", 0) > 0]
    for x_value, y_value in zip(numbers(answer, "reply"), numbers(answer, "rival_value"), strict=True):
        axes.plot(x_value, y_value, "o", color=INK, label=f"equilibrium: {number(x_value, 3)}, {number(y_value, 3)}")
    legend(figure)

"""Charts for any result: the bounds over time, the variables, the objective against one of them, and the status."""

import textwrap
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from bilevel_toll.core.result import Result
from bilevel_toll.report import canvas
from bilevel_toll.report.canvas import BLUE, GREY, INK, RED, WIDTH, Drawing, dress, legend, literal, numbers
from bilevel_toll.report.headline import headline, objective_name
from bilevel_toll.report.sheet import Sheet
from bilevel_toll.report.wording import label, number, with_unit

_FEW_BARS, _MOST_BARS, _MOST_PANELS = 16, 30, 4
_ROUNDING = 1e-13  # of a player's largest value. Less is drawn as 0
_BOUNDS = "The search's best answer and its bound as time passes. The optimum lies between them."
_PROFILE = "The objective at each value of the leader's one variable, with the followers' reply to it."
_CONVERGENCE = "How far the flows are from equilibrium: the share of the cost that shortest paths would save."


def drawings(result: Result) -> Iterator[tuple[str, Drawing]]:
    quantity = with_unit(objective_name(result), result.units.get("objective"))
    profile = canvas.table_with(result, "profile", "variable", "value", "objective")
    if profile is not None:
        yield "profile", Drawing(_PROFILE, partial(_profile, profile, result, quantity))
    variables = canvas.table_with(result, "variables", "variable", "owner", "value")
    if variables is not None:
        yield "variables", Drawing("The values of the decision variables.", partial(_variables, variables))
    history = pd.DataFrame(result.history)
    if (numbers(history, "relative_gap") > 0).sum() > 1:
        yield "convergence", Drawing(_CONVERGENCE, partial(_convergence, history))
    elif any(np.isfinite(numbers(history, column)).any() for column in ("incumbent", "bound", "gap")):
        yield "bounds", Drawing(_BOUNDS, partial(_bounds, history, quantity))


def status_card(result: Result) -> Drawing:
    def paint(figure: Sheet) -> None:
        lines = [
            line for text in (headline(result), *result.notes[:4]) for line in textwrap.wrap(text, 95, max_lines=5)
        ]
        figure.set_size_inches(WIDTH, 0.8 + 0.22 * len(lines))
        axes = figure.subplots()
        axes.set_axis_off()
        axes.set_title(literal(f"{result.model}: {label(result.status)}", 80), weight="bold")
        axes.text(0, 0.95, "\n".join(literal(line, None) for line in lines), va="top", linespacing=1.5)

    return Drawing("The status.", paint)


def _variables(variables: pd.DataFrame, figure: Sheet) -> None:
    """Each player's values get a panel and a scale of their own, so that a binary shows beside a flow."""
    table = variables.assign(value=numbers(variables, "value", 0.0), player=_players(variables["owner"]))
    size = table["value"].abs()
    is_rounding = size < _ROUNDING * size.groupby(table["player"]).transform("max")
    table["value"], size = table["value"].mask(is_rounding, 0.0), size.mask(is_rounding, 0.0)
    rank = size.groupby(table["player"]).rank(method="first", ascending=False)
    is_worthwhile = (size > 0) | (rank == 1) | (len(table) <= _FEW_BARS)
    shown = table.loc[rank[is_worthwhile].sort_values(kind="stable").index[:_MOST_BARS]].sort_index()
    groups = sorted(shown.groupby("player", sort=False), key=lambda group: group[0] != "leader")
    figure.set_size_inches(WIDTH, 0.3 + 0.7 * len(groups) + 0.22 * len(shown))
    panels = figure.subplots(len(groups), 1, squeeze=False, height_ratios=[len(rows) + 0.6 for _, rows in groups])[:, 0]
    for axes, (player, rows) in zip(panels, groups, strict=True):
        values, left_out = numbers(rows, "value"), table[table["player"] == player].drop(rows.index)["value"]
        title = "The leader" if player == "leader" else str(player)
        if len(left_out):
            title += (
                f": the largest {len(rows)} of {len(rows) + len(left_out):,}" if left_out.any() else ", without zeros"
            )
        dress(axes, title)
        bars = axes.barh(np.arange(values.size), values, 0.7, color=BLUE if player == "leader" else RED)
        axes.bar_label(bars, [number(value, 5) for value in values], padding=3, size=8)
        canvas.name_rows(axes, list(rows["variable"]))
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.use_sticky_edges = False
        axes.margins(x=0.12)


def _players(owners: pd.Series) -> pd.Series:
    """The owners without their indices. If they are many, all but the leader count as one."""
    players = owners.astype(str).str.replace(r"\[.*?\]", "", regex=True)
    return players if players.nunique() <= _MOST_PANELS else players.where(players == "leader", "The followers")


def _profile(profile: pd.DataFrame, result: Result, quantity: str, figure: Sheet) -> None:
    profile, name = profile.sort_values("value"), str(profile["variable"].iloc[0])
    value, objective, allowed = (
        numbers(profile, "value"),
        numbers(profile, "objective"),
        numbers(profile, "feasible", 1) > 0,
    )
    figure.set_figheight(3.4)
    axes = figure.subplots()
    dress(axes, f"The {objective_name(result)} against {name}", name, quantity)
    if not allowed.all():
        axes.plot(value, objective, ":", color=GREY, label="breaks a row")
    axes.plot(value, np.where(allowed, objective, np.nan), color=BLUE, linewidth=2)
    if result.objective is not None and allowed.any():
        best = np.where(allowed, np.nan_to_num(np.abs(objective - result.objective), nan=np.inf), np.inf).argmin()
        axes.plot(value[best], objective[best], "o", color=RED, label=f"the answer: {number(value[best], 4)}")
    if result.bound is not None and result.status != "optimal":
        axes.axhline(result.bound, color=RED, linestyle="--", linewidth=1, label="bound")
    legend(figure)


def _convergence(history: pd.DataFrame, figure: Sheet) -> None:
    figure.set_figheight(3.4)
    axes, gap = figure.subplots(), numbers(history, "relative_gap")
    axes.plot(numbers(history, "round"), gap, "o-", color=BLUE, markevery=max(len(history) // 30, 1))
    canvas.span_decades(axes, gap)
    dress(axes, "Convergence", "round", "relative gap")
    canvas.whole_ticks(axes.xaxis)


def _bounds(history: pd.DataFrame, quantity: str, figure: Sheet) -> None:
    title = "Bounds over time"
    if "kappa" in history and history["kappa"].nunique() > 1:  # each value of a sweep has a search of its own
        history = history[history["kappa"] == history["kappa"].iloc[-1]]
        title += f", for κ = {number(history['kappa'].iloc[0])}"
    seconds, gap = numbers(history, "seconds"), 100 * numbers(history, "gap")
    look = {"drawstyle": "steps-post", "markevery": max(len(history) // 30, 1)}
    panels = figure.subplots(1, 1 + bool((gap > 0).sum() > 1), squeeze=False)[0]
    figure.set_figheight(3.4)
    dress(panels[0], title, "seconds", quantity)
    for column, name, colour, line in (("incumbent", "best answer", BLUE, "o-"), ("bound", "bound", RED, "x--")):
        if np.isfinite(values := numbers(history, column)).any():
            panels[0].plot(seconds, values, line, color=colour, label=name, **look)
    for axes in panels[1:]:
        axes.sharex(panels[0])
        axes.plot(seconds, gap, "s-", color=INK, markersize=3.5, **look)
        canvas.span_decades(axes, gap)
        dress(axes, "Gap" if axes.get_yscale() == "linear" else "Gap, while above zero", "seconds", "gap (%)")
    panels[0].update_datalim([(0, 0)], updatey=False)
    legend(figure)

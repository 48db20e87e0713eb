"""A result in a few sentences: what was found, how it compares, what is proved, and what to try next."""

import math

from bilevel_toll.core.result import Result
from bilevel_toll.report.wording import DIGITS, counted, label, number, percentage, printable

_NAMELESS = {"goal", "obj", "objective", "o", "f"}
_MEASURES = ("net_gain", "gain", "welfare", "total_cost", "total_travel_time", "revenue", "beckmann", "price")
_UNSTATED = {"time", "money", "cost"}


def objective_name(result: Result) -> str:
    """The model's own name for its objective, or else that of the figure which equals it."""
    name = str(result.provenance.get("objective") or "objective").rpartition(".")[2]
    if name.lower() not in _NAMELESS or result.objective is None:
        return label(name)
    figures = ((key, result.summary.get(key)) for key in _MEASURES)
    alike = (key for key, value in figures if isinstance(value, float) and math.isclose(value, result.objective))
    return label(next(alike, "objective"))


def unit_of(result: Result, key: str) -> str:
    """A unit that the study has not stated is called the data's."""
    unit = printable(result.units.get(key, ""))
    return f"{unit} units" if unit in _UNSTATED else unit


def headline(result: Result) -> str:
    if result.objective is None or not result.verified:
        return _no_answer(result)
    if "leaders" in result.tables and result.provenance.get("objective") is None:
        return _equilibrium(result)
    return " ".join(filter(None, (_finding(result, result.objective), _comparison(result), _proof(result))))


def _equilibrium(result: Result) -> str:
    found = f"An equilibrium of {counted(len(result.tables['leaders']), 'leader')} was found."
    if result.status == "optimal":
        return f"{found} It is proved that none of them can do better alone."
    return f"{found} None of them did better when it was solved again, but that is not proved."


def _amount(result: Result, value: float, key: str = "objective") -> str:
    return f"{number(value, DIGITS)} {unit_of(result, key)}".strip()


def _finding(result: Result, objective: float) -> str:
    name, amount, booths = objective_name(result), _amount(result, objective), result.summary.get("booths")
    if result.model == "equilibrium" and "total_travel_time" in result.summary:
        return f"The trips take {_amount(result, result.summary['total_travel_time'], 'total_travel_time')} in all."
    if isinstance(booths, int) and name.endswith("gain"):
        if not booths:
            return "No tolls were found that do better than none."
        return f"Tolls on {counted(booths, 'link')} give a {name} of {amount} over no tolls."
    return f"The {'least' if result.sense == 'min' else 'greatest'} {name} found is {amount}."


def _comparison(result: Result) -> str:
    summary, objective = result.summary, result.objective or 0.0
    share, ideal = summary.get("first_best_share"), summary.get("first_best_gain")
    if isinstance(share, float) and isinstance(ideal, float) and summary.get("booths") != 0:
        subject = "Before collection costs they win" if summary.get("collection_cost") else "The tolls win"
        return f"{subject} {percentage(share)}% of the first-best gain, {_amount(result, ideal, 'first_best_gain')}."
    for key in ("untolled_objective", "untolled_cost"):
        if isinstance(before := summary.get(key), float) and before:
            change = f"{number(abs(100 * (objective / before - 1)), 3)}% {'less' if objective <= before else 'more'}"
            return f"That is {change} than with no tolls, {_amount(result, before)}."
    return ""


def _proof(result: Result) -> str:
    checked = "The answer is verified"
    if result.model == "equilibrium":
        return f"{checked}." if result.status == "optimal" else f"{checked}, but it has not reached the gap asked for."
    if result.status == "optimal":
        return f"{checked}, and proved optimal{f' to within {number(100 * result.gap, 2)}%' if result.gap else ''}."
    if result.bound is None:
        return f"{checked} but not proved optimal, and no bound is known."
    limit = f"no answer can {'be below' if result.sense == 'min' else 'exceed'} {number(result.bound, DIGITS)}"
    source = printable(result.provenance.get("bound") or "")
    loose = " It is seldom within reach, so a wide gap need not mean a poor answer." if "first best" in source else ""
    return f"{checked} but not proved optimal: {limit}." + (
        f" That bound comes from {source}.{loose}" if source else ""
    )


def _no_answer(result: Result) -> str:
    if result.status == "infeasible":
        return "It is proved that no answer exists. Loosen the rows or bounds that the notes name, one at a time."
    if result.status == "unbounded":
        return "The objective improves without limit. Bound the leader's variables, or add the missing row."
    if result.certificate.faults:
        advice = (
            "The last point failed the check below. Loosen the row that it names, or start from values that meet it."
        )
    elif result.stop_reason == "time_limit":
        advice = "Time ran out. Raise the time limit, or try a smaller instance first."
    elif result.stop_reason in ("interrupted", "callback"):
        advice = "The solve was stopped. Let it run for longer."
    else:
        advice = "Try another seed or strategy, or tighter bounds on the variables; explain lists the strategies."
    return f"No verified answer was found, which does not prove that there is none. {advice}"

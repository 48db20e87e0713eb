"""Choosing the strategies for a problem."""

from dataclasses import dataclass

import pyomo.environ as pyo

from bilevel_toll.core.algebra.rows import Row
from bilevel_toll.core.reductions.presolve import Presolve
from bilevel_toll.core.refusal import Declined, Refusal, passed_over
from bilevel_toll.errors import ModelError, suggest
from bilevel_toll.solvers.catalogue import Entry, Role, catalogue
from bilevel_toll.solvers.explanation import Explanation
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategy import Strategy


@dataclass(frozen=True)
class Plan:
    """The `chosen` entries in the order in which they start, and the `refusals` of the others that were asked."""

    known: dict[str, Entry]
    chosen: list[Entry]
    refusals: dict[str, Refusal]

    def ruled_out(self) -> dict[str, str]:
        """The strategies for a block that would have come first, but for a row of the model."""
        names = list(self.known)
        ahead = [name for name in names[: names.index(self.chosen[0].name)] if self.known[name].strategy.needs]
        found = {name: self.refusals[name] for name in ahead if name in self.refusals}
        return {name: refusal.cause for name, refusal in found.items() if _is_about_a_row(refusal)}

    def explanation(self, presolve: Presolve, *, is_auto: bool) -> Explanation:
        first, *later = self.chosen
        return Explanation(
            presolve.stated.describe(),
            first.name,
            first.strategy.summary,
            tuple(entry.name for entry in later if entry.name != first.name),
            {name: refusal.cause for name, refusal in self.refusals.items()},
            self.ruled_out() if is_auto else {},
            tuple(name for name, refusal in self.refusals.items() if refusal.kind == "unrelated"),
        )


def known_entries(custom: Strategy | None = None) -> dict[str, Entry]:
    return catalogue() if custom is None else catalogue() | {custom.name: Entry.of_user(custom)}


def plan(presolve: Presolve, requested: str, known: dict[str, Entry], *, thorough: bool = False) -> Plan:
    """Unless `thorough`, it asks only the strategies that it must to choose, and calls no solver."""
    if requested != "auto":
        return _as_requested(presolve, requested, known, thorough)
    refusals = {}
    for name, entry in known.items():
        is_skipped = entry.on_request and not thorough
        if (
            refusal := passed_over(str(entry.on_request)) if is_skipped else _ask(entry, presolve, thorough)
        ) is not None:
            refusals[name] = refusal
    chosen = [entry for name, entry in known.items() if name not in refusals] or _last_resort(presolve, known, refusals)
    chosen = [entry.for_problem(presolve) for entry in chosen]
    order = [Role.EXHAUSTIVE, Role.COMPLETE, *([Role.LOCAL] if presolve.stated.blocks else []), Role.PROOF, Role.LOCAL]
    return Plan(known, sorted(chosen, key=lambda entry: order.index(entry.role)), refusals)


def _ask(entry: Entry, presolve: Presolve, thorough: bool) -> Refusal | None:
    refusal = entry.decline(presolve)
    if thorough and (refusal is None or refusal.kind == "passed over"):
        try:
            entry.strategy.prepare(entry.problem(presolve), Run())
        except Declined as declined:
            return declined.refusal
    return refusal


def _as_requested(presolve: Presolve, requested: str, known: dict[str, Entry], thorough: bool) -> Plan:
    if requested not in known:
        fitting = [name for name, entry in known.items() if not entry.lacks_ability(presolve)]
        raise ModelError(f"unknown strategy '{requested}'; {suggest(requested, ['auto', *fitting])}")
    entry = known[requested]
    refusal = _ask(entry, presolve, thorough)
    stand_in = entry.stand_in
    if refusal is not None and refusal.kind == "unrelated" and stand_in and not stand_in.lacks_ability(presolve):
        entry = stand_in.named(requested)
        refusal = _ask(entry, presolve, thorough)
    chosen = [entry] if refusal is None or refusal.kind == "passed over" else []
    opener = entry.opener
    if opener is not None and opener.decline(presolve) is None and (chosen or entry.role is Role.LOCAL):
        chosen.insert(0, opener.named(requested))  # it gives answers, which is all that a local strategy promises
    if not chosen:
        raise ModelError(f"strategy '{requested}' cannot solve this problem: {refusal}")
    refusals = {}
    for name in (name for name in known if thorough and name != requested):
        found = _ask(known[name], presolve, thorough)
        refusals[name] = passed_over("another was asked for") if found is None or found.kind == "passed over" else found
    return Plan(known, chosen, refusals)


def _last_resort(presolve: Presolve, known: dict[str, Entry], refusals: dict[str, Refusal]) -> list[Entry]:
    """One strategy that `auto` would have passed over: the first of those that give answers, or else of the rest."""
    waiting = [known[name] for name, refusal in refusals.items() if refusal.kind == "passed over"]
    for entry in sorted(waiting, key=lambda entry: entry.role is Role.PROOF):
        refusal = entry.decline(presolve)
        if refusal is None or refusal.kind == "passed over":
            del refusals[entry.name]
            return [entry]
        refusals[entry.name] = refusal
    raise ModelError(f"no strategy accepts this problem: {causes(refusals)}")


def causes(refusals: dict[str, Refusal]) -> str:
    """Why the strategies for this kind of problem cannot solve it. Causes that name a component stand alone."""
    unfit = {name: refusal for name, refusal in refusals.items() if refusal.kind == "unfit"} or refusals
    specific = {name: refusal for name, refusal in unfit.items() if refusal.component is not None} or unfit
    names: dict[str, list[str]] = {}
    for name, refusal in specific.items():
        names.setdefault(refusal.cause, []).append(name)
    return "; ".join(f"{cause} ({', '.join(sharing)})" for cause, sharing in names.items())


def _is_about_a_row(refusal: Refusal) -> bool:
    source = refusal.component.source if isinstance(refusal.component, Row) else refusal.component
    return refusal.kind == "unfit" and getattr(source, "ctype", None) is pyo.Constraint

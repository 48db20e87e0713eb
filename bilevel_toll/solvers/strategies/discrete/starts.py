"""Where the discrete search starts from."""

from dataclasses import replace

import numpy as np

from bilevel_toll.core.scaling.factors import Floats
from bilevel_toll.solvers.strategies.descent.reduced import Visit
from bilevel_toll.solvers.strategies.descent.starts import starting_point
from bilevel_toll.solvers.strategies.discrete.choices import Choices
from bilevel_toll.solvers.strategies.discrete.settings import SETTINGS
from bilevel_toll.solvers.strategies.discrete.steps import taken


def start(choices: Choices, count: int, best: Visit | None, rng: np.random.Generator) -> Visit:
    """The first point, then a rounded optimum of the relaxation, and then changes to the best and random points."""
    reduced, leader = choices.reduced, choices.leader
    choices.release()
    if count == 0:
        point = reduced.start
    elif count == 1 and choices.has_slopes:
        near = reduced.start if best is None else best.point
        point = choices.relaxed(near, _rounded(choices, near, rng))
    elif best is not None and count % 3:
        point = _disturbed(choices, best.point, rng)
        if choices.has_levels:
            point = np.where(choices.stepped, point, starting_point(reduced, count, best, rng))
    else:
        point = starting_point(reduced, count, None, rng)
        is_raised = rng.uniform(0, 1, point.size) < rng.uniform()
        is_binary = leader.integer & (leader.upper - leader.lower == 1)
        point = np.where(is_binary, leader.lower + is_raised, point)
    return choices.visit_afresh(_rounded(choices, point, rng))


def _disturbed(choices: Choices, point: Floats, rng: np.random.Generator) -> Floats:
    """A few random steps, each completed if it breaks a row. Half of them undo a change from the first point."""
    for _ in range(rng.integers(2, SETTINGS.disturbance + 1)):
        steps = choices.steps.around(point)
        undoing = [step for step in steps if point[step.variable] != choices.reduced.start[step.variable]]
        among = undoing if undoing and rng.random() < 0.5 else steps
        if not among:
            break
        step = among[rng.integers(len(among))]
        if not choices.steps.broken(taken(point, step)).size:
            point = taken(point, step)
        elif mends := choices.steps.completions(point, step, steps):
            point = taken(point, step, mends[rng.integers(len(mends))])
    return point


def _rounded(choices: Choices, point: Floats, rng: np.random.Generator) -> Floats:
    """The nearest integers if the linear rows allow them, and else some near ones that they do."""
    leader, integer = choices.leader, choices.leader.integer
    point = np.clip(point, leader.lower, leader.upper)
    rounded = np.where(integer, np.round(point), point) + 0.0
    region = replace(choices.reduced.region, lower=leader.lower, upper=leader.upper)
    if not region.excess(rounded).any():
        return rounded
    with np.errstate(invalid="ignore"):
        pull = np.nan_to_num(np.clip((leader.lower + leader.upper) / 2 - point, -1, 1)) * choices.stepped
    pull *= rng.uniform(0.2, 1.0, point.size)
    for stays_near in (integer & (leader.upper - leader.lower > 1), np.zeros_like(integer)):
        lower = np.where(stays_near, np.floor(point), leader.lower)
        upper = np.where(stays_near, np.ceil(point), leader.upper)
        cost = pull * np.isfinite(upper - lower)
        found = replace(region, lower=lower, upper=upper).cheapest(cost, integer, choices.reduced.run)
        if found is not None:
            return np.where(choices.stepped, found, rounded) + 0.0
    return rounded

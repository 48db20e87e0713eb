"""Where a search begins its descents."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bilevel_toll.network.graph import Floats
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.strategies.descent.augmented import minimise
from bilevel_toll.solvers.strategies.descent.reduced import ReducedProblem, Visit
from bilevel_toll.solvers.strategies.descent.settings import STARTS


def first_points(reduced: ReducedProblem, rng: np.random.Generator, *, screen: bool) -> list[Floats]:
    """The variables' present values and the blocks' suggestion.

    To `screen` them is to put the better first, and with very few variables to add the best of many random points,
    and those that seem to lie in other basins.
    The blocks' ideal goes before all, if the leader sets so many of the inputs that it is worth finding.
    """
    points = [reduced.start, reduced.suggestion(rng.uniform(0.3, 0.6), reduced.start)]
    if screen:
        many = reduced.start.size <= STARTS.screened_variables and (reduced.run.options.starts or math.inf) > len(
            points
        )
        drawn = [_draw(reduced, rng) for _ in range(STARTS.sample * reduced.start.size if many else 0)]
        window = reduced.run.part(STARTS.sample_share)
        points, drawn = _ranked(reduced, points, reduced.run), _ranked(reduced, drawn, window)
        elsewhere = [drawn[rank] for rank in _basins(reduced, drawn) if rank >= STARTS.sample_starts]
        points += drawn[: STARTS.sample_starts] + elsewhere[: STARTS.basin_starts]
    inputs = sum(len(oracle.inputs) for oracle in reduced.oracles if not oracle.is_declared)
    free = np.count_nonzero(np.isfinite(reduced.span) & (reduced.lower < reduced.upper))
    ideal = reduced.ideal(reduced.start) if free >= STARTS.ideal_share * inputs else None
    return points if ideal is None else [ideal, *points]


def averaged_descent(reduced: ReducedProblem, point: Floats, stop: Callable[[], bool]) -> Visit | None:
    """The best point along shrinking steps of Adam: the gradient's moving mean, over the root of its mean square.

    There is no line search, so a kink does not stop it. Each step is a share of the move that the blocks suggest.
    """
    reach = abs(reduced.suggestion(1.0, point) - point)
    reach, mean, square = np.maximum(reach, np.median(reach) / 2), 0 * point, 0 * point
    reduced.best, reduced.gap, allowed = None, STARTS.averaged_gap, reduced.region.nearest(point, reduced.scale())
    for step in range(1, STARTS.averaged_steps + 1 if reach.all() else 0):
        if allowed is None or stop() or reduced.values(allowed) is None:
            break
        slope = reduced.gradient(np.eye(1, 1 + reduced.floor.size)[0])
        mean, square = (
            mean + (slope - mean) / _total_weight(0.6, step),
            square + (slope**2 - square) / _total_weight(0.9, step),
        )
        direction = mean / (np.sqrt(square) + (1e-9 * abs(slope).max() or 1.0))
        move = STARTS.averaged_length * reach * direction / (1 + step / 6)
        allowed = reduced.region.nearest(allowed - move, reach)
    return reduced.best


def _total_weight(memory: float, step: int) -> float:
    """The total weight of an exponential average, whose latest term counts 1."""
    return (1 - memory**step) / (1 - memory)


def short_descents(
    reduced: ReducedProblem,
    point: Floats,
    rng: np.random.Generator,
    stop: Callable[[], bool],
    end_round: Callable[[], None],
) -> Floats:
    """The best point of short, rough descents, each from the best so far drawn back a little, while they gain.

    `averaged_descent` comes first, and the descents go on from it if the first of them does no better.
    With many variables, a descent soon pushes some so far that they no longer matter, and then crawls along kinks.
    """
    best, failures, end = None, 0, 0

    def spent() -> bool:
        return stop() or reduced.evaluations >= end

    reduced.best = None
    if not reduced.region.excess(point).any() and reduced.values(point) is not None:
        end_round()  # it may be the ideal, and settle the problem
    if (averaged := None if stop() else averaged_descent(reduced, point, stop)) is not None:
        end_round()
    while failures < STARTS.short_failures and not stop():
        end, start = (
            reduced.evaluations + STARTS.short_evaluations,
            _drawn_back(reduced, best.point, rng) if best else point,
        )
        minimise(reduced, start, spent, rough_gaps=(STARTS.short_gap,))
        if (visit := reduced.best) is None or visit.violation:
            break
        gained = visit.beats(best, by=1e-3 * abs(reduced.first_cost - visit.cost))
        failures = int(best is None) if gained else failures + 1  # fewer chances until drawing back has paid once
        best = visit if visit.beats(best) else best
        best = reduced.best = averaged if averaged and averaged.beats(best) else best
        end_round()
    return best.point if best else point


def _drawn_back(reduced: ReducedProblem, point: Floats, rng: np.random.Generator) -> Floats:
    rest = np.clip(0.0, reduced.lower, reduced.upper)
    return rest + (point - rest) * rng.uniform(0.75, 0.9)


def _ranked(reduced: ReducedProblem, points: list[Floats], run: Run) -> list[Floats]:
    """Best first. One that breaks a linear row is not evaluated, and none is once the `run` has stopped."""

    def merit(point: Floats) -> tuple[float, float]:
        values = None if run.stopped or reduced.region.excess(point).any() else reduced.values(point)
        return (np.inf, np.inf) if values is None else (reduced.violation(values), values[0])

    return sorted(points, key=merit)


def _basins(reduced: ReducedProblem, ranked: list[Floats]) -> list[int]:
    """The ranks of the points that beat all their nearest neighbours (Törn and Viitanen, 1992).

    The best points of a sample tend to share one wide basin, so a narrow and deeper one needs a start of its own.
    """
    if not ranked or not reduced.start.size:
        return []
    spread = np.array(ranked).argsort(axis=0).argsort(axis=0)  # each coordinate's rank, which has no unit
    distance = np.linalg.norm(spread[:, None] - spread[None, :], axis=2)
    nearest = distance.argsort(axis=1, kind="stable")[:, : 1 + STARTS.basin_neighbours * reduced.start.size]
    return np.flatnonzero(nearest.min(axis=1) == np.arange(len(ranked))).tolist()


def starting_point(reduced: ReducedProblem, start: int, best: Visit | None, rng: np.random.Generator) -> Floats:
    """Random points, and changes to the best."""
    if best is None or start % (2 if reduced.start.size <= STARTS.few_variables else 8) == 0:
        return _draw(reduced, rng)
    if start % 4 == 1 and reduced.start.size > STARTS.few_variables:
        return _drawn_back(reduced, best.point, rng)
    reopened = _reopen(reduced, best.point, rng) if start % 4 == 3 else None
    return _disturb(reduced, best.point, rng) if reopened is None else reopened


def _draw(reduced: ReducedProblem, rng: np.random.Generator) -> Floats:
    """A random point, whose inputs have a common size between an ordinary change and twice their span."""
    share = rng.uniform()
    reach = reduced.useful ** (1 - share) * (2 * reduced.span) ** share
    width = reduced.upper - reduced.lower
    reach = np.where(np.isfinite(reach), reach, np.where(np.isfinite(width), width, 1 + 2 * abs(reduced.start)))
    centre = np.clip(0.0, reduced.lower, reduced.upper)
    return rng.uniform(np.maximum(reduced.lower, centre - reach), np.minimum(reduced.upper, centre + reach))


def _disturb(reduced: ReducedProblem, point: Floats, rng: np.random.Generator) -> Floats:
    """`point` shaken, gently or hard, and with up to a few variables drawn afresh."""
    strength = 10 ** -rng.uniform()
    redrawn = rng.uniform(size=point.size) < strength * point.size**-0.5
    shaken = point * rng.lognormal(sigma=strength / 2, size=point.size)
    return np.clip(np.where(redrawn, _draw(reduced, rng), shaken), reduced.lower, reduced.upper)


def _reopen(reduced: ReducedProblem, point: Floats, rng: np.random.Generator) -> Floats | None:
    """`point`, with the variables that have gone too far to matter drawn back until they do, or None if none has.

    A toll that has emptied its link is one. The objective is flat in it, so no descent can tell whether a little
    traffic would be better than none.
    """

    def acts(trial: Floats) -> NDArray[np.bool_]:
        if reduced.values(trial) is None:
            return np.ones(point.size, dtype=bool)
        return reduced.gradient(np.ones(1 + reduced.floor.size)) != 0

    rest = np.clip(0.0, reduced.lower, reduced.upper)
    idle = ~acts(point) & (point != rest) & np.isfinite(reduced.span)
    if not idle.any():
        return None
    closed, opened = point, np.where(idle, rest + (point - rest) * rng.uniform(size=point.size) ** 4, point)
    for _ in range(STARTS.bisections):
        middle = (closed + opened) / 2
        closed, opened = (closed, middle) if acts(middle)[idle].any() else (middle, opened)
    return opened

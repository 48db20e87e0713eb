"""The tuning of the descent, which was chosen on tolls for networks from nine nodes to Chicago.

None of it bears on whether an answer is valid, and the descent proves no bound.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    """When the search ends, and what it spends on the way. A block's size is its `expanded_size`."""

    most_starts: int = 200
    patience: int = 10  # starts in a row without progress, and twice that with many variables: more finds rarer optima
    progress: float = 1e-3  # of the gain over the first point: lower goes on for smaller gains
    least_evaluations: int = 500  # which a small block makes cheap; four times as many where rows bind
    work: float = 5e8  # without a time limit, the most evaluations times the size: more gives better answers, later
    large_size: int = 50_000  # a block of this size doubles an evaluation's cost, and a larger one is solved roughly
    rough_gaps: tuple[float, ...] = (1e-5, 1e-7)  # of those replies, in turn: wider is quicker, and hides small gains
    search_per_check: float = 5.0  # time searching for each unit spent on its certificates: more reports answers later
    least_gain: float = 1e-6  # of the objective's unit: for less, doing nothing stays the answer
    tie_step: float = 1e-5  # a relative change that takes a point off a tie: larger is surer, and loses more
    runaway: float = 1e3  # times a variable's span: an answer further off is noted as perhaps unbounded


@dataclass(frozen=True)
class StartSettings:
    """Where descents begin. More points and steps find better optima, and delay the first of them."""

    few_variables: int = 25  # with more, a random point is seldom worth its descent
    screened_variables: int = 4  # the most for which a random sample is evaluated first
    sample: int = 30  # its points for each variable
    sample_share: float = 0.3  # of the time left, at most
    sample_starts: int = 3  # its best points, which become starts
    basin_neighbours: int = 2  # for each variable, that a point must beat to mark a basin: more marks fewer
    basin_starts: int = 6  # the most starts in such basins
    ideal_share: float = 0.7  # of the inputs, which the leader must set for the blocks' ideal to be worth its solve
    averaged_steps: int = 40  # of `averaged_descent`
    averaged_gap: float = 1e-5  # of its replies
    averaged_length: float = 0.27  # of its first step, as a share of the blocks' suggestion: longer crosses more kinks
    short_evaluations: int = 28  # in each of the `short_descents`: more refines one, and fewer tries more
    short_gap: float = 3e-6  # of their replies
    short_failures: int = 3  # how many in a row may gain nothing
    bisections: int = 10  # for the point at which a variable begins to matter again


@dataclass(frozen=True)
class MultiplierSettings:
    """The augmented Lagrangian. A violation is relative to its row's size."""

    tolerance: float = 1e-4  # of a descent's gain: a step that gains less ends it
    most_rounds: int = 20  # updates of the multipliers: more reaches harder rows
    most_stalls: int = 6  # rounds in a row in which a tenfold penalty hardly lowers the violation
    near: float = 1e-2  # the violation from which Newton steps are tried: higher gives answers sooner, and worse
    settled: float = 1e-6  # the violation at which the rounds end
    newton_steps: int = 8  # onto the rows, from one point
    own_gradients: int = 3  # rows that get an adjoint solve of their own in a step: more takes fewer, dearer steps


@dataclass(frozen=True)
class AscentSettings:
    """Ekström's ascent methods."""

    iterations: int = 500
    report_every: int = 10  # iterations: each report may take a certificate
    armijo: float = 0.5  # of the slope's promise, which a step must gain: higher takes shorter steps
    factor: float = 2.0  # by which a step shrinks or grows: higher takes fewer, coarser trials
    most_growths: int = 20  # of one step
    flat: float = 1e-6  # of the first gradient's length, at which the ascent ends


@dataclass(frozen=True)
class ProfileSettings:
    """The objective along a leader's only variable."""

    points: int = 41  # more draws a finer curve, at one reply each
    gap: float = 1e-7  # of those replies
    share: float = 0.05  # of the time limit, at most
    most_variables: int = 200  # among which one that is free is looked for


SEARCH = SearchSettings()
STARTS = StartSettings()
MULTIPLIERS = MultiplierSettings()
ASCENT = AscentSettings()
PROFILE = ProfileSettings()

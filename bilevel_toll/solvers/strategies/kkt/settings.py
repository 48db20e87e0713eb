"""The tuning of the methods that write followers' optimality conditions."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GlobalSettings:
    """For the single-level models that are solved globally.

    Attributes:
        largest_limit: On a scaled big-M. Beyond it, the solver's integrality tolerance lets a "zero" be of order 1.
        most_bases: Square systems that are inverted to bound multipliers. More proves more bounds, later.
        least_pairs_for_big_m: With fewer, `sos1` is done before the bounds would be proved.
        least_pairs_for_heuristic: With fewer, branching finds a first point as quickly as a heuristic would.
        most_expanded_pairs: Of the blocks, beyond which `auto` expects no proof.
        descent_share: Of the time, for improving the start of a dualised model.
        loss_in_polishing: Relative to the objective. If polishing loses more, the solver's own point is tried too.
    """

    largest_limit: float = 1e6
    most_bases: int = 20_000
    least_pairs_for_big_m: int = 100
    least_pairs_for_heuristic: int = 60
    most_expanded_pairs: int = 40
    descent_share: float = 0.5
    loss_in_polishing: float = 5e-5


@dataclass(frozen=True)
class ScholtesSettings:
    """For the relaxation a·b <= t.

    Attributes:
        starts: Unless `starts` is set.
        loose: First values of t from the model's own point. A loose one forgets where it began.
        tight: The first value from any other point, to which it stays close.
        last: The value at which the descent ends. Less is more accurate, and harder for Ipopt.
        widest: Times a variable's size. A start is never drawn from a wider range.
        most_expanded_pairs: Of the blocks, beyond which `auto` passes over it.
    """

    starts: int = 10
    loose: tuple[float, ...] = (1.0, 100.0)
    tight: float = 1e-3
    last: float = 1e-8
    widest: float = 1e4
    most_expanded_pairs: int = 400


GLOBAL = GlobalSettings()
SCHOLTES = ScholtesSettings()

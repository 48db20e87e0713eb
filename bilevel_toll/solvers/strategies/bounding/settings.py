"""The tuning of branch and bound. None of it bears on whether a bound is valid."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BoundingSettings:
    """The tolerance is the gap that is asked for, in the objective's units."""

    # The largest leader for which `auto` tries a proof. More proves more, and takes time from the local searches
    prices: int = 4  # continuous variables that the followers see, where there is no integer
    switched_prices: int = 8  # the same beside integers, and the most integers beside any price
    integers: int = 24  # where there is no price
    variables: int = 240  # of every kind
    opening_share: float = 0.15  # of the time limit, for the first best, which is tried on a leader of any size

    # The tree
    most_dimensions: int = 6  # of a box that is bounded by its corners, each of which takes a solve
    narrowest: float = 1e-9  # of a variable's size: a narrower box is cut no further
    farthest: float = 1e3  # spans along an unlimited range, beyond which the proof is given up
    largest_weight: float = 2.0**24  # a larger λ would magnify rounding more than it tightens the bound
    corner_error: float = 0.05  # of the tolerance, for a corner's solve: more is quicker, and takes more boxes
    centre_error: float = 0.02  # the same for a centre's, once it is multiplied by λ
    least_gain: float = 0.05  # of the tolerance, for which a point is worth a certificate
    remembered: int = 5_000_000  # inputs of solved corners: more takes memory, and saves solves
    propagation_passes: int = 5  # over the rows, for each box: more narrows it further


SETTINGS = BoundingSettings()

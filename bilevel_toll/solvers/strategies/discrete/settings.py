"""The tuning of the discrete search."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """More of each gives better answers, later.

    Attributes:
        patience: Starts in a row that may gain nothing.
        least_evaluations: Which must be spent before the search gives up, since a small problem makes them cheap.
        least_evaluations_with_levels: The same where each choice takes a descent.
        most_starts: Unless `starts` is set.
        scan_share: Of the time left, for finding the best step once a good one is known.
        longest_scan: The most steps that are tried for that.
        swaps: Tried at each local optimum.
        disturbance: The most random steps that make a new start from the best point.
        least_gain: Relative to the cost. A step that gains less is not taken.
    """

    patience: int = 6
    least_evaluations: int = 300
    least_evaluations_with_levels: int = 2000
    most_starts: int = 200
    scan_share: float = 0.1
    longest_scan: int = 1500
    swaps: int = 200
    disturbance: int = 5
    least_gain: float = 1e-8


SETTINGS = Settings()

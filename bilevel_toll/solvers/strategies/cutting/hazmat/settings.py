"""The tuning of the hazmat cutting planes. Tolls and costs are in units in which a typical trip costs 10."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class HazmatSettings:
    """None of these bears on whether a bound is valid.

    Attributes:
        first_menu: Paths on each pair's first menu. More means fewer rewritings, and a larger master.
        largest_menu: A menu this long grows no more, and the proof is left to the big-M master.
        cuts_per_round: Paths cut off for each pair at one point of a master. More means fewer, slower rounds.
        rows_per_round: The same for the program that prices the targets.
        steps_per_choice: Steps that ranking may spend on each path asked for. More gives a tighter bound on the rest.
        steps_per_path: What examining a whole path counts for, in those steps.
        alternatives: Paths tried for each pair in one sweep. More gives better answers and longer sweeps.
        rise_quantiles: Which of the rises that would each turn one pair away are tried on a toll.
        set_sizes: The most changes in each set of toll changes that is tried, in turn.
        limit_priority: Trucks that a limit on a pair's harm counts for, when the targets conflict.
        shortfall_penalty: The price, per truck and unit of cost, of not deterring a path when they do.
        largest_limit: The highest toll that a big-M may hold. Beyond it the solver's tolerances are defeated.
        working_limit: The toll limit where none is proved. Higher rules out less, and weakens the relaxation.
    """

    first_menu: int = 6
    largest_menu: int = 100
    cuts_per_round: int = 5
    rows_per_round: int = 4
    steps_per_choice: int = 1_500
    steps_per_path: int = 10
    alternatives: int = 3
    rise_quantiles: tuple[float, ...] = (0.0, 0.5, 1.0)
    set_sizes: tuple[float, ...] = (math.inf, 4, 2, 2, 2)
    limit_priority: float = 100.0
    shortfall_penalty: float = 10.0
    largest_limit: float = 1e5
    working_limit: float = 1e3


SETTINGS = HazmatSettings()

"""The tuning of the search over switches, which was chosen on toll location in Sioux Falls and Anaheim.

A gain is measured in the evaluator's `tolerance`, which is a share of about the most that can be gained.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """When the search ends. More of each gives better designs, later.

    Attributes:
        starts: The fewest, unless there are fewer switches.
        solves: The fewest replies, so that quick starts are made in greater number.
        patience: Times the replies that it took to find the best design.
        polish_every: Starts between two polishes of the best design.
        perturbations: Random changes to the levels in one polish, since the same switches have several optima.
        second_looks: Moves whose levels are fitted although they lost at first sight.
        hopeful_passes: A start is left when so many more passes like the last would not bring it up to the best.
        hopeful_lag: The share of the most to be gained by which it may then still trail.
        rival_lag: The same share for a start's last design, if it is to be regrown.
        unlike: The share of the levels in use in which two designs must differ, for both to be regrown.
        rival_patience: Rounds of regrowing and moves in a row that may bring a rival nothing.
    """

    starts: int = 16
    solves: int = 4000
    patience: int = 3
    polish_every: int = 4
    perturbations: int = 6
    second_looks: int = 4
    hopeful_passes: int = 6
    hopeful_lag: float = 0.05
    rival_lag: float = 0.02
    unlike: float = 0.3
    rival_patience: int = 2


@dataclass(frozen=True)
class Accuracy:
    """How closely designs are solved and told apart. Less is quicker, and misses more small gains.

    Attributes:
        precision: The `tolerance`, as a share of the most that can be gained.
        progress: The gain, in tolerances, that makes a design a new record.
        rough: The error, in tolerances, of a solve that only ranks designs.
        optimism: A fit is given up if so many times its predicted gain would not reach its mark.
        most_dense: The most levels that Newton's method takes on. Above it, a quasi-Newton method does.
        strong_damping: Of the quadratic model. It keeps a group of levels whole.
        weak_damping: It lets levels stand in for each other.
    """

    precision: float = 1e-5
    progress: float = 30
    rough: float = 100
    optimism: float = 3.0
    most_dense: int = 400
    strong_damping: float = 0.05
    weak_damping: float = 0.002


@dataclass(frozen=True)
class Screening:
    """How many moves and groups are looked at. More finds rarer designs, and makes each pass longer.

    Attributes:
        candidates: Idle levels that the model takes in for their own promise, and again for the layout's changes.
        adjusted: Levels that may adjust to one move.
        substitutes: Levels that are tried in another's place.
        quotas: Moves of each kind that are solved. The model overrates some kinds, so they do not compete.
        groups_drawn: For each start, and fewer with over 100 levels.
        groups_ranked: Of those, by the quadratic model.
        groups_solved: Of those, alone.
        couples: Of groups, solved together.
        couples_per_group: Within one ranking.
        finals: For each round, how many of the best couples go on, and with how many of Newton's steps.
        kept: Designs from groups that wait for a later start.
    """

    candidates: int = 100
    adjusted: int = 30
    substitutes: int = 3
    quotas: tuple[tuple[str, int], ...] = (("drop", 5), ("add", 5), ("swap", 5), ("cut", 10))
    groups_drawn: int = 6000
    groups_ranked: int = 800
    groups_solved: int = 150
    couples: int = 20
    couples_per_group: int = 2
    finals: tuple[tuple[int, int], ...] = ((10, 1), (3, 4))
    kept: int = 6


EFFORT, ACCURACY, SCREENING = Effort(), Accuracy(), Screening()

"""The tuning of network pricing, which was chosen on the instances of Bui, Gendron and Carvalho (2022)."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NetworkPricingSettings:
    """None of these bears on whether a bound is valid. Each share of time is of what is left."""

    most_labels: int = 8000  # for one commodity. Beyond them it keeps the cheapest paths, and the MILP all its links
    listing_share: float = 0.15  # of time, for those paths: more gives a smaller MILP
    local_share: float = 0.8  # of time, for the local search: more gives better answers, and fewer proofs

    # The local search
    population: int = 8  # more keeps more regions in play, and converges later
    annealing_rate: float = 0.05  # the share of the moves that anneal, which are dear and reach far
    crossover_rate: float = 0.25  # the share that mix two answers. The rest force a commodity onto another path
    annealing_moves: int = 20  # in one annealing, for each toll
    most_annealing_moves: int = 5000  # and in all
    temperatures: tuple[float, float] = (
        0.05,
        0.001,
    )  # first and last, in a commodity's most revenue: hotter roams more
    least_gain: float = 1e-7  # of the profit: a smaller one counts as none
    firm_penalty: float = 1e3  # on a path that must be shortest: higher is surer, and conditions the program worse
    rows_per_column: int = 4  # beyond which the inverse program drops its slack rows: more solves less often, slower


SETTINGS = NetworkPricingSettings()

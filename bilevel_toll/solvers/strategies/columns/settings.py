"""The tuning of column generation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ColumnSettings:
    """None of these bears on whether a bound is valid. Effort is counted as in `Priced`.

    Attributes:
        few_found: With fewer columns from a heuristic, the exact oracle is asked. More gives bounds sooner.
        rounds_per_proof: Rounds after which it is asked in any case. Fewer gives more bounds and slower rounds.
        rounds_per_rounding: Rounds between roundings of the master. Fewer gives answers sooner.
        most_rounds: Where generation stops, if it tails off.
        effort: What the oracle may spend in one search, when there is no time limit.
        slow_effort: The effort of one exact call above which it is made only when it is needed.
        most_columns: In one integer master. More closes wider gaps, at a slower solve.
        master_nodes: For one integer master.
        formulation_nodes: For a block's formulation, when there is no time limit.
        side_nodes: For an integer program that only adds to a bound or looks for ties.
        most_dives: Further dives from parts of the incumbent. More gives better answers.
        failed_dives: Failures in a row that end them.
        dive_setbacks: Roundings that one dive may take back.
        wide_gap: The gap above which a dive is worth the exact oracle.
        last_masters: Columns in each of the integer masters that are the last resort.
        rows_per_round: Valid rows that enter the relaxation at once. More means fewer, larger solves.
        integer_rounds: Integer solves of that relaxation. More gives a tighter bound.
        small_formulation: The entries up to which `auto` solves a block's formulation.
        few_tie_columns: With more, a search for ties starts among the columns that the relaxation uses.
        search_per_check: Time spent searching for each unit spent on certificates. More reports answers later.
    """

    few_found: int = 10
    rounds_per_proof: int = 15
    rounds_per_rounding: int = 5
    most_rounds: int = 500
    effort: int = 1000
    slow_effort: int = 100
    most_columns: int = 12_000
    master_nodes: int = 500
    formulation_nodes: int = 10_000
    side_nodes: int = 200
    most_dives: int = 20
    failed_dives: int = 5
    dive_setbacks: int = 20
    wide_gap: float = 0.005
    last_masters: tuple[int, ...] = (400, 800)
    rows_per_round: int = 100
    integer_rounds: int = 3
    small_formulation: int = 200_000
    few_tie_columns: int = 2000
    search_per_check: int = 10


SETTINGS = ColumnSettings()

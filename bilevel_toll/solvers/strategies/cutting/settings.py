"""The tuning of the cutting-plane methods."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LoopSettings:
    """For the loop between a master and its cuts.

    Attributes:
        points_per_round: Points of one solve that are cut off. More means fewer masters, and more replies for each.
        gap_step: A block's master is solved to this share of the gap that is left. Less means fewer, slower rounds.
        smallest_part: Integer columns that make a part of a master worth a tree of its own.
        default_seconds: How long a block's master may go on without a time limit.
        finishing_seconds: For work on the last point, once time has run out.
    """

    points_per_round: int = 8
    gap_step: float = 0.2
    smallest_part: int = 30
    default_seconds: float = 600.0
    finishing_seconds: float = 0.5


@dataclass(frozen=True)
class TreeSettings:
    """For branch and cut.

    Attributes:
        most_cells: The size of the dense arrays that a cut is made from, above which the problem is declined.
        trial_share: Its share of the time under `auto` when there are several followers. The loop then gets the rest,
            since it meets fewer points, and each costs a solve for every follower.
        trial_seconds: The same, in seconds.
        longest_round: Nodes between reports. More spends less on certificates, and shows progress later.
        root_rounds: Rounds of cuts at the root. More gives a tighter bound and a slower program at every node.
        node_rounds: The same at any other fractional node.
        remembered_replies: Replies kept for intersection cuts. More gives deeper cuts, which take longer to choose.
    """

    most_cells: int = 4_000_000
    trial_share: float = 0.25
    trial_seconds: float = 10.0
    longest_round: int = 1000
    root_rounds: int = 20
    node_rounds: int = 2
    remembered_replies: int = 400


@dataclass(frozen=True)
class StepSettings:
    """For the master with improving steps.

    Attributes:
        share: Of the time under `auto`, where branch and cut can take the rest.
        most_seconds: The same, in seconds.
        least_progress: Where the links are few, the tree takes over unless a round has closed this share of the gap
            that the linear relaxation left.
        first_gap: To which the master is solved while there is no answer.
        gap_step: After that it is solved to this share of the gap that is left. Less means fewer, slower rounds.
        points_per_round: Points of one solve that are cut off.
        lengths: The numbers of unit moves that a step may have, which are tried in turn.
        steps_per_move: Steps kept that begin with the same move. More means fewer rounds, and a larger master.
        nodes_per_move: The size of the search for those.
        widest_range: Of a side that a binary may switch. Beyond it, the integrality tolerance would defeat the switch.
    """

    share: float = 0.75
    most_seconds: float = 60.0
    least_progress: float = 0.5
    first_gap: float = 0.05
    gap_step: float = 0.3
    points_per_round: int = 10
    lengths: tuple[int, ...] = (1, 2, 3, 4, 6, 10)
    steps_per_move: int = 3
    nodes_per_move: int = 100
    widest_range: float = 1e6


@dataclass(frozen=True)
class CoveringSettings:
    """For the hitting sets that go before the tree.

    Attributes:
        share: Of the time. The tree gets the rest.
        most_seconds: The same, in seconds.
        most_replies: Listed at once. More means fewer decisions that a forgotten reply defeats, and slower steps.
        most_cells: The same, times the number of links.
        most_nodes: The size of the search for them.
        first_turn: Seconds for the local search, before HiGHS first tries.
        growth: From each of its turns to the next.
        proof_share: The length of a turn of HiGHS, beside one of the local search.
        work_per_look: Entries that the local search reads between looks at the clock.
    """

    share: float = 0.75
    most_seconds: float = 60.0
    most_replies: int = 30_000
    most_cells: int = 20_000_000
    most_nodes: int = 3_000_000
    first_turn: float = 0.1
    growth: float = 3.0
    proof_share: float = 0.5
    work_per_look: int = 3_000_000


LOOP = LoopSettings()
TREE = TreeSettings()
COVERING = CoveringSettings()
STEPS = StepSettings()

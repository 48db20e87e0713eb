"""The tuning of the enumeration."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """For the tree and the pool of replies.

    Attributes:
        most_decisions: Beyond these, `auto` does not start a tree that must visit them all.
        most_decisions_with_pruning: The same where a reply can rule out many decisions at once.
        most_cells: Links times rows of the leader, above which the problem is declined.
        most_inner_decisions: Beyond these, a middle follower is solved by `auto`, and not by a tree of its own.
        pooled_decisions: Of a middle follower.
        gap_share: Of the gap that is asked for. A decision that gains less is not looked for.
        slow_nodes: The first nodes, which have no cutoff, pool or warm solver. A forecast from fewer is discounted.
        search_per_check: Seconds of search for each second of checking. More shows progress later.
        work_before_pool: Rows and columns of the programs that are solved before the pool is used. Its kernel takes
            longer to load than a small problem takes to solve.
        overhead: The rows and columns that cost as much as the fixed part of a solve.
        pooled_replies: Kept in the pool. More spares more solves, and takes longer to go through in vain.
        first_replies: Those that are tried on a whole level of leaves at once.
    """

    most_decisions: float = 1e7
    most_decisions_with_pruning: float = 1e15
    most_cells: int = 4_000_000
    most_inner_decisions: float = 1e6
    pooled_decisions: int = 200
    gap_share: float = 0.1
    slow_nodes: int = 25
    search_per_check: float = 10.0
    work_before_pool: int = 10_000
    overhead: int = 200
    pooled_replies: int = 1000
    first_replies: int = 200


SETTINGS = Settings()

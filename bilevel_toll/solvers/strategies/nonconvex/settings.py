"""The tuning of `discretisation`. A follower's cost is measured in its typical term."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DiscretisationSettings:
    master_share: float = 0.7  # of the time left: more proves more, and leaves less to examine the master's point
    idle_rounds: int = 30  # without a time limit, the search ends once its bound has stood still for so long
    interior_shares: tuple[float, ...] = (0.9, 0.05)  # of the regret, for a reply off its rows: more cuts wider
    cut_weight: float = 100.0  # a slight regret can be worth much to the leader: higher holds cuts more closely
    least_regret: float = 1e-9  # that is worth a cut: lower tells closer replies apart, in more rounds
    cut_margin: float = 1e-7  # given up by a cut from a reply that leans on the solver's tolerance: more is safer
    nearly_zero: float = 1e-2  # of a decision's size, below which 0 is tried too, at one certificate
    tie_excess: float = 1e-3  # by which an answer with a tied reply may pass the bound without refuting it
    reply_tolerance: float = 1e-7  # reported with the answer; it covers the gap at which a global solve ends
    most_variables_in_norms: int = 4  # of convex followers, for `auto` to try cuts: more proves more, and may stall


SETTINGS = DiscretisationSettings()

"""The tuning of sequential linear programming. It was chosen on satisficing flows, from a ring to Sioux Falls."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PenaltySchedule:
    """One local search's first `penalty`, its `growth` by step, and the first trust `radius` as a share of an amount.

    The lower the first penalty, the more of its start a search forgets. Slower growth ends better, in more steps.
    """

    penalty: float = 2.0
    growth: float = 1.4
    radius: float = 0.2


@dataclass(frozen=True)
class SlpSettings:
    """Penalties are relative to the block's `reference_slope`, and scores are about 1."""

    search_share: float = 0.97  # of the time, which leaves the rest for the certificate
    starts_before_proof: int = 4  # under `auto`: more gives SCIP a better answer to beat, later
    auto_nodes: int = 2_000  # where SCIP stops under `auto`: more proves more, and delays the other starts
    requested_nodes: int = 20_000  # and where it stops on request, without a time limit

    # One local search
    settling_steps: int = 12  # for the leader's own nonlinear variables, at its start: more sets them more closely
    most_steps: int = 200  # bounds the time spent on a search that creeps
    strict_penalty: float = 100.0  # from here on little excess is left, so the search stops exploring and converges
    strict_growth: float = 3.0  # the penalty's growth from then on, or when no amount moves
    last_penalty: float = 1e5  # a higher one removes more excess, and conditions the linear program worse
    row_penalty: float = 10.0  # on the leader's rows, over that on the block's excess: higher keeps nearer to them
    settled_score: float = 3e-8  # a smaller change of the score counts as none: lower gives more digits, in more steps
    least_gain: float = 1e-5  # the relative gain in a step for which a strict search keeps a wide trust region
    steps_to_land: int = 8  # kept in hand to reach a true reply before the time or the steps run out
    hurried_growth: float = 10.0  # the penalty's growth in those steps: faster lands sooner, on a worse reply

    # The trust region, by factors on its radii
    turning_factor: float = 0.5  # for an amount that turns back: lower damps zigzags sooner
    binding_factor: float = 1.3  # for an amount that reaches its radius: higher travels faster, and overshoots more
    narrowing_power: float = 0.15  # while exploring, the widest radius falls as the penalty to this power
    gaining_factor: float = 0.9  # on the widest radius, while a strict search gains
    stalling_factor: float = 0.3  # while it does not
    hurried_factor: float = 0.4  # and when time is short
    repair_radius: float = 0.02  # the most that stays open to remove an excess: wider repairs sooner, less exactly

    # Restarts, whose schedules are drawn from ranges
    restart_log2_penalty: tuple[float, float] = (-1.0, 1.5)
    restart_radius: tuple[float, float] = (0.2, 0.5)
    small_growth: tuple[float, float] = (1.1, 1.4)  # a small problem gains most from many quick searches
    large_growth: tuple[float, float] = (1.04, 1.15)  # and a large one from a few slow ones
    small_return_rate: float = 0.25  # the share of restarts that begin at the incumbent, and not afresh
    large_return_rate: float = 0.8
    cutoff_share: float = 0.02  # of the incumbent's gain: a strict search that trails it by more is abandoned

    # Refinement of a large problem's incumbent, by searches whose first penalty is high enough to keep most of it
    restart_period: int = 5  # one turn in so many is a restart, which can reach another region, and the rest refine
    refinements: int = 3  # searches in a turn, which then takes about as long as a restart
    refining_log2_penalty: tuple[float, float] = (2.5, 4.2)  # lower forgets the incumbent, and higher returns to it
    refining_growth: float = 1.12
    refining_radius: tuple[float, float] = (0.1, 0.4)


SETTINGS = SlpSettings()

"""Followers within followers, and leaders who compete, against backward induction and closed forms."""

import itertools
import os

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from tests.solvers.test_invariance import assert_verdict
from tests.support import restating
from tests.support.classics import dot

SEEDS = range(int(os.environ.get("FIRST_SEED", "0")), int(os.environ.get("ENUMERATION_SEEDS", "2")))


def chain(count):
    levels = [pyo.ConcreteModel()]
    for _ in range(count - 1):
        levels[-1].below = bt.Follower()
        levels.append(levels[-1].below)
    return levels


def tied_levels(seed, count=3, most=2):
    """Each level picks one integer, under a row on all of them. Small whole costs make many ties."""
    rng = np.random.default_rng(seed)
    cost, weight = rng.integers(-1, 2, (count, count)), rng.integers(0, 3, (count, count)) + np.eye(count, dtype=int)
    room, levels = rng.integers(2, 7, count), chain(count)
    for level in levels:
        level.x = pyo.Var(domain=pyo.Integers, bounds=(0, most))
    x = [level.x for level in levels]
    for k, level in enumerate(levels):
        level.room = pyo.Constraint(expr=dot(weight[k], x) <= int(room[k]))
        level.goal = pyo.Objective(expr=dot(cost[k], x))

    def outcomes(chosen):
        """All the ends that are optimal for the next level to choose."""
        if (k := len(chosen)) == count:
            return [chosen]
        ends = [end for move in range(most + 1) for end in outcomes((*chosen, move)) if weight[k] @ end <= room[k]]
        return [end for end in ends if cost[k] @ end == min(cost[k] @ other for other in ends)]

    return levels[0], min((cost[0] @ end for end in outcomes(())), default=np.inf)


@pytest.mark.parametrize("seed", SEEDS)
def test_ties_go_upwards_through_three_levels(seed):
    model, optimum = tied_levels(seed)
    assert_verdict(bt.solve(model, time_limit=60), optimum)


def test_four_levels():
    model, optimum = tied_levels(3, count=4, most=1)
    assert_verdict(bt.solve(model, time_limit=60), optimum)


def fortification(seed):
    """Shield one of five sites, against an attack on two, after which three customers go to the nearest."""
    far, sites = np.random.default_rng(seed).integers(1, 30, (3, 5)), range(5)
    m, attacker, users = chain(3)
    for level, budget in ((m, 1), (attacker, 2)):
        level.x = pyo.Var(sites, domain=pyo.Integers, bounds=(0, 1))
        level.budget = pyo.Constraint(expr=sum(level.x.values()) <= budget)
    attacker.exposed = pyo.Constraint(sites, rule=lambda _, j: attacker.x[j] <= 1 - m.x[j])
    users.use = pyo.Var(range(3), sites, bounds=(0, 1))
    users.served = pyo.Constraint(range(3), rule=lambda _, i: sum(users.use[i, :]) == 1)
    users.open = pyo.Constraint(range(3), sites, rule=lambda _, i, j: users.use[i, j] <= 1 - attacker.x[j])
    for level, sign in ((m, 1), (attacker, -1), (users, 1)):
        level.goal = pyo.Objective(expr=sign * dot(far.ravel(), users.use.values()))
    harm = {hit: np.delete(far, hit, axis=1).min(axis=1).sum() for hit in itertools.combinations(sites, 2)}
    return m, min(max(total for hit, total in harm.items() if safe not in hit) for safe in sites)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("first", range(2))
def test_defender_attacker_and_operator(first, seed):
    changes = restating.CHANGES
    for change in (
        changes[first::2] if os.environ.get("ALL_CHANGES") else [changes[(1 + 4 * first + 2 * seed) % len(changes)]]
    ):
        model, optimum = fortification(seed)
        factor, shift = change(model, np.random.default_rng(seed))
        assert_verdict(bt.solve(model, time_limit=60), optimum, factor, shift)


def test_a_result_of_three_levels_names_them_all_and_is_saved(tmp_path):
    model, optimum = fortification(0)
    assert bt.explain(model).strategy == "enumeration" and "bilevel follower" in str(bt.explain(model))
    bt.save_result(bt.solve(model), tmp_path / "saved")
    tables = bt.load_result(tmp_path / "saved").tables
    assert set(tables["variables"]["owner"]) == {"leader", "below", "below.below"}
    assert list(tables["followers"]["objective"]) == pytest.approx([-optimum, optimum])
    bt.testing.assert_bilevel_feasible(model)
    nobody_attacks = [(variable, 0) for variable in model.below.x.values()]
    with pytest.raises(AssertionError, match="'below'"):
        bt.testing.assert_bilevel_feasible(model, nobody_attacks)


def sellers(firms, tax=0):
    for firm in firms:
        firm.q = pyo.Var(bounds=(0, 12))
    for firm in firms:
        firm.profit = pyo.Objective(expr=(12 - tax - sum(other.q for other in firms)) * firm.q, sense=pyo.maximize)


def test_three_firms_in_turn_are_verified_but_not_proved():
    sellers(firms := chain(3))
    result = bt.solve(firms[0], starts=1)
    assert (result.status, result.bound) == ("feasible", None)
    assert [firm.q.value for firm in firms] == pytest.approx([6, 3, 1.5], rel=1e-2)


def test_an_inner_problem_that_is_not_proved_verifies_nothing():
    m, middle, bottom = chain(3)
    m.x, middle.x, bottom.x = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(1, 8)), pyo.Var(bounds=(0, 8))
    bottom.curve = pyo.Constraint(expr=bottom.x**3 == middle.x)
    bottom.goal = pyo.Objective(expr=(bottom.x - 5) ** 2)
    middle.goal = pyo.Objective(expr=(middle.x - 3 - m.x) ** 2 + (bottom.x - 2) ** 2)
    m.goal = pyo.Objective(expr=middle.goal.expr)
    result = bt.solve(m, time_limit=2)
    assert result.status == "no_solution" and any("'below' was not proved" in note for note in result.notes)


def duopoly():
    m = pyo.ConcreteModel()
    m.large, m.small = bt.Leader(["north", "south"]), bt.Follower()
    sellers([*m.large.values(), m.small])
    return m


def test_two_leaders_over_one_follower(tmp_path):
    """The follower makes half of what is left, so the leaders play Cournot's game and make a third each."""
    m, rounds = duopoly(), []
    assert bt.explain(m).strategy == "best-replies"
    result = bt.solve(m, callback=rounds.append)
    assert result.status == "optimal" and len(rounds) > 2 and "There may be others" in result.notes[0]
    assert [firm.q.value for firm in (*m.large.values(), m.small)] == pytest.approx([4, 4, 2], rel=2e-3)
    bt.save_result(result, tmp_path / "saved")
    leaders = bt.load_result(tmp_path / "saved").tables["leaders"]
    assert list(leaders["leader"]) == ["large[north]", "large[south]"] and leaders["proved"].all()
    assert list(leaders["objective"]) == pytest.approx([8, 8], rel=2e-3) and (leaders["gain"] < 1e-3).all()
    with pytest.raises(AssertionError, match="can gain"):
        bt.testing.assert_bilevel_feasible(m, [(m.large["north"].q, 2), (m.large["south"].q, 6), (m.small.q, 2)])


def players(payoffs):
    """Two leaders pick 0 or 1. A payoff is a function of the model, of that side, and of whether the sides differ."""
    m = pyo.ConcreteModel()
    m.player = bt.Leader(range(2))
    for player in m.player.values():
        player.side = pyo.Var(domain=pyo.Binary)
    apart = (m.player[0].side - m.player[1].side) ** 2
    for player, payoff in zip(m.player.values(), payoffs, strict=True):
        player.goal = pyo.Objective(expr=payoff(m, player.side, apart), sense=pyo.maximize)
    return m


def test_matching_pennies_has_no_equilibrium():
    result = bt.solve(players([lambda m, side, apart: apart, lambda m, side, apart: -apart]), starts=2)
    assert result.status == "no_solution" and "went round in a cycle" in result.notes[0]


def test_a_regulator_moves_first():
    """A subsidy of 2 or more makes 1 the better side for both. It costs the regulator less than their 0s do."""

    def payoff(m, side, apart):
        if not hasattr(m, "subsidy"):
            m.subsidy = pyo.Var(domain=pyo.Integers, bounds=(0, 3))
        return (m.subsidy - 1.5) * side - 0.1 * apart

    m = players([payoff, payoff])
    m.goal = pyo.Objective(expr=m.subsidy - 2 * sum(player.side for player in m.player.values()))
    result = bt.solve(m)
    assert (result.status, result.objective, m.subsidy.value) == ("feasible", -2, 2)


@pytest.mark.parametrize("step", [bt.audit, bt.reformulate])
@pytest.mark.parametrize(
    ("build", "name"), [(lambda: fortification(0)[0], "'below' has followers"), (duopoly, "'large")]
)
def test_what_needs_two_levels_refuses_by_name(step, build, name):
    with pytest.raises(bt.ModelError, match=name):
        step(build())


def test_a_pessimist_or_a_leader_inside_a_follower_is_refused_by_name():
    m = pyo.ConcreteModel()
    m.middle = bt.Follower(stance="pessimistic")
    m.middle.bottom = bt.Follower()
    sellers([m, m.middle, m.middle.bottom])
    with pytest.raises(bt.ModelError, match="'middle' is pessimistic"):
        bt.solve(m)
    m.middle.rival = bt.Leader()
    with pytest.raises(bt.ModelError, match=r"'middle\.rival' is inside 'middle'"):
        bt.solve(m)


def test_leaders_with_variables_of_their_own_and_a_shared_row():
    """Each names its revenue, which follows the other's move. With costs of 1 and 2, Cournot gives 4 and 3."""
    m = pyo.ConcreteModel()
    m.firm = bt.Leader([1, 2])
    for firm in m.firm.values():
        firm.q, firm.revenue = pyo.Var(bounds=(0, 10)), pyo.Var()
    total = m.firm[1].q + m.firm[2].q
    for cost, firm in m.firm.items():
        firm.rows = pyo.ConstraintList(rule=[firm.revenue - (12 - total) * firm.q == 0, total <= 9])
        firm.profit = pyo.Objective(expr=firm.revenue - cost * firm.q, sense=pyo.maximize)
    assert bt.solve(m).status == "optimal"
    assert [m.firm[1].q.value, m.firm[2].q.value, m.firm[1].revenue.value] == pytest.approx([4, 3, 20], rel=2e-4)


def test_several_followers_with_followers_are_proved_together():
    """Each agent takes at least x, and its worker is indifferent up to that. The leader wants only one to work."""
    m = pyo.ConcreteModel()
    m.x, m.agent = pyo.Var(domain=pyo.Integers, bounds=(0, 2)), bt.Follower(range(2))
    for agent in m.agent.values():
        agent.y, agent.worker = pyo.Var(domain=pyo.Integers, bounds=(0, 3)), bt.Follower()
        agent.worker.z = pyo.Var(bounds=(0, 3))
        agent.enough, agent.cost = pyo.Constraint(expr=agent.y >= m.x), pyo.Objective(expr=agent.y)
        agent.worker.most, agent.worker.cost = pyo.Constraint(expr=agent.worker.z <= agent.y), pyo.Objective(expr=0)
    m.goal = pyo.Objective(expr=m.x**2 + m.agent[0].worker.z - 2.5 * m.agent[1].worker.z)
    assert_verdict(bt.solve(m), -1.5)

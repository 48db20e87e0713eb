"""The profiles and the third-party strategy, block and template in solvers/."""

import tomllib
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.special import lambertw

import bilevel_toll as bt
from bilevel_toll.solvers.catalogue import catalogue
from tests.support.bank import LINEAR, MOORE_BARD

FOLDER = Path(__file__).parents[2] / "solvers"


@pytest.mark.parametrize("profile", sorted(FOLDER.glob("*.toml")), ids=lambda path: path.stem)
@pytest.mark.parametrize("strategy", ["big-m", "sos1", "scholtes"])
def test_every_profile_works_on_every_backend(profile, strategy):
    if profile.stem == "cyipopt":
        pytest.importorskip("cyipopt", reason="needs the cyipopt extra")
    assert bt.solve(LINEAR["Liu and Hart (1994)"].build(), strategy, profile=profile, starts=1).verified


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Write the metadata that installing a plug-in would."""

    def install(name):
        project = tomllib.loads((FOLDER / name / "pyproject.toml").read_text())["project"]
        ((group, points),) = project["entry-points"].items()
        (info := tmp_path / f"{name}-1.0.dist-info").mkdir()
        (info / "METADATA").write_text(f"Name: {project['name']}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in points.items()))
        for folder in (tmp_path, FOLDER / name):
            monkeypatch.syspath_prepend(folder)
        catalogue.cache_clear()

    yield install
    catalogue.cache_clear()


def test_a_plugged_in_strategy_is_found_and_agrees(install):
    install("plugin")
    results = bt.testing.assert_strategies_agree(MOORE_BARD.build())
    assert set(results) == {"branch-and-cut", "enumeration", "improving-steps", "value-function", "enumerate"}
    assert (results["enumerate"].status, results["enumerate"].objective) == ("optimal", -22)


def best_profit(margins, spread):
    """Under logit every product has the same best mark-up, which has a closed form."""
    return spread * lambertw(np.exp(np.array(margins) / spread - 1).sum()).real


def test_a_plugged_in_template_runs_from_a_study(install):
    install("market")
    result = bt.run_study(FOLDER / "market" / "study.toml")
    assert (result.model, result.strategy) == ("logit-market", "sensitivity")
    assert result.objective == pytest.approx(best_profit([3, 4, 3], 1.5), rel=1e-6)
    assert 0 < result.summary["market_share"] < 1


@pytest.mark.parametrize(("kind", "strategy"), [("Customers", "evolution"), ("SmoothCustomers", "sensitivity")])
def test_a_users_block_is_solved_by_what_it_can_do_and_rows_bind(install, kind, strategy):
    install("market")
    m = pyo.ConcreteModel()
    m.price = pyo.Var(bounds=(0, 10))
    m.market = getattr(__import__("market_block"), kind)({"one": 4.0}, {"one": m.price})
    m.profit = pyo.Objective(expr=m.price * m.market.share["one"], sense=pyo.maximize)
    result = bt.solve(m)
    assert (result.strategy, result.objective) == (strategy, pytest.approx(best_profit([4], 1), rel=1e-5))
    m.reach = pyo.Constraint(expr=m.market.share["one"] >= 0.9)
    assert bt.solve(m).verified and m.price.value == pytest.approx(4 - np.log(9), rel=1e-4)

"""Our solvers beside other people's: named Pyomo solvers, plain ones, threads and failures."""

import os
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.core.analysis import analyse
from bilevel_toll.core.reformulation.working_copy import WorkingCopy
from bilevel_toll.errors import OutOfTime
from bilevel_toll.solvers.backends import named, scip
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram
from tests.support.bank import CASES, in_other_units

SMALL = CASES["Liu and Hart (1994)"]


@pytest.fixture
def calls(monkeypatch):
    """The named solvers that have been called."""
    made, call = [], named._call
    monkeypatch.setattr(named, "_call", lambda name, *rest: made.append(name) or call(name, *rest))
    return made


def require(name):
    if not pyo.SolverFactory(name).available(exception_flag=False):
        pytest.skip(f"needs {name}")


@pytest.mark.parametrize("name", ["cbc", "glpk", "highs"])
def test_a_named_solver_takes_the_mixed_integer_steps(name, calls):
    require(name)
    model = CASES["Savard (1989)"].build()
    growth = in_other_units(model, 0)
    result = bt.solve(model, "big-m", milp_solver=name, time_limit=30)
    assert (result.status, result.objective / growth, calls) == ("optimal", pytest.approx(-14.6), [name])


@pytest.mark.parametrize("name", ["cbc", "glpk", "highs"])
def test_a_named_solver_gives_true_statuses_and_bounds(name, calls):
    require(name)
    program, run = LinearProgram("max"), Run(milp_solver=name)
    program.add_columns([5, 4, 3], upper=[1, 1, 1], integer=True)
    program.set_sense("max", 10)
    row = program.add_rows([[4, 3, 2]], upper=6)
    found = program.solve(run, gap=0.5)
    assert found.objective <= 18 <= found.bound
    assert program.solve(run).values.tolist() == [1, 0, 1]
    program.set_row_bounds(row, 0.5, 1.5)
    assert program.solve(run).status == "infeasible"
    program.add_columns([1])
    program.set_row_bounds(row, 0, 6)
    assert program.solve(run).status == "unbounded"
    assert len(calls) == 4


def test_a_named_solver_takes_the_nonlinear_steps_but_not_the_certificate(calls):
    model = CASES["Clark and Westerberg (1990)"].build()
    result = bt.solve(model, "scholtes", nlp_solver="scip_direct", starts=1, nlp_options={"limits/gap": 1e-6})
    assert result.objective == pytest.approx(5, abs=1e-3) and set(calls) == {"scip_direct"}
    calls.clear()
    assert bt.audit(model, nlp_solver="scip_direct", milp_solver="highs").proved and not calls


def test_a_solver_that_is_not_installed_is_an_error():
    with pytest.raises(bt.DataError, match="'glpkk' is not available here; did you mean 'glpk'"):
        bt.solve(SMALL.build(), "big-m", milp_solver="glpkk")


@pytest.mark.parametrize("way", ["highs", "appsi_highs", "scip_direct", "lp", "nl", "mps", "gms", "bar"])
def test_a_plain_solver_or_writer_refuses_a_follower_until_it_is_reformulated(way, tmp_path):
    def hand_over(model):
        return pyo.SolverFactory(way).solve(model) if len(way) > 3 else model.write(str(tmp_path / f"model.{way}"))

    model = SMALL.build()
    hand_over(bt.reformulate(model, "big-m"))
    model.del_component(model.goal)
    with pytest.raises(bt.ModelError, match=r"'follower' is a follower.*bt\.solve"):
        hand_over(model)


def test_a_plain_solver_may_solve_a_follower_by_itself():
    model = SMALL.build()
    model.x.fix(4)
    pyo.SolverFactory("highs").solve(model.follower)
    assert model.follower.y[0].value == pytest.approx(4)


def test_solves_in_threads_leave_the_standard_streams_alone():
    before, cases = [os.fstat(stream) for stream in (1, 2)], [*CASES.values()] * 2
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda case: bt.solve(case.build()).objective, cases))
    assert found == pytest.approx([case.optimum for case in cases], abs=1e-3)
    assert all(map(os.path.samestat, before, map(os.fstat, (1, 2))))


def test_only_the_solvers_chatter_is_kept_from_standard_error(capfd):
    with scip._without_chatter():
        os.write(2, b"Cannot set feasibility tolerance to small value 1e-11 without GMP\nfrom another thread\n")
    assert capfd.readouterr().err == "from another thread\n"


def test_a_solvers_own_exception_becomes_a_note_and_the_next_strategy(monkeypatch):
    def fail(*_):
        raise Exception("SCIP: error in LP solver!")

    monkeypatch.setattr(scip, "carry_out", fail)
    result = bt.solve(SMALL.build(), starts=2)
    assert result.verified and "SCIP failed: error in LP solver" in " ".join(result.notes)


def test_a_reformulation_stops_with_its_run():
    copy = WorkingCopy(analyse(SMALL.build()), run := Run())
    run.halt("interrupted")
    with pytest.raises(OutOfTime):
        copy.add_kkt()

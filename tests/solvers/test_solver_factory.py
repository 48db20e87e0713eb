import subprocess
import sys

import pyomo.environ as pyo
import pytest

from tests.support.bank import LINEAR

CASE = LINEAR["Liu and Hart (1994)"]


@pytest.mark.parametrize("imports", ["bilevel_toll, pyomo.environ as pyo", "pyomo.environ as pyo, bilevel_toll"])
def test_it_is_known_in_either_order_of_import(imports):
    subprocess.run([sys.executable, "-c", f"import {imports}; pyo.SolverFactory('bilevel_toll').result"], check=True)


def objective_of(model):
    return pyo.value(next(model.component_data_objects(pyo.Objective, descend_into=False)))


def test_a_proof_is_an_optimal_termination():
    model, solver = CASE.build(), pyo.SolverFactory("bilevel_toll")
    results = solver.solve(model, timelimit=60)
    assert pyo.check_optimal_termination(results) and solver.result.verified
    assert [objective_of(model), results.problem.lower_bound] == pytest.approx([CASE.optimum] * 2, rel=1e-4)


def test_a_local_answer_is_feasible_and_can_be_loaded_later():
    model, solver = CASE.build(), pyo.SolverFactory("bilevel_toll", options={"strategy": "scholtes"})
    before = [variable.value for variable in model.component_data_objects(pyo.Var)]
    results = solver.solve(model, load_solutions=False, starts=2)
    assert results.solver.termination_condition == pyo.TerminationCondition.feasible
    assert [variable.value for variable in model.component_data_objects(pyo.Var)] == before
    model.solutions.load_from(results)
    assert objective_of(model) == pytest.approx(results.problem.upper_bound)


def test_infeasibility_is_a_termination_condition():
    model = CASE.build()
    model.never = pyo.Constraint(expr=next(model.component_data_objects(pyo.Var)) <= -1e3)
    results = pyo.SolverFactory("bilevel_toll").solve(model)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible


def test_the_keywords_of_other_pyomo_solvers(tmp_path, capsys):
    solver, log = pyo.SolverFactory("bilevel_toll"), tmp_path / "solve.log"
    solver.set_options("strategy=sos1 gap=0.001")
    assert (solver.name, dict(solver.options)) == ("bilevel_toll", {"strategy": "sos1", "gap": 0.001})
    with pytest.warns(UserWarning, match="stay empty: dual"):
        solver.solve(CASE.build(), options_string="strategy=big-m", logfile=log, report_timing=True, suffixes=["dual"])
    assert "optimal by big-m" in log.read_text() and "seconds" in capsys.readouterr().out

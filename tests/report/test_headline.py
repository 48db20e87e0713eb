import pandas as pd
import pytest

import bilevel_toll as bt
from bilevel_toll.report import sweeps
from bilevel_toll.report.headline import headline
from bilevel_toll.solvers.progress import Progress
from tests.support.results import result_with


def test_tolls_are_compared_with_none_and_with_the_first_best():
    text = headline(bt.run_study("nine-node-levels", {"solver.strategy": "sensitivity", "units.time": "min"}))
    assert "give a gain of 85.208 min over no tolls" in text and "73.2% of the first-best gain, 116.43 min" in text
    assert "no answer can exceed 116.43. That bound comes from the first best" in text


def test_an_objective_without_a_name_takes_that_of_the_figure_it_equals():
    result = result_with(status="optimal", sense="max", objective=7.0, summary={"welfare": 7.0})
    assert headline(result) == "The greatest welfare found is 7. The answer is verified, and proved optimal."


@pytest.mark.parametrize(
    ("fields", "advice"),
    [
        ({"stop_reason": "time_limit"}, "Raise the time limit"),
        ({"certificate": bt.Certificate({"row": 1.0}, faults=("'cap' is violated",))}, "Loosen the row"),
        ({"status": "unbounded"}, "Bound the leader's variables"),
        ({}, "Try another seed or strategy"),
    ],
)
def test_without_an_answer_it_says_what_to_try(fields, advice):
    empty = {"status": "no_solution", "objective": None, "certificate": bt.Certificate()}
    assert advice in headline(result_with(**empty | fields))


def test_progress_shows_the_time_used_and_left():
    progress = Progress(lambda: (12.2, 47.8))
    progress.record = {"incumbent": 1234.5, "bound": None, "gap": 0.015, "step": "search"}
    assert progress.line().strip() == "12 s, 48 s left  best 1,234.5  optimality gap 1.5%  search"


def test_runs_that_each_sweep_kappa_share_a_chart_against_it():
    runs = pd.DataFrame({"key": ["a", "b"], "params.formulation": ["exact", "perception-error"]})
    curve = pd.DataFrame({"kappa": [0, 0.5], "status": "feasible"})
    results = {key: result_with({"curve": curve.assign(price=[1, top])}) for key, top in (("a", 1.5), ("b", 1.2))}
    ((name, drawing),) = sweeps.curve_drawings(runs, ["params.formulation"], results)
    lines = [line.get_xydata().tolist() for line in drawing.draw().axes[0].lines]
    assert name == "sweep-kappa" and [[0, 1], [0.5, 1.5]] in lines and [[0, 1], [0.5, 1.2]] in lines

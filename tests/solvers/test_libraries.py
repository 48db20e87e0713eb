"""What the libraries and the system beneath us really do."""

import os
import sys
import time
from types import SimpleNamespace

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_toll as bt
from bilevel_toll.solvers import machine
from bilevel_toll.solvers.backends import named, scip
from bilevel_toll.solvers.progress import Progress
from bilevel_toll.solvers.run import Run
from bilevel_toll.solvers.single_level import LinearProgram
from tests.support.bank import CASES


def knapsack(items, rows):
    weights = np.random.default_rng(0).integers(1, 1000, (rows, items))
    program = LinearProgram("max")
    program.add_columns(weights.mean(axis=0) + np.random.default_rng(1).integers(0, 500, items), upper=1, integer=True)
    program.add_rows(weights, upper=weights.sum(axis=1) // 2)
    program.set_sense("max", 1000)
    return program


def test_we_and_the_user_share_the_thread_pool_of_highs():
    for _ in range(2):
        own = highspy.Highs()
        own.setOptionValue("output_flag", False)
        own.setOptionValue("threads", 2)
        own.addVar(0, 1)
        assert own.run() == highspy.HighsStatus.kOk
        assert knapsack(5, 1).solve(Run()).status == "optimal"


def test_a_named_solver_that_stops_at_a_limit_keeps_a_valid_bound():
    stopped = knapsack(25, 6).solve(Run(milp_solver="highs", milp_options={"mip_max_improving_sols": 1}))
    best = knapsack(25, 6).solve(Run(), gap=0).objective
    assert stopped.status == "feasible" and stopped.objective <= best <= stopped.bound


@pytest.mark.parametrize(
    ("ending", "lower", "upper", "bound"),
    [
        ("maxTimeLimit", 8, 10, 8),
        ("maxTimeLimit", 9, 9, None),
        ("maxTimeLimit", -1e20, 10, None),
        ("error", 8, 10, None),
    ],
)
def test_an_incumbent_or_a_failure_is_no_bound(ending, lower, upper, bound):
    results = SimpleNamespace(problem=[SimpleNamespace(lower_bound=lower, upper_bound=upper)])
    results.solver = SimpleNamespace(termination_condition=pyo.TerminationCondition[ending])
    assert named._bound_at_limit(results, 1, 10.0) == (bound and pytest.approx(bound, rel=1e-4))


def test_threads_seed_and_start_reach_a_named_solver(monkeypatch):
    seen, run = [], highspy.Highs.run

    def watched(highs):
        seen.append((highs.getOptions().threads, highs.getOptions().random_seed, 1 in highs.getSolution().col_value))
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", watched)
    knapsack(6, 1).solve(Run(milp_solver="highs", threads=1, seed=7), start=[0, 0, 0, 0, 0, 1])
    assert seen == [(1, 7, True)]


def test_a_stray_file_of_ipopt_options_changes_no_answer(tmp_path, monkeypatch):
    def solved():
        return bt.solve(CASES["Clark and Westerberg (1990)"].build(), "scholtes", starts=1).objective

    monkeypatch.chdir(tmp_path)
    without = solved()
    (tmp_path / "ipopt.opt").write_text("max_cpu_time 1e-9\noutput_file obeyed.txt\n")
    assert solved() == pytest.approx(without) and not (tmp_path / "obeyed.txt").exists()


def test_progress_gets_through_while_scip_is_hushed(capfd, monkeypatch):
    monkeypatch.setattr(sys, "stderr", sys.__stderr__)
    progress, shown = Progress(lambda: (7.0, 3.0)), ""
    progress.record = {"incumbent": 70.022714, "bound": 1234567.89, "gap": 0.012345}
    progress.start()
    with scip._without_chatter():
        for _ in range(600):
            if (shown := shown + capfd.readouterr().err).endswith("\n"):
                break
            time.sleep(0.05)
    progress.stop()
    assert shown.splitlines()[0].strip() == "7 s, 3 s left  best 70.023  bound 1,234,568  optimality gap 1.2%"


LAYOUTS = {
    "0::/jobs/ours": {
        "jobs/cpu.max": "250000 100000",
        "jobs/ours/cpu.max": "max 100000",
        "jobs/ours/memory.max": "1000",
        "jobs/ours/memory.current": "900",
        "jobs/ours/memory.stat": "active_file 100\ninactive_file 200",
    },
    "4:memory:/hidden\n1:cpu,cpuacct:/hidden": {
        "cpu,cpuacct/cpu.cfs_quota_us": "250000",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
        "memory/memory.limit_in_bytes": "1000",
        "memory/memory.usage_in_bytes": "900",
        "memory/memory.stat": "total_active_file 100\ntotal_inactive_file 200",
    },
}


@pytest.mark.parametrize("membership", LAYOUTS)
def test_the_quotas_of_a_container(membership, tmp_path, monkeypatch):
    for name, text in (LAYOUTS[membership] | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_cpu_quota", machine._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (Run().threads, machine.usable_memory()) == (3, (1000, 400))

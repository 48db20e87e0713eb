import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bilevel_toll as bt
from bilevel_toll.io.examples import examples
from bilevel_toll.models import BUILT_IN
from bilevel_toll.schema import read_toml
from tests.support.command import command


@pytest.fixture
def study(tmp_path):
    assert command("examples", "hazmat-nine-node", "--copy", tmp_path) == 0
    return tmp_path / "hazmat-nine-node.toml"


@pytest.mark.parametrize("name", examples())
def test_every_built_in_study_is_solved_and_saved(name, tmp_path):
    """A time limit could end the search before its first answer, on a busy machine."""
    result = bt.run_study(name, callback=lambda state: state["incumbent"] is not None and state["seconds"] > 0.3)
    bt.save_result(result, tmp_path)
    saved = json.loads((tmp_path / "result.json").read_text())
    assert saved["verified"] and saved["model"] == read_toml(examples()[name])["model"]
    assert bt.load_result(tmp_path).to_dict() == saved
    assert {path.stem for path in tmp_path.glob("*.csv")} == set(saved["tables"])


def test_every_model_has_a_built_in_study():
    assert {read_toml(path)["model"] for path in examples().values()} == set(BUILT_IN)


def test_json_is_alone_on_standard_output_even_when_a_solver_talks():
    arguments = ["solve", "hazmat-three-path", "--json"]
    arguments += ["--set", "solver.highs.output_flag=true", "--set", "params.strengthen=false"]
    done = subprocess.run(
        [sys.executable, "-m", "bilevel_toll", *arguments], capture_output=True, text=True, check=True
    )
    result = json.loads(done.stdout, parse_constant=pytest.fail)
    assert result["format"] == 1 and result["provenance"]["study"]["params"]["strengthen"] is False
    assert set(result["provenance"]["checksums"]) == {"network", "nodes", "shipments"}
    assert "HiGHS" in done.stderr


def test_ctrl_c_returns_the_best_answer_so_far(tmp_path):
    """No machine gets through this many starts before the first line of progress."""
    arguments = ["solve", "sioux-falls-cordon", "--set", "solver.starts=5000", "--out", tmp_path]
    with subprocess.Popen(
        [sys.executable, "-m", "bilevel_toll", *arguments],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits "ignore"
    ) as process:
        next(line for line in process.stderr if "best" in line)
        process.send_signal(signal.SIGINT)
        process.communicate()
    result = bt.load_result(tmp_path)
    assert (process.returncode, result.stop_reason, result.verified) == (0, "interrupted", True)


def test_help_loads_no_solver():
    code = "import sys, bilevel_toll.cli; print({'pyomo', 'numpy', 'numba', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("params.alpah=1", "unknown key 'alpah'; did you mean 'alpha'?"),
        ("params.alpha=-1", "'alpha' is -1"),
        ("params.alpha=true", "'alpha' is True"),
        ("solver.timelimit=1", "did you mean 'time_limit'?"),
        ("solver.strategy=cutting-plane-balos", "did you mean 'cutting-plane-balas'?"),
        ("model=hazmet", "did you mean 'hazmat'?"),
        ("data.network=nowhere.csv", "nowhere.csv does not exist"),
        ("data.netwrok=x", "did you mean 'network'?"),
        ("columns.links.from=a", "not a file under [data]"),
        ("columns.network.cost=price", "no column is called that"),
        ("parms.alpha=1", "did you mean 'params'?"),
        ("alpha", "expected KEY=VALUE"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(study, setting, message, capfd):
    capfd.readouterr()
    assert command("solve", study, "--set", setting) == 2
    out, err = capfd.readouterr()
    assert not out and message in err and err.count("\n") == 1


def test_explain_names_the_strategy(capfd):
    assert command("explain", "hazmat-three-path", "--set", "solver.strategy=cutting-plane-balas") == 0
    assert "Strategy: cutting-plane-balas" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["solve", "absent.toml"], "no such study file"), (["examples", "--copy", "here"], "needs the name")],
)
def test_a_missing_study_is_bad_input(capfd, arguments, message):
    assert command(*arguments) == 2
    assert message in capfd.readouterr().err


def test_a_problem_without_an_answer_exits_with_1(tmp_path):
    mps = bt.read_study("moore-bard").data["mps"].read_text().replace("f.row[4]  15", "f.row[4]  150")
    (tmp_path / "none.mps").write_text(mps)
    assert command("solve", "moore-bard", "--set", f"data.mps={tmp_path / 'none.mps'}") == 1


def test_copying_an_example_keeps_a_users_edits(study):
    study.write_text("mine")
    assert command("examples", "hazmat-nine-node", "--copy", study.parent) == 2
    assert study.read_text() == "mine"


def test_a_formula_in_a_table_stays_text(tmp_path):
    names = ["=1+1", "@x", "-3", "Zoë"]
    result = bt.Result("m", "s", "no_solution", "converged", tables={"t": pd.DataFrame({"node": names})})
    bt.save_result(result, tmp_path)
    assert (tmp_path / "t.csv").read_text("utf-8-sig").split() == ["node", "'=1+1", "'@x", "-3", "Zoë"]
    assert list(bt.load_result(tmp_path).tables["t"]["node"]) == names


@pytest.mark.parametrize(("content", "message"), [("{", "not a result"), ('{"format": 9}', "format 9")])
def test_a_result_that_cannot_be_read_is_a_data_error(tmp_path, content, message):
    (tmp_path / "result.json").write_text(content)
    with pytest.raises(bt.DataError, match=message):
        bt.load_result(tmp_path)


def test_the_short_flags_and_the_solvers_flags(capfd):
    assert command("solve", "-h") == 0
    assert max(map(len, capfd.readouterr().out.splitlines())) <= 80
    assert (
        command("solve", "moore-bard", "-q", "--json", "--time-limit", 600, "--seed", 7, "--set", "solver.seed=1") == 0
    )
    out, err = capfd.readouterr()
    solver = json.loads(out)["provenance"]["study"]["solver"]
    assert (solver["time_limit"], solver["seed"], err) == (600, 7, "")
    assert command("solve", "moore-bard", "--time-limit", 0) == 2
    assert "--time-limit" in capfd.readouterr().err


def test_the_shell_completes_a_studys_name(monkeypatch, capfd):
    words = {"_BILEVEL_TOLL_COMPLETE": "complete_bash", "COMP_WORDS": "bilevel-toll solve moo", "COMP_CWORD": "2"}
    for name, value in words.items():
        monkeypatch.setenv(name, value)
    assert command() == 0
    assert capfd.readouterr().out.split() == ["moore-bard"]


def test_a_study_names_its_units():
    result = bt.run_study("nine-node-equilibrium", {"units.time": "minutes", "units.money": "EUR"})
    assert result.units["total_travel_time"] == "minutes"
    with pytest.raises(bt.DataError, match=r"\[units\]: unknown key 'tme'"):
        bt.read_study("nine-node-equilibrium", {"units.tme": "h"})


def test_a_result_that_cannot_be_saved_is_shown_and_exits_with_3(tmp_path, monkeypatch, capfd):
    def fsync(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    assert command("solve", "moore-bard", "--json", "--out", tmp_path) == 3
    out, err = capfd.readouterr()
    assert json.loads(out)["verified"] and "No space left" in err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("flags", [["--json"], []])
def test_a_closed_pipe_is_no_failure_but_a_full_disk_is(tmp_path, monkeypatch, flags):
    def broken_pipe():
        reader, writer = os.pipe()
        os.close(reader)
        return writer

    for status, output in {0: broken_pipe(), 3: os.open("/dev/full", os.O_WRONLY)}.items():
        with os.fdopen(output, "w") as out, os.fdopen(broken_pipe(), "w", 1) as err, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", out)
            patch.setattr(sys, "stderr", err)
            assert command("solve", "moore-bard", *flags, "--out", tmp_path / str(status)) == status
        assert bt.load_result(tmp_path / str(status)).verified


def test_check_shows_what_was_understood_and_a_solve_records_the_assumptions(tmp_path, capfd):
    (tmp_path / "links.csv").write_text("u,v,time,capacity,modes,name\na,b,1,9,c,High St\nb,c,1,9,w,Mill Lane\n")
    (tmp_path / "trips.csv").write_text("origin,destination,trips\na,b,1200\na,c,5\n")
    study = tmp_path / "study.toml"
    study.write_text(
        'model = "equilibrium"\nunits.time = "min"\ndata = { network = "links.csv", demand = "trips.csv" }'
    )
    assert command("check", study) == 2
    shown = " ".join(capfd.readouterr().out.split())
    for fact in ("nodes 3", "links 2; 1 BPR; 1 shut", "zones 3", "trips 1,205", "time in min", "1 pair: a to c"):
        assert fact in shown
    assert "u (as from)" in shown and "ignored: name" in shown and "cars keep off 1 of the 2 links" in shown
    (tmp_path / "trips.csv").write_text("origin,destination,trips\na,b,1\n")
    assert command("check", study) == 0
    with pytest.warns(bt.DataWarning):
        assert any("cars keep off" in note for note in bt.run_study(study).notes)
    (tmp_path / "trips.csv").write_text("origin,destination,trips\n")
    assert command("check", study) == 2
    assert "links    2" in capfd.readouterr().out


@pytest.mark.parametrize("name", examples())
def test_every_built_in_study_passes_its_check(name):
    assert command("check", name) == 0

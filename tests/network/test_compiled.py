import os
import pickle
import subprocess
import sys
from importlib.metadata import version
from types import SimpleNamespace

from bilevel_toll.network import compiled

SCRIPT = """
import sys
from bilevel_toll.network.compiled import kernel

@kernel(allocates=False)
def double(x):
    return 2 * x

assert "numba" not in sys.modules
print(double(2), double(1.5))
"""


def run(folder, **environment):
    if not (folder / "script.py").exists():
        (folder / "script.py").write_text(SCRIPT)
    command = [sys.executable, str(folder / "script.py")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "NUMBA_CACHE_DIR": ""} | environment
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
    assert done.stdout == "4 3.0\n"
    return done.stderr.count("Compiling")


def test_only_the_first_run_compiles_and_says_so_once(tmp_path):
    assert [run(tmp_path), run(tmp_path)] == [1, 0]


def test_a_kernel_runs_where_no_cache_can_be_written(tmp_path):
    blocked = tmp_path / "__pycache__"
    blocked.write_text("")
    assert run(tmp_path, XDG_CACHE_HOME=str(blocked), HOME=str(blocked)) == 1


def test_a_cache_that_names_a_lost_type_is_compiled_again(tmp_path):
    run(tmp_path)
    (index,) = (tmp_path / "__pycache__").glob("*.nbi")
    index.write_bytes(pickle.dumps(version("numba")) + b"cbilevel_toll.network.compiled\nLost\n.")
    assert run(tmp_path) == 1


def test_the_clock_stands_still_while_a_kernel_compiles(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(compiled, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(compiled, "_stopwatch", watch := compiled._Stopwatch())
    readings = []
    for step in (watch.start, watch.start, watch.stop, watch.stop, lambda: None):
        step()
        now[0] += 1
        readings.append(compiled.clock())
    assert readings == [100, 100, 100, 101, 102]


def test_a_cache_that_cannot_be_saved_leaves_no_index_to_older_code(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT.replace("2 * x", "x + x"))
    run(tmp_path)
    quota = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
    (tmp_path / "script.py").write_text(SCRIPT.replace("assert", f"{quota}\nassert"))
    assert run(tmp_path, PYTHONDONTWRITEBYTECODE="1") == 1
    assert not list((tmp_path / "__pycache__").glob("*.nbi"))


def test_a_kernel_runs_as_plain_python_if_numba_is_switched_off(tmp_path):
    assert run(tmp_path, NUMBA_DISABLE_JIT="1") == 0

"""Only what we wrote is ever replaced, and a folder holds one result."""

import errno
import os
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest

import bilevel_toll as bt
from bilevel_toll.errors import MachineError

LINKS = pd.DataFrame({"link": [1, 2], "from": ["a", "=b"], "to": ["=b", "a"], "flow": [1.5, float("inf")]})
NODES = pd.DataFrame({"node": ["a", "=b"], "x": [0, 1], "y": [0.5, 1], "seen": [[1, 2], None], "zone": [True, False]})


def result(**tables):
    return bt.Result("m", "s", "no_solution", "converged", tables=tables)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".bilevel-toll.json")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.mark.parametrize(("listed", "figures"), [(True, "svg"), (False, "svg"), (False, "pdf")])
def test_a_new_result_replaces_all_of_the_old_and_nothing_else(tmp_path, listed, figures):
    """Without the hidden list, the folder is as release 0.1 wrote it."""
    bt.save_result(result(links=LINKS.assign(flow=[1, 2]), nodes=NODES, edited=LINKS, other=LINKS), tmp_path)
    assert len(bt.write_report(tmp_path, figures=figures)) > 2
    mine = {"edited.csv": (tmp_path / "edited.csv").read_bytes().replace(b"1.5", b"2.5"), "figures/mine.svg": b"<svg/>"}
    for name, content in mine.items():
        (tmp_path / name).write_bytes(content)
    if not listed:
        (tmp_path / ".bilevel-toll.json").unlink()
    bt.save_result(result(values=NODES), tmp_path)
    assert contents(tmp_path).keys() == {"result.json", "values.csv", *mine}
    assert mine.items() <= contents(tmp_path).items()


def test_a_table_gives_way_to_a_users_file_and_to_the_studys_data(tmp_path):
    bt.save_result(result(tolls=NODES), tmp_path)
    (tmp_path / "links.csv").write_text("mine")
    before, new = contents(tmp_path), result(links=LINKS, tolls=LINKS)
    new.provenance = {"study": {"data": {"tolls": str(tmp_path / "tolls.csv")}}}
    for _ in range(2):
        with pytest.warns(bt.DataWarning, match=r"saved as (links|tolls)\.result\.csv"):
            bt.save_result(new, tmp_path)
    after = contents(tmp_path)
    assert after.keys() == {*before, "links.result.csv", "tolls.result.csv"}
    assert (after["links.csv"], after["tolls.csv"]) == (b"mine", before["tolls.csv"])


@pytest.mark.parametrize("name", ["result.json", "campaign.json"])
def test_a_folder_that_holds_something_else_takes_no_result(tmp_path, name):
    (tmp_path / name).write_text('{"format": 1}')
    with pytest.raises(bt.DataError, match="another folder"):
        bt.save_result(result(links=LINKS), tmp_path)
    assert contents(tmp_path) == {name: b'{"format": 1}'}


@pytest.mark.filterwarnings("ignore::bilevel_toll.DataWarning")
@pytest.mark.parametrize("name", ["report.html", "links.geojson"])
def test_a_report_keeps_a_users_files(tmp_path, name):
    bt.save_result(result(links=LINKS.drop(columns="flow"), nodes=NODES), tmp_path)
    (tmp_path / name).write_text("mine")
    with suppress(bt.DataError):
        bt.write_report(tmp_path)
    assert (tmp_path / name).read_text() == "mine"
    assert (tmp_path / "links.result.geojson").exists() == (name == "links.geojson")


def test_the_list_cannot_name_a_file_outside_the_folder(tmp_path):
    bt.save_result(result(links=LINKS), tmp_path / "out")
    listed = tmp_path / "out" / ".bilevel-toll.json"
    listed.write_text(listed.read_text().replace("links.csv", "../links.csv"))
    (tmp_path / "out" / "links.csv").rename(tmp_path / "links.csv")
    bt.save_result(result(), tmp_path / "out")
    assert (tmp_path / "links.csv").exists()


@pytest.mark.parametrize("written", range(4))
def test_a_full_disk_leaves_the_earlier_result_whole(tmp_path, monkeypatch, written):
    bt.save_result(result(links=LINKS, old=NODES), tmp_path)
    before, room = contents(tmp_path), iter(range(written))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(MachineError, match="No space left"):
        bt.save_result(result(links=NODES, new=LINKS), tmp_path)
    assert contents(tmp_path) == before


def hold(monkeypatch, path):
    """Refuse to move, replace or remove a file, as Windows does while it is open."""

    def guarded(operation):
        def refusing(*paths):
            if path in map(Path, paths):
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return operation(*paths)

        return refusing

    for name in ("unlink", "replace"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


def test_a_table_that_is_open_elsewhere_costs_no_result(tmp_path, monkeypatch):
    bt.save_result(result(links=LINKS, old=NODES), tmp_path)
    before = contents(tmp_path)
    with monkeypatch.context() as patch, pytest.warns(bt.DataWarning, match=r"links\.csv is (open|kept)"):
        hold(patch, tmp_path / "links.csv")
        bt.save_result(result(links=NODES), tmp_path)
    assert contents(tmp_path).keys() == {"result.json", "links.csv", "links.result.csv"}
    assert contents(tmp_path)["links.csv"] == before["links.csv"]
    assert list(bt.load_result(tmp_path).tables["links"]) == list(NODES)
    bt.save_result(result(links=NODES), tmp_path)
    assert contents(tmp_path).keys() == {"result.json", "links.csv"}


@pytest.mark.parametrize("name", ["result.json", "new.csv"])
def test_a_failure_while_renaming_puts_the_earlier_result_back(tmp_path, monkeypatch, name):
    bt.save_result(result(links=LINKS, old=NODES), tmp_path)
    before = contents(tmp_path)
    hold(monkeypatch, tmp_path / name)
    with pytest.raises(bt.DataError, match=name):
        bt.save_result(result(links=NODES, first=NODES, new=LINKS), tmp_path)
    assert contents(tmp_path) == before
    assert [path.name for path in tmp_path.glob(".*")] == [".bilevel-toll.json"]

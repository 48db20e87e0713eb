import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from bilevel_toll import Certificate
from bilevel_toll.report.digest import excerpt
from bilevel_toll.report.terminal import print_result
from bilevel_toll.report.wording import column_cells, number
from tests.support.results import awkward_result, grid, result_with


@pytest.fixture
def printed(capsys, monkeypatch):
    def text_of(result, width=100):
        monkeypatch.setenv("COLUMNS", str(width))
        print_result(result)
        return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]

    return text_of


def test_the_summary_has_units_the_proof_the_certificate_and_the_notes(printed):
    figures = {"summary": {"revenue": 1234.5, "absent": None}, "units": {"objective": "min", "revenue": "money"}}
    lines = printed(
        result_with(objective=80.0, bound=78.0, gap=0.025, stop_reason="time_limit", notes=["Mind."], **figures)
    )
    assert "feasible (stopped early: time limit): made-up by by-hand, 0.00 s" in lines
    assert {
        "objective 80 min",
        "bound 78 min",
        "optimality gap 2.5 %",
        "revenue 1,234.5 money units",
        "Note: Mind.",
    } <= set(lines)
    assert any(line.startswith("certificate passed") for line in lines)
    assert not any("absent" in line for line in lines)


def test_a_failed_certificate_shows_why(printed):
    check = Certificate({"follower_optimality": 0.25}, faults=("f can do better",))
    text = "\n".join(printed(result_with(status="no_solution", objective=None, certificate=check)))
    assert "FAILED" in text and "f can do better" in text and "follower optimality 2.5e-01" in text
    assert "passed" not in text and "objective" not in text


def test_a_long_table_shows_its_tolled_links(printed):
    graph = grid(6)
    toll = np.zeros(len(graph.links))
    toll[[70, 100]] = 1.5, 4.0
    lines = printed(result_with({"links": graph.link_table(flow=1.0, toll=toll)}))
    assert "links: 2 of 120 rows, all that have a toll" in lines
    assert [line.split()[0] for line in lines[-2:]] == ["101", "71"]


@pytest.mark.parametrize(
    ("columns", "first"),
    [
        ({"owner": ["f", "f", "leader", "f"], "value": [0.0, 3.0, 0.0, 0.0]}, "cb"),
        ({"flow": [0, 1, 2, 0], "toll": [9.0, -3.0, 1.0, 8.0]}, "bc"),
        ({"link": [1, 2, 3, 4], "flow": [1.0, 2.0, 4.0, 3.0], "toll": 0.0}, "cd"),
        ({"other": [1, 2, 4, 3]}, "ab"),
    ],
)
def test_the_rows_that_matter_come_first(columns, first):
    table = pd.DataFrame({"name": list("abcd")} | columns)
    assert "".join(row[0] for row in excerpt("t", table, 2).rows) == first
    assert "".join(row[0] for row in excerpt("t", table, 4).rows) == "abcd"


def test_a_narrow_terminal_drops_columns_and_cuts_no_number(printed):
    table = pd.DataFrame({name: [123456.0] for name in ("first", "second", "third", "fourth", "fifth", "sixth")})
    lines = printed(result_with({"wide": table}), width=40)
    assert "123,456 123,456 123,456 123,456" in lines
    assert "Other columns: fifth, sixth." in " ".join(lines)


def test_users_text_is_neither_markup_nor_a_control_code(printed):
    text = "\n".join(printed(awkward_result()))
    assert "[bold]a[/red]" in text and r"\x1b[2Jb" in text and "東京" in text
    assert "\x1b" not in text


def test_an_ascii_terminal_gets_escapes(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    print_result(awkward_result())
    assert rb"\u6771\u4eac" in stream.buffer.getvalue()


def test_numbers_read_well():
    assert [number(v) for v in (17313018.74, 9999999.9, -0.0, 2e-9)] == ["17,313,019", "10,000,000", "0", "2e-09"]
    assert column_cells([1.5, 20.25, -1e-17, np.nan]) == ["1.50", "20.25", "0.00", "-"]
    assert column_cells([1e6, 0.00123]) == ["1,000,000", "0.00123"]


def test_the_terminal_and_the_notebook_view_do_not_import_matplotlib():
    code = "import sys, bilevel_toll.report.terminal, bilevel_toll.report.page; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_figures_have_few_digits_and_the_two_gaps_have_different_names(printed):
    summary = {"share": 70.02271, "most": 99.98132, "revenue": 269.105612, "relative_gap": 1.89793e-13}
    figures = {"objective": 1000.012, "bound": 1000.001, "gap": 1.0999e-5, "units": {"share": "%", "most": "%"}}
    lines = printed(result_with(summary=summary, certificate=Certificate({"relative_gap": 1.9e-13}), **figures))
    assert {"share 70 %", "most 99.98 %", "revenue 269.11", "objective 1,000.01", "bound 1,000"} <= set(lines)
    assert [line for line in lines if "gap" in line] == ["optimality gap 0.0011 %"]
    assert [line for line in lines if "equilibrium" in line] == ["distance from equilibrium 1.9e-13"]

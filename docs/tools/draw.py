"""Redraws the manual's figures: `python -m docs.tools.draw [NAME ...]`, for the pages and scripts of those names.

A page's figure is that of the last line of the Python block before it. A script's is that of its `result`.
"""

import contextlib
import runpy
import sys
import tempfile
from pathlib import Path

from bilevel_toll import run_study
from bilevel_toll.report.canvas import render
from tests.support.pages import PART, run_page

ROOT = Path(__file__).resolve().parents[2]
IMAGES = ROOT / "docs" / "img"


def draw_page(page: Path) -> None:
    missing = {image for _, _, image in PART.findall(page.read_text(encoding="utf-8")) if image}
    for image, figure in run_page(page) if missing else ():
        (IMAGES / image).write_bytes(render(figure(), "svg"))
        if not (missing := missing - {image}):
            break


def draw_script(script: Path) -> None:
    result = runpy.run_path(str(script))["result"]
    (IMAGES / f"gallery-{script.stem}.svg").write_bytes(render(result.plot(), "svg"))


if __name__ == "__main__":
    if "index" in (sys.argv[1:] or ["index"]):
        (IMAGES / "sioux-falls-location.svg").write_bytes(render(run_study("sioux-falls-location").plot(), "svg"))
    for source in (*(ROOT / "docs").rglob("*.md"), *(ROOT / "models").glob("*.py")):
        if source.stem in (sys.argv[1:] or [source.stem]):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                (draw_page if source.suffix == ".md" else draw_script)(source)

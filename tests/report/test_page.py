"""The page and the figures' files, as a user gets them."""

import html
import shutil
import subprocess
import sys

import numpy as np
import pytest

import mlinc
from mlinc.report import contents
from mlinc.report.drawing.fonts import fonts_for
from tests.output.test_text import LABELS, MODES
from tests.support import SAMPLES, codes, noisy, outer


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on the PATH")
def test_report_in_a_browser(here):
    from playwright.sync_api import sync_playwright

    array = noisy(outer(*np.random.default_rng(0).standard_normal((3, 10, 2))), 0.1)
    array[-2:] *= 9
    job = {"model": "tucker", "rank": [2, 2, 2], "data": here.wide("data.csv", array, MODES, [LABELS] * 3)}
    report = (here.run(**job, output={"report": True}).path / "report.html").as_uri()
    events, requests = [], []
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags).new_page()
        for event in "console", "pageerror", "dialog":
            page.on(event, lambda item: events.append(item))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(report)
        texts, scripts = page.locator("svg text").all_text_contents(), page.locator("script").count()
        boxes = (
            page.locator("figure")
            .first.locator("svg text")
            .evaluate_all("all => all.map(t => t.getBoundingClientRect().toJSON())")
        )
    assert (events, scripts) == ([], 0)
    assert [url for url in requests if not url.startswith("data:")] == [report]
    assert {"=1+1", "$x^$", "../x", "=<script>"} <= set(texts)
    assert any(text.startswith("<script>alert") for text in texts)
    for index, one in enumerate(boxes):
        for other in boxes[:index]:
            assert (
                min(
                    min(one[high], other[high]) - max(one[low], other[low])
                    for low, high in (("left", "right"), ("top", "bottom"))
                )
                < 2
            )


DUNE = {"model": "cp", "data": str(SAMPLES / "dune.csv"), "rank": 2}


@pytest.mark.parametrize(("kind", "start"), [("svg", b"<?xml"), ("png", b"\x89PNG"), ("pdf", b"%PDF")])
def test_figures_are_saved(here, kind, start):
    figures = here.run(**DUNE, output={"figures": kind}).files(f"*.{kind}")
    assert f"figure_loadings_row.{kind}" in figures
    assert all(content.startswith(start) for content in figures.values())


def test_failure_in_drawing_keeps_the_tables(here, monkeypatch):
    monkeypatch.setitem(contents.SECTIONS, "Checks", [lambda results: 1 / 0])
    results = here.run(**DUNE, output={"report": True})
    assert results.manifest["warning_codes"] == ["report_failed"]
    assert results.fit.converged


def test_report_of_a_very_long_mode_stays_small(here):
    generator = np.random.default_rng(0)
    np.save("long.npy", noisy(outer(generator.standard_normal((100_000, 2)), generator.standard_normal((6, 2))), 0.3))
    report = here.run(model="cp", data="long.npy", rank=2, output={"report": True}).path / "report.html"
    assert report.stat().st_size < 2_000_000


def test_page_says_what_was_read_done_and_found(here):
    design = {"row": {"attributes": str(SAMPLES / "dune_sites.csv"), "formula": "management + moisture"}}
    job = {"preprocess": [{"drop": {"row": ["site07"]}}], "constraints": design, "analysis": {"permutations": 19}}
    results = here.run(**DUNE, **job, output={"report": True})
    page = html.unescape((results.path / "report.html").read_text(encoding="utf-8"))
    assert "'moisture' entered as a number" in page
    assert "site07" in page.split("What each step did")[1].split("</ul>")[0]
    opened, folded = page.split("<h2>Tables")[1].split("<details>", 1)
    assert f">{results['tests'].statistic[0]:.3f}<" in opened
    assert "loadings_row.csv" in folded
    assert [name for name in results.files() if name not in opened + folded] == []


def test_a_report_is_the_same_each_time_and_needs_no_matplotlib(here):
    first = here.run(**DUNE, output={"report": True}).files("report.html")
    code = "import sys, mlinc; mlinc.run('job.yaml'); sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert (here.path / "results" / "job" / "report.html").read_bytes() == first["report.html"]


def test_letters_that_the_main_font_lacks_are_found_or_reported(here):
    # Of matplotlib's own fonts, STIX has the script g and DejaVu Sans has not. U+3134A is in hardly any font.
    script, rare = "\u210a", "\U0003134a"
    families, lacking = fonts_for(f"a{script}{rare}")
    assert len(families) > 1 and script not in lacking
    data = here.wide("data.csv", np.array([[1.0, 2], [3, 5]]), "ab", [[script, rare], ["x", "y"]])
    result = mlinc.run({"model": "cp", "data": data, "rank": 1, "output": {"figures": "pdf", "path": "out"}})
    assert ("no_font" in codes(result)) == bool(lacking)

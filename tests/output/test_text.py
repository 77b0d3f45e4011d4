"""Users' text stays text: in tables, in file names, on the console and in the report."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlinc.output.csv_files import csv_bytes
from mlinc.report import loadings
from mlinc.table import Table, file_safe
from tests.support import SAMPLES, noisy, outer

LABELS = [
    "=1+1",
    "<script>alert(1)</script>",
    "../x",
    "value",
    "NA",
    "-4",
    '@a,"b"',
    "$x^$",
    "[red]x[/oops]",
    "\x1b[2J",
]
MODES = ["../x", "value", "=<script>"]


@pytest.fixture
def hostile(here):
    array = noisy(outer(*np.random.default_rng(0).standard_normal((3, 10, 2))), 0.1)
    array[-2:] *= 9
    return {"model": "tucker", "rank": [2, 2, 2], "data": here.wide("data.csv", array, MODES, [LABELS] * 3)}


def test_tables_and_file_names(here, hostile):
    results = here.run(**hostile, output={"fitted": True})
    assert {path.name for path in here.path.iterdir()} == {"data.csv", "job.yaml", "results"}
    assert all(path.is_file() for path in results.path.iterdir())
    lines = (results.path / "loadings_%2E%2E%2Fx.csv").read_text().splitlines()
    assert [line.split(",")[0] for line in lines[:7]] == ["../x", "'=1+1", *LABELS[1:6]]
    assert list(results["core"].columns) == ["../x", "value_", "'=<script>", "value"]
    again = here.run(
        "again",
        **hostile | {"data": {"path": "results/job/fitted.csv", "modes": MODES}},
        output={"escape_formulas": False},
    )
    assert again.fit.fit_percent == pytest.approx(100)
    assert "\n=1+1," in (again.path / "loadings_value.csv").read_text()


def test_console(here, hostile):
    job = here.job(**hostile)
    output = here.mlinc("run", job).output + here.mlinc("check", job).output
    assert "[red]x[/oops]" in output
    assert "<script>" in output
    assert "\x1b" not in output


@given(st.text(min_size=1), st.text(min_size=1))
def test_file_names_are_plain_and_distinct(one, other):
    assert not set(file_safe(one)) & set("/\\.:\0")
    assert (file_safe(one) == file_safe(other)) == (one == other)


@given(st.lists(st.floats(allow_nan=False), min_size=1))
def test_numbers_read_back_exactly(numbers):
    for column in numbers, np.array(numbers):
        assert list(map(float, csv_bytes(Table({"x": column})).split()[1:])) == numbers


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on the PATH")
def test_report_in_a_browser(here, hostile):
    from playwright.sync_api import sync_playwright

    report = (here.run(**hostile, output={"report": True}).path / "report.html").as_uri()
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
    monkeypatch.setattr(loadings, "loadings_pictures", lambda findings: 1 / 0)
    results = here.run(**DUNE, output={"report": True})
    assert results.manifest["warning_codes"] == ["report_failed"]
    assert results.fit.converged


def test_report_of_a_very_long_mode_stays_small(here):
    generator = np.random.default_rng(0)
    np.save("long.npy", noisy(outer(generator.standard_normal((100_000, 2)), generator.standard_normal((6, 2))), 0.3))
    report = here.run(model="cp", data="long.npy", rank=2, output={"report": True}).path / "report.html"
    assert report.stat().st_size < 2_000_000

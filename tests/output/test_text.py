"""Users' text stays text: in tables, in file names and on the console."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlinc.output.csv_files import csv_bytes
from mlinc.table import Table, file_safe
from tests.support import noisy, outer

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

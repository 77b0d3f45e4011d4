"""Warnings come where they apply, their remedies end them, and ordinary tables get none."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlinc.data.array import Form
from tests.data.reading import codes, read
from tests.support import SAMPLES

VALUES = np.random.default_rng(1).uniform(1, 20, (6, 4))
SUMMARIES = {
    "sum last": np.vstack([VALUES, VALUES.sum(axis=0)]),
    "sum first": np.vstack([VALUES.sum(axis=0), VALUES]),
    "sum within": np.insert(VALUES, 3, VALUES.sum(axis=0), axis=0),
    "mean and sd": np.vstack([VALUES, VALUES.mean(axis=0), VALUES.std(axis=0)]),
    "sd and mean": np.vstack([VALUES, VALUES.std(axis=0), VALUES.mean(axis=0)]),
    "sum and mean": np.vstack([VALUES, VALUES.sum(axis=0), VALUES.mean(axis=0)]),
}


@pytest.mark.parametrize("values", SUMMARIES.values(), ids=SUMMARIES)
@pytest.mark.parametrize("digits", [2, 15])
def test_totals_are_found_by_arithmetic(here, values, digits):
    for own in values, values.T, np.stack([values, values[:, ::-1] * 2]):
        assert codes(read(**here.wide("x.csv", own.round(digits), list("abc")[: own.ndim]))) == ["totals"]


def test_total_skips_missing_cells_and_its_remedy_works(here):
    path = here.write("x.csv", "site,a,b,c,Σ\np,1,,3,4\nq,5,2,9,16\nr,7,4,1,12\ns,2,8,5,15\nt,9,9,2,20\nu,13,1,4,18\n")
    (notice,) = read(path).notices
    assert "column 'Σ' is the sum" in notice.message
    assert "`ignore: [Σ]`" in notice.message
    assert not read(path, ignore=["Σ"]).notices


@given(st.integers(0, 10**6), st.integers(3, 12), st.integers(2, 8), st.sampled_from(["scores", "counts", "smooth"]))
def test_ordinary_tables_have_no_totals(here, seed, rows, columns, kind):
    random = np.random.default_rng(seed)
    values = {
        "scores": random.integers(1, 6, (rows, columns)),
        "counts": random.poisson(0.3, (rows, columns)),
        "smooth": np.outer(np.arange(1, rows + 1) + 0.37, random.random(columns)).round(4),
    }[kind]
    assert not read(**here.wide("x.csv", values, ["a", "b"])).notices


@pytest.mark.parametrize(
    ("text", "remedies"),
    [
        ("S1,7.4,5.4,3.3\nS2,7.5,6,8.6\nS3,5.4,5.7,7.7\n", [{"header": False}, {"header": 1}]),
        ("oak,12,0,7\nash,9,1,3\nelm,15,4,8\n", [{"header": False}, {"header": 1}]),
        ("a,b,c\n1.3,7,2\n2.3,8,1\n3.3,6,5\n", [{"labels": False}, {"modes": ["a", "variable"]}]),
        ("a,b,c\n13,7,2\n2,8,1\n33,6,5\n", [{"labels": False}, {"modes": ["a", "variable"]}]),
    ],
)
def test_data_taken_as_header_or_labels(here, text, remedies):
    assert codes(read(here.write("x.csv", text))) == ["looks_like_data"]
    for keys in remedies:
        assert not read("x.csv", **keys).notices


@pytest.mark.parametrize(
    "text",
    [
        "sample,230,240,290\nS1,250,255,300\nS2,228,240,270\nS3,260,200,280\n",
        "judge,1,2,3\nann,2,3,1\nbob,1,1,5\ncem,3,2,2\n",
        "year,a,b\n1990,7,2\n1995,8,1\n2003,6,5\n",
        "PatientID,a,b\n17,7,2\n4,8,1\n9,6,5\n",
        "x,a,b\n0.5,7,2\n1,8,1\n1.5,6,5\n",
        "F1,240,245,255\n320.1,7,2,5\n322.3,8,1,3\n324.9,6,5,9\n",
    ],
)
def test_scales_and_identifiers_are_not_taken_for_data(here, text):
    assert not read(here.write("x.csv", text)).notices


def test_absent_cells(here):
    keys = {"modes": ["a", "b"], "value": "v"}
    path = here.write(
        "x.csv", "a,b,v\n" + "".join(f"p{i},p{j},{i * j + 1}\n" for i in range(5) for j in range(5) if i != j)
    )
    assert "5 of 25 cells" in read(path, **keys).notices[0].message
    assert not read(path, absent="missing", **keys).notices
    assert not read(path, absent="zero", **keys).notices
    assert not read(path, Form(paired=True), **keys).notices


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("dune", {}),
        ("friendship", {}),
        ("kinship", {"modes": ["subject", "term", "other"]}),
        ("meaudret", {"modes": ["season", "site", "variable"]}),
        ("mobility", {"modes": ["country", "origin", "destination"], "value": "count"}),
        ("pyrifos", {"modes": ["ditch", "week", "species"]}),
    ],
)
def test_sample_data_get_no_warning(name, keys):
    assert not read(SAMPLES / f"{name}.csv", **keys).notices


def test_dropping_a_total_ends_its_warning(here):
    job = {"model": "cp", "rank": 1, "data": here.wide("x.csv", SUMMARIES["sum last"], ["site", "species"])}
    assert "`drop: {site: [site7]}`" in here.mlinc("check", here.job(**job)).stderr
    assert not here.mlinc("check", here.job(**job, preprocess=[{"drop": {"site": ["site7"]}}])).stderr

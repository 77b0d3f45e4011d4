"""What the data hold in cells that do not count informs nothing."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.prepare.studies import inputs_of, scaled
from tests.support import distances

FLOWS = np.random.default_rng(0).random((6, 6)) + 0.5
DISTANCES = distances(np.random.default_rng(1).random((6, 3))) + 1
DIAGONAL = np.eye(6, dtype=bool)
STEPS = [
    {"center": ["a", "b"]},
    {"center": {"across": ["a", "b"]}},
    {"scale": "a"},
    {"drop": {"a": "share_zero > 0 or share_missing > 0 or a == 2"}},
    {"mask": "value > 1.45"},
    {"fill": 1},
    {"add": 1},
    "symmetrize",
]
diagonals = st.lists(st.sampled_from([0, -3, 0.7, 1e6, np.nan]), min_size=6, max_size=6)


def results_with(here, table, diagonal, **job):
    np.save("x.npy", np.where(DIAGONAL, diagonal, table))
    output = {"fitted": True, "residuals": True}
    results = here.run(data={"path": "x.npy", "modes": ["a", "b"]}, solver={"starts": 1}, output=output, **job)
    files = results.files()
    return files | {"fit.csv": results["fit"].drop(columns="missing_cells").to_csv()}


@settings(max_examples=10)
@given(diagonals, st.sampled_from([[], ["log"], [{"proportions": "b"}]]), st.permutations(STEPS), st.integers(0, 4))
def test_ignored_diagonal_changes_no_result(here, diagonal, first, steps, count):
    job = {"model": "dedicom", "rank": 1, "options": {"diagonal": "ignore"}, "preprocess": first + steps[:count]}
    assert results_with(here, FLOWS, diagonal, **job) == results_with(here, FLOWS, np.nan, **job)


@pytest.mark.parametrize("steps", [[], ["log1p"], [{"add": -0.5}], [{"scale": "a"}, "symmetrize"], ["log"]])
def test_diagonal_of_dissimilarities_changes_no_result(here, steps):
    job = {"model": "dcdd", "rank": 2, "options": {"input": "dissimilarities"}, "preprocess": steps}
    found = [results_with(here, DISTANCES, diagonal, **job) for diagonal in (0, np.nan, [0, 1, -2, 0.3, 0, 1])]
    assert found[0] == found[1] == found[2]


def test_steps_treat_an_ignored_diagonal_as_missing(here):
    np.save("x.npy", FLOWS)
    job = {
        "model": "dedicom",
        "rank": 1,
        "options": {"diagonal": "ignore"},
        "data": {"path": "x.npy", "modes": ["a", "b"]},
    }
    found = inputs_of(here, preprocess=[{"center": "a"}, {"scale": "a"}], **job).study.problem.data.values
    blank = np.where(DIAGONAL, np.nan, FLOWS)
    np.testing.assert_allclose(found[~DIAGONAL], scaled(blank - np.nanmean(blank, 0), 0)[~DIAGONAL])


def test_sparse_array_is_cropped_and_scaled_without_its_diagonal(here):
    table = np.random.default_rng(0).poisson(0.4, (30, 30)) + 50.0 * np.eye(30)
    table[4] = 50 * np.eye(30)[4]
    scipy.io.mmwrite("x.mtx", scipy.sparse.coo_array(table))
    steps = [{"keep": {"a": "a > 2 and share_zero > 0.55"}}, "sqrt", {"scale": "a"}]
    job = {"model": "dedicom", "rank": 1, "options": {"diagonal": "ignore"}, "preprocess": steps}
    data = inputs_of(
        here, data={"path": "x.mtx", "modes": ["a", "b"]}, solver={"memory_limit": "1KB"}, **job
    ).study.problem.data
    blank = np.where(np.eye(30), np.nan, table)
    kept = (np.arange(30) >= 2) & (((blank == 0).sum(0) + (blank == 0).sum(1)) / 58 > 0.55) & (np.arange(30) != 4)
    assert data.cells.sparse
    np.testing.assert_allclose(data.cells.dense(), np.nan_to_num(scaled(np.sqrt(blank[kept][:, kept]), 0)))

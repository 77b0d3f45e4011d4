"""CANDELINC on a table that stays sparse, against the same table written out."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import mlinc
from tests.support import assert_same_tables, congruence, outer

MODES = ["a", "b", "c", "d"]
TINY = {"memory_limit": "1KB"}
POISSON = {"loss": "poisson"}
TREND = {"constraints": {"a": {"formula": "poly(a, 3)"}}}


@pytest.fixture
def never_filled(monkeypatch):
    """Treat even a small table as one whose cells are too many to be written out."""
    for name in "SMALL", "WORTH_FILLING":
        monkeypatch.setattr(f"mlinc.algebra.sparse.{name}", 0)
    monkeypatch.setattr("mlinc.analysis.term_scatter.LARGEST_FILLED", 0)


def counts(shape=(14, 12, 10), mean=0.7):
    """Simulated, around two components that each have one peak in every mode."""
    peaks = [np.exp(-((np.linspace(0, 1, levels)[:, None] - [0.2, 0.8]) ** 2) / 0.1) for levels in shape]
    means = outer(peaks[0] * [2, 1], *peaks[1:])
    return np.random.default_rng(0).poisson(mean * means / means.mean())


def long_table(array, path="counts.csv"):
    """Every level is named in order, and some zeros are listed."""
    listed = (array != 0) | (np.count_nonzero(np.indices(array.shape), axis=0) < 2)
    modes = MODES[: array.ndim]
    pd.DataFrame(np.argwhere(listed) + 1, columns=modes).assign(n=array[listed]).to_csv(path, index=False)
    return {"path": path, "modes": modes, "value": "n", "absent": "zero"}


def both(here, array, **keys):
    job = {"model": "cp", "data": long_table(array), "rank": 2, "analysis": {"compare": False}} | keys
    assert "kept sparse" in here.mlinc("check", here.job(**job, solver=TINY)).stdout
    return here.run("sparse", **job, solver=TINY | {"starts": 3}), here.run("dense", **job, solver={"starts": 3})


def assert_same(one, other):
    assert_same_tables(one, other, tolerance=1e-4)
    assert one.fit["fit_percent"] == pytest.approx(other.fit["fit_percent"], abs=1e-7)


JOBS = {
    "plain": {},
    "steps": {"preprocess": [{"drop": {"b": ["3"]}}, "sqrt", {"scale": "c"}]},
    "design": TREND,
    "covariate": {"constraints": {"a": {"formula": "poly(a, 3) + Condition(a)"}}},
    "permutations": TREND | {"analysis": {"compare": False, "permutations": 4}},
    "shapes and ridge": {"nonnegative": True, "ridge": 0.1, "constraints": {"b": {"unimodal": True}}},
    "poisson": POISSON,
    "poisson design": POISSON | TREND,
    "poisson shapes and ridge": POISSON | {"ridge": 0.01, "constraints": {"b": {"unimodal": True}}},
}


@pytest.mark.parametrize("keys", JOBS.values(), ids=JOBS)
def test_sparse_equals_dense(here, never_filled, keys):
    assert_same(*both(here, counts(), **keys))


@pytest.mark.parametrize("shape", [(30, 20), (8, 7, 6, 5)])
@pytest.mark.parametrize("keys", [{}, TREND, POISSON], ids=["plain", "design", "poisson"])
def test_any_number_of_modes(here, never_filled, shape, keys):
    assert_same(*both(here, counts(shape), **keys))


@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_sweep_of_a_small_table_is_the_dense_one(here, loss):
    assert_same(*both(here, counts(), rank="1..3", loss=loss))


@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_sweep_selects_the_planted_rank_and_new_levels_are_scored(here, never_filled, loss):
    sparse, dense = both(here, counts(), rank="1..3", loss=loss)
    assert sparse.fit["rank"] == dense.fit["rank"] == 2
    long_table(counts()[:3], "new.csv")
    ours, theirs = (
        pd.DataFrame(mlinc.predict(each.path, "new.csv", "a", data=True).rows()) for each in (sparse, dense)
    )
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("name", ["plain", "steps", "shapes and ridge", "poisson", "poisson shapes and ridge"])
def test_new_levels_are_scored_from_their_listed_cells(here, monkeypatch, name):
    folder = here.run(model="cp", data=long_table(counts()), rank=2, solver={"starts": 1}, **JOBS[name]).path
    new = counts(mean=2)[::4, :, :9]
    new[1] = 0
    long_table(new, "new.csv")
    dense = pd.DataFrame(mlinc.predict(folder, "new.csv", "a", data=True).rows())
    monkeypatch.setattr("mlinc.data.layouts.SMALL_WHEN_DENSE", 0)
    monkeypatch.setattr("mlinc.data.layouts.FEW_LISTED", 1)
    monkeypatch.delattr("mlinc.analysis.scoring._regressors")  # which would write the slices out
    sparse = pd.DataFrame(mlinc.predict(folder, "new.csv", "a", data=True).rows())
    pd.testing.assert_frame_equal(sparse, dense, atol=1e-7)


@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_matrix_market_and_scipy_arrays(here, never_filled, loss):
    matrix, cube = counts((30, 20)), counts()
    scipy.io.mmwrite("x.mtx", scipy.sparse.coo_array(matrix))
    found = here.run(model="cp", data="x.mtx", rank=2, loss=loss, solver=TINY | {"starts": 2})
    expected = mlinc.fit(matrix, "cp", 2, loss=loss, solver={"starts": 2})
    assert found.fit["fit_percent"] == pytest.approx(expected.fit_percent, abs=1e-7)
    found = mlinc.fit(scipy.sparse.coo_array(cube), "cp", 2, loss=loss, solver=TINY | {"starts": 2})
    expected = mlinc.fit(cube, "cp", 2, loss=loss, solver={"starts": 2})
    np.testing.assert_allclose(found.fitted(), expected.fitted(), atol=1e-4)


@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_a_table_of_billions_of_cells_gives_its_planted_blocks_in_little_memory(loss):
    generator, factors = np.random.default_rng(0), np.zeros((3, 2000, 2))
    factors[:, :8, 0], factors[:, 8:16, 1] = 2 + generator.random((3, 8)), 1 + generator.random((3, 8))
    corner = outer(*factors[:, :16])
    table = scipy.sparse.coo_array((corner[corner > 0], np.nonzero(corner)), shape=(2000,) * 3)
    tracemalloc.start()
    try:
        result = mlinc.fit(table, "cp", 2, loss=loss, solver={"starts": 3})
        assert len(result.tables["fit_mode2"]) == 2000
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    assert result.fit_percent == pytest.approx(100, abs=1e-9)
    assert np.min(congruence(result.loadings["mode3"], factors[2])) > 1 - 1e-9


NEEDING_CELLS = {
    "loss: huber": {"loss": "huber"},
    "analysis.bootstrap": {"analysis": {"bootstrap": 10}},
    "analysis.cross_validate": {"analysis": {"cross_validate": 2}},
    "center": {"preprocess": ["sqrt", {"center": "a"}]},
    "output.fitted": {"output": {"fitted": True}},
    "weights": {"weights": {"path": "counts.csv", "value": "n"}},
}


@pytest.mark.parametrize(("name", "keys"), NEEDING_CELLS.items(), ids=NEEDING_CELLS)
def test_what_needs_every_cell_is_refused_where_they_do_not_fit(here, name, keys):
    message = here.refusal(model="cp", data=long_table(counts()), rank=1, solver=TINY, **keys)
    assert f"{name} needs the whole array in memory" in message


def test_the_table_is_written_out_where_that_is_needed_and_fits(here, monkeypatch):
    monkeypatch.setattr("mlinc.data.layouts.SMALL_WHEN_DENSE", 0)
    monkeypatch.setattr("mlinc.data.layouts.FEW_LISTED", 1)
    job = {"model": "cp", "data": long_table(counts()), "rank": 2, "solver": {"starts": 1}}
    assert "kept sparse" in here.mlinc("check", here.job(**job)).stdout
    centred = mlinc.fit(counts() - counts().mean(axis=0), "cp", 2, solver={"starts": 1}).fit_percent
    assert here.run("centred", **job, preprocess=[{"center": "a"}]).fit["fit_percent"] == pytest.approx(centred)
    assert here.run(**job, output={"fitted": True})["fitted"].shape == (14 * 12, 2 + 10)


def test_a_level_that_sums_up_the_others_is_warned_of(here):
    array = counts()
    job = {"model": "cp", "rank": 1, "solver": TINY | {"starts": 1}}
    assert "totals" not in here.run("plain", **job, data=long_table(array)).manifest["warning_codes"]
    with_total = long_table(np.insert(array, 4, array.sum(axis=1), axis=1))
    assert "b '5' is the sum of the other levels" in " ".join(here.run(**job, data=with_total).manifest["warnings"])


def test_bad_counts_are_refused_with_their_place(here):
    array = counts()
    array[3, 2, 1] = array[5, 0, 0] = -1
    job = {"model": "cp", "rank": "1..2", "solver": TINY} | POISSON
    assert "a '4', b '3', c '2' is negative" in here.refusal(**job, data=long_table(array))
    assert "all counts are equal" in here.refusal(**job, data=long_table(np.ones_like(array)))
    assert "counts that add up to over" in here.refusal(**job, data=long_table(10**6 * counts()))

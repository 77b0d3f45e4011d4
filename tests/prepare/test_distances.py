"""Distances between profiles and `trace_percent`, against vegan (see vegan.R)."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import squareform

import mlinc
from tests.prepare.studies import inputs_of
from tests.support import SAMPLES, codes, distances, figure

VEGAN = json.loads(Path(__file__).with_name("vegan.json").read_text())
DUNE = pd.read_csv(SAMPLES / "dune.csv", index_col=0).to_numpy(float)
METHODS = {"euclidean": "euclidean", "manhattan": "manhattan", "bray_curtis": "bray", "jaccard": "jaccard"}


def step(metric):
    return {"profile_distances": {"between": "site", "over": "species", "metric": metric}}


@pytest.mark.parametrize("metric", METHODS)
def test_distances_are_those_of_vegdist(here, metric):
    gappy = DUNE[:5].copy()
    gappy[[0, 1, 1, 4], [0, 2, 3, 18]] = np.nan
    np.save("x.npy", np.stack([DUNE[:5].T, gappy.T], axis=1))
    data = {"path": "x.npy", "modes": ["species", "year", "site"]}
    found = inputs_of(here, model="parafac", data=data, rank=1, preprocess=[step(metric)]).study.problem.data
    assert found.modes == ("year", "site", "other_site")
    np.testing.assert_allclose(found.values[0], squareform(VEGAN[METHODS[metric]]))
    np.testing.assert_allclose(found.values[1], squareform(VEGAN[f"{METHODS[metric]}, gappy"]))


@pytest.mark.parametrize("metric", ["bray_curtis", "jaccard", "manhattan"])
def test_trace_percent_is_dbrda_s_share_of_inertia(here, metric):
    design = {"attributes": str(SAMPLES / "dune_sites.csv"), "formula": "management + moisture"}
    job = {"model": "dcdd", "data": {"path": str(SAMPLES / "dune.csv"), "modes": ["site", "species"]}}
    job |= {"preprocess": [step(metric)], "options": {"input": "dissimilarities"}, "constraints": {"site": design}}
    found = [here.run(rank=rank, **job).fit["trace_percent"] for rank in (1, 2, 3)]
    np.testing.assert_allclose(found, VEGAN[f"dbrda, {METHODS[metric]}"], rtol=1e-9)


@pytest.mark.parametrize("memory", ["1GB", "3KB"])
def test_trace_percent_of_subjects_is_the_variance_on_the_axes_kept(here, memory):
    axes = np.linalg.qr(np.column_stack([np.ones(9), np.random.default_rng(0).random((9, 3))])).Q[:, 1:]
    variances = np.array([[9, 4, 0.5], [5, 8, 0.2], [7, 3, 0.9], [4, 6, 0.1]])
    np.save("x.npy", distances(axes * np.sqrt(variances)[:, None]))
    found = here.run(
        model="lincinds", data="x.npy", rank=2, options={"normalize": False}, solver={"memory_limit": memory}
    )
    assert found.fit["trace_percent"] == pytest.approx(100 * variances[:, :2].sum() / variances.sum())


def test_trace_percent_of_an_exact_fit_with_a_missing_pair():
    table = distances(np.random.default_rng(0).random((8, 2)))
    table[1, 5] = table[5, 1] = np.nan
    assert figure(mlinc.fit(table, "dcdd", 2, options={"input": "dissimilarities"}), "trace_percent") == pytest.approx(
        100
    )


def test_abundances_cannot_be_negative_and_should_not_be_all_zero():
    job = {"modes": ["site", "species"], "options": {"input": "dissimilarities"}}
    with pytest.raises(mlinc.InputError, match="its metric is for abundances"):
        mlinc.fit(DUNE, "dcdd", 2, preprocess=[{"center": "site"}, step("bray_curtis")], **job)
    padded = np.vstack([DUNE, np.zeros((2, 30))])
    assert "empty_profile" in codes(mlinc.fit(padded, "dcdd", 2, preprocess=[step("jaccard")], **job))


def test_distances_that_are_fitted_as_a_plain_table_get_a_warning():
    job, steps = {"modes": ["site", "species"]}, [step("bray_curtis")]
    assert codes(mlinc.fit(DUNE, "dcdd", 2, preprocess=steps, **job)) == ["raw_distances"]
    assert not codes(mlinc.fit(DUNE, "dcdd", 2, preprocess=steps, options={"input": "dissimilarities"}, **job))
    assert not codes(mlinc.fit(DUNE, "dcdd", 2, preprocess=[*steps, {"center": ["site", "other_site"]}], **job))


def test_summary_states_the_share_of_the_inertia():
    job = {"modes": ["site", "species"], "options": {"input": "dissimilarities"}}
    result = mlinc.fit(DUNE, "dcdd", 2, preprocess=[step("euclidean")], **job)
    squares = np.linalg.svdvals(DUNE - DUNE.mean(0)) ** 2
    assert f"axes hold {squares[:2].sum() / squares.sum():.2%} (trace_percent)" in " ".join(result.summary())

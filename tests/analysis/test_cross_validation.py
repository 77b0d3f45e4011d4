"""No held-out cell may inform its own prediction."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import mlinc
from tests.support import figure, frame, noisy, outer

FOLDS = {"cross_validate": 5}


def said(result):
    return " ".join(result.summary())


@pytest.mark.parametrize(
    "steps",
    [[{"center": "column"}], [{"center": "column"}, {"scale": "row"}], [{"center": ["row", "column"]}]],
    ids=["short mode", "scaled", "twice"],
)
@pytest.mark.parametrize("rank", [1, 2, "1..3"])
def test_centred_noise_is_not_predicted(steps, rank):
    noise = np.random.default_rng(0).standard_normal((50, 4))
    result = mlinc.fit(noise, "cp", rank, preprocess=steps, analysis=FOLDS)
    assert (frame(result, "selection").cv_error_percent > 97).all()
    assert "no better than the mean" in said(result)


def test_noise_in_a_cube_is_not_predicted():
    noise = np.random.default_rng(0).standard_normal((12, 10, 8))
    assert (frame(mlinc.fit(noise, "cp", "1..2", analysis=FOLDS), "selection").cv_error_percent > 100).all()


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        ("cp", {}),
        ("cp", {"preprocess": [{"proportions": "column"}, {"center": "row"}]}),
        ("dcdd", {"options": {"input": "counts"}}),
    ],
    ids=["as they are", "proportions", "correspondence"],
)
def test_independent_counts_are_predicted_no_better_than_by_the_mean(model, keys):
    counts = np.random.default_rng(1).poisson(20, (50, 4)).astype(float)
    assert "no better than the mean" in said(mlinc.fit(counts, model, 1, analysis=FOLDS, **keys))


def test_random_dissimilarities_are_not_predicted():
    cells = np.triu(np.random.default_rng(2).uniform(1, 2, (12, 12)), 1)
    result = mlinc.fit(cells + cells.T, "dcdd", 3, options={"input": "dissimilarities"}, analysis=FOLDS)
    assert "no better than the mean" in said(result)


def test_true_distances_are_predicted():
    points = np.random.default_rng(3).standard_normal((14, 2))
    result = mlinc.fit(cdist(points, points), "dcdd", "1..3", options={"input": "dissimilarities"}, analysis=FOLDS)
    assert figure(result, "rank") == 2
    assert frame(result, "selection").cv_error_percent[1] < 0.01


def test_distances_between_profiles_are_held_out_as_distances():
    draw = np.random.default_rng(4).standard_normal
    ratings = np.einsum("ir,srv->siv", draw((10, 2)), np.linalg.qr(draw((5, 6, 2))).Q.mT * (1 + draw((5, 2, 1)) ** 2))
    steps = [{"profile_distances": {"between": "item", "over": "scale"}}]
    keys = {"modes": ["subject", "item", "scale"], "preprocess": steps, "solver": {"starts": 2}}
    result = mlinc.fit(noisy(ratings, 0.02), "lincinds", "1..2", analysis=FOLDS, **keys)
    assert figure(result, "rank") == 2
    assert "On held-out cells it explains 99." in said(result)


def test_real_components_are_predicted_after_centring_and_scaling():
    draw = np.random.default_rng(5).standard_normal
    data = 10 + noisy(outer(draw((40, 2)), draw((12, 2))), 0.2)
    result = mlinc.fit(data, "cp", "1..4", preprocess=[{"center": "row"}, {"scale": "column"}], analysis=FOLDS)
    assert figure(result, "rank") == 2
    assert 3 < frame(result, "selection").cv_error_percent[1] < 25
    assert "On held-out cells it explains" in said(result)

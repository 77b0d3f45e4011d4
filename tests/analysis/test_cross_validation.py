"""No held-out cell may inform its own prediction."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import xlogy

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


def test_counts_are_judged_by_their_deviance():
    generator = np.random.default_rng(6)
    means = outer(1 + generator.gamma(2, size=(20, 1)), 1 + generator.gamma(2, size=(12, 1)))
    counts = generator.poisson(means).astype(float)
    table = frame(mlinc.fit(counts, "cp", 1, loss="poisson", analysis={"cross_validate": 10}), "selection")
    truth, total = (xlogy(counts, counts / m).sum() - (counts - m).sum() for m in (means, counts.mean()))
    assert 1 < table.cv_error_percent[0] / (100 * truth / total) < 1.4


def test_cells_of_little_weight_hardly_count():
    draw = np.random.default_rng(7).standard_normal
    signal, bad = outer(draw((20, 1)), draw((12, 1))), draw((20, 12)) > 1
    data, weights = signal + np.where(bad, 10, 0.05) * draw((20, 12)), np.where(bad, 1e-5, 1.0)
    assert frame(mlinc.fit(data, "cp", 1, weights=weights, analysis=FOLDS), "selection").cv_error_percent[0] < 2


def test_fold_with_nothing_left_is_refused_by_name():
    with pytest.raises(mlinc.InputError, match=r"cross_validate leaves too little of the data in fold \d"):
        mlinc.fit(np.outer([0, 1, 0, 0, 0], [0, 1, 0, 0]), "cp", 1, analysis=FOLDS)

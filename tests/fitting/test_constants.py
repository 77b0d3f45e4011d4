"""Additive constants, against planted ones and direct minimisation."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import mlinc
from tests.support import codes

CONSTANTS = np.array([2.0, -1.0, 0.0, 5.0])
OFF = 1 - np.eye(8)
POINTS = np.random.default_rng(0).standard_normal((8, 2))
WEIGHTS = np.array([[1, 0.5], [0.4, 1.2], [1, 1], [2, 0.7]])


def ratings(noise=0.0):
    maps = POINTS * WEIGHTS[:, None]
    errors = np.triu(np.random.default_rng(1).standard_normal((4, 8, 8)))
    distances = np.linalg.norm(maps[:, :, None] - maps[:, None], axis=3) + noise * (errors + errors.mT)
    return (distances - CONSTANTS[:, None, None]) * OFF


def fit(array, model="lincinds", rank=2, **options):
    options = {"additive_constant": True, "input": "dissimilarities", **options}
    return mlinc.fit(array, model, rank, options=options, solver={"starts": 3})


@pytest.mark.parametrize(("model", "options"), [("lincinds", {}), ("lincinds", {"normalize": False}), ("idioscal", {})])
def test_planted_constants_come_back_though_a_pair_is_missing(model, options):
    array = ratings()
    array[1, 2, 3] = array[1, 3, 2] = np.nan
    result = fit(array, model, **options)
    assert result.fit_percent == pytest.approx(100, abs=1e-6)
    assert result.tables["constants"]["constant"] == pytest.approx(CONSTANTS, abs=1e-3)


def test_one_table_gets_its_constant_and_its_points_in_their_own_unit():
    result = fit(ratings()[0], "dcdd")
    assert result.tables["constants"]["constant"] == pytest.approx([2], abs=1e-5)
    points = (POINTS - POINTS.mean(axis=0)) * WEIGHTS[0]
    assert result.fitted() == pytest.approx(points @ points.T, abs=1e-4)


def test_fit_is_that_of_direct_minimisation():
    array, centring = ratings(0.03), np.eye(8) - 1 / 8

    def residuals(point):
        points, weights, constants = point[:16].reshape(8, 2), point[16:24].reshape(4, 1, 2), point[24:, None, None]
        products = -0.5 * centring @ (OFF * (array + constants) ** 2) @ centring
        return (products / np.linalg.norm(products, axis=(1, 2), keepdims=True) - points * weights @ points.T).ravel()

    direct = least_squares(residuals, np.concatenate([POINTS.ravel(), WEIGHTS.ravel() ** 2 / 10, CONSTANTS]))
    result = fit(array)
    assert result.fit_percent == pytest.approx(100 * (1 - 2 * direct.cost / 4), abs=1e-6)
    assert result.tables["constants"]["constant"] == pytest.approx(direct.x[24:], abs=2e-3)


def test_a_constant_that_runs_away_is_told():
    """The map is of the first three subjects. The fourth calls near what they call far, so equal distances fit best."""
    array = ratings()
    array[3] = (20 - array[2]) * OFF
    result = fit(array)
    assert "degenerate" in codes(result)
    assert "'4'" in next(notice.message for notice in result.warnings if notice.code == "degenerate")
    assert result.tables["constants"]["constant"][:3] == pytest.approx(CONSTANTS[:3], abs=0.3)


def test_a_rank_at_which_anything_fits_is_refused():
    with pytest.raises(mlinc.InputError, match="any 8 stimuli fit exactly in 6 dimensions"):
        fit(ratings()[0], "dcdd", 6)


def test_exact_distances_converge_although_the_loss_is_mostly_rounding():
    generator = np.random.default_rng(2)
    points, weights = generator.standard_normal((12, 2)), generator.uniform(0.3, 2, (5, 2))
    distances = np.sqrt((points[:, None] - points) ** 2 @ weights.T).transpose(2, 0, 1)
    offsets = np.array([-2, 0, 1, 5, 50.0])
    ratings = distances + offsets[:, None, None] * (1 - np.eye(12))
    result = mlinc.fit(ratings, "idioscal", 2, options={"additive_constant": True}, solver={"starts": 2})
    assert result.converged
    assert result.tables["constants"]["constant"] == pytest.approx(-offsets, abs=1e-5)

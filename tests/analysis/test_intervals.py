"""Do the intervals cover a truth that is known in closed form, and matched by order and sign only?"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import t as student

import mlinc
from mlinc.analysis.bootstrap import corrected_limits
from tests.support import codes


def covered(table, truth):
    return np.mean((table["lower"] <= np.ravel(truth)) & (np.ravel(truth) <= table["upper"]))


def trial(number, shape, deviations, noise, **bootstrap):
    """Of one centred matrix: the coverage of loadings and of the fit, and whether it warns."""
    generator, deviations = np.random.default_rng([5, number]), np.array(deviations)
    axes = np.linalg.qr(generator.standard_normal((shape[1], 2))).Q
    data = generator.standard_normal((shape[0], 2)) * deviations @ axes.T + noise * generator.standard_normal(shape)
    analysis = {"bootstrap": {"mode": "row", "samples": 30, **bootstrap}}
    result = mlinc.fit(data, "cp", 2, preprocess=[{"center": "row"}], analysis=analysis, solver={"seed": number})
    cosines = axes.T @ result.loadings["column"]
    order = [0, 1] if abs(cosines[0, 0] * cosines[1, 1]) > abs(cosines[0, 1] * cosines[1, 0]) else [1, 0]
    fit = 100 * (deviations @ deviations + 2 * noise**2) / (deviations @ deviations + shape[1] * noise**2)
    loadings = covered(result.tables["bootstrap_column"], axes[:, order] * np.sign(cosines[order, [0, 1]]))
    return loadings, covered(result.tables["intervals_fit"], fit), "close_axes" in codes(result)


def trials(count, *setting, **bootstrap):
    return np.array([trial(number, *setting, **bootstrap) for number in range(count)]).T


def test_loadings_are_covered_with_the_uncertainty_of_their_axes():
    loadings, _, warned = trials(60, (40, 8), [3, 1.8], 0.3)
    assert 0.91 <= loadings.mean() <= 0.98
    assert warned.mean() < 0.25


def test_matching_the_subspace_leaves_that_uncertainty_out():
    loadings, _, warned = trials(15, (40, 8), [3, 1.8], 0.3, match="subspace")
    assert loadings.mean() < 0.75
    assert not warned.any()


def test_close_axes_are_covered_or_warned_of():
    loadings, _, warned = trials(50, (40, 8), [3, 2.4], 0.3)
    assert np.maximum(loadings, warned).mean() >= 0.91
    assert warned.mean() > 0.5


def test_axes_that_are_well_apart_give_no_warning():
    assert not trials(15, (40, 8), [3, 1], 0.3)[2].any()


@pytest.mark.parametrize(("second", "warns"), [(2.9, True), (1, False)])
def test_an_axis_can_be_close_to_the_one_left_out(second, warns):
    scores, axes = (np.linalg.qr(np.random.default_rng(size).standard_normal((size, 2))).Q for size in (40, 8))
    result = mlinc.fit(scores * [3, second] @ axes.T, "cp", 1, analysis={"bootstrap": {"mode": "row", "samples": 30}})
    assert any("'dim1' and the first axis that was left out" in notice.message for notice in result.warnings) == warns


def test_the_fit_s_interval_allows_for_its_bias():
    assert 0.91 <= trials(150, (15, 12), [3, 2], 1, samples=20)[1].mean() <= 0.98


@given(st.floats(-20, 20), st.floats(0.01, 5), st.floats(2, 200))
def test_corrected_limits_hold_the_estimate_and_95_percent(bias, error, freedom):
    lower, upper = corrected_limits(np.array(7.0), np.array(bias), np.array(error), freedom)
    assert lower <= 7 <= upper
    law = student(freedom, 7 - bias, error)
    assert law.cdf(upper) - law.cdf(lower) == pytest.approx(0.95)

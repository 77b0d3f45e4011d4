"""Components must not settle on the missing cells, and the run must say so where the data cannot prevent it."""

import numpy as np
import pytest

import mlinc
from tests.support import FIVE_BANDS, codes, congruence, gappy, outer, spectra

THREE_BANDS = [900, 600, 400], [0.3, 0.5, 0.7], [0.2, 0.4, 0.6], (20, 60, 25), (0.1, 0.12)


def without_corner(array, reach):
    rows, columns = (np.linspace(0, 1, levels) for levels in array.shape[1:])
    return np.where(rows[:, None] < columns - reach, np.nan, array)


def recovered(result, factors):
    return min(congruence(found, planted) for found, planted in zip(result.loadings.values(), factors))


@pytest.mark.parametrize("share", [0.03, 0.09, 0.2])
@pytest.mark.parametrize("solver", [{}, {"starts": 1, "tolerance": 1e-4, "max_iterations": 20}], ids=["full", "rough"])
def test_gaps_beside_a_dominant_component_are_predicted_to_within_the_noise(share, solver):
    generator = np.random.default_rng(0)
    first, *others = (generator.standard_normal((levels, 3)) for levels in (30, 25, 20))
    signal = outer(first * [100, 5, 0.5], *others)
    array = gappy(signal + generator.standard_normal(signal.shape), share)
    errors = (mlinc.fit(array, "cp", 3, solver=solver).fitted() - signal)[np.isnan(array)]
    assert np.sqrt(np.mean(errors**2)) < 0.5


def test_start_that_is_held_in_a_masked_corner_finds_the_planted_spectra():
    array, factors = spectra(1, *FIVE_BANDS)
    result = mlinc.fit(without_corner(array, 0.2), "cp", 5, nonnegative=True)
    assert recovered(result, factors) > 0.98
    assert not set(codes(result)) & {"degenerate", "not_unique"}


def test_loading_that_a_masked_corner_leaves_open_is_named_and_its_remedies_work():
    array, factors = spectra(2, *THREE_BANDS)
    array = without_corner(array, 0.3)
    result = mlinc.fit(array, "cp", 3, nonnegative=True)
    (notice,) = result.warnings
    assert recovered(result, factors) < 0.5
    assert notice.code == "not_unique"
    assert "'dim1' almost unobserved at mode3 '25'" in notice.message
    for remedy in {"ridge": 0.01}, {"preprocess": [{"fill": 0}]}:
        assert recovered(mlinc.fit(array, "cp", 3, nonnegative=True, **remedy), factors) > 0.98


def test_gaps_at_random_leave_no_loading_open():
    array = gappy(spectra(2, *THREE_BANDS)[0], 0.8)
    assert not mlinc.fit(array, "cp", 3, nonnegative=True, solver={"starts": 4}).warnings

"""Huber's loss."""

import numpy as np
import pytest

import mlinc
from tests.direct import drawn, symmetric_like, unit
from tests.support import figure, outer


@pytest.mark.parametrize("name", ["cp", "tuckals3", "tuckals2", "dedicom", "dcdd", "dcdd-symmetric"])
def test_fit_is_that_of_scipys_huber_loss(name):
    family, parts, array = drawn(name)
    spikes = symmetric_like(family, np.random.default_rng(4).random(array.shape)) < 0.04
    array = array + spikes * 0.3 * array.std()
    result = family.fit(array, loss="huber")
    threshold = figure(result, "huber_threshold")
    least = family.least(lambda model, _: [array - model], parts, loss="huber", f_scale=threshold)
    sizes = np.abs(array - result.fitted())
    loss = np.where(sizes < threshold, sizes**2, 2 * threshold * sizes - threshold**2).sum()
    assert figure(result, "ss_residual") == pytest.approx(loss)
    assert 0.98 * least < loss <= least * (1 + 1e-6)


def spiked(size):
    generator = np.random.default_rng(5)
    loadings = [generator.standard_normal((levels, 3)) for levels in (15, 12, 10)]
    clean = outer(*loadings) + 0.1 * generator.standard_normal((15, 12, 10))
    spikes = generator.random(clean.shape) < 0.04
    return loadings, clean, spikes, clean + spikes * size * generator.choice([-1, 1, 2], clean.shape)


@pytest.mark.parametrize("size", [20, 1e4])
def test_gross_cells_do_not_move_the_loadings_and_are_listed(size):
    loadings, _, spikes, array = spiked(size)
    result = mlinc.fit(array, "cp", 3, loss="huber", solver={"starts": 5})
    for found, planted in zip(result.loadings.values(), loadings):
        assert np.abs(unit(found).T @ unit(planted)).max(axis=0).min() > 0.99
    table = result.tables["outliers"]
    listed = [tuple(int(label) - 1 for label in cell) for cell in zip(*(table[mode] for mode in result.labels))]
    assert set(listed[: spikes.sum()]) == set(zip(*np.nonzero(spikes)))
    assert len(listed) < spikes.sum() + 5


def test_clean_data_give_nearly_least_squares_in_any_unit():
    clean = spiked(0)[1]
    plain = mlinc.fit(clean, "cp", 3)
    robust, scaled = (mlinc.fit(factor * clean, "cp", 3, loss="huber", solver={"starts": 3}) for factor in (1, 1e-6))
    assert figure(robust, "huber_threshold") == pytest.approx(0.1345, rel=0.15)
    assert robust.fit_percent == pytest.approx(plain.fit_percent, abs=0.05)
    assert robust.loadings["mode1"] == pytest.approx(plain.loadings["mode1"], abs=0.005)
    assert scaled.loadings["mode1"] == pytest.approx(robust.loadings["mode1"], abs=1e-6)


@pytest.mark.parametrize("floor", [0.0, 1.0])
def test_a_majority_of_equal_cells_does_not_make_outliers_of_all_others(floor):
    counts = floor + np.random.default_rng(1).poisson(0.15, (12, 10, 6))
    plain, robust = (mlinc.fit(counts, "cp", 1, loss=loss, solver={"starts": 2}) for loss in ("squares", "huber"))
    assert robust.fit_percent == pytest.approx(plain.fit_percent, abs=2)
    assert len(robust.tables["outliers"]["value"]) < 5


def test_spikes_among_many_zeros_are_found():
    generator = np.random.default_rng(2)
    loadings = [(1 + generator.random((levels, 2))) * (generator.random((levels, 2)) < 0.6) for levels in (15, 12, 10)]
    clean = outer(*loadings) * (1 + 0.05 * generator.standard_normal((15, 12, 10)))
    assert (clean == 0).mean() > 0.5
    spikes = generator.random(clean.shape) < 0.04
    result = mlinc.fit(clean + 100 * spikes, "cp", 2, loss="huber", solver={"starts": 3})
    for found, planted in zip(result.loadings.values(), loadings):
        assert np.abs(unit(found).T @ unit(planted)).max(axis=0).min() > 0.99
    assert spikes.sum() <= len(result.tables["outliers"]["value"]) < spikes.sum() + 10

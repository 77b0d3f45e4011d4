"""Loadings that rise, fall or have one peak."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression

import mlinc
from mlinc.solvers.shapes import Shape
from tests.support import noisy, outer

cells = st.tuples(st.floats(-5, 5).map(lambda value: round(value, 2)), st.floats(0.1, 10))


def peaks(column):
    signs = np.sign(np.diff(column).round(9))
    return (np.diff(signs[signs != 0]) > 0).sum() + 1


@given(st.lists(cells, min_size=2, max_size=12), st.booleans())
def test_unimodal_regression_is_the_best_of_all_splits(pairs, nonnegative):
    values, weights = np.array(pairs).T
    floor = 0 if nonnegative else -np.inf

    def loss(fitted):
        return weights @ (values - np.maximum(fitted, floor)) ** 2

    def split_at(n):
        rising = isotonic_regression(values[:n], weights=weights[:n]).x
        return np.append(rising, isotonic_regression(values[n:], weights=weights[n:], increasing=False).x)

    found = Shape("unimodal", np.arange(len(values))).nearest(values, weights, nonnegative=nonnegative)
    assert peaks(found) == 1
    assert loss(found) == pytest.approx(min(loss(split_at(n)) for n in range(1, len(values))), abs=1e-9)


@pytest.mark.parametrize("direction", ["increasing", "decreasing"])
def test_one_monotone_component_is_isotonic_regression_in_the_order_of_the_numbers(direction):
    generator = np.random.default_rng(0)
    times = generator.permutation(12)
    column = times + 3 * generator.standard_normal(12)
    result = mlinc.fit(
        np.outer(column, [1, 2, 3]), "cp", 1, modes=["time", "b"], labels={"time": times},
        constraints={"time": {"monotone": direction}},
    )  # fmt: skip
    order = np.argsort(times)
    assert result.fitted()[order, 0] == pytest.approx(isotonic_regression(column[order]).x, abs=1e-6)
    assert (np.diff(result.loadings["time"][order, 0]) * (1 if direction == "increasing" else -1) > -1e-12).all()


@pytest.mark.parametrize("formula", [None, "bs(time, df=9)"])
def test_planted_peaks_come_back_with_one_peak_each(formula):
    generator, times = np.random.default_rng(1), np.arange(1, 26)
    curves = np.exp(-(((times[:, None] - [9, 16]) / 4) ** 2))
    array = noisy(outer(curves, generator.random((8, 2)), generator.random((6, 2))), 0.2)
    keys = {"modes": ["time", "b", "c"], "nonnegative": True, "solver": {"starts": 3}}
    result = mlinc.fit(array, "cp", 2, constraints={"time": {"unimodal": True, "formula": formula}}, **keys)
    found, free = result.loadings["time"], mlinc.fit(array, "cp", 2, **keys)
    assert [peaks(column) for column in found.T] == [1, 1]
    assert max(peaks(column) for column in free.loadings["time"].T) > 1
    assert (found.T @ curves / np.linalg.norm(curves, axis=0)).max(axis=0).min() > 0.98
    assert result.fit_percent > 100 / (1 + 0.2**2) - 0.5


def test_a_shape_follows_the_levels_into_halves_and_bootstrap_samples():
    generator = np.random.default_rng(0)
    times = generator.permutation(12)
    array = outer(np.column_stack([times**2 / 100, np.sqrt(times)]), *generator.standard_normal((2, 5, 2)))
    result = mlinc.fit(
        array + 1e-3 * generator.standard_normal(array.shape),
        "cp",
        2,
        labels={"mode1": [str(time) for time in times]},
        constraints={"mode1": {"monotone": "increasing"}},
        analysis={"split_half": {"mode": "mode1", "splits": 1}, "bootstrap": {"mode": "mode1", "samples": 20}},
        solver={"starts": 3, "tolerance": 1e-7},
    )
    assert min(result.tables["split_half"]["lowest"]) > 0.99
    intervals = result.tables["bootstrap_mode2"]
    assert np.subtract(intervals["upper"], intervals["lower"]).max() < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_one_start_finds_peaks_whose_sign_is_free(seed):
    bells = np.exp(-((np.arange(20)[:, None] - [3, 7, 12, 16]) ** 2) / 6)
    array = outer(bells, *np.random.default_rng(seed).standard_normal((2, 6, 4)))
    result = mlinc.fit(array, "cp", 4, constraints={"mode1": {"unimodal": True}}, solver={"starts": 1})
    assert result.fit_percent > 99.999

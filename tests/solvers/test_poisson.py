"""The Poisson CP solver: its two ways of holding counts, and its constrained steps against a general optimiser."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import xlogy

import mlinc
from mlinc.solvers.cells import CellLoss
from mlinc.solvers.likelihoods import Poisson
from mlinc.solvers.poisson import PoissonCp
from mlinc.solvers.poisson_counts import Counts
from mlinc.solvers.spaces import Space
from tests.support import figure, outer


def deviance(counts, means, weights=1):
    return 2 * (weights * (xlogy(counts, counts) - xlogy(counts, means.clip(1e-300)) + means - counts)).sum()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 6), min_size=2, max_size=4), st.sampled_from([0.05, 1, 50]), st.integers(0, 999))
def test_no_step_raises_the_deviance_and_listed_cells_give_that_of_all(shape, mean, seed):
    generator = np.random.default_rng(seed)
    weights = generator.choice([0, 1, 2.5], shape) if seed % 2 else np.ones(shape)
    values = generator.poisson(mean * generator.exponential(size=shape) ** 2) * (weights > 0.0)
    values.flat[:2], weights.flat[:2] = (1, 3), 1
    spaces, losses = [Space(levels, (None,) * 3, frozenset(range(3))) for levels in shape], []
    first = generator.random((2, 3 * sum(shape))) ** 4
    for share in 0, 2:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("mlinc.solvers.poisson_counts.FEW_COUNTS", share)
            counts = Counts.of_cells(CellLoss(values, weights, Poisson()))
        problem, points, history = PoissonCp(counts, spaces, 0), first, []
        for update in [problem.newton] * 3 + [problem.em] * 2:
            points, loss = problem.sweep(update, points)
            history.append(loss)
        means = counts.norm * outer(*problem.layout.split(points[0]))
        assert loss[0] * counts.unit == pytest.approx(deviance(values, means, weights), abs=1e-8)
        assert np.diff(history, axis=0).max() < 1e-12
        losses.append(history)
    np.testing.assert_allclose(*losses, rtol=1e-3, atol=1e-9)  # rows with few counts magnify rounding error


def simulated():
    generator = np.random.default_rng(0)
    factors = [generator.random((levels, 2)) ** 2 + 0.05 for levels in (6, 4, 3)]
    return generator.poisson(40 * outer(*factors)), factors


def least_deviance(counts, first, matrices):
    """From the point `first`, with column r of the first mode held to `matrices[r]` times non-negative numbers."""
    widths = [matrix.shape[1] for matrix in matrices]

    def loss(point):
        *columns, second, third = np.split(point, np.cumsum([*widths, 8]))
        own = np.column_stack([matrix @ column for matrix, column in zip(matrices, columns)])
        return deviance(counts, outer(own, second.reshape(4, 2), third.reshape(3, 2)))

    start = np.concatenate([np.ones(sum(widths)), *(3 * factor.ravel() for factor in first[1:])])
    return minimize(loss, start, method="SLSQP", bounds=[(1e-9, None)] * len(start), tol=1e-11).fun


def test_increasing_loadings_are_as_good_as_those_of_direct_minimisation():
    counts, factors = simulated()
    keys = {"constraints": {"mode1": {"monotone": "increasing"}}, "solver": {"starts": 4}}
    result = mlinc.fit(counts, "cp", 2, loss="poisson", **keys)
    assert np.diff(result.loadings["mode1"], axis=0).min() > -1e-12
    assert figure(result, "deviance") == pytest.approx(deviance(counts, result.fitted()))
    assert figure(result, "deviance") <= least_deviance(counts, factors, [np.tri(6)] * 2) * (1 + 1e-7)


def test_the_short_screen_of_a_large_table_reaches_the_same_optimum(monkeypatch):
    counts, _ = simulated()
    thorough = mlinc.fit(counts, "cp", 2, loss="poisson", solver={"starts": 6})
    for name, value in {"MANY_CELLS": 0, "WARM_UP": 2, "SHORT_SCREEN": 4}.items():
        monkeypatch.setattr(f"mlinc.solvers.poisson.{name}", value)
    short = mlinc.fit(counts, "cp", 2, loss="poisson", solver={"starts": 6})
    assert short.converged
    assert short.fit_percent == pytest.approx(thorough.fit_percent, abs=1e-8)


def test_a_design_per_component_is_as_good_as_direct_minimisation():
    counts, factors = simulated()
    designs = np.eye(3)[[0, 0, 1, 1, 2, 2]], np.eye(2)[[0, 1, 0, 1, 0, 1]]
    dimensions = {name: {"constraints": {"mode1": {"design": design}}} for name, design in zip("uv", designs)}
    result = mlinc.fit(counts, "cp", loss="poisson", dimensions=dimensions, solver={"starts": 4})
    assert np.ptp(result.loadings["mode1"][::2, 1]) < 1e-10
    assert figure(result, "deviance") == pytest.approx(deviance(counts, result.fitted()))
    assert figure(result, "deviance") <= least_deviance(counts, factors, designs) * (1 + 1e-7)


@pytest.mark.parametrize("constraint", [{}, {"unimodal": True}, {"formula": "poly(mode1, 2)"}])
def test_levels_without_counts_and_surplus_components_do_no_harm(constraint):
    counts = np.zeros((6, 4, 3))
    counts[2:4, 1, :2] = [[1, 2], [3, 6]]
    result = mlinc.fit(counts, "cp", 2, loss="poisson", constraints={"mode1": constraint}, solver={"starts": 2})
    assert result.converged
    assert result.fitted().sum() == pytest.approx(12)  # as at any optimum, since the scale is free
    if "formula" not in constraint:
        np.testing.assert_allclose(result.fitted(), counts, atol=1e-5)

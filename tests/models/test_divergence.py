"""DEDICOM's divergence in the cells that do not count, with any bias."""

import re

import numpy as np
import pytest
from scipy.optimize import least_squares

import mlinc
from tests.support import codes

BIASES = ["none", "row", "column", "both", "adjusted_row"]


def with_a_hub():
    """One type, and a level whose row and column follow a pattern of their own. A second type needs it to be huge."""
    generator = np.random.default_rng(0)
    sizes, pattern = 1 + generator.random((2, 9))
    table = np.outer(sizes, sizes)
    table[0] += pattern**2
    table[:, 0] += pattern**2
    return table


@pytest.mark.parametrize("bias", BIASES)
def test_runaway_is_stopped_and_told(bias):
    options = {"diagonal": "ignore", "bias": bias}
    result = mlinc.fit(with_a_hub(), "dedicom", 2, options=options, solver={"starts": 3, "max_iterations": 1000})
    (message,) = (notice.message for notice in result.warnings if notice.code == "degenerate")
    assert "ridge: 0.01" in message
    assert not any("Raise solver.max_iterations" in notice.message for notice in result.warnings)
    assert np.abs(result.fitted()).max() < 100 * with_a_hub().max()


LOSSES = [{}, {"weights": np.full((9, 9), 1e-4)}, {"weights": np.full((9, 9), 1e4)}, {"loss": "poisson"}]


def hub_fit(**keys):
    return mlinc.fit(100 * with_a_hub(), "dedicom", 2, options={"diagonal": "ignore"}, solver={"starts": 2}, **keys)


@pytest.mark.parametrize("keys", LOSSES)
def test_under_any_loss_the_runaway_is_stopped_and_the_advice_works(keys):
    diverged = hub_fit(**keys)
    assert np.abs(diverged.fitted()).max() < 31 * 100 * with_a_hub().max()
    (message,) = (notice.message for notice in diverged.warnings if notice.code == "degenerate")
    result = hub_fit(ridge=float(re.search(r"`ridge: (.*)`", message)[1]), **keys)
    assert result.converged
    assert not {"degenerate", "strong_ridge"} & set(codes(result))
    counts = ~np.eye(9, dtype=bool)
    assert result.fitted()[counts].sum() == pytest.approx(100 * with_a_hub()[counts].sum(), rel=0.03)


@pytest.mark.parametrize("keys", [{"weights": np.full((9, 9), 0.01)}, {"loss": "poisson"}])
def test_a_ridge_that_is_stronger_than_it_looks_is_told(keys):
    assert "strong_ridge" in codes(hub_fit(ridge=0.01, **keys))


@pytest.mark.parametrize("bias", BIASES)
def test_a_sound_fit_is_found_and_not_called_degenerate(bias):
    """From zeros on the diagonal, 19 starts of 20 run away on this table."""
    generator = np.random.default_rng(1)
    types = generator.random((12, 2)) ** 2 + 0.1
    table = types @ [[3, 1], [0.2, 2]] @ types.T * (1 + 0.02 * generator.standard_normal((12, 12)))
    assert not mlinc.fit(
        table, "dedicom", 2, options={"diagonal": "ignore", "bias": bias}, solver={"starts": 2}
    ).degenerate


@pytest.mark.parametrize("seed", [27, 30])
def test_an_optimum_beyond_the_runaway_is_found(seed):
    """Both starts run away on these tables, toward the sign that the optimum does not have."""
    table = np.random.default_rng(seed).standard_normal((7, 7))
    table, counts = table + 0.7 * table.T, ~np.eye(7, dtype=bool)
    result = mlinc.fit(table, "dedicom", 2, options={"diagonal": "ignore"}, solver={"starts": 2})

    def residuals(point):
        loadings, relations = point[:14].reshape(7, 2), point[14:].reshape(2, 2)
        return (table - loadings @ relations @ loadings.T)[counts]

    starts = np.random.default_rng(0).standard_normal((20, 18))
    least = min(2 * least_squares(residuals, start, max_nfev=40).cost for start in starts)
    assert ((table - result.fitted())[counts] ** 2).sum() <= least * (1 + 1e-6)
    assert not result.degenerate

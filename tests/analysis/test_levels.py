"""Levels that stand out."""

import numpy as np
import pytest

import mlinc
from tests.support import frame, noisy, outer

draw = np.random.default_rng(8).standard_normal


def test_outlying_levels_are_flagged():
    data = noisy(outer(np.vstack([[12, 0], draw((29, 2))]), draw((10, 2)), draw((9, 2))), 0.1)
    data[7] += draw((10, 9))
    table = frame(mlinc.fit(data, "cp", 2), "fit_mode1")
    assert list(np.flatnonzero(table.high_residual)) == [7]
    assert table.high_leverage[0]
    assert table.leverage.sum() == pytest.approx(2)


@pytest.mark.parametrize(("shape", "rank"), [((15, 12, 8), 1), ((50, 4), 1), ((40, 16), 2), ((300, 6), 2)])
def test_flags_are_rare_on_pure_noise(shape, rank):
    generator, flagged = np.random.default_rng(1), 0
    for _ in range(30):
        result = mlinc.fit(generator.standard_normal(shape), "cp", rank, solver={"starts": 1, "tolerance": 1e-5})
        flagged += any(line.startswith(("High leverage", "Poorly fitted")) for line in result.summary())
    assert flagged <= 3


def test_outliers_are_flagged_in_a_small_matrix():
    generator = np.random.default_rng(2)
    scores = np.vstack([[8, 0], generator.standard_normal((19, 2))])
    data = scores @ generator.standard_normal((2, 12)) + 0.2 * generator.standard_normal((20, 12))
    data[5] += 0.8 * generator.standard_normal(12)
    table = frame(mlinc.fit(data, "cp", 2), "fit_row")
    assert list(np.flatnonzero(table.high_leverage)) == [0]
    assert list(np.flatnonzero(table.high_residual)) == [5]


def test_the_worst_levels_are_named_first():
    normal = np.random.default_rng(4).standard_normal
    noise = np.ones((40, 1))
    noise[[2, 5, 9, 14, 30], 0] = 4, 4, 4, 4, 9
    data = 30 * normal((40, 1)) @ normal((1, 60)) + noise * normal((40, 60))
    assert any(line.startswith("Poorly fitted: row 31, ") for line in mlinc.fit(data, "cp", 1).summary())

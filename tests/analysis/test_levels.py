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

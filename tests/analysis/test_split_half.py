"""Do two halves agree?"""

import numpy as np
import pytest

import mlinc
from tests.planted import CASES
from tests.support import frame, noisy, outer

draw = np.random.default_rng(8).standard_normal


@pytest.mark.parametrize(
    "name", ["candelinc-2", "candelinc-3", "lincinds", "tuckals3", "tuckals2", "dedicom-free", "dcdd"]
)
def test_split_half_is_high_for_structure(name):
    case = CASES[name]
    analysis = {"split_half": {"mode": case.modes[0 if case.paired else -1], "splits": 3}}
    assert (
        frame(case.fit(noisy(case.array, 0.02, symmetric=case.symmetric), analysis=analysis), "split_half").lowest.min()
        > 0.95
    )


def test_split_half_is_low_for_noise():
    result = mlinc.fit(
        draw((30, 20, 20)), "cp", 1, analysis={"split_half": {"mode": "mode1", "splits": 4}}, solver={"starts": 1}
    )
    assert frame(result, "split_half").congruence.max() < 0.6


def test_each_half_s_loadings_lie_over_those_of_the_whole():
    factors = [np.random.default_rng(size).random((size, 2)) ** 2 * [2, 1] for size in (12, 7, 6)]
    array = np.concatenate([np.ones((1, 7, 6)), noisy(outer(*factors), 0.001) + 1])
    steps = [{"subtract": {"a": 1}}, {"drop": {"b": [3]}}]
    result = mlinc.fit(
        array, "cp", 2, modes="abc", preprocess=steps, analysis={"split_half": {"mode": "a", "splits": 4}}
    )
    halves = frame(result, "split_half_b").groupby(["split", "half"])
    assert (len(halves), "split_half_a" in result.tables) == (6, False)
    for _, half in halves:
        np.testing.assert_allclose(half[["dim1", "dim2"]], result.loadings["b"], atol=0.01)

"""Do two halves agree?"""

import numpy as np
import pytest

import mlinc
from tests.planted import CASES
from tests.support import frame, noisy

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

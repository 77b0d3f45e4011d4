"""Which rank?"""

import numpy as np
import pytest

import mlinc
from tests.planted import CASES
from tests.support import codes, figure, frame, noisy, outer

every_model = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
draw = np.random.default_rng(8).standard_normal
CUBE = noisy(outer(draw((20, 3)), draw((10, 3)), draw((9, 3))), 0.2)


@every_model
@pytest.mark.parametrize("analysis", [{}, {"cross_validate": {"folds": 5}}], ids=["hull", "held-out"])
def test_sweep_selects_and_writes_the_planted_rank(case, analysis):
    rank = (
        {mode: f"{max(1, n - 1)}..{n + 1}" for mode, n in case.rank.items()} if isinstance(case.rank, dict) else "1..3"
    )
    array = noisy(case.array, 0.05, symmetric=case.symmetric)
    result = case.fit(array, rank=rank, analysis=analysis, solver={"starts": 3, "max_iterations": 300})
    (chosen,) = frame(result, "selection").query("selected").itertuples()
    assert chosen.rank == figure(result, "rank") == figure(case.fit(array), "rank")
    assert chosen.fit_percent == result.fit_percent


def test_selection_table():
    table = frame(mlinc.fit(CUBE, "cp", "1..4", analysis={"cross_validate": 5}), "selection")
    slopes = np.diff(table.fit_percent) / np.diff(table.parameters)
    np.testing.assert_allclose(table.scree_ratio[1:3].astype(float), slopes[:-1] / slopes[1:])
    assert table.core_consistency[2] > 99
    assert (table.cv_error_percent > 100 - table.fit_percent).all()


def test_sweep_leaves_out_impossible_tucker_ranks():
    table = frame(mlinc.fit(CUBE, "tucker", ["1..2", "1..2", "1..2"], solver={"starts": 1}), "selection")
    assert list(table["rank"]) == ["1x1x1", "1x2x2", "2x1x2", "2x2x1", "2x2x2"]


def test_sweep_can_select_either_end():
    assert figure(mlinc.fit(noisy(outer(draw((20, 1)), draw((10, 1)), draw((9, 1))), 0.2), "cp", "1..3"), "rank") == 1
    assert "sweep_edge" in codes(
        mlinc.fit(noisy(outer(*np.linalg.qr(draw((3, 12, 3))).Q * [1, 0.9, 0.8]), 0.2), "cp", "1..3")
    )


def test_held_out_noise_is_not_predicted():
    table = frame(mlinc.fit(draw((12, 10, 8)), "cp", "1..2", analysis={"cross_validate": 5}), "selection")
    assert (table.cv_error_percent > 100).all()

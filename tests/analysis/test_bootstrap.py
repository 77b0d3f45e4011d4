"""How stable?"""

import numpy as np
import pandas as pd
import pytest

import mlinc
from tests.planted import CASES
from tests.support import figure, frame, gappy, noisy, outer

every_model = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
draw = np.random.default_rng(8).standard_normal
CUBE = noisy(outer(draw((20, 3)), draw((10, 3)), draw((9, 3))), 0.2)


@every_model
@pytest.mark.parametrize("resampled", [None, 0, -1])
def test_bootstrap_is_aligned_and_complete(case, resampled):
    mode = None if resampled is None else case.modes[resampled]
    array = gappy(noisy(case.array, 0.03, symmetric=case.symmetric), 0.03, symmetric=case.symmetric)
    keys = {
        "analysis": {"bootstrap": {"mode": mode, "samples": 12}},
        "rotate": None if case.unique else {"method": "varimax", "mode": "a"},
    }
    if case.paired and mode in ("a", "b"):
        with pytest.raises(mlinc.InputError, match="is one of a pair"):
            case.fit(array, **keys)
        return
    result = case.fit(array, **keys)
    table = frame(result, "bootstrap_a")
    assert list(table.columns) == ["a", "component", "estimate", "standard_error", "lower", "upper"]
    np.testing.assert_array_equal(table.estimate, result.loadings["a"].ravel())
    assert 0 < table.standard_error.median() < 0.06
    variances = frame(result, "covariances_a").query("component == other_component").covariance
    np.testing.assert_allclose(variances, table.standard_error**2)
    for name in "intervals_core", "intervals_coefficients_a", "intervals_fit":
        assert frame(result, name).eval("lower <= estimate <= upper").all()


def test_standard_errors_match_the_spread_over_fresh_data():
    loadings, generator = np.linalg.qr(draw((6, 2))).Q * [3, 2], np.random.default_rng(0)

    def sample():
        return generator.standard_normal((150, 2)) @ loadings.T + 0.5 * generator.standard_normal((150, 6)) + 5

    keys = {"preprocess": [{"center": "row"}], "rotate": {"target": loadings, "mode": "column"}}
    spread = np.std([mlinc.fit(sample(), "cp", 2, **keys).loadings["column"] for _ in range(300)], axis=0)
    result = mlinc.fit(sample(), "cp", 2, analysis={"bootstrap": {"mode": "row", "samples": 300}}, **keys)
    assert np.mean(result.tables["bootstrap_column"]["standard_error"] / spread.ravel()) == pytest.approx(1, abs=0.15)


def test_failed_samples_are_counted():
    rare = {"attributes": pd.DataFrame({"kind": ["rare"] + ["a", "b", "c"] * 6 + ["a"]}), "formula": "kind"}
    result = mlinc.fit(
        CUBE, "cp", 1, constraints={"mode1": rare}, analysis={"bootstrap": {"mode": "mode1", "samples": 100}}
    )
    assert 25 < figure(result, "bootstrap_failed") < 50  # a level is left out of about 36% of samples
    assert any("lacked a category" in notice.message for notice in result.warnings)

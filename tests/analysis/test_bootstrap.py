"""How stable?"""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

import mlinc
from mlinc.analysis.bootstrap_samples import STREAM
from tests.planted import CASES
from tests.support import codes, figure, frame, gappy, noisy, outer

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


@pytest.mark.parametrize("steps", [[{"center": "mode2"}, {"scale": "mode1"}], [{"center": "mode1"}]])
@pytest.mark.parametrize(("model", "rank"), [("tuckals3", [2, 3, 2]), ("tuckals2", {"mode1": 2, "mode2": 2})])
def test_samples_in_a_batch_equal_fresh_fits_of_the_same_levels(model, rank, steps):
    analysis = {"bootstrap": {"mode": "mode1", "samples": 6}}
    result = mlinc.fit(CUBE, model, rank, preprocess=steps, analysis=analysis)
    estimate, squares = result.loadings["mode2"], 0
    for number in range(6):
        levels = np.sort(np.random.default_rng([0, STREAM, number]).integers(20, size=20))
        fresh = mlinc.fit(CUBE[levels], model, rank, preprocess=steps, solver={"starts": 2}).loadings["mode2"]
        cosines = estimate.T @ fresh
        places = linear_sum_assignment(np.abs(cosines), maximize=True)
        squares += (fresh[:, places[1]] * np.sign(cosines[places]) - estimate) ** 2
    expected = np.sqrt(squares / 6 * 20 / 19).ravel()
    np.testing.assert_allclose(result.tables["bootstrap_mode2"]["standard_error"], expected, atol=2e-3)


def test_samples_repeat_each_rotation():
    """Equal components have no principal axes, but simple structure fixes them."""
    simple = np.kron(np.eye(2), np.ones((4, 1)))
    array = noisy(
        np.einsum("ipq,jp,kq->ijk", np.random.default_rng(0).standard_normal((30, 2, 2)), simple, simple), 0.1
    )
    keys = {"modes": list("sab"), "analysis": {"bootstrap": {"mode": "s", "samples": 20}}}
    steps = [{"method": "varimax", "mode": "a"}, {"target": simple, "mode": "b"}]
    plain, rotated = (mlinc.fit(array, "tuckals2", {"a": 2, "b": 2}, rotate=r, **keys) for r in (None, steps))
    assert "close_axes" in codes(plain)
    assert "close_axes" not in codes(rotated)
    for name in "bootstrap_a", "bootstrap_b":
        assert rotated.tables[name]["standard_error"].max() < 0.02 < plain.tables[name]["standard_error"].min()


def test_a_target_follows_its_resampled_levels():
    scores = np.linalg.qr(np.random.default_rng(1).standard_normal((40, 2))).Q
    matrix = noisy(scores @ np.linalg.qr(np.random.default_rng(2).standard_normal((7, 2))).Q.T, 0.05)
    analysis = {"bootstrap": {"mode": "row", "samples": 20}}
    result = mlinc.fit(matrix, "cp", 2, rotate={"target": scores, "mode": "row", "oblique": True}, analysis=analysis)
    assert result.tables["bootstrap_column"]["standard_error"].max() < 0.02


@pytest.mark.parametrize("mode", [None, "a", "b"])
def test_samples_are_aligned_to_the_earlier_result_as_the_estimate_was(here, mode):
    axes = [np.linalg.qr(np.random.default_rng(size).standard_normal((size, 2))).Q for size in (30, 20)]
    job = {"model": "cp", "rank": 2, "data": here.wide("data.csv", noisy(axes[0] @ axes[1].T, 0.05), ["a", "b"])}
    here.run("first", **job)
    analysis = {"bootstrap": {"mode": mode, "samples": 20}}
    assert "close_axes" in here.run("free", analysis=analysis, **job).manifest["warning_codes"]
    assert not here.run("held", analysis=analysis, align_to="results/first", **job).manifest["warning_codes"]


@pytest.mark.parametrize("mode", ["row", "column"])
@pytest.mark.parametrize("step", [{"mask": "row == column"}, {"drop": {"row": [2]}}])
def test_steps_that_record_a_decision_can_be_resampled(step, mode):
    normal = np.random.default_rng(6).standard_normal
    data = normal((12, 1)) @ normal((1, 9)) + 0.1 * normal((12, 9))
    result = mlinc.fit(data, "cp", 1, preprocess=[step], analysis={"bootstrap": {"mode": mode, "samples": 4}})
    assert result.tables["fit"]["bootstrap_failed"][0] == 0

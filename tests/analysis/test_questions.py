"""Which rank, do the constraints hold, and how stable."""

import numpy as np
import pandas as pd
import pytest

import mlinc
from tests.planted import CASES
from tests.support import codes, figure, gappy, noisy, outer

every_model = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
draw = np.random.default_rng(8).standard_normal
CUBE = noisy(outer(draw((20, 3)), draw((10, 3)), draw((9, 3))), 0.2)


def frame(result, name):
    return result.tables[name].to_pandas()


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


@every_model
def test_comparison_and_permutations(case):
    array = noisy(case.array, 0.1, symmetric=case.symmetric)
    result, free = case.fit(array, analysis={"compare": True, "permutations": 19}), case.fit(array, False)
    table = frame(result, "comparison").set_index("solution")
    assert table.fit_percent.tolist() == pytest.approx([result.fit_percent, free.fit_percent])
    assert table.parameters["unconstrained"] - table.parameters["constrained"] == (12 - 5) * 2
    assert table.p_value["constrained"] == 0.05
    assert frame(result, "comparison_components").congruence.min() > 0.97


@pytest.mark.parametrize("model", ["dcdd", "cp"])
def test_dimensions_are_compared_with_the_pooled_solution(model):
    data, designs = CUBE[:, :, 0] if model == "dcdd" else CUBE, [draw((20, 3)), draw((20, 4))]
    modes = list("abc")[: data.ndim]
    dimensions = {name: {"constraints": {"a": {"design": design}}} for name, design in zip("xy", designs)}
    table = frame(mlinc.fit(data, model, modes=modes, dimensions=dimensions, analysis={"compare": True}), "comparison")
    assert list(table.solution) == ["constrained", "pooled", "unconstrained"]
    assert table.fit_percent[1] == pytest.approx(
        mlinc.fit(data, model, 2, modes=modes, constraints={"a": {"design": np.hstack(designs)}}).fit_percent
    )


def test_design_that_spans_everything_has_p_of_one():
    result = mlinc.fit(CUBE, "cp", 2, constraints={"mode3": {"design": draw((9, 9))}}, analysis={"permutations": 9})
    assert result.tables["comparison"]["p_value"] == [1]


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


def test_outlying_levels_are_flagged():
    data = noisy(outer(np.vstack([[12, 0], draw((29, 2))]), draw((10, 2)), draw((9, 2))), 0.1)
    data[7] += draw((10, 9))
    table = frame(mlinc.fit(data, "cp", 2), "fit_mode1")
    assert list(np.flatnonzero(table.high_residual)) == [7]
    assert table.high_leverage[0]
    assert table.leverage.sum() == pytest.approx(2)


def test_residual_components_continue_the_svd():
    table = draw((15, 8))
    result, (left, values, right) = (
        mlinc.fit(table, "dcdd", 2, analysis={"residual_components": 2}),
        np.linalg.svd(table),
    )
    np.testing.assert_allclose(frame(result, "residual_components")["size"], np.tile(values[2:4], 2))
    rows, columns = (frame(result, f"residual_loadings_{mode}").iloc[:, 1:].to_numpy() for mode in ("row", "column"))
    np.testing.assert_allclose(rows @ columns.T, left[:, 2:4] @ right[2:4], atol=1e-10)

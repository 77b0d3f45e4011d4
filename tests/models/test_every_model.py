"""What must hold for every model."""

import numpy as np
import pytest

import mlinc
from tests.planted import CASES
from tests.support import codes, congruence, figure, gappy, noisy, outside

pytestmark = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
with_and_without_gaps = pytest.mark.parametrize("gaps", [0, 0.15])


def observed(case, gaps=0.0, noise=0.3):
    return gappy(noisy(case.array, noise, symmetric=case.symmetric), gaps, symmetric=case.symmetric)


@with_and_without_gaps
@pytest.mark.parametrize("constrained", [False, True])
def test_planted_solution_is_recovered(case, gaps, constrained):
    result = case.fit(observed(case, gaps, noise=0), constrained)
    assert result.converged
    assert 0 <= figure(result, "ss_residual") < 1e-20 * figure(result, "ss_total")
    np.testing.assert_allclose(result.fitted(), case.array, atol=1e-8 * np.abs(case.array).max())
    assert outside(case.truth, result.loadings["a"]) < 1e-8
    if case.unique:
        assert congruence(result.loadings["a"], case.truth) > 1 - 1e-12


@with_and_without_gaps
def test_files_rebuild_the_reported_fit_and_obey_the_design(case, gaps, here):
    array = observed(case, gaps)
    results = here.run(**case.job(here, array, output={"fitted": True, "residuals": True}))
    model = results.rebuilt(case.modes, case.paired)
    if case.options.get("diagonal"):
        array = np.where(np.eye(12, dtype=bool), np.nan, array)
    assert results.fit.ss_total == pytest.approx(np.nansum(array**2), rel=1e-12)
    assert results.fit.ss_residual == pytest.approx(np.nansum((array - model) ** 2), rel=1e-9)
    assert results.fit.fit_percent == pytest.approx(100 * (1 - results.fit.ss_residual / results.fit.ss_total))
    np.testing.assert_allclose(case.design @ results.matrix("coefficients_a"), results.matrix("loadings_a"), atol=1e-12)
    for name, expected in ("fitted", model), ("residuals", array - model):
        np.testing.assert_allclose(
            results[name].iloc[:, array.ndim - 1 :], expected.reshape(-1, array.shape[-1]), atol=1e-10
        )
    for mode in case.modes[: len(case.modes) - case.paired]:
        assert results[f"fit_{mode}"].ss_residual.sum() == pytest.approx(results.fit.ss_residual, rel=1e-9)
    assert (np.diff(results["history"].loss) <= 0).all()
    assert results["history"].loss.iloc[-1] == pytest.approx(results.fit.ss_residual, rel=1e-7)
    assert results["starts"].fit_percent.max() == pytest.approx(results.fit.fit_percent, abs=1e-6)


def test_same_job_gives_the_same_bytes(case, here):
    job = case.job(here, observed(case, 0.1))
    first, second = here.run("first", **job), here.run("second", **job)
    assert first.files() == second.files()
    assert first.files("*.npz") == second.files("*.npz")


@pytest.mark.parametrize("factor", [1e-12, 1e12])
@with_and_without_gaps
def test_scale_of_the_data_changes_only_the_core(case, factor, gaps):
    array = observed(case, gaps)
    plain, scaled = case.fit(array), case.fit(factor * array)
    assert scaled.fit_percent == pytest.approx(plain.fit_percent, abs=1e-8)
    np.testing.assert_allclose(scaled.core / factor, plain.core, atol=1e-7 * np.abs(plain.core).max())
    for mode, loadings in plain.loadings.items():
        np.testing.assert_allclose(scaled.loadings[mode], loadings, atol=1e-7)


def test_order_of_levels_and_modes_changes_nothing(case):
    array, generator = observed(case), np.random.default_rng(3)
    orders = [generator.permutation(size) for size in array.shape]
    orders[-1] = orders[-2] if case.paired else orders[-1]
    axes = list(range(array.ndim)) if case.paired else list(range(array.ndim))[::-1]
    plain = case.fit(array)
    moved = mlinc.fit(
        array[np.ix_(*orders)].transpose(axes),
        case.model,
        case.rank,
        modes=[case.modes[axis] for axis in axes],
        constraints={"a": {"design": case.design[orders[case.modes.index("a")]]}},
        options=case.options,
    )
    assert moved.fit_percent == pytest.approx(plain.fit_percent, abs=1e-8)
    for mode, loadings in plain.loadings.items():
        np.testing.assert_allclose(moved.loadings[mode], loadings[orders[case.modes.index(mode)]], atol=1e-7)


def test_loadings_have_length_one_and_the_largest_comes_first(case):
    result = case.fit(observed(case))
    for loadings in result.loadings.values():
        np.testing.assert_allclose(np.linalg.norm(loadings, axis=0), 1)
    for _, components in result.tables["components"].to_pandas().groupby("mode"):
        assert components["size"].is_monotonic_decreasing


def test_dependent_design_columns_change_nothing(case):
    array, redundant = observed(case), np.column_stack([case.design * [1e9, 1, 1, 1, 1e-9], case.design.sum(axis=1)])
    plain, other = case.fit(array), case.fit(array, False, constraints={"a": {"design": redundant}})
    assert other.fit_percent == pytest.approx(plain.fit_percent, abs=1e-8)
    assert figure(other, "parameters") == figure(plain, "parameters")
    coefficients = other.tables["coefficients_a"].to_pandas().iloc[:, 1:].to_numpy()
    np.testing.assert_allclose(redundant @ coefficients, other.loadings["a"], atol=1e-10)


@with_and_without_gaps
def test_orthogonal_to_is_the_design_s_complement(case, gaps):
    array, excluded = observed(case, gaps), np.linalg.svd(case.design).U[:, 5:]
    result = case.fit(array, False, constraints={"a": {"orthogonal_to": excluded}})
    assert np.abs(excluded.T @ result.loadings["a"]).max() < 1e-12
    assert result.fit_percent == pytest.approx(case.fit(array).fit_percent, abs=1e-7)


@with_and_without_gaps
def test_every_mode_takes_a_design(case, gaps):
    array, generator = observed(case, gaps), np.random.default_rng(5)
    modes = case.modes[: len(case.modes) - case.paired]
    designs = {
        mode: np.column_stack([np.ones(size), generator.random((size, size - 2))])
        for mode, size in zip(modes, array.shape)
    }
    designs["a"] = case.design
    result = case.fit(array, False, constraints={mode: {"design": design} for mode, design in designs.items()})
    for axis, mode in enumerate(modes):
        scores = np.moveaxis(result.fitted(), axis, 0).reshape(array.shape[axis], -1)
        if case.options.get("slices") and axis == 0:
            scores = result.tables["slice_weights"].to_pandas().iloc[:, 1:].to_numpy()
        assert outside(designs[mode], scores) < 1e-9
        assert f"coefficients_{mode}" in result.tables
    assert result.fit_percent <= case.fit(array).fit_percent + 1e-9


def test_running_out_of_iterations_is_told(case):
    result = case.fit(observed(case, 0.2, noise=1), solver={"max_iterations": 1})
    assert not result.converged
    assert "not_converged" in codes(result)
    assert figure(result, "iterations") <= 1


def test_rank_above_the_design_s_is_refused(case):
    if case.model == "candelinc" and case.array.ndim > 2:
        assert case.fit(observed(case), rank=6, solver={"starts": 1, "max_iterations": 20}).fit_percent > 80
        return
    with pytest.raises(mlinc.InputError, match=r"the design of mode 'a' has rank 5. Use 5 or fewer"):
        case.fit(rank={**case.rank, "a": 6} if isinstance(case.rank, dict) else 6)


def test_ones_give_an_exact_fit_and_a_warning_of_surplus(case):
    rank = dict.fromkeys(case.rank, 2) if isinstance(case.rank, dict) else 2
    result = case.fit(np.ones_like(case.array), False, rank=rank)
    assert result.fit_percent == pytest.approx(100, abs=1e-12)
    assert result.converged
    assert "surplus" in codes(result)
    for name in "core", "components", "loadings_a":
        assert not result.tables[name].to_pandas().isna().any(axis=None)


def test_zeros_are_refused(case):
    with pytest.raises(mlinc.InputError, match="every cell that counts is 0"):
        case.fit(np.zeros_like(case.array))


@pytest.mark.parametrize(
    "convert", [lambda a: a.astype(int), lambda a: a.astype(np.float32), np.asfortranarray, lambda a: a > 0]
)
def test_type_and_layout_of_the_array_change_nothing(case, convert, here):
    array = convert(np.round(3 * observed(case)))
    files = []
    for name, values in ("given", array), ("plain", np.array(array, float, order="C")):
        np.save(f"{name}.npy", values)
        data = {"path": f"{name}.npy", "modes": case.modes}
        files.append(
            here.run(
                name, model=case.model, data=data, rank=case.rank, options=case.options, solver={"starts": 2}
            ).files()
        )
    assert files[0] == files[1]

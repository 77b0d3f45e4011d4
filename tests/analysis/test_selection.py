"""Which rank?"""

import numpy as np
import pytest

import mlinc
from tests.planted import CASES
from tests.support import FIVE_BANDS, SHARED, codes, figure, frame, needs_shared, noisy, outer, spectra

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


def test_table_shows_the_evidence_and_which_fits_are_rough():
    table = frame(mlinc.fit(CUBE, "cp", "1..5"), "selection")
    assert list(table.compared_with[:4]) == ["0", "1", "2", "3"]
    np.testing.assert_allclose(table.gain_percent[:4], np.diff([0, *table.fit_percent[:4]]))
    real = [True, True, True, False, False]
    assert list(table.gain_percent > table.noise_gain_percent) == list(table.above_noise) == real
    assert list(table.fitted_in_full) == real


def test_three_equal_components_are_found_under_more_noise_than_signal():
    generator, ranks = np.random.default_rng(0), []
    for _ in range(20):
        signal = outer(*(np.linalg.qr(generator.standard_normal((levels, 3))).Q for levels in (100, 20)))
        noise = generator.standard_normal(signal.shape)
        array = signal + 1.5 * noise * np.linalg.norm(signal) / np.linalg.norm(noise)
        ranks.append(figure(mlinc.fit(array, "cp", "1..6", preprocess=[{"center": "row"}]), "rank"))
    assert ranks.count(3) >= 19


def test_pure_noise_has_no_structure_and_no_outlying_levels():
    for seed in range(5):
        result = mlinc.fit(np.random.default_rng(seed).standard_normal((15, 12, 8)), "cp", "1..3", solver={"starts": 5})
        assert "no_structure" in codes(result)
        assert figure(result, "rank") == 1
        assert list(frame(result, "selection").fitted_in_full) == [True, False, False]
        assert not any("leverage" in line for line in result.summary())


def test_sweep_that_starts_high_still_knows_noise():
    assert "no_structure" in codes(mlinc.fit(np.random.default_rng(0).standard_normal((14, 12)), "cp", "5..7"))


def test_noisy_columns_and_wild_cells_are_not_components():
    generator, ranks = np.random.default_rng(0), []
    for _ in range(20):
        signal = 2 * generator.standard_normal((80, 2)) @ generator.standard_normal((2, 20))
        noise = generator.standard_t(3, (80, 20)) * np.geomspace(0.25, 1, 20)
        ranks.append(figure(mlinc.fit(signal + noise, "cp", "1..6"), "rank"))
    assert ranks.count(2) >= 18


def test_weak_component_is_kept_beside_a_huge_one():
    factors = [np.linalg.qr(draw((levels, 3))).Q for levels in (20, 15, 10)]
    array = outer(factors[0] * [3000, 100, 20], *factors[1:]) + draw((20, 15, 10))
    for sweep in "1..3", "1..5":
        assert figure(mlinc.fit(array, "cp", sweep, solver={"starts": 3}), "rank") == 3


@pytest.mark.parametrize("analysis", [{}, {"cross_validate": 5}], ids=["hull", "held-out"])
def test_low_core_consistency_is_passed_over_and_said(analysis):
    generator = np.random.default_rng(3)
    core, bases = generator.standard_normal((3, 3, 3)), np.linalg.qr(generator.standard_normal((3, 12, 3))).Q
    array = noisy(np.einsum("pqr,ip,jq,kr->ijk", core, *bases), 0.05)
    result = mlinc.fit(array, "cp", "1..4", solver={"starts": 3}, analysis=analysis)
    assert not result.summary()[1].endswith("lowest error on held-out cells.")
    table = frame(result, "selection")
    assert table.above_noise.all()
    assert table.core_consistency[3] < 0
    assert table.query("selected").core_consistency.item() >= 50
    assert "structure_left" in codes(result)


def test_covariances_go_by_the_scree_ratio():
    table = 3 * draw((200, 2)) @ draw((2, 9)) + 0.5 * draw((200, 9))
    result = mlinc.fit(table.T @ table, "dcdd", "1..5", options={"input": "covariances"})
    assert figure(result, "rank") == 2
    assert "cannot be compared with noise" in " ".join(result.summary())


@needs_shared
@pytest.mark.parametrize(("name", "sweep", "ranks"), [("dorrit", "1..6", {3, 4}), ("amino", "1..4", {3})])
def test_fluorescence_gets_about_as_many_components_as_substances(name, sweep, ranks):
    data = {"path": str(SHARED / "data" / f"{name}.csv"), "modes": ["sample", "emission", "excitation"]}
    result = mlinc.run({"model": "cp", "data": data, "rank": sweep, "solver": {"starts": 3}}, write=False)
    assert figure(result, "rank") in ranks


def test_component_that_diverges_under_a_mask_is_still_counted():
    """The last column is seen only in the first row, where the second component is all but absent."""
    generator = np.random.default_rng(0)
    samples, rows, columns = (1 + generator.random((levels, 2)) * [1, 3] for levels in (10, 8, 7))
    rows[:, 1], columns[-1, 1] = [1e-3, *generator.standard_normal(7)], 1e3
    cube = outer(samples, rows, columns) + 1e-4 * generator.standard_normal((10, 8, 7))
    cube[:, 1:, -1] = np.nan
    result = mlinc.fit(cube, "cp", "1..2", solver={"starts": 3})
    assert figure(result, "rank") == 2
    assert "degenerate" in codes(result)


def test_a_sweep_that_starts_above_the_true_rank_warns():
    normal = np.random.default_rng(2).standard_normal
    data = normal((60, 1)) @ normal((1, 12)) + 0.5 * normal((60, 12))
    assert "sweep_edge" in codes(mlinc.fit(data, "cp", "3..5"))
    assert "sweep_edge" not in codes(mlinc.fit(data, "cp", "1..3"))


@pytest.mark.parametrize(("seed", "analysis"), [(0, {}), (5, {}), (0, {"cross_validate": 5})])
def test_overlapping_spectra_that_leave_only_noise_are_selected_despite_their_core_consistency(seed, analysis):
    result = mlinc.fit(spectra(seed, *FIVE_BANDS)[0], "cp", "1..6", analysis=analysis)
    assert (figure(result, "rank"), codes(result)) == (5, ["rank_uncertain"])
    assert figure(result, "core_consistency") < 50


def test_real_component_that_a_rough_fit_misses_is_found_in_the_residuals(monkeypatch):
    monkeypatch.setattr("mlinc.analysis.sweep.roughly", lambda problem: problem.with_rank(min(problem.rank, 2)))
    assert figure(mlinc.fit(CUBE, "cp", "1..3"), "rank") == 3


def test_rank_that_only_just_fails_is_judged_by_its_full_fit():
    factors = [np.linalg.qr(np.random.default_rng(size).standard_normal((size, 2))).Q for size in (20, 15, 10)]
    noise, doubted = np.random.default_rng(0).standard_normal((20, 15, 10)), 0
    for weak in np.arange(9, 14, 0.5):
        result = mlinc.fit(outer(factors[0] * [100, weak], *factors[1:]) + noise, "cp", "1..3")
        if "rank_uncertain" in codes(result):
            doubted += 1
            assert list(frame(result, "selection").fitted_in_full) == [True, True, False]
    assert doubted


@pytest.mark.parametrize("seed", range(3))
def test_faint_component_beside_large_ones_is_found_in_every_fold(seed):
    generator = np.random.default_rng(seed)
    mixing = np.linalg.cholesky(0.3 * np.eye(4) + 0.7).T
    factors = [np.linalg.qr(generator.standard_normal((levels, 4))).Q @ mixing for levels in (30, 25, 20)]
    noise = generator.standard_normal((30, 25, 20))
    array = outer(factors[0] * [1e5, 3e4, 1e4, 100], *factors[1:]) + noise
    table = frame(mlinc.fit(array, "cp", "3..4", analysis={"cross_validate": 5}), "selection")
    assert list(table.selected) == [False, True]
    assert table.cv_error_percent[1] < 1.04 * 100 * np.sum(noise**2) / np.sum(array**2)


def test_held_out_cells_that_do_not_confirm_a_real_component_say_so():
    factors = [np.linalg.qr(np.random.default_rng(size).standard_normal((size, 2))).Q for size in (20, 15, 10)]
    array = outer(factors[0] * [100, 13.5], *factors[1:]) + np.random.default_rng(0).standard_normal((20, 15, 10))
    result = mlinc.fit(array, "cp", "1..3", analysis={"cross_validate": 2})
    assert list(frame(result, "selection").above_noise) == [True, True, False]
    assert (figure(result, "rank"), codes(result)) == (1, ["rank_uncertain"])

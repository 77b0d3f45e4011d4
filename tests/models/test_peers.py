"""TensorLy, closed forms, and the figures that the papers print."""

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
from tensorly.decomposition import non_negative_parafac_hals, parafac, partial_tucker, tucker

import mlinc
from tests.support import SAMPLES, SHARED, congruence, distances, figure, gappy, needs_shared, noisy, outer

draw = np.random.default_rng(2).standard_normal
CUBE = noisy(outer(draw((14, 3)), draw((11, 3)), draw((9, 3))), 0.3)
TIGHT = {"n_iter_max": 3000, "tol": 1e-13, "random_state": 0}


def percent(array, model):
    return 100 * (1 - np.nansum((array - model) ** 2) / np.nansum(array**2))


def test_cp_agrees_with_tensorly():
    ours, theirs = mlinc.fit(CUBE, "parafac", 3), parafac(CUBE, 3, **TIGHT)
    assert ours.fit_percent == pytest.approx(percent(CUBE, tl.cp_to_tensor(theirs)), abs=1e-8)
    assert all(congruence(a, b) > 1 - 1e-9 for a, b in zip(ours.loadings.values(), theirs.factors))


@pytest.mark.parametrize("share", [0.01, 0.3])
def test_cp_with_gaps_agrees_with_tensorly(share):
    data = gappy(CUBE, share)
    theirs = parafac(np.nan_to_num(data), 3, mask=~np.isnan(data) * 1.0, n_iter_max=1500, tol=0)
    assert mlinc.fit(data, "cp", 3).fit_percent == pytest.approx(percent(data, tl.cp_to_tensor(theirs)), abs=1e-7)


def test_nonnegative_cp_agrees_with_tensorly():
    data = noisy(outer(*(np.maximum(draw((size, 2)), 0) for size in (10, 9, 8))), 0.2)
    ours = mlinc.fit(data, "cp", 2, modes="abc", constraints={mode: {"nonnegative": True} for mode in "abc"})
    theirs = non_negative_parafac_hals(data, 2, init="random", **TIGHT)
    assert ours.fit_percent == pytest.approx(percent(data, tl.cp_to_tensor(theirs)), abs=1e-6)


def test_tucker_agrees_with_tensorly():
    ours, theirs = mlinc.fit(CUBE, "tucker", [2, 3, 2]), tucker(CUBE, [2, 3, 2], **TIGHT)
    assert ours.fit_percent == pytest.approx(percent(CUBE, tl.tucker_to_tensor(theirs)), abs=1e-8)
    assert all(congruence(a, b) > 1 - 1e-7 for a, b in zip(ours.loadings.values(), theirs.factors))


def test_tucker2_agrees_with_tensorly():
    (core, _), _ = partial_tucker(CUBE, [2, 2], modes=[0, 2], **TIGHT)
    ours = mlinc.fit(CUBE, "tucker2", {"mode1": 2, "mode3": 2})
    assert ours.fit_percent == pytest.approx(100 * (core**2).sum() / (CUBE**2).sum(), abs=1e-8)


def test_indscal_agrees_with_tensorly_where_its_two_stimulus_matrices_do():
    stimuli = draw((9, 2))
    data = noisy(outer(0.3 + np.abs(draw((7, 2))), stimuli, stimuli), 0.1, symmetric=True)
    ours = mlinc.fit(data, "indscal", 2, options={"input": "scalar_products", "normalize": False})
    assert ours.fit_percent == pytest.approx(percent(data, tl.cp_to_tensor(parafac(data, 2, **TIGHT))), abs=1e-7)


def test_two_way_candelinc_is_the_svd_of_the_projected_table():
    data, rows, columns = draw((20, 9)), draw((20, 5)), draw((9, 4))
    result = mlinc.fit(data, "candelinc", 2, constraints={"row": {"design": rows}, "column": {"design": columns}})
    left, values, right = np.linalg.svd(rows @ np.linalg.pinv(rows) @ data @ columns @ np.linalg.pinv(columns))
    np.testing.assert_allclose(result.fitted(), left[:, :2] * values[:2] @ right[:2], atol=1e-13)
    assert figure(result, "iterations") == 0


def test_large_matrix_matches_its_svd():
    data = noisy(outer(draw((1600, 3)), draw((1550, 3))), 1)
    values = np.linalg.eigvalsh(data.T @ data)[::-1]
    assert mlinc.fit(data, "cp", 3).fit_percent == pytest.approx(100 * values[:3].sum() / values.sum(), abs=1e-8)


def test_counts_give_correspondence_analysis():
    counts = pd.read_csv(SAMPLES / "dune.csv", index_col=0).to_numpy(float)
    shares = counts / counts.sum()
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    result = mlinc.fit(counts, "dcdd", 3, options={"input": "counts"})
    np.testing.assert_allclose(np.diag(result.core), np.linalg.svdvals((shares - expected) / np.sqrt(expected))[:3])
    assert figure(result, "ss_total") == pytest.approx(((shares - expected) ** 2 / expected).sum())


def test_dissimilarities_give_classical_scaling():
    points = draw((8, 2))
    result = mlinc.fit(distances(points), "cpca", 2, options={"input": "dissimilarities"})
    np.testing.assert_allclose(
        distances(result.loadings["row"] * np.sqrt(np.diag(result.core))), distances(points), atol=1e-12
    )


def test_parameters_of_appendix_b():
    """266, 168, 380 and 135: the paper's counts, with the centring subtracted once in each."""
    levels = pd.DataFrame({"role": np.repeat(list("abcdefgh"), 8), "place": list("abcdefgh") * 8})
    additive, quick = {"attributes": levels, "formula": "role + place"}, {"starts": 1, "max_iterations": 2}
    table, stack = draw((72, 64)), distances(draw((14, 64, 5)))
    fits = [
        mlinc.fit(table, "cp", 2, preprocess=[{"center": "column"}], constraints=c) for c in ({}, {"column": additive})
    ]
    fits += [mlinc.fit(stack, "indscal", 5, constraints=c, solver=quick) for c in ({}, {"mode2": additive})]
    assert [figure(result, "parameters") for result in fits] == [266, 168, 380, 135]
    assert [figure(result, "degrees_of_freedom") for result in fits] == [4536, 4536, 28224, 28224]


@needs_shared
@pytest.mark.parametrize(
    ("job", "fit", "parameters"),
    [
        ("unconstrained", 98.78, 15),
        ("factorial_cpca", 97.72, 13),
        ("factorial", 96.77, 8),
        ("interval_cpca", 93.87, 3),
        ("interval", 93.58, 2),
        ("across_1_2", 85.78, 1),
        ("across_3_8", 93.57, 1),
    ],
)
def test_table_2_of_the_dcdd_paper(job, fit, parameters):
    result = mlinc.run(SHARED / "acceptance" / "jobs" / f"dcdd_munsell_{job}.yaml", write=False)
    assert (round(result.fit_percent, 2), figure(result, "parameters")) == (fit, parameters)

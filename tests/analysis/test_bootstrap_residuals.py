"""New data from a fit's residuals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mlinc
from mlinc.algebra.tensor import everything
from mlinc.analysis.resampling import Noise, resampled
from tests.planted import CASES
from tests.support import gappy, noisy


def samples(result, count):
    """The problem, and the new cells less the fitted values."""
    problem, solution, generator = result._findings.problem, result._findings.solution, np.random.default_rng(0)
    noise = Noise.of(problem, solution)
    cells = [resampled(problem, solution, noise, generator).data.values for _ in range(count)]
    return problem, np.array(cells) - solution.fitted()


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_new_noise_has_the_size_the_gaps_and_the_symmetry_of_the_old(case):
    whole = noisy(case.array, 0.3, symmetric=case.symmetric)
    array = gappy(whole, 0.05, symmetric=case.symmetric)
    problem, noise = samples(case.fit(array, solver={"starts": 2}, analysis={"compare": False}), 30)
    assert (np.isnan(noise) == np.isnan(problem.data.values)).all()
    counted = problem.loss.counted(noise, everything(noise.ndim))
    assert np.nanmean(counted**2) / np.mean((whole - case.array) ** 2) == pytest.approx(1, abs=0.2)
    if case.symmetric:
        np.testing.assert_allclose(noise, noise.mT, atol=1e-12)


def test_dependence_within_a_row_is_kept():
    draw = np.random.default_rng(1).standard_normal
    data = 10 * np.outer(draw(300), [1, 1, 1, 1, -1, -1, -1, -1]) + draw((300, 1)) + 0.5 * draw((300, 8))
    _, noise = samples(mlinc.fit(data, "cp", 1), 5)
    correlations = np.corrcoef(noise.reshape(-1, 8).T)
    assert correlations[np.triu_indices(8, 1)].mean() == pytest.approx(0.75, abs=0.1)  # 0.8 in the population


def test_a_row_s_own_score_has_the_standard_error_of_a_regression():
    draw = np.random.default_rng(2).standard_normal
    data = 5 * np.outer(draw(60), draw(20)) + 0.5 * draw((60, 20))
    result = mlinc.fit(data, "cp", 1, analysis={"bootstrap": 100})
    errors = result.tables["bootstrap_row"]["standard_error"] * result.core[0, 0]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize("keys", [{"preprocess": [{"center": ["row", "column"]}]}, {"options": {"input": "counts"}}])
def test_new_cells_are_centred_as_the_old(keys):
    counts = np.random.default_rng(3).poisson(np.outer(np.arange(2, 14), np.arange(1, 8))) + 1.0
    problem, noise = samples(mlinc.fit(counts, "dcdd", 2, **keys), 3)
    rows, columns = (problem.metrics.get(axis, np.ones(size)) for axis, size in enumerate(counts.shape))
    assert max(np.abs(rows @ noise).max(), np.abs(noise @ columns).max()) < 1e-10 < noise.std()


@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize("mode", [None, "row"])
def test_the_effect_of_a_covariate_is_no_noise(mode, missing):
    draw = np.random.default_rng(4).standard_normal
    z, u, loadings = draw(80), draw(80), draw(6)
    data = gappy(np.outer(u, loadings) + 0.3 * draw((80, 6)), missing)
    design = {"attributes": pd.DataFrame({"x": 0.8 * z + 0.6 * u, "z": z + 5}), "formula": "x + Condition(z)"}
    keys = {"constraints": {"row": design}, "analysis": {"bootstrap": {"mode": mode, "samples": 60}, "compare": False}}
    without, beside = (
        mlinc.fit(data + size * np.outer(z, draw(6)), "dcdd", 1, **keys).tables["bootstrap_column"]["standard_error"]
        for size in (0, 0.3 if missing else 5)
    )
    np.testing.assert_allclose(beside, without, rtol=0.5 if missing else 1e-6)


def spread_ratios(draw_data, rank=1, **keys):
    """Per mode, the bootstrap's standard errors over the spread of the loadings across fresh data."""
    keys |= {"solver": {"starts": 1, "tolerance": 1e-7}}
    fresh = [mlinc.fit(draw_data(), "cp", rank, **keys).loadings for _ in range(30)]
    result = mlinc.fit(draw_data(), "cp", rank, analysis={"bootstrap": 30}, **keys)
    variances = {mode: np.var([each[mode] for each in fresh], axis=0, ddof=1).mean() for mode in result.loadings}
    return [np.sqrt(np.mean(result.tables[f"bootstrap_{m}"]["standard_error"] ** 2) / v) for m, v in variances.items()]


MEANS = np.outer(np.linspace(1, 4, 30), np.linspace(2, 8, 14))


def test_standard_errors_under_weights():
    generator = np.random.default_rng(5)
    sizes = generator.choice([0.1, 1], MEANS.shape)
    ratios = spread_ratios(lambda: MEANS + sizes * generator.standard_normal(MEANS.shape), weights=sizes**-2)
    assert ratios == pytest.approx([1, 1], abs=0.2)


def test_standard_errors_under_huber_s_loss_ignore_spikes():
    generator = np.random.default_rng(6)

    def spiked():
        return MEANS + 0.3 * generator.standard_normal(MEANS.shape) * np.where(
            generator.random(MEANS.shape) < 0.05, 40, 1
        )

    assert spread_ratios(spiked, loss="huber") == pytest.approx([1, 1], abs=0.25)


@pytest.mark.parametrize(("shape", "unit"), [(1e9, 1), (5, 1), (1e9, 0.01)], ids=["poisson", "overdispersed", "scaled"])
def test_standard_errors_of_counts(shape, unit):
    generator = np.random.default_rng(7)
    ratios = spread_ratios(lambda: unit * generator.poisson(generator.gamma(shape, MEANS / shape)), loss="poisson")
    assert ratios == pytest.approx([1, 1], abs=0.2)


def by_treatment(sizes, seed, samples, columns=8):
    """Rank 1, with rows that are replicates of treatments. Return the result, and the true loadings."""
    generator, group = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    truth = generator.standard_normal(len(sizes))[group]
    data = np.outer(truth, np.ones(columns)) + 0.3 * generator.standard_normal((len(group), columns))
    constraints = {"row": {"attributes": pd.DataFrame({"g": group}), "formula": "C(g)"}}
    analysis = {"bootstrap": {"samples": samples}, "compare": False}
    result = mlinc.fit(data, "cp", 1, constraints=constraints, analysis=analysis)
    return result, truth * np.sign(truth @ result.loadings["row"][:, 0]) / np.linalg.norm(truth)


def test_a_treatment_has_the_degrees_of_freedom_of_its_own_replicates():
    result = by_treatment([20, 3, 3, 2], 0, 1000)[0]

    def quantiles(name, rows):
        table = result.tables[name]
        return ((table["upper"] - table["estimate"]) / table["standard_error"])[rows]

    def student(freedom):
        return stats.t.ppf(0.975, 1 / (1 / np.array(freedom) + 1 / 999))

    np.testing.assert_allclose(quantiles("bootstrap_row", [0, 20, 26]), student([19, 2, 1]))
    welch = (1 / 20 + 1 / 3) ** 2 / ((1 / 20) ** 2 / 19 + (1 / 3) ** 2 / 2)
    np.testing.assert_allclose(quantiles("intervals_coefficients_row", [0, 1]), student([19, welch]))


@pytest.mark.parametrize("replicates", [1, 3])
def test_treatments_with_few_replicates_are_covered(replicates):
    covered = []
    for seed in range(8):
        result, truth = by_treatment([12, *[replicates] * 25], seed, 40)
        table = result.tables["bootstrap_row"]
        covered += list(((table["lower"] < truth) & (truth < table["upper"]))[12::replicates])
    assert 0.91 <= np.mean(covered) <= 0.99

"""The adjusted fit and the covariates' share, beyond the matrices that test_terms.py checks against vegan."""

import numpy as np
import pandas as pd
import pytest

import mlinc
from tests.analysis.test_terms import left_by, rate
from tests.planted import CASES
from tests.support import figure, gappy, noisy

draw = np.random.default_rng(9).standard_normal


def held(x, z):
    return {"attributes": pd.DataFrame({"x": x, "z": z}), "formula": "x + Condition(z)"}


def with_constant(z):
    return np.column_stack([np.ones(len(z)), z])


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_adjusted_fit_estimates_the_signals_share(case):
    counts = ~np.eye(12, dtype=bool) if case.options.get("diagonal") == "ignore" else True
    errors = []
    for seed in range(4):
        array = noisy(case.array, 0.6, seed, symmetric=case.symmetric)
        share = 100 * (1 - (counts * (array - case.array) ** 2).sum() / (counts * array**2).sum())
        result = case.fit(array, False, solver={"starts": 1, "tolerance": 1e-6})
        errors.append([figure(result, "adjusted_fit_percent") - share, result.fit_percent - share])
    adjusted, plain = np.mean(errors, axis=0)
    assert abs(adjusted) < 0.5 * plain


def test_unrelated_design_adjusts_to_nothing():
    def study(generator):
        constraints = {"mode1": held(*generator.standard_normal((2, 10)))}
        result = mlinc.fit(generator.standard_normal((10, 4, 3)), "tucker1", {"mode1": 1}, constraints=constraints)
        return figure(result, "adjusted_fit_percent"), result.fit_percent

    assert rate(study, 40) == pytest.approx([0, 10], abs=2)


def test_covariates_of_two_modes():
    values, (x, z), (u, w) = draw((9, 7, 3)), draw((2, 9)), draw((2, 7))
    result = mlinc.fit(values, "cp", 1, constraints={"mode1": held(x, z), "mode2": held(u, w)})
    rows, columns = left_by(with_constant(z), np.eye(9)), left_by(with_constant(w), np.eye(7))
    left = np.einsum("ijk,ip,jq->pqk", values, rows, columns)
    assert figure(result, "conditioned_percent") == pytest.approx(100 * (1 - (left**2).sum() / (values**2).sum()))


def test_covariates_with_missing_cells():
    values, (x, z) = gappy(draw((15, 5)), 0.15), draw((2, 15))
    left = sum((left_by(with_constant(z)[seen], y[seen]) ** 2).sum() for y, seen in zip(values.T, ~np.isnan(values.T)))
    result = mlinc.fit(values, "cp", 1, constraints={"row": held(x, z)})
    assert figure(result, "conditioned_percent") == pytest.approx(100 * (1 - left / np.nansum(values**2)))


def test_covariances_have_their_tables_share_but_no_count_of_observations():
    values, keys = draw((8, 30)), {"modes": ["a", "b"], "constraints": {"a": held(*draw((2, 8)))}}
    table = mlinc.fit(values, "dcdd", 1, **keys)
    summary = mlinc.fit(values @ values.T, "dcdd", 1, options={"input": "covariances"}, **keys)
    assert figure(summary, "conditioned_percent") == pytest.approx(figure(table, "conditioned_percent"))
    assert figure(summary, "adjusted_fit_percent") is None


def test_model_with_a_parameter_per_cell_has_no_adjusted_fit():
    assert figure(mlinc.fit(draw((5, 3)), "cp", 3), "adjusted_fit_percent") is None

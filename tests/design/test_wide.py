"""A factor with many categories stays sparse, and gives what its dense indicators give."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlinc
from mlinc.data.attributes import Attribute
from mlinc.design.constraint import Constraint
from mlinc.design.formula import Formula
from mlinc.design.span import Span
from mlinc.design.wide import Wide, is_wide
from tests.support import outside

LEVELS, GROUPS = 330, 110


def constraint_of(text, seed=0):
    generator = np.random.default_rng(seed)
    group = generator.permutation(np.arange(LEVELS) % GROUPS)
    values = {"g": group, "h": generator.integers(3, size=LEVELS), "within": np.sin(group)}
    values |= {"x": 1e3 * generator.standard_normal(LEVELS), "z": generator.standard_normal(LEVELS)}
    attributes = {name: Attribute(name, "number", column.astype(float)) for name, column in values.items()}
    design, covariates = Formula(text, ("formula",)).designs(attributes, LEVELS)
    return Constraint(("k",), design, covariates=covariates)


@settings(max_examples=15, deadline=None)
@given(
    st.sampled_from(["C(g)", "C(g) - 1", "x + C(g) + C(h)", "C(g) + within", "C(g):x + z", "C(g) * C(h)"]),
    st.integers(0, 99),
    st.booleans(),
)
def test_span_is_that_of_the_dense_matrix(text, seed, resampled):
    whole, generator = constraint_of(text, seed).design, np.random.default_rng(seed)
    design = whole.take(generator.integers(LEVELS, size=LEVELS)) if resampled else whole
    dense, loadings = np.asarray(design.matrix), generator.standard_normal((LEVELS, 2))
    sizes = np.linalg.norm(dense, axis=0) + ~dense.any(axis=0)
    inverse = np.linalg.pinv(dense / sizes, 1e-10) / sizes[:, None]
    basis = np.asarray(design.span.basis)
    assert is_wide(design.matrix)
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-10)
    np.testing.assert_allclose(basis @ basis.T, dense @ inverse, atol=1e-9)
    np.testing.assert_allclose(design.span.coefficients(loadings), inverse @ loadings, atol=1e-8)
    rows = np.asarray(whole.matrix)
    assert (design.span.estimable(whole.matrix) == (np.abs(rows @ inverse @ dense - rows).max(axis=1) < 1e-6)).all()


def test_indicators_in_a_design_file_are_found():
    assert len(Span(np.asarray(constraint_of("C(g) + x").design.matrix)).rest) == 2


@pytest.mark.parametrize("text", ["C(g) + Condition(z + within)", "x + z + within + Condition(C(g))"])
@pytest.mark.parametrize("weighted", [False, True])
def test_covariates_are_regressed_out_whichever_side_is_wide(text, weighted):
    weights = np.random.default_rng(1).uniform(0.2, 3, LEVELS) if weighted else np.ones(LEVELS)
    constraint = constraint_of(text).in_metric(weights if weighted else None)
    columns, covariates = np.asarray(constraint.design.matrix), np.asarray(constraint.covariates.matrix)
    root = np.sqrt(weights)[:, None]
    residuals = columns - covariates @ np.linalg.lstsq(root * covariates, root * columns)[0]
    basis = np.asarray(constraint.basis)
    np.testing.assert_allclose(basis.T @ basis, np.eye(np.linalg.matrix_rank(residuals, 1e-7)), atol=1e-10)
    assert outside(basis, residuals) < 1e-8


def test_wide_matrix_acts_as_its_dense_form():
    wide = pickle.loads(pickle.dumps(constraint_of("C(g) + Condition(z)").basis))
    dense, generator = np.asarray(wide), np.random.default_rng(0)
    stack, rows = generator.standard_normal((2, 3, LEVELS, 4)), generator.integers(LEVELS, size=9)
    for use in (
        lambda m: m.T @ stack,
        lambda m: stack.mT @ m,
        lambda m: stack[0, 0, :, 0] @ m,
        lambda m: m @ np.ones(m.shape[1]),
        lambda m: m[rows],
        lambda m: m[:, 3],
        lambda m: m[:, [3, 5]],
        lambda m: m[None, 2:5],
        lambda m: (m**2).sum(axis=1),
        lambda m: np.hstack([m, 2 * m]),
        lambda m: m.max(axis=0),
    ):
        np.testing.assert_allclose(use(wide), use(dense), atol=1e-12)


@pytest.fixture
def never_dense(monkeypatch):
    dense = Wide.dense.func
    monkeypatch.setattr(Wide, "dense", property(lambda m: dense(m) if min(m.shape) <= 100 else pytest.fail("dense")))


def test_counts_by_group_have_the_inertia_of_the_groups_totals(never_dense):
    group, counts = np.arange(LEVELS) % GROUPS, 1 + np.random.default_rng(0).poisson(3, (LEVELS, 6))
    constraints = {"row": {"attributes": pd.DataFrame({"g": group}), "formula": "C(g)"}}
    result = mlinc.fit(counts, "dcdd", 2, constraints=constraints, options={"input": "counts"})

    def inertias(table):
        expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
        return np.linalg.svdvals((table - expected) / np.sqrt(expected)) ** 2

    totals = pd.DataFrame(counts).groupby(group).sum().to_numpy()
    assert result.fit_percent == pytest.approx(100 * inertias(totals)[:2].sum() / inertias(counts).sum())
    np.testing.assert_allclose(result.loadings["row"][:GROUPS], result.loadings["row"][-GROUPS:], atol=1e-12)


def test_whole_job_never_writes_the_indicators_out(here, never_dense):
    generator = np.random.default_rng(0)
    group, data = np.arange(LEVELS) % GROUPS, generator.standard_normal((LEVELS, 6))
    pd.DataFrame({"row": [f"row{n + 1}" for n in range(LEVELS)], "g": group}).to_csv("rows.csv", index=False)
    constraints = {"row": {"attributes": "rows.csv", "formula": "C(g)"}}
    results = here.run(model="cp", rank=2, data=here.wide("data.csv", data, ["row", "v"]), constraints=constraints)
    means = pd.DataFrame(data).groupby(group).transform("mean").to_numpy()
    assert results.fit.fit_percent == pytest.approx(100 * (np.linalg.svdvals(means)[:2] ** 2).sum() / (data**2).sum())
    assert (results.path / "model.npz").stat().st_size < LEVELS * GROUPS
    predicted = mlinc.predict(results.path, "rows.csv", "row").to_pandas().iloc[:, 1:]
    np.testing.assert_allclose(predicted, results.matrix("loadings_row"), atol=1e-12)


def fitted_with_tests(formula, permutations, data=None, **keys):
    generator = np.random.default_rng(0)
    group = generator.permutation(np.arange(LEVELS) % GROUPS)
    attributes = pd.DataFrame({"g": group, "h": generator.integers(3, size=LEVELS), "within": np.sin(group)})
    attributes["x"] = generator.standard_normal(LEVELS) + np.cos(group)
    if data is None:
        data = 5 + generator.standard_normal((LEVELS, 6)) + 0.1 * attributes[["x"]].to_numpy()
    constraints = {"row": {"attributes": attributes, "formula": formula}}
    result = mlinc.fit(data, "cp", 1, constraints=constraints, analysis={"permutations": permutations}, **keys)
    return result, data, attributes


def test_terms_beside_a_wide_factor_have_the_f_of_least_squares(never_dense):
    result, data, attributes = fitted_with_tests("x + C(g)", 19)
    constant, x, groups = np.ones((LEVELS, 1)), attributes[["x"]].to_numpy(), np.eye(GROUPS)[attributes["g"]]

    def left(*parts):
        return np.linalg.lstsq(np.hstack(parts), data)[1].sum()

    whole = left(x, groups)
    added = np.array([left(groups), left(constant, x), left(constant)]) - whole
    df = np.array([1, GROUPS - 1, GROUPS])
    np.testing.assert_array_equal(result.tables["tests"]["df"], df)
    np.testing.assert_allclose(result.tables["tests"]["statistic"], added / df / (whole / (LEVELS - GROUPS - 1)))


@pytest.mark.parametrize(
    ("formula", "blocks"),
    [
        ("C(g)", {}),
        ("x + C(g) + C(h) + within", {}),
        ("x * C(g)", {}),
        ("x * C(h) + C(g)", {"within": "h"}),
        ("C(g) + Condition(x)", {}),
        ("x + C(h) + within + Condition(C(g))", {"within": "g"}),
        ("x + C(g)", {"whole": "g"}),
    ],
)
@pytest.mark.parametrize("centred", [[], [{"center": "row"}]])
def test_tests_of_a_wide_factor_are_those_of_its_dense_indicators(formula, blocks, centred, monkeypatch):
    sparse = fitted_with_tests(formula, {"samples": 19, **blocks}, preprocess=centred)[0]
    monkeypatch.setattr("mlinc.design.wide.MOST_NARROW", LEVELS)
    dense = fitted_with_tests(formula, {"samples": 19, **blocks}, preprocess=centred)[0]
    for name in "tests", "comparison", "fit":
        pd.testing.assert_frame_equal(sparse.tables[name].to_pandas(), dense.tables[name].to_pandas(), rtol=1e-8)
    assert sparse.warnings == dense.warnings


def test_wide_covariates_explain_the_spread_of_their_observed_means():
    generator = np.random.default_rng(1)
    data = np.where(generator.random((LEVELS, 6)) < 0.2, np.nan, generator.standard_normal((LEVELS, 6)))
    data[:, 0] = generator.standard_normal(LEVELS)
    result, _, attributes = fitted_with_tests("x + Condition(C(g))", 0, data)
    means = pd.DataFrame(data).groupby(attributes["g"]).transform("mean").to_numpy()
    expected = 100 * (1 - np.nansum((data - means) ** 2) / np.nansum(data**2))
    assert result.tables["fit"]["conditioned_percent"][0] == pytest.approx(expected)


def test_repeated_measures_on_many_subjects_stay_sparse(never_dense):
    result = fitted_with_tests("x + Condition(C(g))", {"samples": 99, "within": "g"})[0]
    assert result.tables["tests"]["df"][0] == 1


@pytest.mark.parametrize("formula", ["C(g)", "x + C(g)"])
def test_weighted_fit_of_full_rank_is_a_regression_of_each_column(formula, never_dense):
    generator = np.random.default_rng(0)
    attributes = pd.DataFrame({"g": np.arange(LEVELS) % GROUPS, "x": generator.standard_normal(LEVELS)})
    data, weights = generator.standard_normal((LEVELS, 3)), np.exp(generator.uniform(-3, 3, (LEVELS, 3)))
    weights[:GROUPS, 0] = 0
    constraints = {"row": {"attributes": attributes, "formula": formula}}
    fitted = mlinc.fit(data, "cp", 3, constraints=constraints, weights=weights, solver={"starts": 2}).fitted()
    design = np.column_stack([np.eye(GROUPS)[attributes["g"]], attributes["x"] * ("x" in formula)])
    for column, root, found in zip(data.T, np.sqrt(weights.T), fitted.T):
        slopes = np.linalg.lstsq(root[:, None] * design, root * column)[0]
        np.testing.assert_allclose(found, design @ slopes, atol=1e-6)


def test_bootstrap_of_residuals_stays_sparse(never_dense, monkeypatch):
    monkeypatch.setattr("mlinc.analysis.resampling_rows.MOST_EXACT", LEVELS - 1)
    generator, group = np.random.default_rng(0), np.arange(LEVELS) % GROUPS
    truth = generator.standard_normal(GROUPS)[group]
    data = np.outer(truth, np.ones(6)) + 0.3 * generator.standard_normal((LEVELS, 6))
    constraints = {"row": {"attributes": pd.DataFrame({"g": group}), "formula": "C(g)"}}
    result = mlinc.fit(data, "cp", 1, constraints=constraints, analysis={"bootstrap": {"samples": 40}})
    table, truth = result.tables["bootstrap_row"], truth / np.linalg.norm(truth)
    truth *= np.sign(truth @ result.loadings["row"][:, 0])
    assert 0.9 < np.mean((table["lower"] < truth) & (truth < table["upper"])) < 0.995

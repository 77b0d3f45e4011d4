"""Condition() in a formula, against vegan and against least squares by hand."""

import numpy as np
import pandas as pd
import pytest

import mlinc
from mlinc.inputs import read_inputs
from mlinc.job.source import load
from tests.support import SAMPLES, distances, outside

# The first two axes' share of the total inertia in rda and in cca, from r/partial.R.
VEGAN = {
    "management + Condition(moisture)": (21.92247170, 18.57565341),
    "management + Condition(soil_depth)": (26.13996124, 21.70397005),
    "manure * soil_depth + Condition(use + moisture)": (13.75436356, 12.44096990),
    "Condition(use) + management + Condition(moisture)": (17.10143168, 15.05228966),
    ". + Condition(use)": (36.62528030, 29.51124095),
    "soil_depth + manure + Condition(use:moisture + use)": (12.79829433, 12.27434321),
    "Condition(management)": (28.16984090, 30.74688357),
}
DUNE = pd.read_csv(SAMPLES / "dune.csv", index_col=0)
SITES = pd.read_csv(SAMPLES / "dune_sites.csv", index_col=0)
RDA = {"model": "candelinc", "preprocess": [{"center": "site"}]}
CCA = {"model": "dcdd", "options": {"input": "counts"}}


def job(formula, method=RDA, **more):
    constraint = {"attributes": str(SAMPLES / "dune_sites.csv"), "formula": formula, **more}
    data = {"path": str(SAMPLES / "dune.csv"), "modes": ["site", "species"]}
    return {"data": data, "rank": 2, "constraints": {"site": constraint}, **method}


def residualised(columns, covariates, metric):
    given = np.column_stack([np.ones(len(columns)), covariates])
    return columns - given @ np.linalg.solve(given.T @ metric @ given, given.T @ metric @ columns)


@pytest.mark.parametrize("formula", VEGAN)
def test_fit_is_that_of_vegan_s_partial_analyses(formula):
    fits = [mlinc.run(job(formula, method), write=False).fit_percent for method in (RDA, CCA)]
    np.testing.assert_allclose(fits, VEGAN[formula], atol=1e-7)


def test_covariates_are_regressed_out_in_a_metric_that_is_a_matrix():
    root = np.random.default_rng(0).standard_normal((20, 20))
    metric = root @ root.T + np.eye(20)
    constraints = {"row": {"attributes": SITES.reset_index(drop=True), "formula": "manure + Condition(soil_depth)"}}
    result = mlinc.fit(DUNE.to_numpy(), "dcdd", 1, constraints=constraints, options={"metrics": {"row": metric}})
    expected = residualised(SITES[["manure"]].to_numpy(float), SITES.soil_depth, metric)
    assert outside(expected, result.loadings["row"]) < 1e-10


def test_a_sample_is_residualised_with_its_own_masses():
    levels = np.array([0, 0, 1, 3, 4, 7, 7, 7, *range(8, 20)])
    counts = DUNE.to_numpy(float)[levels]
    study = read_inputs(load(job("manure + moisture + Condition(soil_depth)", CCA))).study
    ((_, constraint),) = study.sample(0, levels).constraints
    sites = SITES.iloc[levels]
    expected = residualised(sites[["manure", "moisture"]].to_numpy(float), sites.soil_depth, np.diag(counts.sum(1)))
    assert constraint.basis.shape == (20, 2)
    assert outside(expected, constraint.basis) < 1e-10


@pytest.mark.parametrize("method", [RDA, CCA], ids=["rda", "cca"])
def test_coefficients_parts_and_predictions_give_the_loadings(here, method):
    results = here.run(**job("manure + use + Condition(moisture)", method))
    loadings, coefficients = results.matrix("loadings_site"), results["coefficients_site"].set_index("term")
    assert list(coefficients.index[:3]) == ["Intercept", "Condition(moisture)", "manure"]
    columns = np.column_stack([np.ones(20), SITES.moisture, SITES.manure, pd.get_dummies(SITES.use).iloc[:, 1:]])
    np.testing.assert_allclose(columns @ coefficients, loadings, atol=1e-12)
    np.testing.assert_allclose(results["parts_site"].groupby("site")[["dim1", "dim2"]].sum(), loadings, atol=1e-12)
    SITES.iloc[[4, 11]].to_csv("new.csv")
    predicted = mlinc.predict(results.path, "new.csv", "site").to_pandas().iloc[:, 1:]
    np.testing.assert_allclose(predicted, loadings[[4, 11]], atol=1e-12)


@pytest.mark.parametrize("name", ["candelinc", "tuckals3", "lincinds", "dedicom"])
def test_every_family_keeps_its_loadings_to_the_residual_of_the_design(name):
    generator = np.random.default_rng(0)
    attributes = pd.DataFrame(generator.standard_normal((7, 3)) + 5, columns=list("xyz"))
    array = generator.standard_normal((3, 7, 7))
    array, rank = distances(array) if name == "lincinds" else array, [2, 2, 2] if name == "tuckals3" else 2
    constraints = {"b": {"attributes": attributes, "formula": "x + y + Condition(z)"}}
    result = mlinc.fit(array, name, rank, modes=list("abc"), constraints=constraints, solver={"starts": 2})
    expected = residualised(attributes[["x", "y"]].to_numpy(), attributes.z, np.eye(7))
    assert outside(expected, result.loadings["b"]) < 1e-10


def test_terms_can_be_left_out_in_turn():
    ((_, constraint),) = read_inputs(load(job("management + manure + Condition(moisture)"))).study.problem.constraints
    assert constraint.design.testable == ["management", "manure"]
    assert constraint.covariates.columns == ["Intercept", "Condition(moisture)"]
    expected = residualised(SITES[["manure"]].to_numpy(float), SITES.moisture, np.eye(20))
    assert outside(expected, constraint.without("management").basis) < 1e-12
    assert constraint.without("management").without("manure").basis.shape == (20, 0)


@pytest.mark.parametrize(
    ("formula", "more", "message"),
    [
        ("I(2 * manure + 1) + Condition(manure)", {}, "Its covariates explain all else"),
        ("use + Condition(manure)", {"nonnegative": True}, "add up to 0"),
    ],
)
def test_what_leaves_no_loadings_is_refused(here, formula, more, message):
    assert message in here.refusal(**job(formula, **more))

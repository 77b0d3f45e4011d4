"""Cell weights, against direct minimisation and against missing cells."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlinc
from tests.direct import FAMILIES, drawn, symmetric_like
from tests.support import codes, figure


def weights_for(family, array, seed=1):
    return symmetric_like(family, np.exp(np.random.default_rng(seed).standard_normal(array.shape)))


@pytest.mark.parametrize("name", FAMILIES)
def test_fit_is_that_of_direct_minimisation(name):
    family, parts, array = drawn(name)
    weights = weights_for(family, array)
    result = family.fit(array, weights=weights)
    loss = (weights * (array - result.fitted()) ** 2).sum()
    assert loss == pytest.approx(family.least(lambda model, _: [weights**0.5 * (array - model)], parts), rel=1e-6)
    assert result.fit_percent == pytest.approx(100 * (1 - loss / (weights * array**2).sum()), abs=1e-9)
    assert result.tables["fit_a"]["ss_residual"].sum() == pytest.approx(loss)
    assert "weighted sum of squares" in result.summary()[0]


@pytest.mark.parametrize("name", FAMILIES)
def test_weights_of_0_and_1_are_missing_cells(name):
    family, _, array = drawn(name)
    kept = symmetric_like(family, np.random.default_rng(2).random(array.shape)) > 0.1
    steps = [] if "input" in family.options else [{"scale": "b"}]
    weighted = family.fit(np.where(kept, array, 1e6), weights=kept * 1.0, preprocess=steps)
    missing = family.fit(np.where(kept, array, np.nan), preprocess=steps)
    assert list(weighted.tables["fit"].rows()) == list(missing.tables["fit"].rows())


@settings(max_examples=8)
@given(st.sampled_from(["cp", "tuckals3", "dedicom"]), st.floats(1e-6, 1e6))
def test_equal_weights_of_any_size_are_no_weights(name, weight):
    family, _, array = drawn(name)
    weighted, plain = family.fit(array, weights=np.full(array.shape, weight)), family.fit(array)
    assert weighted.fit_percent == pytest.approx(plain.fit_percent, abs=1e-7)
    shares = [result.tables["components"]["share_percent"] for result in (weighted, plain)]
    assert shares[0] == pytest.approx(shares[1], abs=1e-3)


def test_weights_with_a_tie():
    family, parts, array = drawn("dcdd")
    weights = weights_for(family, array)
    across = {"mode": "a", "equations": [{name: {"1": 1, "2": -1}} for name in ("one", "two")]}
    result = family.fit(array, rank=None, weights=weights, dimensions={"one": {}, "two": {}}, across=across)
    least = family.least(lambda _, p: [weights**0.5 * (array - p[0][[0, 0, *range(2, 8)]] @ p[1].T)], parts)
    assert figure(result, "ss_residual") == pytest.approx(least, rel=1e-6)


def test_weights_with_skew_weight_and_an_ignored_diagonal():
    family, parts, array = drawn("dedicom")
    weights = weights_for(family, array)

    def residuals(model, _):
        errors = weights**0.5 * (array - model) * (1 - np.eye(6))
        return [(errors + errors.mT) / 2, 3 * (errors - errors.mT) / 2]

    result = family.fit(array, weights=weights, options={"skew_weight": 3, "diagonal": "ignore"})
    assert figure(result, "ss_residual") == pytest.approx(family.least(residuals, parts), rel=1e-6)


def test_a_subject_of_weight_2_counts_twice():
    generator = np.random.default_rng(3)
    maps = generator.standard_normal((7, 2)) * generator.random((4, 1, 2)) + 0.1 * generator.random((4, 7, 2))
    array = np.linalg.norm(maps[:, :, None] - maps[:, None], axis=3)
    weights = np.array([2, 1, 1, 1])[:, None, None] * (1 - np.eye(7))
    twice = mlinc.fit(array[[0, 0, 1, 2, 3]], "lincinds", 2)
    assert mlinc.fit(array, "lincinds", 2, weights=weights).fit_percent == pytest.approx(twice.fit_percent, abs=1e-7)


def test_file_is_matched_by_label_and_follows_dropped_levels(here):
    family, _, array = drawn("cp")
    weights, data = weights_for(family, array), here.wide("data.csv", array, "abc")
    labels = [[f"{mode}{n + 1}" for n in range(size)][::-1] for mode, size in zip("abc", array.shape)]
    here.wide("weights.csv", weights[::-1, ::-1, ::-1], "abc", labels)
    job = {"model": "cp", "data": data, "weights": "weights.csv", "rank": 2, "preprocess": [{"drop": {"a": ["a1"]}}]}
    expected = family.fit(array[1:], weights=weights[1:]).fit_percent
    assert mlinc.run(job, write=False).fit_percent == pytest.approx(expected)


def test_level_whose_weights_are_all_0_is_left_out():
    family, _, array = drawn("cp")
    weights = weights_for(family, array)
    weights[2] = 0
    result = family.fit(array, weights=weights)
    assert "left_out" in codes(result)
    assert result.labels["a"] == ["1", "2", "4", "5", "6"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("r2,1,-2", "weights.csv:3: the cell of row 'r2', column 'y' has a negative weight"),
        ("r2,1,", "weights.csv:3: the cell of row 'r2', column 'y' has no weight"),
        ("r2,1,inf", "weights.csv:3: in the weights"),
        ("r9,1,2", "only the data have 'r2', and only the weights have 'r9'"),
    ],
)
def test_bad_weights_are_named(here, row, message):
    here.write("data.csv", "row,x,y\nr1,1,2\nr2,3,5\nr3,2,7\n")
    here.write("weights.csv", f"row,x,y\nr1,1,1\n{row}\nr3,1,1\n")
    outcome = here.mlinc("run", here.job(model="cp", data="data.csv", weights="weights.csv", rank=1))
    assert outcome.exit_code == 2
    assert message in outcome.stderr

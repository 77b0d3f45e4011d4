"""tests.csv against vegan, against regressions written out, and on the rows of a study with a known answer."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist, squareform

import mlinc
from tests.planted import CASES
from tests.support import SAMPLES, codes, figure, frame, gappy, noisy

VEGAN = json.loads(Path(__file__).with_name("vegan.json").read_text())  # made by vegan.R
DUNE = pd.read_csv(SAMPLES / "dune.csv", index_col=0).to_numpy(float)
SITES = pd.read_csv(SAMPLES / "dune_sites.csv").drop(columns="site").assign(pair=np.arange(20) // 2)
# vegan shuffles the data's residuals and mlinc the term's, so where something is held their p values differ a little.
OTHER_SCHEME = {"rda": 0.01, "dbrda": 0.01, "cca": 0.03}
every_model = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def fitted(values, formula, attributes, permutations=99, model="cp", rank=1, **keys):
    constraints = {"site": {"attributes": pd.DataFrame(attributes), "formula": formula}}
    keys = {"modes": ["site", "species"], "constraints": constraints} | keys
    if model == "cp":
        keys = {"preprocess": [{"center": "site"}]} | keys
    return mlinc.fit(values, model, rank, analysis={"permutations": permutations}, **keys)


def rows(result):
    return frame(result, "tests").set_index("term")


def assert_as_vegan(table, expected, slack=0.0):
    for term, (df, statistic, p_value) in expected.items():
        assert (table.df[term], table.statistic[term]) == (df, pytest.approx(statistic, rel=1e-8))
        assert (
            abs(table.p_value[term] - p_value)
            < 4 * (p_value * (1 - p_value) * (1 / 5000 + 1 / 10000)) ** 0.5 + 0.001 + slack
        )


def left_by(design, values):
    return values - design @ np.linalg.lstsq(design, values)[0]


def pseudo_f(values, held, tested):
    """Column by column, over the cells that are there."""
    sums = np.zeros(4)
    for column in values.T:
        seen = ~np.isnan(column)
        designs = held[seen], np.column_stack([held, tested])[seen]
        (small, large), ranks = (
            ((left_by(x, column[seen]) ** 2).sum() for x in designs),
            map(np.linalg.matrix_rank, designs),
        )
        fewer, more = ranks
        sums += small - large, more - fewer, large, seen.sum() - more
    return sums[0] / sums[1] / (sums[2] / sums[3])


@pytest.mark.parametrize("name", [name for name in VEGAN if "+" in name])
def test_terms_are_vegans(name):
    method, formula = name.split(" ", 1)
    keys = {"rda": {}, "cca": {"model": "dcdd", "options": {"input": "counts"}}}.get(method)
    values = DUNE
    if keys is None:
        values, keys = squareform(pdist(DUNE, "braycurtis")), {"model": "dcdd", "options": {"input": "dissimilarities"}}
    expected = VEGAN[name]
    result = fitted(values, formula, SITES, 4999, rank=expected["tests"]["(all)"][0], **keys)
    assert_as_vegan(rows(result), expected["tests"], slack=OTHER_SCHEME[method])
    if method != "cca" and "Condition" not in formula:  # with nothing held and no masses, the two schemes are one
        assert_as_vegan(rows(result), {"(all)": expected["tests"]["(all)"]})
    if "Condition" in formula:
        assert figure(result, "conditioned_percent") == pytest.approx(expected["conditioned"], rel=1e-8)
    if method != "dbrda":  # for cca, vegan estimates the adjustment by permutation
        near = 1e-7 if method == "rda" else 0.5
        assert figure(result, "adjusted_fit_percent") == pytest.approx(expected["adjusted"], abs=near)


def test_main_effects_are_tested_without_their_interaction():
    table, one, other = (
        rows(fitted(DUNE, "use * moisture", SITES, 4999)),
        *(VEGAN[f"rda {formula}"]["tests"] for formula in ("use * moisture", "moisture * use")),
    )
    assert_as_vegan(table, {term: one[term] for term in ("use:moisture", "(all)")}, OTHER_SCHEME["rda"])
    assert table.statistic[["moisture", "use"]].tolist() == pytest.approx([one["moisture"][1], other["use"][1]])


@pytest.mark.parametrize("scheme", [{"within": "management"}, {"whole": "pair"}], ids=["within", "whole"])
def test_restricted_permutations_are_vegans(scheme):
    result = fitted(DUNE, "soil_depth + use", SITES, {"samples": 4999, **scheme})
    assert_as_vegan(rows(result), {"(all)": VEGAN[f"rda {next(iter(scheme))}"]["tests"]["(all)"]})


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.15]), st.sampled_from([1, 4, 6]))
def test_p_is_that_of_the_regressions_written_out(seed, missing, columns):
    draw = np.random.default_rng(seed).standard_normal
    values, (x, z) = draw((5, columns)) + 100, draw((2, 5))
    values[:, 1:] = gappy(values[:, 1:], missing, seed)
    values[:, np.isnan(values).sum(axis=0) > 1] = draw((5, 1))
    held = np.column_stack([np.ones(5), z])
    added = left_by(held, x)
    statistics = np.array([pseudo_f(values, held, added[list(order)]) for order in itertools.permutations(range(5))])
    result = mlinc.fit(
        values,
        "cp",
        1,
        constraints={"row": {"design": np.column_stack([x, z])}},
        analysis={"permutations": 999},
        solver={"starts": 1, "max_iterations": 2},
    )
    table = rows(result)
    assert table.statistic["x1"] == pytest.approx(statistics[0], rel=1e-4)
    assert table.p_value["x1"] == pytest.approx((statistics >= statistics[0]).mean(), abs=0.01)


def test_category_that_a_column_never_observed_costs_it_a_degree_of_freedom():
    values, group = np.random.default_rng(0).standard_normal((12, 4)), np.repeat(list("abc"), 4)
    values[:4, 0] = np.nan
    table = rows(fitted(values, "g", {"g": group}, 1))
    indicators = (group[:, None] == np.array(["a", "b"])).astype(float)
    assert table.statistic["g"] == pytest.approx(pseudo_f(values, np.ones((12, 1)), indicators), rel=1e-6)


@every_model
@pytest.mark.parametrize("missing", [0, 0.1])
def test_every_model_finds_its_design_and_not_a_stranger(case, missing):
    array = gappy(noisy(case.array, 0.3, symmetric=case.symmetric), missing, symmetric=case.symmetric)
    design = np.column_stack([case.truth, np.random.default_rng(3).standard_normal(12)])
    keys = {"analysis": {"permutations": 19}, "solver": {"starts": 1, "max_iterations": 5}}
    table = rows(case.fit(array, False, constraints={"a": {"design": design}}, **keys))
    assert table.index.tolist() == ["x1", "x2", "x3", "(all)"]
    assert table.df.tolist() == [1, 1, 1, 3]
    assert table.p_value["(all)"] == 0.05
    assert table.statistic["x3"] < 4 < table.statistic[["x1", "x2"]].min()


@pytest.mark.parametrize("missing", [0, 1])
def test_other_mode_is_held_to_its_design(missing):
    draw = np.random.default_rng(0).standard_normal
    values, x, h = draw((14, 3, 6)), draw((14, 1)), np.linalg.qr(draw((6, 2))).Q
    values[:, 0] = np.nan if missing else values[:, 0]  # whole fibres, so that the projection stays exact
    values[0, 0] = 1
    constraints = {"mode1": {"design": x}, "mode3": {"design": h}}
    result = mlinc.fit(values, "cp", 1, constraints=constraints, analysis={"permutations": 1})
    expected = pseudo_f((values[:, missing:] @ h).reshape(14, -1), np.ones((14, 1)), x)
    assert result.tables["tests"]["statistic"][0] == pytest.approx(expected, rel=1e-6)


def test_dimension_is_tested_given_the_designs_of_the_others():
    draw = np.random.default_rng(1).standard_normal
    z, u, ones = draw((20, 1)), draw((20, 1)), np.ones((20, 1))
    values, x = 2 * z @ draw((1, 6)) + draw((20, 6)), z + 0.3 * u
    dimensions = {name: {"constraints": {"row": {"design": design}}} for name, design in (("one", z), ("two", x))}
    result = mlinc.fit(values, "dcdd", dimensions=dimensions | {"rest": {}}, analysis={"permutations": 19})
    table = frame(result, "tests").query("term == '(all)'").set_index("dimension")
    assert table.statistic["two"] == pytest.approx(pseudo_f(values, np.hstack([ones, z]), x))
    assert table.statistic["one"] == pytest.approx(pseudo_f(values, np.hstack([ones, x]), z))


def test_metrics_give_the_f_of_generalised_least_squares():
    generator = np.random.default_rng(2)
    values, x, root = (generator.standard_normal(shape) for shape in ((10, 4), (10, 1), (10, 10)))
    weights = 1 + generator.random(4)
    keys = {"options": {"metrics": {"row": root.T @ root, "column": weights}}, "analysis": {"permutations": 9}}
    table = rows(mlinc.fit(values, "dcdd", 1, constraints={"row": {"design": x}}, **keys))
    assert table.statistic["x1"] == pytest.approx(
        pseudo_f(root @ values * weights**0.5, root @ np.ones((10, 1)), root @ x)
    )


def test_covariances_are_tested_as_their_table():
    draw = np.random.default_rng(3).standard_normal
    values, keys = draw((30, 9)), {"constraints": {"a": {"design": draw((9, 2))}}, "analysis": {"permutations": 9}}
    table = rows(mlinc.fit(values.T, "dcdd", 1, modes=["a", "b"], **keys))
    summary = mlinc.fit(values.T @ values, "dcdd", 1, modes=["a", "b"], options={"input": "covariances"}, **keys)
    pd.testing.assert_frame_equal(rows(summary), table)


def test_cell_weights_give_the_f_of_weighted_regressions():
    generator = np.random.default_rng(4)
    values, design, roots = (generator.standard_normal(shape) for shape in ((10, 3), (10, 2), (10, 3)))
    roots = 1e-4 * np.exp(roots)
    keys = {"weights": roots**2, "analysis": {"permutations": 1}, "solver": {"starts": 1}}
    table = rows(mlinc.fit(values, "cp", 1, constraints={"row": {"design": design}}, **keys))
    columns = np.column_stack([np.ones(10), design[:, ::-1]])
    small, large = (
        sum((left_by(root[:, None] * columns[:, :count], root * y) ** 2).sum() for y, root in zip(values.T, roots.T))
        for count in (2, 3)
    )
    assert table.statistic["x1"] == pytest.approx((small - large) / (large / 7), rel=1e-6)


@pytest.mark.parametrize("loss", ["huber", "poisson"])
def test_another_loss_is_refitted(loss):
    generator = np.random.default_rng(0)
    x, stranger = generator.random((2, 16))
    counts = generator.poisson(np.outer(1 + 3 * x, [2, 5, 9, 4])).astype(float)
    counts[3, 1] += 500 * (loss == "huber")  # which would drown the effect under least squares
    keys = {"loss": loss, "preprocess": [], "solver": {"starts": 1}}
    result = fitted(counts, "x + stranger", {"x": x, "stranger": stranger}, 9, **keys)
    assert (rows(result).p_value == 0.1).tolist() == [True, False, True]
    assert rows(result).statistic["(all)"] == pytest.approx(result.fit_percent / (100 - result.fit_percent), rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "blank", "reason"),
    [
        ("moisture + I(2 * moisture) + use", ["moisture", "I(2 * moisture)"], "already accounts for it"),
        ("C(site)", ["C(site)", "(all)"], "no residual is left"),
        ("Condition(moisture)", ["(all)"], "no term beyond"),
    ],
)
def test_row_that_cannot_be_tested_is_blank_with_its_reason(formula, blank, reason):
    result = fitted(DUNE, formula, SITES, 19)
    assert rows(result).query("p_value.isna()").index.tolist() == blank
    assert [reason in notice.message for notice in result.warnings if notice.code == "not_tested"] == [True]


def test_design_file_with_a_constant_and_every_indicator():
    design = pd.get_dummies(SITES[["moisture", "management"]], dtype=float).assign(one=1.0)
    result = mlinc.fit(DUNE, "cp", 1, constraints={"row": {"design": design}}, analysis={"permutations": 19})
    assert rows(result).df.tolist() == [1, 0, 0, 0, 0, 4]
    assert rows(result).statistic["(all)"] == pytest.approx(VEGAN["rda management + moisture"]["tests"]["(all)"][1])
    assert "not_tested" not in codes(result)


def test_words_name_the_mode_and_the_term():
    result = fitted(DUNE, "management + moisture + use", SITES, 999)
    words = " ".join(result.summary())
    assert "For site, given the other terms, there is no evidence of an effect of use (F = " in words
    assert "For site, there is evidence of an effect of the design as a whole (F = " in words
    assert "no more than" not in words
    assert not codes(result)


# Rates over seeded studies. Of 100 true nulls, a test of level 5% rejects more than 11 once in 200 times.


def rate(study, count=100):
    return np.mean([study(np.random.default_rng([5, number])) for number in range(count)], axis=0)


def test_unrelated_design_is_not_carried_by_a_real_one():
    def study(generator):
        real, unrelated = generator.standard_normal((24, 2)), generator.standard_normal((15, 3))
        values = real @ generator.standard_normal((2, 15)) + generator.standard_normal((24, 15))
        constraints = {"row": {"design": real}, "column": {"design": unrelated}}
        result = mlinc.fit(values, "cp", 2, constraints=constraints, analysis={"permutations": 19})
        return frame(result, "tests").query("term == '(all)'").p_value <= 0.05

    found, false = rate(study)
    assert found > 0.95
    assert 0.01 <= false <= 0.11


def test_level_holds_with_few_levels_and_many_cells():
    """Shuffling the data's residuals instead of the term's would hardly ever reject here."""

    def study(generator):
        design = generator.standard_normal((12, 5))
        values = np.outer(design[:, 0], generator.standard_normal(200)) + generator.standard_normal((12, 200))
        result = mlinc.fit(values, "cp", 1, constraints={"row": {"design": design}}, analysis={"permutations": 19})
        return np.mean(np.array(result.tables["tests"]["p_value"][1:5]) <= 0.05)

    assert 0.025 <= rate(study) <= 0.08


def test_level_holds_where_the_masses_differ_widely():
    def study(generator):
        design = generator.standard_normal((20, 5))
        means = np.exp(1.2 * generator.standard_normal((20, 1)) + 0.5 * np.outer(design[:, 0], np.linspace(-1, 1, 15)))
        counts = generator.poisson(8 * means * generator.gamma(2, 0.5, means.shape))
        counts[:, 0] += 1
        keys = {"options": {"input": "counts"}, "analysis": {"permutations": 19}}
        result = mlinc.fit(counts, "dcdd", 1, constraints={"row": {"design": design}}, **keys)
        return np.mean(np.array(result.tables["tests"]["p_value"][1:5]) <= 0.05)

    assert 0.025 <= rate(study) <= 0.08


def test_covariate_that_is_held_leaves_the_power_to_its_term():
    def study(generator):
        (z, u), (a, b) = generator.standard_normal((2, 24)), generator.standard_normal((2, 10))
        values = 1.5 * np.outer(z, a) + generator.standard_normal((24, 10))
        attributes = {"x": 0.8 * z + 0.6 * u, "z": z}
        results = (
            fitted(cells, "x + Condition(z)", attributes, 19) for cells in (values + 0.7 * np.outer(u, b), values)
        )
        return [rows(result).p_value["x"] <= 0.05 for result in results]

    found, false = rate(study)
    assert found > 0.9
    assert 0.01 <= false <= 0.11


@pytest.mark.parametrize("categories", [5, 150])
def test_timestamp_is_tested_as_the_seconds_since_the_start(categories):
    generator = np.random.default_rng(0)
    values, seconds = generator.standard_normal((450, 6)), generator.integers(0, 40, 450)
    columns = {"group": [f"g{row % categories}" for row in range(450)], "x": generator.standard_normal(450)}
    late, early = (rows(fitted(values, "t + x + group", columns | {"t": start + seconds})) for start in (1.7e9, 0))
    assert list(late.df) == list(early.df) == [1, 1, categories - 1, categories + 1]
    np.testing.assert_allclose(late.statistic, early.statistic, rtol=1e-5)
    both = rows(fitted(values, "t + since + group", columns | {"t": 1.7e9 + seconds, "since": seconds}))
    assert list(both.df) == [0, 0, categories - 1, categories]

"""Blocks and plots, the p value of the fit, and the same tests wherever the array and the work are."""

import itertools

import numpy as np
import pandas as pd
import pytest

import mlinc
from mlinc.analysis import permutations, term_scatter
from mlinc.analysis.blocks import Scheme
from mlinc.job.tests import Permutations
from mlinc.solvers.driver import Settings
from tests.analysis.test_terms import DUNE, SITES, fitted, rate, rows
from tests.planted import CASES
from tests.support import codes, noisy

draw = np.random.default_rng(4).standard_normal
PLOTS = {"plot": np.repeat(np.arange(12), 3), "treated": np.repeat(["no", "yes"], 18), "time": [1, 2, 3] * 12}
TINY = {"memory_limit": "1KB", "starts": 1}


def warning(result, code):
    (message,) = (notice.message for notice in result.warnings if notice.code == code)
    return message


@pytest.mark.parametrize("samples", [40, 999])
def test_orders_keep_plots_whole_and_in_their_blocks(samples):
    layouts = np.array([[[0, 5], [1, 6], [2, 7]], [[3, 8], [4, 9], [10, 11]]]), np.array([[[12], [13]]])
    scheme = Scheme(0, layouts, Permutations(samples=samples), Settings())
    plots = [[list(plot) for plot in block] for layout in layouts for block in layout]
    allowed = set()
    for moves in itertools.product(*map(itertools.permutations, plots)):
        order = np.empty(14, int)
        for block, move in zip(plots, moves):
            order[np.ravel(block)] = np.ravel(move)
        allowed.add(tuple(order))
    orders = scheme.orders(range(scheme.count))
    assert (scheme.possible, scheme.count) == (72, min(samples + 1, 72))
    assert list(orders[0]) == list(range(14))
    assert set(map(tuple, orders)) <= allowed
    assert len(set(map(tuple, orders))) >= (72 if scheme.exhaustive else 20)
    np.testing.assert_array_equal(scheme.orders(range(7, 33)), orders[7:33])


def test_before_and_after_in_eight_patients():
    values = np.repeat(3 * draw((8, 5)), 2, axis=0) + np.tile([[0], [2]], (8, 5)) + 0.5 * draw((16, 5))
    attributes = {"patient": np.repeat(list("ABCDEFGH"), 2), "time": ["pre", "post"] * 8}
    result = fitted(values, "time + Condition(patient)", attributes, {"within": "patient"})
    assert rows(result).p_value["time"] == result.tables["comparison"]["p_value"][0] == 1 / 128


def test_treatment_of_plots_without_effect():
    def study(generator):
        values = np.repeat(generator.standard_normal((12, 8)), 3, axis=0) + generator.standard_normal((36, 8))
        results = [fitted(values, "treated", PLOTS, {"samples": 19, **plots}) for plots in ({"whole": "plot"}, {})]
        return [result.tables[name]["p_value"][0] <= 0.05 for result in results for name in ("tests", "comparison")]

    rates = rate(study)
    assert all(0.01 <= each <= 0.11 for each in rates[:2])
    assert all(rates[2:] > 0.3)


def test_term_that_no_permutation_moves_has_no_p_value():
    values = draw((36, 4))
    inside, between = (fitted(values, "treated * time", PLOTS, {role: "plot"}) for role in ("within", "whole"))
    assert rows(inside).query("p_value.isna()").index.tolist() == ["treated"]
    assert "'treated': no permutation changes it, as it is constant within each plot" in warning(inside, "not_tested")
    assert rows(between).query("p_value.isna()").index.tolist() == ["time"]
    assert "use within: plot" in warning(between, "not_tested")
    assert "'treated:time' varies within each plot" in warning(between, "varies_within_plots")


def test_too_few_permutations_are_said():
    six = {"plot": np.repeat(np.arange(6), 2), "treated": np.repeat(["no", "yes"], 6)}
    result = fitted(draw((12, 4)) + np.repeat([[0], [9]], 6, axis=0), "treated", six, {"whole": "plot"})
    assert rows(result).p_value["treated"] == 0.1  # 720 orders, but only ten ways to split six plots in halves
    assert "at least 0.1. That takes more replicates" in warning(result, "few_permutations")
    assert "asks for only 9" in warning(fitted(DUNE, "moisture", SITES, 9), "few_permutations")
    assert "few_permutations" not in codes(fitted(DUNE, "moisture", SITES, 19))


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        ({"within": "site"}, "each of its blocks holds only one level of 'site'"),
        ({"within": "plot", "whole": "plot"}, "each of its blocks holds only one plot"),
        ({"whole": "field"}, "puts all of 'site' in one plot"),
        ({"whole": "uneven"}, "Plots of unequal size cannot be exchanged"),
        ({"within": "plot"}, "nothing to test: no permutation changes it, as it is constant within each plot"),
        ({"whole": "plots"}, "no mode with a design has such an attribute. Did you mean 'plot'"),
    ],
)
def test_blocks_that_allow_no_test_are_refused(scheme, message):
    attributes = PLOTS | {"field": ["f"] * 36, "uneven": np.arange(36) // 5}
    with pytest.raises(mlinc.InputError, match=message):
        fitted(draw((36, 4)), "treated", attributes, scheme)


def test_no_permutations_ask_for_no_design():
    assert "tests" not in mlinc.fit(DUNE, "cp", 1, analysis={"permutations": 0}).tables


@pytest.mark.parametrize("formula", ["soil_depth + use", "0 + soil_depth + manure", "use + Condition(manure)"])
@pytest.mark.parametrize("kind", ["table", "counts", "scalar_products", "covariances", "two designs"])
def test_closed_form_gives_the_p_value_of_refits(formula, kind, monkeypatch):
    generator = np.random.default_rng(0)
    values, keys = generator.poisson(3, (20, 30)), {"model": "dcdd", "options": {"input": kind}}
    if kind in ("scalar_products", "covariances"):
        values = np.cov(values)
    elif kind == "two designs":
        site, species = {"attributes": SITES, "formula": formula}, {"design": generator.standard_normal((30, 3))}
        keys = {"constraints": {"site": site, "species": species}}
    with monkeypatch.context() as patched:
        patched.setattr(permutations, "fit", None)
        quick = fitted(values, formula, SITES, 29, **keys).tables["comparison"]["p_value"]
    monkeypatch.setattr(permutations, "_has_closed_form", lambda problem, solution: False)
    assert quick == fitted(values, formula, SITES, 29, **keys).tables["comparison"]["p_value"]


@pytest.mark.parametrize("name", ["candelinc-2", "candelinc-3", "lincinds", "dcdd-symmetric"])
@pytest.mark.parametrize("room", [20, 10**6])
def test_streamed_array_has_the_same_tests(here, name, room, monkeypatch):
    case = CASES[name]
    monkeypatch.setattr("mlinc.algebra.streamed.Streamed.has_room_for", lambda self, cells: cells <= room)
    np.save("x.npy", noisy(case.array, 1, symmetric=case.symmetric))
    here.wide("a.csv", case.design, ["a", "x"], [list(map(str, range(1, 13))), list("pqrst")])
    job = {"model": case.model, "data": {"path": "x.npy", "modes": case.modes}, "rank": 1, "options": case.options}
    job |= {"constraints": {"a": {"attributes": "a.csv", "formula": "p + q + Condition(r)"}}}
    job |= {"analysis": {"permutations": 9, "compare": False}}
    streamed, whole = here.run("streamed", **job, solver=TINY), here.run("whole", **job, solver={"starts": 1})
    pd.testing.assert_frame_equal(streamed["tests"], whole["tests"])
    assert streamed.fit.conditioned_percent == pytest.approx(whole.fit.conditioned_percent)


@pytest.mark.parametrize("modes", ["a", "s", "sa"])
def test_sparse_table_has_the_same_tests(here, modes, monkeypatch):
    monkeypatch.setattr(term_scatter, "LARGEST_FILLED", 0)
    counts = np.random.default_rng(0).poisson(0.3, (6, 40, 40))
    edges = pd.DataFrame(np.argwhere(counts), columns=list("sab")).assign(n=counts[counts > 0])
    edges.to_csv("edges.csv", index=False)
    job = {"model": "dedicom", "data": {"path": "edges.csv", "modes": list("sab"), "value": "n", "absent": "zero"}}
    job |= {"rank": 1, "options": {"skew_weight": 2}, "analysis": {"permutations": 5, "compare": False}}
    job |= {"constraints": {mode: {"formula": f"{mode} + I({mode} % 2)"} for mode in modes}}
    assert "kept sparse" in here.mlinc("check", here.job(**job, solver=TINY)).stdout
    sparse, dense = here.run("sparse", **job, solver=TINY), here.run("dense", **job, solver={"starts": 1})
    pd.testing.assert_frame_equal(sparse["tests"], dense["tests"])


def test_workers_change_no_digit(here):
    values = draw((150, 30))
    values[0, 0] = np.nan
    job = {"model": "cp", "data": here.wide("y.csv", values, ["a", "b"]), "rank": 1, "solver": {"starts": 1}}
    here.wide("x.csv", draw((150, 2)), ["a", "x"])
    job |= {"constraints": {"a": {"design": "x.csv"}}, "analysis": {"permutations": 60, "lack_of_fit": 3}}
    alone = here.run(**job).files()
    mlinc.run("job.yaml", output="shared", jobs=2)
    for name in "tests.csv", "comparison.csv":
        assert (here.path / "shared" / name).read_bytes() == alone[name]


def in_blocks(formula, **permutations):
    normal, block = np.random.default_rng(3).standard_normal, np.repeat(np.arange(8), 4)
    level = normal(8)[block]
    columns = {"x": normal(32) + level, "w": normal(32) + level, "a": [0, 1] * 16, "b": [0, 0, 1, 1] * 8}
    constraint = {"attributes": pd.DataFrame({"block": block, **columns}), "formula": formula}
    analysis = {"permutations": {"samples": 19, **permutations}}
    return mlinc.fit(normal((32, 5)), "cp", 1, constraints={"row": constraint}, analysis=analysis)


@pytest.mark.parametrize(
    ("formula", "warns"), [("x + w", True), ("x + w + Condition(C(block))", False), ("x", False), ("a * b", False)]
)
def test_blocks_that_are_not_held_warn_where_they_can_pass_for_an_effect(formula, warns):
    assert ("blocks_ignored" in codes(in_blocks(formula, within="block"))) == warns


def test_covariates_alone_get_no_p_value():
    result = in_blocks("Condition(x)")
    assert result.tables["comparison"]["p_value"][0] is None
    assert "evidence" not in " ".join(result.summary())

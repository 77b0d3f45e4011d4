import numpy as np
import pandas as pd
import pytest

import mlinc
from tests.support import outside

DATA = "site,p,q,r\nRhône,1,2,4\nSaône 2,3,1,2\nAin,0,5,1\nIsère,2,2,7\n"
SITES = "site,depth,kind\nRhône,1.5,a\nSaône 2,2,b\nAin,4,a\nIsère,3,b\n"


def job(here, sites, **constraint):
    here.write("data.csv", DATA)
    here.write("sites.csv", sites)
    constraint = constraint or {"attributes": "sites.csv", "formula": "depth + kind"}
    return {
        "model": "cp",
        "data": {"path": "data.csv", "modes": ["site", "v"]},
        "rank": 1,
        "constraints": {"site": constraint},
    }


def test_rows_are_matched_by_label(here):
    other = "Sites\nsite;Depth;kind\nextra;;z\nisère;3;b\n AIN ;4;a\nSao\u0302ne  2;2;b\nRhône;1,5;a\n"
    assert here.run("other", **job(here, other)).files() == here.run("plain", **job(here, SITES)).files()


def test_design_file_is_exactly_its_numeric_columns(here):
    results = here.run(**job(here, SITES, design="sites.csv"))
    assert list(results["coefficients_site"].term) == ["depth"]
    assert outside(np.array([[1.5], [2], [4], [3]]), results.matrix("loadings_site")) < 1e-14
    assert "'kind'" in results.manifest["warnings"][0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Ain,4,a\n", "", "sites.csv: there is no row for site 'Ain'"),
        ("Ain,4,a\n", "Ain,4,a\nAin,5,a\n", "sites.csv:5: site 'Ain' is repeated (first on line 4)"),
        ("4,a", ",a", "sites.csv:4: 'depth' is blank or missing for 'Ain'"),
        ("4,a", "4,", "sites.csv:4: 'kind' is blank or missing for 'Ain'"),
        ("4,a", "4m,a", "sites.csv:4: column 'depth' holds '4m', which is not a number"),
        ("depth", "depht", "uses 'depth', but sites.csv has no such column. Did you mean 'depht'?"),
    ],
)
def test_faulty_attributes_are_named(here, old, new, message):
    assert message in here.refusal(**job(here, SITES.replace(old, new)))


def test_formula_without_a_finite_value_names_the_level(here):
    assert "no finite number for 'Rhône'" in here.refusal(
        **job(here, SITES, attributes="sites.csv", formula="log(depth - 2)")
    )


def test_own_labels_must_be_numbers(here):
    assert "needs numeric labels, and 'Rhône' is not one" in here.refusal(**job(here, SITES, formula="poly(site, 2)"))


def test_top_level_attributes_serve_a_formula_and_yield_to_its_own(here):
    own = here.run("own", **job(here, SITES))
    shared = job(here, SITES, formula="depth + kind") | {"attributes": {"Site": "sites.csv"}}
    assert here.run("shared", **shared).files() == own.files()
    here.write("other.csv", SITES.replace("1.5", "9"))
    assert here.run("both", **job(here, SITES), attributes={"site": "other.csv"}).files() == own.files()
    assert own.manifest["detected"]["constraints.site"] == {"terms": {"depth": "number", "kind": ["a", "b"]}}


def test_dot_stands_for_the_columns_and_needs_no_value_of_one_that_is_removed(here):
    more = "site,depth,kind,note\nRhône,1.5,a,\nSaône 2,2,b,x\nAin,4,a,\nIsère,3,b,y\n"
    dotted = here.run("dotted", **job(here, more, attributes="sites.csv", formula="y ~ . - Note"))
    assert dotted.files() == here.run(**job(here, SITES)).files()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"formula": "depth"}, "without a table under attributes, mode 'site' has no such column"),
        ({"formula": "~ ."}, "has no attributes for it"),
        ({"formula": ". - knid", "attributes": "sites.csv"}, "Did you mean 'kind'?"),
    ],
)
def test_attributes_that_are_not_there_are_named(here, keys, message):
    assert message in here.refusal(**job(here, SITES, **keys))


def test_attributes_of_an_unknown_mode_are_refused(here):
    assert "attributes.sites names 'sites'" in here.refusal(**job(here, SITES), attributes={"sites": "sites.csv"})


@pytest.mark.parametrize(
    ("formula", "saturated"),
    [
        ("depth + kind", False),
        ("depth * kind", True),
        ("C(site)", True),
        ("depth * kind - kind - 1", False),
        ("poly(depth, 3) - 1", True),  # all that is left of centred data
        ("poly(depth, 2) + Condition(kind)", True),
    ],
)
def test_a_design_that_spans_every_level_gets_a_warning(here, formula, saturated):
    keys = job(here, SITES, attributes="sites.csv", formula=formula) | {"preprocess": [{"center": "site"}]}
    assert ("saturated" in here.run(**keys).manifest["warning_codes"]) == saturated


@pytest.mark.parametrize(("rank", "warned"), [(2, False), (3, True), ("1..3", False)])
def test_as_many_parameters_as_cells_is_told_before_fitting(here, rank, warned):
    outcome = here.mlinc("check", here.job(**job(here, SITES) | {"rank": rank, "constraints": {}}))
    assert ("12 free parameters, and the data have only 12 cells" in " ".join(outcome.output.split())) == warned


def test_top_level_nonnegative_is_that_of_every_mode(here):
    array = np.random.default_rng(0).standard_normal((5, 4, 3)) + 0.5
    keys = {"model": "cp", "data": here.wide("data.csv", array, "abc"), "solver": {"starts": 3}}
    each = here.run("each", **keys, rank=2, constraints={mode: {"nonnegative": True} for mode in "abc"})
    assert here.run("all", **keys, rank=2, nonnegative=True).files() == each.files()
    named = here.run("named", **keys, dimensions={"one": {"constraints": {"a": {}}}, "two": {}}, nonnegative=True)
    assert named.fit.fit_percent == pytest.approx(each.fit.fit_percent)
    assert min(named.matrix(f"loadings_{mode}").min() for mode in "abc") >= 0


def test_top_level_nonnegative_is_refused_by_a_model_without_it(here):
    refusal = here.refusal(**job(here, SITES) | {"model": "dcdd", "nonnegative": True})
    assert "nonnegative is offered for 'candelinc'" in refusal


@pytest.mark.parametrize("keys", [{"attributes": "sites.csv", "formula": "depth"}, {"design": "sites.csv"}])
def test_a_dropped_level_needs_no_row(here, keys):
    whole = job(here, SITES.replace("Ain,4,a\n", ""), **keys)
    dropped = here.run("dropped", **whole, preprocess=[{"drop": {"site": ["Ain"]}}])
    here.write("data.csv", DATA.replace("Ain,0,5,1\n", ""))
    assert dropped.files("[lc]o*.csv") == here.run(**whole).files("[lc]o*.csv")


def test_unlabelled_arrays_have_a_row_for_each_level_as_read():
    generator = np.random.default_rng(0)
    data, design, root = (generator.standard_normal((6, count)) for count in (4, 2, 6))

    def fitted(rows, **keys):
        options = {"metrics": {"row": (root @ root.T)[np.ix_(rows, rows)]}}
        return mlinc.fit(data[rows], "dcdd", 1, constraints={"row": {"design": design[rows]}}, options=options, **keys)

    dropped = fitted(np.arange(6), preprocess=[{"drop": {"row": ["3"]}}])
    np.testing.assert_allclose(dropped.loadings["row"], fitted(np.array([0, 1, 3, 4, 5])).loadings["row"], atol=1e-12)


SHEET = "site,depth,kind,p,q,r\nRhône,1.5,a,1,2,4\nSaône 2,2,b,3,1,2\nAin,4,a,0,5,1\nIsère,3,b,2,2,7\n"


@pytest.mark.parametrize("where", ["nowhere", "constraint", "top level"])
def test_a_column_of_the_data_that_a_formula_uses_is_no_measurement(here, where):
    apart = here.run("apart", **job(here, SITES))
    own = {"attributes": "data.csv"} if where == "constraint" else {}
    keys = job(here, SITES, formula="depth + kind", **own)
    keys["attributes"] = {"site": "./data.csv"} if where == "top level" else {}
    here.write("data.csv", SHEET)
    assert here.run(**keys).files() == apart.files()


def test_a_column_that_a_condition_uses_is_no_measurement_unless_a_table_has_it(here):
    keys = job(here, SITES) | {"constraints": {}, "preprocess": [{"keep": {"site": "depth > 1.5"}}]}
    here.write("data.csv", SHEET)
    assert here.run("own", **keys).manifest["modes"] == {"site": 3, "v": 3}
    assert here.run("other", **keys, attributes={"site": "sites.csv"}).manifest["modes"] == {"site": 3, "v": 4}


def test_a_column_of_blocks_or_colours_is_no_measurement(here):
    keys = job(here, SITES, formula="kind")
    here.write("data.csv", SHEET.replace("1.5", "2").replace("Ain,4", "Ain,3"))
    blocks = {"permutations": {"samples": 9, "within": "depth"}}
    assert here.run("blocks", **keys, analysis=blocks).manifest["modes"] == {"site": 4, "v": 3}
    assert here.run("colour", **keys, output={"colour": {"site": "depth"}, "report": True}).manifest["modes"]["v"] == 3


def test_dates_count_in_days_as_labels_and_as_attributes(here):
    dates, days = ["2023-12-30", "2024-01-02", "2024-02-28", "2024-03-01", "2024-07-01"], [0, 3, 60, 62, 184]
    array = np.random.default_rng(0).standard_normal((5, 3))
    keys = {"model": "cp", "rank": 1, "data": here.wide("data.csv", array, ["date", "v"], [dates, list("pqr")])}
    here.write("dates.csv", "date,taken\n" + "".join(f"{date},{date}\n" for date in dates))
    for formula in "date", "taken":
        results = here.run(**keys, attributes={"date": "dates.csv"}, constraints={"date": {"formula": formula}})
        assert outside(np.column_stack([np.ones(5), days]), loadings := results.matrix("loadings_date")) < 1e-9
        new = mlinc.predict(results.path, here.write("new.csv", "date,taken\n2024-02-29,2024-02-29\n"), "date")
        assert new["dim1"][0] == pytest.approx(loadings[2:4].mean())


def test_declared_categories_keep_their_own_baseline():
    grade = pd.Categorical(["mid", "low", "high", "low", "mid"], ["none", "low", "mid", "high"], ordered=True)
    constraint = {"attributes": pd.DataFrame({"grade": grade}), "formula": "grade"}
    result = mlinc.fit(np.arange(15.0).reshape(5, 3), "cp", 1, constraints={"row": constraint})
    assert list(result.tables["coefficients_row"]["term"]) == ["Intercept", "grade[T.mid]", "grade[T.high]"]


def test_a_control_among_doses_is_a_category_in_c(here):
    sites = "site,dose\nRhône,control\nSaône 2,10.0\nAin,50\nIsère,10.0\n"
    assert "C(dose)" in here.refusal(**job(here, sites, attributes="sites.csv", formula="dose"))
    results = here.run(**job(here, sites, attributes="sites.csv", formula="C(dose) + I(dose == 'control')"))
    new = mlinc.predict(results.path, here.write("new.csv", "site,dose\nx,10.0\n"), "site")
    assert new["dim1"][0] == pytest.approx(results.matrix("loadings_site")[1, 0])

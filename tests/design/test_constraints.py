from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import BSpline

from mlinc import InputError
from mlinc.design.formula import Formula
from tests.support import outside

X = np.array([1.0, 2, 4, 5, 7, 8, 10, 13])
GROUP = np.array(list("abcabcab"), dtype=object)
ATTRIBUTES = {"x": X, "group": GROUP, "soil depth": X[::-1], "a.b": np.arange(8.0) % 3, "C": X % 2}
DUMMIES = np.column_stack([name == GROUP for name in "abc"]) * 1.0
ONES = np.ones(8)


def design(text):
    formula = Formula(text, ("formula",))
    formula.find(ATTRIBUTES, "the table")
    return formula.design({name: ATTRIBUTES[name] for name in formula.variables}, 8)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("x", [ONES, X]),
        ("~ x - 1", [X]),
        ("group", [DUMMIES]),
        ("factor(a.b)", [DUMMIES]),
        ("C(C)", [ONES, X % 2]),
        ("x * group", [DUMMIES, DUMMIES * X[:, None]]),
        ("x:group", [ONES, DUMMIES * X[:, None]]),
        ("I(x**2) + log(x)", [ONES, X**2, np.log(X)]),
        ("I(x^2) + `soil depth`", [ONES, X**2, X[::-1]]),
        ("poly(x, 2)", [ONES, X, X**2]),
        ("I(group == 'a')", [ONES, GROUP == "a"]),
        ("bs(x, df=4)", [BSpline.design_matrix(X, [1] * 4 + [6] + [13] * 4, 3).toarray()]),
    ],
)
def test_formula_spans_what_r_would_build(text, columns):
    expected, built = np.column_stack(columns).astype(float), design(text).matrix
    assert built.shape == expected.shape
    assert max(outside(built, expected), outside(expected, built)) < 1e-9


def test_columns_keep_the_user_s_names():
    assert design("`soil depth` + group + C(a.b)").columns == [
        "Intercept",
        "soil depth",
        "group[T.b]",
        "group[T.c]",
        "C(a.b)[T.1]",
        "C(a.b)[T.2]",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "I(x + len(__import__('pathlib').Path('ran').touch() or ''))",
        "I(open('ran', 'w'))",
        "{open('ran', 'w')}",
        "x.tofile('ran')",
        "I((x).to_csv('ran'))",
        "np.save('ran', x)",
        "I([open('ran', 'w') for x in x])",
        "I((lambda: open('ran', 'w'))())",
        "C(x, contrasts=open('ran', 'w'))",
        """I(f"{open('ran', 'w')}")""",
        "I(x + 9**9**9)",
        "I('a' * 10000000000)",
        "poly(x, 10000000)",
        "(x + group)**999999999",
        "x ~ group",
        "x +",
    ],
)
def test_formula_runs_no_code(text, here):
    with pytest.raises(InputError, match="formula is"):
        design(text)
    assert not Path("ran").exists()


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

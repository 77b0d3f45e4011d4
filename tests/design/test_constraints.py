import numpy as np
import pytest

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

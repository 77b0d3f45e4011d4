"""Attributes regressed on free loadings, against vegan's envfit and a planted direction."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlinc
from mlinc.analysis.attribute_fit import direction
from mlinc.data.attributes import Attribute
from tests.report.drawn import DUNE, SITES, VEGAN, signs_toward
from tests.support import frame

PCA = {"model": "cp", "preprocess": [{"center": "site"}], **DUNE}
CA = {"model": "dcdd", "options": {"input": "counts"}, **DUNE}
AXES = ["dim1", "dim2"]


@pytest.mark.parametrize(("job", "name"), [(PCA, "envfit_pca"), (CA, "envfit_ca")])
def test_equals_envfit(job, name):
    table = frame(mlinc.run({**job, "attributes": {"site": SITES}}, write=False), "attribute_fit_site")
    vegan, numbers = VEGAN[name], table.category.isna()
    arrows = np.array([vegan["arrows"][attribute] for attribute in table.attribute[numbers]])
    signs, names = signs_toward(table[AXES][numbers], arrows), (table.attribute + table.category)[~numbers]
    assert (len(arrows), set(names)) == (3, set(vegan["centroids"]))
    assert table[AXES][numbers].to_numpy() * signs == pytest.approx(arrows)
    assert table[AXES][~numbers].to_numpy() * signs == pytest.approx(np.array([vegan["centroids"][n] for n in names]))
    assert list(table.r_squared) == pytest.approx([vegan["r_squared"][attribute][0] for attribute in table.attribute])


def test_a_mode_with_a_design_has_none():
    job = {**PCA, "attributes": {"site": SITES}, "constraints": {"site": {"formula": "management"}}}
    assert "attribute_fit_site" not in mlinc.run(job, write=False).tables


def test_columns_that_cannot_be_used_stop_nothing(here):
    rows = [f"site{n:02},id{n},,7,{n if n > 2 else ''},{'x' if n == 3 else n},{'ab'[n % 2]}" for n in range(1, 21)]
    here.write("sites.csv", "\n".join(["site,code,blank,constant,gappy,slip,half", *rows]))
    results = here.run(**PCA, attributes={"site": "sites.csv"})
    table = results["attribute_fit_site"]
    assert list(zip(table.attribute, table.levels)) == [("gappy", 18), ("half", 10), ("half", 10)]
    assert results.manifest["warnings"] == []


@given(st.integers(0, 1000), st.integers(1, 4), st.integers(-100, 100))
def test_a_planted_direction_comes_back_in_any_unit(seed, rank, power):
    generator = np.random.default_rng(seed)
    points, slopes = generator.standard_normal((12, rank)) + 3, generator.standard_normal(rank)
    (fit,) = direction(Attribute("y", "number", 10.0**power * (points @ slopes + 5)), points, generator.random(12))
    assert fit.r_squared == pytest.approx(1)
    assert fit.place == pytest.approx(slopes / np.linalg.norm(slopes), abs=1e-8)

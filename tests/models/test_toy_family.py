"""A family that is defined in one file, and registered, gets everything else."""

import numpy as np
import pandas as pd
import pytest

import mlinc
from mlinc.models import registry
from tests.models.toy_family import Toy


@pytest.fixture
def registered():
    registry.register(Toy)
    yield
    registry.MODELS.remove(registry.BY_NAME.pop(Toy.name))


def test_new_family_gets_tables_a_sweep_a_bootstrap_predictions_and_a_report(here, registered):
    generator = np.random.default_rng(0)
    design = generator.standard_normal((30, 4))
    array = design[:, :2] * [4, 2] @ np.eye(2, 8) + 0.1 * generator.standard_normal((30, 8))
    here.wide("design.csv", design, ["site", "x"])
    job = {
        "model": "toy",
        "data": here.wide("data.csv", array, ["site", "species"]),
        "rank": "1..4",
        "constraints": {"site": {"design": "design.csv"}},
        "analysis": {"bootstrap": {"mode": "site", "samples": 20}, "permutations": 19},
    }
    result = mlinc.run(job, output="out")

    explained = design @ np.linalg.lstsq(design, array)[0]
    eigenvalues = pd.read_csv("out/eigenvalues.csv")["eigenvalue"]
    assert eigenvalues.to_numpy() == pytest.approx(np.linalg.svdvals(explained)[:2] ** 2)
    assert list(result.tables["selection"]["selected"]) == [False, True, False, False]
    assert 0 < result.tables["bootstrap_species"]["standard_error"].max() < 0.2
    assert result.tables["tests"]["p_value"][0] == 0.05
    for new, data, error in ("design.csv", False, 1e-9), ("data.csv", True, 0.05):
        placed = mlinc.predict("out", new, "site", data=data)
        assert placed["dim1"] == pytest.approx(result.loadings["site"][:, 0], abs=error)
    page = (here.path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<svg" in page
    assert "We fitted TOY (Eckart &amp; Young, 1936)" in page
    assert "report_failed" not in [notice.code for notice in result.warnings]

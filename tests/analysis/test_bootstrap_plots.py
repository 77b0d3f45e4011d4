"""Levels that come in plots or blocks are not independent, for the bootstrap as for the tests."""

import numpy as np
import pandas as pd
import pytest

import mlinc
from tests.support import codes

PLOT = np.repeat(np.arange(12), 3)
AXIS = np.ones(6) / np.sqrt(6)


def plots(seed, bootstrap, formula="x", blocks=None):
    """Twelve plots of three samples, whose noise is nearly all the plot's."""
    normal = np.random.default_rng(seed).standard_normal
    x = normal(12)[PLOT]
    data = np.outer(3 * x, AXIS) + normal((12, 6))[PLOT] + 0.3 * normal((36, 6))
    attributes = pd.DataFrame({"x": x, "plot": PLOT, "inside": normal(36)})
    return mlinc.fit(
        data,
        "cp",
        1,
        preprocess=[{"center": "row"}],
        constraints={"row": {"attributes": attributes, "formula": formula}},
        analysis={"permutations": {"samples": 19, **(blocks or {"whole": "plot"})}, "bootstrap": bootstrap},
    )


def test_plots_are_drawn_whole():
    covered = []
    for seed in range(20):
        result = plots(seed, {"mode": "row", "samples": 20})
        table = result.tables["bootstrap_column"]
        truth = AXIS * np.sign(table["estimate"].sum())
        covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
        assert "blocks_ignored" not in codes(result)
    assert 0.89 <= np.mean(covered) <= 0.99  # single levels cover about 70%


def test_a_bootstrap_that_ignores_the_groups_says_so():
    assert "blocks_ignored" in codes(plots(0, {"samples": 3}))
    assert "blocks_ignored" in codes(plots(0, {"mode": "row", "samples": 3}, "inside", {"within": "plot"}))
    assert "blocks_ignored" not in codes(plots(0, {"samples": 3}, "inside + Condition(C(plot))", {"within": "plot"}))
    assert "blocks_ignored" not in codes(plots(0, {"mode": "column", "samples": 3}))


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("own", [0, 0.5])
def test_residuals_warn_if_subjects_have_effects_of_their_own(axis, own):
    normal = np.random.default_rng(1).standard_normal
    design = normal((20, 2))
    data = np.einsum("i,j,k", design[:, 0] + own * normal(20), 1 + normal(8) ** 2, normal(6)) + 0.3 * normal((20, 8, 6))
    keys = {"constraints": {f"mode{axis + 1}": {"design": design}}, "analysis": {"bootstrap": 2}}
    assert ("design_inexact" in codes(mlinc.fit(np.moveaxis(data, 0, axis), "cp", 1, **keys))) == bool(own)

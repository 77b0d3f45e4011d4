"""Designs under Poisson, whose loadings cannot be negative."""

import numpy as np
import pytest

import mlinc

COUNTS = np.random.default_rng(0).poisson(3, (4, 6, 6)).astype(float)
DOSE = np.arange(6.0)[:, None]


def fit(counts, model, design):
    rank = [1, 1, 1] if model == "tuckals3" else 1
    constraints = {"site": {"design": design}}
    keys = {"modes": ["year", "site", "other"], "loss": "poisson", "solver": {"starts": 1}}
    return mlinc.fit(counts, model, rank, constraints=constraints, **keys)


@pytest.mark.parametrize("model", ["cp", "tuckals3", "dedicom"])
@pytest.mark.parametrize(("design", "levels"), [(DOSE, "for '1', whose"), (DOSE - 2, "for '1', '2', '3'")])
def test_a_design_that_holds_counts_at_a_mean_of_0_is_refused(model, design, levels):
    with pytest.raises(mlinc.InputError, match=f"no positive loading {levels}"):
        fit(COUNTS, model, design)


def test_a_design_needs_no_intercept_if_it_can_be_positive_wherever_there_are_counts():
    counts = COUNTS * (DOSE > 0)
    assert fit(counts, "cp", -DOSE).fitted().sum() == pytest.approx(counts.sum())

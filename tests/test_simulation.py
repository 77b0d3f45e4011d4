"""A small version of `make simulate`, with bounds that allow for its few cases."""

import pytest

from benchmarks import simulation

every_family = pytest.mark.parametrize("family", simulation.FAMILIES)


@every_family
def test_planted_rank_is_selected(family):
    assert simulation.rates(simulation.selects_planted, family, 6) > 80


@every_family
def test_intervals_cover(family):
    loadings, coefficients = simulation.rates(simulation.covers, family, 4)
    assert 88 <= loadings < 100
    assert coefficients >= 85


@every_family
def test_true_nulls_are_seldom_rejected(family):
    assert simulation.rates(simulation.rejects_null, family, 20) <= 15

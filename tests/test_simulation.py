"""A small version of `make simulate`, with bounds that allow for its few cases."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest

from benchmarks.simulation.worlds import FAMILIES, SETTINGS, World


@pytest.mark.parametrize("setting", ["noisy", "two designs"])
@pytest.mark.parametrize("family", [name for name, family in FAMILIES.items() if "s" in family.modes])
def test_a_large_sample_finds_its_world_s_truth(family, setting):
    generator = np.random.default_rng(0)
    world = World.drawn(family, replace(SETTINGS[setting], subjects=3000), generator)
    sample = world.sample(generator)
    result = world.fit(sample.array, constraints=world.constraints(sample), solver={"starts": 2})
    truth = world.matched(result)
    assert result.fit_percent == pytest.approx(truth.fit_percent, abs=1)
    for mode, loadings in truth.loadings.items():
        np.testing.assert_allclose(result.loadings[mode], loadings, atol=0.03)
    core = result.core
    if truth.core.ndim == 1:
        core = core[np.diag_indices(world.rank, core.ndim)]
    elif truth.core.ndim == 2:
        core = core.mean(axis=0)
    np.testing.assert_allclose(core, truth.core, atol=0.04 * np.abs(truth.core).max())


@pytest.mark.parametrize("part", ["rank", "tests", "intervals"])
def test_small_simulation_keeps_its_promises(part):
    figures = import_module(f"benchmarks.simulation.{part}").small()
    assert figures
    assert not {name: rate for name, (rate, lowest, highest) in figures.items() if not lowest <= rate <= highest}

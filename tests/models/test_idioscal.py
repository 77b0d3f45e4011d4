"""IDIOSCAL, against planted solutions and direct minimisation."""

import numpy as np
import pytest

import mlinc
from tests.direct import Family, symmetric_like
from tests.support import figure

OPTIONS = {"input": "scalar_products", "normalize": False}
FAMILY = Family("idioscal", 2, "sab", [(7, 2), (4, 2, 2)], lambda a, t: a @ t @ t.mT @ a.T, options=OPTIONS)


def planted(noise=0.0):
    """Two subjects use one direction only, so that noise pushes their matrices against the bound."""
    generator = np.random.default_rng(0)
    parts = [generator.standard_normal(shape) for shape in FAMILY.shapes]
    parts[1][:2, :, 1] *= 1e-3
    errors = symmetric_like(FAMILY, generator.standard_normal((4, 7, 7)))
    return parts, FAMILY.build(*parts) + noise * errors


@pytest.mark.parametrize("kind", ["complete", "gaps", "weights"])
def test_fit_is_that_of_direct_minimisation(kind):
    parts, array = planted(0.3)
    draws = symmetric_like(FAMILY, np.random.default_rng(1).random(array.shape))
    weights = {"complete": np.ones(array.shape), "gaps": 1.0 * (draws > 0.1), "weights": 0.1 + 3 * draws}[kind]
    result = FAMILY.fit(array, weights=weights)
    loss = (weights * (array - result.fitted()) ** 2).sum()
    assert figure(result, "ss_residual") == pytest.approx(loss)
    assert loss == pytest.approx(FAMILY.least(lambda model, _: [weights**0.5 * (array - model)], parts), rel=1e-5)
    assert np.linalg.eigvalsh(result.core).min() == pytest.approx(0, abs=1e-9)


def test_design_on_the_stimuli():
    parts, array = planted(0.3)
    design = np.hstack([parts[0] + 0.2 * np.random.default_rng(2).random((7, 2)), np.ones((7, 1))])
    result = FAMILY.fit(array, constraints={"a": {"design": design}})
    inside = design @ np.linalg.pinv(design)
    least = FAMILY.least(lambda model, _: [array - inside @ model @ inside], parts)
    assert figure(result, "ss_residual") == pytest.approx(least, rel=1e-5)


def test_orientations_and_the_fit_of_indscal():
    stimuli = np.linalg.qr(np.random.default_rng(3).standard_normal((7, 2))).Q * [3, 1]
    angles = np.radians([0, 45, 90, 135])
    axes = np.column_stack([np.cos(angles), np.sin(angles)])
    array = stimuli @ (0.5 * np.eye(2) + axes[:, :, None] * axes[:, None]) @ stimuli.T
    result = FAMILY.fit(array)
    table = result.tables["orientations"]
    assert table["weight"] == pytest.approx([1.5, 0.5] * 4)
    assert np.abs(np.column_stack([table["dim1"], table["dim2"]])[::2]) == pytest.approx(np.abs(axes), abs=1e-6)
    indscal = mlinc.fit(array, "indscal", 2, options=OPTIONS)
    assert figure(result, "indscal_fit_percent") == pytest.approx(indscal.fit_percent)
    assert indscal.fit_percent < 99.9 < result.fit_percent
    assert figure(result, "parameters") == 7 * 2 - 4 + 4 * 3


def test_sweep_test_bootstrap_and_predict(here):
    parts, array = planted(0.1)
    array = np.concatenate(
        [array, array[::-1] + symmetric_like(FAMILY, 0.1 * np.sin(np.arange(196.0).reshape(4, 7, 7)))]
    )
    labels = [list("ABCDEFGH"), list("abcdefg"), list("abcdefg")]
    here.wide("design.csv", np.hstack([parts[0], np.ones((7, 1))]), ["a", "x"], [labels[1], list("xyz")])
    job = {
        "model": "idioscal",
        "data": here.wide("data.csv", array, "sab", labels),
        "options": OPTIONS,
        "rank": "1..3",
        "constraints": {"a": {"design": "design.csv"}},
        "analysis": {"bootstrap": {"mode": "s", "samples": 10}, "permutations": 19},
        "solver": {"starts": 2},
        "output": {"report": False},
    }
    result = mlinc.run(job, output="out")
    assert figure(result, "rank") == 2
    assert result.tables["tests"]["p_value"][0] == 0.05
    assert result.tables["bootstrap_a"]["standard_error"].max() < 0.5
    scores = mlinc.predict("out", "data.csv", "s", data=True).to_pandas().iloc[:, 1:].to_numpy()
    assert scores == pytest.approx(result.core.reshape(8, 4), abs=1e-6)


def test_design_on_the_subjects_is_refused():
    with pytest.raises(mlinc.InputError, match="constrains the subjects"):
        FAMILY.fit(planted()[1], constraints={"s": {"design": np.eye(4)[:, :2]}})

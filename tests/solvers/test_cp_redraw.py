"""Local optima that random starts seldom leave."""

import numpy as np
import pytest

import mlinc
from mlinc.algebra.tensor import Dense
from mlinc.solvers.cp_als import Cp
from mlinc.solvers.cp_redraw import redraw_each
from mlinc.solvers.driver import Layout, Search, Settings, descend
from mlinc.solvers.spaces import Space
from tests.support import SHARED, needs_shared


def test_redrawing_one_component_leaves_a_local_optimum():
    """Of three separate blocks, two components should take the largest two. No start below does."""
    blocks = np.kron(np.eye(3), np.ones((4, 1))) / 2
    sizes = np.array([0.8, 0.5, 0.11**0.5])
    cube = np.einsum("r,ir,jr,kr->ijk", sizes, blocks, blocks, blocks)
    problem = Cp(Dense(cube), [Space(12, (None, None), frozenset({0, 1}))] * 3)
    points = Layout.join([np.array([blocks[:, [0, 2]], blocks[:, [1, 2]]])] * 3)
    stuck = Search(tuple(descend(problem.alternating(), points, 1e-10, 100)))
    assert stuck.best.loss == pytest.approx(0.25)
    assert redraw_each(problem, stuck, Settings()).best.loss == pytest.approx(0.11)


@pytest.mark.parametrize("shape", [(1, 5, 4), (6, 1, 4), (1, 1, 4), (6, 5, 4)])
def test_weights_that_levels_share_give_the_same_normal_equations(shape):
    generator = np.random.default_rng(0)
    weights = np.broadcast_to(generator.random(shape), (6, 5, 4)).copy()
    problem = Cp(Dense(np.ones(weights.shape)), [Space(levels, (None, None)) for levels in weights.shape], weights)
    factors = [generator.standard_normal((1, levels, 2)) for levels in weights.shape]
    assert problem.pattern.shape == shape
    for axis, grams in problem.weighted_grams(factors):
        one, other = (factor[0] for n, factor in enumerate(factors) if n != axis)
        expected = np.einsum("ijk,jr,js,kr,ks->irs", np.moveaxis(weights, axis, 0), one, one, other, other)
        np.testing.assert_allclose(np.broadcast_to(grams[0], expected.shape), expected)


@needs_shared
@pytest.mark.parametrize("seed", [0, 7])
def test_masked_fluorescence_reaches_its_best_optimum(seed):
    job = {
        "model": "parafac",
        "data": {"path": str(SHARED / "data" / "portsurvey15.csv"), "modes": ["sample", "em", "ex"]},
        "preprocess": [
            {"keep": {"em": "em <= 580", "ex": "ex >= 250"}},
            {"mask": "abs(em - ex) <= 18 or abs(em - 2 * ex) <= 19"},
            {"mask": "abs(em - 1 / (1 / ex - 0.00036)) <= 15 or abs(em - 2 / (1 / ex - 0.00036)) <= 15"},
            {"scale": "sample"},
        ],
    }
    result = mlinc.run(job | {"rank": 4, "nonnegative": True, "solver": {"seed": seed}}, write=False)
    assert result.fit_percent == pytest.approx(99.87878, abs=1e-5)

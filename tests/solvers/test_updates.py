import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

import mlinc
from mlinc.solvers.spaces import Space
from mlinc.solvers.updates import Normal, nonnegative_rows, update
from tests.support import gappy, outside

seeds = st.integers(0, 10**6).map(np.random.default_rng)

BASIS = np.linalg.qr(np.column_stack([np.ones(8), np.random.default_rng(0).random((8, 3))])).Q
ALL = frozenset(range(3))
SPACES = {
    "free": Space(8, (None,) * 3),
    "design": Space(8, (BASIS,) * 3),
    "dimensions": Space(8, (BASIS, None, BASIS[:, :2])),
    "nonnegative": Space(8, (None,) * 3, ALL),
    "nonnegative design": Space(8, (BASIS,) * 3, ALL),
    "orthogonal design": Space(8, (BASIS,) * 3, orthogonal=True),
    "disjoint": Space(8, (None,) * 3, ALL, orthogonal=True),
}


@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
@given(seeds, st.booleans())
def test_update_obeys_its_constraint_and_never_raises_the_loss(space, generator, gaps):
    data, other = generator.standard_normal((8, 20)) + 0.5, generator.standard_normal((20, 3)) + 0.5
    seen = generator.random((8, 20)) > 0.3 * gaps
    complete = (other.T @ other)[None]
    normal = Normal(
        np.einsum("ij,jr,js->irs", seen, other, other)[None] if gaps else complete[None],
        (seen * data @ other)[None],
        complete,
    )
    steps = [generator.standard_normal((1, 8, 3))]
    for _ in range(3):
        steps.append(update(space, normal, steps[-1]))
    losses = [((seen * (data - step[0] @ other.T)) ** 2).sum() for step in steps[1:]]
    assert (np.diff(losses) < 1e-9).all()
    (last,) = steps[-1]
    assert all(basis is None or outside(basis, column) < 1e-8 for basis, column in zip(space.bases, last.T))
    assert not space.nonnegative or last.min() >= 0
    assert not space.orthogonal or np.abs(np.triu(last.T @ last, 1)).max() < 1e-10


@given(seeds)
def test_nonnegative_rows_agree_with_scipy(generator):
    design, targets = generator.standard_normal((9, 5)) + 1, generator.standard_normal((6, 9))
    (rows,) = nonnegative_rows((design.T @ design)[None, None], (targets @ design)[None])
    np.testing.assert_allclose(rows, [nnls(design, target)[0] for target in targets], atol=1e-9)


@given(seeds, st.sampled_from(["cp", "tucker", "dedicom", "indscal"]), st.sampled_from([0, 0.1]))
def test_loss_never_rises_and_ends_at_the_true_one(generator, model, gaps):
    symmetric = model == "indscal"
    data = generator.standard_normal((4, 5, 5))
    data = gappy(data + data.mT if symmetric else data, gaps, symmetric=symmetric)
    options = {"input": "scalar_products", "normalize": False} if symmetric else {}
    result = mlinc.fit(
        data, model, [2, 2, 2] if model == "tucker" else 2, options=options, solver={"starts": 2, "max_iterations": 40}
    )
    losses = result.tables["history"]["loss"]
    assert (np.diff(losses) <= 0).all()
    assert result.tables["fit"]["ss_residual"][0] == pytest.approx(np.nansum((data - result.fitted()) ** 2), rel=1e-8)


def test_nonnegative_rows_are_exact_beside_a_far_longer_column():
    design = np.random.default_rng(0).standard_normal((20, 3)) * [1e-3, 1, 1e3]
    truth = np.array([2e3, 1, 3e-3])
    rows = nonnegative_rows((design.T @ design)[None, None], (design.T @ design @ truth)[None, None])
    np.testing.assert_allclose(rows[0, 0], truth, rtol=1e-12)

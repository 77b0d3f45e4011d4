"""The kernels of a sparse array against those of the same array written out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlinc.algebra.sparse import Sparse
from mlinc.algebra.sparse_draws import drawn_counts
from mlinc.algebra.tensor import Dense
from tests.support import outer


def close(one, other):
    np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-10)


def assert_same_kernels(ours, theirs, generator):
    shape = theirs.shape
    assert ours.shape == shape
    close(ours.total, theirs.total)
    factors = [generator.standard_normal((3, levels, 2)) for levels in shape]
    for (axis, product), (same_axis, expected) in zip(ours.mttkrps(factors), theirs.mttkrps(factors), strict=True):
        assert axis == same_axis
        close(product, expected)
        close(ours.gram(axis), theirs.gram(axis))
        close(ours.gram(axis, factors[axis][0]), theirs.gram(axis, factors[axis][0]))
    matrices = {axis: generator.random((levels, axis + 1)) for axis, levels in enumerate(shape)}
    matrices = {axis: matrix for axis, matrix in matrices.items() if generator.random() < 0.6}
    close(ours.project(matrices), theirs.project(matrices))
    for core in generator.random(2), generator.random((2,) * len(shape)):
        close(ours.residual(core, [f[0] for f in factors]), theirs.residual(core, [f[0] for f in factors]))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 7), min_size=2, max_size=4), st.floats(0, 1), st.integers(0, 999))
def test_kernels_equal_the_dense_ones_also_after_mode_products(shape, share, seed):
    generator = np.random.default_rng(seed)
    array = generator.standard_normal(shape) * (generator.random(shape) < share)
    array.flat[-1] = 1
    cells = tuple(generator.permutation(np.argwhere(array)).T)
    ours, theirs = Sparse(array.shape, cells, array[cells]).normalised(), Dense(array).normalised()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mlinc.algebra.sparse.SMALL", 0)
        patch.setattr("mlinc.algebra.sparse.WORTH_FILLING", 0)
        for axis in generator.integers(len(shape), size=3).tolist():
            assert_same_kernels(ours, theirs, generator)
            basis = np.linalg.qr(generator.standard_normal((theirs.shape[axis], 3))).Q
            ours, theirs = ours.reduced({axis: basis}).normalised(), theirs.reduced({axis: basis}).normalised()
            assert ours.sparse


@pytest.mark.parametrize("alpha", [0, 0.7])
def test_drawn_counts_have_the_mean_the_variance_and_the_zeros_of_the_negative_binomial(alpha):
    factors = [np.ones((20_000, 2)), np.array([[1, 0], [1, 2], [0, 0.1]]), np.array([[1, 1], [0.2, 3]])]
    counts = drawn_counts(np.array([1, 0.5]), factors, alpha, np.random.default_rng(0)).dense()
    means = outer(factors[0][:1] * [1, 0.5], *factors[1:])[0]
    np.testing.assert_allclose(counts.mean(axis=0), means, rtol=0.1)
    np.testing.assert_allclose(counts.var(axis=0), means + alpha * means**2, rtol=0.1)
    zeros = (1 + alpha * means) ** (-1 / alpha) if alpha else np.exp(-means)
    np.testing.assert_allclose((counts == 0).mean(axis=0), zeros, atol=0.015)

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

import mlinc
from mlinc.algebra import products
from mlinc.algebra.subspaces import leading
from mlinc.algebra.tensor import Dense
from tests.support import noisy, outer, outside

shapes = st.lists(st.integers(1, 5), min_size=2, max_size=5)
seeds = st.integers(0, 10**6).map(np.random.default_rng)


@given(shapes, seeds)
def test_kernels_agree_with_einsum(shape, generator):
    array, factors = generator.standard_normal(shape), [generator.standard_normal((2, size, 3)) for size in shape]
    axes = list(range(len(shape)))
    for axis, product in products.mttkrps(array, factors):
        others = [item for other in axes if other != axis for item in (factors[other], [10, other, 11])]
        expected = np.einsum(array, axes, *others, [10, axis, 11])
        np.testing.assert_allclose(product, expected, atol=1e-11)
        np.testing.assert_allclose(products.mttkrp(array, factors, axis), expected, atol=1e-11)
        along = np.moveaxis(np.tensordot(array, factors[axis][0], (axis, 0)), -1, axis)
        np.testing.assert_allclose(products.mode_product(array, factors[axis][0], axis), along, atol=1e-12)
        flat = np.moveaxis(array, axis, 0).reshape(shape[axis], -1)
        np.testing.assert_allclose(products.gram(array, axis), flat @ flat.T, atol=1e-11)
    firsts = [factor[0] for factor in factors]
    np.testing.assert_allclose(products.rebuild(np.ones(3), firsts), outer(*firsts), atol=1e-11)


def test_large_products_in_pieces_agree_with_one_product():
    generator = np.random.default_rng(0)
    array = generator.standard_normal((130, 110, 120))
    for axis, size in enumerate(array.shape):
        matrix = generator.standard_normal((size, 3))
        expected = np.moveaxis(np.tensordot(array, matrix, (axis, 0)), -1, axis)
        np.testing.assert_allclose(products.mode_product(array, matrix, axis), expected, atol=1e-11)
        flat = np.moveaxis(array, axis, 0).reshape(size, -1)
        np.testing.assert_allclose(products.gram(array, axis, matrix), flat @ flat.T @ matrix, rtol=1e-9, atol=1e-8)


def test_subspace_iteration_finds_the_leading_directions():
    generator = np.random.default_rng(1)
    factors = [generator.standard_normal((size, 2)) for size in (1600, 40, 41)]
    assert outside(factors[0], leading(Dense(outer(*factors)), 0, 2)) < 1e-10


def test_number_of_threads_changes_no_digit():
    generator = np.random.default_rng(2)
    array = noisy(outer(*(generator.standard_normal((size, 3)) for size in (130, 110, 120))), 0.5)
    fits = []
    for threads in 1, 2:
        with threadpool_limits(threads):
            fits.append(mlinc.fit(array, "cp", 3, preprocess=[{"center": "mode2"}], solver={"starts": 2}))
    assert np.array_equal(fits[0].core, fits[1].core)
    assert np.array_equal(fits[0].loadings["mode1"], fits[1].loadings["mode1"])

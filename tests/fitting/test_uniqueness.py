"""When dimensions or non-negative types can trade with each other."""

from itertools import product

import numpy as np
import pytest

import mlinc
from tests.support import codes, noisy

SONS, DAUGHTERS = np.array(list(product(range(4), repeat=2))).T
generator = np.random.default_rng(0)


def indicators(values):
    return (values[:, None] == np.unique(values)) * 1.0


def dimensions(array, **designs):
    own = {name: {"constraints": {"column": {"design": design}}} for name, design in designs.items()}
    return mlinc.fit(array, "dcdd", dimensions=own, preprocess=[{"center": "column"}], solver={"starts": 3})


def test_designs_that_only_share_a_direction_draw_no_warning():
    """Section 4.2 of the DCDD paper: the number of children and the sex bias are even or odd together."""
    total, bias = SONS + DAUGHTERS, SONS - DAUGHTERS
    array = noisy(generator.standard_normal((30, 2)) @ np.array([total - 3, bias]), 0.2)
    result = dimensions(array, total=indicators(total), bias=indicators(bias))
    assert all(result.tables["uniqueness"]["unique"])
    assert not {"correlated_constraints", "not_unique"} & set(codes(result))


def test_dimensions_that_are_fitted_along_a_shared_direction_do():
    near = np.column_stack([SONS, SONS + 0.1 * DAUGHTERS]) - [1.5, 1.65]
    array = noisy(generator.standard_normal((30, 2)) @ near.T, 0.01)
    assert "correlated_constraints" in codes(dimensions(array, one=near[:, :1], other=near[:, 1:]))


@pytest.mark.parametrize(("relations", "unique"), [([[0, 2], [1, 0]], True), ([[3, 2], [1, 2]], False)])
def test_nonnegative_types_overlap_least_and_say_whether_they_are_fixed(relations, unique):
    types = np.array([[1, 0], [2, 0], [1, 1], [0, 1], [0, 3], [1, 2.0]])
    result = mlinc.fit(types @ relations @ types.T, "dedicom", 2, nonnegative=True, solver={"starts": 4})
    congruence = result.loadings["row"].T @ types / np.linalg.norm(types, axis=0)
    assert congruence.max(axis=0) == pytest.approx(1, abs=1e-6)
    assert ("not_unique" not in codes(result)) == unique

"""From a problem to the solver for non-negative cores and loadings, for the families that have a free core."""

from collections.abc import Collection
from functools import reduce
from math import prod

import numpy as np

from mlinc.algebra.products import Array
from mlinc.errors import InputError, dotted
from mlinc.fitting.specification import Specification
from mlinc.solvers.spaces import Space


def check_signs(problem: Specification, reduced: Collection[int]) -> None:
    """A mode that is not reduced has no loadings that could be non-negative."""
    for axis, constraint in problem.constraints:
        if constraint.nonnegative and axis not in reduced and not problem.signed_core:
            key = (*constraint.key, "nonnegative")
            raise InputError(
                f"{dotted(key)} names a mode that has no loadings. To make the core non-negative, and all loadings "
                "with it, write `nonnegative: true` at the top level.",
                key,
            )
    if any(problem.signed(axis) for axis in reduced):
        problem.data.cells.require_in_memory(("nonnegative",), "a non-negative core or its loadings")


def core_space(problem: Specification, unreduced: Collection[int], columns: int) -> Space:
    """Where a core may lie, as a matrix with a row for each cell of the `unreduced` modes."""
    sizes = [problem.data.shape[axis] for axis in unreduced]
    bases = [problem.dimensions[0].basis(axis) for axis in unreduced]
    basis: Array | None = None
    if any(each is not None for each in bases):
        basis = reduce(np.kron, [np.eye(size) if each is None else each for size, each in zip(sizes, bases)])
    return Space(prod(sizes), (basis,) * columns, frozenset(range(columns) if problem.signed_core else ()))

"""A matrix with many columns that is never written out: a factor's indicators, or a basis of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mlinc.algebra.products import Array

MOST_NARROW = 100  # up to so many columns, a dense SVD costs no more than importing scipy.sparse


@dataclass(frozen=True, eq=False)
class Wide(NDArrayOperatorsMixin):
    """S + L R, for a SciPy sparse array S (rows × columns) and thin dense L and R.

    It stands in for a NumPy matrix. Products, transposes and whole rows or columns use the structure, and take
    time in proportion to the cells that are not 0. Whatever else is asked of it is answered by the dense matrix.
    """

    sparse: Any
    left: Array
    right: Array

    ndim = 2

    @staticmethod
    def of(sparse: Any, left: Array | None = None, right: Array | None = None) -> Array:
        if left is None or right is None:
            left, right = np.zeros((sparse.shape[0], 0)), np.zeros((0, sparse.shape[1]))
        return cast(Array, Wide(sparse.tocsc(), left, right))

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @property
    def size(self) -> int:
        """The numbers that it stores, as for SciPy's sparse arrays: the measure of a product's work."""
        return int(self.sparse.nnz) + self.left.size + self.right.size

    @property
    def T(self) -> "Wide":
        return Wide(self.sparse.T, self.right.T, self.left.T)

    @cached_property
    def dense(self) -> Array:
        matrix: Array = self.sparse.toarray()
        return matrix + self.left @ self.right if len(self.right) else matrix

    def times(self, other: Array) -> Array:
        """The product with a vector, a matrix or a stack of matrices."""
        if other.ndim > 2:
            columns = np.moveaxis(other, -2, 0)
            product = self.times(columns.reshape(len(columns), -1))
            return np.ascontiguousarray(np.moveaxis(product.reshape(len(self), *columns.shape[1:]), 0, -2))
        product = np.asarray(self.sparse @ other)
        return product + self.left @ (self.right @ other) if len(self.right) else product

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        rows, columns = index if isinstance(index, tuple) and len(index) == 2 else (index, slice(None))
        picks = [np.ndim(part) == 1 for part in (rows, columns) if not isinstance(part, slice)]
        if isinstance(rows, tuple) or picks not in ([], [True]):
            return self.dense[index]
        part = Wide(self.sparse[rows, columns], self.left[rows], self.right[:, columns])
        return part if part.shape[1] > MOST_NARROW else part.dense

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.dense, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is not np.matmul or set(options) - {"out"}:
            dense = [item.dense if isinstance(item, Wide) else item for item in inputs]
            return getattr(ufunc, method)(*dense, **options)
        first, second = inputs
        if isinstance(first, Wide):
            product = first.times(np.asarray(second))
        else:
            product = self.T.times(first) if first.ndim == 1 else np.ascontiguousarray(self.T.times(first.mT).mT)
        for out in options.get("out", ()):
            out[...] = product
        return product

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return self.T if name == "mT" else getattr(self.dense, name)


def is_wide(matrix: object) -> bool:
    return isinstance(matrix, Wide)


def as_sparse(matrix: Array | Wide) -> Any:
    """The matrix in SciPy's compressed columns, without stored zeros."""
    from scipy.sparse import csc_array

    if isinstance(matrix, Wide) and not len(matrix.right):
        return matrix.sparse.tocsc()
    return csc_array(np.asarray(matrix))


def side_by_side(*matrices: Array) -> Array:
    if not any(map(is_wide, matrices)):
        return np.hstack(matrices)
    from scipy.sparse import hstack

    return Wide.of(hstack([as_sparse(matrix) for matrix in matrices]))


def weighted(matrix: Array, metric: Array | None) -> Array:
    """The metric times the matrix. A weight per row keeps a sparse matrix sparse."""
    if metric is None or metric.ndim == 2:
        return matrix if metric is None else np.asarray(metric @ matrix)
    if is_wide(matrix):
        return Wide.of(as_sparse(matrix).multiply(metric[:, None]))
    return np.asarray(matrix * metric[:, None])


def from_entries(places: Array, values: Array, width: int) -> Array:
    """The matrix whose row i has `values[i]` in the columns `places[i]` (both rows × entries)."""
    rows, entries = np.nonzero(values)
    cells = rows, places[rows, entries]
    if width <= max(MOST_NARROW, 2 * values.shape[1]):
        matrix = np.zeros((len(values), width))
        matrix[cells] = values[rows, entries]
        return matrix
    from scipy.sparse import csc_array

    return Wide.of(csc_array((values[rows, entries], cells), shape=(len(values), width)))

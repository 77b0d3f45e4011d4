"""Row and column metrics, which a square root turns into a plain loss (equation 3″ of the DCDD paper)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import Dense, Tensor
from mlinc.design.span import Span
from mlinc.design.wide import is_wide, weighted
from mlinc.fitting.solution import in_metric
from mlinc.solvers.spaces import Space


def square_root(matrix: Array) -> Array:
    """Of weights, or of a symmetric matrix with no negative eigenvalue."""
    if matrix.ndim == 1:
        return np.sqrt(matrix)
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0)) @ vectors.T)


def square_roots(metrics: Mapping[int, Array]) -> dict[int, Array]:
    return {axis: square_root(metric) for axis, metric in metrics.items()}


def whitened(tensor: Tensor, roots: dict[int, Array]) -> Tensor:
    for axis, root in roots.items():
        if root.ndim == 1:
            tensor = tensor.cellwise(np.multiply, root[:, None] if axis == 0 else root[None])
        else:
            tensor = Dense(tensor.project({axis: root}))
    return tensor


@dataclass(frozen=True)
class Whitening:
    """One mode's constraints before and after multiplication by the root of its metric."""

    plain: Space
    root: Array | None

    @cached_property
    def space(self) -> Space:
        if self.root is None:
            return self.plain
        bases = tuple(None if basis is None else self._spans[id(basis)].basis for basis in self.plain.bases)
        space = replace(self.plain, bases=bases, ties=None)
        if self.plain.ties is None or not len(self.plain.ties):
            return replace(space, ties=self.plain.ties)
        return space.tied(np.array([self._by_column(tie, transposed=True) for tie in self.plain.ties]))

    @cached_property
    def _spans(self) -> dict[int, Span]:
        """Each distinct basis after multiplication, by the identity of the plain one."""
        distinct = {id(basis): basis for basis in self.plain.bases if basis is not None}
        return {identity: Span(weighted(basis, self.root)) for identity, basis in distinct.items()}

    def forward(self, loadings: Array) -> Array:
        return in_metric(loadings, self.root)

    def backward(self, loadings: Array) -> Array:
        """A level without weight gets what its design gives it, or else 0."""
        return loadings if self.root is None else self._by_column(loadings, transposed=False)

    def _by_column(self, matrix: Array, *, transposed: bool) -> Array:
        assert self.root is not None
        columns = []
        for column, basis in zip(matrix.T, self.plain.bases):
            if basis is None:
                columns.append(in_metric(column[:, None], self._inverse)[:, 0])
            elif is_wide(basis) and not transposed:
                columns.append(basis @ self._spans[id(basis)].coefficients(column[:, None])[:, 0])
            else:
                inverse = np.linalg.pinv(self.forward(basis))
                columns.append(inverse.T @ (basis.T @ column) if transposed else basis @ (inverse @ column))
        return np.column_stack(columns)

    @cached_property
    def _inverse(self) -> Array:
        assert self.root is not None
        if self.root.ndim == 1:
            return 1 / np.where(self.root > 0, self.root, np.inf)
        return np.linalg.pinv(self.root, 1e-7, hermitian=True)

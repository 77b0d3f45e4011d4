"""Counts, level by level: the regressions of which a step of Poisson CP consists.

With the other modes fixed, the means of level i are Z aᵢ, where Z is the Khatri–Rao product of the other loadings.
A quantity *per cell* is starts × the shape of `values`. Loadings are starts × levels × rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.sparse_runs import Runs


class Rows(Protocol):
    """The counts, unfolded along one mode."""

    @property
    def values(self) -> Array: ...

    def regressors(self, factors: Sequence[Array]) -> Array:
        """Z, in the form that the other methods take."""

    def means(self, regressors: Array, loadings: Array) -> Array:
        """Z aᵢ, per cell."""

    def sums(self, regressors: Array, per_cell: Array) -> Array:
        """Z′ qᵢ, as starts × levels × rank."""

    def grams(self, regressors: Array, per_cell: Array) -> Array:
        """Z′ diag(qᵢ) Z, as starts × levels × rank × rank."""

    def lowest(self, per_cell: Array) -> Array:
        """Starts × levels."""


@dataclass(frozen=True, eq=False)
class FullRows:
    """All cells, as levels × the rest. The levels share one Z."""

    values: Array
    axis: int

    def regressors(self, factors: Sequence[Array]) -> Array:
        """Z′, as starts × rank × the rest."""
        product, *others = (np.ascontiguousarray(each.mT) for axis, each in enumerate(factors) if axis != self.axis)
        for other in others:
            product = (product[..., None] * other[:, :, None]).reshape(*other.shape[:2], -1)
        return product

    def means(self, regressors: Array, loadings: Array) -> Array:
        return np.asarray(loadings @ regressors)

    def sums(self, regressors: Array, per_cell: Array) -> Array:
        return np.asarray(per_cell @ regressors.mT)

    def grams(self, regressors: Array, per_cell: Array) -> Array:
        rank = regressors.shape[1]
        grams = np.empty((*per_cell.shape[:2], rank, rank))
        for r in range(rank):
            grams[:, :, r, r:] = grams[:, :, r:, r] = per_cell @ (regressors[:, r, None] * regressors[:, r:]).mT
        return grams

    def lowest(self, per_cell: Array) -> Array:
        return np.asarray(per_cell.min(axis=2))


@dataclass(frozen=True, eq=False)
class ListedRows:
    """Only the cells that hold a count, as runs × width."""

    runs: Runs

    @property
    def values(self) -> Array:
        return self.runs.values

    def regressors(self, factors: Sequence[Array]) -> Array:
        """Z′, as starts × runs × rank × width. In memory each component's cells lie together, which is quickest."""
        (starts, _, rank), shape = factors[0].shape, self.values.shape
        product, entries = np.empty((starts * rank, *shape)), np.empty(shape)
        (first, index), *others = self.runs.cells.items()
        columns = {axis: factors[axis].mT.reshape(starts * rank, -1).copy() for axis in self.runs.cells}
        for n, layer in enumerate(product):
            columns[first][n].take(index, out=layer, mode="wrap")  # the default mode would copy `out`
            for axis, levels in others:
                layer *= columns[axis][n].take(levels, out=entries, mode="wrap")
        return product.reshape(starts, rank, *shape).swapaxes(1, 2)

    def means(self, regressors: Array, loadings: Array) -> Array:
        return np.asarray((loadings.take(self.runs.levels, axis=1)[:, :, None] @ regressors)[:, :, 0])

    def sums(self, regressors: Array, per_cell: Array) -> Array:
        return np.add.reduceat((regressors @ per_cell[..., None])[..., 0], self.runs.firsts, axis=1)

    def grams(self, regressors: Array, per_cell: Array) -> Array:
        weighted = regressors.swapaxes(1, 2) * per_cell[:, None]
        return np.add.reduceat(weighted.swapaxes(1, 2) @ regressors.mT, self.runs.firsts, axis=1)

    def lowest(self, per_cell: Array) -> Array:
        return np.minimum.reduceat(per_cell.reshape(len(per_cell), -1), self.runs.firsts * per_cell.shape[2], axis=1)

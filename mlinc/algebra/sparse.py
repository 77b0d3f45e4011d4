"""Square slices whose unlisted cells are 0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.storage import Cellwise, Storage
from mlinc.errors import Key


@dataclass(frozen=True, eq=False)
class Sparse(Storage):
    """`values[n]` stands at `[index[n] for index in cells]`. No cell is listed twice."""

    shape: tuple[int, ...]
    cells: tuple[Array, ...]
    values: Array

    sparse = True

    @property
    def squares(self) -> float:
        return float(self.values @ self.values)

    @cached_property
    def slices(self) -> list[Any]:
        """One SciPy matrix per level of the leading mode, if there is one."""
        from scipy.sparse import csr_array

        count, length = prod(self.shape[:-2]), self.shape[-1]
        rows = self.cells[-2] + (self.cells[0] * length if len(self.shape) == 3 else 0)
        stacked = csr_array((self.values, (rows, self.cells[-1])), shape=(count * length, length))
        return [stacked[index * length : (index + 1) * length] for index in range(count)]

    def mapped(self, function: Callable[[Array], Array]) -> "Sparse":
        """Apply a function that leaves 0 at 0."""
        return replace(self, values=function(self.values))

    def without_diagonal(self) -> "Sparse":
        kept = self.cells[-2] != self.cells[-1]
        return Sparse(self.shape, tuple(index[kept] for index in self.cells), self.values[kept])

    def take(self, axis: int, levels: Array) -> "Sparse":
        places = np.full(self.shape[axis], -1)
        places[levels] = np.arange(len(levels))
        kept = places[self.cells[axis]] >= 0
        cells = [index[kept] for index in self.cells]
        cells[axis] = places[cells[axis]]
        return Sparse((*self.shape[:axis], len(levels), *self.shape[axis + 1 :]), tuple(cells), self.values[kept])

    def cellwise(self, function: Cellwise, *operands: Array, overwrite: bool = False) -> "Sparse":
        at_cells = [np.broadcast_to(operand, self.shape)[self.cells] for operand in operands]
        return replace(self, values=function(self.values, *at_cells))

    def sums(self, axes: tuple[int, ...], functions: Sequence[Cellwise]) -> list[Array]:
        shape = [1 if axis in axes else size for axis, size in enumerate(self.shape)]
        places = np.ravel_multi_index(self.cells, shape, mode="clip")
        return [np.bincount(places, function(self.values), prod(shape)).reshape(shape) for function in functions]

    def symmetrized(self, key: Key) -> "Sparse":
        mirror = (*self.cells[:-2], self.cells[-1], self.cells[-2])
        both = np.concatenate([np.ravel_multi_index(cells, self.shape) for cells in (self.cells, mirror)])
        places, group = np.unique(both, return_inverse=True)
        return Sparse(self.shape, np.unravel_index(places, self.shape), np.bincount(group, np.tile(self.values, 2)) / 2)

    def dense(self) -> Array:
        values = np.zeros(self.shape)
        values[self.cells] = self.values
        return values

"""Missing cells whose values are fitted along with the model.

This serves where the loss is taken after a linear change of the data (double centring, or a full
metric), so that a missing cell cannot simply be given a weight of 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mlinc.algebra.products import Array


@dataclass(frozen=True)
class Gaps:
    """A change Z in the missing `cells` changes the array by `left` Z `right`′, slice by slice.

    If `mirrored`, each of the cells stands for itself and its mirror image.
    """

    shape: tuple[int, ...]
    cells: tuple[Array, ...]
    left: Array | None = None
    right: Array | None = None
    mirrored: bool = False

    @property
    def count(self) -> int:
        return len(self.cells[0])

    @property
    def _index(self) -> tuple[Any, ...]:
        return (slice(None), *self.cells)

    @cached_property
    def curvature(self) -> Array:
        """About the second derivative of the loss in each cell."""
        sizes = np.full(self.count, 2.0)
        for frame, index in (self.left, self.cells[-2]), (self.right, self.cells[-1]):
            if frame is not None:
                sizes *= (frame**2).sum(axis=0)[index].clip(1e-300)
        return np.asarray(sizes * (2 + 2 * (self.cells[-2] == self.cells[-1])) if self.mirrored else sizes)

    def change(self, values: Array) -> Array:
        """Starts × cells to starts × array."""
        array = np.zeros((len(values), *self.shape))
        array[self._index] = values
        if self.mirrored:
            array = array + array.mT
        if self.left is not None:
            array = self.left @ array
        return array if self.right is None else array @ self.right.T

    def gradient(self, residual: Array) -> Array:
        """Of the sum of squares of `residual` (data minus model)."""
        if self.left is not None:
            residual = self.left.T @ residual
        if self.right is not None:
            residual = residual @ self.right
        return np.asarray((4 if self.mirrored else 2) * residual[self._index])

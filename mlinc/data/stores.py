"""Arrays on disk that can be read block by block."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.streamed import WORKING_COPIES, Blocks, Streamed
from mlinc.algebra.tensor import Window
from mlinc.data.array import first_cell
from mlinc.data.limits import readable_size
from mlinc.errors import InputError

BLOCK_BYTES = 1 << 23


@dataclass(frozen=True)
class FileStore(ABC):
    """A file's array, seen with its axes in the order of the job's modes."""

    name: str
    stored_shape: tuple[int, ...]
    dtype: np.dtype[Any]
    slowest: int = 0  # the stored axis whose levels lie one after the other
    chunk: int = 1  # levels of that axis that are stored together
    step: float = 0.0  # between the values that packed whole numbers can stand for
    order: tuple[int, ...] = ()  # the stored axis of each mode, if they differ

    @abstractmethod
    def stored(self, where: Window) -> Array:
        """A block, with `where` and the result in the file's own order of axes."""

    @property
    def axes(self) -> tuple[int, ...]:
        return self.order or tuple(range(len(self.stored_shape)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored_shape[axis] for axis in self.axes)

    @property
    def cut(self) -> int:
        return self.axes.index(self.slowest)

    def transpose(self, order: Sequence[int]) -> Self:
        return replace(self, order=tuple(self.axes[axis] for axis in order))

    def read(self, where: Window) -> Array:
        block = self.stored(tuple(where[self.axes.index(axis)] for axis in range(len(where))))
        return np.ascontiguousarray(block.transpose(self.axes), dtype=float)

    def reject(self, block: Array, where: Window) -> None:
        if not np.isfinite(block).all():
            cell = ", ".join(str(index + 1) for index in first_cell(~np.isfinite(block), where))
            raise InputError(
                f"the cell [{cell}] (counting from 1) is missing or infinite, but an array that is streamed must be "
                "complete. Fill it in, or raise solver.memory_limit to twice the array's size.",
                place=self.name,
            )

    def whole(self) -> Array:
        """All cells, read block by block so that no second copy is held."""
        values = np.empty(self.shape)
        for where in Blocks(self, self._rows(64 * BLOCK_BYTES)).windows():
            values[where] = self.read(where)
        return values

    def streamed(self, memory: int) -> Streamed:
        slab = 8 * prod(self.shape) // self.shape[self.cut]
        if WORKING_COPIES * slab > max(memory, BLOCK_BYTES):
            raise InputError(
                f"one level of mode {self.cut + 1} takes {readable_size(slab)}, and streaming needs room for "
                f"{WORKING_COPIES}. Raise solver.memory_limit, or store the array with its longest mode first.",
                place=self.name,
            )
        return Streamed(Blocks(self, self._rows(memory // (2 * WORKING_COPIES))), memory)

    def _rows(self, room: int) -> int:
        slab = 8 * prod(self.shape) // self.shape[self.cut]
        if self.chunk * slab > room:
            return max(1, room // slab)
        return self.chunk * max(1, min(room, BLOCK_BYTES) // (self.chunk * slab))

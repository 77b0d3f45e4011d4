"""The one array type that goes into every model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mlinc.algebra.products import Array, sum_of_squares
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.tensor import Dense, Tensor
from mlinc.data.labels import match
from mlinc.errors import InputError, Key, Notice, dotted, suggestion


@dataclass(frozen=True)
class Form:
    """What a model expects of the last two modes, which decides how a table is read."""

    paired: bool = False  # they have the same levels
    symmetric: bool = False  # one triangle may stand for both
    sparse: bool = False  # unlisted zeros need not be stored


@dataclass(frozen=True)
class Origin:
    """Where the data stand: a name, and per mode the line on which each level first appears."""

    name: str = ""
    lines: Sequence[Array | None] = ()
    row_lines: Array | None = None  # of a wide table, by the levels of all modes but the last

    def of_level(self, axis: int, level: int) -> str:
        lines = self.lines[axis] if axis < len(self.lines) else None
        return self.name if lines is None or level >= len(lines) else f"{self.name}:{lines[level]}"

    def of_cell(self, cell: Sequence[int]) -> str:
        line = 0 if self.row_lines is None else self.row_lines[tuple(cell[:-1])]
        return f"{self.name}:{line}" if line else self.name


@dataclass(frozen=True, eq=False)
class LabelledArray:
    """Cells with a name for each mode and a label for each level. NaN marks a missing cell."""

    cells: Tensor | Sparse
    modes: tuple[str, ...]
    labels: tuple[Sequence[str], ...]
    origin: Origin = Origin()
    detected: dict[str, Any] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape

    @property
    def in_memory(self) -> bool:
        return isinstance(self.cells, Dense)

    @property
    def values(self) -> Array:
        assert isinstance(self.cells, Dense)
        return self.cells.values

    @property
    def tensor(self) -> Tensor:
        assert isinstance(self.cells, Tensor)
        return self.cells

    @property
    def incomplete(self) -> bool:
        return self.in_memory and bool(np.isnan(self.cells.squares))

    @property
    def missing(self) -> int:
        return int(np.count_nonzero(np.isnan(self.values))) if self.incomplete else 0

    @cached_property
    def observed_squares(self) -> float:
        return (
            sum_of_squares(np.where(np.isnan(self.values), 0, self.values)) if self.incomplete else self.cells.squares
        )

    def axis(self, mode: str, key: Key) -> int:
        (axis,) = match([mode], self.modes)
        if axis < 0:
            raise InputError(f"{dotted(key)} names {mode!r}, which is not a mode. {suggestion(mode, self.modes)}", key)
        return int(axis)

    def holding(self, values: Array) -> "LabelledArray":
        return replace(self, cells=Dense(values))

    def noting(self, *notices: Notice) -> "LabelledArray":
        return replace(self, notices=(*self.notices, *notices))

    def take(self, axis: int, levels: Array) -> "LabelledArray":
        labels = (*self.labels[:axis], [self.labels[axis][level] for level in levels], *self.labels[axis + 1 :])
        return LabelledArray(Dense(self.values.take(levels, axis)), self.modes, labels, Origin(self.origin.name))

    def describe(self, cell: Sequence[int]) -> str:
        return ", ".join(f"{mode} {labels[index]!r}" for mode, labels, index in zip(self.modes, self.labels, cell))

    def level_error(self, axis: int, level: int, fault: str, key: Key = ("data",)) -> InputError:
        message = f"{self.modes[axis]} {self.labels[axis][level]!r} {fault}"
        return InputError(message, key, self.origin.of_level(axis, level))

    def cell_error(self, cell: Sequence[int], fault: str, key: Key = ("data",)) -> InputError:
        return InputError(f"the cell of {self.describe(cell)} {fault}", key, self.origin.of_cell(cell))


def first_cell(mask: Array, where: Sequence[slice] = ()) -> list[int]:
    """The index of the first true cell, counted in the whole array if `mask` is a block of it."""
    cell = [int(index) for index in np.unravel_index(mask.argmax(), mask.shape)]
    return [index + (rows.start or 0) for index, rows in zip(cell, where)] if where else cell

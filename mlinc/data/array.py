"""The one array type that goes into every model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mlinc.algebra.products import Array, sum_of_squares
from mlinc.algebra.tensor import Dense, Tensor
from mlinc.data.attributes import Attribute, of_labels
from mlinc.data.labels import match
from mlinc.data.levels import LevelTable
from mlinc.data.sheet import Sheet
from mlinc.errors import InputError, Key, Notice, dotted, suggestion


@dataclass(frozen=True)
class Form:
    """What a model expects of the last two modes, which decides how a table is read."""

    paired: bool = False  # they have the same levels
    symmetric: bool = False  # one triangle may stand for both
    sparse: bool = False  # unlisted zeros need not be stored
    ragged: bool = False  # each slice has rows of its own: those that it lacks do not exist, and are not missing
    ignore_diagonal: bool = False  # its cells do not count, so no step may read them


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


@dataclass(frozen=True)
class LevelNotice(Notice):
    """A warning about one level, which ends if preprocessing drops that level."""

    mode: str
    label: str


@dataclass(frozen=True, eq=False)
class LabelledArray:
    """Cells with a name for each mode and a label for each level. NaN marks a missing cell."""

    cells: Tensor
    modes: tuple[str, ...]
    labels: tuple[Sequence[str], ...]
    origin: Origin = Origin()
    detected: dict[str, Any] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    tables: tuple[tuple[str, LevelTable], ...] = ()  # of attributes, each with the name of its mode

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

    @property
    def standing_notices(self) -> list[Notice]:
        """The warnings, without those about levels that are gone."""
        levels = dict(zip(self.modes, self.labels))
        return [
            Notice(notice.code, notice.message)
            for notice in self.notices
            if not isinstance(notice, LevelNotice) or notice.label in levels.get(notice.mode, [notice.label])
        ]

    def find_axis(self, mode: str) -> int:
        """The mode's axis, or -1. A job that leaves the names to the file may still use the usual ones."""
        (axis,) = match([mode], self.modes)
        if axis < 0 and self.detected.get("modes_from") == "file":
            (axis,) = match([mode], default_modes(len(self.modes)))
        return int(axis)

    def axis(self, mode: str, key: Key) -> int:
        axis = self.find_axis(mode)
        if axis < 0:
            raise InputError(f"{dotted(key)} names {mode!r}, which is not a mode. {suggestion(mode, self.modes)}", key)
        return axis

    def holding(self, values: Array) -> "LabelledArray":
        return replace(self, cells=Dense(values))

    def noting(self, *notices: Notice) -> "LabelledArray":
        return replace(self, notices=(*self.notices, *notices))

    def take(self, axis: int, levels: Array) -> "LabelledArray":
        labels = (*self.labels[:axis], [self.labels[axis][level] for level in levels], *self.labels[axis + 1 :])
        cells = Dense(self.values.take(levels, axis))
        return LabelledArray(cells, self.modes, labels, Origin(self.origin.name), tables=self.tables)

    def transposed(self, order: Sequence[int]) -> "LabelledArray":
        """With the modes in this order."""
        if list(order) == sorted(order):
            return self
        lines = [*self.origin.lines, *[None] * len(order)]
        return replace(
            self.holding(np.ascontiguousarray(self.values.transpose(order))),
            modes=tuple(self.modes[axis] for axis in order),
            labels=tuple(self.labels[axis] for axis in order),
            origin=Origin(self.origin.name, [lines[axis] for axis in order]),
        )

    def with_attributes(self, axis: int, table: Sheet | LevelTable) -> "LabelledArray":
        """Add a table with a row per level. Where two tables have a column of one name, the later one counts."""
        if isinstance(table, Sheet):
            table = LevelTable.whole(table, self.modes[axis], self.labels[axis])
        return replace(self, tables=(*self.tables, (self.modes[axis], table)))

    def _tables_of(self, axis: int) -> list[LevelTable]:
        return [table for mode, table in reversed(self.tables) if mode == self.modes[axis]]

    def attribute_names(self, axis: int) -> list[str]:
        """The columns of the mode's tables, without those that hold its labels."""
        return list(dict.fromkeys(name for table in reversed(self._tables_of(axis)) for name in table.names))

    def attribute(
        self, axis: int, name: str, key: Key, *, categorical: bool = False, blanks: bool = False
    ) -> Attribute:
        """A value for each present level. The mode's own name stands for its labels.

        `categorical` asks for a factor, whatever the column holds. A blank is refused unless `blanks` is true.
        """
        mode, labels = self.modes[axis], self.labels[axis]
        tables = self._tables_of(axis)
        offered = [(column, table) for table in tables for column in table.names] + [(mode, None)]
        offered += [(table.label_name, None) for table in tables if table.label_name]
        (place,) = match([name], [column for column, _ in offered])
        if place < 0:
            hint = suggestion(name, [column for column, _ in offered])
            raise InputError(f"{dotted(key)} uses {name!r}, but mode {mode!r} has no such attribute. {hint}", key)
        column, table = offered[int(place)]
        if table is None:
            return of_labels(name, labels, categorical=categorical)
        return table.at(mode, labels).typed(column, categorical=categorical, blanks=blanks)

    @property
    def attribute_notices(self) -> list[Notice]:
        """The warnings of the tables, with those about each attribute that has been asked for so far."""
        return [notice for _, table in self.tables for notice in table.sheet.notices]

    def describe(self, cell: Sequence[int]) -> str:
        return ", ".join(f"{mode} {labels[index]!r}" for mode, labels, index in zip(self.modes, self.labels, cell))

    def level_error(self, axis: int, level: int, fault: str, key: Key = ("data",)) -> InputError:
        message = f"{self.modes[axis]} {self.labels[axis][level]!r} {fault}"
        return InputError(message, key, self.origin.of_level(axis, level))

    def cell_error(self, cell: Sequence[int], fault: str, key: Key = ("data",)) -> InputError:
        return InputError(f"the cell of {self.describe(cell)} {fault}", key, self.origin.of_cell(cell))


def existing_rows(array: LabelledArray) -> Array:
    """By the levels of all modes but the last, whether a row has any cell. In ragged slices, no other row exists."""
    if not array.incomplete:
        return np.ones(array.shape[:-1], dtype=bool)
    return np.asarray(~np.isnan(array.values).all(axis=-1))


def default_modes(ways: int) -> tuple[str, ...]:
    return ("row", "column") if ways == 2 else tuple(f"mode{axis + 1}" for axis in range(ways))


def first_cell(mask: Array, where: Sequence[slice] = ()) -> list[int]:
    """The index of the first true cell, counted in the whole array if `mask` is a block of it."""
    cell = [int(index) for index in np.unravel_index(mask.argmax(), mask.shape)]
    return [index + (rows.start or 0) for index, rows in zip(cell, where)] if where else cell

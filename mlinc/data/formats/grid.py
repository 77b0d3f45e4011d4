"""What a table's file yields, whatever its format: typed cells with their places.

A cell is its text. A file that knows more than the text says so by the cell's class.
"""

import datetime
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np

from mlinc.algebra.products import Array
from mlinc.errors import Notice

Row = tuple[int, list[str]]  # a line number, and the cells


class Number(str):
    """A cell that its file holds as a true number, so no decimal mark applies."""

    __slots__ = ()


class Uncalculated(str):
    """A workbook's formula whose value was never calculated."""

    __slots__ = ()


def typed_cell(value: object) -> str:
    """A value as the text that a spreadsheet shows. Logicals and dates get their one unambiguous spelling."""
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, int | float | np.integer | np.floating):
        number = value.item() if isinstance(value, np.number) else value
        return "" if number != number else Number(repr(number).removesuffix(".0"))
    if value is None or str(value) in ("<NA>", "NaT"):
        return ""
    return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else str(value)


@dataclass(frozen=True)
class Coded:
    """A column as its distinct cells, in the order in which they appear, and the index among them of each row's."""

    codes: Array
    cells: list[str]

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Coded":
        seen: dict[str, int] = {}
        return cls(np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.int32), list(seen))


@dataclass(frozen=True)
class Split:
    """Some columns of a run of rows. `numbers` is rows × number columns.

    A number column in which any cell is no plain number is in `worded`, under its place in `numbers`, uninterpreted.
    """

    lines: Sequence[int]
    texts: list[Coded]
    numbers: Array
    worded: Mapping[int, Coded]


class Run(Protocol):
    """Consecutive rows of a grid."""

    @property
    def size(self) -> int:
        """No fewer than its rows."""

    def rows(self) -> Iterator[Row]:
        """The rows that hold anything."""

    def may_hold_marks(self) -> bool:
        """False only if no cell is text with a point or a comma."""

    def split(self, width: int, texts: Sequence[int], numbers: Sequence[int], decimal: str) -> Split | None:
        """The same cells as `rows` gives, by column; or None, unless each row is `width` cells that hold anything."""


@dataclass(frozen=True)
class Listed:
    """A run whose cells are at hand one by one."""

    listed: Sequence[Row]

    @property
    def size(self) -> int:
        return len(self.listed)

    def rows(self) -> Iterator[Row]:
        return iter(self.listed)

    def may_hold_marks(self) -> bool:
        return True

    def split(self, width: int, texts: Sequence[int], numbers: Sequence[int], decimal: str) -> None:
        return None


@dataclass(frozen=True)
class Declared:
    """What a data frame says of itself, and a sheet of cells leaves to be found."""

    header_names: Sequence[str]  # of each row of the header; "" if it has none
    index_columns: int  # the first columns, which hold row names; 0 if the rows have none
    categories: Mapping[int, tuple[str, ...]]  # by column
    text_leads: bool = False  # the first column after those is of type text, whatever that looks like


@dataclass(frozen=True)
class Grid:
    """`runs` gives the rows from a line on. `title` is a sheet's name in its workbook."""

    name: str
    runs: Callable[[int], Iterable[Run]]
    detected: Mapping[str, Any]
    notices: Sequence[Notice] = field(default_factory=tuple)
    title: str = ""
    declared: Declared | None = None

    @classmethod
    def of_rows(cls, name: str, rows: Sequence[Row], detected: Mapping[str, Any], title: str = "") -> "Grid":
        return cls(name, partial(_rows_from, rows), detected, title=title)

    def rows(self, first: int = 1) -> Iterator[Row]:
        return (row for run in self.runs(first) for row in run.rows())


def _rows_from(rows: Sequence[Row], first: int) -> list[Run]:
    return [Listed([row for row in rows if row[0] >= first])]

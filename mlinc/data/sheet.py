"""A table with a header, whichever kind of file it came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.labels import clean, encode, match
from mlinc.data.numbers import Numerals, detect_decimal, is_number
from mlinc.data.text import Row
from mlinc.errors import InputError, Key, Notice, dotted, suggestion
from mlinc.job.reading import Reading

HEAD = 200  # rows that are looked at to find the header


@dataclass(frozen=True)
class Columns:
    """Label columns as (codes, levels), a matrix of number columns, and the line of each row."""

    labels: list[tuple[Array, list[str]]]
    numbers: Array
    lines: Sequence[int]


# Reads a large, regular table quickly; gives None wherever the careful reader must have a look.
Quick = Callable[["Sheet", Sequence[int], Sequence[int]], Columns | None]


@dataclass
class Sheet:
    """`head` has the first rows that hold anything, and `load` gives them all."""

    name: str
    head: list[Row]
    load: Callable[[], list[Row]]
    reading: Reading
    key: Key
    title: str = ""  # the sheet's name in its workbook
    detected: dict[str, Any] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    quick: Quick | None = None
    triangular: bool = False  # short rows may form a triangle

    def __getstate__(self) -> dict[str, Any]:
        """A table of attributes goes to other processes with its rows, and without its file."""
        return {**self.__dict__, "rows": self.rows, "load": None, "quick": None}

    def error(self, line: int, message: str) -> InputError:
        return InputError(message, self.key, f"{self.name}:{line}")

    @cached_property
    def start(self) -> int:
        """The header's place among the rows: the first that is not a title."""
        if len(self.head) < 2:
            raise InputError("the table has no rows below a header. Check the file.", self.key, self.name)
        rows = [[cell.strip() for cell in cells] for _, cells in self.head]
        return next((index for index in range(len(rows) - 2) if not self._is_title(rows[index:])), len(rows) - 2)

    def _is_title(self, rows: list[list[str]]) -> bool:
        """A title is narrower than the table; if barely so, the next row must look like the header."""
        filled, width = sum(map(bool, rows[0])), max(sum(map(bool, row)) for row in rows[1:])
        below = [any(map(is_number, row[1:])) for row in rows[1:3]]
        header_follows = not below[0] and below[-1]
        if rows[0][0].startswith("#") and not rows[1][0].startswith("#") and filled >= width:
            return header_follows
        if filled <= 1 and width > 2:
            return True
        if filled == 1 and rows[0][0] and width == 2:
            return header_follows or len(rows[0]) > 1 or not is_number(rows[1][-1]) or is_number(rows[1][0])
        if filled < width - 1 and not any(map(is_number, rows[0][1:])) and _extent(rows[0]) < width - 1:
            return header_follows or _extent(rows[0]) <= width / 2
        return filled < width and (rows[0][0].startswith("#") or (header_follows and bool(rows[0][0])))

    @property
    def header_line(self) -> int:
        return self.head[self.start][0]

    @cached_property
    def margin(self) -> int:
        """Empty columns on the left."""
        return min(next(n for n, cell in enumerate(cells) if cell.strip()) for _, cells in self.head[self.start :])

    @cached_property
    def header(self) -> list[str]:
        """Column names. R leaves out the name of the label column, and a blank one is put in."""
        names = [clean(cell) for cell in self.head[self.start][1][self.margin :]]
        body = [cells[self.margin :] for _, cells in self.head[self.start + 1 :]]
        if self.start:
            self.detected["title_rows"] = self.start
        longer = [len(cells) > len(names) for cells in body]
        if (all(longer) or self.triangular) and max(map(_extent, body)) == _extent(names) + 1 and names[0]:
            self.detected["header"] = "one cell short"
            names = ["", *names]
        return names[: _extent(names)]

    @cached_property
    def rows(self) -> list[Row]:
        """The rows below the header, each as long as it."""
        width = len(self.header)
        rows = [(line, cells[self.margin :]) for line, cells in self.load()[self.start + 1 :]]
        while len(rows) > 1 and width > 2 and _extent(rows[-1][1]) == 1 and _is_note(rows[-1][1][0]):
            self.notices.append(Notice("footer", f"{self.name}:{rows.pop()[0]} looks like a note and was skipped."))
        if self.triangular:
            rows = _as_square(rows, width)
        for line, cells in rows:
            if len(cells) != width:
                self._check_length(line, cells)
                cells[:] = cells[:width]
        return rows

    def _check_length(self, line: int, cells: list[str]) -> None:
        width = len(self.header)
        if len(cells) < width or _extent(cells) > width:
            raise self.error(
                line,
                f"this row has {min(len(cells), max(_extent(cells), width))} cells, but the header on line "
                f"{self.header_line} names {width} columns. Give each column a name and each row a cell for it, "
                f"quote any label that holds the separator, or set {dotted((*self.key, 'separator'))}.",
            )

    def column(self, name: str, key: Key) -> int:
        (index,) = match([name], self.header)
        if index < 0:
            hint = suggestion(name, filter(None, self.header))
            raise InputError(f"{dotted(key)} names {name!r}, but {self.name} has no such column. {hint}", key)
        if self.header.count(self.header[index]) > 1:
            raise self.error(self.header_line, f"the column {name!r} is repeated. Rename or remove one.")
        return int(index)

    def numerals(self, columns: Sequence[int], rows: Sequence[Row]) -> Numerals:
        """The way numbers are written, judged from these cells unless the job says."""
        decimal: str | None = self.reading.decimal
        if decimal is None:
            cells = (cells[n] for _, cells in rows for n in columns if n < len(cells))
            decimal, doubt = detect_decimal(cells, self.detected.get("separator"))
            if doubt is not None:
                raise self.error(
                    next(line for line, cells in rows if doubt in cells),
                    f"{doubt.strip()!r} may have a decimal mark or a thousands separator, and no other cell "
                    f"settles which. Set {dotted((*self.key, 'decimal'))} to ',' or '.'.",
                )
        self.detected["decimal"] = decimal
        return Numerals(decimal, self.reading.missing)

    def columns(self, labels: Sequence[int], numbers: Sequence[int]) -> Columns:
        if self.quick and (quickly := self.quick(self, labels, numbers)):
            return quickly
        lines = [line for line, _ in self.rows]
        coded = [encode(cells[column] for _, cells in self.rows) for column in labels]
        for column, (codes, levels) in zip(labels, coded):
            if "" in levels:
                raise self.error(
                    lines[int((codes == levels.index("")).argmax())],
                    f"the label in column {self.header[column] or column + 1!r} is blank. Give every row its label.",
                )
        return Columns(coded, self.numbers(numbers, self.rows), lines)

    def numbers(self, columns: Sequence[int], rows: Sequence[Row], numerals: Numerals | None = None) -> Array:
        """The cells as numbers, with NaN where they are missing."""
        numerals = numerals or self.numerals(columns, rows)
        flat = list(chain.from_iterable(map(cells.__getitem__, columns) for _, cells in rows))
        values = numerals.many(flat).reshape(len(rows), len(columns))
        if np.isinf(values).any():
            row, place = np.argwhere(np.isinf(values))[0]
            column = columns[place]
            raise self.not_a_number(rows[row][0], self.header[column] or str(column + 1), rows[row][1][column])
        return values

    def not_a_number(self, line: int, column: str, cell: str) -> InputError:
        cell = cell.strip()[:60]
        fault, remedy = "is not a number", f"list it under {dotted((*self.key, 'missing'))}"
        if cell.lower().lstrip("+-") in ("inf", "infinity", "∞") or (is_number(cell) and "e" in cell.lower()):
            fault = "is not a finite number"
        elif is_number(cell):
            fault, remedy = "has another decimal mark than the table", f"set {dotted((*self.key, 'decimal'))}"
        return self.error(line, f"column {column!r} holds {cell!r}, which {fault}. Correct it, or {remedy}.")


def _extent(cells: Sequence[str]) -> int:
    """The length without trailing empty cells."""
    return next((index + 1 for index in range(len(cells) - 1, -1, -1) if cells[index].strip()), 0)


def _is_note(cell: str) -> bool:
    return cell.lstrip().startswith(("#", "*", "(")) or ": " in cell or len(cell.split()) >= 5


def _as_square(rows: list[Row], width: int) -> list[Row]:
    """Pad rows that grow (a lower triangle) on the right, and rows that shrink (an upper one) on the left."""
    lengths = np.array([len(cells) for _, cells in rows])
    changes = np.diff(lengths)
    if lengths.min() >= width or lengths.max() > width or len(rows) < 2:
        return rows
    labels = 1
    if (np.abs(changes) > 1).any():  # several triangles, each row led by a subject too
        labels = 2
    if (changes[np.abs(changes) <= 1] == 1).all():
        return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    if (changes[np.abs(changes) <= 1] == -1).all():
        return [(line, cells[:labels] + [""] * (width - len(cells)) + cells[labels:]) for line, cells in rows]
    return rows

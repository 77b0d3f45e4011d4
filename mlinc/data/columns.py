"""Whole columns of a sheet, as coded text and as numbers.

A file comes in runs of rows. Where its format can split a run in bulk, it does; any other run is taken row by row.
Both give the same cells, and all that is decided about them is decided here, once, for the whole table.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.threads import in_threads
from mlinc.data.formats.grid import Coded, Row, Run
from mlinc.data.labels import as_list
from mlinc.data.numbers import Numerals, detect_decimal
from mlinc.data.sheet import Sheet


class RowLines:
    """The line of each row, without a number stored for each."""

    def __init__(self, parts: Sequence[Sequence[int]]) -> None:
        self._parts, self._starts = parts, [0, *accumulate(map(len, parts))]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, row: int) -> int:
        part = bisect_right(self._starts, row) - 1
        return int(self._parts[part][row - self._starts[part]])

    def take(self, rows: Array) -> Array:
        if 20 * len(rows) < len(self):
            return np.array([self[row] for row in rows.tolist()], int)
        parts = [np.arange(part.start, part.stop) if isinstance(part, range) else part for part in self._parts]
        return np.concatenate([np.asarray(part, int) for part in parts])[rows]


@dataclass(frozen=True)
class Columns:
    """`numbers` is rows × number columns, with NaN for a missing cell and inf for one that is no finite number."""

    texts: list[Coded]
    numbers: Array
    lines: RowLines

    def first_line(self, column: Coded, code: int) -> int:
        return self.lines[int((column.codes == code).argmax())]


def read_columns(sheet: Sheet, texts: Sequence[int], numbers: Sequence[int]) -> Columns:
    """Read with the decimal mark of the first rows, and again if the whole table has another."""
    separator, first = sheet.detected.get("separator"), ((line, row[n]) for line, row in sheet.head for n in numbers)
    guess = sheet.reading.decimal or detect_decimal(first, separator)[0]
    reader = _Reader(sheet, texts, numbers, Numerals(guess, sheet.reading.missing, sheet.reading.below_limit))
    table = reader.read()
    # Without a comma anywhere, a point can only be a decimal one, unless semicolons say otherwise.
    doubtful = reader.commas or guess == "," or separator == ";"
    numerals = sheet.numerals(numbers, _rows_with_marks(sheet) if doubtful else ())
    if numerals.decimal == guess:
        return table
    del table, reader
    return _Reader(sheet, texts, numbers, numerals).read()


def _rows_with_marks(sheet: Sheet) -> Iterator[Row]:
    return sheet.checked(row for run in sheet.runs if run.may_hold_marks() for row in run.rows())


def cell_at(sheet: Sheet, table: Columns, row: int, column: int) -> str:
    """A cell as it is written."""
    line, before = table.lines[row], sheet.runs[0]
    for run in sheet.runs:
        if (first := next(run.rows(), None)) and first[0] <= line:
            before = run
    return next(cells for at, cells in before.rows() if at == line)[sheet.heading.margin + column]


def require_numbers(sheet: Sheet, table: Columns, numbers: Sequence[int], remedy: str = "") -> None:
    """Refuse the first cell that is no number. `remedy` is for a column that is mostly such, with {} for its name."""
    if (wrong := np.isinf(table.numbers)).any():
        row, place = map(int, np.unravel_index(wrong.argmax(), wrong.shape))
        mostly = 2 * wrong[:, place].sum() >= (~np.isnan(table.numbers[:, place])).sum()
        other = remedy.format(as_list([sheet.shown(numbers[place])])) if mostly else ""
        raise sheet.not_a_number(table.lines[row], numbers[place], cell_at(sheet, table, row, numbers[place]), other)


class _Reader:
    """Writes each run's cells into its own part of arrays that are made once."""

    def __init__(self, sheet: Sheet, texts: Sequence[int], numbers: Sequence[int], numerals: Numerals) -> None:
        self.sheet, self.texts, self.numbers, self.numerals = sheet, texts, numbers, numerals
        self.starts = [0, *accumulate(run.size for run in sheet.runs)]
        self.values = np.empty((self.starts[-1], len(numbers)))
        self.codes = np.empty((len(texts), self.starts[-1]), np.int32)
        self.commas = False  # whether a cell among the numbers holds one

    def read(self) -> Columns:
        parts = list(in_threads(self._read_run, range(len(self.sheet.runs))))
        seen: list[dict[str, int]] = [{} for _ in self.texts]
        end = 0
        for start, (lines, distinct) in zip(self.starts, parts):  # close the gaps that blank lines have left
            rows, target = slice(start, start + len(lines)), slice(end, end + len(lines))
            if rows != target:
                self.values[target] = self.values[rows]
            for codes, known, cells in zip(self.codes, seen, distinct):
                places = np.array([known.setdefault(cell, len(known)) for cell in cells], np.int32)
                if rows != target or (places != np.arange(len(places))).any():
                    codes[target] = places.take(codes[rows])
            end = target.stop
        texts = [Coded(codes[:end], list(known)) for codes, known in zip(self.codes, seen)]
        return Columns(texts, self.values[:end], RowLines([lines for lines, _ in parts]))

    def _read_run(self, index: int) -> tuple[Sequence[int], list[list[str]]]:
        run, start = self.sheet.runs[index], self.starts[index]
        lines, texts, values = self._in_bulk(run) or self._by_row(run)
        self.values[start : start + len(lines)] = values
        for codes, column in zip(self.codes, texts):
            codes[start : start + len(lines)] = column.codes
        return lines, [column.cells for column in texts]

    def _in_bulk(self, run: Run) -> tuple[Sequence[int], list[Coded], Array] | None:
        margin, width = self.sheet.heading.margin, len(self.sheet.header)
        length = max(len(next(run.rows(), (0, []))[1]), margin + width)
        empty = [*range(margin), *range(margin + width, length)]
        texts, numbers = ([margin + column for column in columns] for columns in (self.texts, self.numbers))
        split = run.split(length, [*texts, *empty], numbers, self.numerals.decimal)
        if split is None or any(cell.strip() for column in split.texts[len(texts) :] for cell in column.cells):
            return None
        values = split.numbers
        if self.numerals.markers or split.worded:
            values = self.numerals.blanked(values.copy())
        for place, column in split.worded.items():
            values[:, place] = self._many(column.cells)[column.codes]
        return split.lines, split.texts[: len(texts)], values

    def _by_row(self, run: Run) -> tuple[Sequence[int], list[Coded], Array]:
        rows = list(self.sheet.checked(run.rows()))
        flat = list(chain.from_iterable(map(cells.__getitem__, self.numbers) for _, cells in rows))
        texts = [Coded.of(cells[column] for _, cells in rows) for column in self.texts]
        return [line for line, _ in rows], texts, self._many(flat).reshape(len(rows), len(self.numbers))

    def _many(self, cells: Sequence[str]) -> Array:
        if "," in "".join(cells):
            self.commas = True
        return self.numerals.many(cells)

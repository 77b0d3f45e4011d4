"""A table with named columns, whichever kind of file it came from."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any, Literal

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.dates import is_date
from mlinc.data.formats.grid import Declared, Grid, Listed, Row, Run, Uncalculated
from mlinc.data.heading import Heading, find_heading
from mlinc.data.labels import match
from mlinc.data.margins import count_notes, extent, head_of, is_narrow, spacing
from mlinc.data.numbers import ERROR, Numerals, detect_decimal, is_limit, is_number, is_numeric
from mlinc.errors import InputError, Key, Notice, dotted, suggestion
from mlinc.job.reading import Reading


@dataclass(eq=False)
class Sheet:
    """A grid's header and the rows below it. Columns count from the first that holds anything."""

    grid: Grid
    reading: Reading
    key: Key
    triangular: bool = False  # short rows may form a triangle
    detected: dict[str, Any] = field(init=False)
    notices: list[Notice] = field(init=False)

    def __post_init__(self) -> None:
        self.detected, self.notices = dict(self.grid.detected), list(self.grid.notices)

    def __getstate__(self) -> dict[str, Any]:
        """A table of attributes goes to other processes with its rows, and without its file."""
        rows, grid = self.rows, replace(Grid.of_rows(self.name, [], {}), declared=self.grid.declared)
        return {**self.__dict__, "rows": rows, "grid": grid, "runs": []}

    @property
    def name(self) -> str:
        return self.grid.name

    @property
    def title(self) -> str:
        return self.grid.title

    def error(self, line: int, message: str) -> InputError:
        return InputError(message, self.key, f"{self.name}:{line}")

    def warn(self, code: str, line: int | None, message: str) -> None:
        notice = Notice(code, f"{self.name}{'' if line is None else f':{line}'}: {message}")
        if notice not in self.notices:
            self.notices.append(notice)

    def setting(self, name: str) -> str:
        """The job's key for how this table is read."""
        return dotted((*self.key, name))

    def made(self, names: list[str], rows: list[Row], categories: Mapping[int, tuple[str, ...]]) -> "Sheet":
        """A table that is put together from this one's cells. Its first column holds labels."""
        grid = replace(Grid.of_rows(self.name, rows, self.detected), declared=Declared([""], 1, categories))
        made = Sheet(grid, self.reading, self.key)
        made.heading = Heading(names, [names], [], rows[0][0])
        return made

    def load(self) -> list[Row]:
        """All the file's rows, with no regard to a header."""
        return list(self.grid.rows())

    @cached_property
    def heading(self) -> Heading:
        heading = find_heading(self.grid, self.reading, self.key, triangular=self.triangular)
        if not self.grid.declared:
            found = {"title_rows": heading.above, "skipped_lines": list(heading.below)}
            self.detected["header_lines"] = heading.lines
            self.detected |= {name: value for name, value in found.items() if value}
            self.detected |= {"header": "one cell short"} if heading.short else {}
        for line, names in zip(heading.lines, heading.levels):
            self.refuse_faults((line, "the header", name) for name in names)
        return heading

    @cached_property
    def header(self) -> list[str]:
        return self.heading.names

    @property
    def header_line(self) -> int:
        return self.heading.lines[-1] if self.heading.lines else self.heading.first

    @cached_property
    def runs(self) -> list[Run]:
        """The rows below the header as the file has them, without the notes that follow them."""
        runs, margin, width = list(self.grid.runs(self.heading.first)), self.heading.margin, len(self.header)
        if not self.grid.declared:
            runs = self._without_notes(runs)
        head = head_of(row for run in runs for row in run.rows())
        if not head:
            raise InputError("the table has no rows below a header. Check the file.", self.key, self.name)
        if self.heading.above > 2 and not self.reading.header:
            self._warn_of_table_above(len(head) * (width - 1))
        if self.triangular and any(len(cells) < margin + width for _, cells in head):
            return [Listed(_as_square([row for run in runs for row in run.rows()], margin, width))]
        return runs

    def _warn_of_table_above(self, cells: int) -> None:
        above = (row[1:] for _, row in islice(self.grid.rows(), self.heading.above) if extent(row) > 2)
        if 3 * sum(is_number(cell) for row in above for cell in row) > cells:
            message = "the table is taken to start here, and the numbers above it are skipped."
            self.warn(
                "footer", self.header_line, f"{message} To be sure, give its line under {self.setting('header')}."
            )

    def _without_notes(self, runs: list[Run]) -> list[Run]:
        margin, width, narrow = self.heading.margin, len(self.header), list[Row]()
        rows: list[Row] = []
        while runs and not rows:
            rows = list(runs.pop().rows())
            while rows and (runs or len(rows) > 1) and is_narrow(rows[-1][1][margin:], width):
                narrow.append(rows.pop())
        if narrow and rows:
            ends = [(line, cells[margin:] if extent(cells) > margin else cells) for line, cells in narrow[::-1]]
            step = spacing(head_of(self.grid.rows(self.heading.first)))
            if count := count_notes(rows[-1][0], ends, step, width):
                first, last = narrow[count - 1][0], narrow[0][0]
                lines = "looks like a note and was" if count == 1 else f"to line {last} look like notes and were"
                self.notices.append(Notice("footer", f"{self.name}:{first} {lines} skipped."))
                self.detected["notes_from_line"] = first
            narrow = narrow[count:]
        return [*runs, Listed(rows + narrow[::-1])]

    def checked(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows without the margin, each as long as the header."""
        margin, width = self.heading.margin, len(self.header)
        for line, cells in rows:
            if margin or len(cells) != width:
                if len(cells) < margin + width or extent(cells) > margin + width or extent(cells[:margin]):
                    raise self._wrong_length(line, cells)
                yield line, cells[margin : margin + width]
            else:
                yield line, cells

    def _wrong_length(self, line: int, cells: Sequence[str]) -> InputError:
        margin, width = self.heading.margin, len(self.header)
        count = min(len(cells), max(extent(cells), margin + width)) - (0 if extent(cells[:margin]) else margin)
        expected = f"the header on line {self.header_line} names" if self.heading.lines else "the table has"
        return self.error(
            line,
            f"this row has {count} cells, but {expected} {width} columns. Give each column a name and each row a cell "
            f"for it, quote any label that holds the separator, or set {self.setting('separator')} or "
            f"{self.setting('header')}.",
        )

    @cached_property
    def head(self) -> list[Row]:
        """The first of `rows`."""
        return head_of(self.checked(row for run in self.runs for row in run.rows()))

    @cached_property
    def rows(self) -> list[Row]:
        """The rows below the header, each as long as it. For a table that may be large, use `read_columns`."""
        return list(self.checked(row for run in self.runs for row in run.rows()))

    def column(self, name: str, key: Key) -> int:
        (index,) = match([name], self.header)
        if index < 0:
            hint = suggestion(name, filter(None, self.header))
            raise InputError(f"{dotted(key)} names {name!r}, but {self.name} has no such column. {hint}", key)
        if self.header.count(self.header[index]) > 1:
            raise self.error(self.header_line, f"the column {name!r} is repeated. Rename or remove one.")
        return int(index)

    def shown(self, column: int) -> str:
        return self.header[column] or str(column + 1)

    def categories(self, column: int) -> tuple[str, ...] | None:
        """The categories that the file declares: empty if it only says that the column has some, or else None."""
        if self.grid.declared:
            return self.grid.declared.categories.get(column)
        return () if self.heading.types.get(column) == "categorical" else None

    @cached_property
    def blanks(self) -> Numerals:
        """Tells which cells are missing."""
        return Numerals(".", self.reading.missing)

    def kind(self, column: int) -> Literal["number", "text", "date", "blank"]:
        """What the first rows hold in a column. One number is enough to make it a column of numbers."""
        declared = self.grid.declared
        if self.categories(column) is not None or (
            declared and declared.text_leads and column == declared.index_columns
        ):
            return "text"
        words = []
        for cell in (cells[column].strip() for _, cells in self.head):
            if not self.blanks.is_missing(cell):
                if is_numeric(cell) or cell.lower() in ("true", "false"):
                    return "number"
                words.append(cell)
        return "blank" if not words else "date" if all(map(is_date, words[:5])) else "text"

    def numerals(self, columns: Sequence[int], rows: Iterable[Row]) -> Numerals:
        """The way numbers are written, judged from these cells unless the job says."""
        decimal: str | None = self.reading.decimal
        if decimal is None:
            cells = ((line, cells[n]) for line, cells in rows for n in columns if n < len(cells))
            decimal, doubt = detect_decimal(cells, self.detected.get("separator"))
            if doubt is not None:
                raise self.error(
                    doubt[0],
                    f"{doubt[1].strip()!r} may have a decimal mark or a thousands separator, and no other cell "
                    f"settles which. Set {self.setting('decimal')} to ',' or '.'.",
                )
        if self.detected.get("format") in ("text", "workbook"):
            self.detected["decimal"] = decimal
        return Numerals(decimal, self.reading.missing, self.reading.below_limit)

    def numbers(self, columns: Sequence[int], rows: Sequence[Row], numerals: Numerals | None = None) -> Array:
        """The cells as numbers, with NaN where they are missing."""
        numerals = numerals or self.numerals(columns, rows)
        flat = list(chain.from_iterable(map(cells.__getitem__, columns) for _, cells in rows))
        values = numerals.many(flat).reshape(len(rows), len(columns))
        if np.isinf(values).any():
            row, place = np.argwhere(np.isinf(values))[0]
            raise self.not_a_number(rows[row][0], columns[place], rows[row][1][columns[place]])
        return values

    def not_a_number(self, line: int, column: int, cell: str, other_remedy: str = "") -> InputError:
        """The refusal of a cell. `other_remedy` is offered if the cell is plain text."""
        where, text = f"column {self.shown(column)!r}", cell.strip()[:60]
        if isinstance(cell, Uncalculated) or ERROR.fullmatch(text):
            return self._fault(line, where, cell)
        if text == self.header[column] and self.heading.lines:
            remedy = "Remove it. Tables one below the other are read as slices only if they have the same rows."
            return self.error(line, f"this line repeats the header. {remedy}")
        fault, remedy = "is not a number", f"Correct it, or list it under {self.setting('missing')}.{other_remedy}"
        if is_limit(text) and not self.reading.below_limit:
            fault = "is below a detection limit"
            remedy = f"Say what it counts as under {self.setting('below_limit')}: half, limit, zero or missing."
        elif text.lower().lstrip("+-") in ("inf", "infinity", "∞") or (is_number(text) and "e" in text.lower()):
            fault = "is not a finite number"
        elif is_numeric(text):
            fault, remedy = "has another decimal mark than the table", f"Correct it, or set {self.setting('decimal')}."
        return self.error(line, f"{where} holds {text!r}, which {fault}. {remedy}")

    def refuse_faults(self, cells: Iterable[tuple[int, str, str]]) -> None:
        """Refuse a spreadsheet's error or uncalculated formula among cells of text, each with its line and place."""
        for line, where, cell in cells:
            if is_fault(cell) and cell not in self.reading.missing:
                raise self._fault(line, where, cell)

    def _fault(self, line: int, where: str, cell: str) -> InputError:
        if isinstance(cell, Uncalculated):
            fault = "a formula that was never calculated. Open the workbook, recalculate it in full, and save it"
        else:
            fault = f"a spreadsheet's error. Correct it, or list it in quotes under {self.setting('missing')}"
        return self.error(line, f"{where} holds {cell.strip()[:60]!r}, {fault}.")


def is_fault(cell: str) -> bool:
    return isinstance(cell, Uncalculated) or bool(ERROR.fullmatch(cell))


def _as_square(rows: list[Row], margin: int, width: int) -> list[Row]:
    """Pad rows that grow (a lower triangle) on the right, and rows that shrink (an upper one) on the left."""
    lengths, width = np.array([len(cells) for _, cells in rows]), margin + width
    changes = np.diff(lengths)
    if lengths.max() > width or len(rows) < 2:
        return rows
    labels = margin + (2 if (np.abs(changes) > 1).any() else 1)  # in several triangles, a subject leads each row too
    if (changes[np.abs(changes) <= 1] == 1).all():
        return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    if (changes[np.abs(changes) <= 1] == -1).all():
        return [(line, cells[:labels] + [""] * (width - len(cells)) + cells[labels:]) for line, cells in rows]
    return rows

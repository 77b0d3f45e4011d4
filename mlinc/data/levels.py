"""Tables with one row per level: designs, attributes, metrics and targets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.attributes import Attribute
from mlinc.data.labels import clean, encode, lookalikes, match
from mlinc.data.numbers import Numerals, is_number
from mlinc.data.sheet import Sheet
from mlinc.data.text import Row
from mlinc.errors import InputError, Notice, quoted, suggestion


@dataclass(frozen=True)
class LevelTable:
    """The rows of a sheet that belong to a mode's levels, in the order of those levels."""

    sheet: Sheet
    label_column: int
    labels: Sequence[str]
    rows: Sequence[Row]

    @classmethod
    def of(cls, sheet: Sheet, mode: str, levels: Sequence[str] | None = None) -> "LevelTable":
        """Match by the first column, or else the one named after the mode; further rows are ignored.

        Without `levels`, take all rows.
        """
        table = cls.whole(sheet, mode, levels)
        return table.at(mode, table.labels if levels is None else levels)

    @classmethod
    def whole(cls, sheet: Sheet, mode: str, levels: Sequence[str] | None = None) -> "LevelTable":
        """All rows. `levels` only helps to find the column of labels."""
        column = max(0, int(match([mode], sheet.header)[0]))
        if column and sheet.header[0] and levels and match(levels, [clean(row[0]) for _, row in sheet.rows]).min() >= 0:
            column = 0
        return cls(sheet, column, [clean(cells[column]) for _, cells in sheet.rows], sheet.rows)

    def at(self, mode: str, levels: Sequence[str]) -> "LevelTable":
        """The rows of these levels, in their order. A level may come more than once."""
        sheet, offered, distinct = self.sheet, self.labels, list(dict.fromkeys(levels))
        found = dict(zip(distinct, match(distinct, offered)))
        places = np.array([found[level] for level in levels])
        if places.min() < 0:
            absent = [level for level, place in zip(levels, places) if place < 0]
            hint = suggestion(absent[0], set(offered) - set(levels))
            hint = hint if hint.startswith("Did") else "Its first column must hold the labels; add the row."
            raise InputError(f"there is no row for {mode} {quoted(absent, 5)}. {hint}", sheet.key, sheet.name)
        used, first = {offered[place] for place in places}, dict[str, int]()
        for label, (line, _) in zip(offered, self.rows):
            if label in used and first.setdefault(label, line) != line:
                raise sheet.error(line, f"{mode} {label!r} is repeated (first on line {first[label]}). Keep one row.")
        return replace(self, labels=levels, rows=[self.rows[place] for place in places])

    @property
    def label_name(self) -> str:
        return self.sheet.header[self.label_column]

    @property
    def names(self) -> list[str]:
        return [self.sheet.header[column] for column in self.others if self.sheet.header[column]]

    def typed(self, name: str, *, categorical: bool = False, blanks: bool = False) -> Attribute:
        column = self.sheet.column(name, self.sheet.key)
        if self.is_numeric(column) and not categorical:
            return Attribute(name, "number", self.numbers([column], blanks=blanks)[:, 0])
        values = self.text(column)
        return Attribute(name, "factor", values, tuple(sorted(set(values))))

    @property
    def others(self) -> list[int]:
        """All columns but the labels, and any row numbers that R or pandas wrote before them."""
        first = int(not self.sheet.header[0])
        return [column for column in range(first, len(self.sheet.header)) if column != self.label_column]

    def _numerals(self, columns: Sequence[int]) -> Numerals:
        """Judge the decimal mark from the whole table, but mind a doubt only about the columns in use."""
        try:
            return self.sheet.numerals(self.others, self.sheet.rows)
        except InputError:
            return self.sheet.numerals(columns, self.sheet.rows)

    def is_numeric(self, column: int) -> bool:
        """Whether most cells are numbers; the others are then slips, not categories."""
        blanks = Numerals(".", self.sheet.reading.missing)
        cells = [cells[column] for _, cells in self.rows if not blanks.is_missing(cells[column])]
        return 2 * sum(map(is_number, cells)) > len(cells) or not cells

    def numbers(self, columns: Sequence[int], *, blanks: bool = False) -> Array:
        values = self.sheet.numbers(columns, self.rows, self._numerals(columns))
        if not blanks and np.isnan(values).any():
            row, place = np.argwhere(np.isnan(values))[0]
            raise self._blank(int(row), columns[place])
        return values

    def _blank(self, row: int, column: int) -> InputError:
        name = self.sheet.header[column]
        return self.sheet.error(
            self.rows[row][0], f"{name!r} is blank or missing for {self.labels[row]!r}. Fill it in."
        )

    def text(self, column: int) -> Array:
        codes, kinds = encode(cells[column] for _, cells in self.rows)
        name, cells = self.sheet.header[column], [kinds[code] for code in codes]
        for row, cell in enumerate(cells):
            if not cell or cell in self.sheet.reading.missing:
                raise self._blank(row, column)
        if twins := lookalikes(cells):
            line = self.rows[cells.index(twins[1])][0]
            message = (
                f"{self.sheet.name}:{line}: {twins[0]!r} and {twins[1]!r} are taken as two categories of {name!r}."
            )
            self.sheet.notices.append(Notice("labels", f"{message} If they are one, spell them alike."))
        if odd := next((cell for cell in cells if cell.lower() in ("na", "n/a", "#n/a", "nan", "null", "?")), None):
            message = f"{self.sheet.name}:{self.rows[cells.index(odd)][0]}: {odd!r} is taken as a category of {name!r}."
            self.sheet.notices.append(Notice("labels", f"{message} If it means missing, fill it in."))
        return np.array(cells, dtype=object)

    def attribute(self, column: int, *, categorical: bool) -> Array:
        """Numbers if the column holds numbers, else text."""
        if self.sheet.header.count(self.sheet.header[column]) > 1:
            raise self.sheet.error(self.sheet.header_line, f"the column {self.sheet.header[column]!r} is repeated.")
        blanks = Numerals(".", self.sheet.reading.missing)
        words = any(not is_number(cells[column]) and not blanks.is_missing(cells[column]) for _, cells in self.rows)
        if self.is_numeric(column) and not (categorical and words):
            return self.numbers([column])[:, 0]
        return self.text(column)

    def matrix(self, *, blanks: bool = False) -> tuple[Array, list[str]]:
        """The numeric columns, and their names."""
        header, filled = self.sheet.header, [n for n in self.others if any(row[n].strip() for _, row in self.rows)]
        columns = [n for n in self.others if (header[n] or n in filled) and self.is_numeric(n)]
        if not columns:
            message = "the table has no column of numbers. For columns of text, use attributes with a formula."
            raise InputError(message, self.sheet.key, self.sheet.name)
        names = [header[column] for column in columns]
        if "" in names or len(set(names)) < len(names):
            raise self.sheet.error(self.sheet.header_line, "a column's name is blank or repeated. Give each its own.")
        if skipped := [header[column] for column in filled if column not in columns]:
            message = f"{self.sheet.name}: the text column(s) {quoted(skipped)} are not used."
            self.sheet.notices.append(Notice("design", f"{message} To use them, give attributes with a formula."))
        return self.numbers(columns, blanks=blanks), names

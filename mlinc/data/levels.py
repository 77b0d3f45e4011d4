"""Tables with one row per level: attributes, designs, metrics and targets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.attributes import Attribute, Column
from mlinc.data.formats.grid import Row
from mlinc.data.labels import clean, match, numbered
from mlinc.data.numbers import Numerals
from mlinc.data.sheet import Sheet
from mlinc.errors import InputError, quoted, suggestion


@dataclass(frozen=True)
class LevelTable:
    """Rows of a sheet, each with its level's label. Without a `label_column`, the rows are numbered."""

    sheet: Sheet
    label_column: int | None
    labels: Sequence[str]
    rows: Sequence[Row]

    @classmethod
    def of(cls, sheet: Sheet, mode: str, levels: Sequence[str] | None = None) -> "LevelTable":
        """The rows of `levels`, in their order; or all rows, which must have distinct labels."""
        table = cls.whole(sheet, mode, levels)
        return table.at(mode, table.labels if levels is None else levels)

    @classmethod
    def whole(cls, sheet: Sheet, mode: str, levels: Sequence[str] | None = None) -> "LevelTable":
        """All rows, labelled by the first column or else the one named after the mode, whichever has the `levels`."""
        named, declared = int(match([mode], sheet.header)[0]), sheet.grid.declared
        choices: list[int | None] = [0] if named <= 0 else [0, named] if sheet.header[0] and levels else [named, 0]
        if declared and not declared.index_columns and named < 0:  # a data frame without row names
            choices = [0, None] if sheet.kind(0) != "number" else [None, 0]
            if levels and sorted(cells[0] for _, cells in sheet.rows) == sorted(levels):
                choices = [0]
        elif not sheet.header[0] and len(sheet.header) > 2 and named < 0:  # row numbers, as R and pandas write them
            choices.append(1)
        tables = [cls(sheet, column, _labels(sheet, column), sheet.rows) for column in choices]
        if not levels:
            return tables[0]
        distinct = list(dict.fromkeys(levels))
        table = max(
            tables, key=lambda table: ((match(distinct, table.labels) >= 0).sum(), table.label_column == named == 0)
        )
        if not (match(distinct, table.labels) >= 0).any() and named >= 0:
            table = tables[choices.index(named)]
        if table.label_column is not None:
            sheet.detected["label_columns"] = [table.label_name or table.label_column + 1]
        return table

    def at(self, mode: str, levels: Sequence[str]) -> "LevelTable":
        """The rows of these levels, in their order. A level may come more than once; further rows are ignored."""
        distinct = list(dict.fromkeys(levels))
        found = dict(zip(distinct, match(distinct, self.labels).tolist()))
        if absent := [level for level, place in found.items() if place < 0]:
            raise self._unmatched(mode, absent, set(found.values()))
        used, first = {self.labels[place] for place in found.values()}, dict[str, int]()
        for label, (line, _) in zip(self.labels, self.rows):
            if label in used and first.setdefault(label, line) != line:
                message = f"{mode} {label!r} is repeated (first on line {first[label]}). Keep one row."
                raise self.sheet.error(line, message)
        return replace(self, labels=levels, rows=[self.rows[found[level]] for level in levels])

    def _unmatched(self, mode: str, absent: Sequence[str], taken: set[int]) -> InputError:
        spare = [label for place, label in enumerate(self.labels) if place not in taken]
        message = f"there is no row for {mode} {quoted(absent, 5)}."
        if not spare:
            return InputError(f"{message} Add what it lacks.", self.sheet.key, self.sheet.name)
        where = "Its rows have no names, only the numbers" if self.label_column is None else "Its other rows are for"
        hint = suggestion(absent[0], spare)
        remedy = f"Spell the labels alike in both tables, and have them in the first column or in one named {mode!r}."
        message += f" {where} {quoted(spare, 5)}. {hint + ' ' if hint.startswith('Did') else ''}{remedy}"
        return InputError(message, self.sheet.key, self.sheet.name)

    @property
    def label_name(self) -> str:
        return "" if self.label_column is None else self.sheet.header[self.label_column]

    @property
    def others(self) -> list[int]:
        """All columns but the labels, and any row numbers that R or pandas wrote before them."""
        first = int(not self.sheet.header[0])
        return [column for column in range(first, len(self.sheet.header)) if column != self.label_column]

    @property
    def names(self) -> list[str]:
        return [self.sheet.header[column] for column in self.others if self.sheet.header[column]]

    def _column(self, column: int) -> Column:
        return Column(self.sheet, column, self.rows, self.labels)

    def typed(self, name: str, *, categorical: bool = False, blanks: bool = False) -> Attribute:
        """`categorical` asks for a factor, whatever the column holds. A blank is refused unless `blanks` is true."""
        return self._column(self.sheet.column(name, self.sheet.key)).attribute(categorical=categorical, blanks=blanks)

    def _numerals(self, columns: Sequence[int]) -> Numerals:
        """Judge the decimal mark from the whole table, but mind a doubt only about the columns in use."""
        try:
            return self.sheet.numerals(self.others, self.sheet.rows)
        except InputError:
            return self.sheet.numerals(columns, self.sheet.rows)

    def numbers(self, columns: Sequence[int], *, blanks: bool = False) -> Array:
        values = self.sheet.numbers(columns, self.rows, self._numerals(columns))
        if not blanks and np.isnan(values).any():
            row, place = np.argwhere(np.isnan(values))[0]
            message = f"{self.sheet.header[columns[place]]!r} is blank or missing for {self.labels[row]!r}. Fill it in."
            raise self.sheet.error(self.rows[row][0], message)
        return values

    def matrix(self, *, blanks: bool = False) -> tuple[Array, list[str]]:
        """The columns of numbers or logicals, and their names."""
        sheet, header = self.sheet, self.sheet.header
        sheet.refuse_faults(
            (line, f"column {sheet.shown(n)!r}", row[n]) for line, row in self.rows for n in self.others
        )
        filled = {n for n in self.others if any(row[n].strip() for _, row in self.rows)}
        offered = [self._column(n) for n in self.others if header[n] or n in filled]
        columns = [own.column for own in offered if own.holds_numbers or own.holds_logicals]
        if not columns:
            message = "the table has no column of numbers. For columns of text, use attributes with a formula."
            raise InputError(message, sheet.key, sheet.name)
        names = [header[column] for column in columns]
        if "" in names or len(set(names)) < len(names):
            raise sheet.error(sheet.header_line, "a column's name is blank or repeated. Give each its own.")
        if skipped := [header[column] for column in sorted(filled - set(columns))]:
            message = f"the text column(s) {quoted(skipped)} are not used."
            sheet.warn("design", None, f"{message} To use them, give attributes with a formula.")
            sheet.detected["unused_columns"] = skipped
        return self.numbers(columns, blanks=blanks), names


def _labels(sheet: Sheet, column: int | None) -> list[str]:
    return numbered(len(sheet.rows)) if column is None else [clean(cells[column]) for _, cells in sheet.rows]

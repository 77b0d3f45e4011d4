"""What is known of a mode's levels: one typed value per level.

A type that the file declares is kept. Any other is told from the cells, and where numbers and categories could be
taken for each other, that is refused or warned of.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.dates import duration, is_time, readings
from mlinc.data.formats.grid import Number, Row
from mlinc.data.labels import clean, encode, lookalikes, spellings
from mlinc.data.numbers import Numerals, is_number, is_numeric, label_numbers
from mlinc.data.sheet import Sheet
from mlinc.errors import InputError, quoted

Kind = Literal["number", "factor", "logical", "date"]

_CATEGORIES = ("none", "-")  # mark a missing number, but are everyday names of a category
_QUANTITY = re.compile(r"([$€£¥>≥~]?) ?[+-]?[0-9][0-9.,]* ?([^0-9]{0,8})")


@dataclass(frozen=True, eq=False)
class Attribute:
    """`values` has one entry per level.

    They are floats, with NaN for a blank: a logical is 0 or 1, and a date counts days since 1970-01-01.
    A factor's are text objects, with None for a blank, and `categories` has those that occur, in their order.
    A logical's `categories` are its file's words for false and true.
    """

    name: str
    kind: Kind
    values: Array
    categories: tuple[str, ...] = ()


def of_labels(name: str, labels: Sequence[str], *, categorical: bool = False) -> Attribute:
    """A mode's labels, as numbers, dates or logicals if they all are."""
    if (numbers := label_numbers(labels)) is not None:
        if not categorical:
            return Attribute(name, "number", numbers)
        apart = len(set(numbers.tolist())) == len(set(labels))
        return _factor(name, list(map(_spelled, numbers)) if apart else labels)
    if not categorical and len(dates := readings(labels)) == 1:
        return Attribute(name, "date", dates[0])
    if not categorical and _are_logical(labels):
        return _logical(name, labels)
    return _factor(name, labels)


def _spelled(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


def _are_logical(cells: Sequence[str]) -> bool:
    return bool(cells) and all(cell.lower() in ("true", "false") for cell in cells)


def _logical(name: str, cells: Sequence[str]) -> Attribute:
    words = {cell.lower(): cell for cell in cells}
    values = np.array([{"true": 1.0, "false": 0.0}.get(cell.lower(), np.nan) for cell in cells])
    return Attribute(name, "logical", values, (words.get("false", "FALSE"), words.get("true", "TRUE")))


def _factor(name: str, cells: Sequence[str], declared: Sequence[str] = ()) -> Attribute:
    """Categories that are not declared are sorted: by value if they are numbers or dates, or else as text."""
    present = set(cells) - {""}
    order = [category for category in dict.fromkeys(map(clean, declared)) if category in present]
    rest = sorted(present - set(order))
    keys = label_numbers(rest) if rest else None
    keys = next(iter(readings(rest)), None) if keys is None else keys
    order += rest if keys is None else [rest[place] for place in np.argsort(keys, kind="stable")]
    return Attribute(
        name, "factor", np.array([str(cell) or None for cell in cells], dtype=object), tuple(map(str, order))
    )


@dataclass(frozen=True)
class Column:
    """One column of a sheet, in the rows of some levels."""

    sheet: Sheet
    column: int
    rows: Sequence[Row]
    labels: Sequence[str]

    @property
    def name(self) -> str:
        return self.sheet.header[self.column]

    @cached_property
    def cells(self) -> list[str]:
        """Clean, and empty where the job or a spreadsheet says that they are missing."""
        codes, kinds = encode(cells[self.column] for _, cells in self.rows)
        listed = {*self.sheet.reading.missing, "#N/A"}
        kinds = ["" if cell in listed or (is_number(cell) and self._is_marker(cell)) else cell for cell in kinds]
        return [kinds[code] for code in codes]

    def _is_marker(self, number: str) -> bool:
        return bool(self.sheet.reading.missing) and bool(np.isnan(self.sheet.blanks.many([number])[0]))

    @cached_property
    def given(self) -> list[str]:
        """The cells that would not be missing among numbers."""
        return [cell for cell in self.cells if not self.sheet.blanks.is_missing(cell)]

    @property
    def holds_numbers(self) -> bool:
        """Whether most cells are numbers; the others are then slips, not categories."""
        if self.sheet.categories(self.column) is not None:
            return False
        declared = self.sheet.heading.types.get(self.column) == "numeric"
        return declared or 2 * sum(map(is_numeric, self.given)) > len(self.given) or not self.given

    @property
    def holds_logicals(self) -> bool:
        return self.sheet.categories(self.column) is None and _are_logical(self.given)

    def attribute(self, *, categorical: bool, blanks: bool) -> Attribute:
        self.sheet.refuse_faults((row[0], f"column {self.name!r}", cell) for row, cell in zip(self.rows, self.cells))
        attribute = self._categories() if categorical else self._typed()
        absent = attribute.values == None if attribute.kind == "factor" else np.isnan(attribute.values)  # noqa: E711
        if not blanks and absent.any():
            raise self.blank(int(absent.argmax()))
        return attribute

    def blank(self, row: int) -> InputError:
        message = f"{self.name!r} is blank or missing for {self.labels[row]!r}. Fill it in"
        if self.cells[row].lower() in _CATEGORIES:
            message += f", or if {self.cells[row]!r} is a category, write {self._as_category} in the formula"
        return self.sheet.error(self.rows[row][0], f"{message}.")

    @property
    def _as_category(self) -> str:
        return f"C({self.name})" if self.name.isidentifier() else f"C(`{self.name}`)"

    def _warn(self, cell: str, message: str) -> None:
        self.sheet.warn("labels", self.rows[self.cells.index(cell)][0], message)

    def numerals(self) -> Numerals:
        """Judge the decimal mark from the whole table, but mind a doubt only about this column."""
        try:
            return self.sheet.numerals(range(1, len(self.sheet.header)), self.sheet.rows)
        except InputError:
            return self.sheet.numerals([self.column], self.sheet.rows)

    def _typed(self) -> Attribute:
        if self.sheet.categories(self.column) is not None:
            return self._categories()
        if self.holds_numbers:
            self._warn_of_codes()
            return Attribute(self.name, "number", self._numbers())
        if self.holds_logicals:
            return _logical(self.name, self.cells)
        if dates := readings(self.given):
            return Attribute(self.name, "date", self._dates(dates))
        if None not in map(duration, self.given):
            return Attribute(self.name, "number", np.array(list(map(duration, self.cells)), float))
        self._warn_of_numbers()
        self._warn_of_times()
        return self._categories()

    def _numbers(self) -> Array:
        cells = [row[self.column] for _, row in self.rows]
        values = self.numerals().many(cells)
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            remedy = f" If the column holds categories, write {self._as_category} in the formula."
            raise self.sheet.not_a_number(self.rows[row][0], self.column, cells[row], remedy)
        return values

    def _dates(self, dates: Sequence[Array]) -> Array:
        if len(dates) > 1:
            cell = self.given[int((dates[0] != dates[1]).argmax())]
            raise self.sheet.error(
                self.rows[self.cells.index(cell)][0],
                f"column {self.name!r} holds {cell!r}, in which either the day or the month comes first. Write the "
                f"dates as 2024-03-01, or if they are categories, write {self._as_category} in the formula.",
            )
        days = dict(zip(self.given, dates[0]))
        return np.array([days.get(cell, np.nan) for cell in self.cells])

    def _warn_of_numbers(self) -> None:
        """Numbers among words, or numbers that all have the same unit, may have been meant as numbers."""
        units = {found.groups() if (found := _QUANTITY.fullmatch(cell)) else None for cell in self.given}
        quantities = len(units) == 1 and None not in units and len(set(self.given)) > 2
        if cell := self.given[0] if quantities else next(filter(is_numeric, self.given), None):
            self._warn(
                cell,
                f"{cell!r} is taken as a category of {self.name!r}, not as a number. If that is meant, write "
                f"{self._as_category} in the formula; if not, write every cell as a plain number.",
            )

    def _warn_of_codes(self) -> None:
        """A data frame may hold digits as text, which R takes as categories."""
        if self.sheet.detected.get("format") in ("text", "workbook") or len(set(self.given)) < 3:
            return
        if all(cell.isdecimal() for cell in self.given) and not any(
            isinstance(row[self.column], Number) for _, row in self.rows
        ):
            self._warn(
                self.given[0],
                f"{self.name!r} holds digits as text, and is taken as a number. If it holds categories, write "
                f"{self._as_category} in the formula; if not, store it as numbers.",
            )

    def _warn_of_times(self) -> None:
        """Dates with a slip among them, months and times of day. Two values fit alike as numbers and as categories."""
        kinds = list(dict.fromkeys(self.given))
        times = [cell for cell in kinds if is_time(cell)]
        if len(kinds) > 2 and 2 * len(times) > len(kinds):
            cell = next((cell for cell in kinds if not is_time(cell)), times[0])
            self._warn(
                cell,
                f"{cell!r} is not a date like 2024-03-01, so {self.name!r} is taken as categories. If that is meant, "
                f"write {self._as_category} in the formula; if not, write every cell as such a date or as a number.",
            )

    def _categories(self) -> Attribute:
        if (declared := self.sheet.categories(self.column)) is not None:
            if not declared:
                self._warn_of_slips(self.cells)
            return _factor(self.name, self.cells, declared)
        cells = self.cells
        if self.given and (all(map(is_numeric, self.given)) or self.holds_logicals or readings(self.given)):
            missing = {cell for cell in set(cells) - set(self.given) if cell.lower() not in _CATEGORIES}
            cells = ["" if cell in missing else cell for cell in cells]
        self._warn_of_slips(cells)
        return _factor(self.name, self._one_spelling(cells))

    def _warn_of_slips(self, cells: Sequence[str]) -> None:
        kinds = [cell for cell in dict.fromkeys(cells) if cell]
        if twins := lookalikes([cell for cell in kinds if not is_number(cell)]):
            message = f"{twins[0]!r} and {twins[1]!r} are taken as two categories of {self.name!r}."
            self._warn(twins[1], f"{message} If they are one, spell them alike.")
        for cell in kinds:
            if self.sheet.blanks.is_missing(cell) and cell.lower() not in _CATEGORIES:
                message = f"{cell!r} is taken as a category of {self.name!r}."
                self._warn(cell, f"{message} If it means missing, fill it in or leave that level out.")

    def _one_spelling(self, cells: Sequence[str]) -> list[str]:
        """Spellings of one number are one category. Codes such as 1.1 and 1.10 are not, hence the warning."""
        kinds = [cell for cell in dict.fromkeys(cells) if cell]
        spelled = {cell: cell for cell in ["", *kinds]}
        for group in ([kinds[place] for place in places] for places in spellings(kinds)):
            spelled |= dict.fromkeys(group, group[0])
            message = f"{quoted(group, 3)} spell one number, and are taken as one category of {self.name!r}."
            self._warn(group[1], f"{message} If they are one, spell them alike; if not, put a letter before each.")
        if kinds and all(is_number(cell) and len(cell) < 16 and "%" not in cell for cell in kinds):
            numerals = Numerals(self._decimal(kinds))
            numbers = [numerals.one(cell) for cell in kinds]
            if np.isfinite(numbers).all() and len(set(numbers)) == len(set(spelled.values())) - 1:
                spelled |= dict(zip(kinds, map(_spelled, numbers)))
        return [spelled[cell] for cell in cells]

    def _decimal(self, kinds: Sequence[str]) -> str:
        try:
            return self.numerals().decimal
        except InputError:  # which mark it is matters only for a category's name
            return "," if any("," in cell for cell in kinds) else "."

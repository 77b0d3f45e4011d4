"""Numbers as people write them: either decimal mark, grouped digits, any minus, any word for "missing"."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.formats.grid import Number

Placed = tuple[int, str]  # a line number, and a cell on that line

MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "-nan",
        "null",
        "none",
        "missing",
        "#n/a",
        "#na",
        "<na>",
        "\\n",
        ".",
        "-",
        "--",
        "?",
    ]
)

ERROR = re.compile(
    r"#(?:DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC|FIELD|BLOCKED|ERROR)!|#NAME\?|Err:[0-9]{3}"
)  # of a formula

ENOUGH_VOTES = 1000  # cells that settle the decimal mark; one with the other mark is then refused

_SHARE_OF_LIMIT = {"half": 0.5, "limit": 1.0, "zero": 0.0, "missing": np.nan}
_BELOW = re.compile(r"^\s*(?:<=?|≤)")
_PLAIN = re.compile(r"[0-9eE+\-. ]*")
_SIGNS = str.maketrans("\u2212\u2013\u2014\u2010\u2011\uff0d\xa0\u202f\u2009\u2019", "------   '")
_SIGNS |= {0xFF10 + digit: ord(str(digit)) for digit in range(10)} | {0xFF0E: ord(".")}  # full-width forms
_SPACED_GROUPS = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[ '][0-9]{3})+(?:[.,][0-9]*)?")
_GRAMMAR = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eE][+-]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}


def _tidied(text: str) -> str:
    text = (text if text.isascii() else text.translate(_SIGNS)).strip()
    return text.replace(" ", "").replace("'", "") if _SPACED_GROUPS.fullmatch(text) else text


def _figures(text: str) -> str:
    """A cell without the sign before a detection limit, or after a percentage."""
    return _tidied(_BELOW.sub("", text).rstrip().removesuffix("%"))


def is_number(text: str) -> bool:
    """With either decimal mark, and perhaps as a percentage."""
    if _GRAMMAR["."].fullmatch(text):
        return True
    text = _tidied(text)
    text = _tidied(text[:-1]) if text.endswith("%") else text
    return bool(_GRAMMAR["."].fullmatch(text) or _GRAMMAR[","].fullmatch(text))


def is_limit(text: str) -> bool:
    """Whether a cell such as <0.05 says that a value is below a detection limit."""
    found = _BELOW.match(text)
    return bool(found and is_number(text[found.end() :]))


def is_numeric(text: str) -> bool:
    return is_number(text) or is_limit(text)


def marker_numbers(markers: Sequence[str]) -> list[float]:
    """The markers of a missing cell that are numbers, such as -999."""
    numbers = ((Numerals().one(marker), Numerals(",").one(marker)) for marker in markers if is_number(marker))
    return [point if np.isfinite(point) else comma for point, comma in numbers]


def label_numbers(labels: Sequence[str]) -> Array | None:
    """The labels as numbers, if they all are."""
    for decimal in ".," if all(map(is_number, labels[:5])) else ():
        if np.isfinite(numbers := Numerals(decimal).many(labels)).all():
            return numbers
    return None


def detect_decimal(cells: Iterable[Placed], separator: str | None) -> tuple[str, Placed | None]:
    """The decimal mark, and a cell such as 1,234 if nothing tells how to read it."""
    votes: Counter[str] = Counter()
    doubtful: dict[str, list[Placed]] = {".": [], ",": []}
    for line, cell in cells:
        if ("," in cell or "." in cell) and not isinstance(cell, Number):
            marks = [mark for mark, grammar in _GRAMMAR.items() if grammar.fullmatch(_figures(cell))]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks:
                doubtful["," if "," in cell else "."].append((line, cell))
            if votes.total() + (len(doubtful["."]) if separator != ";" else 0) >= ENOUGH_VOTES:
                break
    if separator != ";":  # only there is 1.234 likely to mean more than a thousand
        votes["."] += len(doubtful["."])
    if votes["."] or votes[","]:
        mark = "," if votes[","] > votes["."] else "."
        others = doubtful["," if mark == "." else "."]
        # A lone 2.5 among many 1,234 may be a slip, so it does not settle that these are thousands.
        return mark, others[0] if len(others) > 10 * votes[mark] else None
    return ".", next(iter(doubtful[","] + doubtful["."]), None)


@dataclass(frozen=True)
class Numerals:
    """Reads cells as numbers. Missing cells become NaN, and cells that are no finite number become inf."""

    decimal: str = "."
    markers: Sequence[str] = ()
    below_limit: str | None = None

    @cached_property
    def _missing(self) -> frozenset[str]:
        return MISSING | {_tidied(marker).casefold() for marker in self.markers}

    def is_missing(self, text: str) -> bool:
        return _tidied(text).casefold() in self._missing

    def one(self, text: str) -> float:
        if self.is_missing(text):
            return np.nan
        if isinstance(text, Number):
            return float(text)
        text = _tidied(text)
        if _GRAMMAR[self.decimal].fullmatch(text):
            return float(self._pointed(text))
        if is_limit(text):
            limit = self.one(_BELOW.sub("", text))
            return limit * _SHARE_OF_LIMIT[self.below_limit] if self.below_limit and np.isfinite(limit) else np.inf
        if text.endswith("%") and _GRAMMAR[self.decimal].fullmatch(figures := _tidied(text[:-1])):
            # Moving the point gives the number that a workbook stores, which dividing may miss by a digit.
            digits, _, power = self._pointed(figures).lower().partition("e")
            return float(f"{digits}e{int(power[:9] or 0) - 2}")
        return {"true": 1.0, "false": 0.0}.get(text.lower(), np.inf)

    def _pointed(self, text: str) -> str:
        return text.replace("." if self.decimal == "," else ",", "").replace(",", ".")

    def many(self, cells: Sequence[str]) -> Array:
        if self.decimal == "." and _PLAIN.fullmatch("".join(cells)):
            try:
                return self.blanked(np.array([float(cell or "nan") for cell in cells]))
            except ValueError:
                pass
        return self.blanked(np.array([self.one(cell) for cell in cells]))

    def blanked(self, values: Array) -> Array:
        """Put NaN, in place, where a number equals a marker such as -999."""
        for number in marker_numbers(self.markers):
            values[values == number] = np.nan
            if number % 1:  # -99.9 is written as -99.90000152587891 by a program that held it in single precision
                values[values == float(np.float32(number))] = np.nan
        return values

"""Numbers as people write them: either decimal mark, grouped digits, any minus, any word for "missing"."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array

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


class Native(str):
    """The text of a cell that its file holds as a true number, so no decimal mark applies."""

    __slots__ = ()


def _tidied(text: str) -> str:
    text = (text if text.isascii() else text.translate(_SIGNS)).strip()
    return text.replace(" ", "").replace("'", "") if _SPACED_GROUPS.fullmatch(text) else text


def is_number(text: str) -> bool:
    """With either decimal mark."""
    text = _tidied(text)
    return any(grammar.fullmatch(text) for grammar in _GRAMMAR.values())


def detect_decimal(cells: Iterable[str], separator: str | None) -> tuple[str, str | None]:
    """The decimal mark, and a cell such as 1,234 if nothing tells how to read it."""
    votes: Counter[str] = Counter()
    doubtful: dict[str, list[str]] = {".": [], ",": []}
    for cell in cells:
        if ("," in cell or "." in cell) and not isinstance(cell, Native):
            marks = [mark for mark, grammar in _GRAMMAR.items() if grammar.fullmatch(_tidied(cell))]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks:
                doubtful["," if "," in cell else "."].append(cell)
            if sum(votes.values()) >= 1000:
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

    @cached_property
    def _missing(self) -> frozenset[str]:
        return MISSING | {_tidied(marker).casefold() for marker in self.markers}

    def is_missing(self, text: str) -> bool:
        return _tidied(text).casefold() in self._missing

    def one(self, text: str) -> float:
        if self.is_missing(text):
            return np.nan
        if isinstance(text, Native):
            return float(text)
        text = _tidied(text)
        if not _GRAMMAR[self.decimal].fullmatch(text):
            return {"true": 1.0, "false": 0.0}.get(text.lower(), np.inf)
        return float(text.replace("." if self.decimal == "," else ",", "").replace(",", "."))

    def many(self, cells: Sequence[str]) -> Array:
        if self.decimal == "." and _PLAIN.fullmatch("".join(cells)):
            try:
                return self.blanked(np.array([float(cell or "nan") for cell in cells]))
            except ValueError:
                pass
        return self.blanked(np.array([self.one(cell) for cell in cells]))

    def blanked(self, values: Array) -> Array:
        """Put NaN, in place, where a number equals a marker such as -999."""
        for marker in filter(is_number, self.markers):
            number = Numerals().one(marker)
            values[values == (number if np.isfinite(number) else Numerals(",").one(marker))] = np.nan
        return values

"""Dates as people write them, counted in days since 1970-01-01."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

import numpy as np

from mlinc.algebra.products import Array

_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}.*)?")
_SHAPE = re.compile(r"(?:[0-9]{1,4}|[A-Za-z]{3,9})[-/. ]+(?:[0-9]{1,2}|[A-Za-z]{3,9})[-/., ]+[0-9]{1,4}(?:[T ].*)?")
_DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"]
_DAYS += ["%d/%m/%y", "%m/%d/%y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"]
_TIMES = ["", " %H:%M", " %H:%M:%S"]


def readings(cells: Sequence[str]) -> list[Array]:
    """Each distinct way to read all the cells as dates: none, one, or two where day and month could be swapped."""
    if not cells or not all(_SHAPE.fullmatch(cell) for cell in cells):
        return []
    if all(_ISO.fullmatch(cell) for cell in cells):
        return _all_as(datetime.fromisoformat, cells)
    found: list[Array] = []
    for pattern in _DAYS:
        found += [
            days for days in _all_as(partial(_written, pattern), cells) if not any((days == f).all() for f in found)
        ]
    return found


def is_date(cell: str) -> bool:
    return bool(readings([cell]))


def _written(pattern: str, cell: str) -> datetime:
    return datetime.strptime(cell, pattern + _TIMES[min(cell.count(":"), 2)]).replace(tzinfo=UTC)


def _all_as(parse: Callable[[str], datetime], cells: Sequence[str]) -> list[Array]:
    with suppress(ValueError):
        moments = [parse(cell) for cell in cells]
        return [np.array([moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86_400 for moment in moments])]
    return []

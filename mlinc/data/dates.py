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
_DURATION = re.compile(r"(-?[0-9]+) days?,? \+?([0-9]+):([0-9]{2}):([0-9]{2}(?:\.[0-9]+)?)")  # as pandas writes it
_PARTIAL = re.compile(r"[0-9]{4}[-/](?:0[1-9]|1[0-2])|[0-9]{1,2}(?::[0-5][0-9]){1,2}(?: ?[AP]M)?", re.IGNORECASE)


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


def is_time(cell: str) -> bool:
    """Whether it is a date or a part of one, such as 2024-03 or 10:30."""
    return bool(_PARTIAL.fullmatch(cell)) or is_date(cell)


def duration(cell: str) -> float | None:
    """The days in a span of time such as `3 days 12:00:00`."""
    if not (found := _DURATION.fullmatch(cell)):
        return None
    days, hours, minutes, seconds = map(float, found.groups())
    return days + (3600 * hours + 60 * minutes + seconds) / 86_400


def _written(pattern: str, cell: str) -> datetime:
    time = _TIMES[min(cell.count(":"), 2)]
    if cell.upper().endswith((" AM", " PM")):
        time = time.replace("%H", "%I") + " %p"
    return datetime.strptime(cell, pattern + time).replace(tzinfo=UTC)


def _all_as(parse: Callable[[str], datetime], cells: Sequence[str]) -> list[Array]:
    with suppress(ValueError):
        moments = [parse(cell) for cell in cells]
        return [np.array([moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86_400 for moment in moments])]
    return []

"""The slips in a table that would be misread in silence."""

import re
from collections.abc import Sequence
from math import prod

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.array import Form
from mlinc.data.labels import folded, lookalikes, match
from mlinc.data.margins import HEAD
from mlinc.data.numbers import is_number, label_numbers
from mlinc.data.records import Records
from mlinc.errors import counted
from mlinc.job.reading import Data

MOST_ABSENT = 0.1  # the share of a long table's cells that may be unlisted without a word

# The usual names of a column of numbers that are labels.
_LABEL_NAME = re.compile(
    r"(?:^|[^a-z])(?:id|no|nr|index|code|level|row|sample|subject|site|plot|time|t|min|year|day|week|month|age|depth|"
    r"wavelength|wavenumber|lambda|nm|cm-1|ppm|m/z|rt|em|ex|emission|excitation|frequency)(?:$|[^a-z])"
)


def check_spelling(records: Records, data: Data, form: Form) -> None:
    """A slip in a label would silently split one level into two that have gaps and never share a cell."""
    for axis, column in enumerate(records.labels if len(records.labels) > 1 and data.absent != "zero" else ()):
        twins = lookalikes(column.cells)
        if twins and (lines := _apart(records, axis, [column.cells.index(label) for label in twins])):
            raise records.sheet.error(
                lines[1],
                f"{records.modes[axis]} {twins[1]!r} looks like {twins[0]!r} of line {lines[0]}, and fills "
                "cells that it lacks. Spell them alike if they are one level, and more unlike if they are two.",
            )
        if len(records.lines) < prod(records.shape) and not form.ragged:
            _warn_of_stray_level(records, axis)


def _warn_of_stray_level(records: Records, axis: int) -> None:
    levels, counts = records.labels[axis].cells, np.bincount(records.labels[axis].codes)
    rare = int(counts.argmin())
    if 4 * counts[rare] > counts.max():
        return
    for partner in np.flatnonzero(counts == counts.max() - counts[rare])[:20]:
        if lines := _apart(records, axis, [partner, rare]):
            message = (
                f"{records.modes[axis]} {levels[rare]!r} has only the {counted(counts[rare], 'row')} that "
                f"{levels[partner]!r} lacks, and counts as a level of its own. If they are one level, spell them alike."
            )
            records.sheet.warn("labels", lines[1], message)
            return


def _apart(records: Records, axis: int, pair: Sequence[int]) -> list[int]:
    """The first lines of two levels if they never share a cell, and otherwise nothing."""
    rows = [np.flatnonzero(records.labels[axis].codes == level) for level in pair]
    others = [column.codes for other, column in enumerate(records.labels) if other != axis]
    first, second = (set(zip(*(codes[own].tolist() for codes in others))) for own in rows)
    return [] if first & second else [records.lines[own[0]] for own in rows]


def warn_of_absent_cells(records: Records, places: Array, data: Data, form: Form) -> None:
    """A list of what was found leaves out the zeros, and a list of what was measured the missing cells."""
    shape, listed = records.shape, len(places)
    cells = prod(shape)
    if "absent" in data.model_fields_set or listed == cells:
        return
    if form.paired:  # the diagonal may be left out, and so may one triangle of a symmetric table
        layer, row, column = np.unravel_index(places, (prod(shape[:-2]), *shape[-2:]))
        pairs = (np.minimum(row, column), np.maximum(row, column)) if form.symmetric else (row, column)
        listed = len(np.unique(((layer * shape[-1] + pairs[0]) * shape[-1] + pairs[1])[row != column]))
        cells = prod(shape[:-1]) * (shape[-1] - 1) // (2 if form.symmetric else 1)
    elif form.ragged and len(shape) > 2:  # only the rows that a slice has count
        cells = len(np.unique(places // prod(shape[2:]))) * prod(shape[2:])
    if cells - listed > MOST_ABSENT * cells:
        message = f"{cells - listed:,} of {cells:,} cells are in no row, and count as missing."
        remedy = "Add `absent: zero` under data if they are 0, or `absent: missing` if they are unknown."
        records.sheet.warn("absent_cells", None, f"{message} {remedy}")


def warn_of_data_as_labels(records: Records, axis: int, column: int, measurements: Sequence[int]) -> None:
    """A column of numbers that was taken as labels only because it comes first."""
    sheet, name, levels = records.sheet, records.sheet.header[column], records.labels[axis].cells[:HEAD]
    words = folded(re.sub(r"(?<=[a-z])(?=[A-Z])|\s", "_", name))
    if not name or _LABEL_NAME.search(words) or (numbers := label_numbers(levels)) is None or len(numbers) < 3:
        return
    ordered = abs(np.sign(np.diff(numbers)).sum()) == len(numbers) - 1
    if (
        ordered
        and sheet.heading.lines
        and all(is_number(sheet.header[n]) for n in measurements)
        and not is_number(name)
    ):
        return  # a corner of words, between two scales
    if _is_scale(numbers):
        return
    if not ordered or (numbers % 1).any() or _lie_among(numbers, records.numbers[:HEAD].ravel()).all():
        sheet.warn(
            "looks_like_data",
            None,
            f"column {name!r} was read as the labels of {records.modes[axis]!r}, but it looks like data. If it is, add "
            f"`labels: false` under data; if not, name that mode {name!r} under data.modes.",
        )


def warn_of_data_as_header(records: Records, columns: Sequence[int], measurements: Sequence[int]) -> None:
    """A first row whose numbers are like those below them."""
    sheet = records.sheet
    names = [sheet.header[n] for n in measurements[:HEAD] if not sheet.blanks.is_missing(sheet.header[n])]
    corners = [sheet.header[n] for n in columns]
    if sheet.reading.header is not None or sheet.grid.declared or sheet.heading.below or len(sheet.heading.lines) > 1:
        return
    if not all(corners) or match(corners, records.modes).max(initial=-1) >= 0 or not names:
        return
    numbers, levels = label_numbers(names), records.labels[-1].cells
    if numbers is None or _is_scale(numbers) or match(names, levels).min() >= 0:
        return
    shapes = {re.sub("[0-9]+", "0", label) for label in [*corners[-1:], *levels[:HEAD]]}
    places = [place for place, n in enumerate(measurements[:HEAD]) if sheet.header[n] in names]
    alike = np.mean([_lie_among(number, records.numbers[:HEAD, place]) for number, place in zip(numbers, places)])
    ordered = len(numbers) > 2 and abs(np.sign(np.diff(numbers)).sum()) == len(numbers) - 1
    if (len(shapes) == 1 and corners) or (alike >= 0.7 and (not ordered or (numbers % 1).any())):
        sheet.warn(
            "looks_like_data",
            sheet.header_line,
            "this line was read as the header, but it looks like data. If it is, add `header: false` under data; "
            f"if not, add `header: {sheet.header_line}`.",
        )


def _is_scale(numbers: Array) -> bool:
    """Whether the numbers, in any order, go in even steps: whole numbers, or multiples of the step."""
    steps = np.diff(np.sort(numbers))
    if len(steps) < 2 or not steps[0] or np.ptp(steps) > 0.02 * steps[0]:
        return False
    halves = 2 * numbers.min() / steps.mean()
    return bool(not (numbers % 1).any() or abs(halves - round(halves)) < 0.02 or len(steps) >= 10)


def _lie_among(numbers: Array, others: Array) -> Array:
    """Whether each number is within the range of the others, widened by as much again on either side."""
    others = others[np.isfinite(others)]
    if not len(others):
        return np.zeros(np.shape(numbers), bool)
    return np.asarray(np.abs(numbers - (others.max() + others.min()) / 2) <= 1.5 * np.ptp(others))

"""Which columns of a table hold labels and which numbers, and the slips that would be misread silently."""

from collections.abc import Sequence
from math import prod

import numpy as np

from mlinc.data.labels import folded, lookalikes, match
from mlinc.data.numbers import Numerals, is_number
from mlinc.data.sheet import Columns, Sheet
from mlinc.errors import Notice, counted
from mlinc.job.reading import Data


def wide_columns(sheet: Sheet, modes: Sequence[str]) -> tuple[list[int], list[int]]:
    header, count = sheet.header, len(modes) - 1
    if len(header) <= count:
        raise sheet.error(
            sheet.header_line,
            f"the table has {len(header)} column(s), but {len(modes)} modes need {count} of labels and then numbers. "
            "Check data.modes and data.separator; a long table needs data.value.",
        )
    if all(map(is_number, header)):
        raise sheet.error(
            sheet.header_line, "the table starts with numbers, not a header. Add labels, or give data.shape."
        )
    labels = _label_columns(sheet, modes)
    row_numbers = not header[0] and 0 not in labels  # as R and pandas write them
    numbers = [n for n in range(row_numbers, len(header)) if n not in labels and not _holds_no_data(sheet, n)]
    if len(numbers) <= 3 and match(modes[-1:], [header[column] for column in numbers])[0] >= 0:
        raise sheet.error(
            sheet.header_line,
            f"the column {modes[-1]!r} has a mode's name, but stands among the numbers. "
            "If each row is one cell, name its column of numbers under data.value.",
        )
    if not numbers:
        raise sheet.error(sheet.header_line, "no column holds numbers. Check the file and data.separator.")
    seen: set[str] = set()
    for column in numbers:
        if not header[column] or header[column] in seen:
            fault = f"repeats the label {header[column]!r}" if header[column] else "has no label"
            raise sheet.error(sheet.header_line, f"column {column + 1} {fault}. Give each column its own.")
        seen.add(header[column])
    return labels, numbers


def _label_columns(sheet: Sheet, modes: Sequence[str]) -> list[int]:
    """The columns that have the modes' names; for the other modes, the first columns left."""
    count, header = len(modes) - 1, sheet.header
    # In mlinc's own tables, a mode that shares its name with a level is written with a `_`.
    escaped = match([f"{mode}_" for mode in modes[:-1]], header[:count])
    named = np.where(escaped < 0, match(modes[:-1], header), escaped)
    if named.max() >= count and named.min() >= 0 and _is_text(sheet, 0) and 0 not in named and header[0]:
        named[(named >= count) & ~np.array([_is_text(sheet, column) for column in named])] = -1  # a level of that name
    spare = (column for column in range(len(header)) if column not in named)
    return [int(place) if place >= 0 else next(spare) for place in named]


def _is_text(sheet: Sheet, column: int) -> bool:
    """Whether the first rows have words in this column, and nothing else."""
    cells = (row[sheet.margin + column] for _, row in sheet.head[sheet.start + 1 :] if sheet.margin + column < len(row))
    blanks, words = Numerals(".", sheet.reading.missing), False
    for cell in (cell.strip() for cell in cells if not blanks.is_missing(cell)):
        if not cell[0].isalpha() or cell.lower() in ("true", "false", "inf", "infinity"):
            return False
        words = True
    return words


def _holds_no_data(sheet: Sheet, column: int) -> bool:
    """A spacer with no name and no cells, or a column of remarks."""
    name = sheet.header[column]
    if not name:
        return not any(cells[column].strip() for _, cells in sheet.rows)
    if not _is_text(sheet, column) or any(char.isdigit() for _, cells in sheet.rows for char in cells[column]):
        return False
    message = f"{sheet.name}: column {name!r} holds only words and is not used. If it is a mode, add it to data.modes."
    sheet.notices.append(Notice("labels", message))
    return True


def check_spelling(sheet: Sheet, table: Columns, modes: Sequence[str], data: Data) -> None:
    """A slip in a label would silently split one level into two that have gaps and never share a cell."""
    for axis, (_, levels) in enumerate(table.labels if len(table.labels) > 1 and data.absent != "zero" else ()):
        twins = lookalikes(levels) if len(levels) <= 20_000 else None
        if twins and (lines := _apart(table, axis, [levels.index(label) for label in twins])):
            raise sheet.error(
                lines[1],
                f"{modes[axis]} {twins[1]!r} looks like {twins[0]!r} of line {lines[0]}, and fills "
                "cells that it lacks. Spell them alike if they are one level, and more unlike if they are two.",
            )
        if len(table.lines) < prod(len(labels) for _, labels in table.labels):
            _warn_of_stray_level(sheet, table, axis, modes[axis])


def _warn_of_stray_level(sheet: Sheet, table: Columns, axis: int, mode: str) -> None:
    codes, levels = table.labels[axis]
    counts = np.bincount(codes)
    rare = int(counts.argmin())
    if 4 * counts[rare] > counts.max():
        return
    for partner in np.flatnonzero(counts == counts.max() - counts[rare])[:20]:
        if lines := _apart(table, axis, [partner, rare]):
            message = (
                f"{sheet.name}:{lines[1]}: {mode} {levels[rare]!r} has only the {counted(counts[rare], 'row')} that "
                f"{levels[partner]!r} lacks, and counts as a level of its own. If they are one level, spell them alike."
            )
            sheet.notices.append(Notice("labels", message))
            return


def _apart(table: Columns, axis: int, pair: Sequence[int]) -> list[int]:
    """The first lines of two levels if they never share a cell, and otherwise nothing."""
    rows = [np.flatnonzero(table.labels[axis][0] == level) for level in pair]
    others = [codes for other, (codes, _) in enumerate(table.labels) if other != axis]
    first, second = (set(zip(*(codes[own].tolist() for codes in others))) for own in rows)
    return [] if first & second else [table.lines[own[0]] for own in rows]


def warn_of_numbers_as_labels(sheet: Sheet, column: int, mode: str, levels: Sequence[str]) -> None:
    name = sheet.header[column]
    if name and folded(name) != folded(mode) and all(map(is_number, levels[:200])):
        numbers = np.array([Numerals().one(level.replace(",", ".")) for level in levels[:200]])
        steps = np.diff(numbers[np.isfinite(numbers)])
        if (steps < 0).any() and (steps > 0).any():
            message = f"{sheet.name}: column {name!r} was read as the labels of {mode!r}, but it looks like data."
            sheet.notices.append(Notice("labels", f"{message} If it is, put a column of labels before it."))

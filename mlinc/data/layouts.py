"""The layouts of a table: wide, long, unfolded, and a stack of slices."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.tensor import Dense
from mlinc.data.array import Form, LabelledArray, Origin
from mlinc.data.columns import check_spelling, warn_of_numbers_as_labels, wide_columns
from mlinc.data.labels import match, numbered, united
from mlinc.data.limits import MORE_ROOM, fits, require_room
from mlinc.data.numbers import is_number
from mlinc.data.sheet import Sheet
from mlinc.errors import InputError, Notice, quoted
from mlinc.job.reading import Data

SMALL_WHEN_DENSE = 1 << 20  # cells up to which an edge list is simply filled in


def default_modes(ways: int) -> tuple[str, ...]:
    return ("row", "column") if ways == 2 else tuple(f"mode{axis + 1}" for axis in range(ways))


def wide(sheet: Sheet, modes: Sequence[str], data: Data, memory: int) -> LabelledArray:
    """Label columns for all modes but the last, whose levels are the header."""
    label_columns, number_columns = wide_columns(sheet, modes)
    table = sheet.columns(label_columns, number_columns)
    check_spelling(sheet, table, modes, data)
    labels = [*(levels for _, levels in table.labels), [sheet.header[column] for column in number_columns]]
    shape = [len(levels) for levels in labels]
    require_room(shape, memory, sheet.name, _too_many_labels(modes))
    rows = _places([codes for codes, _ in table.labels], shape[:-1])
    rows, numbers, lines = _merged(rows, table.numbers, table.lines, data, sheet, modes[:-1], labels[:-1])
    row_lines = np.zeros(prod(shape[:-1]), int)
    row_lines[rows] = lines
    firsts = [_first_lines(table.lines, codes, len(levels)) for codes, levels in table.labels]
    origin = Origin(sheet.name, [*firsts, np.full(shape[-1], sheet.header_line)], row_lines.reshape(shape[:-1]))
    warn_of_numbers_as_labels(sheet, label_columns[-1], modes[-2], labels[-2])
    values = _placed(rows, numbers, prod(shape[:-1]), data).reshape(shape)
    return _labelled(Dense(values), modes, labels, origin, sheet, "wide")


def long(sheet: Sheet, modes: Sequence[str], data: Data, form: Form, memory: int) -> LabelledArray:
    """One row per cell."""
    assert data.value is not None
    value = sheet.column(data.value, ("data", "value"))
    columns = [sheet.column(mode, ("data", "modes")) for mode in modes]
    if value in columns:
        raise InputError(f"data.value is {data.value!r}, which is also a mode. Name the numbers.", ("data", "value"))
    table = sheet.columns(columns, [value])
    check_spelling(sheet, table, modes, data)
    codes, labels = [codes for codes, _ in table.labels], [levels for _, levels in table.labels]
    if form.paired:
        labels[-2], places = united(labels[-2], labels[-1])
        labels[-1], codes[-1] = labels[-2], places[codes[-1]]
    shape = tuple(len(levels) for levels in labels)
    sparse = form.sparse and data.absent == "zero" and not np.isnan(table.numbers).any() and prod(shape) < 2**62
    sparse = sparse and stays_sparse(shape, memory)
    if not sparse:
        require_room(shape, memory, sheet.name, _too_many_labels(modes))
    cells, numbers, _ = _merged(_places(codes, shape), table.numbers, table.lines, data, sheet, modes, labels)
    origin = Origin(sheet.name, [_first_lines(table.lines, column, size) for column, size in zip(codes, shape)])
    if sparse:
        return _labelled(
            Sparse(shape, np.unravel_index(cells, shape), numbers[:, 0]), modes, labels, origin, sheet, "long"
        )
    values = _placed(cells, numbers, prod(shape), data).reshape(shape)
    return _labelled(Dense(values), modes, labels, origin, sheet, "long")


def stays_sparse(shape: Sequence[int], memory: int) -> bool:
    return len(shape) <= 3 and (prod(shape) > SMALL_WHEN_DENSE or not fits(shape, memory))


def _too_many_labels(modes: Sequence[str]) -> str:
    return f"Check that data.modes ({quoted(modes)}) names crossed factors and no identifier. {MORE_ROOM}"


def _first_lines(lines: Sequence[int], codes: Array, levels: int) -> Array:
    """The line on which each level first appears. Most columns show all their levels in the first rows."""
    places, rows = np.full(levels, len(codes) - 1), np.arange(min(len(codes), 100_000))
    np.minimum.at(places, codes[rows], rows)
    if places.max() == len(codes) - 1:
        rows = 1 + np.flatnonzero(codes[1:] != codes[:-1])
        np.minimum.at(places, codes[rows], rows)
    return np.array([lines[place] for place in places.tolist()])


def _places(codes: Sequence[Array], shape: Sequence[int]) -> Array:
    """Flat indices, as `np.ravel_multi_index` gives them but without its slow checks."""
    places: Array = codes[0].astype(np.int32 if prod(shape) < 2**31 else np.intp)
    for column, size in zip(codes[1:], shape[1:]):
        places *= size
        places += column
    return places


def _merged(
    places: Array,
    numbers: Array,
    lines: Sequence[int],
    data: Data,
    sheet: Sheet,
    modes: Sequence[str],
    labels: Sequence[Sequence[str]],
) -> tuple[Array, Array, Sequence[int]]:
    """Refuse, average or add up the rows that have the same labels."""
    if (places[1:] > places[:-1]).all() or np.diff(np.sort(places)).all():
        return places, numbers, lines
    distinct, first, group = np.unique(places, return_index=True, return_inverse=True)
    if data.duplicates == "error":
        again = int((first[group] != np.arange(len(places))).argmax())
        index = np.unravel_index(places[again], [len(levels) for levels in labels])
        names = ", ".join(f"{mode} {levels[n]!r}" for mode, levels, n in zip(modes, labels, index))
        raise sheet.error(
            lines[again],
            f"{names} is repeated (first on line {lines[first[group[again]]]}). Remove one row, add the mode "
            "that tells them apart to data.modes, or set data.duplicates to mean or sum.",
        )
    sums, counts = np.zeros((2, len(distinct), numbers.shape[1]))
    np.add.at(sums, group, np.nan_to_num(numbers))
    np.add.at(counts, group, ~np.isnan(numbers))
    merged = np.where(counts > 0, sums / (np.maximum(counts, 1) if data.duplicates == "mean" else 1), np.nan)
    return distinct, merged, [lines[row] for row in first.tolist()]


def _placed(places: Array, numbers: Array, count: int, data: Data) -> Array:
    if len(places) == count and (places[1:] > places[:-1]).all():
        return numbers
    values = np.full((count, numbers.shape[1]), 0.0 if data.absent == "zero" else np.nan)
    values[places] = numbers
    return values


def _labelled(
    cells: Dense | Sparse,
    modes: Sequence[str],
    labels: Sequence[Sequence[str]],
    origin: Origin,
    sheet: Sheet,
    layout: str,
) -> LabelledArray:
    detected = {"layout": layout, **sheet.detected}
    return LabelledArray(cells, tuple(modes), tuple(labels), origin, detected, tuple(sheet.notices))


def unfolded(sheet: Sheet, shape: Sequence[int], modes: Sequence[str], memory: int) -> LabelledArray:
    """Bare numbers: the first mode down the rows, and the second running fastest along them."""
    require_room(shape, memory, sheet.name)
    rows, width = sheet.load(), prod(shape[1:])
    if len(rows) == shape[0] + 1 and not any(map(is_number, rows[0][1])):
        rows, sheet.detected["title_rows"] = rows[1:], 1
    if len(rows) != shape[0]:
        raise InputError(
            f"data.shape asks for {shape[0]} rows, but {sheet.name} has {len(rows)}. Correct it.", ("data", "shape")
        )
    for line, cells in rows:
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise sheet.error(line, f"this row has {len(cells)} cells, but data.shape asks for {width}. Correct one.")
    sheet.header = numbered(width)
    values = sheet.numbers(range(width), rows).reshape(shape, order="F")
    origin = Origin(sheet.name, [np.array([line for line, _ in rows])])
    return _labelled(Dense(values), modes, [numbered(size) for size in shape], origin, sheet, "unfolded")


def stacked(parts: Sequence[LabelledArray], names: Sequence[str], mode: str, data: Data, memory: int) -> LabelledArray:
    """Stack slices along a new first mode, matching their levels by label."""
    labels, places = [list(levels) for levels in parts[0].labels], []
    for part in parts:
        merged = [united(known, more) for known, more in zip(labels, part.labels)]
        labels = [levels for levels, _ in merged]
        places.append(np.ix_(*(index for _, index in merged)))
    shape = [len(parts), *map(len, labels)]
    require_room(shape, memory, parts[0].origin.name)
    values = np.full(shape, 0.0 if data.absent == "zero" else np.nan)
    notices = [notice for part in parts for notice in part.notices]
    for layer, part, place in zip(values, parts, places):
        layer[place] = part.values
    if short := next((part for part in parts if part.shape != values.shape[1:]), None):
        axis = next(axis for axis, levels in enumerate(labels) if len(levels) != short.shape[axis])
        absent = [label for label, found in zip(labels[axis], match(labels[axis], short.labels[axis])) if found < 0]
        message = f"{short.origin.name} lacks {short.modes[axis]} {quoted(absent, 3)}, which other slices have."
        notices.append(Notice("labels", f"{message} Those cells count as {data.absent}; check the spelling."))
    first, origin = parts[0], Origin(", ".join(data.path))
    detected = {**first.detected, "layout": "slices", "slices": len(parts)}
    return LabelledArray(Dense(values), (mode, *first.modes), (list(names), *labels), origin, detected, tuple(notices))


def paired(array: LabelledArray, form: Form) -> LabelledArray:
    """Put the columns in the order of the rows. A triangle may lack its empty first or last row and column."""
    rows, columns = array.labels[-2:]
    if list(rows) == list(columns):
        return array
    levels, places = united(rows, columns)
    row_places = np.arange(len(rows))
    strays = [len(levels) - len(columns), len(levels) - len(rows)]
    if any(strays) and not (form.symmetric and max(strays) == 1 and _is_triangle(array.values)):
        raise _unpaired(array, levels, places)
    if places[0] >= len(rows):  # the first level of a lower triangle has no row
        levels, row_places, places = [levels[-1], *rows], row_places + 1, (places + 1) % len(levels)
    values = np.full((*array.shape[:-2], len(levels), len(levels)), np.nan)
    values[..., row_places[:, None], places] = array.values
    origin = array.origin if not any(strays) else Origin(array.origin.name)
    return replace(array, cells=Dense(values), labels=(*array.labels[:-2], levels, levels), origin=origin)


def _is_triangle(values: Array) -> bool:
    return bool(np.isnan(values[..., 0, -1]).all() or np.isnan(values[..., -1, 0]).all())


def _unpaired(array: LabelledArray, levels: Sequence[str], places: Array) -> InputError:
    rows = array.labels[-2]
    only_rows = [rows[index] for index in np.setdiff1d(np.arange(len(rows)), places)]
    faults = [f"only {array.modes[-2]!r} has {quoted(only_rows, 4)}"] if only_rows else []
    faults += [f"only {array.modes[-1]!r} has {quoted(levels[len(rows) :], 4)}"] if len(levels) > len(rows) else []
    return InputError(
        f"the last two modes must have the same levels, but {' and '.join(faults)}. "
        "Correct the labels, or put the two modes that are a pair last in data.modes.",
        ("data", "modes"),
        array.origin.name,
    )

"""From an array and the names that came with it to a labelled array. Names beat positions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.tensor import Dense, Tensor
from mlinc.data import layouts
from mlinc.data.array import Form, LabelledArray, Origin, default_modes, first_cell
from mlinc.data.files import frame_sheet, refuse_keys
from mlinc.data.formats.contents import Contents, Labels
from mlinc.data.labels import clean, folded, match, numbered, seem_swapped, united
from mlinc.data.limits import fits, require_room
from mlinc.data.named_labels import labels_from
from mlinc.data.numbers import marker_numbers
from mlinc.data.stores import FileStore
from mlinc.errors import InputError, Notice, quoted, suggestion
from mlinc.job.reading import MOST_MODES, Data, Reading
from mlinc.job.source import Folder

STAYING_SPARSE = "Raise solver.memory_limit. Only candelinc and dedicom keep a complete array sparse."
KEY = ("data",)

_FOR_TEXT = ("sheet", "encoding", "separator", "decimal", "header", "below_limit")
_FOR_TABLES = (*_FOR_TEXT, "columns", "ignore", "value", "duplicates")


def read_array(
    contents: Contents, name: str, modes: Sequence[str] | None, form: Form, memory: int, data: Data, folder: Folder
) -> LabelledArray:
    """A file's array, as the job's `data` describes it. `modes` lacks the first of the job's if this is one slice."""
    contents = as_described(contents, name, modes, form, memory, data)
    if data.labels:
        contents = _relabelled(contents, data, folder, name)
    array = from_contents(contents, name, form, memory, data.missing)
    return replace(array, detected={"layout": "array", **contents.detected})


def as_described(
    contents: Contents, name: str, modes: Sequence[str] | None, form: Form, memory: int, data: Data
) -> Contents:
    """The contents as one array with the job's modes. Keys that only a table can follow are refused."""
    may_lack_cells = isinstance(contents.values, list) or hasattr(contents.values, "tocoo") or modes != data.modes
    refuse_keys(data, KEY, _FOR_TABLES if may_lack_cells else [*_FOR_TABLES, "absent"], f"{name}, which is no table")
    if data.labels is False:
        contents = replace(contents, labels=())
    if isinstance(contents.values, list):
        contents = _stacked(contents, name, form, memory, data)
    _check_array(contents.values, name)
    if data.shape:
        contents = _folded(contents, data.shape, name, memory, data.missing)
    return in_order(contents, name, modes)


def in_order(contents: Contents, name: str, modes: Sequence[str] | None) -> Contents:
    """The contents with a name for each mode, and their axes in the order of `modes`."""
    shape = contents.values.shape
    own = [clean(mode) for mode in contents.modes] or [""] * len(shape)
    labels = list(contents.labels) or [None] * len(shape)
    if modes is None:
        source = {"modes_from": "file"} if any(own) else {}
        return replace(contents, modes=_completed(own), labels=labels, detected={**contents.detected, **source})
    if len(modes) != len(shape):
        sizes = " × ".join(f"{size} {mode}".strip() for size, mode in zip(shape, own))
        raise InputError(f"data.modes names {len(modes)} modes, but {name} is {sizes}. Name each.", (*KEY, "modes"))
    order, notices = _order(modes, own, name)
    return replace(
        contents,
        values=contents.values if order == sorted(order) else contents.values.transpose(tuple(order)),
        modes=modes,
        labels=[labels[axis] for axis in order],
        attributes={order.index(axis): table for axis, table in contents.attributes.items()},
        detected={**contents.detected, **({"dimensions": [own[axis] for axis in order]} if any(own) else {})},
        notices=[*contents.notices, *notices],
    )


def _completed(own: Sequence[str]) -> list[str]:
    """A mode without a name gets the usual one, and a repeated name gets its place: item, item2."""
    modes: list[str] = []
    for axis, usual in enumerate(default_modes(len(own))):
        mode = own[axis] or usual
        while folded(mode) in map(folded, modes) or (mode != own[axis] and folded(mode) in map(folded, own)):
            mode += str(axis + 1)
        modes.append(mode)
    return modes


def _order(modes: Sequence[str], own: Sequence[str], name: str) -> tuple[list[int], list[Notice]]:
    """The file's axis for each of the job's modes: by name where one matches, and the rest in their order."""
    distinct = _completed(own)
    once = [mode if own.count(mode) == 1 else "" for mode in own]
    order = match(modes, once).tolist()
    if sorted(places := match(modes, distinct).tolist()) == list(range(len(own))) and all(own):
        return places, []
    for place, mode in enumerate(modes):  # a name that the file repeats stays where it is, if it can
        free = [axis for axis in range(len(own)) if axis not in order]
        alike = [axis for axis in free if folded(own[axis]) == folded(mode)]
        if order[place] < 0 and alike:
            by_position = free[order[:place].count(-1)]
            order[place] = by_position if by_position in alike else alike[0]
    unmatched = [place for place, axis in enumerate(order) if axis < 0]
    for place, axis in zip(unmatched, [axis for axis in range(len(own)) if axis not in order]):
        order[place] = axis
    renamed = [
        f"{modes[place]!r} is taken to be its {once[order[place]]!r}" for place in unmatched if once[order[place]]
    ]
    swapped = seem_swapped([(mode, once[axis]) for mode, axis in zip(modes, order)])
    if (len(unmatched) == len(modes) and not swapped) or not renamed:
        return order, []
    message = f"Not all of data.modes are named in {name}, so by position {' and '.join(renamed)}."
    return order, [Notice("labels", f"{message} Use its own names to be sure.")]


def _relabelled(contents: Contents, data: Data, folder: Folder, name: str) -> Contents:
    """Put in the labels that `data.labels` points to."""
    assert isinstance(data.labels, Mapping)
    labels = list(contents.labels)
    for mode, source in data.labels.items():
        key, (axis,) = (*KEY, "labels", mode), match([mode], contents.modes)
        if axis < 0:
            hint = suggestion(mode, contents.modes)
            raise InputError(f"data.labels names {mode!r}, which is not a mode of the array in {name}. {hint}", key)
        labels[axis] = labels_from(source, contents, int(axis), folder, name, key)
    return replace(contents, labels=labels, detected={**contents.detected, "labels": dict(data.labels)})


def _folded(contents: Contents, shape: Sequence[int], name: str, memory: int, markers: Sequence[str]) -> Contents:
    """An array that was saved unfolded: the first mode down the rows, and the second running fastest along them."""
    values = contents.values
    if tuple(values.shape) not in ((shape[0], prod(shape[1:])), tuple(shape)):
        raise InputError(f"data.shape does not fit {name}, which is {values.shape}. Correct it.", (*KEY, "shape"))
    require_room(shape, memory, name)
    cells = _in_memory(values.toarray() if hasattr(values, "tocoo") else values, markers)
    return replace(contents, values=cells.reshape(shape, order="F"), modes=(), labels=(), attributes={})


def _stacked(contents: Contents, name: str, form: Form, memory: int, data: Data) -> Contents:
    """Matrices as the slices of one array, with their rows and columns matched by label."""
    parts: list[Contents] = contents.values
    titles = (contents.labels[0] if contents.labels else None) or numbered(len(parts))
    modes = next((part.modes for part in parts if any(part.modes)), ("", ""))
    parts = [in_order(part, name, modes) if all(modes) and set(part.modes) == set(modes) else part for part in parts]
    levels, places = zip(*(_united_levels(parts, titles, axis, name, data.labels is not False) for axis in (0, 1)))
    shape = (len(parts), *(max(own.max() for own in by_part) + 1 for by_part in places))
    require_room(shape, memory, name)
    values = np.full(shape, 0.0 if data.absent == "zero" else np.nan)
    for layer, part, rows, columns in zip(values, parts, *places):
        cells = part.values.toarray() if hasattr(part.values, "tocoo") else part.values
        layer[np.ix_(rows, columns)] = _in_memory(cells, data.missing)
    notices = list(contents.notices)
    whole = shape[2:] if form.ragged else shape[1:]
    if short := [title for title, part in zip(titles, parts) if part.values.shape[-len(whole) :] != whole]:
        message = f"In {name}, the slices {quoted(short, 3)} lack rows or columns that others have."
        notices.append(Notice("labels", f"{message} Those cells count as {data.absent}; check the labels."))
    hollow = all(part.hollow for part in parts)
    return replace(
        contents, values=values, modes=["", *modes], labels=[titles, *levels], hollow=hollow, notices=notices
    )


def _united_levels(
    parts: Sequence[Contents], titles: Sequence[str], axis: int, name: str, by_label: bool
) -> tuple[Labels, list[Array]]:
    """The labels of the slices' rows or columns, and each slice's places among them.

    A slice without labels is taken in the order of the others, which is safe only if these agree.
    """
    given = [part.labels[axis] if part.labels and by_label else None for part in parts]
    levels: list[str] = []
    places = []
    for title, part, own in zip(titles, parts, given):
        size = part.values.shape[axis]
        if own is None:
            places.append(np.arange(size))
        else:
            levels, found = united(levels, _labels(own, size, ("row", "column")[axis], f"{name}[{title}]"))
            places.append(found)
    if levels and None in given and any(own.tolist() != list(range(len(levels))) for own in places):
        raise InputError(
            f"the slice {titles[given.index(None)]!r} has no names for its {('rows', 'columns')[axis]}, so it cannot "
            "be matched with the others. Name them, or write `labels: false` under data to match all by position.",
            place=name,
        )
    return levels or None, places


def from_contents(contents: Contents, name: str, form: Form, memory: int, markers: Sequence[str] = ()) -> LabelledArray:
    """Check and label contents that are `in_order`."""
    values, modes, labels = contents.values, tuple(contents.modes), list(contents.labels)
    if form.paired and values.shape[-1] == values.shape[-2]:
        labels[-2:] = labels[-2] or labels[-1], labels[-1] or labels[-2]
    cleaned = tuple(_labels(levels, size, mode, name) for levels, size, mode in zip(labels, values.shape, modes))
    if contents.hollow and form.symmetric and cleaned[-1] == cleaned[-2]:  # as for any triangle without its diagonal
        values = np.where(np.eye(values.shape[-1], dtype=bool), np.nan, values)
    cells = _cells(values, name, form, memory, markers)
    array = LabelledArray(cells, modes, cleaned, Origin(name), notices=tuple(contents.notices))
    if array.in_memory and not np.isfinite(array.cells.squares) and np.isinf(array.values).any():
        raise array.cell_error(first_cell(np.isinf(array.values)), "is infinite. Correct it, or make it NaN (missing).")
    for axis, table in contents.attributes.items():
        frame = table.set_axis(cleaned[axis]).rename_axis(modes[axis])
        array = array.with_attributes(axis, frame_sheet(frame, name, Reading(), KEY, "coordinates"))
    return array


def _check_array(values: Any, name: str) -> None:
    if getattr(values, "dtype", np.dtype(object)).kind not in "biuf":
        kind = getattr(values, "dtype", type(values).__name__)
        raise InputError(
            f"the data are of type {kind}, but must be an array of real numbers. Convert them.", place=name
        )
    if not 2 <= len(values.shape) <= MOST_MODES or 0 in values.shape:
        message = (
            f"the array has the shape {tuple(values.shape)}, but needs 2 to {MOST_MODES} modes, none of them empty."
        )
        raise InputError(f"{message} Reshape it.", place=name)


def _labels(levels: Labels, size: int, mode: str, name: str) -> list[str]:
    if levels is None:
        return numbered(size)
    cleaned = [clean(str(label)) for label in levels]
    if len(cleaned) != size:
        raise InputError(f"mode {mode!r} has {size} levels, but {len(cleaned)} labels. Give one each.", place=name)
    seen = {""}
    for place, label in enumerate(cleaned, 1):
        if label in seen:
            fault = f"repeats the label {label!r}" if label else "has no label"
            remedy = "Give each level its own, or write `labels: false` under data to number them."
            raise InputError(f"level {place} of mode {mode!r} {fault}. {remedy}", place=name)
        seen.add(label)
    return cleaned


def _cells(values: Any, name: str, form: Form, memory: int, markers: Sequence[str]) -> Tensor:
    if isinstance(values, FileStore) and not fits(values.shape, memory):
        if markers:
            message = "data.missing cannot apply to an array that is streamed, which must be complete."
            raise InputError(f"{message} Remove it, or raise solver.memory_limit.", (*KEY, "missing"))
        return values.streamed(memory)
    if hasattr(values, "tocoo"):
        listed = values.tocoo().astype(float)
        listed.sum_duplicates()
        complete = not markers and np.isfinite(listed.data).all()
        if complete and layouts.stays_sparse(values.shape, listed.nnz, form, memory):
            return Sparse(values.shape, tuple(listed.coords), listed.data)
        require_room(values.shape, memory, name, STAYING_SPARSE)
        values = listed.toarray()
    return Dense(_in_memory(values, markers))


def _in_memory(values: Any, markers: Sequence[str]) -> Array:
    """The cells, with NaN where they are masked or equal a marker in the array's own precision."""
    dtype, step = values.dtype, 0.0
    if isinstance(values, FileStore):
        values, step = values.whole(), values.step
    elif markers or isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    for number in marker_numbers(markers):
        if step:
            values[np.abs(values - number) < step / 2] = np.nan
        else:
            with np.errstate(over="ignore"):
                stored = float(dtype.type(number)) if dtype.kind == "f" else number
            values[(values == stored) | (values == number)] = np.nan
    return np.asarray(values)

"""Data that a Python caller gives: NumPy and SciPy arrays, and the labelled objects of pandas and xarray."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mlinc.data.array import Form, LabelledArray, default_modes
from mlinc.data.beside import InUse
from mlinc.data.files import frame_sheet, refuse_keys
from mlinc.data.formats.contents import Contents, Labels, counts_rows, label_texts
from mlinc.data.labels import clean, match, numbered
from mlinc.data.named import KEY, as_described, from_contents
from mlinc.data.named_tables import index_labels
from mlinc.data.read import finished, read_table
from mlinc.errors import InputError, Notice
from mlinc.job.reading import Data

NAME = "array"  # what messages call the data


def read_given(
    given: Any,
    data: Data,
    form: Form,
    memory: int,
    labels: Mapping[str, Sequence[Any]] | None = None,
    in_use: InUse | None = None,
) -> LabelledArray:
    """`data` describes the object as it would a file. `labels` replace a mode's own, in their order."""
    refuse_keys(data, KEY, ["variable"], "data that are given in Python")
    if data.labels:
        raise InputError("data.labels names variables of a file. Give the labels themselves, as labels={mode: [...]}.")
    if table := _as_table(given, data, in_use or {}):
        if labels:
            raise InputError("labels cannot replace those of a table with columns of labels. Rename them in the table.")
        sheet = frame_sheet(table[0], NAME, table[1], KEY, "pandas")
        return read_table(sheet, table[1], form, memory, in_use)
    contents = as_described(_contents(given, data, form), NAME, data.modes, form, memory, data)
    contents = _usable_labels(contents, form)
    own = [*contents.labels]
    for mode, levels in (labels or {}).items():
        own[_axis(mode, contents.modes)] = _given_labels(levels)
    return finished(from_contents(replace(contents, labels=own), NAME, form, memory, data.missing), form)


def _as_table(given: Any, data: Data, in_use: InUse) -> tuple[Any, Data] | None:
    """A pandas object that is more than a matrix of numbers, with the keys by which it is laid out as a file is."""
    if hasattr(given, "to_frame") and getattr(given, "ndim", 0) == 1 and given.index.nlevels > 1:  # a cell per row
        value, own = str(given.name or "value"), default_modes(given.index.nlevels)
        names = [str(name or usual) for name, usual in zip(given.index.names, own)]
        modes = data.modes or names
        frame = given.rename_axis(names if any(given.index.names) else modes).rename(value).reset_index()
        return frame, data.model_copy(update={"modes": modes, "value": value})
    if not hasattr(given, "itertuples"):
        return None
    used = [name for names in in_use.values() for name in names if match([name], data.modes or ())[0] < 0]
    for_tables = data.value or data.columns or data.ignore or data.duplicates != "error"
    more_modes = len(data.modes or ()) > 2 and not data.shape
    typed = any(dtype.kind not in "biuf" for dtype in given.dtypes)
    has_attributes = match(used, list(map(str, given.columns))).max(initial=-1) >= 0
    return (given, data) if for_tables or more_modes or typed or has_attributes else None


def _axis(mode: str, modes: Sequence[str]) -> int:
    if mode not in modes:
        raise InputError(f"labels names {mode!r}, which is not among the modes. Add it to modes.")
    return modes.index(mode)


def _given_labels(levels: Sequence[Any]) -> list[str]:
    """Numbers stay as Python writes them."""
    cells = list(levels)
    return [
        str(cell) if np.isscalar(cell) and not isinstance(cell, np.datetime64) else text
        for cell, text in zip(cells, label_texts(levels))
    ]


def _contents(given: Any, data: Data, form: Form) -> Contents:
    if hasattr(given, "data_vars"):
        if len(given.data_vars) != 1:
            raise InputError("an xarray Dataset holds several arrays. Give one, or stack them with to_dataarray().")
        (given,) = given.data_vars.values()
    if hasattr(given, "coords") and hasattr(given, "dims"):
        return _of_xarray(given)
    if hasattr(given, "itertuples"):
        return _of_frame(given, data, form)
    if (
        isinstance(given, list | tuple)
        and given
        and all(np.ndim(part) == 2 for part in given[:1])
        and _need_matching(given)
    ):
        return Contents([_contents(part, data, form) for part in given])
    return Contents(given if hasattr(given, "tocoo") or isinstance(given, np.ndarray) else np.asarray(given))


def _need_matching(slices: Sequence[Any]) -> bool:
    """Whether a list's matrices have labels or differ in size, so that NumPy cannot simply stack them."""
    shapes = {getattr(part, "shape", None) for part in slices}
    return None not in shapes and (len(shapes) > 1 or not all(isinstance(part, np.ndarray) for part in slices))


def _of_xarray(array: Any) -> Contents:
    """Coordinates other than a dimension's own are attributes of its levels."""
    import pandas as pd

    modes = ["" if dim == f"dim_{axis}" else str(dim) for axis, dim in enumerate(array.dims)]
    labels = [index_labels(array.get_index(dim)) if dim in array.coords else None for dim in array.dims]
    attributes = {}
    for axis, dim in enumerate(array.dims):
        further = {str(name): own.data for name, own in array.coords.items() if own.dims == (dim,) and name != dim}
        if further:
            attributes[axis] = pd.DataFrame(further)
    return Contents(array.values, modes, labels, attributes)


def _of_frame(frame: Any, data: Data, form: Form) -> Contents:
    """As for a table in a file, the names of the index and the columns pick the modes but do not make them up."""
    axes = [frame.index, frame.columns]
    labels: list[Labels] = [None if counts_rows(axis) else index_labels(axis) for axis in axes]
    if form.paired and labels.count(None) == 1:  # pandas' own numbers, of which one side was reordered
        counted = [str(number) for number in range(len(frame))]
        rows, columns = (match(counted, levels or counted) for levels in labels)
        if frame.shape[0] == frame.shape[1] and min(rows.min(), columns.min()) >= 0:
            frame, labels = frame.iloc[rows, columns], [None, None]
    kinds = set(frame.dtypes)
    plain = all(isinstance(kind, np.dtype) for kind in kinds)
    values = frame.to_numpy() if plain and len(kinds) == 1 else frame.to_numpy(float, na_value=np.nan)
    modes = [str(axis.name) if axis.name is not None and data.modes else "" for axis in axes]
    return Contents(values, modes, labels)


def _usable_labels(contents: Contents, form: Form) -> Contents:
    """Labels that cannot identify their levels give way to positions, with a warning."""
    labels, notices = list(contents.labels), list(contents.notices)
    for axis, levels in enumerate(labels):
        if levels and len({*map(clean, levels), ""}) <= len(levels):
            message = (
                f"The labels of {contents.modes[axis]!r} are repeated or blank, so its levels are numbered instead."
            )
            labels[axis] = numbered(len(levels))
            notices.append(Notice("labels", message))
    rows, columns = labels[-2:]
    if form.paired and rows and columns and len(rows) == len(columns):
        places = match(rows, columns)
        if places.min() < 0 and ((places < 0) | (places == np.arange(len(rows)))).all():
            first = int(places.argmin())
            message = f"The rows and columns differ in labels such as {rows[first]!r} and {columns[first]!r}."
            labels[-1] = rows
            notices.append(Notice("labels", f"{message} They were paired by position; label them alike to be sure."))
    return replace(contents, labels=labels, notices=notices)

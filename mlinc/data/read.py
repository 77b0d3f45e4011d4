"""From a job's `data` to a labelled array."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.algebra.sparse import Sparse
from mlinc.algebra.tensor import Dense, Tensor
from mlinc.data import layouts
from mlinc.data.array import Form, LabelledArray, Origin, first_cell
from mlinc.data.containers import READERS, Contents, read_container
from mlinc.data.files import open_sheets, refuse_keys, suffix_of
from mlinc.data.frames import frame_sheet
from mlinc.data.labels import clean, lookalikes, match, numbered
from mlinc.data.limits import fits, require_room
from mlinc.data.numbers import Numerals
from mlinc.data.sheet import Sheet
from mlinc.data.stores import FileStore, open_npy, open_zarr
from mlinc.errors import InputError, Notice
from mlinc.job.reading import MOST_MODES, Data
from mlinc.job.source import Folder, shown

KEY = ("data",)

_TOTALS = {"total", "totals", "sum", "grand total", "mean", "average"}


def read_data(
    data: Data, folder: Folder, form: Form, memory: int, in_use: Mapping[str, Collection[str]] | None = None
) -> LabelledArray:
    """`in_use` has, per mode, the attributes that the job takes from the data's own table: no measurements."""
    paths = folder.files(data.path, (*KEY, "path"))
    if len(paths) == 1 and data.sheet != "all" and not folder.is_glob(data.path[0], KEY):
        array = _read_file(paths[0], data, data.modes, form, memory)[0][1]
    else:
        array = _read_slices(paths, data, form, memory)
    return finished(array, form)


def finished(array: LabelledArray, form: Form) -> LabelledArray:
    """Match a pair by label, and warn of labels that look like slips."""
    if form.paired:
        array = layouts.paired(array, form)
    for mode, levels in list(zip(array.modes, array.labels))[: len(array.modes) - form.paired]:
        if len(levels) <= 20_000 and not levels[-1].isdecimal() and (twins := lookalikes(levels)):
            message = (
                f"{mode} {twins[0]!r} and {twins[1]!r} are taken as two levels. If they are one, spell them alike."
            )
            array = array.noting(Notice("labels", message))
        if levels[-1].lower() in _TOTALS:
            message = f"{mode} {levels[-1]!r} is fitted like any other level. If it sums up the rest, remove it."
            array = array.noting(Notice("labels", message))
    return array


def _read_slices(paths: Sequence[Path], data: Data, form: Form, memory: int) -> LabelledArray:
    modes = data.modes or ["slice", "row", "column"]
    if len(modes) < 3:
        raise InputError(
            "data.modes needs a name for the slices first, and then for their rows and columns. Give all three.",
            (*KEY, "modes"),
        )
    refuse_keys(data, KEY, ["shape"], "slices in separate files or sheets")
    if data.sheet == "all" and len(paths) > 1:
        raise InputError("data.sheet is 'all', but data.path names several files. Stack one or the other.", KEY)
    parts = [part for path in paths for part in _read_file(path, data, modes[1:], form, memory)]
    names, arrays = [title for title, _ in parts], [array for _, array in parts]
    if len(set(names)) < len(names):
        names = [f"{path.parent.name}/{title}" for path, title in zip(paths, names)]
    if len(set(names)) < len(names):
        raise InputError("data.path names two slices alike. Rename one of the files.", (*KEY, "path"))
    if any(isinstance(array.cells, Sparse) for array in arrays) and (stack := _stack_sparse(arrays)):
        first = arrays[0]
        return replace(
            first, cells=stack, modes=tuple(modes), labels=(names, *first.labels), origin=Origin(data.path[0])
        )
    for array in arrays:
        require_room((len(arrays), *array.shape), memory, array.origin.name)
    arrays = [array.holding(array.cells.dense()) if isinstance(array.cells, Sparse) else array for array in arrays]
    arrays = [layouts.paired(array, form) if form.paired else array for array in arrays]
    return layouts.stacked(arrays, names, modes[0], data, memory)


def _stack_sparse(arrays: Sequence[LabelledArray]) -> Sparse | None:
    parts = [array.cells for array in arrays if isinstance(array.cells, Sparse) and array.labels == arrays[0].labels]
    if len(parts) < len(arrays) or len(parts[0].shape) != 2:
        return None
    layer = np.repeat(np.arange(len(parts)), [len(part.values) for part in parts])
    cells = (layer, *(np.concatenate([part.cells[axis] for part in parts]) for axis in (0, 1)))
    return Sparse((len(parts), *parts[0].shape), cells, np.concatenate([part.values for part in parts]))


def _read_file(
    path: Path, data: Data, modes: Sequence[str] | None, form: Form, memory: int
) -> list[tuple[str, LabelledArray]]:
    """One array per table in the file, each with the name that it has as a slice."""
    name, suffix, stem = shown(path), suffix_of(path), Path(path.name.removesuffix(".gz")).stem
    if suffix == ".npy":
        refuse_keys(data, KEY, ["variable"], "a .npy file")
        contents = Contents(open_npy(path, name))
    elif suffix == ".zarr" or (path / "zarr.json").exists() or (path / ".zarray").exists():
        contents, suffix = Contents(open_zarr(path, name, data.variable), data.variable), ".zarr"
    elif suffix in READERS:
        contents = read_container(path, suffix, name, data.variable, memory)
    else:
        refuse_keys(data, KEY, ["variable"], "a table")
        sheets = open_sheets(path, data, KEY, memory)
        titles = [sheet.title if data.sheet == "all" else stem for sheet in sheets]
        return [(title, _read_sheet(sheet, data, modes, form, memory)) for title, sheet in zip(titles, sheets)]
    refuse_keys(data, KEY, ["sheet", "encoding", "separator", "decimal"], f"a {suffix} file")
    if hasattr(contents.values, "itertuples"):
        return [
            (stem, _read_sheet(frame_sheet(contents.values, name, data, KEY, suffix[1:]), data, modes, form, memory))
        ]
    refuse_keys(data, KEY, ["value", "duplicates", *([] if suffix == ".mtx" else ["absent"])], f"a {suffix} array")
    array = from_contents(contents, name, modes, form, memory, data)
    variable = {"variable": contents.variable} if contents.variable else {}
    return [(stem, replace(array, detected={"layout": "array", "format": suffix[1:], **variable}))]


def _read_sheet(sheet: Sheet, data: Data, modes: Sequence[str] | None, form: Form, memory: int) -> LabelledArray:
    if data.shape:
        refuse_keys(data, KEY, ["duplicates", "absent"], "bare numbers")
        return layouts.unfolded(sheet, data.shape, modes or layouts.default_modes(len(data.shape)), memory)
    if data.value:
        return layouts.long(sheet, modes or (), data, form, memory)
    sheet.triangular = form.symmetric
    return layouts.wide(sheet, modes or layouts.default_modes(2), data, memory)


def from_contents(
    contents: Contents, name: str, modes: Sequence[str] | None, form: Form, memory: int, data: Data | None = None
) -> LabelledArray:
    """Check and label an array. Where it names its own modes as the job does, those names decide the order."""
    values, markers = contents.values, data.missing if data else []
    _check_array(values, name)
    labels = list(contents.labels or [None] * len(values.shape))
    if data and data.shape:
        if tuple(values.shape) not in ((data.shape[0], prod(data.shape[1:])), tuple(data.shape)):
            raise InputError(f"data.shape does not fit {name}, which is {values.shape}. Correct it.", (*KEY, "shape"))
        require_room(data.shape, memory, name)
        values = _cells(values, name, Form(), memory, []).project({}).reshape(data.shape, order="F")  # type: ignore[union-attr]
        contents, labels = Contents(values), [None] * len(data.shape)
    modes = tuple(modes or contents.modes or layouts.default_modes(len(values.shape)))
    if len(modes) != len(values.shape):
        shape = " × ".join(map(str, values.shape))
        raise InputError(f"data.modes names {len(modes)} modes, but {name} is {shape}. Name each.", (*KEY, "modes"))
    if contents.modes and (order := match(modes, contents.modes)).min() >= 0:
        values, labels = values.transpose(order), [labels[axis] for axis in order]
    if form.paired and values.shape[-1] == values.shape[-2]:
        labels[-2:] = labels[-2] or labels[-1], labels[-1] or labels[-2]
    cleaned = tuple(_labels(levels, size, mode, name) for levels, size, mode in zip(labels, values.shape, modes))
    array = LabelledArray(_cells(values, name, form, memory, markers), modes, cleaned, Origin(name))
    if array.in_memory and not np.isfinite(array.cells.squares) and np.isinf(array.values).any():
        raise array.cell_error(first_cell(np.isinf(array.values)), "is infinite. Correct it, or make it NaN (missing).")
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


def _labels(levels: Sequence[str] | None, size: int, mode: str, name: str) -> list[str]:
    if levels is None:
        return numbered(size)
    cleaned = [clean(str(label)) for label in levels]
    if len(cleaned) != size:
        raise InputError(f"mode {mode!r} has {size} levels, but {len(cleaned)} labels. Give one each.", place=name)
    seen = {""}
    for place, label in enumerate(cleaned, 1):
        if label in seen:
            fault = f"repeats the label {label!r}" if label else "has no label"
            raise InputError(f"level {place} of mode {mode!r} {fault}. Give each level its own.", place=name)
        seen.add(label)
    return cleaned


def _cells(values: Any, name: str, form: Form, memory: int, markers: Sequence[str]) -> Tensor | Sparse:
    if isinstance(values, FileStore) and not fits(values.shape, memory):
        if markers:
            message = "data.missing cannot apply to an array that is streamed, which must be complete."
            raise InputError(f"{message} Remove it, or raise solver.memory_limit.", (*KEY, "missing"))
        return values.streamed(memory)
    if hasattr(values, "tocoo"):
        listed = values.tocoo().astype(float)
        listed.sum_duplicates()
        square = form.sparse and values.shape[-1] == values.shape[-2] and np.isfinite(listed.data).all()
        if square and not markers and layouts.stays_sparse(values.shape, memory):
            return Sparse(values.shape, tuple(listed.coords), listed.data)
        require_room(values.shape, memory, name, "Only plain dedicom keeps a matrix sparse; raise solver.memory_limit.")
        values = listed.toarray()
    if isinstance(values, FileStore):
        values = values.whole()
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    return Dense(Numerals(".", markers).blanked(values.astype(float)) if markers else values)

"""From a job's `data` to a labelled array."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mlinc.algebra.sparse import Sparse
from mlinc.data import layouts
from mlinc.data.array import Form, LabelledArray, Origin
from mlinc.data.files import binary_sheet, open_sheets, refuse_keys
from mlinc.data.labels import lookalikes
from mlinc.data.limits import require_room
from mlinc.data.named import read_array
from mlinc.data.sheet import Sheet
from mlinc.data.variables import binary_format, read_binary
from mlinc.errors import InputError, Notice
from mlinc.job.reading import Data
from mlinc.job.source import Folder, shown

KEY = ("data",)

_TOTALS = {"total", "totals", "sum", "grand total", "mean", "average"}


def read_data(
    data: Data, folder: Folder, form: Form, memory: int, in_use: Mapping[str, Collection[str]] | None = None
) -> LabelledArray:
    """`in_use` has, per mode, the attributes that the job takes from the data's own table: no measurements."""
    paths = folder.files(data.path, (*KEY, "path"))
    if len(paths) == 1 and data.sheet != "all" and not folder.is_glob(data.path[0], KEY):
        array = _read_file(paths[0], data, data.modes, form, memory, folder)[0][1]
    else:
        array = _read_slices(paths, data, form, memory, folder)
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


def _read_slices(paths: Sequence[Path], data: Data, form: Form, memory: int, folder: Folder) -> LabelledArray:
    modes = data.modes or ["slice", "row", "column"]
    if len(modes) < 3:
        raise InputError(
            "data.modes needs a name for the slices first, and then for their rows and columns. Give all three.",
            (*KEY, "modes"),
        )
    refuse_keys(data, KEY, ["shape"], "slices in separate files or sheets")
    if data.sheet == "all" and len(paths) > 1:
        raise InputError("data.sheet is 'all', but data.path names several files. Stack one or the other.", KEY)
    parts = [part for path in paths for part in _read_file(path, data, modes[1:], form, memory, folder)]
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
    path: Path, data: Data, modes: Sequence[str] | None, form: Form, memory: int, folder: Folder
) -> list[tuple[str, LabelledArray]]:
    """One array per table in the file, each with the name that it has as a slice."""
    name, stem = shown(path), Path(path.name.removesuffix(".gz")).stem
    if not binary_format(path):
        refuse_keys(data, KEY, ["variable"], "a table")
        sheets = open_sheets(path, data, KEY, memory)
        titles = [sheet.title if data.sheet == "all" else stem for sheet in sheets]
        return [(title, _read_sheet(sheet, data, modes, form, memory)) for title, sheet in zip(titles, sheets)]
    contents = read_binary(path, data, memory)
    if not contents.is_table:
        return [(stem, read_array(contents, name, modes, form, memory, data, folder))]
    return [(stem, _read_sheet(binary_sheet(contents, name, data, KEY), data, modes, form, memory))]


def _read_sheet(sheet: Sheet, data: Data, modes: Sequence[str] | None, form: Form, memory: int) -> LabelledArray:
    if data.shape:
        refuse_keys(data, KEY, ["duplicates", "absent"], "bare numbers")
        return layouts.unfolded(sheet, data.shape, modes or layouts.default_modes(len(data.shape)), memory)
    if data.value:
        return layouts.long(sheet, modes or (), data, form, memory)
    sheet.triangular = form.symmetric
    return layouts.wide(sheet, modes or layouts.default_modes(2), data, memory)

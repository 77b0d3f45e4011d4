"""From a job's `data` to a labelled array."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from mlinc.data import layouts
from mlinc.data.array import Form, LabelledArray, default_modes
from mlinc.data.beside import InUse
from mlinc.data.blocks import bare_blocks, headed_blocks
from mlinc.data.files import binary_sheet, open_sheets, refuse_keys
from mlinc.data.formats.contents import Contents
from mlinc.data.labels import lookalikes, match
from mlinc.data.layouts import Wanted
from mlinc.data.named import read_array
from mlinc.data.pairs import paired
from mlinc.data.sheet import Sheet
from mlinc.data.slices import stacked
from mlinc.data.totals import summary_notices
from mlinc.data.variables import binary_format, read_binary
from mlinc.errors import InputError, Notice
from mlinc.job.reading import Data
from mlinc.job.source import Folder, shown

KEY = ("data",)

Part = tuple[str, Sheet | tuple[Contents, str]]  # a slice's name, and a table or else an array with its file's name


def read_data(data: Data, folder: Folder, form: Form, memory: int, in_use: InUse | None = None) -> LabelledArray:
    """`in_use` has, per mode, the attributes that the job takes from the data's own table: no measurements."""
    paths, wanted = folder.files(data.path, (*KEY, "path")), Wanted(data, form, memory, in_use or {})
    if len(paths) == 1 and data.sheet != "all" and not folder.is_glob(data.path[0], KEY):
        array = _read_part(_parts(paths[0], wanted)[0], data.modes, wanted, folder)
    else:
        array = _read_slices(paths, wanted, folder)
    return finished(array, form, totals=True)


def read_table(sheet: Sheet, data: Data, form: Form, memory: int, in_use: InUse | None = None) -> LabelledArray:
    """As `read_data`, for a table that is open already."""
    return finished(_read_sheet(sheet, data.modes, Wanted(data, form, memory, in_use or {})), form, totals=True)


def finished(array: LabelledArray, form: Form, *, totals: bool = False) -> LabelledArray:
    """Match a pair by label, and warn of labels that look like slips, and if asked of `totals`."""
    if form.paired:
        array = paired(array, form)
    axes = len(array.modes) - 1 if form.paired else len(array.modes)
    for mode, levels in list(zip(array.modes, array.labels))[:axes]:
        if not levels[-1].isdecimal() and (twins := lookalikes(levels)):
            message = f"{mode} {twins[0]!r} and {twins[1]!r} are taken as two levels."
            array = array.noting(Notice("labels", f"{message} If they are one, spell them alike."))
    return array.noting(*summary_notices(array, axes, arithmetic=totals))


def _parts(path: Path, wanted: Wanted) -> list[Part]:
    data, name, stem = wanted.data, shown(path), Path(path.name.removesuffix(".gz")).stem
    if not binary_format(path):
        return [
            (own.title if data.sheet == "all" else stem, own) for own in open_sheets(path, data, KEY, wanted.memory)
        ]
    contents = read_binary(path, data, wanted.memory)
    return [(stem, binary_sheet(contents, name, data, KEY) if contents.is_table else (contents, name))]


def _read_part(part: Part, modes: Sequence[str] | None, wanted: Wanted, folder: Folder) -> LabelledArray:
    if isinstance(source := part[1], Sheet):
        return _read_sheet(source, modes, wanted)
    return read_array(*source, modes, wanted.form, wanted.memory, wanted.data, folder)


def _read_slices(paths: Sequence[Path], wanted: Wanted, folder: Folder) -> LabelledArray:
    data = wanted.data
    modes = _slice_modes(data.modes, "data.path names several tables")
    refuse_keys(data, KEY, ["shape"], "slices in separate files or sheets")
    if data.sheet == "all" and len(paths) > 1:
        raise InputError("data.sheet is 'all', but data.path names several files. Stack one or the other.", KEY)
    names, arrays, axis = list[str](), list[LabelledArray](), 0
    for part in (part for path in paths for part in _parts(path, wanted)):
        if not arrays and isinstance(part[1], Sheet) and data.modes:
            part[1].triangular = wanted.form.symmetric and not data.value
            axis = _axis_of_slices(part[1], modes)
        names.append(part[0])
        arrays.append(_read_part(part, [*modes[:axis], *modes[axis + 1 :]], wanted, folder))
    if len(set(names)) < len(names):
        names = [f"{path.parent.name}/{title}" for path, title in zip(paths, names)]
    if len(set(names)) < len(names):
        raise InputError("data.path names two slices alike. Rename one of the files.", (*KEY, "path"))
    return _stacked_along(arrays, names, modes, axis, wanted)


def _slice_modes(modes: Sequence[str] | None, cause: str) -> Sequence[str]:
    if modes and len(modes) < 3:
        message = f"{cause}, so data.modes needs a name for the slices first, and then for their rows and columns."
        raise InputError(f"{message} Give all three.", (*KEY, "modes"))
    return modes or ["slice", "row", "column"]


def _axis_of_slices(sheet: Sheet, modes: Sequence[str]) -> int:
    """The first mode, unless a column of labels has its name; then the first that no column has."""
    try:
        places = match(modes, sheet.header).tolist()
        if places[0] < 0 or min(places) >= 0 or len({cells[places[0]] for _, cells in sheet.head}) == 1:
            return 0
    except InputError:  # a bare triangle has no header, and any real fault is met again
        return 0
    return places.index(-1) if places[0] < len(modes) - 1 or sheet.kind(places[0]) != "number" else 0


def _stacked_along(
    arrays: Sequence[LabelledArray], names: Sequence[str], modes: Sequence[str], axis: int, wanted: Wanted
) -> LabelledArray:
    if axis > len(modes) - 3:  # the last two modes of a slice are then not the pair
        wanted = replace(wanted, form=replace(wanted.form, paired=False))
    array = stacked(arrays, names, modes[axis], wanted)
    return array.transposed([array.modes.index(mode) for mode in modes]) if axis else array


def _read_sheet(sheet: Sheet, modes: Sequence[str] | None, wanted: Wanted) -> LabelledArray:
    data = wanted.data
    if isinstance(data.labels, Mapping):
        message = f"data.labels can point to the labels of an array, but {sheet.name} is a table."
        raise InputError(f"{message} Put them in its header and first columns.", (*KEY, "labels"))
    if data.shape:
        refuse_keys(data, KEY, ["duplicates", "absent", "columns", "ignore"], "bare numbers")
        return layouts.unfolded(sheet, data.shape, modes or default_modes(len(data.shape)), wanted.memory)
    if data.value:
        refuse_keys(data, KEY, ["columns", "ignore", "labels"], "a long table, of which only the named columns count")
        return layouts.long(sheet, modes or (), wanted)
    sheet.triangular = wanted.form.symmetric
    if blocks := bare_blocks(sheet, wanted.form, several=len(modes or ()) > 2):
        own = replace(wanted, data=data.model_copy(update={"labels": None})) if blocks[0].grid.declared else wanted
        return layouts.wide(blocks[0], modes, own) if len(blocks) == 1 else _read_blocks(blocks, modes, own)
    return _read_headed(sheet, modes, wanted)


def _read_headed(sheet: Sheet, modes: Sequence[str] | None, wanted: Wanted) -> LabelledArray:
    """One table; or, where that fails or is in doubt, several that stand one below the other."""
    try:
        array = layouts.wide(sheet, modes, wanted)
    except InputError:
        if not (blocks := headed_blocks(sheet)):
            raise
    else:
        if not _may_be_several(sheet, array) or not (blocks := headed_blocks(sheet)):
            return array
    return _read_blocks(blocks, modes, wanted)


def _may_be_several(sheet: Sheet, array: LabelledArray) -> bool:
    """Tables can pass as one, with a second header for a row or the first measurement for a column of labels."""
    if any(sheet.header[0] in levels for levels in array.labels):
        return True
    unnamed = len(array.detected["label_columns"]) == 2 and match(sheet.header[1:2], array.modes)[0] < 0
    return unnamed and sheet.kind(1) != "text" and (array.incomplete or not array.values.all())


def _read_blocks(blocks: Sequence[Sheet], modes: Sequence[str] | None, wanted: Wanted) -> LabelledArray:
    axis = _axis_of_slices(blocks[0], modes) if modes and len(modes) > 2 else 0
    modes = _slice_modes(modes, f"{blocks[0].name} holds {len(blocks)} tables, one below the other")
    arrays = [layouts.wide(block, [*modes[:axis], *modes[axis + 1 :]], wanted) for block in blocks]
    array = _stacked_along(arrays, [block.title for block in blocks], modes, axis, wanted)
    return replace(array, detected={**array.detected, "stacked": True})

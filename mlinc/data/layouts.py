"""The layouts of a table: wide, long and unfolded."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.tensor import Dense
from mlinc.data import slips
from mlinc.data.array import Form, LabelledArray, Origin, default_modes
from mlinc.data.beside import InUse, Tables, may_be_attribute, own_tables, used_by
from mlinc.data.columns import Columns, read_columns, require_numbers
from mlinc.data.dates import is_date
from mlinc.data.formats.grid import Coded
from mlinc.data.labels import as_list, encode, match, numbered, united
from mlinc.data.limits import MORE_ROOM, fits, require_room
from mlinc.data.margins import extent
from mlinc.data.numbers import is_number, is_numeric
from mlinc.data.records import Records, flat_places, placed
from mlinc.data.roles import Roles, corner_names, find_roles, require_names
from mlinc.data.sheet import Sheet, is_fault
from mlinc.errors import InputError, quoted
from mlinc.job.reading import Data

SMALL_WHEN_DENSE = 1 << 20  # cells up to which an edge list is simply filled in
FEW_LISTED = 0.02  # the share of cells above which products of the filled array are the quicker

_STARTS_AS_NUMBER = re.compile(
    r"[<>≤≥~$€£¥(]?\s*[+−-]?[.,]?[0-9]|<|[+-]?(?:inf|infinity|∞)$|true$|false$", re.IGNORECASE
)
_IGNORE = " If it is not a measurement, add `ignore: {}` under data."


@dataclass(frozen=True)
class Wanted:
    """What a job asks of its data's table."""

    data: Data
    form: Form
    memory: int
    in_use: InUse


def stays_sparse(shape: Sequence[int], listed: int, form: Form, memory: int) -> bool:
    if not form.sparse or prod(shape) >= 2**62 or (form.paired and (len(shape) > 3 or shape[-1] != shape[-2])):
        return False
    quicker = prod(shape) > SMALL_WHEN_DENSE and (form.paired or listed < FEW_LISTED * prod(shape))
    return quicker or not fits(shape, memory)


def wide(sheet: Sheet, modes: Sequence[str] | None, wanted: Wanted) -> LabelledArray:
    """Label columns for the modes that run down the table, and a row of the header for each of the others."""
    data, modes = wanted.data, modes or _own_modes(sheet)
    roles = find_roles(sheet, modes, data, used_by(wanted.in_use, modes))
    labels = [column for column in roles.columns.values() if column is not None]
    table, measurements, beside = _read_wide(sheet, labels, roles, wanted)
    records = Records.of(sheet, [modes[axis] for axis in roles.columns], [*roles.columns.values()], table)
    records = records.with_one_spelling(data)
    slips.check_spelling(records, data, wanted.form)
    across = _header_levels(sheet, measurements)
    shape = [*records.shape, *(len(level.cells) for level in across)]
    require_room(shape, wanted.memory, sheet.name, _too_many_labels(modes))
    guessed = [(axis, n) for axis, n in enumerate(roles.columns.values()) if n is not None and n in roles.guessed]
    numeric = len(labels) == len(guessed) == 1 and sheet.kind(labels[0]) == "number"
    remedy = " If that column is a measurement, add `labels: false` under data." if numeric else ""
    rows, numbers, firsts = records.merged(data, remedy)
    slips.warn_of_data_as_header(records, labels, measurements)
    for axis, column in guessed[-1:]:
        slips.warn_of_data_as_labels(records, axis, column, measurements)
    values = placed(rows, numbers, prod(records.shape), data)
    if len(across) > 1:
        values = placed(flat_places(across), values.T, prod(shape[len(records.shape) :]), data).T
    row_lines = np.zeros(prod(records.shape), int)
    row_lines[rows] = records.lines.take(np.arange(len(rows)) if firsts is None else firsts)
    header_lines = [np.full(len(own.cells), line) for own, line in zip(across, sheet.heading.lines)]
    by_row = np.broadcast_to(row_lines.reshape(*records.shape, *[1] * (len(across) - 1)), shape[:-1])
    origin = Origin(sheet.name, [*records.first_lines(), *header_lines], by_row)
    names = ["" if column is None else sheet.header[column] for column in roles.columns.values()]
    tables = own_tables(records, beside, names, wanted.in_use)
    _tell_columns(sheet, labels, measurements)
    axes = [*roles.columns, *roles.header_modes]
    levels = [own.cells for own in (*records.labels, *across)]
    array = LabelledArray(Dense(values.reshape(shape)), tuple(modes[axis] for axis in axes), tuple(levels), origin)
    sheet.detected["header_modes"] = [modes[axis] for axis in roles.header_modes]
    return _accounted(array.transposed(np.argsort(axes).tolist()), sheet, "wide", tables)


def _own_modes(sheet: Sheet) -> Sequence[str]:
    """The modes of a table whose job names none. Only a table of more than two ways goes by its own names."""
    down = max(1, sheet.grid.declared.index_columns if sheet.grid.declared else 1)
    ways = down + len(sheet.heading.levels)
    names = [*sheet.header[:down], *corner_names(sheet, down)]
    return names if ways > 2 and len({name.casefold() for name in names} - {""}) == ways else default_modes(ways)


def _read_wide(
    sheet: Sheet, labels: Sequence[int], roles: Roles, wanted: Wanted
) -> tuple[Columns, list[int], dict[int, Coded]]:
    """The table, its measurements and the columns beside them. Which columns hold text is judged on all rows."""
    echoes, told = list(sheet.heading.echoes if 0 in labels else ()), wanted.data.columns is not None
    worded = [n for n in roles.candidates if not told and (sheet.kind(n) in ("text", "date") or not sheet.header[n])]
    settled: set[int] = set()
    while True:
        measurements, others = [n for n in roles.candidates if n not in worded], [*worded, *roles.aside, *echoes]
        table = read_columns(sheet, [*labels, *others], measurements)
        texts = dict(zip(others, table.texts[len(labels) :]))
        numeric = {n for n in worded if not _holds_words(sheet, n, texts[n])}
        unread = np.flatnonzero(np.isinf(table.numbers).any(axis=0)).tolist() if not told else []
        late = {measurements[place] for place in unread if not np.isfinite(table.numbers[:, place]).any()} - settled
        if not numeric and not late:
            break
        worded, settled = sorted({*worded, *late} - numeric), settled | numeric
    if not measurements:
        raise sheet.error(sheet.header_line, "no column holds numbers. Check the file and data.separator.")
    require_names(sheet, measurements)
    require_numbers(sheet, table, measurements, _IGNORE)
    for column in echoes:
        _require_echo(sheet, table, column, texts.pop(column), table.texts[labels.index(0)])
    used = used_by(wanted.in_use, list(wanted.in_use))
    if "." not in used and (unused := [sheet.header[n] for n in worded if sheet.header[n]]):
        held = "dates" if all(sheet.kind(n) == "date" for n in worded if sheet.header[n]) else "text"
        message = f"the column(s) {quoted(unused, 5)} hold {held}, so they are no measurements. If one is a mode, add"
        sheet.warn("labels", None, f"{message} it to data.modes; if not, add `ignore: {as_list(unused)}` under data.")
    return table, measurements, texts


def _holds_words(sheet: Sheet, column: int, text: Coded) -> bool:
    """Whether a column is no measurement: a spacer with no name and no cells, or text that no number could hide in."""
    if not sheet.header[column]:
        return not any(map(str.strip, text.cells))
    cells = [cell.strip() for cell in text.cells if not sheet.blanks.is_missing(cell)]
    if any(is_fault(cell) for cell in text.cells) or any(map(is_numeric, cells)):
        return False
    return 2 * sum(bool(_STARTS_AS_NUMBER.match(cell)) and not is_date(cell) for cell in cells) < len(cells)


def _require_echo(sheet: Sheet, table: Columns, column: int, echo: Coded, first: Coded) -> None:
    if (differs := np.array(echo.cells)[echo.codes] != np.array(first.cells)[first.codes]).any():
        message = f"column {column + 1} repeats the labels of the first column, but not here. Make them the same."
        raise sheet.error(table.lines[int(differs.argmax())], message)


def _header_levels(sheet: Sheet, measurements: Sequence[int]) -> list[Coded]:
    if not sheet.heading.lines and not sheet.grid.declared:
        return [Coded(np.arange(len(measurements)), numbered(len(measurements)))]
    rows = [[str(names[column]) for column in measurements] for names in sheet.heading.levels]
    return [Coded(np.arange(len(rows[0])), rows[0])] if len(rows) == 1 else [Coded(*encode(row)) for row in rows]


def long(sheet: Sheet, modes: Sequence[str], wanted: Wanted) -> LabelledArray:
    """One row per cell."""
    data, form = wanted.data, wanted.form
    assert data.value is not None
    value = sheet.column(data.value, ("data", "value"))
    labels = [sheet.column(mode, ("data", "modes")) for mode in modes]
    if value in labels:
        raise InputError(f"data.value is {data.value!r}, which is also a mode. Name the numbers.", ("data", "value"))
    used = match(used_by(wanted.in_use, modes), sheet.header)
    others = [n for n, name in enumerate(sheet.header) if name and n != value and n not in labels]
    others = [n for n in others if n in used or may_be_attribute(sheet, n, labels)]
    table = read_columns(sheet, [*labels, *others], [value])
    require_numbers(sheet, table, [value])
    records = Records.of(sheet, modes, labels, table).with_one_spelling(data)
    slips.check_spelling(records, data, form)
    tables = own_tables(records, dict(zip(others, table.texts[len(labels) :])), modes, wanted.in_use)
    records = _on_common_levels(records) if form.paired else records
    shape = records.shape
    sparse = data.absent == "zero" and not np.isnan(table.numbers).any()
    sparse = sparse and stays_sparse(shape, len(table.numbers), form, wanted.memory)
    if not sparse:
        require_room(shape, wanted.memory, sheet.name, _too_many_labels(modes))
    places, numbers, _ = records.merged(data)
    slips.warn_of_absent_cells(records, places, data, form)
    cells = (
        Sparse(shape, np.unravel_index(places, shape), numbers[:, 0])
        if sparse
        else Dense(placed(places, numbers, prod(shape), data).reshape(shape))
    )
    _tell_columns(sheet, labels, [value])
    levels, origin = tuple(own.cells for own in records.labels), Origin(sheet.name, records.first_lines())
    return _accounted(LabelledArray(cells, tuple(modes), levels, origin), sheet, "long", tables)


def _on_common_levels(records: Records) -> Records:
    *others, rows, columns = records.labels
    levels, places = united(rows.cells, columns.cells)
    return replace(records, labels=[*others, Coded(rows.codes, levels), Coded(places[columns.codes], levels)])


def unfolded(sheet: Sheet, shape: Sequence[int], modes: Sequence[str], memory: int) -> LabelledArray:
    """Bare numbers: the first mode down the rows, and the second running fastest along them."""
    require_room(shape, memory, sheet.name)
    rows, width, header = sheet.load(), prod(shape[1:]), sheet.reading.header
    if header or sheet.grid.declared:
        rows = [row for row in rows if row[0] >= sheet.heading.first]
    elif header is None and len(rows) == shape[0] + 1 and not any(map(is_number, rows[0][1])):
        rows, sheet.detected["title_rows"] = rows[1:], 1
    if len(rows) != shape[0]:
        raise InputError(
            f"data.shape asks for {shape[0]} rows, but {sheet.name} has {len(rows)}. Correct it.", ("data", "shape")
        )
    for line, cells in rows:
        if len(cells) < width or extent(cells) > width:
            raise sheet.error(line, f"this row has {len(cells)} cells, but data.shape asks for {width}. Correct one.")
    sheet.header = numbered(width)
    values: Array = sheet.numbers(range(width), rows).reshape(shape, order="F")
    origin = Origin(sheet.name, [np.array([line for line, _ in rows])])
    array = LabelledArray(Dense(values), tuple(modes), tuple(numbered(size) for size in shape), origin)
    return _accounted(array, sheet, "unfolded", ())


def _too_many_labels(modes: Sequence[str]) -> str:
    return f"Check that data.modes ({quoted(modes)}) names crossed factors and no identifier. {MORE_ROOM}"


def _tell_columns(sheet: Sheet, labels: Sequence[int], measurements: Sequence[int]) -> None:
    known, attributes = {*labels, *measurements}, sheet.detected.get("attribute_columns", [])
    unused = [name for n, name in enumerate(sheet.header) if name and n not in known and name not in attributes]
    sheet.detected["label_columns"] = [sheet.header[column] or column + 1 for column in labels]
    sheet.detected["measurement_columns"] = [" ".join(row[n] for row in sheet.heading.levels) for n in measurements]
    sheet.detected |= {"unused_columns": unused} if unused else {}
    sheet.detected |= {"repeated_label_columns": len(sheet.heading.echoes)} if sheet.heading.echoes else {}


def _accounted(array: LabelledArray, sheet: Sheet, layout: str, tables: Tables) -> LabelledArray:
    return replace(array, detected={"layout": layout, **sheet.detected}, notices=tuple(sheet.notices), tables=tables)

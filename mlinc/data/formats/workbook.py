"""The cells of Excel and OpenDocument workbooks."""

import io
import struct
import zipfile
from collections.abc import Mapping
from itertools import islice
from typing import Any
from xml.etree.ElementTree import ParseError

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mlinc.data.formats.grid import Grid, Row, typed_cell
from mlinc.data.formats.workbook_faults import Faults, extents, faults_of
from mlinc.data.labels import match
from mlinc.data.limits import readable_size, require_room
from mlinc.errors import InputError, Key, dotted, quoted, suggestion


def workbook_grids(content: bytes, name: str, wanted: str | None, key: Key, memory: int) -> list[Grid]:
    """The sheet that is `wanted`, each one that holds a table if that is `all`, or else the only such one."""
    try:
        _require_room(content, name, max(memory, 10**8))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        faults = faults_of(content)
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        tables = {sheet.name: _rows(book.get_sheet_by_name(sheet.name), faults.get(sheet.name, {})) for sheet in sheets}
    except (CalamineError, zipfile.BadZipFile, ParseError, struct.error, KeyError, OSError) as error:
        message = f"this is not a readable workbook ({error}). If a spreadsheet opens it, save it as .xlsx or CSV."
        raise InputError(message, place=name) from None
    hidden = {sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible}
    titles = _choose(tables, hidden, name, wanted, key)
    detected = {"format": "workbook", "sheet": titles[0] if len(titles) == 1 else titles}
    return [Grid.of_rows(f"{name}[{title}]", tables[title], detected, title) for title in titles]


def _require_room(content: bytes, name: str, memory: int) -> None:
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > memory:
            message = f"the workbook unpacks to {readable_size(size)}, above the memory limit. Save it as CSV."
            raise InputError(message, place=name)
        for rows, columns in extents(archive):
            require_room([rows, 4 * columns], memory, name, "Delete its far, stray cells.")


def _rows(sheet: Any, faults: Faults) -> list[Row]:
    """Calamine gives an error as an empty cell, which would pass for missing, so the faults are put back."""
    grid: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    if faults:
        height = max(len(grid), 1 + max(row for row, _ in faults))
        width = max(len(grid[0]) if grid else 0, 1 + max(column for _, column in faults))
        grid = [cells + [""] * (width - len(cells)) for cells in [*grid, *[[]] * (height - len(grid))]]
    for (row, column), fault in faults.items():
        grid[row][column] = fault
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or []:
        if left == right and top < len(grid) and left < len(grid[0]):  # one label for several rows
            for cells in grid[top + 1 : bottom + 1]:
                cells[left] = grid[top][left]
    rows = ((line, list(map(typed_cell, cells))) for line, cells in enumerate(grid, 1))
    return [row for row in rows if any(map(str.strip, row[1]))]


def _choose(tables: Mapping[str, list[Row]], hidden: set[str], name: str, wanted: str | None, key: Key) -> list[str]:
    if wanted not in (None, "all"):
        (index,) = match([wanted], list(tables))
        if index < 0:
            hint = suggestion(wanted, tables)
            raise InputError(f"{dotted(key)} is {wanted!r}, but {name} has no such sheet. {hint}", key)
        return [list(tables)[index]]
    filled = [title for title, rows in tables.items() if title not in hidden and _holds_table(rows)]
    if not filled:
        raise InputError("no sheet of the workbook holds a table. Check the file.", place=name)
    if wanted is None and len(filled) > 1:
        remedy = f"Name one under {dotted(key)}" + (", or write 'all' to stack them." if key[0] == "data" else ".")
        raise InputError(f"{name} has a table on each of the sheets {quoted(filled)}. {remedy}", key)
    return filled


def _holds_table(rows: list[Row]) -> bool:
    """Whether two rows have two cells."""
    return len(list(islice((line for line, cells in rows if sum(map(bool, cells)) > 1), 2))) == 2

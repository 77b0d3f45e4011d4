"""The cells of Excel and OpenDocument workbooks."""

import html
import io
import re
import zipfile
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mlinc.data.limits import require_room
from mlinc.errors import InputError

Grid = list[list[Any]]

_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})([0-9]+)"')
_ERROR_CELL = re.compile(rb'<c r="([A-Z]{1,3})([0-9]+)"[^>]* t="e"[^>]*>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]*)</v>')
_UNCALCULATED = re.compile(rb'<c r="([A-Z]{1,3})([0-9]+)"[^>]*><f[^>/]*>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>')


def read_workbook(content: bytes, name: str, memory: int) -> tuple[dict[str, Grid], set[str]]:
    """Each worksheet's rows from cell A1 on, and the titles of the hidden sheets."""
    try:
        parts = _sheet_parts(content)
        for part in parts.values():
            cells = _CELL.findall(part)
            corner = max((int(row) for _, row in cells), default=0), max((_column(c) for c, _ in cells), default=0)
            require_room([corner[0], 4 * (corner[1] + 1)], max(memory, 10**8), name, "Delete its far, stray cells.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        grids = {sheet.name: _grid(book.get_sheet_by_name(sheet.name), parts.get(sheet.name, b"")) for sheet in sheets}
    except (CalamineError, zipfile.BadZipFile, KeyError, OSError) as error:
        raise InputError(f"this is not a readable workbook ({error}). Save it again, or as CSV.", place=name) from None
    return grids, {sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible}


def _grid(sheet: Any, part: bytes) -> Grid:
    """Calamine gives errors, and formulas that were never calculated, as empty cells, which would pass for missing."""
    grid: Grid = sheet.to_python(skip_empty_area=False)
    marked = [(column, row, html.unescape(text.decode())) for column, row, text in _ERROR_CELL.findall(part)]
    marked += [
        (c, r, "=" + html.unescape(text.decode())) for c, r, text in _UNCALCULATED.findall(part) if b'""' not in text
    ]
    for column, row, text in marked:
        if int(row) <= len(grid) and _column(column) < len(grid[0]):
            grid[int(row) - 1][_column(column)] = text
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or []:
        if left == right and top < len(grid) and left < len(grid[0]):  # one label for several rows
            for cells in grid[top + 1 : bottom + 1]:
                cells[left] = grid[top][left]
    return grid


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _sheet_parts(content: bytes) -> dict[str, bytes]:
    """The XML of each sheet of an .xlsx file, by title."""
    if not content.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        links = _attributes(archive.read("xl/_rels/workbook.xml.rels"), "Relationship")
        targets = {link["Id"]: "xl/" + link["Target"].removeprefix("/").removeprefix("xl/") for link in links}
        sheets = _attributes(archive.read("xl/workbook.xml"), "sheet")
        return {sheet["name"]: archive.read(targets[sheet["id"]]) for sheet in sheets}


def _attributes(xml: bytes, tag: str) -> list[dict[str, str]]:
    elements = re.findall(rf'<(?:\w+:)?{tag}((?:\s+[\w:]+="[^"]*")+)', xml.decode(errors="replace"))
    return [{key: html.unescape(text) for key, text in re.findall(r'(\w+)="([^"]*)"', element)} for element in elements]

"""Open any file that holds tables. Data, designs and attributes all come through here."""

import io
import zipfile
from collections.abc import Sequence
from functools import partial
from itertools import islice
from pathlib import Path

from mlinc.data import text
from mlinc.data.formats.contents import Contents
from mlinc.data.frames import cell_text, frame_sheet, read_text_quickly
from mlinc.data.labels import match
from mlinc.data.limits import readable_size
from mlinc.data.sheet import HEAD, Sheet
from mlinc.data.variables import binary_format, read_frame
from mlinc.errors import InputError, Key, dotted, quoted, suggestion
from mlinc.job.reading import Reading
from mlinc.job.source import shown

LARGE = 1_500_000  # bytes from which pandas repays its import
WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def suffix_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def refuse_keys(reading: Reading, key: Key, names: Sequence[str], what: str) -> None:
    """An option is used or refused, never ignored."""
    for name in names:
        if getattr(reading, name) != type(reading).model_fields[name].default:
            raise InputError(f"{dotted((*key, name))} does not apply to {what}. Remove it.", (*key, name))


def open_sheets(path: Path, reading: Reading, key: Key, memory: int) -> list[Sheet]:
    """The file's table, or with `sheet: all` each of them."""
    name, suffix = shown(path), suffix_of(path)
    if binary_format(path):
        return [binary_sheet(read_frame(path, reading, key, memory), name, reading, key)]
    content = text.read_bytes(path, name, max(memory // 2, 10**8))
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        refuse_keys(reading, key, ["encoding", "separator"], "a workbook")
        return _workbook(content, name, reading, key, memory)
    refuse_keys(reading, key, ["sheet"], f"{name}, which is no workbook")
    if suffix in (".pkl", ".pickle", ".joblib"):
        raise InputError("a pickle can run code, so it is never read. Save the data as CSV or .npy.", place=name)
    return [_text(content, name, reading, key)]


def open_sheet(path: Path, reading: Reading, key: Key, memory: int) -> Sheet:
    if reading.sheet == "all":
        raise InputError(f"{dotted(key)} is one table, so its sheet cannot be 'all'. Name one.", (*key, "sheet"))
    return open_sheets(path, reading, key, memory)[0]


def _text(raw: bytes, name: str, reading: Reading, key: Key) -> Sheet:
    content, encoding, notice = text.to_utf8(raw, reading.encoding, name, key)
    separator = reading.separator or text.declared_separator(content) or text.detect_separator(content)
    rows = partial(text.rows_of, content, separator, name)
    sheet = Sheet(name, list(islice(rows(), HEAD)), lambda: list(rows()), reading, key)
    sheet.detected = {"format": "text", "encoding": encoding, "separator": separator}
    sheet.notices = [notice] if notice else []
    sheet.quick = partial(read_text_quickly, content) if len(content) > LARGE else None
    return sheet


def binary_sheet(contents: Contents, name: str, reading: Reading, key: Key) -> Sheet:
    refuse_keys(reading, key, ["sheet", "encoding", "separator", "decimal"], f"{name}, which is no text or workbook")
    sheet = frame_sheet(contents.values, name, reading, key, contents.detected["format"])
    sheet.detected |= contents.detected
    sheet.notices += contents.notices
    return sheet


def _workbook(content: bytes, name: str, reading: Reading, key: Key, memory: int) -> list[Sheet]:
    from mlinc.data.workbooks import read_workbook

    if zipfile.is_zipfile(io.BytesIO(content)):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if (size := sum(entry.file_size for entry in archive.infolist())) > max(memory, 10**8):
                message = f"the workbook unpacks to {readable_size(size)}, above the memory limit. Save it as CSV."
                raise InputError(message, place=name)
    grids, hidden = read_workbook(content, name, memory)
    tables = {
        title: [
            (line, cells) for line, row in enumerate(grid, 1) if any(map(str.strip, cells := [*map(cell_text, row)]))
        ]
        for title, grid in grids.items()
    }
    titles = _choose_sheets(tables, hidden, name, reading.sheet, (*key, "sheet"))
    detected = {"format": "workbook", "sheet": titles[0] if len(titles) == 1 else titles}
    return [
        Sheet(f"{name}[{title}]", tables[title][:HEAD], tables[title].copy, reading, key, title, dict(detected))
        for title in titles
    ]


def _choose_sheets(
    tables: dict[str, list[text.Row]], hidden: set[str], name: str, wanted: str | None, key: Key
) -> list[str]:
    if wanted not in (None, "all"):
        (index,) = match([wanted], list(tables))
        if index < 0:
            hint = suggestion(wanted, tables)
            raise InputError(f"{dotted(key)} is {wanted!r}, but {name} has no such sheet. {hint}", key)
        return [list(tables)[index]]
    filled = [
        title
        for title, rows in tables.items()
        if title not in hidden and sum(sum(map(bool, cells)) > 1 for _, cells in rows[:HEAD]) > 1
    ]
    if not filled:
        raise InputError("no sheet of the workbook holds a table. Check the file.", place=name)
    if wanted is None and len(filled) > 1:
        remedy = f"Name one under {dotted(key)}" + (", or write 'all' to stack them." if key[0] == "data" else ".")
        raise InputError(f"{name} has a table on each of the sheets {quoted(filled)}. {remedy}", key)
    return filled

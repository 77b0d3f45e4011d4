"""Open any file that holds tables. Data, designs and attributes all come through here."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mlinc.data.formats.contents import Contents
from mlinc.data.formats.decoding import read_bytes
from mlinc.data.formats.delimited import text_grid
from mlinc.data.formats.frames import frame_grid
from mlinc.data.sheet import Sheet
from mlinc.data.variables import binary_format, read_frame
from mlinc.errors import InputError, Key, dotted
from mlinc.job.reading import Reading
from mlinc.job.source import shown


def suffix_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def refuse_keys(reading: Reading, key: Key, names: Sequence[str], what: str) -> None:
    """An option is used or refused, never ignored."""
    for name in names:
        if getattr(reading, name) != type(reading).model_fields[name].default:
            raise InputError(f"{dotted((*key, name))} does not apply to {what}. Remove it.", (*key, name))


def open_sheets(path: Path, reading: Reading, key: Key, memory: int) -> list[Sheet]:
    """The file's table, or with `sheet: all` each of them."""
    name = shown(path)
    if binary_format(path):
        return [binary_sheet(read_frame(path, reading, key, memory), name, reading, key)]
    if suffix_of(path) in (".pkl", ".pickle", ".joblib"):
        raise InputError("a pickle can run code, so it is never read. Save the data as CSV or .npy.", place=name)
    refuse_keys(reading, key, ["variable"], f"{name}, which is a table")
    content = read_bytes(path, name, max(memory // 2, 10**8))
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from mlinc.data.formats.workbook import workbook_grids

        refuse_keys(reading, key, ["encoding", "separator"], "a workbook")
        grids = workbook_grids(content, name, reading.sheet, (*key, "sheet"), memory)
        return [Sheet(grid, reading, key) for grid in grids]
    refuse_keys(reading, key, ["sheet"], f"{name}, which is no workbook")
    return [Sheet(text_grid(content, name, reading, key), reading, key)]


def open_sheet(path: Path, reading: Reading, key: Key, memory: int) -> Sheet:
    if reading.sheet == "all":
        raise InputError(f"{dotted(key)} is one table, so its sheet cannot be 'all'. Name one.", (*key, "sheet"))
    return open_sheets(path, reading, key, memory)[0]


def frame_sheet(frame: Any, name: str, reading: Reading, key: Key, kind: str) -> Sheet:
    """A pandas table, whose format is to be told as `kind`."""
    return Sheet(frame_grid(frame, name, {"format": kind}, reading.missing), reading, key)


def binary_sheet(contents: Contents, name: str, reading: Reading, key: Key) -> Sheet:
    for_text = ["sheet", "encoding", "separator", "decimal", "header"]
    refuse_keys(reading, key, for_text, f"{name}, which is no text or workbook")
    sheet = frame_sheet(contents.values, name, reading, key, contents.detected["format"])
    sheet.detected |= contents.detected
    sheet.notices += contents.notices
    return sheet

"""Open any file that holds tables. Data, designs and attributes all come through here."""

import datetime
import io
import zipfile
from collections.abc import Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.data import text
from mlinc.data.labels import encode, match
from mlinc.data.limits import readable_size, require_room
from mlinc.data.numbers import MISSING, Native, Numerals
from mlinc.data.sheet import HEAD, Columns, Sheet
from mlinc.errors import InputError, Key, dotted, missing_extra, quoted, suggestion
from mlinc.job.schema import Reading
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
    content = text.read_bytes(path, name, max(memory // 2, 10**8))
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        refuse_keys(reading, key, ["encoding", "separator"], "a workbook")
        return _workbook(content, name, reading, key, memory)
    refuse_keys(reading, key, ["sheet"], f"{name}, which is no workbook")
    if suffix in (".parquet", ".pq") or content[:4] == content[-4:] == b"PAR1":
        refuse_keys(reading, key, ["encoding", "separator"], "a Parquet file")
        return [_parquet(content, name, reading, key, memory)]
    if suffix in (".pkl", ".pickle", ".joblib"):
        raise InputError("a pickle can run code, so it is never read. Save the data as CSV or .npy.", place=name)
    return [_text(content, name, reading, key)]


def open_sheet(path: Path, reading: Reading, key: Key, memory: int) -> Sheet:
    if reading.sheet == "all":
        raise InputError(f"{dotted(key)} is one table, so its sheet cannot be 'all'. Name one.", (*key, "sheet"))
    return open_sheets(path, reading, key, memory)[0]


def _text(content: bytes, name: str, reading: Reading, key: Key) -> Sheet:
    content, encoding, notice = text.to_utf8(content, reading.encoding, name, key)
    separator = reading.separator or text.declared_separator(content) or text.detect_separator(content)
    rows = partial(text.rows_of, content, separator, name)
    sheet = Sheet(name, list(islice(rows(), HEAD)), lambda: list(rows()), reading, key)
    sheet.detected = {"format": "text", "encoding": encoding, "separator": separator}
    sheet.notices = [notice] if notice else []
    sheet.quick = partial(_quick_text, content) if len(content) > LARGE else None
    return sheet


def _quick_text(content: bytes, sheet: Sheet, labels: Sequence[int], numbers: Sequence[int]) -> Columns | None:
    """Let pandas read the rows, and trust it only if every line was one full row of plain numbers."""
    import pandas as pd

    separator, width, body = sheet.detected["separator"], len(sheet.header), sheet.head[sheet.start + 1 :]
    try:
        numerals = sheet.numerals(numbers, body)
    except InputError:
        return None
    markers = {form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN", *numerals.markers}
    start = 0
    for _ in range(body[0][0] - 1):
        start = content.find(b"\n", start) + 1
    end = len(content) - (len(content[-1000:]) - len(content[-1000:].rstrip()))
    stream = io.BytesIO(content)
    stream.seek(start)
    wide = len(numbers) > 50  # then naming each column's type and markers costs more than it saves
    types: dict[Any, Any] = {} if wide else dict.fromkeys(range(width), "category") | dict.fromkeys(numbers, float)
    blanks: Any = sorted(markers) if wide else {column: sorted(markers) for column in numbers}
    try:
        frame = pd.read_csv(
            stream,
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=types or None,
            converters=dict.fromkeys(labels, str) if wide else None,
            decimal=numerals.decimal,
            keep_default_na=False,
            na_values=blanks,
            skipinitialspace=True,
            skip_blank_lines=False,
            nrows=content.count(b"\n", start, end) + 1,
            low_memory=not wide,
        )
    except (ValueError, TypeError):
        return None
    if sheet.margin or frame.shape != (content.count(b"\n", start, end) + 1, width):
        return None
    if frame[width - 1].isna().any() and content.count(separator.encode(), start, end) != len(frame) * (width - 1):
        return None
    return _from_frame(frame, numerals, body[0][0], labels, numbers)


def _from_frame(
    frame: Any, numerals: Numerals, first_line: int, labels: Sequence[int], numbers: Sequence[int]
) -> Columns | None:
    part = frame.iloc[:, list(numbers)]
    if any(dtype.kind not in "fiu" for dtype in part.dtypes):
        return None
    values = part.to_numpy(float, na_value=np.nan)
    values = numerals.blanked(values.copy() if numerals.markers else values)
    coded = []
    for column in labels:
        codes, levels = frame.iloc[:, column].factorize()
        merged, cleaned = encode(map(cell_text, levels))
        if "" in cleaned or codes.min() < 0:
            return None
        coded.append((codes if len(cleaned) == len(levels) else merged[codes], cleaned))
    return None if np.isinf(values).any() else Columns(coded, values, first_line + np.arange(len(frame)))


def cell_text(cell: object) -> str:
    """A typed cell as the text that a spreadsheet shows."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bool | np.bool_):
        return "TRUE" if cell else "FALSE"
    if isinstance(cell, int | float | np.number):
        return (
            ""
            if cell != cell
            else Native(repr(cell.item() if isinstance(cell, np.number) else cell).removesuffix(".0"))
        )
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return "" if cell is None or str(cell) in ("<NA>", "NaT") else str(cell)


def frame_sheet(frame: Any, name: str, reading: Reading, key: Key, kind: str) -> Sheet:
    """A pandas table. Its index becomes the first columns, unless it merely counts the rows."""
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.rename_axis([level or "" for level in frame.index.names]).reset_index(allow_duplicates=True)

    def rows(count: int | None = None) -> list[text.Row]:
        body = enumerate(frame.iloc[:count].itertuples(index=False, name=None), 2)
        cells = [(1, list(map(str, frame.columns))), *((line, list(map(cell_text, row))) for line, row in body)]
        return [row for row in cells if any(map(str.strip, row[1]))]

    def quick(sheet: Sheet, labels: Sequence[int], numbers: Sequence[int]) -> Columns | None:
        plain = sheet.start == sheet.margin == 0 and len(sheet.header) == frame.shape[1]
        return _from_frame(frame, Numerals(".", reading.missing), 2, labels, numbers) if plain else None

    return Sheet(name, rows(HEAD), rows, reading, key, detected={"format": kind}, quick=quick)


def _parquet(content: bytes, name: str, reading: Reading, key: Key, memory: int) -> Sheet:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise missing_extra(f"Reading {name}", "parquet") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        require_room([file.metadata.num_rows, file.metadata.num_columns], memory, name)
        frame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"this is not a readable Parquet file ({error}). Export it again.", place=name) from None
    return frame_sheet(frame, name, reading, key, "parquet")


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

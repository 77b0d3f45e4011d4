"""Tables by way of pandas: those that come as one, and text that is too large to read cell by cell."""

import datetime
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.threads import in_threads
from mlinc.data import text
from mlinc.data.labels import encode
from mlinc.data.numbers import MISSING, Native, Numerals, is_number
from mlinc.data.sheet import HEAD, Columns, Sheet
from mlinc.errors import InputError, Key
from mlinc.job.schema import Reading


def read_text_quickly(
    content: bytes, path: Path | None, sheet: Sheet, labels: Sequence[int], numbers: Sequence[int]
) -> Columns | None:
    """Let pandas read the rows, and trust it only if every line was one full row of plain numbers."""
    separator, width, body = sheet.detected["separator"], len(sheet.header), sheet.head[sheet.start + 1 :]
    try:
        numerals = sheet.numerals(numbers, body)
    except InputError:
        return None
    if sheet.margin or b"\0" in content or min(len(cells) for _, cells in body) < width:
        return None
    start = 0
    for _ in range(body[0][0] - 1):
        start = content.find(b"\n", start) + 1
    end = len(content) - (len(content[-1000:]) - len(content[-1000:].rstrip(b"\r\n")))
    # pandas is quickest with few markers, and with types that it finds itself. But labels such as 007 must stay text.
    numeric = [column for column in labels if all(is_number(cells[column]) for _, cells in body[:5])]
    spellings = {"NaN", *(form for word in MISSING for form in (word, word.upper(), word.title()))}
    seen = spellings & {cells[column] for _, cells in body for column in numbers}
    for as_text, markers in (numeric, seen | {""}), (labels, spellings):
        frame = _parse(path or io.BytesIO(content), sheet, numerals, dict.fromkeys(numbers, sorted(markers)), as_text)
        if frame is None or frame.shape != (_count(content, b"\n", start, end) + 1, width):
            return None
        types = frame.dtypes.tolist()
        if all(str(types[n]) in ("str", "category") for n in labels) and all(types[n].kind in "fiu" for n in numbers):
            break
    if frame[width - 1].hasnans and _count(content, separator.encode(), start, end) != len(frame) * (width - 1):
        return None
    return _from_frame(frame, numerals, body[0][0], labels, numbers)


def _parse(source: Any, sheet: Sheet, numerals: Numerals, markers: dict[int, list[str]], as_text: Sequence[int]) -> Any:
    import pandas as pd

    options: dict[str, Any] = {
        "sep": r"\s+" if sheet.detected["separator"] == " " else sheet.detected["separator"],
        "skiprows": sheet.head[sheet.start + 1][0] - 1,
        "dtype": dict.fromkeys(as_text, "category") or None,
        "decimal": numerals.decimal,
        "na_values": {column: [*words, *numerals.markers] for column, words in markers.items()},
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of mixed types, which are noticed afterwards
            return pd.read_csv(
                source, header=None, compression=None, keep_default_na=False, skipinitialspace=True, **options
            )
    except (ValueError, TypeError):
        return None


def _count(content: bytes, mark: bytes, start: int, end: int) -> int:
    cells = np.frombuffer(content, np.uint8)[start:end]
    parts = [cells[first : first + (1 << 20)] for first in range(0, len(cells), 1 << 20)]
    return sum(in_threads(lambda part: int(np.count_nonzero(part == mark[0])), parts))


def _from_frame(
    frame: Any, numerals: Numerals, first_line: int, labels: Sequence[int], numbers: Sequence[int]
) -> Columns | None:
    part = frame.iloc[:, list(numbers)]
    if any(dtype.kind not in "fiu" for dtype in part.dtypes):
        return None
    values = part.to_numpy(float)
    values = numerals.blanked(values.copy() if numerals.markers else values)
    coded = list(in_threads(_coded, [frame.iloc[:, column] for column in labels]))
    if any("" in levels for _, levels in coded) or np.isinf(values).any():
        return None
    return Columns(coded, values, np.arange(first_line, first_line + len(frame)))


def _coded(column: Any) -> tuple[Array, list[str]]:
    codes, levels = column.factorize()
    merged, cleaned = encode(map(cell_text, levels))
    if codes.min() < 0:
        return codes, [""]
    return codes if len(cleaned) == len(levels) else merged[codes], cleaned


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

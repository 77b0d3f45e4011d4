"""Tables by way of pandas: those that come as one, and text that is too large to read cell by cell."""

import datetime
import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.threads import in_threads
from mlinc.data import text
from mlinc.data.labels import encode
from mlinc.data.numbers import MISSING, Native, Numerals, is_number
from mlinc.data.sheet import HEAD, Columns, Sheet
from mlinc.errors import InputError, Key
from mlinc.job.reading import Reading

CHUNK_BYTES = 1 << 24

_SPELLINGS = frozenset({"NaN", *(form for word in MISSING for form in (word, word.upper(), word.title()))})


def read_text_quickly(content: bytes, sheet: Sheet, labels: Sequence[int], numbers: Sequence[int]) -> Columns | None:
    """Let pandas read the rows in chunks, and trust it only if every line was one full row of plain numbers."""
    body = sheet.head[sheet.start + 1 :]
    try:
        numerals = sheet.numerals(numbers, body)
    except InputError:
        return None
    if sheet.margin or min(len(cells) for _, cells in body) < len(sheet.header):
        return None
    chunks = _chunks(content, body[0][0] - 1)
    ends = np.cumsum([0, *in_threads(lambda chunk: _count(chunk, "\n") + 1, chunks)])
    values, codes = np.empty((ends[-1], len(numbers))), np.empty((len(labels), ends[-1]), np.int32)
    parser = _Parser(sheet, numerals, labels, numbers)

    def read(index: int) -> list[list[str]] | None:
        rows = slice(ends[index], ends[index + 1])
        frame = parser.parse(chunks[index], rows.stop - rows.start)
        part = None if frame is None else _from_frame(frame, numerals, 0, labels, numbers)
        if part is None:
            return None
        values[rows], codes[:, rows] = part.numbers, [own for own, _ in part.labels]
        return [levels for _, levels in part.labels]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of mixed types, which the parser notices
        found = [levels for levels in in_threads(read, range(len(chunks))) if levels is not None]
    if len(found) < len(chunks):
        return None
    coded = [_united(column, ends, [levels[n] for levels in found]) for n, column in enumerate(codes)]
    return Columns(coded, values, range(body[0][0], body[0][0] + ends[-1]))


def _chunks(content: bytes, skipped: int) -> list[memoryview]:
    """Runs of whole lines after the first `skipped`, each without its last line ending."""
    start, chunks = 0, []
    for _ in range(skipped):
        start = content.find(b"\n", start) + 1
    last = len(content) - (len(content[-1000:]) - len(content[-1000:].rstrip(b"\r\n")))
    size = (last - start) // (2 * (1 + last // (2 * CHUNK_BYTES))) + 1  # an even number of them, for two threads
    while start < last:
        end = content.find(b"\n", start + size, last)
        chunks.append(memoryview(content)[start : last if end < 0 else end])
        start += len(chunks[-1]) + 1
    return chunks


def _count(chunk: memoryview, mark: str) -> int:
    return int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord(mark) % 256))


def _united(codes: Array, ends: Array, levels: Sequence[Sequence[str]]) -> tuple[Array, list[str]]:
    """Turn each chunk's own codes, in place, into those of the whole column."""
    places, united = encode(label for chunk in levels for label in chunk)
    for own, start, end in zip(np.split(places, np.cumsum([len(chunk) for chunk in levels])), ends, ends[1:]):
        codes[start:end] = own.take(codes[start:end])
    return codes, united


@dataclass(frozen=True)
class _Parser:
    sheet: Sheet
    numerals: Numerals
    labels: Sequence[int]
    numbers: Sequence[int]

    def parse(self, chunk: memoryview, rows: int) -> Any:
        """pandas is quickest with few options. But a label such as 007 must stay text, and any marker may come."""
        import pandas as pd

        separator, width, cells = self.sheet.detected["separator"], len(self.sheet.header), bytes(chunk)
        options: dict[str, Any] = {
            "sep": r"\s+" if separator == " " else separator,
            "decimal": self.numerals.decimal,
            "skipinitialspace": b" " in cells
            and (cells[:1] == b" " or f"{separator} ".encode() in cells or b"\n " in cells),
        }
        first = self.sheet.head[self.sheet.start + 1][1]
        for as_text, markers in (
            ([n for n in self.labels if is_number(first[n])], {"", "NA"}),
            (self.labels, _SPELLINGS),
        ):
            options["dtype"] = dict.fromkeys(as_text, str) or None
            options["na_values"] = dict.fromkeys(self.numbers, sorted({*markers, *self.numerals.markers}))
            try:
                frame = pd.read_csv(io.BytesIO(cells), header=None, keep_default_na=False, **options)
            except (ValueError, TypeError):
                return None
            if frame.shape != (rows, width) or b"\0" in cells:
                return None
            types = frame.dtypes.tolist()
            if all(str(types[n]) == "str" for n in self.labels) and all(types[n].kind in "fiu" for n in self.numbers):
                break
        padded = frame[width - 1].hasnans and _count(chunk, separator) != rows * (width - 1)  # pandas fills short rows
        return None if padded else frame


def _from_frame(
    frame: Any, numerals: Numerals, first_line: int, labels: Sequence[int], numbers: Sequence[int]
) -> Columns | None:
    part = frame.iloc[:, list(numbers)]
    if any(dtype.kind not in "fiu" for dtype in part.dtypes):
        return None
    values = part.to_numpy(float)
    values = numerals.blanked(values.copy() if numerals.markers else values)
    coded = [_coded(frame.iloc[:, column]) for column in labels]
    if any("" in levels for _, levels in coded) or np.isinf(values).any():
        return None
    return Columns(coded, values, range(first_line, first_line + len(frame)))


def _coded(column: Any) -> tuple[Array, list[str]]:
    codes, levels = _factorized(column.array)
    merged, cleaned = encode(map(cell_text, levels.tolist()))
    if codes.min() < 0:
        return codes, [""]
    return codes if len(cleaned) == len(levels) else merged[codes], cleaned


def _factorized(cells: Any) -> tuple[Array, Any]:
    """A sorted table repeats each label many times running, and comparing neighbours is quicker than hashing."""
    head = cells[:HEAD]
    if str(cells.dtype) != "str" or (head[1:] != head[:-1]).sum() >= HEAD // 8:
        return tuple(cells.factorize())
    firsts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
    codes, levels = cells.take(firsts).factorize()
    return codes.astype(np.int32).repeat(np.diff(firsts, append=len(cells))), levels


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

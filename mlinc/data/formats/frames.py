"""The cells of pandas tables: those that come as one, and those into which pandas splits a large text."""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlinc.data.formats.grid import Coded, Declared, Grid, Listed, Row, Run, Split, typed_cell
from mlinc.data.numbers import MISSING, marker_numbers

_SPELLINGS = sorted({"NaN", *(form for word in MISSING for form in (word, word.upper(), word.title()))})


def frame_grid(frame: Any, name: str, detected: Mapping[str, Any], markers: Sequence[str] = ()) -> Grid:
    """An index becomes the first columns, unless it is pandas' own count of the rows. Row 1 is the header."""
    import pandas as pd

    index, columns, codes = frame.index, frame.columns, frame.attrs.get("codes", {})
    counts = isinstance(index, pd.RangeIndex) and (index.start, index.step, index.name) == (0, 1, None)
    named = 0 if counts else index.nlevels
    header = [
        [""] * named + [_label(cell) for cell in columns.get_level_values(level)] for level in range(columns.nlevels)
    ]
    if named:
        header[-1][:named] = ["" if level is None else str(level) for level in index.names]
        names = [index.get_level_values(level).to_series(index=range(len(index))) for level in range(named)]
        frame = pd.concat([*names, frame.set_axis(range(len(index)))], axis=1, ignore_index=True)
    frame = frame.set_axis(range(frame.shape[1]), axis=1)
    types = frame.dtypes.tolist()
    for column in range(named, len(types)) if markers else ():
        if types[column] == np.float32:  # in which -999.9 is another number than in a job
            frame[column] = frame[column].mask(frame[column].isin(np.array(marker_numbers(markers), np.float32)))
    lines = np.arange(len(frame)) + len(header) + 1
    if any(dtype.kind == "O" for dtype in types) and (blank := frame.isna().all(axis=1).to_numpy()).any():
        frame, lines = frame[~blank], lines[~blank]
    categories = {
        column: tuple(map(_label, dtype.categories))
        for column, dtype in enumerate(types)
        if isinstance(dtype, pd.CategoricalDtype)
    }
    numbered = {named + place: codes[column] for place, column in enumerate(columns) if column in codes}
    top, body = list(enumerate(header, 1)), FrameRows(frame, lines, numbered)

    def runs(first: int) -> list[Run]:
        return [body] if first > len(top) else [Listed(top), body]

    titles = ["" if level is None else str(level) for level in columns.names]
    text_leads = len(types) > named and pd.api.types.infer_dtype(frame[named].iloc[:200]) == "string"
    return Grid(name, runs, detected, declared=Declared(titles, named, categories, text_leads))


@dataclass(frozen=True, eq=False)
class FrameRows:
    """`codes` has, by column, the numbers behind its categories, as Stata and SPSS keep them."""

    frame: Any
    lines: Any
    codes: Mapping[int, Sequence[float]]

    @property
    def size(self) -> int:
        return len(self.frame)

    def may_hold_marks(self) -> bool:
        return any(dtype.kind == "O" for dtype in self.frame.dtypes)

    def rows(self) -> Iterator[Row]:
        for start in range(0, self.size, 1000):  # most callers want only the first rows
            part = self.frame.iloc[start : start + 1000].itertuples(index=False, name=None)
            yield from ((int(line), list(map(typed_cell, row))) for line, row in zip(self.lines[start:], part))

    def split(self, width: int, texts: Sequence[int], numbers: Sequence[int], decimal: str) -> Split:
        frame = self.frame.copy(deep=False)
        for column in self.codes.keys() & set(numbers):
            frame[column] = np.append(self.codes[column], np.nan)[frame[column].cat.codes]
        return _split(frame, self.lines, texts, numbers)


def _label(cell: Any) -> str:
    """A number by its shortest spelling in its own precision."""
    return typed_cell(float(str(cell)) if isinstance(cell, np.floating) else cell)


def _split(frame: Any, lines: Sequence[int], texts: Sequence[int], numbers: Sequence[int]) -> Split:
    types = frame.dtypes.tolist()
    worded = {place: _coded(frame[n]) for place, n in enumerate(numbers) if types[n].kind not in "fiu"}
    plain = [place for place in range(len(numbers)) if place not in worded]
    part = frame.iloc[:, [numbers[place] for place in plain]]
    native = all(isinstance(dtype, np.dtype) for dtype in part.dtypes)
    values = part.to_numpy(float) if native else part.astype(float).to_numpy()
    if worded:
        values, known = np.full((len(frame), len(numbers)), np.nan), values
        values[:, plain] = known
    return Split(lines, [_coded(frame[column]) for column in texts], values, worded)


def _coded(column: Any) -> Coded:
    """A sorted table repeats each label many times running, and comparing neighbours is quicker than hashing."""
    cells, head = column.array, column.array[:200]
    if str(cells.dtype) == "str" and len(cells) > 200 and 8 * (head[1:] != head[:-1]).sum() < 200:
        firsts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
        codes, distinct = cells.take(firsts).factorize(use_na_sentinel=False)
        codes = codes.astype(np.int32).repeat(np.diff(firsts, append=len(cells)))
    elif cells.dtype.name == "object":  # in which 1, 1.0 and True are equal, and a list has no hash
        return Coded.of(map(typed_cell, cells))
    else:
        codes, distinct = cells.factorize(use_na_sentinel=False)
    return Coded(codes, list(map(_label, distinct.to_numpy() if cells.dtype.kind == "f" else distinct.tolist())))


def split_text(
    text: bytes, separator: str, decimal: str, shape: tuple[range, int], texts: Sequence[int], numbers: Sequence[int]
) -> Split | None:
    """Split lines with pandas, if each is one full row. `shape` is their numbers, and the cells in a row.

    pandas converts plain numbers, as Python would. Every other cell is handed on as it is written.
    """
    lines, width = shape
    if separator == " " and not text.isascii():  # Python knows more kinds of space than pandas
        return None
    frame = _parse(text, separator, decimal, texts, numbers)
    if frame is None or frame.shape != (len(lines), width):
        return None
    last = frame[width - 1]  # pandas fills a short row with blanks
    blank = last.hasnans if last.dtype.kind in "fiub" else last.isna().any() or (last == "").any()
    if blank and (separator == " " or text.count(separator.encode()) != len(lines) * (width - 1)):
        return None
    split = _split(frame, lines, texts, numbers)
    return None if _has_blank_row(split) else split


def _has_blank_row(split: Split) -> bool:
    blanks = [np.array([not cell.strip() for cell in column.cells]) for column in split.texts]
    if not all(blank.any() for blank in blanks):
        return False
    rows = np.asarray(np.isnan(split.numbers).all(axis=1))
    for blank, column in zip(blanks, split.texts):
        rows &= blank[column.codes]
    return bool(rows.any())


def _parse(text: bytes, separator: str, decimal: str, texts: Sequence[int], numbers: Sequence[int]) -> Any:
    """pandas is quickest with few options, so it is first left to find which columns are text."""
    import pandas as pd

    options: dict[str, Any] = {
        "sep": r"\s+" if separator == " " else separator,
        "decimal": decimal,
        "header": None,
        "keep_default_na": False,
        "skip_blank_lines": False,
        "skipinitialspace": b" " in text,
    }
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # whose own converter may miss the last digit
        options["float_precision"] = "round_trip"

    def read(as_text: Sequence[int], missing: Sequence[str]) -> Any:
        own: dict[str, Any] = {
            "dtype": dict.fromkeys(as_text, str) or None,
            "na_values": dict.fromkeys(numbers, missing),
        }
        return pd.read_csv(io.BytesIO(text), **(options | own))

    def mistyped(frame: Any, as_text: Sequence[int]) -> list[int]:
        """The columns that pandas made something else of than text or, if they are to be such, numbers."""
        types = frame.dtypes.tolist()
        converted = [*texts, *(n for n in numbers if types[n].kind not in "fiu")]
        return [n for n in converted if n not in as_text and str(types[n]) != "str"]

    try:
        first = pd.read_csv(io.BytesIO(text), nrows=1, usecols=list(texts), **options)
        as_text = [n for n, dtype in first.dtypes.items() if str(dtype) != "str"]
        frame = read(as_text, ["", "NA"])
        if mistyped(frame, as_text) or any(dtype.kind not in "fiu" for dtype in frame.dtypes.iloc[list(numbers)]):
            frame = read(texts, _SPELLINGS)
            if others := mistyped(frame, texts):
                frame = read([*texts, *others], _SPELLINGS)
    except (ValueError, TypeError, IndexError, OverflowError):
        return None
    return frame

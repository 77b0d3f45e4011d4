"""Tables as CSV: UTF-8, numbers that read back exactly, and labels that a spreadsheet will not run."""

import csv
import io
import re
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from mlinc.table import Column, Table

ROWS_AT_ONCE = 20_000

_NUMBER = re.compile(r"[+-]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def guarded(text: str) -> str:
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") and not _NUMBER.fullmatch(text) else text


def _cell(value: Any, escape: bool) -> str:
    if isinstance(value, str):
        return guarded(value) if escape else value
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        return "" if value != value else repr(float(value) + 0.0)
    return "" if value is None else str(value)


def _cells(column: Column, escape: bool) -> Iterable[str]:
    if isinstance(column, np.ndarray) and column.dtype.kind == "f" and not np.isnan(column).any():
        return map(repr, (column + 0.0).tolist())
    return [_cell(value, escape) for value in column]


def write_csv(table: Table, file: IO[str], *, escape: bool = True) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(_cells(list(table.columns), escape))
    for start in range(0, len(table), ROWS_AT_ONCE):
        writer.writerows(
            zip(*(_cells(column[start : start + ROWS_AT_ONCE], escape) for column in table.columns.values()))
        )


def csv_bytes(table: Table, *, escape: bool = True) -> bytes:
    text = io.StringIO()
    write_csv(table, text, escape=escape)
    return text.getvalue().encode(errors="backslashreplace")

"""The `data` section of a first job. Keys are only proposed here; the reader says what they give."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.array import Form, LabelledArray
from mlinc.data.columns import read_columns
from mlinc.data.files import binary_sheet, open_sheets
from mlinc.data.labels import encode, folded
from mlinc.data.limits import default_memory
from mlinc.data.numbers import is_limit, is_number
from mlinc.data.read import KEY, read_data
from mlinc.data.sheet import Sheet, is_fault
from mlinc.data.variables import binary_format, candidates, list_variables, read_binary, reading_as
from mlinc.errors import InputError, quoted
from mlinc.job.reading import Data, Reading
from mlinc.job.source import Folder, shown
from mlinc.scaffold.roles import IDENTIFIER, OCCASION, SPREAD, Column, Roles, fill, roles_of
from mlinc.scaffold.vectors import labelled_by_vectors

Keys = dict[str, Any]

_COUNTS = "n|counts?|freq|frequency|abundance|reads"


@dataclass(frozen=True)
class Layout:
    """A job's `data`, and the array that it gives."""

    keys: Keys
    array: LabelledArray
    remarks: dict[str, str] = field(default_factory=dict)  # by key

    def warns(self, code: str) -> int:
        return sum(notice.code == code for notice in self.array.notices)


def read(keys: Keys, remarks: dict[str, str] | None = None, *, pair: bool = False) -> Layout:
    """Triangles are allowed for, as it is not yet known whether the table is symmetric."""
    form = Form(paired=pair, symmetric=True, sparse=pair)
    array = read_data(Data.read(keys, KEY), Folder(Path()), form, default_memory())
    return Layout(keys, array, remarks or {})


def _tried(keys: Keys) -> Layout | None:
    try:
        return read(keys)
    except InputError:
        return None


def find_layout(path: str) -> Layout:
    files, keys = Folder(Path()).files([path], ("DATA",)), {"path": path}
    sliced = len(files) > 1 or Folder(Path()).is_glob(path, KEY)
    if binary_format(files[0]):
        return _of_binary(files[0], keys, sliced)
    with files[0].open("rb") as file:
        workbook = file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    sheets = open_sheets(files[0], Reading(sheet="all" if workbook else None), KEY, default_memory())
    if len(sheets) > 1:
        alike = not sliced and all(sheet.header == sheets[0].header for sheet in sheets)
        keys["sheet"], sliced = "all" if alike else sheets[0].title, sliced or alike
    sheets[0].triangular = True
    return _of_text(sheets[0], keys, sliced)


def _of_binary(file: Path, keys: Keys, sliced: bool) -> Layout:
    """Where the reader would ask which variable is meant, the job names the largest, and a remark the others."""
    name, memory, remarks = shown(file), default_memory(), {}
    try:
        contents = read_binary(file, Data(path=[name]), memory)
    except InputError as error:
        if error.key != (*KEY, "variable"):
            raise
        found = candidates(list_variables(file, memory), name)
        largest, *others = sorted(found, key=lambda title: -prod(found[title].shape))
        contents = read_binary(file, Data(path=[name], variable=largest), memory)
        remarks["variable"] = f"the largest; correct it if you mean {quoted(others, 6)}"
    if "variable" in contents.detected and (remarks or not sliced):  # each slice's file may have its own name for it
        keys = keys | {"variable": contents.detected["variable"]}
    if contents.is_table:
        layout = _of_table(binary_sheet(contents, name, Reading(), KEY), keys, sliced)
    else:
        layout = read(keys)
        with reading_as(contents.detected["format"], name):
            labels = {} if sliced else labelled_by_vectors(contents, layout.array)
        layout = read(keys | labels) if labels else layout
    return replace(layout, remarks=layout.remarks | remarks)


def _of_text(sheet: Sheet, keys: Keys, sliced: bool) -> Layout:
    """A stack or a triangle needs no keys. Otherwise it must first be settled whether there is a header."""
    plain = _tried(keys)
    if plain and (plain.array.detected.keys() & {"stacked", "triangle"} or _is_bare_square(plain, sheet)):
        return plain
    if not plain and not sliced and (stack := _bare_stack(keys)):
        return stack
    if _is_header(sheet):
        unclear = all(map(is_number, sheet.header)) or (plain and not plain.array.detected.get("header_lines"))
        return _of_table(sheet, keys | {"header": sheet.header_line} if unclear else keys, sliced)
    headless = Sheet(sheet.grid, Reading(header=False), KEY)
    return _of_table(headless, keys | {"header": False}, sliced)


def _bare_stack(keys: Keys) -> Layout | None:
    """Matrices of one size and of nothing but numbers, which titles or blank lines set apart."""
    stack = _tried(keys | {"modes": ["slice", "row", "column"], "header": False, "labels": False})
    if stack and stack.array.detected.get("stacked") and stack.array.shape[1] > 1 and not stack.array.notices:
        return stack
    return None


def _is_bare_square(plain: Layout, sheet: Sheet) -> bool:
    """A header of numbers, such as `nm, 250, 260`, is not the title of a square below it."""
    top = next(sheet.grid.rows())[1]
    return not plain.array.detected.get("header_lines") and (is_number(top[0]) or not any(map(is_number, top[2:])))


def _is_header(sheet: Sheet) -> bool:
    """Numbers are names of columns if they run in order, as wavelengths do, or if their corner is unlike the labels."""
    names = [name for column, name in enumerate(sheet.header) if sheet.kind(column) == "number"]
    if len(sheet.heading.lines) > 1 or not names or not all(map(is_number, names)) or not sheet.header[0]:
        return True
    numbers = np.array([sheet.blanks.one(name.replace(",", ".")) for name in sheet.header[1:] if is_number(name)])
    steps = np.diff(numbers[np.isfinite(numbers)])
    ordered = bool((steps > 0).all() or (steps < 0).all())
    if is_number(sheet.header[0]):
        return ordered and len(steps) >= 7
    patterns = {re.sub(r"\d+", "0", cells[0].strip()) for _, cells in sheet.head}
    in_labels = any(cells[0].strip() == sheet.header[0] for _, cells in sheet.head)
    like_labels = in_labels or patterns == {re.sub(r"\d+", "0", sheet.header[0])}
    cells = {cell.strip() for _, row in sheet.head for cell in row}
    unlike_cells = all(name.isdecimal() for name in names) and 2 * len(cells & set(names)) < len(names)
    return not like_labels and (ordered or unlike_cells)


def _of_table(sheet: Sheet, keys: Keys, sliced: bool) -> Layout:
    columns = _columns(sheet)
    roles = _within_header(sheet, roles_of(columns))
    if not roles.measurements:
        raise sheet.error(sheet.header_line, "no column holds measurements. Give the file of the data themselves.")
    own, remarks = _long(sheet, roles) if _is_long(sheet, roles) else _wide(sheet, roles)
    if roles.repeated:
        counts = len(roles.measurements) == 1 and roles.measurements[0].is_called(_COUNTS)
        own["duplicates"] = "sum" if counts else "mean"
        remarks["duplicates"] = "some rows have the same labels; mean or sum"
    if sliced:
        own["modes"] = [distinct([*own["modes"], "slice"])[-1], *own["modes"]]
    return read(keys | own, remarks, pair="value" in own and any(_pairs(roles.keys)))


def _within_header(sheet: Sheet, roles: Roles) -> Roles:
    """Under a header of several rows, a measurement has a label in each."""
    partly = {name for name, *labels in zip(sheet.header, *sheet.heading.levels) if not all(labels)} - {""}
    beside = [column for column in roles.measurements if column.name in partly]
    rest = [column for column in roles.measurements if column not in beside]
    return replace(roles, attributes=[*roles.attributes, *beside], measurements=rest)


def _columns(sheet: Sheet) -> list[Column]:
    """The columns that hold anything, as the reader types them."""
    places = [n for n in range(len(sheet.header)) if n not in sheet.heading.echoes]
    numeric = [n for n in places if sheet.kind(n) in ("number", "blank")]
    numbers = read_columns(sheet, [], numeric).numbers.T if numeric else np.empty((0, 0))
    columns = {n: Column(sheet.header[n], cells, True) for n, cells in zip(numeric, numbers)}
    doubtful = [n for n in places if n not in columns or np.isinf(columns[n].values).any()]
    for n, text in zip(doubtful, read_columns(sheet, doubtful, []).texts if doubtful else ()):
        codes, levels = encode(text.cells)
        values = np.where([not level for level in levels], np.nan, np.arange(len(levels)))[codes][text.codes]
        worded = Column(
            sheet.header[n], values if n > 2 or sheet.grid.declared else _filled_down(values), False, levels
        )
        if _holds_words(sheet, n, worded):
            columns[n] = worded
        elif n not in columns:
            columns[n] = Column(sheet.header[n], np.full(len(values), np.inf), True)
    columns |= _coded_items(sheet, columns)
    return [columns[n] for n in places if not np.isnan(columns[n].values).all()]


def _holds_words(sheet: Sheet, place: int, column: Column) -> bool:
    """Words may have numbers among them, as in a dose of control, 10 or 50.

    Numbers with a slip among them, or cells such as <0.05 and #DIV/0!, are measurements, for the reader to refuse.
    """
    cells = {cell for cell in column.words if not sheet.blanks.is_missing(cell)}
    faults = any(is_fault(row[place]) for _, row in sheet.head)
    if sheet.kind(place) in ("text", "date"):
        return not (faults or all(map(is_limit, cells))) or sheet.categories(place) is not None
    words = [code for code, cell in enumerate(column.words) if cell in cells and cell[0].isalpha()]
    share = np.isin(column.values, words).mean()
    return not faults and (share >= 0.25 or (share > 0 and (place == 0 or column.is_called(IDENTIFIER, OCCASION))))


def _filled_down(values: Array) -> Array:
    """A group that is labelled on its first row only."""
    filled: Array = values[np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))]
    known = values[~np.isnan(values)]
    return filled if 2 * len(known) <= len(values) else values


def _coded_items(sheet: Sheet, columns: dict[int, Column]) -> dict[int, Column]:
    """Where most columns are answers on a scale, with a label for each code, those are the measurements."""
    scales = [n for n in columns if sum(not is_number(label) for label in sheet.categories(n) or ()) > 2]
    if len(scales) <= max(2, sum(column.numeric for column in columns.values()) - 1):
        return {}
    numbers = read_columns(sheet, [], scales).numbers.T
    return {n: Column(sheet.header[n], cells, True) for n, cells in zip(scales, numbers) if not np.isinf(cells).any()}


def _is_long(sheet: Sheet, roles: Roles) -> bool:
    """One row per cell: a single measurement, or one with its weight or standard error beside it."""
    first, *rest = roles.measurements
    if len(roles.keys) < 2 or len(sheet.heading.lines) > 1 or not all(key.name for key in roles.keys):
        return False
    main = first.is_called(_COUNTS, "value|mean|estimate|y")
    return all(column.is_called(SPREAD) or (main and column.is_called("weights?|w|n")) for column in rest)


def _long(sheet: Sheet, roles: Roles) -> tuple[Keys, dict[str, str]]:
    value, modes = roles.measurements[0], list(roles.keys)
    if pair := next(_pairs(modes), None):
        modes = [*(key for key in modes if key not in pair), *pair]
    keys: Keys = {"modes": [key.name for key in modes], "value": value.name}
    # Counts that are never 0 list only what was found. One triangle of ratings fills over half.
    counts = value.whole and value.values.min() > 0
    if counts and fill(modes) < (1 if value.is_called(_COUNTS) else 0.5):
        return keys | {"absent": "zero"}, {"absent": "no row has a 0, so unlisted cells seem to be; or else missing"}
    if fill(modes) < 0.9:
        return keys | {"absent": "missing"}, {"absent": "what the unlisted cells are; or else zero"}
    return keys, {}


def _pairs(keys: Sequence[Column]) -> Iterator[tuple[Column, Column]]:
    """Two columns with much the same labels, such as origin and destination."""
    for place, first in enumerate(keys):
        for second in keys[place + 1 :]:
            if 2 * len(set(first.words) & set(second.words)) > max(len(first.words), len(second.words)):
                yield first, second


def _wide(sheet: Sheet, roles: Roles) -> tuple[Keys, dict[str, str]]:
    headed, rows = bool(sheet.heading.lines), len(sheet.heading.levels)
    down = [key.name if key.name and headed and not is_number(key.name) else "row" for key in roles.keys] or ["row"]
    corners = [names[len(down) - 1] for names in sheet.heading.levels] if rows > 1 else [""]
    usual = ["column"] if rows == 1 else [*["group"] * (rows - 1), "column"]
    across = [name if name and name not in down else other for name, other in zip(corners, usual)]
    keys: Keys = {"modes": distinct([*down, *across])}
    remarks = {}
    if not roles.keys:
        keys["labels"], remarks["labels"] = False, "no column seems to hold the rows' labels"
    if any(sheet.categories(sheet.header.index(column.name)) for column in roles.measurements):
        keys["columns"] = [column.name for column in roles.measurements]
    elif names := [column.name for column in roles.attributes if column.name]:
        keys["ignore"], remarks["ignore"] = names, "no measurements; a formula may use them as attributes"
    return keys, remarks


def distinct(names: Sequence[str]) -> list[str]:
    kept: list[str] = []
    for name in names:
        while folded(name) in map(folded, kept):
            name += "_"
        kept.append(name)
    return kept

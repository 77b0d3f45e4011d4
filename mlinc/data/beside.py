"""The columns that stand beside a table's measurements, as attributes of its modes."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.formats.grid import Coded
from mlinc.data.labels import clean, encode, match
from mlinc.data.levels import LevelTable
from mlinc.data.records import Records, first_rows
from mlinc.data.sheet import Sheet

InUse = Mapping[str, Collection[str]]  # by mode, the attributes that the job takes from the data's own table
Tables = tuple[tuple[str, LevelTable], ...]


def used_by(in_use: InUse, modes: Sequence[str]) -> list[str]:
    return sorted({name for mode, names in in_use.items() if match([mode], modes)[0] >= 0 for name in names})


def may_be_attribute(sheet: Sheet, column: int, labels: Sequence[int]) -> bool:
    """Whether, in the first rows, the levels of some label column each have one value in this column."""
    rows = [cells for _, cells in sheet.head if cells[column].strip()]
    return any(len({(row[n], row[column].strip()) for row in rows}) == len({row[n] for row in rows}) for n in labels)


def own_tables(records: Records, texts: Mapping[int, Coded], label_names: Sequence[str], in_use: InUse) -> Tables:
    """A column is an attribute of each mode whose levels have one value in it. It may be given on one row only."""
    sheet, tables, found = records.sheet, [], set()
    for mode, levels, label_name in zip(records.modes, records.labels, label_names):
        wanted = match(used_by(in_use, [mode]), sheet.header)
        cells = {n: _by_level(records, mode, levels, n, text, n in wanted) for n, text in sorted(texts.items())}
        columns = {n: own for n, own in cells.items() if own is not None and sheet.header[n]}
        if columns or (label_name and match([label_name], [mode])[0] < 0 and used_by(in_use, [mode])):
            lines = records.lines.take(first_rows(levels)).tolist()
            rows = [(line, list(own)) for line, *own in zip(lines, levels.cells, *columns.values())]
            declared = {place: own for place, n in enumerate(columns, 1) if (own := sheet.categories(n)) is not None}
            made = sheet.made([label_name, *(sheet.header[n] for n in columns)], rows, declared)
            if sheet.detected.get("decimal") == ",":
                made.reading = made.reading.model_copy(update={"decimal": ","})
            tables.append((mode, LevelTable(made, 0, levels.cells, rows)))
            found |= set(columns)
    if found:
        sheet.detected["attribute_columns"] = [sheet.header[n] for n in sorted(found)]
    return tuple(tables)


def _by_level(records: Records, mode: str, levels: Coded, column: int, text: Coded, needed: bool) -> list[str] | None:
    same, kinds = encode(text.cells)
    given = np.flatnonzero(np.array([bool(kind) for kind in kinds])[same][text.codes])[::-1]
    rows: Array = first_rows(levels)
    rows[levels.codes[given]] = given
    own = text.codes[rows]
    differing = given[same[text.codes[given]] != same[own[levels.codes[given]]]]
    if not len(differing):
        return [text.cells[code] for code in own]
    if not needed:
        return None
    row, level = int(differing[-1]), levels.codes[differing[-1]]
    raise records.sheet.error(
        records.lines[row],
        f"{records.sheet.header[column]!r} is used as an attribute of {mode!r}, but {levels.cells[level]!r} has "
        f"{clean(text.cells[text.codes[row]])!r} here and {clean(text.cells[own[level]])!r} on line "
        f"{records.lines[rows[level]]}. Give each level one value.",
    )


def common_tables(parts: Sequence[Tables]) -> Tables:
    """The attributes of several slices: the columns that all have, and in which they agree on each level."""
    tables = []
    for mode, first in parts[0]:
        own = [table for part in parts for other, table in part if other == mode]
        names = [name for name in first.names if all(name in table.names for table in own)]
        known: dict[str, tuple[int, dict[str, str]]] = {}
        for table in own:
            for label, (line, cells) in zip(table.labels, table.rows):
                row = dict(zip(table.sheet.header[1:], cells[1:]))
                earlier = known.setdefault(label, (line, row))[1]
                names = [name for name in names if clean(earlier[name]) == clean(row[name])]
        rows = [(line, [label, *(row[name] for name in names)]) for label, (line, row) in known.items()]
        categories = [first.sheet.categories(first.sheet.header.index(name)) for name in names]
        declared = {place: kinds for place, kinds in enumerate(categories, 1) if kinds is not None}
        made = first.sheet.made([first.label_name, *names], sorted(rows), declared)
        tables.append((mode, LevelTable(made, 0, list(known), rows)))
    return tuple(tables)

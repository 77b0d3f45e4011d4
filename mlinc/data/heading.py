"""The rows that name a table's columns: one header or several, or none, and the units or types below."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, takewhile

from mlinc.data.formats.grid import Grid, Row
from mlinc.data.labels import clean
from mlinc.data.margins import count_titles, extent, filled, first_line, head_of, is_caption, is_word
from mlinc.data.numbers import ERROR, is_number, is_numeric
from mlinc.errors import InputError, Key, dotted
from mlinc.job.reading import Reading

MOST_HEADER_ROWS = 4  # that are found without being told

_UNITS = re.compile(r"units?:?|[(\[].*[)\]]", re.IGNORECASE)

_UNIT = re.compile(
    r"[(\[].+[)\]]|(?![nb]/[ad]$)[^\s<#]{1,8}/\S{1,8}|.{0,4}[%‰°].{0,3}|deg ?[CF]|[kcmµμn]?[gmlLs]|pp[mb]"
)


@dataclass(frozen=True)
class Heading:
    """Columns count from the margin. `levels` has a row per header line, with a group's name in all its columns."""

    names: list[str]
    levels: list[list[str]]
    lines: list[int]
    first: int  # the line from which the body's rows count
    margin: int = 0  # empty columns on the left
    above: int = 0  # rows of titles or preamble
    below: Sequence[int] = ()  # the lines of units, types or remarks under the header
    types: Mapping[int, str] = field(default_factory=dict)  # as QIIME 2 declares them: categorical or numeric
    echoes: Sequence[int] = ()  # the columns that repeat the first
    short: bool = False  # the header had no cell above the row names, as R writes it
    names_rows: bool = False  # a row of its own names the label columns, as pandas writes it


def find_heading(grid: Grid, reading: Reading, key: Key, *, triangular: bool = False) -> Heading:
    if grid.declared:
        top = list(islice(grid.rows(), len(grid.declared.header_names)))
        levels = [[clean(cell) for cell in cells] for _, cells in top]
        return Heading(levels[-1], levels, [line for line, _ in top], top[-1][0] + 1)
    start = reading.header[0] if reading.header else first_line(grid.rows())
    head = head_of(grid.rows(start))
    if reading.header is False and head:
        heading = _headless(head)
    elif reading.header:
        heading = _headed(head, _told(head, reading.header, grid.name, key), triangular)
    elif len(head) > 1:
        heading = _headed(*_found(grid, head), triangular)
    else:
        raise InputError("the table has no rows below a header. Check the file.", key, grid.name)
    top_line = heading.lines[0] if heading.lines else heading.first
    return replace(heading, above=sum(1 for _ in takewhile(lambda row: row[0] < top_line, grid.rows())))


def _found(grid: Grid, head: list[Row]) -> tuple[list[Row], list[int]]:
    """The first rows of a table, and the places of its header among them."""
    while (titles := count_titles(head)) > len(head) // 2 > 20:  # so many that too little of the table is in view
        head = head_of(grid.rows(head[titles - 1][0]))
    # The upper rows of a header are sparse, and may have passed for a preamble.
    above = list(takewhile(lambda row: row[0] < head[0][0], grid.rows(head[0][0] - MOST_HEADER_ROWS)))
    head = [*above, *head]
    return head, _header_rows(head, len(above) + titles)


def _told(head: Sequence[Row], lines: Sequence[int], name: str, key: Key) -> list[int]:
    places = {line: place for place, (line, _) in enumerate(head[:-1])}
    if wrong := [line for line in lines if line not in places]:
        message = f"{dotted((*key, 'header'))} names line {wrong[0]}, but in {name} that is blank or has no rows below."
        raise InputError(f"{message} Count the lines from 1, blank ones too.", (*key, "header"))
    return [places[line] for line in lines]


def _margin(rows: Sequence[Row]) -> int:
    return min(next(n for n, cell in enumerate(cells) if cell.strip()) for _, cells in rows)


def _headless(head: Sequence[Row]) -> Heading:
    """The columns are named as R names them."""
    widest = max(len(cells) for _, cells in head)
    titles = takewhile(
        lambda cells: cells[0].startswith("#") or (len(cells) < widest and is_caption(cells)), (c for _, c in head[:-1])
    )
    head = head[len(list(titles)) :]
    margin = _margin(head)
    names = [f"V{n + 1}" for n in range(max(extent(cells) for _, cells in head) - margin)]
    return Heading(names, [names], [], head[0][0], margin)


def _header_rows(head: Sequence[Row], at: int) -> list[int]:
    """The row `at`; or, if its names do not tell the columns apart, the fewest rows around it that do."""
    width = max(extent(cells) for _, cells in head[at:])
    if len(set(filled(head[at][1][1:]))) >= width - 1:
        return [at]
    for count in range(2, MOST_HEADER_ROWS + 1):
        for top in range(max(0, at - count + 1), min(at + 1, len(head) - count)):
            if _are_crossed([cells for _, cells in head[top : top + count]], head[top + count : top + count + 5]):
                return list(range(top, top + count))
    return [at]


def _spread(rows: Sequence[Sequence[str]], width: int) -> list[list[str]]:
    """A group's name, written over its first column only, stands for the columns up to the next name."""
    levels = [[*map(clean, cells[:width]), *[""] * (width - len(cells))] for cells in rows]
    for cells in levels[:-1]:
        for column in range(1, width):
            cells[column] = cells[column] or cells[column - 1]
    return levels


def _are_crossed(rows: Sequence[Sequence[str]], body: Sequence[Row]) -> bool:
    """Whether the names of the last row come again under each group, and have numbers below them."""
    levels = _spread(rows, max(map(extent, rows)))
    numeric = {n for _, cells in body for n, cell in enumerate(cells) if is_numeric(cell)}
    columns = [names for n, names in enumerate(zip(*levels)) if n and all(names) and n in numeric]
    last = [names[-1] for names in columns]
    if len(set(columns)) < len(columns) or len(set(last)) == len(last) or levels[-1][0] in last:
        return False
    if not any(is_numeric(cell) for names in columns for cell in names[1:]):
        return True
    # Numbers could be a first row of data, so they must be the same under every group.
    columns = [names for names in columns if last.count(names[-1]) > 1]
    groups, inner = {names[:-1] for names in columns}, {names[-1] for names in columns}
    return len(inner) > 1 and len(groups) * len(inner) == len(columns) >= len(last) - 2


def _headed(head: Sequence[Row], places: Sequence[int], triangular: bool) -> Heading:
    margin = _margin([*(head[place] for place in places), *head[places[-1] + 1 :]])
    rows, lines = [head[place][1][margin:] for place in places], [head[place][0] for place in places]
    body = [(line, cells[margin:]) for line, cells in head[places[-1] + 1 :]]
    index = body.pop(0) if len(rows) > 1 and len(body) > 1 and _names_rows(body[0][1], rows[-1]) else None
    below = list(takewhile(lambda row: _is_subheader(row, body), body[:-1]))
    last, body = (below[-1] if below else index or head[places[-1]])[0], body[len(below) :]
    table = [cells for _, cells in body if not is_caption(cells) or len(cells) > 1] or [body[0][1]]
    if rows[0][0] == "#" and len(rows) == 1 and all(len(cells) == len(rows[0]) - 1 for cells in table):
        rows = [rows[0][1:]]  # a header as a comment, as NumPy writes it
    longer = triangular or all(len(cells) > len(rows[-1]) for cells in table)
    short = longer and max(map(extent, table)) == extent(rows[-1]) + 1 and bool(rows[-1][0].strip())
    rows = [["", *cells] for cells in rows] if short else rows
    levels = _spread(rows, max(map(extent, rows)))
    names = [
        next((clean(cells[n]) for cells in rows[::-1] if extent(cells[n : n + 1])), "") for n in range(len(levels[0]))
    ]
    if index:
        names[: extent(index[1])] = map(clean, index[1][: extent(index[1])])
    types = {n: cell.strip().lower() for _, cells in below if _is_types(cells) for n, cell in enumerate(cells)}
    heading = Heading(names, levels, lines, last + 1, margin, 0, [n for n, _ in below], types, (), short, bool(index))
    around = [(line, cells[margin:]) for line, cells in head[max(0, places[0] - 1) : places[-1] + 1]]
    return _as_pairs(heading, [*around, *below], table) or replace(heading, echoes=_echoes(names, table))


def _names_rows(cells: Sequence[str], header: Sequence[str]) -> bool:
    return (
        all(map(is_word, filled(cells)))
        and 0 < extent(cells) < min(extent(header) - 2, 16)
        and not any(map(is_number, cells))
    )


def _is_types(cells: Sequence[str]) -> bool:
    return cells[0].strip().lower() == "#q2:types"


def _is_subheader(row: Row, body: Sequence[Row]) -> bool:
    """A row of types, or one with no label like the others and no cell but words above numbers: units, or a remark."""
    cells = [cell.strip() for cell in row[1]]
    if _is_types(cells):
        return True
    if (not cells[0] or _UNITS.fullmatch(cells[0])) and any(map(_UNIT.fullmatch, filter(is_word, cells[1:]))):
        cells = ["-" if cell == "1" else cell for cell in cells]  # the unit of a pure number
    if any(is_numeric(cell) or ERROR.fullmatch(cell) for cell in cells):
        return False
    rows = [other for line, other in body[:30] if line > row[0] and any(map(is_numeric, other))][:20]

    def above_numbers(column: int) -> bool:
        below = [other[column] for other in rows if column < len(other) and other[column].strip()]
        return 2 * sum(map(is_numeric, below)) > len(below)

    words = [n for n, cell in enumerate(cells) if n and is_word(cell)]
    if not rows or not all(map(above_numbers, words)):
        return False
    if cells[0].startswith("#") and not rows[0][0].startswith("#"):
        return True
    if not cells[0] or cells[0] == "-" or _UNITS.fullmatch(cells[0]):
        return bool(words) or (not cells[0] and "-" in cells)
    if 2 * sum(bool(_UNIT.fullmatch(cells[n])) for n in words) > len(words):
        return True
    return all(is_number(other[0]) for other in rows) and (bool(words) or extent(cells) == 1 < len(rows[0]) - 1)


def _echoes(names: Sequence[str], table: Sequence[Sequence[str]]) -> list[int]:
    """The columns that have the name and the cells of the first."""
    alike = [n for n in range(1, len(names)) if names[n] == names[0]]
    return [
        n
        for n in alike
        if all(cells[n : n + 1] == cells[:1] for cells in table if extent(cells) > n)
        and any(filled(cells[n : n + 1]) for cells in table)
    ]


def _as_pairs(heading: Heading, around: Sequence[Row], table: Sequence[Sequence[str]]) -> Heading | None:
    """Spectra side by side, each with its own copy of the wavelengths. One of the rows `around` names them."""
    width = extent(table[0])
    rows = [cells for cells in table if len(cells) >= width]
    if width < 4 or width % 2 or len({cells[0] for cells in rows}) < max(3, len(rows)):
        return None
    if any(cells[n] != cells[0] for cells in rows for n in range(2, width, 2)):
        return None
    if rows[0][0] in ("0", "1") and len({name.rstrip("0123456789") for name in heading.names} - {""}) == width:
        return None  # the numbered levels of a long table, which happens to start along its diagonal
    for line, cells in sorted(around, key=lambda row: row[0] not in heading.lines):
        for offset in 1, 0:
            titles = [clean(cell) for cell in cells[offset:width:2]]
            if len(set(titles) - {""}) == width // 2:
                names = [name for title in _as_numbers(titles) for name in ("", title)]
                return replace(heading, names=names, levels=[names], lines=[line], echoes=range(2, width, 2))
    return None


def _as_numbers(titles: list[str]) -> list[str]:
    """Titles such as sample1_EX_220 by their number, so that those of another sample are the same levels."""
    parts = [re.split(r"([0-9]+(?:\.[0-9]+)?)", title) for title in titles]
    varying = [own for own in zip(*parts) if len(set(own)) > 1]
    if len(set(map(len, parts))) > 1 or len(varying) > 1 or len(parts[0][0] + "".join(parts[0][1:-2])) < 2:
        return titles
    return list(varying[0]) if all(map(is_number, varying[0])) else titles

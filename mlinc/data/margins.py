"""Where a table begins and ends in its file: what is a preamble or a title above it, and what a note below."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from mlinc.data.formats.grid import Row
from mlinc.data.numbers import Numerals, is_number, is_numeric, label_numbers

HEAD = 200  # rows from which a table's habits are judged
HEAD_CELLS = 100_000  # in a very wide table, fewer rows tell as much
MOST_PREAMBLE = 100_000  # rows
SETTING = 0.01  # what a number counts for in a row of two cells, which is more often a setting than data

_BLANKS = Numerals()


def extent(cells: Sequence[str]) -> int:
    """The length without trailing empty cells."""
    return next((index + 1 for index in range(len(cells) - 1, -1, -1) if cells[index].strip()), 0)


def filled(cells: Sequence[str]) -> list[str]:
    return [cell for cell in map(str.strip, cells) if cell]


def is_word(cell: str) -> bool:
    return not (is_numeric(cell) or _BLANKS.is_missing(cell))


def is_caption(cells: Sequence[str]) -> bool:
    """Whether a row is one cell of text."""
    return len(own := filled(cells[:50])) == 1 and extent(cells) <= 50 and not is_numeric(own[0])


def is_monotonic(cells: Sequence[str]) -> bool:
    """Whether the cells are three or more numbers that only rise or only fall, as wavelengths and times do."""
    numbers = label_numbers(cells) if len(cells) > 2 else None
    return numbers is not None and abs(np.sign(np.diff(numbers)).sum()) == len(cells) - 1


def head_of(rows: Iterable[Row]) -> list[Row]:
    head, cells = [], 0
    for row in rows:
        head.append(row)
        cells += len(row[1])
        if len(head) >= HEAD or (cells > HEAD_CELLS and len(head) >= 12):
            break
    return head


def spacing(rows: Sequence[Row]) -> int:
    """The lines from one row to the next where nothing sets them apart: 2 in a double-spaced file."""
    return min((below - above for (above, _), (below, _) in pairwise(rows)), default=1)


def first_line(rows: Iterable[Row]) -> int:
    """The line on which the largest block of numbers begins, with its titles and header.

    Blank lines and captions divide a file into sections. Those above that block are a preamble if they are
    narrower than it, or if they hold few numbers and the block has a header of its own.
    """
    window, counts = _window(rows)
    step = spacing(window)
    starts = [n for n in range(len(window)) if n == 0 or _starts_section(window[n - 1], window[n], step)]
    sections = list(pairwise([*starts, len(window)]))
    sizes = [sum(counts[start:end]) for start, end in sections]
    if not any(sizes):
        return 1
    main = next(index for index, size in enumerate(sizes) if 2 * size > max(sizes))
    extents = [extent(cells) for _, cells in window]
    width = max(extents[slice(*sections[main])])
    for start, end in reversed(sections[1 : main + 1]):
        lead = next((n for n in range(start, end) if extents[n] >= width - 1 and not is_caption(window[n][1])), None)
        if lead is None:
            continue
        above = [cells for n, (_, cells) in enumerate(window[:start]) if extents[n] >= width - 1]
        few = 2 * sum(counts[:start]) <= sizes[main] or max(extents[:start]) < width
        if not above or (few and _is_own_header([cells for _, cells in window[lead : lead + 3]], above)):
            return window[start][0]
    return 1


def _window(rows: Iterable[Row]) -> tuple[list[Row], list[float]]:
    """The first rows, up to where a table of numbers is well under way, and about how many numbers each holds."""
    window, counts, running, total, cells_seen = [], [], 0, 0, 0
    for line, cells in rows:
        step = 1 + len(cells) // 12
        count = step * sum(is_numeric(cell) for cell in cells[:0:-step] if cell)
        window.append((line, cells))
        counts.append(count * (1 if extent(cells) > 2 else SETTING))
        tabular = count > 0 and len(cells) > 2
        running, total, cells_seen = running + 1 if tabular else 0, total + tabular, cells_seen + len(cells)
        if running >= HEAD or total >= 10 * HEAD or len(window) >= MOST_PREAMBLE:
            break
        if (cells_seen > HEAD_CELLS and running >= 12) or cells_seen > 20 * HEAD_CELLS:
            break
    return window, counts


def _starts_section(above: Row, row: Row, step: int) -> bool:
    if row[0] - above[0] > step or is_caption(row[1]):
        return True
    if extent(row[1]) <= extent(above[1]) + 1:
        return False
    names = filled(row[1][1:])
    return all(map(is_word, names)) or is_monotonic(names)


def _is_own_header(rows: Sequence[Sequence[str]], above: Sequence[Sequence[str]]) -> bool:
    """Whether the first of the rows is distinct words, or a scale that crosses one in the first column.

    It must neither repeat an earlier header nor give the units of the row above.
    """
    cells, names = rows[0], filled(rows[0][1:])
    scales = is_monotonic(names) and not is_number(cells[0]) and len(rows) > 1 and is_number(rows[-1][0])
    if cells[0].strip() and any(extent(other) == extent(cells) for other in above):
        scales = False  # it may be a row of that table
    if not (scales or all(map(is_word, names))) or len(set(names)) < max(1, extent(cells) - 1):
        return False
    if (
        not scales
        and not cells[0].strip()
        and all(map(is_word, filled(above[-1])))
        and extent(above[-1]) == extent(cells)
    ):
        return False
    return not any(set(names) == set(filled(other[1:])) for other in above)


def count_titles(head: Sequence[Row]) -> int:
    """The rows above the header."""
    rows = [[cell.strip() for cell in cells] for _, cells in head]
    widths = np.maximum.accumulate([sum(map(bool, row)) for row in reversed(rows)])[::-1]
    return next((n for n in range(len(rows) - 2) if not _is_title(rows[n : n + 3], widths[n + 1])), len(rows) - 2)


def _is_title(rows: list[list[str]], width: int) -> bool:
    """A title is narrower than the table; if barely so, the next row must look like the header."""
    count = sum(map(bool, rows[0]))
    below = [any(map(is_number, row[1:])) for row in rows[1:3]]
    header_follows = not below[0] and below[-1] and not is_caption(rows[1])
    if rows[0][0].startswith("#") and not rows[1][0].startswith("#") and count >= width:
        return header_follows
    if count <= 1 and width > 2:
        return True
    if count == 1 and rows[0][0] and width == 2:
        return header_follows or len(rows[0]) > 1 or not is_number(rows[1][-1]) or is_number(rows[1][0])
    if count < width - 1 and not any(map(is_number, rows[0][1:])) and extent(rows[0]) < width - 1:
        return header_follows or extent(rows[0]) <= width / 2
    if count < width - 1 and header_follows and all(rows[1][:width]):  # groups, above names that differ already
        return True
    return count < width and (rows[0][0].startswith("#") or (header_follows and bool(rows[0][0])))


def is_narrow(cells: Sequence[str], width: int) -> bool:
    """Whether a row could be part of the notes below a table that is `width` cells wide."""
    return len(cells) < width or 2 * extent(cells) <= width


def count_notes(above: int, narrow: Sequence[Row], step: int, width: int) -> int:
    """How many of the narrow rows that end a file are notes. `above` is the line of the row before them."""
    for index, (line, cells) in enumerate(narrow):
        own = filled(cells)
        apart = line - above > step and not any(map(is_numeric, own))
        if (apart and len(cells) < width) or (width > 2 and extent(cells) == 1 and (apart or _is_note(own[0]))):
            return len(narrow) - index
        above = line
    return 0


def _is_note(cell: str) -> bool:
    return cell.startswith(("#", "*", "(")) or ": " in cell or len(cell.split()) >= 5

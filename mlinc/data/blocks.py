"""Matrices and triangles that stand one below the other in a file, with or without titles and labels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from mlinc.data.array import Form
from mlinc.data.formats.grid import Grid, Row
from mlinc.data.labels import clean, numbered
from mlinc.data.margins import extent, filled, head_of, is_caption, is_monotonic, is_word, spacing
from mlinc.data.numbers import is_numeric
from mlinc.data.sheet import Sheet


@dataclass
class _Block:
    title: str = ""
    header: Row | None = None
    rows: list[Row] = field(default_factory=list)


def _title(cells: Sequence[str]) -> str:
    return clean(" ".join(filled(cells))).lstrip("# ").rstrip(":")


def _titles(blocks: Sequence[_Block]) -> list[str]:
    """By their titles, or else the corners of their headers, if those tell them apart."""
    corners = [clean(block.header[1][0]) if block.header else "" for block in blocks]
    distinct = (
        names for names in ([block.title for block in blocks], corners) if len(set(names) - {""}) == len(blocks)
    )
    return next(distinct, numbered(len(blocks)))


def _entitled(sheet: Sheet, title: str) -> Sheet:
    sheet.grid = replace(sheet.grid, title=title)
    return sheet


def headed_blocks(sheet: Sheet) -> list[Sheet]:
    """The tables of a file in which the same rows come again, under a repeated header, a title or a blank line."""
    if len(sheet.heading.lines) != 1 or sheet.grid.declared:
        return []
    header = next(sheet.grid.rows(sheet.header_line))
    step = spacing(head_of(sheet.grid.rows(header[0])))
    if not _has_break(sheet.grid.rows(header[0] + 1), header, step):
        return []
    rows = sheet.load()
    at = next(place for place, row in enumerate(rows) if row[0] == header[0])
    blocks = _cut(rows[at + 1 :], _Block(_title(rows[at - 1][1]) if at else "", header), step)
    labels = [{filled(cells)[0].casefold() for _, cells in block.rows} for block in blocks]
    if len(blocks) < 2 or any(
        len(own) < 2 or 2 * len(own & labels[0]) < min(len(own), len(labels[0])) for own in labels
    ):
        return []
    parts = []
    for title, block in zip(_titles(blocks), blocks):
        top = block.header or header
        grid = Grid.of_rows(sheet.name, [top, *block.rows], sheet.grid.detected, title)
        reading = sheet.reading.model_copy(update={"header": [top[0]]})
        parts.append(Sheet(replace(grid, notices=sheet.grid.notices), reading, sheet.key, sheet.triangular))
    return parts


def repeats_header(cells: Sequence[str], header: Sequence[str]) -> bool:
    """Whether a row has the header's names, in any order. Of names that are words, most will do."""
    if cells[-1] not in header and cells[len(cells) // 2] not in header and cells[0] != header[0]:
        return False
    names, own = set(filled(header[1:])), set(filled(cells))
    words = {name for name in names & own if is_word(name)}
    return (len(names) > 1 and names <= own and len(own - names) <= 1) or len(words) > max(1, len(names) / 2)


def _has_break(rows: Iterable[Row], header: Row, step: int) -> bool:
    above = header[0]
    for line, cells in rows:
        if (
            line - above > step
            or ((not cells[-1] or len(cells) == 1) and is_caption(cells))
            or repeats_header(cells, header[1])
        ):
            return True
        above = line
    return False


def _cut(rows: Sequence[Row], first: _Block, step: int) -> list[_Block]:
    assert first.header is not None
    blocks, header, title = [first], first.header[1], ""
    heads = [repeats_header(cells, header) for _, cells in rows]
    for place, (line, cells) in enumerate(rows):
        block, leads = blocks[-1], place + 1 < len(rows) and heads[place + 1]
        labelled = filled(cells)[0] in filled(header) or any(row[1][0] == cells[0] for row in first.rows[-1:])
        short = is_caption(cells) or (leads and bool(first.title) and len(filled(cells)) < min(len(filled(header)), 4))
        if heads[place]:
            blocks.append(_Block(title, (line, cells)))
            title = ""
        elif (
            short
            and not labelled
            and (leads or not any(heads) or place + 1 == len(rows) or (is_caption(cells) and len(cells) == 1))
        ):
            title = _title(cells)
        elif not any(heads) and block.rows and (title or line - block.rows[-1][0] > step):
            blocks.append(_Block(title, None, [(line, cells)]))
            title = ""
        else:
            block.title, title = title or block.title, ""
            block.rows.append((line, cells))
    return blocks


def bare_blocks(sheet: Sheet, form: Form, *, several: bool) -> list[Sheet]:
    """The square matrices or triangles of a file with no header. Their rows may have labels.

    If the job says that there is no header and `several` tables, they may have any shape.
    """
    if sheet.reading.header or sheet.grid.declared:
        return []
    if (form.paired or form.symmetric) and _starts_bare(sheet) and (squares := _squares(sheet, form)):
        return squares
    return _apart(sheet) if several and sheet.reading.header is False and not form.paired else []


def _squares(sheet: Sheet, form: Form) -> list[Sheet]:
    blocks = _segments(sheet)
    rows = [row for block in blocks for row in block.rows]
    labelled = all(is_word(cells[0]) for _, cells in rows)
    if labelled and any(rows[0][1][0] in block.title.split()[1:] + block.title.split()[:-1] for block in blocks):
        return []  # that title is a header
    counts = [len(filled(cells[labelled:])) for _, cells in rows]
    size = max(extent(cells[labelled:]) for _, cells in rows) if not form.symmetric else max(counts)
    rising, repeats = list(range(1, size + 1)), len(rows) // max(size, 1)
    shape = "lower" if counts == rising * repeats else "upper" if counts == rising[::-1] * repeats else "square"
    if shape == "square" or not form.symmetric:
        shape, size = "square", max(extent(cells[labelled:]) for _, cells in rows)
        if not _are_squares(sheet, rows, size, labelled) or (len(rows) > size * len(blocks) and not form.paired):
            return []
    if size < 2 or len(rows) % size or any(len(block.rows) % size for block in blocks):
        return []
    blocks = [
        _Block(block.title, None, block.rows[at : at + size])
        for block in blocks
        for at in range(0, len(block.rows), size)
    ]
    return _squared(sheet, blocks, shape, labelled)


def _starts_bare(sheet: Sheet) -> bool:
    """Whether numbers come before any row that could be a header."""
    for _, cells in islice(sheet.grid.rows(), 50):
        if not any(map(is_word, cells[1:])) and any(map(is_numeric, cells)):
            return True
        if (len(cells) > 2 and not cells[0].strip()) or (
            len(filled(cells)) > 2 and sheet.detected.get("separator") != " "
        ):
            return False
    return False


def _segments(sheet: Sheet) -> list[_Block]:
    """The rows of numbers between titles and blank lines."""
    rows, blocks, title = sheet.load(), list[_Block](), ""
    step, unlabelled = spacing(rows), 2 * sum(not is_word(cells[0]) for _, cells in rows) > len(rows)
    numbered_titles = _numbered_titles(rows)
    for line, cells in rows:
        counts = not unlabelled and extent(cells) == 1 and cells[0].strip().isdecimal()  # the levels, as PHYLIP does
        if counts or line in numbered_titles or (is_word(cells[0]) and (unlabelled or not any(map(is_numeric, cells)))):
            title = _title(cells)
            continue
        if title or not blocks or line - blocks[-1].rows[-1][0] > step:
            blocks.append(_Block(title))
        blocks[-1].rows.append((line, cells))
        title = ""
    return blocks


def _numbered_titles(rows: Sequence[Row]) -> set[int]:
    """The lines of titles such as `Subject 1`, `Subject 2`, which whitespace splits like a label and a number."""
    alike = [place for place, (_, cells) in enumerate(rows[:-1]) if cells[0] == rows[0][1][0] and is_word(cells[0])]
    numbers = [int(cells[1]) for place in alike if len(cells := rows[place][1]) == 2 and cells[1].isdecimal()]
    if len(numbers) < max(2, len(alike)) or (np.diff(numbers) <= 0).any():
        return set()
    if len(below := rows[1][1]) == 3 or any(map(is_word, below[1:])):  # a triangle's second row, or a header
        return set()
    return {rows[place][0] for place in alike}


def _apart(sheet: Sheet) -> list[Sheet]:
    blocks = _segments(sheet)
    grids = [
        Grid.of_rows(sheet.name, own.rows, sheet.grid.detected, title) for own, title in zip(blocks, _titles(blocks))
    ]
    return [Sheet(grid, sheet.reading, sheet.key) for grid in grids] if len(grids) > 1 else []


def _are_squares(sheet: Sheet, rows: Sequence[Row], size: int, labelled: bool) -> bool:
    """A first row of rising whole numbers that the first column repeats may be labels, unless the job denies it."""
    if any(len(cells) < size + labelled for _, cells in rows):
        return False
    if sheet.reading.header is False:
        return True
    top, side = rows[0][1][1:size], [cells[0] for _, cells in rows[1:size]]
    named = top == side and all(cell.strip().isdecimal() for cell in top) and (is_monotonic(top) or size < 4)
    return not labelled and bool(rows[0][1][0].strip()) and not named


def _squared(sheet: Sheet, blocks: Sequence[_Block], shape: str, labelled: bool) -> list[Sheet]:
    """Each block as a full table with labels, blank where its triangle has no cells."""
    parts = [[(line, cells[labelled:]) for line, cells in block.rows] for block in blocks]
    size = len(parts[0])
    if shape != "square":
        parts = [[(line, [cell for cell in cells if cell.strip()]) for line, cells in part] for part in parts]
        parts = [[(line, _padded(cells, size, shape)) for line, cells in part] for part in parts]
    offset = int(shape != "square" and not _has_diagonal(sheet, parts))
    sheet.detected |= {"header_lines": []} | ({"triangle": shape, "diagonal": not offset} if shape != "square" else {})
    sheets = []
    for title, block, part in zip(_titles(blocks), blocks, parts):
        labels = [clean(cells[0]) for _, cells in block.rows] if labelled else numbered(size + offset)
        if labelled and offset:  # the level that has no cells in its row stands there like a title
            if shape == "upper" or not block.title:
                return []
            labels = [block.title, *labels]
        down, across = (labels[offset:], labels[:size]) if shape == "lower" else (labels[:size], labels[offset:])
        rows = [(line, [label, *cells[:size]]) for label, (line, cells) in zip(down, part)]
        sheets.append(_entitled(sheet.made(["", *across], rows, {}), title))
    sheets[0].notices += sheet.notices
    return sheets


def _padded(cells: list[str], size: int, shape: str) -> list[str]:
    return cells + [""] * (size - len(cells)) if shape == "lower" else [""] * (size - len(cells)) + cells


def _has_diagonal(sheet: Sheet, parts: Sequence[Sequence[Row]]) -> bool:
    """A diagonal of dissimilarities or correlations is constant, and one of scalar products makes them definite."""
    size = len(parts[0])
    sheet.header = numbered(size)
    values = sheet.numbers(range(size), [row for part in parts for row in part]).reshape(-1, size, size)
    diagonals = np.einsum("kii->ki", values)
    if np.isnan(diagonals).all() or (diagonals == diagonals[:, :1]).all():
        return True
    whole = np.nan_to_num(np.fmax(values, values.mT))
    spectra = np.linalg.eigvalsh(whole)
    if size < 3 or (spectra[:, 0] < -0.01 * spectra[:, -1]).any():  # beyond what rounding explains
        return False
    message = "the triangle is taken to include its diagonal, as it is that of scalar products."
    sheet.warn("labels", None, f"{message} To be sure, label its rows and columns.")
    return True

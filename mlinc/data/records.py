"""A table's rows, each with its levels and its numbers, and their places in an array."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.columns import Columns, RowLines
from mlinc.data.formats.grid import Coded
from mlinc.data.labels import encode, numbered, spellings
from mlinc.data.sheet import Sheet, is_fault
from mlinc.errors import quoted
from mlinc.job.reading import Data

MOST_SPELLINGS = 50  # numbers with several spellings that are tried one by one, at the cost of a sort each


@dataclass(frozen=True)
class Records:
    """`labels` has, for each of `modes`, its levels and each row's level. `numbers` is rows × measurements."""

    sheet: Sheet
    modes: Sequence[str]
    labels: list[Coded]
    numbers: Array
    lines: RowLines

    @classmethod
    def of(cls, sheet: Sheet, modes: Sequence[str], columns: Sequence[int | None], table: Columns) -> "Records":
        """The first texts of `table` are the label `columns`. For None, the rows are numbered."""
        rows, labels = len(table.lines), dict[int, Coded]()
        texts = dict(zip((n for n in columns if n is not None), table.texts))
        for column in sorted(texts):
            labels[column] = _levels(sheet, column, texts[column], table)
            if "" in labels[column].cells:
                grouped = column < max(texts) and _filled_down(
                    labels[column], [labels[n] for n in labels if n < column]
                )
                if not grouped:
                    line = table.first_line(labels[column], labels[column].cells.index(""))
                    message = f"the label in column {sheet.header[column] or column + 1!r} is blank."
                    raise sheet.error(line, f"{message} Give every row its label.")
                labels[column] = grouped
                sheet.detected.setdefault("filled_down", []).append(sheet.shown(column))
        coded = [Coded(np.arange(rows), numbered(rows)) if n is None else labels[n] for n in columns]
        return cls(sheet, modes, coded, table.numbers, table.lines)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(column.cells) for column in self.labels)

    def places(self) -> Array:
        return flat_places(self.labels)

    def with_one_spelling(self, data: Data) -> "Records":
        """Spellings of one number are one level, unless that would put two values in one cell."""
        records = self
        for axis, column in enumerate(self.labels):
            if prod(self.shape) >= 2**62 or not (groups := spellings(column.cells)):
                continue
            cells, merged = len(np.unique(records.places())), list[list[int]]()
            for tried in [groups, *([group] for group in groups[:MOST_SPELLINGS])] if len(self.labels) > 1 else ():
                trial = records._relabelled(axis, _joined(column, [*merged, *tried]))
                if len(merged) < len(groups) and len(np.unique(trial.places())) == cells:
                    records, merged = trial, [*merged, *tried]
            if data.duplicates != "error" and (kept := [group for group in groups if group not in merged]):
                names = quoted(column.cells[place] for place in kept[0])
                message = f"{self.modes[axis]} {names} spell one number, but share cells and so stay apart."
                self.sheet.warn("labels", None, f"{message} If they are one level, spell them alike.")
        return records

    def _relabelled(self, axis: int, column: Coded) -> "Records":
        return replace(self, labels=[*self.labels[:axis], column, *self.labels[axis + 1 :]])

    def merged(self, data: Data, remedy: str = "") -> tuple[Array, Array, Array | None]:
        """Refuse, average or add up the rows that have the same labels.

        This gives the distinct places, the numbers of each, and each one's first row unless no rows were merged.
        """
        places = self.places()
        if (places[1:] > places[:-1]).all() or np.diff(np.sort(places)).all():
            return places, self.numbers, None
        distinct, first, group = np.unique(places, return_index=True, return_inverse=True)
        if data.duplicates == "error":
            again = int((first[group] != np.arange(len(places))).argmax())
            names = ", ".join(f"{mode} {own.cells[own.codes[again]]!r}" for mode, own in zip(self.modes, self.labels))
            raise self.sheet.error(
                self.lines[again],
                f"{names} is repeated (first on line {self.lines[first[group[again]]]}). Remove one row, add the mode "
                f"that tells them apart to data.modes, or set data.duplicates to mean or sum.{remedy}",
            )
        sums, counts = np.zeros((2, len(distinct), self.numbers.shape[1]))
        np.add.at(sums, group, np.nan_to_num(self.numbers))
        np.add.at(counts, group, ~np.isnan(self.numbers))
        merged = np.where(counts > 0, sums / (np.maximum(counts, 1) if data.duplicates == "mean" else 1), np.nan)
        return distinct, merged, first

    def first_lines(self) -> list[Array]:
        """For each mode, the line on which each level first appears."""
        return [self.lines.take(first_rows(column)) for column in self.labels]


def _levels(sheet: Sheet, column: int, text: Coded, table: Columns) -> Coded:
    """The clean labels."""
    faults = [code for code, cell in enumerate(text.cells) if is_fault(cell)]
    sheet.refuse_faults((table.first_line(text, n), f"column {sheet.shown(column)!r}", text.cells[n]) for n in faults)
    codes, levels = encode(text.cells)
    return Coded(text.codes if len(levels) == len(text.cells) else codes[text.codes], list(map(str, levels)))


def _filled_down(column: Coded, outer: Sequence[Coded]) -> Coded | None:
    """Give each row its group's label, if every group within the `outer` columns is labelled on its first row only."""
    blank = column.cells.index("")
    written = np.flatnonzero(column.codes != blank)
    if blank == 0 or len(np.unique(flat_places([*outer, column])[written])) < len(written):
        return None
    above = written[np.searchsorted(written, np.arange(len(column.codes)), "right") - 1]
    if any((other.codes[above] != other.codes).any() for other in outer):
        return None
    codes = column.codes[above]
    return Coded(codes - (codes > blank), [cell for cell in column.cells if cell])


def _joined(column: Coded, groups: Sequence[Sequence[int]]) -> Coded:
    """Each group of levels as its first."""
    targets = np.arange(len(column.cells))
    for group in groups:
        targets[list(group)] = group[0]
    kept, codes = np.unique(targets, return_inverse=True)
    return Coded(codes[column.codes], [column.cells[place] for place in kept])


def first_rows(column: Coded) -> Array:
    """The row in which each level first appears. Most columns show all their levels in the first rows."""
    codes = column.codes
    places, rows = np.full(len(column.cells), len(codes) - 1), np.arange(min(len(codes), 100_000))
    np.minimum.at(places, codes[rows], rows)
    if places.max() == len(codes) - 1:
        rows = 1 + np.flatnonzero(codes[1:] != codes[:-1])
        np.minimum.at(places, codes[rows], rows)
    return places


def flat_places(columns: Sequence[Coded]) -> Array:
    """Flat indices, as `np.ravel_multi_index` gives them but without its slow checks."""
    small = prod(len(column.cells) for column in columns) < 2**31
    places: Array = columns[0].codes.astype(np.int32 if small else np.intp)
    for column in columns[1:]:
        places *= len(column.cells)
        places += column.codes
    return places


def placed(places: Array, numbers: Array, count: int, data: Data) -> Array:
    """`count` rows, of which those at `places` are `numbers` and the rest are absent."""
    if len(places) == count and (places[1:] > places[:-1]).all():
        return numbers
    values = np.full((count, numbers.shape[1]), 0.0 if data.absent == "zero" else np.nan)
    values[places] = numbers
    return values

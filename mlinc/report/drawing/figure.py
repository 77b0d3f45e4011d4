"""A figure: panels in a grid, with a legend under them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import ceil

import numpy as np

from mlinc.algebra.products import Array
from mlinc.report.drawing.lettering import text_width
from mlinc.report.drawing.panel import GAP, LINE_HEIGHT, TICK_SIZE, Framed, Panel
from mlinc.report.drawing.shapes import Area, Dots, Line, Shape, Text, at, rectangle, with_head

WIDTH = 650  # points, which fill the page of the report
KEY_WIDTH = 20  # points, for the sample of a line or marker in a legend
NARROWEST = 60  # points; the figure widens if long texts would leave a panel less

Key = Line | Dots | Area


@dataclass(frozen=True)
class Sheet:
    """A figure as it is laid out: shapes on a page of this size, in points."""

    width: float
    height: float
    shapes: Sequence[Shape]


@dataclass(frozen=True)
class Figure:
    """`height` is that of a panel without its texts. The `legend` shows the style of each shape beside its text."""

    panels: Sequence[Panel]
    columns: int = 2
    height: float = 220
    width: float = WIDTH
    legend: Mapping[str, Key] = field(default_factory=dict)

    def laid_out(self) -> Sheet:
        """Ticks depend on a panel's size, and its size on their texts, so the grid is made three times."""
        margins = np.zeros((len(self.panels), 4))
        for _ in range(3):
            boxes, width, height = self._grid(margins)
            framed = [Framed.of(panel, box) for panel, box in zip(self.panels, boxes)]
            margins = np.maximum(margins, [each.margins() for each in framed])
        rows = _legend_rows(self.legend, width)
        shapes = [shape for each in framed for shape in each.shapes()]
        for number, row in enumerate(rows):
            shapes += _legend_row(row, width / 2, height + (number + 0.5) * LINE_HEIGHT)
        return Sheet(width, height + len(rows) * LINE_HEIGHT, shapes)

    def _grid(self, margins: Array) -> tuple[list[Array], float, float]:
        """Boxes of one size, and the width and height of the whole, for these margins (panels × 4)."""
        columns = min(self.columns, len(self.panels))
        rows = ceil(len(self.panels) / columns)
        grid = np.pad(margins, [(0, rows * columns - len(margins)), (0, 0)]).reshape(rows, columns, 4)
        (left, right), (top, bottom) = grid.max(axis=0).T[[0, 2]], grid.max(axis=1).T[[1, 3]]
        width = max((self.width - left.sum() - right.sum()) / columns, NARROWEST)
        x, y = np.cumsum(left + width + right), np.cumsum(top + self.height + bottom)
        corners = [np.array([x_end, y_end]) for y_end in y - bottom for x_end in x - right]
        return [np.concatenate([corner - [width, self.height], corner]) for corner in corners], x[-1], y[-1]


def _entry_width(text: str) -> float:
    return KEY_WIDTH + text_width(text, TICK_SIZE) + 2 * GAP


def _legend_rows(legend: Mapping[str, Key], width: float) -> list[dict[str, Key]]:
    rows: list[dict[str, Key]] = []
    for text, key in legend.items():
        if not rows or sum(map(_entry_width, [*rows[-1], text])) > width:
            rows.append({})
        rows[-1][text] = key
    return rows


def _legend_row(row: Mapping[str, Key], centre: float, y: float) -> Iterator[Shape]:
    x = centre - sum(map(_entry_width, row)) / 2
    for text, key in row.items():
        if isinstance(key, Dots):
            yield replace(key, points=at((x + KEY_WIDTH - 4, y)), size=max(key.size, 5.5), opacity=1)
        elif isinstance(key, Area):
            yield replace(key, points=rectangle(x + KEY_WIDTH - 9, x + KEY_WIDTH, y - 4, y + 4))
        else:
            line = replace(key, points=at((x, y), (x + KEY_WIDTH, y)), opacity=1)
            yield from with_head(line) if line.arrow else [line]
        yield Text(at((x + KEY_WIDTH + 4, y)), text, TICK_SIZE, anchor="start")
        x += _entry_width(text)

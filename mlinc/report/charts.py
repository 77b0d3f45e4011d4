"""Kinds of panel that many figures share: maps, bars, histograms and heat maps."""

from collections.abc import Sequence
from math import ceil, floor, log10

import numpy as np

from mlinc.algebra.products import Array
from mlinc.report.drawing.axis import Axis, number_ticks
from mlinc.report.drawing.colours import BLUE, FAINT, INK, RULE, WHITE, Shading
from mlinc.report.drawing.figure import WIDTH, Figure
from mlinc.report.drawing.lettering import short
from mlinc.report.drawing.panel import ColourBar, Panel
from mlinc.report.drawing.shapes import Area, Image, Line, Text, at, pieces, rectangle

ROW_HEIGHT = 13  # points, for a named bar or dot
MOST_WRITTEN = 6  # rows or columns of a heat map that has room for its numbers
MOST_TILES = 400  # cells of a heat map; more are drawn as an image
MOST_TICKS = 12


def horizontal(height: float = 0, colour: str = RULE, dash: Sequence[float] = ()) -> Line:
    return Line(at((-np.inf, height), (np.inf, height)), colour, 0.8, dash)


def vertical(place: float = 0, colour: str = RULE, dash: Sequence[float] = ()) -> Line:
    return Line(at((place, -np.inf), (place, np.inf)), colour, 0.8, dash)


def map_panel(x: str, y: str, title: str = "") -> Panel:
    """Equal scales, lines through the origin, and a margin for labels."""
    return Panel(Axis(x, margin=0.12), Axis(y, margin=0.1), title, [horizontal(), vertical()], equal=True)


def planes_of(rank: int) -> list[list[int]]:
    """Pairs of components in which each appears. An odd last one goes with the first."""
    return [[r, r + 1] if r + 1 < rank else [0, r] for r in range(0, rank, 2)]


def columns_for(count: int) -> int:
    """Three panels to a row, but four as a square."""
    return 2 if count == 4 else min(count, 3)


def width_for(columns: int, each: float = 300) -> float:
    return min(WIDTH, 60 + each * columns)


def rows_axis(labels: Sequence[str], most: int = 28, rows: int = 0) -> Axis:
    """Row r at height r, from the top down, with room for at least `rows`."""
    limits = max(len(labels), rows) - 0.4, -0.6
    return Axis(limits=limits, names={row: short(label, most) for row, label in enumerate(labels)})


def bar(row: int, length: float, colour: str = BLUE) -> Area:
    return Area(rectangle(0, length, row - 0.36, row + 0.36), colour)


def bars(labels: Sequence[str], lengths: Array, colours: Sequence[str], x: Axis, title: str = "") -> Panel:
    shapes = [bar(row, length, colour) for row, (length, colour) in enumerate(zip(lengths, colours))]
    return Panel(x, rows_axis(labels, 22), title, [vertical(colour=FAINT), *shapes])


def histogram(values: Array, bins: int, x: Axis, counted: str) -> Panel:
    counts, edges = np.histogram(values, bins, x.span(values))
    outline = pieces(rectangle(left, right, 0, count) for left, right, count in zip(edges, edges[1:], counts))
    y = Axis(counted, (0, 1.05 * max(counts.max(), 1)), kind="whole")
    return Panel(x, y, shapes=[Area(outline, BLUE)])


def heat_map(matrix: Array, names: Sequence[Sequence[str]], shading: Shading, axes: Sequence[str]) -> Panel:
    """`names` and `axes` are for the rows and then the columns. The numbers are written in if there is room."""
    (rows, columns), step = matrix.shape, ceil(max(matrix.shape) / MOST_TICKS)
    y, x = ({place + 0.5: short(name, 16) for place, name in enumerate(own) if not place % step} for own in names)
    panel = Panel(Axis(short(axes[1]), (0, columns), x), Axis(short(axes[0]), (rows, 0), y), equal=True, frame="box")
    if matrix.size > MOST_TILES:
        panel.add(Image(at((0, 0), (columns, rows)), shading.pixels(matrix)))
    for (row, column), value in np.ndenumerate(matrix) if matrix.size <= MOST_TILES else ():
        panel.add(Area(rectangle(column, column + 1, row, row + 1), shading.colour(value)))
        if max(matrix.shape) <= MOST_WRITTEN:
            colour = WHITE if abs(value) > 0.6 * shading.high else INK
            size = 9 if max(matrix.shape) < 5 else 7
            panel.add(Text(at((column + 0.5, row + 0.5)), rounded(value, shading.high), size, colour))
    if max(matrix.shape) > MOST_WRITTEN:
        panel.bar = ColourBar(shading)
    return panel


def heat_maps(planes: Array, titles: Sequence[str], names: Sequence[Sequence[str]], axes: Sequence[str]) -> Figure:
    """A stack of matrices on one colour scale."""
    panels = [heat_map(plane, names, Shading.signed(planes), axes) for plane in planes]
    for panel, title in zip(panels, titles):
        panel.title = short(title, 32)
    columns = columns_for(len(panels))
    height = float(np.clip(150 * planes.shape[1] / planes.shape[2], 45, 160))
    return Figure(panels, columns, height, width_for(columns, 200))


def largest(planes: Array, most: int) -> Array:
    """The places of the planes with the greatest sums of squares, in their own order."""
    return np.sort(np.argsort(-(planes**2).sum(axis=(1, 2)), kind="stable")[:most])


def rounded(value: float, limit: float) -> str:
    """To the digits that give `limit` three."""
    digits = max(0, 2 - int(np.floor(np.log10(limit))))
    text = f"{round(value, digits) + 0.0:.{digits}f}" if 1e-2 <= limit < 1e5 else f"{value:.1e}"
    return text.replace("-", "−")


def logarithmic(label: str, powers: Array) -> Axis:
    """An axis on which these powers of ten are drawn, with the values written at its ticks."""
    margin = max(0.08 * float(np.ptp(powers)), 0.02)
    low, high = float(powers.min()) - margin, float(powers.max()) + margin
    decades = range(ceil(high), floor(low) - 1, -ceil((high - low) / 6))
    if high - low < 1:  # too short for whole decades
        names = {log10(value): text for value, text in number_ticks(10**low, 10**high, 6).items() if value > 0}
    else:
        values = [factor * 10.0**power for power in decades for factor in ((1, 2, 5) if high - low < 2.5 else (1,))]
        names = {log10(value): f"{value:g}".replace("e-0", "e-").replace("-", "−") for value in values}
    return Axis(label, (low, high), names)

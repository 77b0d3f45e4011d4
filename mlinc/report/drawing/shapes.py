"""The five shapes of which every figure is made.

`points` is n × 2: in a panel, in the data's units; on the page, in points (1/72 inch) from the top left corner.
In a panel, an infinite coordinate stands for the panel's edge. A row of NaN lifts the pen.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mlinc.algebra.products import Array
from mlinc.report.drawing.colours import INK

Anchor = Literal["start", "middle", "end"]

DASHES: list[tuple[float, ...]] = [(), (5, 2.5), (1.5, 2), (6, 2, 1.5, 2)]
# The corners of each marker, for a size of 2 and with y downward. The circle has none.
MARKERS: dict[str, Sequence[tuple[float, float]]] = {
    "circle": (),
    "triangle": ((0, -1.3), (1.2, 0.8), (-1.2, 0.8)),
    "square": ((-0.85, -0.85), (0.85, -0.85), (0.85, 0.85), (-0.85, 0.85)),
    "diamond": ((0, -1.25), (1.25, 0), (0, 1.25), (-1.25, 0)),
    "down": ((0, 1.3), (1.2, -0.8), (-1.2, -0.8)),
    "right": ((1.3, 0), (-0.8, 1.2), (-0.8, -1.2)),
    "left": ((-1.3, 0), (0.8, 1.2), (0.8, -1.2)),
    "star": ((0, -1.5), (0.45, -0.45), (1.5, 0), (0.45, 0.45), (0, 1.5), (-0.45, 0.45), (-1.5, 0), (-0.45, -0.45)),
}


@dataclass(frozen=True, eq=False)
class Line:
    """With `arrow`, it ends in a head."""

    points: Array
    colour: str = INK
    width: float = 1.3
    dash: Sequence[float] = ()
    opacity: float = 1
    arrow: bool = False


@dataclass(frozen=True, eq=False)
class Area:
    """Closed rings. A ring inside another, and running against it, is a hole."""

    points: Array
    colour: str
    opacity: float = 1


@dataclass(frozen=True, eq=False)
class Dots:
    points: Array
    colour: str
    marker: str = "circle"
    size: float = 5.5
    opacity: float = 1


@dataclass(frozen=True, eq=False)
class Text:
    """The one point is halfway up the text. `upright` text reads upward, and a `halo` keeps it clear of lines."""

    points: Array
    text: str
    size: float = 10
    colour: str = INK
    anchor: Anchor = "middle"
    upright: bool = False
    halo: bool = False
    bold: bool = False

    @property
    def baseline(self) -> tuple[float, float]:
        """Where it is written on the page."""
        (x, y), drop = self.points[0], 0.35 * self.size  # half the height of a capital
        return (x + drop, y) if self.upright else (x, y + drop)


@dataclass(frozen=True, eq=False)
class Image:
    """`pixels` is rows × columns × RGBA, in bytes. The points are its top left and bottom right corners."""

    points: Array
    pixels: Array


Shape = Line | Area | Dots | Text | Image


def at(*points: Sequence[float] | Array) -> Array:
    return np.array(points, dtype=float)


def pairs(x: Array | Sequence[float] | float, y: Array | Sequence[float] | float) -> Array:
    return np.column_stack(np.broadcast_arrays(x, y)).astype(float)


def pieces(parts: Iterable[Array]) -> Array:
    """Several runs of points as one, with the pen lifted between them."""
    return np.vstack([np.empty((0, 2)), *(run for part in parts for run in (part, [[np.nan, np.nan]]))])


def runs(points: Array) -> list[Array]:
    """The inverse of `pieces`."""
    parts = np.split(points, np.flatnonzero(np.isnan(points).any(axis=1)))
    return [run for run in (parts[0], *(part[1:] for part in parts[1:])) if len(run)]


def rectangle(left: float, right: float, low: float, high: float) -> Array:
    return at((left, low), (right, low), (right, high), (left, high), (left, low))


def circle(corners: int = 48) -> Array:
    """Of radius 1, around the origin."""
    angles = np.linspace(0, 2 * np.pi, corners + 1)
    return pairs(np.cos(angles), np.sin(angles))


def with_head(line: Line) -> list[Shape]:
    """An arrow on the page, as a shaft and a head that ends at its last point."""
    tip, length = line.points[-1], 5 + 2 * line.width
    shaft = line.points[np.linalg.norm(line.points - tip, axis=1) > length]
    if not len(shaft):
        return [Line(line.points, line.colour, line.width)]
    along = (tip - shaft[-1]) / np.linalg.norm(tip - shaft[-1])
    base, across = tip - length * along, (1.8 + 0.9 * line.width) * along[::-1] * [1, -1]
    return [
        Line(np.vstack([shaft, base + along]), line.colour, line.width, line.dash),
        Area(at(tip, base + across, base - across), line.colour),
    ]

"""Labels beside points, placed so that none covers another label or a point."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from mlinc.algebra.products import Array
from mlinc.report.style import INK, short

SIZE = 8.5  # points
ALL_LABELLED = 45  # levels; of more, only the outermost get labels
OUTERMOST = 22

_DIRECTIONS = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]
_DISTANCES = (5, 13, 24, 38, 55)


@dataclass(frozen=True)
class Tag:
    point: Array
    text: str
    colour: str = INK
    clearance: float = 0  # points to keep free around a large marker


def tags_for(points: Array, labels: Sequence[str], colour: str = INK, most: int = OUTERMOST) -> list[Tag]:
    """Outermost first. Levels that a constraint has put on one spot share a label."""
    spots = np.round(points / max(np.abs(points).max(), 1e-300), 4) + 0.0
    _, first, spot_of = np.unique(spots, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(-np.linalg.norm(points[first] - np.median(points, axis=0), axis=1), kind="stable")
    tags = []
    for spot in order if len(order) <= ALL_LABELLED else order[:most]:
        members = np.flatnonzero(spot_of == spot)
        text = ", ".join(short(labels[level], 24) for level in members[:2])
        tags.append(Tag(points[members[0]], text + f" +{len(members) - 2}" * (len(members) > 2), colour))
    return tags


def place_tags(figure: Figure, panels: Sequence[tuple[Axes, Sequence[Tag], Array]]) -> None:
    """Fix the layout, then give each tag the nearest free place. `panels` also has the points to keep clear of."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    renderer, font = figure.canvas.get_renderer(), FontProperties(size=SIZE)  # type: ignore[attr-defined]
    to_points = 72 / figure.dpi
    for axes, tags, obstacles in panels:
        frame, dots = np.array(axes.bbox.extents) * to_points, axes.transData.transform(obstacles[:2000]) * to_points
        taken = np.hstack([dots - 3, dots + 3])
        for tag in tags:
            width = renderer.get_text_width_height_descent(tag.text, font, ismath=False)[0] * to_points
            half, anchor = np.array([width / 2 + 1.5, SIZE / 2 + 1]), axes.transData.transform(tag.point) * to_points
            for distance, direction in product(_DISTANCES, np.array(_DIRECTIONS)):
                offset = direction * (half + (distance + tag.clearance - 1.5) / np.linalg.norm(direction))
                box = np.concatenate([anchor + offset - half, anchor + offset + half])
                inside = (box[:2] >= frame[:2]).all() and (box[2:] <= frame[2:]).all()
                if inside and not ((taken[:, :2] < box[2:]) & (taken[:, 2:] > box[:2])).all(axis=1).any():
                    _annotate(axes, tag, offset, leader=distance > _DISTANCES[0])
                    taken = np.vstack([taken, box])
                    break


def _annotate(axes: Axes, tag: Tag, offset: Array, *, leader: bool) -> None:
    line: Any = (
        {"arrowstyle": "-", "color": "#888888", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 3} if leader else None
    )
    style: dict[str, Any] = {"ha": "center", "va": "center", "size": SIZE, "color": tag.colour, "arrowprops": line}
    style["bbox"] = {"facecolor": "white", "edgecolor": "none", "alpha": 0.65, "pad": 0.3}  # readable over lines
    axes.annotate(tag.text, tuple(tag.point), tuple(offset), textcoords="offset points", **style)

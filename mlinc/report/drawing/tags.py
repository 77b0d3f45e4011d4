"""Labels beside points, placed so that none covers another label or a point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array
from mlinc.report.drawing.colours import FRAME, INK
from mlinc.report.drawing.lettering import short, text_width
from mlinc.report.drawing.shapes import Anchor, Line, Shape, Text, at

SIZE = 8.5  # points
BOLDER = 1.13  # bold letters are this much wider
ALL_LABELLED = 45  # levels; of more, only the outermost get labels
OUTERMOST = 22
NEAREST = 5  # points from a label to its dot; a label that is further off gets a leading line
MOST_OBSTACLES = 2000  # of more dots, labels keep clear of a sample

_DIRECTIONS = np.tile([(1, 0), (-1, 0), (0, -1), (0, 1), (1, -1), (-1, -1), (1, 1), (-1, 1)], (6, 1))
_UNITS = _DIRECTIONS / np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True)
_DISTANCES = np.repeat([NEAREST, 13, 24, 38, 55, 75], 8)
_ANCHORS: dict[int, Anchor] = {1: "start", 0: "middle", -1: "end"}


@dataclass(frozen=True, eq=False)
class Tag:
    point: Array
    text: str
    colour: str = INK
    clearance: float = 0  # points to keep free around a large marker
    bold: bool = False


def tags_for(points: Array, labels: Sequence[str], colour: str = INK, most: int = OUTERMOST) -> list[Tag]:
    """Outermost first. Levels that a constraint has put on one spot share a label."""
    spots = np.round(points / (np.abs(points).max() or 1), 4) + 0.0
    _, first, spot_of = np.unique(spots[:, 0] + 1j * spots[:, 1], return_index=True, return_inverse=True)
    order = np.argsort(-np.linalg.norm(spots[first] - np.median(spots, axis=0), axis=1), kind="stable")
    tags = []
    for spot in order if len(points) <= ALL_LABELLED else order[:most]:
        members = np.flatnonzero(spot_of == spot)
        more = f" +{len(members) - 2}" if len(members) > 2 else ""
        tags.append(Tag(points[members[0]], ", ".join(short(labels[n], 24) for n in members[:2]) + more, colour))
    return tags


def placed(tags: Sequence[Tag], obstacles: Array, frame: Array) -> list[Shape]:
    """Give each tag in turn a free place in the frame (left, top, right, bottom), if there is one.

    All is in the page's units.
    """
    obstacles = obstacles[:: 1 + len(obstacles) // MOST_OBSTACLES]
    taken, leaders, texts = np.hstack([obstacles - 3, obstacles + 3]), list[Shape](), list[Shape]()
    for tag in tags:
        half = np.array([text_width(tag.text, BOLDER * SIZE if tag.bold else SIZE) / 2 + 1, SIZE / 2 + 1])
        gaps = _UNITS * (_DISTANCES + tag.clearance - 1)[:, None]
        centres = tag.point + gaps + _DIRECTIONS * half
        boxes = np.hstack([centres - half, centres + half])
        if (place := _best_place(tag.point, boxes, taken, frame)) is None:
            continue
        near, anchor = tag.point + gaps[place], _ANCHORS[_DIRECTIONS[place, 0]]
        texts.append(
            Text(at((near[0], centres[place, 1])), tag.text, SIZE, tag.colour, anchor, halo=True, bold=tag.bold)
        )
        if _DISTANCES[place] > NEAREST:
            leaders.append(Line(at(tag.point + 3 * _UNITS[place], near), FRAME, 0.45))
        taken = np.vstack([taken, boxes[place]])
    return leaders + texts


def _best_place(point: Array, boxes: Array, taken: Array, frame: Array) -> int | None:
    """The nearest free box whose leading line crosses nothing, or failing that the nearest free box."""
    inside, nearest = (boxes[:, :2] >= frame[:2]).all(axis=1) & (boxes[:, 2:] <= frame[2:]).all(axis=1), None
    for place in np.flatnonzero(inside).tolist():
        if not _covers(boxes[[place]], taken):
            leader = point + np.outer(np.arange(NEAREST + 1, _DISTANCES[place], 4), _UNITS[place])
            if not _covers(np.hstack([leader, leader]), taken):
                return int(place)
            nearest = place if nearest is None else nearest
    return nearest


def _covers(boxes: Array, others: Array) -> bool:
    across = (others[:, 0] < boxes[:, [2]]) & (others[:, 2] > boxes[:, [0]])
    return bool((across & (others[:, 1] < boxes[:, [3]]) & (others[:, 3] > boxes[:, [1]])).any())

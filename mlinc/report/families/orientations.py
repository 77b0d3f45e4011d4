"""Subjects who each stretch one map along axes of their own, from orientations.csv."""

from collections.abc import Iterator, Sequence

import numpy as np

from mlinc.algebra.products import Array
from mlinc.report import charts
from mlinc.report.drawing.axis import Axis
from mlinc.report.drawing.colours import BLUE, GREY, RED
from mlinc.report.drawing.figure import Figure, Key
from mlinc.report.drawing.lettering import short
from mlinc.report.drawing.panel import Panel
from mlinc.report.drawing.shapes import DASHES, Area, Dots, Line, at, circle, pairs
from mlinc.report.drawing.tags import ALL_LABELLED, OUTERMOST, Tag
from mlinc.report.picture import Picture, Results, caption
from mlinc.table import Table

MOST_SUBJECTS = 20  # that get a panel each
PER_ROW = 5


def pictures(results: Results) -> Iterator[Picture]:
    names, data = results.solution.names[1], results.problem.data
    if len(names) < 2:
        return
    weights, axes = np.linalg.eigh(_matrices(results.tables["orientations"], len(names))[:, :2, :2])
    stretches, x, y = np.sqrt(weights.clip(0)), short(names[0]), short(names[1])
    plane = f"This is the plane of {x} and {y}, the first two of {len(names)} dimensions." if len(names) > 2 else ""
    shown = np.sort(np.argsort(stretches[:, 0] - stretches[:, 1], kind="stable")[:MOST_SUBJECTS])
    reach = 1.08 * max(stretches[shown].max(), 1)
    panels = [_ellipse(axes[k] * stretches[k], short(data.labels[0][k], 16), reach) for k in shown.tolist()]
    legend: dict[str, Key] = {"mean of all": Line(at(), GREY, 0.8, DASHES[1]), "most stressed": Line(at(), RED)}
    text = caption(
        f"What each {data.modes[0]} makes of a circle, with {x} across and {y} upward. The axes of the ellipse are "
        "its own, and as long as the roots of their weights. The map is first stretched so that the mean is a circle.",
        f"These are the {len(shown)} most elongated of {len(axes):,}." if len(shown) < len(axes) else "",
        plane,
    )
    figure = Figure(panels, PER_ROW, 100, charts.width_for(min(len(panels), PER_ROW), 120), legend)
    yield Picture("orientations", f"The axes of each {data.modes[0]}", text, figure)
    text = caption("Where the ellipse is nearly a circle, low in the figure, its direction means little.", plane)
    figure = Figure([_directions(stretches, axes[:, :, 1], data.labels[0], x)], 1, 240, 520)
    yield Picture("directions", f"The direction that each {data.modes[0]} stresses", text, figure)


def _matrices(table: Table, rank: int) -> Array:
    """Subjects × rank × rank, as Σ w v v′ over a subject's rows, each with a weight w and an axis v."""
    _, _, weights, *cosines = table.columns.values()
    axes = np.column_stack(cosines).reshape(-1, rank, rank)
    return np.asarray(np.einsum("ka,kar,kas->krs", np.reshape(weights, (-1, rank)), axes, axes))


def _ellipse(half_axes: Array, title: str, reach: float) -> Panel:
    """`half_axes` has the shorter and the longer as columns."""
    axis, outline, longer = Axis(limits=(-reach, reach), names={}), circle() @ half_axes.T, half_axes[:, 1]
    panel = Panel(axis, axis, title, [charts.horizontal(), charts.vertical()], equal=True, frame="box")
    panel.add(Line(circle(), GREY, 0.8, DASHES[1]), Area(outline, BLUE, 0.15), Line(outline, BLUE))
    panel.add(Line(at(-longer, longer), RED))
    return panel


def _directions(stretches: Array, longer: Array, labels: Sequence[str], first: str) -> Panel:
    angles = (np.degrees(np.arctan2(longer[:, 1], longer[:, 0])) + 90) % 180 - 90
    points = pairs(angles, 1 - stretches[:, 0] / np.where(stretches[:, 1] > 0, stretches[:, 1], np.nan))
    ticks: dict[float, str] = {angle: f"{angle}°".replace("-", "−") for angle in range(-90, 91, 45)}
    x, y = Axis(f"angle from {first}", (-100, 100), ticks), Axis("1 − short axis / long axis", margin=0.08)
    named = np.argsort(-points[:, 1], kind="stable")[: len(labels) if len(labels) <= ALL_LABELLED else OUTERMOST]
    tags = [Tag(points[k], short(labels[k], 16)) for k in named.tolist()]
    return Panel(x, y, shapes=[charts.horizontal(), charts.vertical(), Dots(points, BLUE)], tags=tags)

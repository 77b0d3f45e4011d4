"""The loadings of split halves, drawn over each other."""

from collections.abc import Iterator

import numpy as np

from mlinc.algebra.products import Array
from mlinc.report import charts
from mlinc.report.drawing.axis import Axis
from mlinc.report.drawing.colours import BLUE, FAINT, RED
from mlinc.report.drawing.figure import Figure, Key
from mlinc.report.drawing.panel import Panel
from mlinc.report.drawing.shapes import DASHES, Dots, Line, Shape, at, pairs, pieces
from mlinc.report.ordering import Ordering
from mlinc.report.picture import Picture, Results, caption
from mlinc.report.view import View
from mlinc.table import Table

MOST_SPLITS = 3  # more curves would hide a half that strays


def split_half_pictures(results: Results) -> Iterator[Picture]:
    for axis, view in results.views.items():
        if (table := results.of_mode("split_half", axis)) is None:
            continue
        halves = _halves(table, view)
        legend: dict[str, Key] = {}
        if view.ordering:
            panels = [_curves(view.ordering, halves[..., r], name) for r, name in enumerate(view.names)]
            legend = {"first half": Line(at(), BLUE), "second half": Line(at(), RED, dash=DASHES[1])}
            reading = "A component that the halves share has curves that lie on each other."
        else:
            panels = [_against(halves[..., r], name) for r, name in enumerate(view.names)]
            reading = "A dot is a level in one split. A component that the halves share has its dots on the line."
        count = "one random split" if len(halves) == 1 else f"{len(halves)} random splits"
        text = caption(f"Each half of {count} was fitted on its own.", reading, view.omitted)
        columns = charts.columns_for(len(panels))
        figure = Figure(panels, columns, 130, charts.width_for(columns), legend)
        yield Picture(f"split_half_{view.suffix}", f"Loadings of {view.mode} in split halves", text, figure)


def _halves(table: Table, view: View) -> Array:
    """Splits × 2 × levels × components. The table runs by split, then by half, then by level."""
    columns = list(table.columns.values())[-view.points.shape[1] :]
    return np.column_stack(columns).reshape(-1, 2, *view.points.shape)[:MOST_SPLITS]


def _curves(ordering: Ordering, halves: Array, name: str) -> Panel:
    x, panel = ordering.positions[ordering.order], Panel(ordering.axis, Axis("loading"), name, [charts.horizontal()])
    for half, (colour, dash) in enumerate(zip((BLUE, RED), DASHES)):
        panel.add(Line(pieces(pairs(x, y[ordering.order]) for y in halves[:, half]), colour, 1, dash))
    return panel


def _against(halves: Array, name: str) -> Panel:
    ends = [halves.min(), halves.max()]
    shapes: list[Shape] = [
        Line(pairs(ends, ends), FAINT, 0.8),
        Dots(pairs(halves[:, 0].ravel(), halves[:, 1].ravel()), BLUE, size=4, opacity=0.6),
    ]
    return Panel(Axis("first half"), Axis("second half"), name, shapes)

"""Pictures of one mode's loadings: curves, a configuration, or a dot plot."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.report import charts
from mlinc.report.drawing.axis import Axis
from mlinc.report.drawing.colours import BLACK, COLOURS, FAINT, FRAME, GREY
from mlinc.report.drawing.figure import WIDTH, Figure, Key
from mlinc.report.drawing.lettering import short
from mlinc.report.drawing.panel import Panel, share_limits
from mlinc.report.drawing.shapes import DASHES, MARKERS, Area, Dots, Line, Shape, circle, pairs, pieces
from mlinc.report.drawing.tags import ALL_LABELLED, tags_for
from mlinc.report.ordering import Ordering
from mlinc.report.picture import Picture, Results, caption
from mlinc.report.view import View

MOST_MARKED = 30  # levels of a curve that still get a marker each
MOST_LISTED = 30  # levels of a dot plot
MOST_ELLIPSES = 100  # more would hide each other
MOST_JOINED = 100  # levels of a factorial design whose grid can still be followed


def loadings_pictures(results: Results) -> Iterator[Picture]:
    """The constrained modes and the stimuli come first, since they hold the answer, and curves before maps."""
    constrained, solution = {axis for axis, _ in results.problem.constraints}, results.solution
    turns = {
        view: (axis not in constrained, -len(solution.sharing(axis)), not view.ordering)
        for axis, view in results.views.items()
    }
    for view in sorted(turns, key=turns.__getitem__):
        if view.ordering:
            yield _curves(view, view.ordering)
        if view.coloured or not view.ordering:
            name = f"{'points' if view.ordering else 'loadings'}_{view.suffix}"
            yield _configuration(view, name) if len(view.names) > 1 else _dot_plot(view, name)


def _matched(view: View) -> str:
    if view.free_degenerate:
        return "The unconstrained solution is degenerate, and is not drawn."
    return "" if view.unconstrained is None else "The unconstrained solution is matched to the constrained one."


# Curves


def _curves(view: View, ordering: Ordering) -> Picture:
    order, panels, legend = ordering.order, [], dict[str, Key]()
    x = ordering.positions[order]
    for title, matrix in view.sides.items():
        panel = Panel(ordering.axis, Axis("weight" if view.weights else "loading"), title, [charts.horizontal()])
        for r, (name, colour, marker) in enumerate(zip(view.names, COLOURS, MARKERS)):
            y = matrix[order, r]
            if view.uncertainty and matrix is view.points:
                margins = view.uncertainty.margins(r)[order]
                panel.add(Area(np.vstack([pairs(x, y - margins), pairs(x, y + margins)[::-1]]), colour, 0.18))
            legend[name] = Line(pairs(x, y), colour, 1.5, DASHES[r // 4])
            panel.add(legend[name], *([Dots(pairs(x, y), colour, marker, 4.5)] if len(x) <= MOST_MARKED else []))
        panels.append(panel)
    share_limits(panels)
    bands = "Bands are 95% bootstrap intervals, each for one level at a time." if view.uncertainty else ""
    named = "The levels are evenly spaced, in the order of the data." if ordering.axis.names else ""
    text = caption("One curve per component.", named, bands, _matched(view), view.omitted)
    figure = Figure(panels, 2, 190, WIDTH if len(panels) > 1 else 520, legend)
    return Picture(f"loadings_{view.suffix}", f"Loadings along {view.mode}", text, figure)


# One component


def _dot_plot(view: View, name: str) -> Picture:
    order, half = np.argsort(-view.points[:, 0], kind="stable"), MOST_LISTED // 2
    shown = order if len(order) <= MOST_LISTED else np.concatenate([order[:half], order[-half:]])
    rows, values, legend = range(len(shown)), view.points[shown, 0], view.colouring.legend
    panel = Panel(Axis(view.names[0]), charts.rows_axis([view.labels[level] for level in shown]))
    panel.add(*(charts.horizontal(row, "#eeeeee") for row in rows), charts.vertical(colour=FAINT))
    if view.uncertainty:
        ends = values[:, None] + np.outer(view.uncertainty.margins(0)[shown], [-1, 1])
        panel.add(Line(pieces(map(pairs, ends, rows)), FRAME))
    if view.unconstrained is not None:
        legend["unconstrained"] = Dots(pairs(view.unconstrained[shown, 0], rows), BLACK, "star", 5)
        panel.add(legend["unconstrained"])
    for group in view.colouring.groups:
        panel.add(Dots(pairs(values, rows)[np.isin(shown, group.members)], group.colour, group.marker, 6))
    panel.bar = view.colouring.bar
    text = caption(
        "The levels in order of their loading." if shown is order else f"The {half} highest and lowest levels.",
        view.colouring.in_words,
        "Bars are 95% bootstrap intervals." if view.uncertainty else "",
        _matched(view),
    )
    figure = Figure([panel], 1, max(60, charts.ROW_HEIGHT * len(shown)), 460, legend)
    return Picture(name, f"{'Weights' if view.weights else 'Loadings'} of {view.mode}", text, figure)


# Two or more


def _configuration(view: View, name: str) -> Picture:
    grid, panels, legend = _grid(view), [], view.colouring.legend
    ellipses = view.uncertainty is not None and len(view.labels) <= MOST_ELLIPSES
    for plane, (title, matrix) in product(charts.planes_of(len(view.names)), view.sides.items()):
        points, panel = matrix[:, plane], charts.map_panel(view.names[plane[0]], view.names[plane[1]], title)
        for (attribute, paths), dash in zip(grid.items(), DASHES):
            legend[f"along {short(attribute)}"] = line = Line(pieces(points[path] for path in paths), GREY, 0.8, dash)
            panel.add(line)
        panel.add(*(_ellipses(view, plane) if ellipses and matrix is view.points else ()))
        panel.add(*view.colouring.dots(points))
        panel.tags, panel.bar = tags_for(points, view.labels), view.colouring.bar
        panels.append(panel)
    for first in range(0, len(panels), len(view.sides)):
        share_limits(panels[first : first + len(view.sides)])
    weights = "Direction shows which dimensions a subject stresses; length, how well it is fitted."
    text = caption(
        weights if view.weights else "Both axes have the same scale.",
        view.colouring.in_words,
        "Lines join levels that differ in one attribute only." if grid else "",
        "Ellipses are 95% bootstrap confidence regions." if ellipses else "",
        "Where levels crowd, the outermost are labelled." if len(view.labels) > ALL_LABELLED else "",
        _matched(view),
        view.omitted,
    )
    figure = Figure(panels, 2, 270, WIDTH, legend) if len(panels) > 1 else Figure(panels, 1, 340, 500, legend)
    return Picture(name, f"{'Weights' if view.weights else 'Configuration'} of {view.mode}", text, figure)


def _ellipses(view: View, plane: list[int]) -> Iterator[Shape]:
    """Each is the circle of the bootstrap's radius, stretched by a root of the level's covariance matrix."""
    assert view.uncertainty is not None
    variances, directions = np.linalg.eigh(view.uncertainty.covariances[:, plane][:, :, plane])
    roots = directions * np.sqrt(variances.clip(0))[:, None]
    for level, (centre, root) in enumerate(zip(view.points[:, plane], roots)):
        outline, colour = centre + view.uncertainty.radii[level] * circle() @ root.T, view.colouring.colour_of(level)
        yield from (Area(outline, colour, 0.1), Line(outline, colour, 0.6, opacity=0.5))


def _grid(view: View) -> dict[str, list[list[int]]]:
    """For a factorial design, per attribute the runs of levels along it (Figure 1 of the CANDELINC paper)."""
    variables = view.variables
    if not 2 <= len(variables) <= 3 or len(view.labels) > MOST_JOINED:
        return {}
    rows = list(zip(*(variable.values.tolist() for variable in variables.values())))
    if len(set(rows)) < len(rows):
        return {}
    joined = {}
    for place, (name, variable) in enumerate(variables.items()):
        runs: dict[tuple[Any, ...], list[int]] = {}
        for level in _in_order(variable.values):
            runs.setdefault(rows[level][:place] + rows[level][place + 1 :], []).append(level)
        paths = [run for run in runs.values() if len(run) > 1]
        if sum(map(len, paths)) >= len(rows) / 2:
            joined[name] = paths
    return joined if len(joined) > 1 else {}


def _in_order(values: Array) -> list[int]:
    """The levels: by size for numbers, and for categories as those first appear."""
    keys = [values.tolist().index(value) for value in values] if values.dtype == object else values
    return list(np.argsort(keys, kind="stable"))

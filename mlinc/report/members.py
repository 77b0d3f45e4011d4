"""One component at a time: its loadings in every mode, its leading levels, and how groups of levels differ on it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mlinc.report import charts
from mlinc.report.drawing.axis import Axis
from mlinc.report.drawing.colours import INK
from mlinc.report.drawing.figure import Figure, Key
from mlinc.report.drawing.lettering import short
from mlinc.report.drawing.panel import Panel, share_limits
from mlinc.report.drawing.shapes import Area, Dots, Line, Shape, at, pairs, pieces, rectangle
from mlinc.report.drawing.tags import ALL_LABELLED, Tag
from mlinc.report.landscapes import landscape_axes
from mlinc.report.picture import Picture, Results, caption
from mlinc.report.view import View

MOST_MODES = 4  # side by side
MOST_BARS = 600  # of more levels, a bar would be too thin to see
MOST_NAMED = 14  # levels under the bars of one panel
LEADING = 12  # levels per component
GOLDEN = 0.6180339887  # multiples of it spread evenly over an interval, so dots scatter without a random draw


def overview(results: Results) -> Iterator[Picture]:
    """A row per component and a column per mode, as a PARAFAC model of a time series is usually printed."""
    views = list(results.views.values())
    if not results.solution.diagonal or not 3 <= len(views) <= MOST_MODES or landscape_axes(results):
        return
    panels, legend = [_profile(view, r) for r in range(len(views[0].names)) for view in views], dict[str, Key]()
    for column, view in enumerate(views):
        own = panels[column :: len(views)]
        share_limits(own, x=False)
        own[0].title, own[-1].x = short(view.mode), replace(own[-1].x, label=short(view.mode))
        if not view.ordering:
            own[0].bar = view.colouring.bar
            legend |= {_whose(text, view, views): key for text, key in view.colouring.legend.items()}
    for name, panel in zip(views[0].names, panels[:: len(views)]):
        panel.y = replace(panel.y, label=name)
    text = caption(
        "Each row has one component's loadings. In a mode with many levels, the furthest from 0 are labelled.",
        *(f"Levels of {view.mode} are sorted by {view.colouring.name}." for view in views if _sorted(view)),
        views[0].omitted,
    )
    yield Picture("components", "The components", text, Figure(panels, len(views), 110, legend=legend))


def _sorted(view: View) -> bool:
    return bool(view.colouring.name) and not view.ordering


def _whose(text: str, view: View, views: list[View]) -> str:
    """Two modes in one legend use the same colours, so each entry then names its own."""
    return f"{short(view.mode, 12)}: {text}" if sum(map(_sorted, views)) > 1 else text


def _profile(view: View, component: int) -> Panel:
    values, groups = view.points[:, component], view.colouring.groups
    if view.ordering:
        curve = pairs(view.ordering.positions, values)[view.ordering.order]
        shapes: list[Shape] = [charts.horizontal(), Line(curve, INK)]
        shapes += [Dots(curve, INK, size=4)] if len(curve) <= MOST_NAMED else []
        return Panel(replace(view.ordering.axis, label=""), Axis(), shapes=shapes)
    places, few = np.argsort(np.concatenate([group.members for group in groups])), len(values) <= MOST_NAMED
    names = {place: short(label, 12) for place, label in zip(places, view.labels)} if few else {}
    panel = Panel(Axis(names=names, margin=0.02), Axis(margin=0.05 if few else 0.2), shapes=[charts.horizontal()])
    if len(values) > MOST_BARS:
        panel.add(*view.colouring.dots(pairs(places, values)))
    for group in groups if len(values) <= MOST_BARS else ():
        half = 0.42 if len(values) <= ALL_LABELLED else 0.5  # gaps between thin bars would only pale them
        outlines = (rectangle(places[n] - half, places[n] + half, 0, values[n]) for n in group.members)
        panel.add(Area(pieces(outlines), group.colour))
    for level in () if few else np.argsort(-np.abs(values), kind="stable")[:3]:
        panel.tags.append(Tag(np.array([places[level], values[level]]), short(view.labels[level], 12)))
    return panel


def member_pictures(results: Results) -> Iterator[Picture]:
    """Where the axes cannot be turned, each component is read on its own, which a map of many levels does not allow."""
    separate = results.solution.diagonal and results.problem.ways > 2 and not results.problem.paired
    for view in results.views.values():
        if separate and not view.ordering and len(view.labels) > ALL_LABELLED and len(view.names) > 1:
            yield leading_levels(view, f"Leading levels of {view.mode}")
        if view.coloured and not view.colouring.bar and len(view.labels) >= 3 * len(view.colouring.groups) > 3:
            yield _groups(view)


def leading_levels(view: View, title: str) -> Picture:
    panels = []
    for name, column in zip(view.names, view.points.T):
        leading = np.argsort(-np.abs(column), kind="stable")[:LEADING]
        leading = leading[np.argsort(-column[leading], kind="stable")]
        labels, colours = [view.labels[n] for n in leading], [view.colouring.colour_of(n) for n in leading]
        panels.append(charts.bars(labels, column[leading], colours, Axis("loading"), name))
    share_limits(panels, y=False)
    panels[-1].bar = view.colouring.bar
    count, columns = min(LEADING, len(view.labels)), charts.columns_for(len(panels))
    which = f"The {count} loadings that are furthest from 0, of {len(view.labels):,}."
    text = caption(which if count < len(view.labels) else "All loadings, in order.", view.colouring.in_words)
    figure = Figure(panels, columns, charts.ROW_HEIGHT * count, charts.width_for(columns), view.colouring.legend)
    return Picture(f"leading_{view.suffix}", title, caption(text, view.omitted), figure)


def _groups(view: View) -> Picture:
    groups, panels = view.colouring.groups, []
    for name, column in zip(view.names, view.points.T):
        panel = Panel(
            Axis("loading"), charts.rows_axis([group.text for group in groups], 22), name, [charts.vertical()]
        )
        for row, group in enumerate(groups):
            values = column[group.members]
            heights = row + 0.6 * ((0.5 + np.arange(len(values)) * GOLDEN) % 1 - 0.5)
            low, middle, high = np.percentile(values, [25, 50, 75])
            panel.add(Dots(pairs(values, heights), group.colour, group.marker, 4, 0.6))
            panel.add(Line(at((low, row), (high, row)), INK, 1.2), Line(pairs(middle, [row - 0.3, row + 0.3]), INK, 2))
        panels.append(panel)
    columns = charts.columns_for(len(panels))
    text = caption("Each dot is a level. Black lines show each group's median and its middle half.", view.omitted)
    figure = Figure(panels, columns, max(90, 24 * len(groups)), charts.width_for(columns))
    return Picture(f"groups_{view.suffix}", f"Loadings of {view.mode} by {view.colouring.name}", text, figure)

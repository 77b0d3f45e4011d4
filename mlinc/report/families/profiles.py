"""The profiles of a mode that shifts: per component, every slice's curve drawn over the others."""

from collections.abc import Iterator

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.array import existing_rows
from mlinc.data.attributes import of_labels
from mlinc.report import charts
from mlinc.report.colouring import Colouring, Group
from mlinc.report.drawing.axis import Axis
from mlinc.report.drawing.colours import COLOURS
from mlinc.report.drawing.figure import WIDTH, Figure, Key
from mlinc.report.drawing.lettering import short
from mlinc.report.drawing.panel import Panel
from mlinc.report.drawing.shapes import Line, at, pairs, pieces
from mlinc.report.ordering import Ordering
from mlinc.report.picture import Picture, Results, caption
from mlinc.table import file_safe

MOST_POINTS = 20_000  # per component; more curves only fill the panel, and swell the page
MOST_NAMED = 12  # rows whose names fit along an axis


def pictures(results: Results) -> Iterator[Picture]:
    data, solution = results.problem.data, results.solution
    present, (slices, shifting, _) = existing_rows(data), data.modes
    curves = np.full((*present.shape, len(solution.core)), np.nan)
    curves[present] = solution.listed(1)
    curves *= (solution.loadings[0] * solution.core)[:, None]
    count = min(len(curves), max(MOST_POINTS // present.shape[1], 2))
    shown = np.linspace(0, len(curves) - 1, count).round().astype(int)
    ordering, colouring = _ordering(shifting, list(data.labels[1])), _colouring(results)
    panels = [_panel(name, curves[..., r], shown, ordering, colouring) for r, name in enumerate(solution.names[1])]
    panels[-1].bar = colouring.bar
    legend: dict[str, Key] = {group.text: Line(at(), group.colour) for group in colouring.groups if group.text}
    text = caption(
        f"One curve per level of {slices}: its profile, times its loading and the component's size.",
        "A component that is one substance or phase keeps its shape, and only shifts.",
        f"These are {count:,} of the {len(curves):,}, evenly spaced." if count < len(curves) else "",
    )
    columns = min(len(panels), 2)
    figure = Figure(panels, columns, 170, WIDTH if columns > 1 else 520, legend)
    yield Picture(f"profiles_{file_safe(shifting)}", f"Profiles along {shifting}", text, figure)


def _ordering(mode: str, labels: list[str]) -> Ordering:
    """Numbers and dates are places on the axis. Other labels are evenly spaced, in the order of the data."""
    known = of_labels(mode, labels)
    if known.kind in ("number", "date"):
        axis = Axis(short(mode), kind="date" if known.kind == "date" else "number", margin=0.02)
        return Ordering(known.values, axis, counting=False)
    step = -(-len(labels) // MOST_NAMED)
    names: dict[float, str] = {place: short(labels[place], 10) for place in range(0, len(labels), step)}
    return Ordering(np.arange(len(labels), dtype=float), Axis(short(mode), names=names), counting=True)


def _colouring(results: Results) -> Colouring:
    """As the slices are coloured elsewhere; or else each in its own colour, if they are few."""
    view, labels = results.views[0], results.problem.data.labels[0]
    if view.coloured:
        return view.colouring
    if len(labels) > len(COLOURS):
        return Colouring.plain(len(labels))
    return Colouring([Group(np.array([k]), short(label, 24), COLOURS[k]) for k, label in enumerate(labels)])


def _panel(name: str, curves: Array, shown: Array, ordering: Ordering, colouring: Colouring) -> Panel:
    """`curves` is slices × rows, with NaN in the rows that a slice lacks."""
    x, curves = ordering.positions[ordering.order], curves[:, ordering.order]
    panel = Panel(ordering.axis, Axis("contribution"), name, [charts.horizontal()])
    for group in colouring.groups:
        if len(members := np.intersect1d(group.members, shown)):
            lines = pieces(pairs(x, y)[~np.isnan(y)] for y in curves[members])
            panel.add(Line(lines, group.colour, 1.3 if len(shown) <= len(COLOURS) else 0.6))
    return panel

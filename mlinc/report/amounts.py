"""How much of each component the samples hold, and the lines that turn that into concentrations."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mlinc.report import charts
from mlinc.report.drawing.axis import Axis
from mlinc.report.drawing.colours import BLUE, COLOURS, INK, RED
from mlinc.report.drawing.figure import Figure, Key
from mlinc.report.drawing.lettering import short
from mlinc.report.drawing.panel import Panel
from mlinc.report.drawing.shapes import Dots, Line, pairs, pieces
from mlinc.report.drawing.tags import Tag
from mlinc.report.landscapes import landscape_axes
from mlinc.report.picture import Picture, Results, caption
from mlinc.table import Table

MOST_SAMPLES = 40  # that get a named bar each
MOST_SUBSTANCES = 12
MOST_NAMED = 3  # unknowns that are outside the calibrated range


def amount_pictures(results: Results) -> Iterator[Picture]:
    """For the samples of which each is a landscape: what fluorescence work calls Fmax."""
    if results.problem.ways != 3 or not (axes := landscape_axes(results)):
        return
    for axis, view in results.views.items():
        if axis in axes or len(view.labels) > MOST_SAMPLES or (table := results.of_mode("amounts", axis)) is None:
            continue
        panels, own = [], [view.colouring.colour_of(level) for level in range(len(view.labels))]
        for name, column, colour in zip(view.names, list(table.columns.values())[1:], COLOURS):
            colours = own if view.coloured else [colour] * len(own)
            panels.append(charts.bars(view.labels, column, colours, Axis("amount"), name))
        for panel in panels[1:4] + panels[5:]:
            panel.y = Axis(limits=panel.y.limits, names={})
        panels[-1].bar = view.colouring.bar
        text = "The largest value that the component adds to each level's cells, in the data's units."
        legend, width = view.colouring.legend if view.coloured else {}, charts.width_for(len(panels), 170)
        figure = Figure(panels, 4, max(60, charts.ROW_HEIGHT * len(own)), width, legend)
        yield Picture(f"amounts_{view.suffix}", f"Amounts per {view.mode}", caption(text, view.omitted), figure)


def calibration_pictures(results: Results) -> Iterator[Picture]:
    lines = list(results.tables["calibration"].rows()) if "calibration" in results.tables else []
    if not (lines := [line for line in lines if line["component"] is not None]):
        return
    legend: dict[str, Key] = {}
    panels = [_calibration(line, results.tables["concentrations"], legend) for line in lines[:MOST_SUBSTANCES]]
    text = caption(
        "Each component's amounts against the known ones, with the least-squares line.",
        "An unknown is drawn at its estimate, with the 95% interval if that is bounded." if len(legend) > 2 else "",
        f"These are the first {len(panels)} of {len(lines)} substances." if len(lines) > len(panels) else "",
    )
    columns = charts.columns_for(len(panels))
    yield Picture("calibration", "Calibration", text, Figure(panels, columns, 160, charts.width_for(columns), legend))


def _calibration(line: Mapping[str, Any], table: Table, legend: dict[str, Key]) -> Panel:
    """Adds its keys to the legend."""
    rows = np.asarray(table["substance"]) == line["substance"]
    labels, known, amounts, estimates, lower, upper, outside = (
        np.asarray(table[name])[rows]
        for name in (next(iter(table.columns)), "known", "amount", "estimate", "lower", "upper", "outside_range")
    )
    verdict = f"r = {line['correlation']:.4f}".replace("-", "−") + ("" if line["matched"] else ", no match")
    x, y = Axis(short(line["substance"])), Axis(f"amount of {short(line['component'], 16)}")
    panel, ends = (
        Panel(x, y, f"{short(line['substance'], 18)} ({verdict})"),
        np.array([line["lowest"], line["highest"]]),
    )
    legend["standard"] = standards = Dots(pairs(known, amounts)[~np.isnan(known)], BLUE, size=5, opacity=0.8)
    legend["line"] = fitted = Line(pairs(ends, line["intercept"] + line["slope"] * ends), INK, 1)
    panel.add(fitted, standards)
    if (unknown := np.isnan(known) & np.isfinite(estimates)).any():
        bounded = np.flatnonzero(unknown & np.isfinite(lower) & np.isfinite(upper))
        legend["unknown"] = dots = Dots(pairs(estimates, amounts)[unknown], RED, "diamond", 5)
        panel.add(Line(pieces(pairs([lower[row], upper[row]], amounts[row]) for row in bounded), RED, 0.9), dots)
        places = pairs(estimates, amounts)
        panel.tags = [Tag(places[row], short(labels[row], 16), RED) for row in np.flatnonzero(outside)[:MOST_NAMED]]
    return panel

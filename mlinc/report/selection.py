"""Which rank? The fit of each model of a sweep, its gain beside that of noise, and its error on held-out cells."""

from collections.abc import Iterator

import numpy as np

from mlinc.algebra.products import Array
from mlinc.report import charts
from mlinc.report.drawing.axis import Axis
from mlinc.report.drawing.colours import BLUE, GREY, INK, RED
from mlinc.report.drawing.figure import WIDTH, Figure, Key
from mlinc.report.drawing.panel import Panel
from mlinc.report.drawing.shapes import DASHES, Dots, Line, pairs, pieces
from mlinc.report.drawing.tags import Tag
from mlinc.report.picture import Picture, Results, caption
from mlinc.table import Table

ALL_NAMED = 12  # models; of more, only those on the hull get a label
SMALLEST_GAIN = 1e-6  # percent, at which a logarithmic axis ends


def scree_picture(results: Results) -> Iterator[Picture]:
    if not (selection := results.findings.selection) or len(table := selection.table) < 2:
        return
    legend: dict[str, Key] = {}
    panels, notes = [_fits(table, legend)], []
    if "noise_gain_percent" in table.columns and len(rows := _judged(table)):
        panels.append(_gains(table, rows, legend))
        notes.append("A model's gain over the one it is compared with must pass the dashed line to stand above noise.")
    if "cv_error_percent" in table.columns:
        panels.append(_held_out(table))
        notes.append("Bars are one standard error to each side. Far worse errors than the first model's are left out.")
    if not np.all(table.columns.get("fitted_in_full", True)):
        notes.append("Models with components of noise were fitted only well enough to be rejected.")
    text = caption(f"Points are labelled by rank. The one selected has {selection.rule}.", *notes)
    yield Picture("selection", "Which rank?", text, Figure(panels, 2, 220, WIDTH if len(panels) > 1 else 480, legend))


def _hull(table: Table) -> Array:
    rows = np.flatnonzero(table["on_hull"])
    return np.asarray(rows[np.argsort(np.asarray(table["parameters"])[rows], kind="stable")])


def _marked(panel: Panel, table: Table, points: Array, rows: Array) -> Dots:
    """Label these rows, and put a disc behind the selected model's dot."""
    chosen = int(np.argmax(table["selected"]))
    named = [row for row in rows if row == chosen or len(table) <= ALL_NAMED or table["on_hull"][row]]
    for row in sorted(named, key=lambda row: row != chosen):
        panel.tags.append(Tag(points[row], str(table["rank"][row]).replace("x", "×"), INK, 5 if row == chosen else 0))
    panel.shapes.insert(0, disc := Dots(points[rows[rows == chosen]], RED, size=13))
    return disc


def _panel(label: str) -> Panel:
    return Panel(Axis("parameters", kind="whole", margin=0.1), Axis(label, margin=0.1))


def _fits(table: Table, legend: dict[str, Key]) -> Panel:
    panel, points, hull = _panel("fit (%)"), pairs(table["parameters"], table["fit_percent"]), _hull(table)
    legend["convex hull"] = Dots(points[hull], BLUE)
    if (below := ~table["on_hull"] & ~table["degenerate"]).any():
        legend["below the hull"] = Dots(points[below], GREY, size=4)
    if table["degenerate"].any():
        legend["degenerate"] = Dots(points[table["degenerate"]], INK, "star")
    panel.add(Line(points[hull], BLUE), *legend.values())
    legend["selected"] = _marked(panel, table, points, np.arange(len(table)))
    return panel


def _judged(table: Table) -> Array:
    return np.array([row for row in _hull(table) if table["noise_gain_percent"][row] is not None], dtype=int)


def _gains(table: Table, rows: Array, legend: dict[str, Key]) -> Panel:
    gains, noise = (
        pairs(table["parameters"], np.log10(np.array(table[name], dtype=float).clip(SMALLEST_GAIN, 100)))
        for name in ("gain_percent", "noise_gain_percent")
    )
    panel = _panel("")
    panel.y = charts.logarithmic("gain in fit (%)", np.concatenate([gains[rows, 1], noise[rows, 1]]))
    legend["what noise can gain"] = limit = Line(noise[rows], INK, 1, DASHES[1])
    panel.add(limit, Dots(noise[rows], INK, size=2.5), Line(gains[rows], BLUE), Dots(gains[rows], BLUE))
    _marked(panel, table, gains, rows)
    return panel


def _held_out(table: Table) -> Panel:
    errors, margins = np.asarray(table["cv_error_percent"]), np.asarray(table["cv_standard_error"])
    panel, points = _panel("error on held-out cells (%)"), pairs(table["parameters"], errors)
    highest = 1.15 * max(errors[_hull(table)[0]], errors[table["selected"]].max())  # a wild one would flatten the rest
    rows = np.flatnonzero(errors <= highest)
    bars = (points[row] + pairs(0, [-margins[row], margins[row]]) for row in rows)
    panel.add(Line(pieces(bars), BLUE), Dots(points[rows], BLUE))
    _marked(panel, table, points, rows)
    return panel

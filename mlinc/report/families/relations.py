"""Directed relations between latent types: who belongs to each, what flows between them, and how that varies."""

from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np

from mlinc.algebra.products import Array
from mlinc.report import charts
from mlinc.report.drawing.axis import Axis
from mlinc.report.drawing.colours import BLUE, FAINT, FRAME, RED, RULE, Shading
from mlinc.report.drawing.figure import Figure, Key
from mlinc.report.drawing.lettering import short
from mlinc.report.drawing.panel import Panel
from mlinc.report.drawing.shapes import Area, Dots, Line, Shape, Text, at, circle, pairs
from mlinc.report.members import leading_levels
from mlinc.report.picture import Picture, Results, caption
from mlinc.table import Table

MOST_SLICES = 6
MOST_ARROWS = 12
MOST_BIASES = 40
NEGLIGIBLE = 1e-9  # of the largest relation
NODE = 0.22  # the radius of a type's circle, where the types stand on a circle of radius 1


def pictures(results: Results) -> Iterator[Picture]:
    solution, data = results.solution, results.problem.data
    names, stack = solution.names[solution.ways - 2], solution.core.reshape(-1, *solution.core.shape[-2:])
    relations = solution.common_core(0)[0] if solution.ways == 3 else solution.core
    source = ""
    if len(stack) > 1:
        source = (
            "R is averaged over the slices." if np.allclose(relations, stack.mean(0)) else "The slices weigh this R."
        )
    ends = f"from ({short(data.modes[-2], 18)})", f"to ({short(data.modes[-1], 18)})"
    yield leading_levels(results.views[solution.ways - 2], "Leading members of each type")
    text = (
        "Left: R, with red for positive and blue for negative. Right: the strongest relations between different types "
        "as arrows, as wide as they are strong and dashed if negative."
    )
    yield Picture("relations", "Relations between the types", caption(text, source), _two_ways(relations, names, ends))
    if np.abs(net := relations - relations.T).max() > NEGLIGIBLE * np.abs(relations).max():
        text = (
            "R − R′: what goes from one type to another, less what comes back. An arrow runs the way of the surplus. "
            "For a member with a negative loading, it runs the other way."
        )
        figure = _two_ways(net, names, ends, net.clip(0))
        yield Picture("net_flows", "Net flows between the types", caption(text, source), figure)
    yield from _parts(results.tables["fit"])
    if len(stack) > 1:
        yield from _slices(results, stack, names)
    if "bias" in results.tables:
        yield _bias(results.tables["bias"])


def _two_ways(matrix: Array, names: Sequence[str], ends: Sequence[str], flows: Array | None = None) -> Figure:
    table = charts.heat_map(matrix, [names, names], Shading.signed(matrix), ends)
    return Figure([table, _flows(matrix if flows is None else flows, names)], 2, 220)


def _flows(relations: Array, names: Sequence[str]) -> Panel:
    angles = (np.pi if len(names) == 2 else np.pi / 2) - 2 * np.pi * np.arange(len(names)) / len(names)
    places, radius = pairs(np.cos(angles), np.sin(angles)), min(NODE, 2.4 / len(names))
    panel = Panel(Axis(names={}, margin=0.02), Axis(names={}, margin=0.02), equal=True, frame="none")
    links = [link for link in permutations(range(len(names)), 2) if abs(relations[link]) > 0]
    links = sorted(links, key=lambda link: -abs(relations[link]))[:MOST_ARROWS]
    for source, sink in links:
        value, strongest = relations[source, sink], abs(relations[links[0]])
        path, colour = _arc(places[source], places[sink], 1.2 * radius), RED if value > 0 else BLUE
        panel.add(Line(path, colour, 0.6 + 4 * abs(value) / strongest, () if value > 0 else (5, 2.5), arrow=True))
        if len(names) <= 3:  # more types have arrows that cross
            middle, chord = path[len(path) // 2], (places[source] + places[sink]) / 2
            spot = middle + 0.17 * (middle - chord) / np.linalg.norm(middle - chord)
            panel.add(Text(at(spot), charts.rounded(value, strongest), 8.5, colour, halo=True))
    for place, name in zip(places, names):
        panel.add(*_node(place, radius, name))
    return panel


def _arc(start: Array, end: Array, gap: float) -> Array:
    """A parabola that bends to its right, so that the way back is another, and stops `gap` short of both ends."""
    share, step = np.linspace(0, 1, 81)[:, None], end - start
    path = start + share * step + 0.3 * share * (1 - share) * step[::-1] * [1, -1]
    clear = np.minimum(np.linalg.norm(path - start, axis=1), np.linalg.norm(path - end, axis=1)) > gap
    return np.asarray(path[clear] if clear.any() else path)


def _node(place: Array, radius: float, name: str) -> list[Shape]:
    outline = place + radius * circle()
    return [Area(outline, "#f2f2f2"), Line(outline, FRAME, 0.8), Text(at(place), short(name, 10), 9.5)]


def _parts(table: Table) -> Iterator[Picture]:
    fit = next(table.rows())
    parts = [part for part in ("symmetric", "skew") if fit.get(f"fit_percent_{part}") is not None]
    if not parts:
        return
    totals = np.array([fit[f"ss_total_{part}"] for part in parts])
    labels = [f"{part} ({share:.1f}% of the data)" for part, share in zip(parts, 100 * totals / totals.sum())]
    panel = Panel(Axis("fitted (% of that part)", (0, 100)), charts.rows_axis(labels, 40))
    for row, percent in enumerate(fit[f"fit_percent_{part}"] for part in parts):
        panel.add(charts.bar(row, 100, RULE), charts.bar(row, max(percent, 0), "#9ecae1"))
        panel.add(Text(at((2, row)), f"{percent:.1f}%".replace("-", "−"), 9, anchor="start"))
    text = (
        "The symmetric part is the mean of a cell and its mirror image, and the skew part is half their difference. "
        "The net flows can be trusted only as far as the skew part is fitted."
    )
    yield Picture("parts", "Fit of the symmetric and the skew part", text, Figure([panel], 1, 26 * len(parts), 520))


def _slices(results: Results, stack: Array, names: Sequence[str]) -> Iterator[Picture]:
    mode, labels = results.problem.data.modes[0], results.problem.data.labels[0]
    differences = "Each slice's relations less their mean over the slices: red where it has more, and blue where less."
    for name, title, text, planes in (
        ("slices", f"Relations per {mode}", "Each slice's relations, on one colour scale.", stack),
        ("slice_differences", f"How the relations differ by {mode}", differences, stack - stack.mean(axis=0)),
    ):
        shown = charts.largest(planes, MOST_SLICES)
        some = f"These are the {MOST_SLICES} largest of {len(planes):,}." if len(planes) > MOST_SLICES else ""
        figure = charts.heat_maps(planes[shown], [labels[n] for n in shown], [names, names], ["from", "to"])
        yield Picture(name, title, caption(text, some), figure)


def _bias(table: Table) -> Picture:
    labels, biases = next(iter(table.columns.values())), np.array([table["row_bias"], table["column_bias"]])
    powers = np.log10(biases.clip(1e-300))
    shown = np.argsort(-np.abs(powers).max(axis=0), kind="stable")[:MOST_BIASES]
    shown, rows = shown[np.argsort((powers[1] - powers[0])[shown], kind="stable")], range(len(shown))
    legend: dict[str, Key] = {
        text: Dots(pairs(own[shown], rows), colour, marker)
        for text, own, colour, marker in zip(("row", "column"), powers, (BLUE, RED), ("circle", "triangle"))
        if own.any()
    }
    panel = Panel(charts.logarithmic("bias", powers), charts.rows_axis([labels[level] for level in shown]))
    panel.add(*(charts.horizontal(row, "#eeeeee") for row in rows), charts.vertical(colour=FAINT), *legend.values())
    text = caption(
        "The factor by which each level's row or column is multiplied, on a logarithmic scale. A bias of 1 is none.",
        f"These are the {MOST_BIASES} furthest from 1." if len(labels) > MOST_BIASES else "",
    )
    return Picture("bias", "Biases", text, Figure([panel], 1, max(60, charts.ROW_HEIGHT * len(shown)), 480, legend))

"""Two modes along numeric axes, such as emission and excitation: each component as a map, and the worst slices."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.fitting.misfit import compared
from mlinc.report import charts
from mlinc.report.checks import has_residuals
from mlinc.report.drawing.axis import Axis
from mlinc.report.drawing.colours import BLUE, RED, SIGNED, Shading
from mlinc.report.drawing.figure import Figure
from mlinc.report.drawing.lettering import short
from mlinc.report.drawing.panel import ColourBar, Panel
from mlinc.report.drawing.shapes import DASHES, Area, Image, Line, at, pairs, pieces
from mlinc.report.ordering import Ordering
from mlinc.report.picture import Picture, Results, caption

LEAST_LEVELS = 4  # of each of the two modes; fewer give no surface
MOST_LEVELS = 250  # along a contour map, which is about so many points wide
BANDS = 10  # of a contour map, from 0 to its peak
MOST_CORNERS = 8000  # of a map's contours; a surface that needs more is noise, and is drawn cell by cell
PIXELS = 240  # along each side of an image
SLIGHT_DIP = 0.15  # of the peak; free loadings of a spectrum dip so far below 0 without meaning anything
WORST = 3  # slices


def landscape_axes(results: Results) -> dict[int, Ordering]:
    """The horizontal and the vertical mode, or none. Excitation, whose values are lower, runs across by custom."""
    ordered = {
        axis: view.ordering
        for axis, view in results.views.items()
        if view.ordering and not view.ordering.axis.names and len(view.labels) >= LEAST_LEVELS
    }
    pair = sorted(ordered, key=lambda axis: (not ordered[axis].counting, axis))[-2:]  # samples come first, numbered
    pair.sort(key=lambda axis: (ordered[axis].axis.kind != "date", ordered[axis].positions.mean()))
    return {axis: ordered[axis] for axis in pair} if len(pair) == 2 else {}


def has_both_signs(model: Array) -> bool:
    return bool(-np.nanmin(model, initial=0) >= SLIGHT_DIP * np.nanmax(model, initial=0))


def _panel(x: Ordering, y: Ordering, title: str) -> Panel:
    across, up = (replace(each.axis, limits=(each.positions.min(), each.positions.max())) for each in (x, y))
    return Panel(across, up, title, frame="box")


def contour_maps(results: Results) -> Iterator[Picture]:
    if not results.solution.diagonal or not (axes := landscape_axes(results)):
        return
    (across, up), (x, y) = (results.views[axis] for axis in axes), axes.values()
    columns, rows = (
        each.order[np.unique(np.linspace(0, len(each.order) - 1, MOST_LEVELS, dtype=int))] for each in (x, y)
    )
    surfaces = np.einsum("ir,jr->rij", up.points[rows], across.points[columns])[: len(up.names)]
    surfaces /= np.abs(surfaces).max(axis=(1, 2), keepdims=True).clip(1e-300)
    shading, panels = Shading(-1, 1, SIGNED) if has_both_signs(surfaces) else Shading(0, 1), []
    for name, surface in zip(up.names, surfaces):
        panels.append(panel := _panel(x, y, name))
        bands = _bands(x.positions[columns], y.positions[rows], surface, shading)
        noisy = sum(len(band.points) for band in bands) > MOST_CORNERS
        panel.add(*([_image(x.positions[columns], y.positions[rows], surface, shading)] if noisy else bands))
    per_row = charts.columns_for(len(panels))
    panels[per_row - 1].bar = ColourBar(shading, Axis("share of the peak"))
    text = f"Each component's loadings of {up.mode} times those of {across.mode}, divided by the largest."
    figure = Figure(panels, per_row, 160 if per_row == 3 else 195, charts.width_for(per_row, 260))
    yield Picture("contours", f"Components over {up.mode} and {across.mode}", caption(text, up.omitted), figure)


def spectra(results: Results) -> Iterator[Picture]:
    """Two modes whose ranges overlap are taken to share a unit, as wavelengths do, and are drawn on one axis."""
    if not results.solution.diagonal or not (axes := landscape_axes(results)):
        return
    (first, second), views = axes.values(), [results.views[axis] for axis in axes]
    if first.counting or second.counting or not first.positions.min() < second.positions.min() < first.positions.max():
        return
    label, panels, legend = " and ".join(short(view.mode, 14) for view in views), [], {}
    for r, name in enumerate(views[0].names):
        panels.append(panel := Panel(replace(first.axis, label=label), Axis("loading"), name, [charts.horizontal()]))
        for view, ordering, colour, dash in zip(views, axes.values(), (BLUE, RED), (DASHES[1], DASHES[0])):
            legend[short(view.mode)] = Line(
                pairs(ordering.positions, view.points[:, r])[ordering.order], colour, 1.5, dash
            )
            panel.add(legend[short(view.mode)])
    per_row, text = charts.columns_for(len(panels)), "Each component's loadings in both modes, on one axis."
    figure = Figure(panels, per_row, 120, charts.width_for(per_row, 260), legend)
    yield Picture("spectra", "The two profiles of each component", caption(text, views[0].omitted), figure)


def _bands(x: Array, y: Array, surface: Array, shading: Shading) -> list[Area]:
    """Each covers all that lies above its level, so that no seam shows between them. `surface` is y × x."""
    from contourpy import contour_generator

    generator, step = contour_generator(x, y, surface, fill_type="OuterOffset"), 1 / BANDS
    areas = []
    for level in np.arange(shading.low, shading.high - step / 2, step):
        filled: Any = generator.filled(level if level > shading.low else -np.inf, np.inf)
        rings = [ring for outline, ends in zip(*filled) for ring in np.split(outline, ends[1:-1])]
        areas += [Area(pieces(rings), shading.colour(level + step / 2))] if rings else []
    return areas


def _image(x: Array, y: Array, cells: Array, shading: Shading) -> Image:
    """Each pixel takes the nearest cell, as levels may be unevenly spaced. `cells` is y × x, both rising."""
    columns, rows = (np.searchsorted((own[1:] + own[:-1]) / 2, np.linspace(own[0], own[-1], PIXELS)) for own in (x, y))
    return Image(at((x[0], y[-1]), (x[-1], y[0])), shading.pixels(cells[np.ix_(rows[::-1], columns)]))


def worst_slices(results: Results) -> Iterator[Picture]:
    if not has_residuals(results) or not (axes := landscape_axes(results)):
        return
    (across, up), (x, y), data = axes, axes.values(), results.problem.data
    observed, fitted = (
        np.moveaxis(cells, (up, across), (-2, -1))
        for cells in (compared(results.problem, results.solution), results.solution.fitted())
    )
    misfit, others = np.nansum((observed - fitted) ** 2, axis=(-2, -1)), sorted({*range(len(data.shape))} - {*axes})
    panels, worst, grid = [], np.argsort(-misfit.ravel(), kind="stable")[:WORST], np.ix_(y.order, x.order)
    for cell in (np.unravel_index(place, misfit.shape) for place in worst):
        name = ", ".join(_level_name(data.modes[axis], data.labels[axis][level]) for axis, level in zip(others, cell))
        panels += _three_maps(x, y, observed[cell][grid], fitted[cell][grid], f"{name}: " if name else "")
    modes = " and ".join(data.modes[axis] for axis in others)
    text = caption(
        f"The {len(worst)} levels of {modes} with the largest residual sums of squares." if others else "",
        "Values are as fitted, after any preprocessing. Data and fit share their colours.",
        "Masked and missing cells are blank." if np.isnan(observed).any() else "",
        "A ridge or a peak in a residual suggests scatter that is left, or a further component.",
    )
    title = f"Worst fitted levels of {modes}" if others else "Data, fit and residual"
    yield Picture("worst_slices", title, text, Figure(panels, 3, 130))


def _level_name(mode: str, label: str) -> str:
    return f"{short(mode, 10)} {label}" if label.isdigit() and len(label) < 8 else short(label, 18)


def _three_maps(x: Ordering, y: Ordering, data: Array, fit: Array, prefix: str) -> list[Panel]:
    fit, panels = np.where(np.isnan(data), np.nan, fit), []
    shared, signed = Shading.of(np.array([data, fit]), signed=has_both_signs(fit)), Shading.signed(data - fit)
    for title, cells, shading in ("data", data, shared), ("fit", fit, shared), ("residual", data - fit, signed):
        panels.append(panel := _panel(x, y, prefix + title))
        panel.add(_image(x.positions[x.order], y.positions[y.order], cells, shading))
        panel.bar = None if title == "data" else ColourBar(shading)
        panel.y = panel.y if title == "data" else replace(panel.y, label="", names={})
    return panels

"""Pictures by which to judge a fit: the fit per level, the residuals, the outliers and the starts."""

from collections.abc import Iterator, Sequence

import numpy as np

from mlinc.fitting.misfit import residuals
from mlinc.report import charts
from mlinc.report.drawing.axis import Axis
from mlinc.report.drawing.colours import BLUE, FAINT, INK, ORANGE, RED
from mlinc.report.drawing.figure import Figure, Key
from mlinc.report.drawing.lettering import short
from mlinc.report.drawing.panel import Panel
from mlinc.report.drawing.shapes import DASHES, Dots, Line, pairs, pieces
from mlinc.report.ordering import Ordering
from mlinc.report.picture import Picture, Results, caption
from mlinc.table import Table

MOST_MODES = 6
MOST_BARS = 31  # the days of a month
MOST_RESIDUALS = 10_000  # dots; more would only blacken the cloud
LARGEST_RESIDUALS = 2 * 10**7  # cells, above which the residuals are not formed for a picture
MOST_OUTLIERS = 15  # that are named
MOST_HISTORIES = 50
NEARLY_ALL = 95  # percent; above it, the levels' fits look alike on an axis from 0 to 100
CLOSEST = 1e-9  # percentage points from the best fit, below which only rounding differs


def level_fits(results: Results) -> Iterator[Picture]:
    data, panels, barred = results.problem.data, [], []
    for axis in results.problem.own_axes[:MOST_MODES]:
        if (table := results.of_mode("fit", axis)) is not None:
            ordering = results.views[axis].ordering if axis in results.views else None
            panels.append(_level_fit(table, data.labels[axis], ordering, results.solution.fit_percent))
            panels[-1].title = short(data.modes[axis])
            barred += [table] if len(table) <= MOST_BARS else []
    text = caption(
        "The dashed line is the overall fit.",
        "As that is close to 100%, the panels show what is left." if results.solution.fit_percent > NEARLY_ALL else "",
        "Orange marks an outlying residual." if any(table["high_residual"].any() for table in barred) else "",
        "Many levels are shown along their axis, or else as a histogram." if len(barred) < len(panels) else "",
    )
    columns, height = charts.columns_for(len(panels)), max(130, 11 * max(map(len, barred), default=0))
    yield Picture("fit_per_level", "Fit per level", text, Figure(panels, columns, height, charts.width_for(columns)))


def _level_fit(table: Table, labels: Sequence[str], ordering: Ordering | None, overall: float) -> Panel:
    fits = np.clip(table["fit_percent"], -100, 100)
    lowest = np.nanmin(fits, initial=0)
    x = Axis("fit (%)" if lowest > -100 else "fit (%, cut off at −100)", (lowest, 100))
    if overall > NEARLY_ALL:
        fits, overall = 100 - fits, 100 - overall
        label = "unexplained (%)" if lowest > -100 else "unexplained (%, cut off at 200)"
        x = Axis(label, (0, 1.05 * np.nanmax(fits, initial=max(overall, CLOSEST))))
    else:
        overall = max(overall, lowest)
    if len(fits) <= MOST_BARS:
        colours = [ORANGE if outlying else BLUE for outlying in table["high_residual"]]
        panel = charts.bars([short(label, 16) for label in labels], np.nan_to_num(fits), colours, x)
    elif ordering:
        curve = Line(pairs(ordering.positions, fits)[ordering.order], BLUE)
        return Panel(ordering.axis, x, shapes=[curve, charts.horizontal(overall, INK, DASHES[1])])
    else:
        panel = charts.histogram(fits[~np.isnan(fits)], 25, x, "levels")
    panel.add(charts.vertical(overall, INK, DASHES[1]))
    return panel


def has_residuals(results: Results) -> bool:
    data = results.problem.data
    return data.in_memory and data.cells.size <= LARGEST_RESIDUALS


def residual_pictures(results: Results) -> Iterator[Picture]:
    if not has_residuals(results):
        return
    model, left = results.solution.fitted().ravel(), residuals(results.problem, results.solution).ravel()
    drawn = seen = np.flatnonzero(~np.isnan(left))
    if len(seen) > MOST_RESIDUALS:
        sample = np.random.default_rng(0).choice(seen, MOST_RESIDUALS, replace=False)
        drawn = np.union1d(sample, seen[np.argpartition(-np.abs(left[seen]), 100)[:100]])
    size, opacity = (3.5, 0.6) if len(drawn) < 1000 else (2, 0.3)
    dots = Dots(pairs(model[drawn], left[drawn]), BLUE, size=size, opacity=opacity)
    cloud = Panel(Axis("fitted value"), Axis("residual"), shapes=[charts.horizontal(), dots])
    spread = charts.histogram(left[seen], int(np.clip(len(seen) ** 0.5, 10, 60)), Axis("residual"), "cells")
    reading = "A curve or a funnel suggests a transformation, or a higher rank."
    text = caption(
        reading if results.problem.loss.least_squares else "These are the plain differences, whatever the loss.",
        "" if drawn is seen else f"The left panel has the 100 largest, and {MOST_RESIDUALS:,} drawn at random.",
    )
    yield Picture("residuals", "Residuals", text, Figure([cloud, spread], 2, 170))


def outlier_pictures(results: Results) -> Iterator[Picture]:
    """From outliers.csv: a column per mode, and then `value`, `fitted`, `residual` and `weight`."""
    if (table := results.tables.get("outliers")) is None or not len(table):
        return
    dots, weights = (
        Dots(pairs(table["fitted"], table["residual"]), RED, size=4, opacity=0.7),
        np.asarray(table["weight"]),
    )
    cloud = Panel(Axis("fitted value"), Axis("residual"), shapes=[charts.horizontal(), dots])
    modes, worst = list(table.columns.values())[: results.problem.ways], np.argsort(weights, kind="stable")
    labels = [", ".join(short(mode[row], 12) for mode in modes) for row in worst[:MOST_OUTLIERS]]
    lowest = charts.bars(labels, weights[worst[:MOST_OUTLIERS]], [RED] * len(labels), Axis("weight", (0, 1)))
    lowest.y = charts.rows_axis(labels, 40, MOST_OUTLIERS)
    text = (
        f"Left: the {len(table):,} cells of outliers.csv. "
        f"Right: those with the least weight, by {', '.join(results.problem.data.modes)}. "
        "An ordinary cell has a weight of 1."
    )
    figure = Figure([cloud, lowest], 2, charts.ROW_HEIGHT * MOST_OUTLIERS)
    yield Picture("outliers", "Cells that were down-weighted", text, figure)


def start_pictures(results: Results) -> Iterator[Picture]:
    solution, search = results.solution, results.solution.search
    if search.closed_form:
        return
    runs, scale = [*search.runs[:MOST_HISTORIES], search.best], 100 * solution.unit / solution.ss_total
    gaps = [np.log10(np.maximum(scale * (run.history - search.best.loss), CLOSEST)) for run in runs]
    *others, own = (pairs(np.arange(len(gap)), gap) for gap in gaps)
    y = charts.logarithmic("shortfall in fit (percentage points)", np.nan_to_num(np.concatenate(gaps), posinf=0))
    paths = Panel(Axis("iteration", kind="whole"), y, shapes=[Line(pieces(others), FAINT, 0.8), Line(own, BLUE, 2)])
    paths.add(Dots(own[-1:], BLUE, size=4))
    fits, best = np.asarray(results.tables["starts"]["fit_percent"]), np.array(search.agreeing())
    points, margin = pairs(np.arange(len(fits)) + 1, fits), max(0.01, 0.1 * np.ptp(fits))
    legend: dict[str, Key] = {"at the best optimum": Dots(points[best], BLUE)}
    legend |= {} if best.all() else {"short of it": Dots(points[~best], RED, "down")}
    y = Axis("final fit (%)", (fits.min() - margin, fits.max() + margin))
    ends = Panel(Axis("start", kind="whole"), y, shapes=list(legend.values()))
    text = (
        f"{best.sum()} of {len(best)} starts reached the best optimum. "
        "Start 1 is the rational one, and the blue path is the one reported."
    )
    yield Picture(
        "starts", "Convergence of the starts", text, Figure([paths, ends], 2, 170, legend={} if best.all() else legend)
    )

"""Pictures by which to judge a fit: the scree plot, the fit per level, the residuals and the starts."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mlinc.analysis.findings import Findings
from mlinc.fitting.misfit import residuals
from mlinc.report.labelling import Tag, place_tags
from mlinc.report.style import COLOURS, FAINT, INK, Picture, legend, panels, short, zero_lines
from mlinc.table import Table, file_safe

MOST_BARS = 31
MOST_RESIDUALS = 20_000
LARGEST_RESIDUALS = 2 * 10**7  # cells, above which the residuals are not formed for a picture
MOST_HISTORIES = 50


def scree_picture(findings: Findings) -> Iterator[Picture]:
    if not findings.selection or len(table := findings.selection.table) < 2:
        return
    validated = "cv_error_percent" in table.columns
    figure, boxes = panels(1 + validated, 2, 4.2, 9 if validated else 7)
    points, chosen = np.column_stack([table["parameters"], table["fit_percent"]]), table["selected"]
    hull = sorted(np.flatnonzero(table["on_hull"]), key=lambda row: points[row, 0])
    keys = {"convex hull": boxes[0].plot(*points[hull].T, "o-", color=COLOURS[0], zorder=3)[0]}
    for name, rows, marker in (
        ("below the hull", ~table["on_hull"] & ~table["degenerate"], "."),
        ("degenerate", table["degenerate"], "x"),
    ):
        keys |= {name: boxes[0].plot(*points[rows].T, marker, color="#888888")[0]} if rows.any() else {}
    boxes[0].set(xlabel="parameters", ylabel="fit (%)")
    layers = [(boxes[0], points)]
    if validated:
        layers.append((boxes[1], np.column_stack([table["parameters"], table["cv_error_percent"]])))
        boxes[1].errorbar(
            table["parameters"], table["cv_error_percent"], table["cv_standard_error"], fmt="o", color=COLOURS[0]
        )
        boxes[1].set(xlabel="parameters", ylabel="error on held-out cells (%)")
        boxes[1].set_ylim(
            top=min(boxes[1].get_ylim()[1], 1.15 * max(layers[1][1][hull[0], 1], layers[1][1][chosen, 1].max())),
            bottom=max(0, 0.9 * layers[1][1][:, 1].min()),
        )
    for axes, places in layers:
        keys["selected"] = axes.plot(
            *places[chosen].T, "o", markersize=13, color=COLOURS[1], fillstyle="none", markeredgewidth=1.8
        )[0]
        axes.margins(0.1)
    legend(figure, list(keys.values()), list(keys))
    named = [
        int(chosen.argmax()),
        *(row for row in (hull if len(table) > 12 else range(len(table))) if not chosen[row]),
    ]
    texts = [str(rank).replace("x", "×") for rank in table["rank"]]
    line = np.linspace(points[hull[:-1]], points[hull[1:]], 40).reshape(-1, 2)
    tags = [[Tag(places[row], texts[row], clearance=5 * chosen[row]) for row in named] for _, places in layers]
    obstacles = [np.vstack([points, line]), layers[-1][1]]
    place_tags(figure, list(zip(boxes, tags, obstacles)))
    yield Picture(
        "selection",
        "Which rank?",
        f"Points are labelled by rank. The one selected has {findings.selection.rule}.",
        figure,
    )


def check_pictures(findings: Findings, tables: Mapping[str, Table]) -> Iterator[Picture]:
    problem, search = findings.problem, findings.solution.search
    modes = problem.data.modes[: len(problem.own_axes)][:6]
    tallest = max(size if size <= MOST_BARS else 10 for size in problem.data.shape[:6])
    figure, boxes = panels(len(modes), 3, max(2.6, 1 + 0.16 * tallest), 9 if len(modes) > 1 else 6.5)
    for axes, mode, labels in zip(boxes, modes, problem.data.labels):
        _level_fit(
            axes,
            tables[f"fit_{file_safe(mode)}"],
            list(map(short, labels[: MOST_BARS + 1])),
            findings.solution.fit_percent,
        )
        axes.set_title(short(mode))
    barred = [tables[f"fit_{file_safe(mode)}"] for mode, size in zip(modes, problem.data.shape) if size <= MOST_BARS]
    caption = "The dashed line is the overall fit."
    caption += " Hatched orange marks an outlying residual." * any(table["high_residual"].any() for table in barred)
    caption += " Many levels are shown as a histogram." * (len(barred) < len(modes))
    yield Picture("fit_per_level", "Fit per level", caption, figure)
    if problem.data.in_memory and problem.data.cells.size <= LARGEST_RESIDUALS:
        yield _residuals(findings)
    if not search.closed_form:
        yield _starts(findings)


def _level_fit(axes: Axes, table: Table, labels: list[str], overall: float) -> None:
    fits = np.clip(table["fit_percent"], -100, 100)
    if len(fits) > MOST_BARS:
        axes.hist(fits[~np.isnan(fits)], bins=25, range=(min(0, np.nanmin(fits)), 100), color=COLOURS[0])
        axes.set_ylabel("levels")
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    else:
        bars = axes.barh(range(len(fits)), np.nan_to_num(fits), color=COLOURS[0], height=0.7)
        for level in np.flatnonzero(table["high_residual"]):
            bars[level].set(facecolor=COLOURS[4], hatch="///")
        axes.set_yticks(range(len(fits)), [short(label, 16) for label in labels], size=8)
        axes.set(ylim=(len(fits) - 0.4, -0.6), xlim=(min(0, np.nanmin(fits)), 100))
    axes.axvline(overall, color=INK, linestyle="--", linewidth=0.9)
    axes.set_xlabel("fit (%)" if np.nanmin(table["fit_percent"]) >= -100 else "fit (%, cut off at −100)")


def _residuals(findings: Findings) -> Picture:
    model, left = findings.solution.fitted().ravel(), residuals(findings.problem, findings.solution).ravel()
    seen = np.flatnonzero(~np.isnan(left))
    drawn = seen if len(seen) <= MOST_RESIDUALS else np.random.default_rng(0).choice(seen, MOST_RESIDUALS)
    figure, (cloud, bars) = panels(2, 2, 3.3)
    few = len(drawn) < 1000
    cloud.plot(
        model[drawn],
        left[drawn],
        "o",
        markersize=3.5 if few else 2,
        markeredgewidth=0,
        alpha=0.6 if few else 0.3,
        color=COLOURS[0],
        rasterized=not few,
    )
    zero_lines(cloud, vertical=False)
    cloud.set(xlabel="fitted value", ylabel="residual")
    bars.hist(left[seen], bins=min(60, max(10, int(len(seen) ** 0.5))), color=COLOURS[0], histtype="stepfilled")
    bars.set(xlabel="residual", ylabel="cells")
    sample = f" The left panel shows {MOST_RESIDUALS:,} cells drawn at random." * (len(seen) > MOST_RESIDUALS)
    return Picture(
        "residuals", "Residuals", f"A curve or a funnel suggests a transformation, or a higher rank.{sample}", figure
    )


def _starts(findings: Findings) -> Picture:
    solution = findings.solution
    search, scale = solution.search, 100 * solution.unit / solution.ss_total
    figure, (paths, ends) = panels(2, 2, 3.3)
    for run in [*search.runs[:MOST_HISTORIES], search.best]:
        gap = np.maximum(scale * (run.history - search.best.loss), 1e-9)
        paths.semilogy(gap, color=FAINT, linewidth=0.8)
    paths.lines[-1].set(color=COLOURS[0], linewidth=2, marker="o" if search.best.iterations < 3 else "")
    paths.yaxis.set_major_formatter("{x:g}")
    paths.minorticks_off()
    paths.set(xlabel="iteration", ylabel="percentage points below the best fit")
    fits, best = 100 - scale * np.array([run.loss for run in search.runs]), np.array(search.agreeing())
    for rows, marker, colour in (best, "o", COLOURS[0]), (~best, "x", COLOURS[1]):
        ends.plot(np.flatnonzero(rows) + 1, fits[rows], marker, color=colour)
    margin = max(0.1, 0.1 * np.ptp(fits))
    ends.set(xlabel="start", ylabel="final fit (%)", ylim=(fits.min() - margin, fits.max() + margin))
    for axes in paths, ends:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    caption = (
        f"{best.sum()} of {len(best)} starts reached the best optimum (dots). Start 1 is the rational one; "
        "the blue path is the one reported."
    )
    return Picture("starts", "Convergence of the starts", caption, figure)

"""Pictures of one mode's loadings: a configuration, curves, or a dot plot."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from mlinc.algebra.products import Array
from mlinc.analysis.findings import Findings
from mlinc.analysis.rotation import configuration
from mlinc.design.read import label_numbers
from mlinc.fitting.solution import Solution
from mlinc.report.labelling import ALL_LABELLED, place_tags, tags_for
from mlinc.report.style import (
    COLOURS,
    DASHES,
    FAINT,
    MARKERS,
    MOST_VECTOR_POINTS,
    WIDTH,
    Picture,
    legend,
    panels,
    short,
    zero_lines,
)
from mlinc.table import file_safe

MOST_COMPONENTS = 8
MOST_ELLIPSES = 100
CHI_SQUARE_95 = 5.991  # with two degrees of freedom


@dataclass(frozen=True)
class View:
    """What is drawn of one mode. `sides` has the solution, and maybe the unconstrained one beside it."""

    mode: str
    labels: Sequence[str]
    names: Sequence[str]
    sides: Mapping[str, Array]
    attributes: Mapping[str, Array]
    covariances: Array | None
    weights: bool

    @property
    def own(self) -> Array:
        return next(iter(self.sides.values()))


def loadings_pictures(findings: Findings) -> Iterator[Picture]:
    """The constrained modes and the stimuli come first, since they hold the answer."""
    problem = findings.problem
    constrained = {axis for axis, _ in problem.constraints}
    for axis in sorted(findings.solution.loadings, key=lambda axis: (axis not in constrained, -axis * problem.paired)):
        view = _view(findings, axis, axis in constrained)
        positions = None if problem.paired else _positions(view)
        if positions is not None:
            yield _curves(view, positions)
        else:
            yield _configuration(view) if len(view.names) > 1 else _dots(view)


def _view(findings: Findings, axis: int, constrained: bool) -> View:
    problem, solution = findings.problem, findings.solution
    weights = problem.model.weighs(axis)

    def points(each: Solution) -> Array:
        return each.loadings[0] * each.core if weights else configuration(each, axis)

    sides = {"Constrained": points(solution)}
    if constrained and findings.comparison and findings.comparison.unconstrained:
        sides["Unconstrained"] = points(findings.comparison.unconstrained)
    covariances = findings.bootstrap.covariances.get(axis) if findings.bootstrap else None
    if covariances is not None:
        scale = np.linalg.norm(sides["Constrained"], axis=0) / np.linalg.norm(solution.loadings[axis], axis=0).clip(
            1e-300
        )
        covariances = covariances * np.outer(scale, scale)
    designs = [constraint.design for n, constraint in problem.constraints if n == axis and constraint.design]
    attributes = {name: values for design in designs for name, values in design.attributes.items()}
    names = [short(name) for name in solution.names[axis][:MOST_COMPONENTS]]
    return View(problem.data.modes[axis], problem.data.labels[axis], names, sides, attributes, covariances, weights)


def _positions(view: View) -> Array | None:
    """The labels as numbers, unless they merely count many levels whose order shows no pattern."""
    numbers = label_numbers(view.labels)
    if numbers is None or len(numbers) < 3:
        return None
    counting = len(numbers) > 24 and (np.diff(numbers) == 1).all() and numbers[0] in (0, 1)
    return (
        None
        if counting and (np.diff(view.own, axis=0) ** 2).sum() > 1.2 * len(numbers) * view.own.var(axis=0).sum()
        else numbers
    )


def _picture(view: View, title: str, caption: Sequence[str], figure: Any) -> Picture:
    sides = " The unconstrained solution is matched to the constrained one." * (len(view.sides) > 1)
    return Picture(f"loadings_{file_safe(view.mode)}", title, " ".join(caption) + sides, figure)


def _curves(view: View, positions: Array) -> Picture:
    figure, boxes = panels(len(view.sides), 2, 3.9)
    order, many = np.argsort(positions), len(positions) > MOST_VECTOR_POINTS
    for axes, (title, matrix) in zip(boxes, view.sides.items()):
        for r, colour in zip(range(len(view.names)), COLOURS):
            x, y = positions[order], matrix[order, r]
            marker = MARKERS[r] if len(x) <= 30 else None
            axes.plot(x, y, color=colour, marker=marker, markersize=4, linestyle=DASHES[r // 4], rasterized=many)
            if view.covariances is not None and matrix is view.own:
                margin = 1.96 * np.sqrt(view.covariances[order, r, r].clip(0))
                axes.fill_between(x, y - margin, y + margin, color=colour, alpha=0.18, linewidth=0, rasterized=many)
        zero_lines(axes, vertical=False)
        axes.set(xlabel=short(view.mode), ylabel="loading", title=title * (len(boxes) > 1))
        if axes is not boxes[0]:
            axes.sharey(boxes[0])
    legend(figure, boxes[0].lines[: len(view.names)], view.names)
    bands = ["Bands are 95% bootstrap intervals."] * (view.covariances is not None)
    return _picture(view, f"Loadings along {view.mode}", ["One curve per component.", *bands], figure)


def _dots(view: View) -> Picture:
    order = np.argsort(view.own[:, 0])
    shown = order if len(order) <= 30 else np.concatenate([order[:15], order[-15:]])
    figure, (axes,) = panels(1, 1, 1.4 + 0.2 * len(shown), 6.5)
    lines = [
        axes.plot(side[shown, 0], range(len(shown)), m, color=c)[0]
        for side, m, c in zip(view.sides.values(), MARKERS, COLOURS)
    ]
    if view.covariances is not None:
        axes.errorbar(
            view.own[shown, 0],
            range(len(shown)),
            xerr=1.96 * np.sqrt(view.covariances[shown, 0, 0].clip(0)),
            fmt="none",
        )
    axes.axvline(0, color=FAINT, linewidth=0.8)
    axes.grid(axis="y", color="#eeeeee")
    axes.set_yticks(range(len(shown)), [short(view.labels[level]) for level in shown])
    axes.set_xlabel(view.names[0])
    if len(lines) > 1:
        legend(figure, lines, list(view.sides))
    caption = [
        "The levels in order of their loading." if len(order) <= 30 else "The 15 highest and the 15 lowest levels."
    ]
    caption += ["Bars are 95% bootstrap intervals."] * (view.covariances is not None)
    return _picture(view, f"{'Weights' if view.weights else 'Loadings'} of {view.mode}", caption, figure)


def _configuration(view: View) -> Picture:
    rank = len(view.names)
    planes = [[r, r + 1] if r + 1 < rank else [0, r] for r in range(0, rank, 2)]
    cells = list(product(planes, view.sides.items()))
    figure, boxes = panels(len(cells), 2, 4.6 if len(cells) > 1 else 5.4, WIDTH if len(cells) > 1 else 7)
    groups, lines, keys, tagged = _groups(view), _grid(view), dict[str, Any](), []
    ellipses = view.covariances is not None and len(view.labels) <= MOST_ELLIPSES
    for axes, (plane, (title, matrix)) in zip(boxes, cells):
        points = matrix[:, plane]
        for (name, members), colour, marker in zip(groups.items(), COLOURS, MARKERS):
            keys[name] = scatter(axes, points[members], colour, marker, len(points))
            for level in np.flatnonzero(members) if ellipses and matrix is view.own else ():
                _ellipse(axes, points[level], view.covariances[level][np.ix_(plane, plane)], colour)  # type: ignore[index]
        for (name, paths), dash in zip(lines.items(), DASHES):
            for path in paths:
                (keys[f"along {short(name)}"],) = axes.plot(*points[path].T, dash, color="#888888", lw=0.8, zorder=1)
        axes.update_datalim(np.vstack([side[:, plane] for side in view.sides.values()] + [np.zeros((1, 2))]))
        finish_map(axes, view.names[plane[0]], view.names[plane[1]], title * (len(view.sides) > 1))
        tagged.append((axes, tags_for(points, view.labels), points))
    keys.pop("", None)
    if keys:
        legend(figure, list(keys.values()), list(keys))
    place_tags(figure, tagged)
    caption = [
        "Direction shows which dimensions a subject stresses; length, how well it is fitted."
        if view.weights
        else "Both axes have the same scale."
    ]
    caption += ["Lines join levels that differ in one attribute only."] * bool(lines)
    caption += ["Ellipses are 95% bootstrap confidence regions."] * ellipses
    caption += ["Where levels crowd, the outermost are labelled."] * (len(view.labels) > ALL_LABELLED)
    return _picture(view, f"{'Weights' if view.weights else 'Configuration'} of {view.mode}", caption, figure)


def scatter(axes: Axes, points: Array, colour: str, marker: str, count: int) -> Any:
    size, alpha = (5.5, 1.0) if count <= 100 else (3.5, 0.6) if count <= MOST_VECTOR_POINTS else (1.5, 0.25)
    style: dict[str, Any] = {
        "markersize": size,
        "alpha": alpha,
        "markeredgewidth": 0,
        "rasterized": count > MOST_VECTOR_POINTS,
    }
    if count > MOST_VECTOR_POINTS:  # a faint dot shows only in a crowd
        outermost = points[np.argsort(-np.abs(points).max(axis=1))[:200]]
        axes.plot(*outermost.T, marker, color=colour, markersize=3, markeredgewidth=0)
    return axes.plot(*points.T, marker, color=colour, **style)[0]


def finish_map(axes: Axes, horizontal: str, vertical: str, title: str) -> None:
    zero_lines(axes)
    axes.margins(0.14)
    axes.set_aspect("equal", adjustable="datalim")
    axes.locator_params(nbins=5)
    axes.set(xlabel=horizontal, ylabel=vertical, title=title)


def _ellipse(axes: Axes, centre: Array, covariance: Array, colour: str) -> None:
    variances, directions = np.linalg.eigh(covariance)
    height, width = 2 * np.sqrt(CHI_SQUARE_95 * variances.clip(0))
    angle = np.degrees(np.arctan2(directions[1, 1], directions[0, 1]))
    axes.add_patch(
        Ellipse(
            tuple(centre), width, height, angle=angle, facecolor=(colour, 0.1), edgecolor=(colour, 0.5), linewidth=0.6
        )
    )


def _in_order(values: Array) -> list[Any]:
    """The distinct values: numbers by size, and categories as they first appear."""
    return list(dict.fromkeys(values.tolist() if values.dtype == object else np.sort(values).tolist()))


def _groups(view: View) -> dict[str, Array]:
    """The levels by the first attribute that has few values, each with its text for the legend."""
    for name, values in sorted(view.attributes.items(), key=lambda item: item[1].dtype != object):
        if 1 < len(kinds := _in_order(values)) <= min(len(COLOURS), len(values) / 2):
            return {
                f"{short(name, 16)} {short(kind) if isinstance(kind, str) else f'{kind:g}'}": values == kind
                for kind in kinds
            }
    return {"": np.ones(len(view.labels), bool)}


def _grid(view: View) -> dict[str, list[list[int]]]:
    """For a factorial design, per attribute the runs of levels along it (Figure 1 of the CANDELINC paper)."""
    rows = list(zip(*(values.tolist() for values in view.attributes.values())))
    if not 2 <= len(view.attributes) <= 3 or len(set(rows)) < len(rows) or len(rows) > 100:
        return {}
    lines = {}
    for place, name in enumerate(view.attributes):
        runs: dict[tuple[Any, ...], list[int]] = {}
        order = _in_order(view.attributes[name])
        for _, level in sorted((order.index(row[place]), level) for level, row in enumerate(rows)):
            runs.setdefault(rows[level][:place] + rows[level][place + 1 :], []).append(level)
        lines[name] = [run for run in runs.values() if len(run) > 1]
    joined = {name: paths for name, paths in lines.items() if sum(map(len, paths)) >= len(rows) / 2}
    return joined if len(joined) > 1 else {}

"""Pictures of the core: DEDICOM's relations, and the planes and joint plots of TUCKALS."""

from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from mlinc.algebra.products import Array
from mlinc.analysis.findings import Findings
from mlinc.report.labelling import place_tags, tags_for
from mlinc.report.loadings import finish_map, scatter
from mlinc.report.style import COLOURS, INK, MARKERS, Picture, heat_map, legend, panels, short

MOST_PLANES = 6
MOST_ARROWS = 12


def core_pictures(findings: Findings) -> Iterator[Picture]:
    """The figures that the model says suit it."""
    drawers = {"relations": _relations, "core_planes": _tucker}
    for name in findings.problem.model.pictures:
        yield from drawers[name](findings)


def _planes(
    name: str,
    title: str,
    caption: str,
    planes: Array,
    titles: Sequence[str],
    names: Sequence[Sequence[str]],
    axis_names: Sequence[str],
) -> Picture:
    """Heat maps on one colour scale; of many planes, the largest."""
    shown = np.sort(np.argsort(-(planes**2).sum(axis=(1, 2)), kind="stable")[:MOST_PLANES])
    columns = 2 if len(shown) == 4 else min(3, len(shown))
    figure, boxes = panels(
        len(shown), columns, min(3.2, 1.2 + 2 * planes.shape[1] / planes.shape[2]), 3 * columns + 0.6 * (columns < 3)
    )
    for axes, plane in zip(boxes, shown):
        heat_map(axes, planes[plane], names[0], names[1], max(np.abs(planes).max(), 1e-300))
        axes.set(title=short(titles[plane], 32), ylabel=short(axis_names[0]), xlabel=short(axis_names[1]))
    return Picture(
        name,
        title,
        caption + f" These are the {MOST_PLANES} largest of {len(planes):,}." * (len(planes) > MOST_PLANES),
        figure,
    )


def _relations(findings: Findings) -> Iterator[Picture]:
    solution, data = findings.solution, findings.problem.data
    names, stack = list(solution.names[solution.ways - 2]), solution.core.reshape(-1, *solution.core.shape[-2:])
    relations = solution.common_core(0)[0] if solution.ways == 3 else solution.core
    figure, (left, right) = panels(2, 2, 4.2)
    heat_map(left, relations, names, names, max(np.abs(relations).max(), 1e-300))
    left.set(ylabel=f"from ({short(data.modes[-2])})", xlabel=f"to ({short(data.modes[-1])})")
    _flows(right, relations, names)
    caption = (
        "Left: R, with red for positive and blue for negative. Right: the relations between different types as arrows, "
        "as wide as they are strong and dashed if negative. Unequal arrows between two types are the asymmetry."
    )
    averaged = " R is averaged over the slices." * (len(stack) > 1 and np.allclose(relations, stack.mean(axis=0)))
    yield Picture("relations", "Relations between the types", caption + averaged, figure)
    if len(stack) > 1:
        caption = "Each slice's relations, on one colour scale."
        yield _planes(
            "slices", f"Relations per {data.modes[0]}", caption, stack, data.labels[0], [names, names], ["from", "to"]
        )


def _flows(axes: Axes, relations: Array, names: Sequence[str]) -> None:
    angles = np.pi / 2 - 2 * np.pi * (np.arange(len(names)) - 0.5 * (len(names) == 2)) / len(names)
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    pairs = sorted(permutations(range(len(names)), 2), key=lambda pair: -abs(relations[pair]))[:MOST_ARROWS]
    for source, sink in pairs:
        value, strongest = relations[source, sink], max(abs(relations[pairs[0]]), 1e-300)
        colour, width = COLOURS[int(value > 0)], 0.6 + 4.5 * abs(value) / strongest
        ends = tuple(places[source]), tuple(places[sink])
        shape: dict[str, Any] = {
            "connectionstyle": "arc3,rad=0.16",
            "shrinkA": 26,
            "shrinkB": 26,
            "mutation_scale": 10 + 2 * width,
        }
        line: dict[str, Any] = {
            "color": colour,
            "linewidth": width,
            "linestyle": "-" if value > 0 else (0, (2, 1)),
            "joinstyle": "miter",
            "capstyle": "butt",
        }
        axes.add_patch(FancyArrowPatch(ends[0], ends[1], arrowstyle="-|>", **shape, **line))
        if len(names) <= 3:  # more types have arrows that cross
            step = places[sink] - places[source]
            spot = places[source] + 0.42 * step + (0.08 + 0.15 / np.linalg.norm(step)) * np.array([step[1], -step[0]])
            axes.text(
                spot[0], spot[1], f"{value:.3g}".replace("-", "−"), ha="center", va="center", size=8.5, color=colour
            )
    for (x, y), name in zip(places, names):
        axes.text(
            x,
            y,
            name,
            ha="center",
            va="center",
            color=INK,
            bbox={"boxstyle": "circle,pad=0.4", "fc": "#f2f2f2", "ec": "#666666"},
        )
    axes.set(xlim=(-1.3, 1.3), ylim=(places[:, 1].min() - 0.5, places[:, 1].max() + 0.4), aspect="equal")
    axes.set_axis_off()


def _tucker(findings: Findings) -> Iterator[Picture]:
    problem, solution = findings.problem, findings.solution
    if len(solution.loadings) < 2:
        return
    pair, data = solution.plane_axes, problem.data
    planes, modes = solution.planes(*pair), [data.modes[axis] for axis in pair]
    others = ":".join(mode for mode in data.modes if mode not in modes)
    titles = [f"{others} {name}" for name in solution.plane_names(pair, data.labels)]
    caption = "A large cell says that its components act together. Red is positive and blue negative, on one scale."
    yield _planes("core", "Planes of the core", caption, planes, titles, [solution.names[axis] for axis in pair], modes)
    if min(planes.shape[1:]) < 2:
        return
    shown = np.sort(np.argsort(-(planes**2).sum(axis=(1, 2)), kind="stable")[:2])
    figure, boxes = panels(len(shown), 2, 4.8)
    tagged = []
    for axes, plane in zip(boxes, shown):
        sides = [side[:, :2] for side in solution.joint_plot(pair, planes[plane])]
        keys = [scatter(axes, side, colour, marker, len(side)) for side, colour, marker in zip(sides, COLOURS, MARKERS)]
        finish_map(axes, "axis 1", "axis 2", short(titles[plane], 40))
        tags = [tags_for(side, data.labels[axis], colour, 12) for side, axis, colour in zip(sides, pair, COLOURS)]
        tagged.append((axes, [tag for side in sorted(tags, key=len) for tag in side], np.vstack(sides)))
    legend(figure, keys, [short(mode) for mode in modes])
    place_tags(figure, tagged)
    caption = (
        "For the largest planes of the core. "
        "Two levels that lie far out in the same direction have a high value together."
    )
    yield Picture("joint_plot", f"Joint plots of {modes[0]} and {modes[1]}", caption, figure)

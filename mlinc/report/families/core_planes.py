"""A core that links the components of several modes: its planes, and their joint plots."""

from collections.abc import Iterator, Sequence
from itertools import combinations

from mlinc.report import charts
from mlinc.report.colouring import Colouring
from mlinc.report.drawing.colours import BLUE, RED
from mlinc.report.drawing.figure import Figure, Key
from mlinc.report.drawing.lettering import short
from mlinc.report.drawing.tags import tags_for
from mlinc.report.picture import Picture, Results, caption

MOST_PLANES = 6
MOST_JOINT_PLOTS = 2
MOST_NAMED = 12  # of each mode's levels, where they are many


def pictures(results: Results) -> Iterator[Picture]:
    """Of a stack of square tables the pair comes first, even where the result files are of other planes."""
    solution, labels = results.solution, results.problem.data.labels
    if len(solution.loadings) < 2:
        return
    square = [pair for pair in combinations(sorted(solution.loadings), 2) if _same(*(labels[n] for n in pair))]
    if square and set(square[-1]) != set(solution.plane_axes):
        yield from _planes(results, square[-1], "_pair")
    yield from _planes(results, solution.plane_axes, "")


def _same(rows: Sequence[str], columns: Sequence[str]) -> bool:
    return len(rows) == len(columns) and set(rows) == set(columns)


def _planes(results: Results, pair: Sequence[int], suffix: str) -> Iterator[Picture]:
    solution, data = results.solution, results.problem.data
    planes, modes = solution.planes(*pair), [data.modes[axis] for axis in pair]
    others = ":".join(mode for mode in data.modes if mode not in modes)
    titles = [f"{others} {name}" for name in solution.plane_names(pair, data.labels)]
    shown = charts.largest(planes, MOST_PLANES)
    text = caption(
        "A large cell says that its components act together. Red is positive and blue negative, on one scale.",
        f"These are the {MOST_PLANES} largest of {len(planes):,}." if len(planes) > MOST_PLANES else "",
    )
    figure = charts.heat_maps(planes[shown], [titles[n] for n in shown], [solution.names[n] for n in pair], modes)
    yield Picture(f"core{suffix}", f"Planes of the core, {modes[0]} by {modes[1]}", text, figure)
    if min(planes.shape[1:]) > 1:
        text = caption(
            "For the largest planes of the core." if len(planes) > MOST_JOINT_PLOTS else "",
            f"In its plane, a level of {modes[0]} and one of {modes[1]} that lie far out in the same direction have a "
            "high value together. Where the plane's component has a negative loading, that value is low.",
        )
        figure = _joint_plots(results, pair, titles)
        yield Picture(f"joint_plot{suffix}", f"Joint plots of {modes[0]} and {modes[1]}", text, figure)


def _joint_plots(results: Results, pair: Sequence[int], titles: Sequence[str]) -> Figure:
    planes, panels, legend = results.solution.planes(*pair), [], dict[str, Key]()
    for plane in charts.largest(planes, MOST_JOINT_PLOTS):
        panel, tags = charts.map_panel("axis 1", "axis 2", short(titles[plane], 40)), []
        sides = zip(pair, results.solution.joint_plot(pair, planes[plane]), (BLUE, RED), ("circle", "square"))
        for axis, points, colour, marker in sides:
            view = results.views[axis]
            (dots,) = Colouring.plain(len(points), colour, marker).dots(points[:, :2])
            legend[short(view.mode)] = dots
            panel.add(dots)
            tags.append(tags_for(points[:, :2], view.labels, colour, MOST_NAMED))
        panel.tags = [tag for side in sorted(tags, key=len) for tag in side]
        panels.append(panel)
    return Figure(panels, 2, 280, charts.width_for(len(panels), 400), legend)

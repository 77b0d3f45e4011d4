"""Maps with outside variables in them: the biplot of a constrained matrix, and attributes fitted to free loadings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.attribute_fit import centroids
from mlinc.analysis.rotation import configuration
from mlinc.data.attributes import Attribute
from mlinc.design.constraint import Design
from mlinc.report import charts
from mlinc.report.colouring import Colouring
from mlinc.report.drawing.colours import BLACK, FAINT, FRAME, PINK
from mlinc.report.drawing.figure import WIDTH, Figure, Key
from mlinc.report.drawing.lettering import short
from mlinc.report.drawing.panel import Panel
from mlinc.report.drawing.shapes import Dots, Line, at
from mlinc.report.drawing.tags import Tag, tags_for
from mlinc.report.picture import Picture, Results, caption
from mlinc.report.view import View
from mlinc.table import Table

MOST_ARROWS = 12  # more cannot be told apart, so the longest are kept
MOST_CATEGORIES = 12  # of one factor; more centroids would be a second cloud of points
MOST_CENTROIDS = 24
MOST_AXES = 4
MOST_NAMED = 15  # of many rows, or of many columns
REACH = 0.9  # of the longest arrow, as a share of the furthest point
CENTROIDS = "A centroid is the mean of a category's levels."
COLUMN_COLOUR = "#a23b72"  # the palette's pink, darkened so that text in it can be read
SPARE_COLOUR = "#663300"  # a brown outside the palette, for the columns where a group of rows is pink


@dataclass(frozen=True, eq=False)
class Overlay:
    """Arrows from an `origin`, and centroids, by their texts. Each has an entry per component."""

    origin: Array
    arrows: Mapping[str, Array] = field(default_factory=dict)
    centroids: Mapping[str, Array] = field(default_factory=dict)

    def draw(self, panel: Panel, plane: list[int], points: Array) -> None:
        """The longest arrow reaches nearly as far as the furthest of the `points`."""
        reach = REACH * _reach((points - self.origin)[:, plane])
        origin, arrows = self.origin[plane], {text: arrow[plane] for text, arrow in self.arrows.items()}
        lengths = {text: float(np.linalg.norm(arrow)) for text, arrow in arrows.items()}
        for text in sorted(filter(lengths.get, arrows), key=lambda text: -lengths[text])[:MOST_ARROWS]:
            tip = origin + arrows[text] * reach / max(lengths.values())
            panel.add(Line(at(origin, tip), BLACK, 1.1, arrow=True))
            panel.tags.append(Tag(tip, text, BLACK, bold=True))
        for text, place in list(self.centroids.items())[:MOST_CENTROIDS]:
            panel.add(Dots(at(place[plane]), BLACK, "diamond", 7))
            panel.tags.append(Tag(place[plane], text, BLACK, 2, bold=True))

    @property
    def legend(self) -> dict[str, Key]:
        keys: dict[str, Key] = {"numeric variable": Line(at(), BLACK, 1.1, arrow=True)} if self.arrows else {}
        return keys | ({"centroid of a category": Dots(at(), BLACK, "diamond", 7)} if self.centroids else {})


def _reach(points: Array) -> float:
    return float(np.linalg.norm(points, axis=1).max()) or 1.0


# The biplot


@dataclass(frozen=True, eq=False)
class Cloud:
    """The rows or the columns of a biplot. `ink` is for their labels, and `reading` says how to read them."""

    mode: str
    labels: Sequence[str]
    points: Array
    colouring: Colouring
    ink: str
    reading: str
    overlay: Overlay

    @property
    def legend(self) -> dict[str, Key]:
        own = self.colouring.legend or {short(self.mode): self.colouring.dots(self.points)[0]}
        return own | self.overlay.legend


def biplot(results: Results) -> Iterator[Picture]:
    """The rows are the levels of the first mode with a design."""
    designed = [axis for axis, view in results.views.items() if view.designs and len(view.names) > 1]
    if results.problem.ways != 2 or not results.solution.diagonal or not designed:
        return
    view, names = results.views[designed[0]], _axis_names(results, results.views[designed[0]])
    points = view.points if results.problem.paired else view.points / _spreads(view.points, view, centred=False)
    colouring = view.colouring if view.coloured else Colouring.plain(len(points))
    reading = f"Each {view.mode} stands where its design puts it (its linear-combination score)."
    rows = Cloud(view.mode, view.labels, points, colouring, FRAME, reading, _terms(view, points))
    columns = _averages(results, view) if results.problem.paired else _columns(results, designed[0], points)
    clouds = [rows, columns] if columns else [rows]
    panels = [_biplot_panel(clouds, plane, names) for plane in charts.planes_of(min(len(names), MOST_AXES))]
    legend = {text: key for cloud in clouds for text, key in cloud.legend.items()}
    arrows = "An arrow shows a variable's correlation with each axis, times that axis's spread, on a common scale."
    text = caption(
        *(sentence for cloud in clouds for sentence in (cloud.reading, cloud.colouring.in_words)),
        arrows if any(cloud.overlay.arrows for cloud in clouds) else "",
        CENTROIDS if any(cloud.overlay.centroids for cloud in clouds) else "",
    )
    title = "Biplot of " + " and ".join(cloud.mode for cloud in clouds)
    yield Picture("biplot", title, text, Figure(panels, 1, 400, WIDTH - 50, legend))


def _biplot_panel(clouds: Sequence[Cloud], plane: list[int], names: Sequence[str]) -> Panel:
    """The rows lie on top of the columns. The design's terms get their labels first, and the columns last."""
    panel = charts.map_panel(names[plane[0]], names[plane[1]])
    for cloud in reversed(clouds):
        panel.add(*cloud.colouring.dots(cloud.points[:, plane]))
        panel.bar = cloud.colouring.bar or panel.bar
    for cloud in clouds:
        cloud.overlay.draw(panel, plane, clouds[0].points)
    for cloud in clouds:
        panel.tags += tags_for(cloud.points[:, plane], cloud.labels, cloud.ink, MOST_NAMED)
    return panel


def _spreads(points: Array, view: View, *, centred: bool = True) -> Array:
    """The root mean square of each column, or 1 if that is 0."""
    deviations = points - np.average(points, axis=0, weights=view.weighting) if centred else points
    spreads = np.sqrt(np.average(deviations**2, axis=0, weights=view.weighting))
    return np.asarray(np.where(spreads > 0, spreads, 1))


def _columns(results: Results, axis: int, rows: Array) -> Cloud:
    """The columns take the sizes of the components, as in vegan's scaling 2."""
    own, view = results.views[axis], results.views[1 - axis]
    points = view.points * results.solution.core * _spreads(own.points, own, centred=False)
    points = points * _reach(rows[:, :2]) / _reach(points[:, :2])
    reading = (
        f"Over all axes, the inner product of a {own.mode} and a {view.mode} is proportional to their fitted value."
    )
    stars, ink = _stars(len(points), own)
    colouring = view.colouring if view.coloured else stars
    return Cloud(view.mode, view.labels, points, colouring, ink, reading, _terms(view, points))


def _stars(count: int, rows: View) -> tuple[Colouring, str]:
    """The columns' markers and the ink of their labels, in a colour that no row has."""
    if rows.coloured and any(group.colour == PINK for group in rows.colouring.groups):
        return Colouring.plain(count, SPARE_COLOUR, "star"), SPARE_COLOUR
    return Colouring.plain(count, PINK, "star"), COLUMN_COLOUR


def _averages(results: Results, rows: View) -> Cloud | None:
    """Distances have lost the columns. If those hold amounts, each goes to the mean of the rows that have it."""
    raw, history = results.findings.study.raw, results.problem.target.history
    if len(raw.shape) != 2 or len(set(history.sources)) != 1 or not raw.in_memory or not (raw.values >= 0).all():
        return None
    source = history.sources[0]
    amounts = np.moveaxis(raw.values, source, 0)[history.levels[0]]
    mode, names = raw.modes[1 - source], raw.labels[1 - source]
    dropped = history.dropped(mode)
    kept = np.array([name not in dropped for name in names])
    if not len(present := np.flatnonzero(kept & (amounts.sum(axis=0) > 0))):
        return None
    points = (amounts[:, present] / amounts[:, present].sum(axis=0)).T @ rows.points
    labels = [names[level] for level in present.tolist()]
    reading = f"Each {mode} is added at the mean of those points, weighted by its values as they were read."
    colouring, ink = _stars(len(points), rows)
    return Cloud(mode, labels, points, colouring, ink, reading, Overlay(np.zeros(points.shape[1])))


def _terms(view: View, points: Array) -> Overlay:
    weights = np.ones(len(points)) if view.weighting is None else view.weighting
    origin, arrows, places = np.average(points, axis=0, weights=weights), {}, dict[str, Array]()
    for variable in (variable for design in view.designs for variable in _variables(design)):
        name = short(variable.name, 20)
        if variable.kind != "factor" and np.ptp(variable.values) > 0:
            standard = (variable.values - np.average(variable.values, weights=weights))[:, None]
            arrows[name] = np.average(standard / _spreads(standard, view) * points, axis=0, weights=weights)
        elif variable.kind == "factor" and len(variable.categories) <= MOST_CATEGORIES:
            fits = centroids(variable, points, weights, least_per_category=1)
            places |= {f"{name} {short(fit.category, 20)}": fit.place for fit in fits}
    return Overlay(origin, arrows, places)


def _variables(design: Design) -> list[Attribute]:
    """A design without a formula has only its columns."""
    if design.formula:
        return list(design.variables.values())
    return [Attribute(name, "number", column) for name, column in zip(design.columns, np.asarray(design.matrix).T)]


def _axis_names(results: Results, view: View) -> list[str]:
    """With each axis's share: of the inertia for scalar products, and else of the sum of squares."""
    fit, shares, whole = next(results.tables["fit"].rows()), results.tables["components"]["share_percent"], ""
    if fit.get("trace_percent") is not None:
        sizes = np.average(view.points**2, axis=0, weights=view.weighting)
        shares, whole = fit["trace_percent"] * sizes / sizes.sum(), " of inertia"
    return [f"{name} ({share:.1f}%{whole})" for name, share in zip(view.names, shares)]


# Attributes of a free mode


def attribute_pictures(results: Results) -> Iterator[Picture]:
    for axis, view in results.views.items():
        if (table := results.of_mode("attribute_fit", axis)) is None or len(view.names) < 2:
            continue
        scale = np.linalg.norm(view.points, axis=0) / np.linalg.norm(configuration(results.solution, axis), axis=0)
        overlay = _fitted(table, view, np.where(scale > 0, scale, 1))
        if overlay.arrows or overlay.centroids:
            yield _attributes(view, overlay)


def _fitted(table: Table, view: View, scale: Array) -> Overlay:
    """`scale` takes the table's coordinates to those that are drawn."""
    attributes, categories, _, fits, *columns = table.columns.values()
    arrows, places, coordinates = {}, {}, np.column_stack(columns)
    for row in np.argsort(np.negative(fits), kind="stable"):
        name = short(attributes[row], 20)
        if categories[row] is None:
            slopes = coordinates[row] / scale
            arrows[f"{name} (R² {fits[row]:.2f})"] = fits[row] ** 0.5 * slopes / (np.linalg.norm(slopes) or 1)
        elif attributes.count(attributes[row]) <= MOST_CATEGORIES:
            places[f"{name} {short(categories[row], 20)}"] = coordinates[row] * scale
    return Overlay(np.average(view.points, axis=0, weights=view.weighting), arrows, places)


def _attributes(view: View, overlay: Overlay) -> Picture:
    panels, colouring = [], Colouring.plain(len(view.labels), FAINT)
    planes = charts.planes_of(min(len(view.names), MOST_AXES))
    for plane in planes:
        panel = charts.map_panel(view.names[plane[0]], view.names[plane[1]])
        panel.add(*colouring.dots(view.points[:, plane]))
        overlay.draw(panel, plane, view.points)
        panels.append(panel)
    arrows = (
        "An arrow points where its attribute rises fastest. Within a panel, its length is proportional to the root "
        "of R², less what lies along other components."
    )
    text = caption(
        "These attributes were related to the loadings after the fit. Grey dots are the levels.",
        arrows if overlay.arrows else "",
        CENTROIDS if overlay.centroids else "",
    )
    figure = Figure(panels, 2, 280, WIDTH if len(panels) > 1 else 480, overlay.legend)
    return Picture(f"attributes_{view.suffix}", f"Attributes of {view.mode}", text, figure)

"""Do outside variables explain a free solution? Each attribute of a mode is regressed on its loadings.

This is the property fitting of multidimensional scaling, and `envfit` in vegan.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.answer import Answer
from mlinc.analysis.rotation import configuration
from mlinc.data.attributes import Attribute
from mlinc.errors import InputError, quoted
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.table import Table, file_safe

FLAT = 1e-9  # a spread below this share of the values themselves is rounding


@dataclass(frozen=True, eq=False)
class AttributeFit:
    """`place` has an entry per component: a number's direction, of length 1, or a category's centroid."""

    attribute: str
    category: str | None
    levels: int
    r_squared: float
    place: Array


def attribute_fits(problem: Problem, solution: Solution) -> Answer:
    """A table for each mode that has loadings and attributes, but no design."""
    designed = {axis for axis, constraint in problem.constraints if constraint.design}
    tables, methods = {}, []
    for axis in sorted(solution.loadings.keys() - designed):
        mode, names = problem.data.modes[axis], problem.data.attribute_names(axis)
        if len(solution.loadings[axis]) != problem.data.shape[axis]:  # it has no one row of loadings per level
            continue
        if fits := list(_fits(problem, configuration(solution, axis), axis, names)):
            tables[f"attribute_fit_{file_safe(mode)}"] = _table(fits, list(solution.names[axis]))
            used = {fit.attribute for fit in fits}
            unused = [name for name in names if name not in used]
            but = f", except {quoted(unused, 5)} (constant, unreadable, or with too few levels)" if unused else ""
            methods.append(f"After the fit, each attribute of {mode} was related to its loadings{but}.")
    return Answer(tables, methods=methods)


def _fits(problem: Problem, points: Array, axis: int, names: list[str]) -> Iterator[AttributeFit]:
    """Levels count by their weights in the mode's metric, as in a correspondence analysis."""
    metric = problem.metrics.get(axis)
    weights = metric if metric is not None and metric.ndim == 1 else np.ones(len(points))
    for name in names:
        try:
            attribute = problem.data.attribute(axis, name, ("attributes", problem.data.modes[axis]), blanks=True)
        except InputError:  # the job did not ask for this column, so it may hold anything
            continue
        fit = centroids if attribute.kind == "factor" else direction
        yield from fit(attribute, points, weights)


def direction(attribute: Attribute, points: Array, weights: Array) -> list[AttributeFit]:
    """The b of y = a + X b, at length 1, for the levels × components X. Nothing, if any y would fit or y is flat."""
    known = np.isfinite(attribute.values) & (weights > 0)
    values, points, weights = attribute.values[known], points[known], weights[known]
    if len(values) < points.shape[1] + 2 or np.ptp(values) <= FLAT * np.abs(values).max():
        return []
    x, y = _deviations(points, weights), _deviations(values[:, None] / np.abs(values).max(), weights)[:, 0]
    sizes = np.linalg.norm(x, axis=0)
    varies = sizes > FLAT * np.sqrt(weights @ points**2)
    slopes = np.zeros(len(sizes))
    slopes[varies] = np.linalg.lstsq(x[:, varies] / sizes[varies], y, rcond=FLAT)[0] / sizes[varies]
    r_squared = min(float(((x @ slopes) ** 2).sum() / (y @ y)), 1.0)
    return [AttributeFit(attribute.name, None, len(y), r_squared, slopes / (np.linalg.norm(slopes) or 1))]


def centroids(attribute: Attribute, points: Array, weights: Array, least_per_category: int = 2) -> list[AttributeFit]:
    """Each category's mean, and the share of the points' spread that lies between the means.

    Nothing for an identifier, which has too few levels per category on average.
    """
    places = {category: place for place, category in enumerate(attribute.categories)}
    codes = np.array([places.get(value, -1) for value in attribute.values])
    known = (codes >= 0) & (weights > 0)
    present, codes, counts = np.unique(codes[known], return_inverse=True, return_counts=True)
    if not 2 <= len(present) <= len(codes) / least_per_category:
        return []
    points, weights = points[known], weights[known]
    means = np.column_stack([np.bincount(codes, weights * x) for x in points.T]) / np.bincount(codes, weights)[:, None]
    total = (_deviations(points, weights) ** 2).sum()
    if total <= FLAT**2 * (weights @ points**2).sum():
        return []
    r_squared = min(float((_deviations(means[codes], weights) ** 2).sum() / total), 1.0)
    return [
        AttributeFit(attribute.name, attribute.categories[category], int(count), r_squared, mean)
        for category, count, mean in zip(present, counts, means)
    ]


def _deviations(matrix: Array, weights: Array) -> Array:
    """From the weighted mean, times the roots of the weights."""
    return np.asarray((matrix - np.average(matrix, axis=0, weights=weights)) * np.sqrt(weights)[:, None])


def _table(fits: list[AttributeFit], components: list[str]) -> Table:
    about = {name: [getattr(fit, name) for fit in fits] for name in ("attribute", "category", "levels", "r_squared")}
    return Table.labelled(about, dict(zip(components, np.array([fit.place for fit in fits]).T)))

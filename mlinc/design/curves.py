"""Bases for smooth functions of one variable, each as levels × columns.

The first `known` values of x are the fit's own, and they alone fix the knots and the orthogonalisation.
Any further values are new levels, which get the same functions.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.expressions.syntax import Fault


def polynomials(x: Array, known: int, degree: int) -> Array:
    """R's `poly`: orthonormal over the known values, and orthogonal to a constant.

    Each is x times the one before, less its part in all earlier ones. Powers of x would lose the digits of a date.
    """
    if degree >= (distinct := len(np.unique(x[:known]))):
        raise Fault(f"asks for a polynomial of degree {degree} in {distinct} distinct value(s). Lower the degree.")
    x, columns = x - x[:known].mean(), np.full((len(x), degree + 1), known**-0.5)
    for power in range(1, degree + 1):
        column, earlier = x * columns[:, power - 1], columns[:, :power]
        for _ in range(2):  # the second pass removes what rounding left in the first
            column = column - earlier @ (column[:known] @ earlier[:known])
        columns[:, power] = column / np.linalg.norm(column[:known])
    return columns[:, 1:]


@dataclass(frozen=True)
class Knots:
    lower: float
    inner: Array
    upper: float

    @classmethod
    def at_quantiles(cls, x: Array, count: int, lower: float, upper: float) -> "Knots":
        inside = x[(x >= lower) & (x <= upper)]
        if not len(inside):
            raise Fault("has a spline whose bounds hold none of its values. Widen them.")
        return cls(lower, np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1]), upper)

    def splines(self, degree: int) -> Any:
        """All B-splines on these knots, as one function."""
        from scipy.interpolate import BSpline

        knots = np.pad(np.r_[self.lower, self.inner, self.upper], degree, mode="edge")
        return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def b_splines(x: Array, knots: Knots, degree: int) -> Array:
    """R's `bs` with its intercept. Beyond the bounds it is not defined."""
    if (outside := (x < knots.lower) | (x > knots.upper)).any():
        span = f"{x[outside][0]:g} lies outside {knots.lower:g} to {knots.upper:g}"
        raise Fault(f"cannot be computed: {span}, the range of its B-spline. ns() goes on beyond its range.")
    columns = np.asarray(knots.splines(degree)(x))
    if empty := int((knots.inner == knots.upper).sum()):  # intervals at the end, where SciPy would give all splines 0
        columns[x == knots.upper] = np.eye(columns.shape[1])[-1 - empty]
    return columns


def natural_splines(x: Array, knots: Knots, *, intercept: bool) -> Array:
    """R's `ns`: the combinations of cubic B-splines that have no curvature at the bounds."""
    if np.isin(knots.inner, (knots.lower, knots.upper)).any():
        raise Fault("has a natural spline with a knot on its bound, as many values are equal. Lower df, or give knots.")
    splines, first = knots.splines(3), int(not intercept)
    curvature = splines([knots.lower, knots.upper], 2)[:, first:]
    return np.asarray(_straight_beyond(splines, x, knots)[:, first:] @ np.linalg.qr(curvature.T, "complete").Q[:, 2:])


def cardinal_splines(x: Array, knots: Knots) -> Array:
    """mgcv's `cr`: for each knot, the natural cubic spline that is 1 there and 0 at the others."""
    from scipy.interpolate import CubicSpline

    places = np.r_[knots.lower, knots.inner, knots.upper]
    if not (np.diff(places) > 0).all():
        raise Fault("has a cr() whose knots are not all different. Lower df, or give other knots.")
    return _straight_beyond(CubicSpline(places, np.eye(len(places)), bc_type="natural"), x, knots)


def _straight_beyond(splines: Any, x: Array, knots: Knots) -> Array:
    nearest = x.clip(knots.lower, knots.upper)
    return np.asarray(splines(nearest) + (x - nearest)[:, None] * splines(nearest, 1))

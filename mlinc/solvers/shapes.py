"""The nearest column that rises, falls, or has one peak along a mode's levels."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mlinc.algebra.products import Array

Kind = Literal["increasing", "decreasing", "unimodal"]


@dataclass(frozen=True, eq=False)
class Shape:
    """`order` lists the levels in the order along which the shape holds."""

    kind: Kind
    order: Array

    def take(self, levels: Array) -> "Shape":
        """The shape along a sample of the levels, which keep their order."""
        places = np.argsort(self.order)
        return Shape(self.kind, np.argsort(places[levels], kind="stable"))

    def nearest(self, column: Array, weights: Array, *, nonnegative: bool) -> Array:
        """The column of this shape that is nearest in weighted least squares, by isotonic regression.

        If it is to be `nonnegative` too, the caller clips it at 0; only the place of a peak depends on that.
        """
        from scipy.optimize import isotonic_regression

        values, weights = column[self.order], weights[self.order]
        if not np.isfinite(values).all():
            return column  # a trial that has overflowed, and is about to be rejected
        if self.kind == "unimodal":
            rising = _best_split(values, weights, nonnegative)
        else:
            rising = len(values) if self.kind == "increasing" else 0
        fitted = np.empty_like(column)
        for part, increasing in (slice(0, rising), True), (slice(rising, None), False):
            if len(values[part]):
                fitted[self.order[part]] = isotonic_regression(
                    values[part], weights=weights[part], increasing=increasing
                ).x
        return fitted

    def upside_down(self, column: Array) -> bool:
        """Whether the column would come nearer to this shape with the other sign."""
        ones = np.ones(len(column))
        own, other = (np.linalg.norm(each - self.nearest(each, ones, nonnegative=False)) for each in (column, -column))
        return bool(other < own)

    def bounds(self, basis: Array, near: Array) -> list[Array]:
        """Matrices B such that `basis` t has this shape if B t ≥ 0 for one of them.

        One peak is one cone for each place of the peak. Those tried are at and beside the peaks of the columns `near`.
        """
        rises = np.diff(basis[self.order], axis=0)
        if self.kind != "unimodal":
            return [rises if self.kind == "increasing" else -rises]
        peaks = {int(peak) + shift for peak in near[:, self.order].argmax(axis=1) for shift in (-1, 0, 1)}
        steps = np.arange(len(rises))[:, None]
        return [np.where(steps < peak, rises, -rises) for peak in sorted(peaks) if 0 <= peak < len(basis)]


def _best_split(values: Array, weights: Array, nonnegative: bool) -> int:
    """How many values the rising part of the best unimodal fit has (Stout, 2008)."""
    signs = np.sign(np.diff(values))
    if (np.diff(signs[signs != 0]) <= 0).all():  # there is only one peak already
        return int(values.argmax()) + 1
    rising = _prefix_fits(values.tolist(), weights.tolist(), nonnegative)
    falling = _prefix_fits(values[::-1].tolist(), weights[::-1].tolist(), nonnegative)
    return int(np.argmax(np.add(rising, falling[::-1])))


def _prefix_fits(values: list[float], weights: list[float], nonnegative: bool) -> list[float]:
    """For n from 0 up, the sum of squares that a rising fit to the first n values explains.

    Adjacent violators are pooled as the values arrive. A block is its mean, its weight, and what it and all blocks
    before it explain.
    """
    blocks, explained = [(-np.inf, 0.0, 0.0)], [0.0]
    for mean, weight in zip(values, weights):
        while blocks[-1][0] >= mean:
            earlier, more, _ = blocks.pop()
            mean, weight = (mean * weight + earlier * more) / (weight + more), weight + more
        own = 0.0 if nonnegative and mean < 0 else weight * mean * mean
        blocks.append((mean, weight, blocks[-1][2] + own))
        explained.append(blocks[-1][2])
    return explained

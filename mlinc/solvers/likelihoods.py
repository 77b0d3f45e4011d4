"""What one cell adds to the loss, given its value x, the model's value m and its weight w."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mlinc.algebra.products import Array

SMALLEST_MEAN = 1e-12  # of a count; a model of 0 for a count above 0 is then very bad, but not infinitely so


@dataclass(frozen=True)
class LeastSquares:
    """w (x − m)². The other likelihoods override what differs."""

    name: ClassVar[str] = "squares"
    degree: ClassVar[int] = 2  # the loss grows by this power of the data's unit
    nonnegative: ClassVar[bool] = False  # whether the model must be

    def losses(self, values: Array, model: Array, weights: Array) -> Array:
        return np.asarray(weights * (values - model) ** 2)

    def totals(self, values: Array, model: Array, weights: Array) -> Array:
        """What there is to explain in each cell, of which the fit is a share."""
        return np.asarray(weights * values**2)

    def derivatives(self, values: Array, model: Array, weights: Array) -> tuple[Array, Array]:
        """Minus half the slope of the loss in m, and about half its curvature."""
        return weights * (values - model), weights


@dataclass(frozen=True)
class Huber(LeastSquares):
    """With r = √w |x − m|: r² up to the threshold δ, and 2δr − δ² beyond it (Huber, 1964).

    δ is in the data's unit, and is None until it has been estimated.
    """

    name: ClassVar[str] = "huber"

    threshold: float | None = None

    def shrinkage(self, values: Array, model: Array, weights: Array) -> Array:
        """min(1, δ / r). Least squares with the weights multiplied by this has the same slope."""
        assert self.threshold is not None
        return np.asarray(self.threshold / np.maximum(np.sqrt(weights) * np.abs(values - model), self.threshold))

    def losses(self, values: Array, model: Array, weights: Array) -> Array:
        shrinkage = self.shrinkage(values, model, weights)
        return np.asarray(shrinkage * (2 - shrinkage) * weights * (values - model) ** 2)

    def totals(self, values: Array, model: Array, weights: Array) -> Array:
        """The model's sum of squares plus the loss. At a least-squares optimum, these add up to Σ w x²."""
        return np.asarray(weights * model**2 + self.losses(values, model, weights))

    def derivatives(self, values: Array, model: Array, weights: Array) -> tuple[Array, Array]:
        return super().derivatives(values, model, weights * self.shrinkage(values, model, weights))


@dataclass(frozen=True)
class Poisson(LeastSquares):
    """The deviance 2 w (x log(x / m) − x + m) of a count x whose mean is m."""

    name: ClassVar[str] = "poisson"
    degree: ClassVar[int] = 1
    nonnegative: ClassVar[bool] = True

    def losses(self, values: Array, model: Array, weights: Array) -> Array:
        counts = np.where(values > 0, values, 1)
        ratios = counts / np.maximum(model, SMALLEST_MEAN * counts)
        return np.asarray(2 * weights * (values * np.log(ratios) + (model - values)))

    def totals(self, values: Array, model: Array, weights: Array) -> Array:
        """The deviance about the grand mean."""
        weights = np.broadcast_to(weights, values.shape)
        return self.losses(values, np.average(values, weights=weights), weights)

    def derivatives(self, values: Array, model: Array, weights: Array) -> tuple[Array, Array]:
        """The curvature lies between Newton's x / m² and Fisher's 1 / m, as each overshoots on one side of x.

        A count of 0 adds a straight line to the loss, and gets only enough curvature to keep a step finite.
        """
        means = np.maximum(model, SMALLEST_MEAN * np.where(values > 0, values, 1))
        curvature = np.where(values > 0, (values + means) / (2 * means**2), 1e-3 / values.max())
        return weights * (values / means - 1), weights * curvature


LIKELIHOODS = {likelihood.name: likelihood for likelihood in (LeastSquares, Huber, Poisson)}

"""An array together with its loss, in the forms that the solvers take."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import Tensor, usable_total
from mlinc.solvers.likelihoods import LeastSquares
from mlinc.solvers.squares import split_weighted


@dataclass(frozen=True, eq=False)
class WeightedCells:
    """For least squares. The loss is `scale` × (Σ w (x − m)² + `ridge` × the core's sum of squares).

    No weight is above 1, and without `weights` all are 1. Where w is 0, `tensor` holds 0.
    """

    tensor: Tensor
    weights: Array | None = None
    ridge: float = 0.0
    scale: float = 1.0

    @cached_property
    def total(self) -> float:
        """Σ w x²."""
        if self.weights is None:
            return self.tensor.total
        values = self.tensor.project({})
        return float(np.vdot(values, self.weights * values))

    @property
    def unit(self) -> float:
        """The loss of a model of zeros, of which a solver's losses are shares."""
        return self.scale * self.total


@dataclass(frozen=True, eq=False)
class CellLoss:
    """For any likelihood. `weights` has the shape of `values`, and both are 0 in a cell that does not count.

    Models come as starts × that shape. A `skew_weight` other than 1 is for least squares on square slices.
    """

    values: Array
    weights: Array
    likelihood: LeastSquares
    skew_weight: float = 1.0
    ridge: float = 0.0

    def of(self, models: Array) -> Array:
        """Each start's loss."""
        if self.skew_weight == 1:
            cells = self.likelihood.losses(self.values, models, self.weights)
        else:
            cells = (self.values - models) * self.derivatives(models)[0]
        return np.asarray(cells.reshape(len(models), -1).sum(axis=1))

    def derivatives(self, models: Array) -> tuple[Array, Array]:
        """Minus half the slope in each cell, and about half the curvature. That may have one row for all starts."""
        if self.skew_weight == 1:
            return self.likelihood.derivatives(self.values, models, self.weights[None])
        roots, skew = np.sqrt(self.weights), self.skew_weight**2
        return roots * split_weighted(roots * (self.values - models), skew), self.weights[None] * (1 + skew) / 2

    @cached_property
    def unit(self) -> float:
        """What there is to explain, of which a solver's losses are shares."""
        zeros = np.zeros_like(self.values)
        if self.skew_weight == 1:
            return usable_total(float(self.likelihood.totals(self.values, zeros, self.weights).sum()))
        return usable_total(float(self.of(zeros[None])[0]))

    def normalised(self) -> tuple["CellLoss", float]:
        """This loss as a share of its unit, for data of norm 1; and the norm by which they were divided."""
        norm = float(np.linalg.norm(self.values))
        weights, ridge = self.weights * (norm**self.likelihood.degree / self.unit), self.ridge * norm**2 / self.unit
        return replace(self, values=self.values / norm, weights=weights, ridge=ridge), norm

"""An array with a weight for each cell, as the CP, Tucker and DCDD solvers take it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import Tensor


@dataclass(frozen=True, eq=False)
class WeightedCells:
    """The loss is `scale` × (Σ w (x − m)² + `ridge` × the core's sum of squares).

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

"""An array with a weight for each cell, as the CP, Tucker and DCDD solvers take it."""

from dataclasses import dataclass

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import Tensor


@dataclass(frozen=True, eq=False)
class WeightedCells:
    """The loss is Σ w (x − m)². Without `weights`, every w is 1; where w is 0, `tensor` holds 0."""

    tensor: Tensor
    weights: Array | None = None

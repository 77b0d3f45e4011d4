"""A table of counts, as the Poisson CP solver takes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from mlinc.algebra.products import Array, mttkrp, unfold
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.sparse_runs import Runs
from mlinc.algebra.tensor import Dense, Tensor, usable_total
from mlinc.solvers.cells import CellLoss
from mlinc.solvers.poisson_rows import FullRows, ListedRows, Rows

FEW_COUNTS = 0.15  # the share of cells with a count below which it is quicker to visit only those


@dataclass(frozen=True, eq=False)
class Counts:
    """The deviance of the means m is `norm` × 2 (`constant` − Σ v log m + Σ w m), where m is in units of `norm`.

    The v = w x / `norm` are in `tensor`, and unfolded along each mode in `rows`. Without `weights`, every w is 1.
    `unit` is the deviance about the grand mean.
    """

    tensor: Tensor
    rows: Sequence[Rows]
    weights: Array | None
    constant: float
    norm: float
    unit: float

    @classmethod
    def of_cells(cls, loss: CellLoss) -> "Counts":
        norm, cells = float(np.linalg.norm(loss.values)), np.nonzero(loss.values)
        values, axes = loss.weights * loss.values / norm, range(loss.values.ndim)
        rows: list[Rows]
        if len(cells[0]) < FEW_COUNTS * values.size:
            rows = [ListedRows(Runs.of(cells, values[cells], axis, values.shape[axis])) for axis in axes]
        else:
            rows = [FullRows(np.ascontiguousarray(unfold(values, axis)), axis) for axis in axes]
        constant = float(values[cells] @ (np.log(loss.values[cells] / norm) - 1))
        return cls(Dense(values), rows, None if (loss.weights == 1).all() else loss.weights, constant, norm, loss.unit)

    @classmethod
    def of_listed(cls, listed: Sparse) -> "Counts":
        norm, counts = listed.squares**0.5, listed.values[listed.values > 0]
        tensor = listed.cellwise(lambda values: values / norm)
        rows = [ListedRows(tensor.runs(axis)) for axis in range(len(tensor.shape))]
        unit = usable_total(2 * float(counts @ np.log(counts * (listed.size / counts.sum()))))
        return cls(tensor, rows, None, float(counts @ (np.log(counts / norm) - 1)) / norm, norm, unit)

    def exposures(self, factors: Sequence[Array], axis: int) -> Array:
        """The slope of Σ w m in one mode's loadings. Without weights it is one row, of the others' column sums."""
        if self.weights is not None:
            return mttkrp(self.weights, factors, axis)
        sums = (np.einsum("sir->sr", factor) for other, factor in enumerate(factors) if other != axis)
        return np.asarray(reduce(np.multiply, sums)[:, None])

"""The one loss: which cells count, and how much.

For the residuals E, the loss is Σ E ∘ weigh(E) over the cells that count. A missing cell, an ignored diagonal, a
metric and the weight of skewness are all cases of it. A model makes its loss once, in `Model.target`. Solvers, fit
tables, diagnostics and resampling then ask the loss, and decide nothing of this themselves.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mlinc.algebra.products import Array, mode_product
from mlinc.algebra.tensor import Dense, Tensor, Window, everything
from mlinc.data.array import LabelledArray
from mlinc.solvers.cells import WeightedCells
from mlinc.solvers.gaps import Gaps
from mlinc.solvers.squares import Squares, split_weighted, squares_of


@dataclass(frozen=True, eq=False)
class Loss:
    """A cell that is NaN in the data never counts. The fields say what else holds.

    `metrics` has, per axis, a weight for each level or a full matrix. `skew_weight` multiplies the skew-symmetric
    part of square residuals. `missing_pairs` indexes the dissimilarities that were missing before double centring
    spread them over their matrix; each takes the value that makes the loss least.
    """

    metrics: Mapping[int, Array] = field(default_factory=dict)
    skew_weight: float = 1.0
    ignore_diagonal: bool = False
    missing_pairs: tuple[Array, ...] | None = None

    # Which cells count

    def counted(self, block: Array, where: Window) -> Array:
        """A block of the array, with NaN in each cell that does not count."""
        if not self.ignore_diagonal:
            return block
        rows, columns = ((part.start or 0) + np.arange(size) for part, size in zip(where[-2:], block.shape[-2:]))
        return np.where(rows[:, None] == columns, np.nan, block)

    def counts_all(self, data: LabelledArray) -> bool:
        return not (data.incomplete or self.ignore_diagonal)

    def uncounted(self, data: LabelledArray, *, symmetric: bool = False) -> int:
        """How many cells do not count. In `symmetric` data, a cell and its mirror image are one."""
        missing_diagonal = 0
        if data.incomplete and (symmetric or self.ignore_diagonal):
            missing_diagonal = int(np.isnan(np.einsum("...ii->...i", data.values)).sum())
        if symmetric:
            pairs = 0 if self.missing_pairs is None else len(self.missing_pairs[0])
            return pairs + (data.missing + missing_diagonal) // 2
        if self.ignore_diagonal:
            return data.missing + data.cells.size // data.shape[-1] - missing_diagonal
        return data.missing

    # How much they count

    @property
    def blockwise(self) -> bool:
        """Whether a block of rows can be weighed on its own."""
        return self.skew_weight == 1 and all(metric.ndim == 1 for metric in self.metrics.values())

    def weigh(self, cells: Array, where: Window) -> Array:
        """Half the derivative of the loss at these residuals, which hold 0 in the cells that do not count."""
        for axis, metric in self.metrics.items():
            if metric.ndim == 1:
                cells = cells * metric[where[axis]].reshape(-1, *[1] * (cells.ndim - axis - 1))
            else:
                cells = mode_product(cells, metric, axis)
        return split_weighted(cells, self.skew_weight**2)

    def of_cells(self, cells: Array) -> float:
        """The loss of a whole array of residuals, in which NaN does not count."""
        cells = np.nan_to_num(cells)
        return float((cells * self.weigh(cells, everything(cells.ndim))).sum())

    def for_sample(self, whole: "Loss", axis: int, levels: Array) -> "Loss":
        """This loss of a sample of levels, with the metrics that the job gave to the `whole`."""
        given = {n: metric[levels] if n == axis else metric for n, metric in whole.metrics.items()}
        return replace(self, metrics={**given, **self.metrics})

    # The data, in the form that each kind of solver takes

    def as_weighted(self, tensor: Tensor) -> WeightedCells:
        """For a solver that weighs each cell on its own. The caller has taken any metrics into `tensor`."""
        if not tensor.incomplete:
            return WeightedCells(tensor)
        values = tensor.project({})
        observed = ~np.isnan(values)
        return WeightedCells(Dense(np.where(observed, values, 0)), observed.astype(float))

    def as_squares(self, data: LabelledArray) -> Squares:
        """For a solver of square slices that are not symmetric."""
        return squares_of(data.cells, self.skew_weight, self.ignore_diagonal)

    def as_symmetric(self, data: LabelledArray) -> tuple[Tensor, Gaps | None]:
        """For a solver of symmetric slices: the array with no NaN, and the cells whose values are to be fitted."""
        if self.missing_pairs is not None:
            centring = np.eye(data.shape[-1]) - 1 / data.shape[-1]
            return data.tensor, Gaps(data.shape, self.missing_pairs, centring, centring, mirrored=True)
        if not data.incomplete:
            return data.tensor, None
        cells = np.nonzero(np.triu(np.isnan(data.values)))
        return Dense(np.nan_to_num(data.values)), Gaps(data.shape, cells, mirrored=True)

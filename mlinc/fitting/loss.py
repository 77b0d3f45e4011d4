"""The one loss: which cells count, and how much.

For least squares and the residuals E, the loss is Σ E ∘ weigh(E) over the cells that count. A missing cell, an
ignored diagonal, cell weights, a metric and the weight of skewness are all cases of it, and another likelihood only
changes what each cell adds. The loss is made once, with the problem. Solvers, fit tables, diagnostics and resampling
then ask it, and decide nothing of this themselves.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mlinc.algebra.products import Array, mode_product
from mlinc.algebra.tensor import Dense, Tensor, Window, everything
from mlinc.data.array import LabelledArray
from mlinc.solvers.cells import CellLoss, WeightedCells
from mlinc.solvers.gaps import Gaps
from mlinc.solvers.likelihoods import LeastSquares
from mlinc.solvers.squares import Squares, split_weighted, squares_of


@dataclass(frozen=True, eq=False)
class Loss:
    """A cell that is NaN in the data never counts. The fields say what else holds.

    `metrics` has, per axis, a weight for each level or a full matrix. `skew_weight` multiplies the skew-symmetric
    part of square residuals. `missing_pairs` indexes the dissimilarities that were missing before double centring
    spread them over their matrix; each takes the value that makes the loss least.

    `weights` has a positive number per cell; a cell that the job gave the weight 0 has become a missing one. `ridge`
    adds to what the solvers minimise, but not to the loss that is reported.
    """

    metrics: Mapping[int, Array] = field(default_factory=dict)
    skew_weight: float = 1.0
    ignore_diagonal: bool = False
    missing_pairs: tuple[Array, ...] | None = None
    weights: Array | None = None
    likelihood: LeastSquares = field(default_factory=LeastSquares)
    ridge: float = 0.0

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
    def least_squares(self) -> bool:
        return self.likelihood.name == LeastSquares.name

    @property
    def in_squares(self) -> bool:
        """Whether the loss is a sum of squares in the modes' metrics, as the components' own sizes are."""
        return self.least_squares and self.weights is None

    @property
    def plain(self) -> bool:
        """Whether this is the sum of the squared residuals of the observed cells, and nothing else."""
        special = self.metrics or self.ignore_diagonal or self.missing_pairs is not None
        return self.in_squares and not self.ridge and not special and self.skew_weight == 1

    @property
    def blockwise(self) -> bool:
        """Whether a block of rows can be weighed on its own."""
        return self.least_squares and self.skew_weight == 1 and all(m.ndim == 1 for m in self.metrics.values())

    def weigh(self, cells: Array, where: Window) -> Array:
        """Half the derivative of a sum of squares at these residuals, which hold 0 in cells that do not count."""
        roots = None if self.weights is None else np.sqrt(self.weights[where])
        cells = cells if roots is None else roots * cells
        for axis, metric in self.metrics.items():
            if metric.ndim == 1:
                cells = cells * metric[where[axis]].reshape(-1, *[1] * (cells.ndim - axis - 1))
            else:
                cells = mode_product(cells, metric, axis)
        cells = split_weighted(cells, self.skew_weight**2)
        return cells if roots is None else roots * cells

    def of_cells(self, cells: Array) -> float:
        """The weighted sum of squares of a whole array of residuals, in which NaN does not count."""
        cells = np.nan_to_num(cells)
        return float((cells * self.weigh(cells, everything(cells.ndim))).sum())

    def per_cell(self, data: Array, fitted: Array) -> tuple[Array, Array]:
        """Each cell's part of the total and of the loss, for a whole array in which NaN does not count."""
        if self.least_squares:
            values, residuals, where = np.nan_to_num(data), np.nan_to_num(data - fitted), everything(data.ndim)
            return values * self.weigh(values, where), residuals * self.weigh(residuals, where)
        values, weights = self.as_cells(data)
        return self.likelihood.totals(values, fitted, weights), self.likelihood.losses(values, fitted, weights)

    def for_sample(self, whole: "Loss", axis: int, levels: Array) -> "Loss":
        """The loss of the `whole`, for a sample of levels. This loss has what follows from the sample's own data."""
        given = {n: metric[levels] if n == axis else metric for n, metric in whole.metrics.items()}
        weights = None if whole.weights is None else whole.weights.take(levels, axis)
        return replace(
            self, metrics={**given, **self.metrics}, weights=weights, likelihood=whole.likelihood, ridge=whole.ridge
        )

    # The data, in the form that each kind of solver takes

    def as_cells(self, data: Array) -> tuple[Array, Array]:
        """The values and each one's whole weight, both 0 where a cell does not count. No metric may be full."""
        where = everything(data.ndim)
        counts = ~np.isnan(self.counted(data, where))
        return np.where(counts, data, 0), replace(self, skew_weight=1).weigh(counts.astype(float), where)

    def as_cell_loss(self, data: LabelledArray) -> CellLoss:
        """For the solver that takes any likelihood."""
        return CellLoss(*self.as_cells(data.values), self.likelihood, self.skew_weight, self.ridge)

    def as_weighted(self, tensor: Tensor) -> WeightedCells:
        """For a least-squares solver that weighs each cell on its own. The caller has taken metrics into `tensor`."""
        if not tensor.incomplete and self.weights is None:
            return WeightedCells(tensor, ridge=self.ridge)
        values, weights = replace(self, metrics={}).as_cells(tensor.project({}))
        scale = float(weights.max()) or 1.0
        return WeightedCells(Dense(values), weights / scale, self.ridge / scale, scale)

    def as_squares(self, data: LabelledArray) -> Squares:
        """For a least-squares solver of square slices that are not symmetric."""
        return squares_of(data.cells, self.skew_weight, self.ignore_diagonal, self.weights)

    def as_symmetric(self, data: LabelledArray) -> tuple[Tensor, Gaps | None]:
        """For a solver of symmetric slices: the array with no NaN, and the cells whose values are to be fitted."""
        if self.missing_pairs is not None:
            centring = np.eye(data.shape[-1]) - 1 / data.shape[-1]
            return data.tensor, Gaps(data.shape, self.missing_pairs, centring, centring, mirrored=True)
        if not data.incomplete:
            return data.tensor, None
        cells = np.nonzero(np.triu(np.isnan(data.values)))
        return Dense(np.nan_to_num(data.values)), Gaps(data.shape, cells, mirrored=True)

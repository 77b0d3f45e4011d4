"""The pseudo-F of each hypothesis, for a batch of orders at once.

With Q an orthonormal basis of the linear model, Q T is the term's residual on what is held, and the data's residuals
on it are E = Y − Q (I − T T′) Q′ Y. The rows of the one are shuffled against those of the other, what is held is
regressed out again, and F is computed anew (ter Braak and te Beest, 2022).

With only a constant held, that is the test of Freedman and Lane (1983). They move E, which then strays into the held
columns. With few levels and many cells for each, that widens their null distribution until the test hardly ever
rejects. Moving the term keeps F's degrees of freedom, and leaves each level's weight and gaps with its own cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.term_scatter import Scatter

BATCH_CELLS = 1 << 20  # in the largest array of a batch: 8 MB, the quickest of the sizes from 128 KB up
ROUNDING = 1e-12  # of the total, below which a sum of squares found by subtraction is 0
ESTIMABLE = 1e-5  # of a direction's sum of squares, what the held columns and the gaps must leave for it to count


@dataclass(frozen=True, eq=False)
class LinearModel:
    """`columns` (levels × rank) are orthonormal in the metric whose square root is `root`. Each T is rank × df.

    Without a metric, the first column is the constant.
    """

    columns: Array
    root: Array | None
    directions: Sequence[Array]
    residual_df: int

    def shuffled(self, orders: Array) -> Array:
        """Orders × rank × levels: the columns in each order, times the root."""
        return weighed(self.columns.T.take(orders, axis=1).swapaxes(0, 1), self.root)


@dataclass(frozen=True, eq=False)
class ByGram:
    """For complete data, where all hypotheses share one product with the Gram matrix G.

    Y is split into its fit Q C and its residuals R, so E = R + Q T T′ C. For the shuffled basis V, the matrix
    V′E E′V then follows from V′R R′V, V′Q and V′R C′, which are only rank × rank.

    `loadings` (levels × columns) and `components` may name a matrix model within the linear one. Its loss is then
    a last statistic, since it needs the same product.
    """

    model: LinearModel
    basis: Array  # Q
    scatter: Scatter
    products: Array  # G Q
    loadings: Array | None = None
    components: int = 0

    @classmethod
    def of(cls, model: LinearModel, scatter: Scatter) -> "ByGram":
        if model.root is None:  # no order moves the constant, so it is taken out once and for all
            constant = model.columns[:, :1].T
            scatter = replace(scatter, trace=scatter.trace - float(np.vdot(scatter.times(constant), constant)))
            model = replace(model, columns=model.columns[:, 1:], directions=[each[1:] for each in model.directions])
        basis = weighed(model.columns.T, model.root)
        return cls(model, basis.T, scatter, scatter.times(basis).T)

    @property
    def batch(self) -> int:
        most = self.scatter.rows_at_once
        rows = BATCH_CELLS // len(self.basis) if most is None else most
        return max(rows // self.basis.shape[1], 1)

    def __call__(self, orders: Array) -> Array:
        """Orders × hypotheses."""
        shuffled, fitted = self.model.shuffled(orders), self.basis.T @ self.products  # V′ and C C′
        rows = shuffled.swapaxes(0, 1).reshape(-1, len(self.basis))
        times_gram, overlap, cross = (
            product.reshape(len(fitted), len(orders), -1).swapaxes(0, 1)
            for product in (self.scatter.times(rows), rows @ self.basis, rows @ self.products)
        )
        whole, cross = times_gram @ shuffled.mT, cross - overlap @ fitted  # V′G V and V′R C′
        residual = whole - overlap @ cross.mT - (cross + overlap @ fitted) @ overlap.mT
        lengths = np.eye(len(fitted)) if self.model.root is None else shuffled @ shuffled.mT  # V′V
        outside, floor = self.scatter.trace - np.trace(fitted), ROUNDING * self.scatter.trace
        statistics = []
        for directions in self.model.directions:
            own, overlaps = directions.T @ fitted @ directions, directions.T @ overlap
            moved = overlaps @ directions
            mixed = (directions.T @ cross @ directions + moved @ own / 2) @ moved.mT
            products = directions.T @ residual @ directions + mixed + mixed.mT
            if self.model.root is None and len(own) == len(fitted):  # nothing is held, so V T is still orthonormal
                term, df = np.trace(products, axis1=1, axis2=2), np.full(len(orders), len(own))
            else:
                term, df = _explained(
                    products, directions.T @ lengths @ directions - overlaps @ overlaps.mT + moved @ moved.mT
                )
            left = outside + np.trace(own) - term
            statistics.append(pseudo_f(term, df, left, self.model.residual_df + len(own) - df, floor))
        if self.loadings is not None:
            inside = self.basis.T @ self.loadings
            values = np.linalg.eigvalsh(inside.T @ whole @ inside)[:, -self.components :]
            statistics.append(1 - values.sum(axis=1) / self.scatter.trace)
        return np.column_stack(statistics)


def _explained(products: Array, lengths: Array) -> tuple[Array, Array]:
    """Per order, the sum of squares that the columns U explain, and their rank, from U′E E′U and U′U."""
    values, vectors = (lengths[:, 0], np.ones_like(lengths)) if lengths.shape[1] == 1 else np.linalg.eigh(lengths)
    kept = values > ESTIMABLE
    squares = np.vecdot(vectors.mT @ products, vectors.mT) / np.where(kept, values, np.inf)
    return squares.sum(axis=1), kept.sum(axis=1)


def weighed(rows: Array, root: Array | None) -> Array:
    """Rows that run over the levels, times the root of the metric."""
    if root is None:
        return rows
    return np.asarray(rows * root if root.ndim == 1 else rows @ root)


def pseudo_f(term: Array, df: Array, left: Array, left_df: Array, floor: float) -> Array:
    """Infinite where the term leaves nothing. NaN where there is nothing to explain, or nothing to explain it with."""
    term, left = (np.where(squares > floor, squares, 0.0) for squares in (term, left))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((df > 0) & (left_df > 0), term / df / (left / left_df), np.nan)

"""The pseudo-F of each hypothesis, for a batch of orders at once (Freedman and Lane, 1983).

With Q an orthonormal basis of the linear model and Q T one of what a term adds, the residuals without the term are
E = Y − Q (I − T T′) Q′ Y. Freedman and Lane shuffle their rows, and compute F anew. Shuffling the rows of Q instead
is the same test, and leaves each level's weight and gaps with its own residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.term_scatter import Scatter

BATCH_CELLS = 1 << 17  # in the largest array of a batch, so that it stays in the processor's cache
ROUNDING = 1e-12  # of the total, below which a sum of squares found by subtraction is 0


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
        inverse = None if self.model.root is None else np.linalg.pinv(shuffled @ shuffled.mT, 1e-12, hermitian=True)
        outside, floor = self.scatter.trace - np.trace(fitted), ROUNDING * self.scatter.trace
        statistics = []
        for directions in self.model.directions:
            own, moved = directions.T @ fitted @ directions, overlap @ directions
            mixed = (cross @ directions + moved @ own / 2) @ moved.mT
            term, explained = _split(residual + mixed + mixed.mT, directions, inverse)
            left = outside + np.trace(own) - explained
            statistics.append(ratio(term, left, floor) * self.model.residual_df / directions.shape[1])
        if self.loadings is not None:
            inside = self.basis.T @ self.loadings
            values = np.linalg.eigvalsh(inside.T @ whole @ inside)[:, -self.components :]
            statistics.append(1 - values.sum(axis=1) / self.scatter.trace)
        return np.column_stack(statistics)


def _split(products: Array, directions: Array, inverse: Array | None) -> tuple[Array, Array]:
    """The sums of squares of the term and of the whole model, from V′E E′V and, under a metric, (V′V)⁻¹."""
    if inverse is None:
        flat = products.reshape(len(products), -1)
        return flat @ (directions @ directions.T).ravel(), flat @ np.eye(len(directions)).ravel()
    contrasts = inverse @ directions
    part = contrasts @ np.linalg.pinv(directions.T @ contrasts, hermitian=True) @ contrasts.mT
    return (products * part).sum(axis=(1, 2)), (products * inverse).sum(axis=(1, 2))


def weighed(rows: Array, root: Array | None) -> Array:
    """Rows that run over the levels, times the root of the metric."""
    if root is None:
        return rows
    return np.asarray(rows * root if root.ndim == 1 else rows @ root)


def ratio(term: Array, left: Array, floor: float) -> Array:
    """Infinite where the term leaves nothing, and NaN where there was nothing to explain."""
    term, left = (np.where(squares > floor, squares, 0.0) for squares in (term, left))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(term / left)

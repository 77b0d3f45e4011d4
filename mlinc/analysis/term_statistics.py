"""The pseudo-F of each hypothesis, for a batch of orders at once (Freedman and Lane, 1983).

With Q an orthonormal basis of the linear model and Q T one of what a term adds, the residuals without the term are
E = Y − Q (I − T T′) Q′ Y. Freedman and Lane shuffle their rows, and compute F anew. Shuffling the rows of Q instead
is the same test, and leaves each level's weight and gaps with its own residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array, project
from mlinc.analysis.term_scatter import Gappy, Scatter

BATCH_CELLS = 1 << 17  # in the largest array of a batch, so that it stays in the processor's cache
ROUNDING = 1e-12  # of the total, below which a sum of squares found by subtraction is 0
RIDGE = 1e-8  # keeps a regression solvable where gaps hide a whole category, and changes F only in its 8th digit
ESTIMABLE = 1e-5  # the share of a direction's sum of squares that must be observed for it to count in df


@dataclass(frozen=True, eq=False)
class LinearModel:
    """`columns` (levels × rank) are orthonormal in the metric whose square root is `root`. Each T is rank × df."""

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
    """

    model: LinearModel
    basis: Array  # Q
    scatter: Scatter
    products: Array  # G Q

    @classmethod
    def of(cls, model: LinearModel, scatter: Scatter) -> "ByGram":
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
        cross = cross - overlap @ fitted  # V′R C′
        residual = times_gram @ shuffled.mT - overlap @ cross.mT - (cross + overlap @ fitted) @ overlap.mT
        inverse = None if self.model.root is None else np.linalg.pinv(shuffled @ shuffled.mT, 1e-12, hermitian=True)
        outside, floor = self.scatter.trace - np.trace(fitted), ROUNDING * self.scatter.trace
        statistics = []
        for directions in self.model.directions:
            own, moved = directions.T @ fitted @ directions, overlap @ directions
            mixed = (cross @ directions + moved @ own / 2) @ moved.mT
            term, explained = _split(residual + mixed + mixed.mT, directions, inverse)
            left = outside + np.trace(own) - explained
            statistics.append(_ratio(term, left, floor) * self.model.residual_df / directions.shape[1])
        return np.column_stack(statistics)


def _split(products: Array, directions: Array, inverse: Array | None) -> tuple[Array, Array]:
    """The sums of squares of the term and of the whole model, from V′E E′V and, under a metric, (V′V)⁻¹."""
    if inverse is None:
        return (products * (directions @ directions.T)).sum(axis=(1, 2)), np.trace(products, axis1=1, axis2=2)
    contrasts = inverse @ directions
    part = contrasts @ np.linalg.pinv(directions.T @ contrasts, hermitian=True) @ contrasts.mT
    return (products * part).sum(axis=(1, 2)), (products * inverse).sum(axis=(1, 2))


@dataclass(frozen=True, eq=False)
class ByRegressions:
    """For data with gaps: each cell of the profiles is regressed anew on the levels at which it was observed.

    The degrees of freedom are counted over those regressions, so F keeps its scale wherever the gaps fall.
    """

    model: LinearModel
    data: Gappy

    @property
    def batch(self) -> int:
        levels, cells = self.data.profiles.shape
        rank = self.model.columns.shape[1]
        return max(4 * BATCH_CELLS // max(levels * cells, (levels + cells) * rank**2), 1)

    @cached_property
    def _observed(self) -> Array:
        """Levels × cells. A level without weight is as good as missing."""
        weights = weighed(np.ones(len(self.data.profiles)), self.model.root)
        return np.asarray(~np.isnan(self.data.profiles) & (weights > 0)[:, None])

    @cached_property
    def _patterns(self) -> tuple[Array, Array, Array]:
        """The distinct patterns of observed levels, the pattern of each cell, and how many cells have each."""
        packed = np.ascontiguousarray(np.packbits(self._observed, axis=0).T)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, which, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        return self._observed.T[first].astype(float), which, counts

    @cached_property
    def _residuals(self) -> tuple[list[Array], float]:
        """Per hypothesis, E as cells × levels, with 0 in its gaps; and the sum of squares that counts as 0."""
        values, observed = np.nan_to_num(self.data.profiles).T, self._observed.T
        values = values - (values * observed).sum(axis=1, keepdims=True) / observed.sum(axis=1, keepdims=True).clip(1)
        values, basis = weighed(values, self.model.root) * observed, weighed(self.model.columns.T, self.model.root)
        found = []
        for directions in self.model.directions:
            held = basis - directions @ (directions.T @ basis)
            inverse = np.linalg.pinv(self._normal(held[None])[0], 1e-10, hermitian=True)[self._patterns[1]]
            found.append((values - (inverse @ (values @ held.T)[..., None])[..., 0] @ held) * observed)
        return found, ROUNDING * float(np.vdot(values, values))

    def _normal(self, shuffled: Array) -> Array:
        """Orders × patterns × rank × rank: V′V over the observed levels."""
        count, rank, levels = shuffled.shape
        pairs = (shuffled[:, :, None] * shuffled[:, None]).reshape(-1, levels)
        return np.asarray(self._patterns[0] @ pairs.T).reshape(-1, count, rank, rank).swapaxes(0, 1)

    def __call__(self, orders: Array) -> Array:
        """Orders × hypotheses."""
        shuffled, (patterns, which, counts) = self.model.shuffled(orders), self._patterns
        rank = shuffled.shape[1]
        inverse = np.linalg.inv(self._normal(shuffled) + RIDGE * np.eye(rank))
        ranks = np.rint(rank - RIDGE * np.trace(inverse, axis1=2, axis2=3))
        residual_df, by_cell = (patterns.sum(axis=1) - ranks) @ counts, inverse[:, which]
        statistics = []
        for directions, residuals in zip(self.model.directions, self._residuals[0]):
            contrasts = inverse @ directions
            variances, identity = directions.T @ contrasts, np.eye(directions.shape[1])
            df = np.rint(np.trace(_inverse(identity + ESTIMABLE * variances), axis1=2, axis2=3)) @ counts
            right = residuals @ shuffled.mT
            whole = np.einsum("bcij,bcj->bci", by_cell, right)
            part = np.einsum("bcij,bcj->bci", (contrasts @ _inverse(variances))[:, which], whole @ directions)
            if self.data.projections:
                term = self._squares(part @ shuffled)
                left = self._squares(residuals - whole @ shuffled)
            else:
                term = (part * right).sum(axis=(1, 2))
                left = np.vdot(residuals, residuals) - (whole * (right + RIDGE * whole)).sum(axis=(1, 2))
            ratio = _ratio(term, left, self._residuals[1])
            statistics.append(np.where(residual_df > 0, ratio, np.nan) * residual_df.clip(1) / df.clip(1))
        return np.column_stack(statistics)

    def _squares(self, cells: Array) -> Array:
        """Of orders × cells × levels, over the observed cells, after projection on the other modes' designs."""
        folded = (cells * self._observed.T).reshape(len(cells), *self.data.shape[1:], -1)
        small = project(folded, self.data.projections).reshape(len(cells), -1)
        return np.asarray(np.vecdot(small, small))


def weighed(rows: Array, root: Array | None) -> Array:
    """Rows that run over the levels, times the root of the metric."""
    if root is None:
        return rows
    return np.asarray(rows * root if root.ndim == 1 else rows @ root)


def _inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _ratio(term: Array, left: Array, floor: float) -> Array:
    """Infinite where the term leaves nothing, and NaN where there was nothing to explain."""
    term, left = (np.where(squares > floor, squares, 0.0) for squares in (term, left))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(term / left)

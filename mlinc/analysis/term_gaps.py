"""The pseudo-F where cells are missing: each cell of the profiles is regressed on the levels at which it was observed.

Thousands of small systems are solved side by side, so here the small axes of an array come first and the long ones
(orders, and patterns or cells) last.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array, project
from mlinc.analysis.term_scatter import Gappy
from mlinc.analysis.term_statistics import BATCH_CELLS, ROUNDING, LinearModel, ratio, weighed

RIDGE = 1e-8  # keeps a regression solvable where gaps hide a whole category, and changes F only in its 8th digit
ESTIMABLE = 1e-5  # the share of a direction's sum of squares that must be observed for it to count in df


@dataclass(frozen=True, eq=False)
class ByRegressions:
    """The degrees of freedom are counted over the regressions, so F keeps its scale wherever the gaps fall."""

    model: LinearModel
    data: Gappy

    @property
    def batch(self) -> int:
        levels, cells = self.data.profiles.shape
        largest = (levels + cells) * self.model.columns.shape[1] ** 2
        return max(BATCH_CELLS // max(largest, levels * cells if self.data.projections else 0), 1)

    @cached_property
    def _observed(self) -> Array:
        """Levels × cells. A level without weight is as good as missing."""
        weights = weighed(np.ones(len(self.data.profiles)), self.model.root)
        return np.asarray(~np.isnan(self.data.profiles) & (weights > 0)[:, None])

    @cached_property
    def _patterns(self) -> tuple[Array, Array, Array]:
        """Levels × distinct patterns of observed levels; the pattern of each cell; and how many cells have each."""
        packed = np.ascontiguousarray(np.packbits(self._observed, axis=0).T)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, which, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        return self._observed[:, first].astype(float), which, counts

    @cached_property
    def _values(self) -> Array:
        """Levels × cells: centred, in the metric, and 0 in the gaps."""
        values, observed = np.nan_to_num(self.data.profiles) * self._observed, self._observed
        values = values - values.sum(axis=0) / observed.sum(axis=0).clip(1)
        return np.asarray(weighed(values.T, self.model.root).T * observed)

    @cached_property
    def _residuals(self) -> list[Array]:
        """E for each hypothesis, like `_values`."""
        basis, found = weighed(self.model.columns.T, self.model.root), []
        for directions in self.model.directions:
            held = np.linalg.qr(directions, mode="complete").Q[:, directions.shape[1] :].T @ basis
            inverse = self._inverse_normal(held[:, None])[:, :, 0].take(self._patterns[1], axis=-1)
            found.append((self._values - held.T @ _times(inverse, held @ self._values)) * self._observed)
        return found

    def _inverse_normal(self, shuffled: Array) -> Array:
        """(V′V)⁻¹ over the observed levels, as rank × rank × orders × patterns, for V of rank × orders × levels."""
        rank, count, levels = shuffled.shape
        normal = ((shuffled[:, None] * shuffled).reshape(-1, levels) @ self._patterns[0]).reshape(rank, rank, count, -1)
        return _inverse(normal + RIDGE * np.eye(rank)[..., None, None])

    def __call__(self, orders: Array) -> Array:
        """Orders × hypotheses."""
        shuffled, (patterns, which, counts) = self.model.shuffled(orders).swapaxes(0, 1), self._patterns
        inverse, floor = self._inverse_normal(shuffled), ROUNDING * float(np.vdot(self._values, self._values))
        residual_df = (patterns.sum(axis=0) - np.rint(len(inverse) - RIDGE * np.trace(inverse))) @ counts
        by_cell, statistics = inverse.take(which, axis=-1), []
        for directions, residuals in zip(self.model.directions, self._residuals):
            contrasts = np.tensordot(directions.T, inverse, 1)  # T′(V′V)⁻¹
            variances = np.tensordot(directions.T, contrasts, (1, 1))
            estimable = _inverse(np.eye(len(variances))[..., None, None] + ESTIMABLE * variances)
            right = np.tensordot(shuffled, residuals, 1)
            slopes = _times(by_cell, right)
            own = np.tensordot(directions.T, slopes, 1)
            weighted = _times(_inverse(variances).take(which, axis=-1), own)
            if self.data.projections:
                term = self._squares(shuffled, _times(contrasts.take(which, axis=-1).swapaxes(0, 1), weighted), 0)
                left = self._squares(shuffled, slopes, residuals)
            else:
                term = np.vecdot(own, weighted).sum(axis=0)
                left = np.vdot(residuals, residuals) - np.vecdot(slopes, right + RIDGE * slopes).sum(axis=0)
            scale = np.where(residual_df > 0, residual_df, np.nan) / (np.rint(np.trace(estimable)) @ counts).clip(1)
            statistics.append(ratio(term, left, floor) * scale)
        return np.column_stack(statistics)

    def _squares(self, shuffled: Array, slopes: Array, target: Array | float) -> Array:
        """Per order, ‖target − V slopes‖² over the observed cells, projected on the other modes' designs."""
        cells = (target - shuffled.transpose(1, 2, 0) @ slopes.swapaxes(0, 1)) * self._observed
        projections = {axis + 1: matrix for axis, matrix in self.data.projections.items()}
        small = project(cells.reshape(len(cells), *self.data.shape), projections).reshape(len(cells), -1)
        return np.asarray(np.vecdot(small, small))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("ij...,j...->i...", matrices, vectors))


def _inverse(matrices: Array) -> Array:
    """Of positive definite matrices, by the sweep operator (Goodnight, 1979). It beats LAPACK on so many small ones."""
    swept = matrices.copy()
    for k in range(len(swept)):
        pivot, column = 1 / swept[k, k], swept[k].copy()
        row = column * pivot
        swept -= column[:, None] * row
        swept[k], swept[:, k], swept[k, k] = row, row, -pivot
    return -swept

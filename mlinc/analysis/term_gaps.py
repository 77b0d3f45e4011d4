"""The pseudo-F with missing cells or cell weights: each cell of the profiles has a regression of its own.

Thousands of small systems are solved side by side, so here the small axes of an array come first and the long ones
(orders, and patterns or cells) last.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array, project
from mlinc.analysis.term_scatter import Gappy
from mlinc.analysis.term_statistics import ESTIMABLE, ROUNDING, LinearModel, pseudo_f, weighed

BATCH_CELLS = 1 << 17  # in the largest array of a batch, which is swept many times and should stay in the cache
RIDGE = 1e-8  # keeps a regression solvable where gaps hide a whole category, and changes F only in its 8th digit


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
    def _roots(self) -> Array:
        """Levels × cells: the root of each cell's weight, which is 0 in a gap and in a level without weight."""
        counts = weighed(np.ones(len(self.data.profiles)), self.model.root) > 0
        observed = ~np.isnan(self.data.profiles) & counts[:, None]
        if self.data.weights is None:
            return np.asarray(observed, dtype=float)
        return np.sqrt(np.where(observed, self.data.weights, 0))

    @cached_property
    def _patterns(self) -> tuple[Array, Array, Array]:
        """Levels × distinct patterns of weights; the pattern of each cell; and how many cells have each."""
        if self.data.weights is not None:
            cells = self._roots.shape[1]
            return self._roots**2, np.arange(cells), np.ones(cells)
        packed = np.ascontiguousarray(np.packbits(self._roots > 0, axis=0).T)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, which, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        return self._roots[:, first], which, counts

    @cached_property
    def _values(self) -> Array:
        """Levels × cells: centred, and times the roots of the metric and of the weights."""
        observed = self._roots > 0
        values = np.where(observed, self.data.profiles, 0)
        values = values - values.sum(axis=0) / observed.sum(axis=0).clip(1)
        return np.asarray(weighed(values.T, self.model.root).T * self._roots)

    @cached_property
    def _held(self) -> list["Held"]:
        basis, (patterns, which, counts) = weighed(self.model.columns.T, self.model.root), self._patterns
        found = []
        for directions in self.model.directions:
            held = np.linalg.qr(directions, mode="complete").Q[:, directions.shape[1] :].T @ basis
            inverse, ranks = _inverse_and_rank(np.tensordot(held[:, None] * held, patterns, 1), patterns)
            slopes = _times(inverse.take(which, axis=-1), held @ (self._roots * self._values))
            residuals = self._values - self._roots * (held.T @ slopes)
            found.append(Held(held, inverse, residuals, float(((patterns > 0).sum(axis=0) - ranks) @ counts)))
        return found

    def __call__(self, orders: Array) -> Array:
        """Orders × hypotheses."""
        shuffled = self.model.shuffled(orders).swapaxes(0, 1)
        terms = (np.tensordot(directions.T, shuffled, 1) for directions in self.model.directions)
        return np.column_stack([self._pseudo_f(term, held) for term, held in zip(terms, self._held)])

    def _pseudo_f(self, term: Array, held: "Held") -> Array:
        """For the shuffled columns X of a term, as df × orders × levels."""
        patterns, which, counts = self._patterns
        cross = np.tensordot(held.basis[:, None, None] * term, patterns, 1)  # Z′X
        on_held = np.einsum("ijp,jqop->iqop", held.inverse, cross)
        normal = np.tensordot(term[:, None] * term, patterns, 1) - np.einsum("iqop,irop->qrop", cross, on_held)
        inverse, ranks = _inverse_and_rank(normal, patterns)
        right = np.tensordot(term, self._roots * held.residuals, 1)
        slopes = _times(inverse.take(which, axis=-1), right)
        if self.data.projections:
            fitted = term.transpose(1, 2, 0) @ slopes.swapaxes(0, 1)
            fitted -= held.basis.T @ _times(on_held.take(which, axis=-1), slopes).swapaxes(0, 1)
            fitted *= self._roots
            explained, left = self._projected_squares(fitted), self._projected_squares(held.residuals - fitted)
        else:
            explained = np.vecdot(slopes, right + RIDGE * _sizes(patterns)[which] * slopes).sum(axis=0)
            left = np.vdot(held.residuals, held.residuals) - explained
        df, floor = ranks @ counts, ROUNDING * float(np.vdot(self._values, self._values))
        return pseudo_f(explained, df, left, held.df - df, floor)

    def _projected_squares(self, cells: Array) -> Array:
        """Per order, of orders × levels × cells that are projected on the other modes' designs."""
        projections = {axis + 1: matrix for axis, matrix in self.data.projections.items()}
        small = project(cells.reshape(len(cells), *self.data.shape), projections).reshape(len(cells), -1)
        return np.asarray(np.vecdot(small, small))


@dataclass(frozen=True, eq=False)
class Held:
    """The regressions on what one hypothesis holds, which no order changes."""

    basis: Array  # Z′, as columns × levels
    inverse: Array  # (Z′Z)⁻¹ over the observed levels, as columns × columns × patterns
    residuals: Array  # E, as levels × cells, with 0 in the gaps
    df: float  # of E


def _sizes(patterns: Array) -> Array:
    """Each pattern's mean weight, beside which its ridge and its tolerance are small."""
    return np.asarray(np.where(patterns.any(axis=0), patterns.mean(axis=0), 1))


def _inverse_and_rank(normal: Array, patterns: Array) -> tuple[Array, Array]:
    identity, sizes = np.eye(len(normal)).reshape(*normal.shape[:2], *[1] * (normal.ndim - 2)), _sizes(patterns)
    ranks = np.rint(len(normal) - ESTIMABLE * np.trace(_inverse(normal / sizes + ESTIMABLE * identity)))
    return _inverse(normal + RIDGE * sizes * identity), ranks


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

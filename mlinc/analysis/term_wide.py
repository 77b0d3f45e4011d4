"""Shuffled regressions where a factor has many categories, in time that grows with the cells and not with its columns.

Let U be the shuffled columns and H those that are held, both orthonormal, and E the data's residuals on H. What U adds
to H explains E′U (I − U′H H′U)⁺ U′E. Of U and H, one is mostly narrow and the other sparse. So the narrow one and E are
moved, and the matrix in the middle differs from the identity in only a few directions.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array, sum_of_squares
from mlinc.analysis.term_statistics import BATCH_CELLS, ESTIMABLE, ROUNDING, pseudo_f
from mlinc.analysis.terms import Frame, Hypothesis


@dataclass(frozen=True, eq=False)
class Partial:
    """`columns` are U before shuffling, `held` is H, and `residuals` are E. All have a row per level."""

    columns: Array
    held: Array
    residuals: Array

    @classmethod
    def of(cls, columns: Array, held: Array, profiles: Array) -> "Partial":
        return cls(columns, held, np.ascontiguousarray(profiles - held @ (held.T @ profiles)))

    @property
    def batch(self) -> int:
        return max(BATCH_CELLS // self.residuals.size, 1)

    def explained(self, order: Array) -> tuple[Array, int]:
        """The coordinates of what the columns add in this order, on orthonormal axes, and how many axes count."""
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        if self.columns.shape[1] <= self.held.shape[1]:
            overlaps = (self.held.T @ np.asarray(self.columns)[order]).T
        else:
            overlaps = self.columns.T @ np.asarray(self.held)[back]
        axes, cosines, _ = np.linalg.svd(overlaps, full_matrices=False)
        kept = 1 - cosines**2 > ESTIMABLE
        stretch = np.where(kept, 1 - cosines**2, np.inf) ** -0.5 - 1
        products = self.columns.T @ self.residuals.take(back, axis=0)
        return products + axes * stretch @ (axes.T @ products), len(products) - int((~kept).sum())


@dataclass(frozen=True, eq=False)
class ByProfiles:
    """The same F as `ByGram` gives, for complete profiles whose levels weigh alike."""

    partials: Sequence[Partial]
    residual_df: int
    total: float

    @classmethod
    def of(cls, frame: Frame, hypotheses: Sequence[Hypothesis], profiles: Array) -> "ByProfiles":
        partials = [Partial.of(*frame.halves(hypothesis), profiles) for hypothesis in hypotheses]
        return cls(partials, frame.residual_df, sum_of_squares(profiles))

    @property
    def batch(self) -> int:
        return self.partials[0].batch

    def __call__(self, orders: Array) -> Array:
        """Orders × hypotheses."""
        return np.column_stack([self._pseudo_f(partial, orders) for partial in self.partials])

    def _pseudo_f(self, partial: Partial, orders: Array) -> Array:
        term, df = np.array([(sum_of_squares(axes), count) for axes, count in map(partial.explained, orders)]).T
        left, left_df = sum_of_squares(partial.residuals) - term, self.residual_df + partial.columns.shape[1] - df
        return pseudo_f(term, df, left, left_df, ROUNDING * self.total)

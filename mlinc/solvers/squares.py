"""Square slices as DEDICOM sees them: dense or sparse, with the cells that count and the weight of skewness."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mlinc.algebra.products import Array, matrix_product, side_by_side, sum_of_squares
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.tensor import NEAR_EXACT, Tensor
from mlinc.algebra.threads import in_threads


def split_weighted(square: Array, skew_factor: float) -> Array:
    """The symmetric part plus `skew_factor` times the skew part."""
    return square if skew_factor == 1 else (1 + skew_factor) / 2 * square + (1 - skew_factor) / 2 * square.mT


@dataclass(frozen=True)
class Squares:
    """`data` is slices × levels × levels, and 0 in cells that do not count.

    An ignored diagonal alone needs no `observed` mask, which keeps every step to two products with the data.
    """

    data: Array | Sparse
    skew_weight: float = 1.0
    ignore_diagonal: bool = False
    observed: Array | None = None

    @classmethod
    def of(cls, data: Tensor | Sparse, skew_weight: float, *, ignore_diagonal: bool) -> "Squares":
        """From one matrix or a stack, with NaN for missing cells."""
        if isinstance(data, Sparse):
            return cls(data.without_diagonal() if ignore_diagonal else data, skew_weight, ignore_diagonal)
        values = data.project({}).reshape(-1, *data.shape[-2:])
        if ignore_diagonal:
            np.einsum("kii->ki", values)[:] = 0
        if not np.isnan(sum_of_squares(values)):
            return cls(values, skew_weight, ignore_diagonal)
        return cls(np.nan_to_num(values), skew_weight, ignore_diagonal, ~np.isnan(values))

    @property
    def slices(self) -> int:
        return self.data.shape[0] if len(self.data.shape) == 3 else 1

    @property
    def values(self) -> Array:
        assert not isinstance(self.data, Sparse)
        return self.data

    @cached_property
    def share(self) -> float:
        return 1.0 if self.observed is None else float(self.observed.mean())

    @cached_property
    def parts(self) -> tuple[float, float]:
        """The sums of squares of the symmetric and the skew part."""
        if isinstance(self.data, Sparse):
            plain, crossed = self.data.squares, sum(matrix.multiply(matrix.T).sum() for matrix in self.data.slices)
            return (plain + crossed) / 2, max((plain - crossed) / 2, 0)
        return sum_of_squares(self.data + self.data.mT) / 4, sum_of_squares(self.data - self.data.mT) / 4

    @cached_property
    def total(self) -> float:
        if self.skew_weight == 1:
            return self.data.squares if isinstance(self.data, Sparse) else sum_of_squares(self.data)
        return self.parts[0] + self.skew_weight**2 * self.parts[1]

    @cached_property
    def margins(self) -> list[Array]:
        """About the curvature of the loss in each log row bias and each log column bias."""
        cells = (1 + self.skew_weight**2) * (self.values**2).sum(axis=0)
        return [sums + 1e-3 * sums.mean() for sums in (cells.sum(axis=1), cells.sum(axis=0))]

    def scaled(self, factor: float) -> "Squares":
        data = self.data
        return replace(self, data=data.mapped(lambda v: v * factor) if isinstance(data, Sparse) else data * factor)

    def _products(self, columns: Array) -> tuple[Array, Array]:
        data = self.data
        if isinstance(data, Sparse):
            matrices = [*data.slices, *(matrix.T for matrix in data.slices)]
            both = np.array(list(in_threads(lambda matrix: matrix @ columns, matrices)))
            return both[: self.slices], both[self.slices :]
        right = matrix_product(data.reshape(-1, len(columns)), columns).reshape(len(data), len(columns), -1)
        return right, matrix_product(columns.T, data).mT

    def times(self, loadings: Array) -> tuple[Array, Array]:
        """Xₖ A and Xₖ′ A, as starts × slices × levels × rank."""
        starts, levels, rank = loadings.shape
        right, left = self._products(side_by_side(loadings))
        shape = self.slices, levels, starts, rank
        return right.reshape(shape).transpose(2, 0, 1, 3), left.reshape(shape).transpose(2, 0, 1, 3)

    def second_moments(self, columns: Array) -> Array:
        """Σₖ (Sₖ Sₖ′ + w² Kₖ Kₖ′) `columns`, up to a factor."""
        right, left = self._mixed(*self._products(columns))
        if isinstance(self.data, Sparse):
            return np.asarray(sum(matrix.T @ r + matrix @ s for matrix, r, s in zip(self.data.slices, right, left)))
        return np.asarray(
            sum(matrix_product(r.T, x).T + matrix_product(x, s) for x, r, s in zip(self.data, right, left))
        )

    def within(self, basis: Array) -> "Squares":
        return Squares(basis.T @ self._products(basis)[0], self.skew_weight)

    def _mixed(self, right: Array, left: Array) -> tuple[Array, Array]:
        """From E A and E′A, the same products for the weighted E."""
        if self.skew_weight == 1:
            return right, left
        own, mirror = (1 + self.skew_weight**2) / 2, (1 - self.skew_weight**2) / 2
        return own * right + mirror * left, own * left + mirror * right

    def weighed(self, residual: Array) -> tuple[Array, Array]:
        """The loss of each start's residual slices, and half its derivative in them."""
        if self.observed is not None:
            residual = residual * self.observed
        if self.ignore_diagonal:
            np.einsum("skii->ski", residual)[:] = 0
        pull = split_weighted(residual, self.skew_weight**2)
        return np.einsum("skij,skij->s", residual, pull), pull if self.observed is None else pull * self.observed

    def misfit(self, loadings: Array, cores: Array) -> tuple[Array, Array, Array]:
        """The loss, with E A and E′A for the weighted residual E of the model A Rₖ A′."""
        if self.observed is None:
            loss, right, left = self._implicit_misfit(loadings, cores)
            bulk = np.einsum("skqr,skqr->s", cores, cores) * np.einsum("sir,sir->s", loadings, loadings) ** 2
            if isinstance(self.data, Sparse) or (loss > NEAR_EXACT * np.maximum(1, bulk / 1e4)).all():
                return loss, right, left
        loadings = loadings[:, None]
        loss, pull = self.weighed(self.values - loadings @ cores @ loadings.mT)
        return loss, pull @ loadings, pull.mT @ loadings

    def _implicit_misfit(self, loadings: Array, cores: Array) -> tuple[Array, Array, Array]:
        right, left = self.times(loadings)
        loadings = loadings[:, None]
        gram, weighted = loadings.mT @ loadings, split_weighted(cores, self.skew_weight**2)
        loss = self.total + np.einsum("skqr,skqr->s", weighted, gram @ cores @ gram - 2 * loadings.mT @ right)
        right, left = self._mixed(right - loadings @ (cores @ gram), left - loadings @ (cores.mT @ gram))
        if self.ignore_diagonal:
            diagonal = np.vecdot(loadings @ cores, loadings)
            loss -= np.einsum("ski,ski->s", diagonal, diagonal)
            restored = diagonal[..., None] * loadings
            right, left = right + restored, left + restored
        return loss, right, left

    def level_sums(self, loadings: Array, cores: Array) -> tuple[Array, Array]:
        """The total and the loss per slice and level, without forming the model. A cell counts half for its row."""
        assert isinstance(self.data, Sparse)
        total = np.array([_row_and_column_sums(matrix, self.skew_weight) for matrix in self.data.slices])
        (_, right, left), (data_right, data_left) = self.misfit(loadings[None], cores[None]), self.times(loadings[None])
        weighted = split_weighted(cores, self.skew_weight**2)
        rows = np.vecdot(data_right[0], loadings @ weighted) + np.vecdot(right[0], loadings @ cores)
        columns = np.vecdot(data_left[0], loadings @ weighted.mT) + np.vecdot(left[0], loadings @ cores.mT)
        return total, total - (rows + columns) / 2


def _row_and_column_sums(matrix: Any, skew_weight: float) -> Array:
    cells = (1 + skew_weight**2) / 2 * matrix.multiply(matrix) + (1 - skew_weight**2) / 2 * matrix.multiply(matrix.T)
    return np.asarray((cells.sum(axis=0) + cells.sum(axis=1)) / 2)

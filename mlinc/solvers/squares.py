"""Square slices as DEDICOM sees them, with the cells that count and the weight w of the skew part.

The loss of residuals E is ⟨E, Ẽ⟩, where Ẽ is the symmetric part of E plus w² times its skew part. The solver needs
only that loss and the products Ẽ A and Ẽ′A. If all cells weigh the same, those follow from Xₖ A and Xₖ′A without
forming E, which is what lets a sparse table stay sparse.

Loadings are starts × levels × rank, and cores starts × slices × rank × rank.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mlinc.algebra.products import Array, matrix_product, side_by_side, sum_of_squares
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.tensor import Dense, Tensor, too_few_digits
from mlinc.algebra.threads import in_threads


def split_weighted(square: Array, skew_factor: float) -> Array:
    """The symmetric part plus `skew_factor` times the skew part."""
    return square if skew_factor == 1 else (1 + skew_factor) / 2 * square + (1 - skew_factor) / 2 * square.mT


def squares_of(cells: Tensor, skew_weight: float, ignore_diagonal: bool, weights: Array | None = None) -> "Squares":
    """From one matrix or a stack, with NaN for missing cells."""
    if isinstance(cells, Sparse):
        listed = cells.without_diagonal() if ignore_diagonal else cells
        return SparseSquares(skew_weight, ignore_diagonal, data=listed)
    values = cells.values if isinstance(cells, Dense) and cells.gain == 1 else cells.project({})
    values = values.reshape(-1, *cells.shape[-2:])
    if ignore_diagonal and np.einsum("kii->ki", values).any():
        values = values.copy()
        np.einsum("kii->ki", values)[:] = 0
    if weights is None and not np.isnan(sum_of_squares(values)):
        return DenseSquares(skew_weight, ignore_diagonal, data=values)
    roots = np.where(np.isnan(values), 0.0, 1.0 if weights is None else np.sqrt(weights).reshape(values.shape))
    if ignore_diagonal:
        np.einsum("kii->ki", roots)[:] = 0
    return DenseSquares(skew_weight, ignore_diagonal, roots, data=np.nan_to_num(values))


@dataclass(frozen=True)
class Squares(ABC):
    """The data are 0 in the cells that do not count.

    `roots` (slices × levels × levels) has the square root of each cell's weight, by which its residual is
    multiplied. An ignored diagonal alone needs none, which keeps every step to two products with the data.
    """

    skew_weight: float = 1.0
    ignore_diagonal: bool = False
    roots: Array | None = None

    @property
    @abstractmethod
    def slices(self) -> int: ...

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def values(self) -> Array:
        """Every cell, as slices × levels × levels."""

    @property
    def listed(self) -> Array:
        """All cells but some that are 0."""
        return self.values

    @abstractmethod
    def parts(self) -> tuple[float, float]:
        """The sums of squares of the symmetric and the skew part."""

    @abstractmethod
    def scaled(self, factor: float) -> Self: ...

    @abstractmethod
    def _products(self, columns: Array) -> tuple[Array, Array]:
        """Xₖ C and Xₖ′C for one matrix C, as slices × levels × columns."""

    @abstractmethod
    def second_moments(self, columns: Array) -> Array:
        """Σₖ (Sₖ Sₖ′ + w² Kₖ Kₖ′) `columns`, up to a factor."""

    @abstractmethod
    def _level_totals(self) -> Array:
        """The loss of a model of zeros, as slices × levels."""

    @cached_property
    def total(self) -> float:
        symmetric, skew = self.parts()
        return symmetric + self.skew_weight**2 * skew

    @cached_property
    def mean_weight(self) -> float:
        return 1.0 if self.roots is None else float((self.roots**2).mean())

    @cached_property
    def has_unseen_cells(self) -> bool:
        return self.ignore_diagonal or (self.roots is not None and not self.roots.all())

    @cached_property
    def largest(self) -> float:
        """The size of the largest cell."""
        return float(max(self.listed.max(initial=0), -self.listed.min(initial=0)))

    def times(self, loadings: Array) -> tuple[Array, Array]:
        """Xₖ A and Xₖ′A, as starts × slices × levels × rank."""
        starts, levels, rank = loadings.shape
        right, left = self._products(side_by_side(loadings))
        shape = self.slices, levels, starts, rank
        return right.reshape(shape).transpose(2, 0, 1, 3), left.reshape(shape).transpose(2, 0, 1, 3)

    def within(self, basis: Array) -> "Squares":
        """The slices projected on an orthonormal basis, on both sides."""
        return DenseSquares(self.skew_weight, data=basis.T @ self._products(basis)[0])

    def filled(self) -> "Squares":
        """With each cell that does not count set to its row's and its column's mean, less the slice's mean."""
        values, levels = self.values, self.values.shape[-1]
        seen = np.broadcast_to(~np.eye(levels, dtype=bool), values.shape) if self.roots is None else self.roots > 0
        rows, columns, whole = (
            values.sum(axis=axes, keepdims=True) / seen.sum(axis=axes, keepdims=True).clip(1) for axes in (2, 1, (1, 2))
        )
        return DenseSquares(self.skew_weight, data=np.where(seen, values, rows + columns - whole))

    def _skew_weighted(self, right: Array, left: Array) -> tuple[Array, Array]:
        """From E A and E′A to Ẽ A and Ẽ′A."""
        if self.skew_weight == 1:
            return right, left
        own, mirror = (1 + self.skew_weight**2) / 2, (1 - self.skew_weight**2) / 2
        return own * right + mirror * left, own * left + mirror * right

    def weighed(self, residual: Array) -> tuple[Array, Array]:
        """The loss of each start's residuals (starts × slices × levels × levels), and their Ẽ."""
        if self.roots is not None:
            residual = residual * self.roots
        if self.ignore_diagonal:
            np.einsum("skii->ski", residual)[:] = 0
        weighted = split_weighted(residual, self.skew_weight**2)
        loss = np.einsum("skij,skij->s", residual, weighted)
        return loss, weighted if self.roots is None else weighted * self.roots

    def misfit(self, loadings: Array, cores: Array) -> tuple[Array, Array, Array]:
        """The loss of the model A Rₖ A′, with Ẽ A and Ẽ′A. Here they come from products with the data alone."""
        right, left = self.times(loadings)
        loadings = loadings[:, None]
        gram, weighted = loadings.mT @ loadings, split_weighted(cores, self.skew_weight**2)
        loss = self.total + np.einsum("skqr,skqr->s", weighted, gram @ cores @ gram - 2 * loadings.mT @ right)
        right, left = self._skew_weighted(right - loadings @ (cores @ gram), left - loadings @ (cores.mT @ gram))
        if self.ignore_diagonal:  # take back what the model's diagonal has added against the zeros there
            diagonal = np.vecdot(loadings @ cores, loadings)
            loss -= np.einsum("ski,ski->s", diagonal, diagonal)
            restored = diagonal[..., None] * loadings
            right, left = right + restored, left + restored
        return loss, right, left

    def level_sums(self, loadings: Array, cores: Array) -> tuple[Array, Array]:
        """One model's total and loss as slices × levels. A cell counts half for its row and half for its column."""
        total = self._level_totals()
        (_, right, left), (data_right, data_left) = self.misfit(loadings[None], cores[None]), self.times(loadings[None])
        weighted = split_weighted(cores, self.skew_weight**2)
        rows = np.vecdot(data_right[0], loadings @ weighted) + np.vecdot(right[0], loadings @ cores)
        columns = np.vecdot(data_left[0], loadings @ weighted.mT) + np.vecdot(left[0], loadings @ cores.mT)
        return total, total - (rows + columns) / 2

    @cached_property
    def bias_curvatures(self) -> list[Array]:
        """About the second derivative of the loss in each log row bias, and in each log column bias."""
        cells = self.values if self.roots is None else self.roots * self.values
        squares = (1 + self.skew_weight**2) * (cells**2).sum(axis=0)
        return [sums + 1e-3 * sums.mean() for sums in (squares.sum(axis=1), squares.sum(axis=0))]


@dataclass(frozen=True)
class DenseSquares(Squares):
    data: Array = field(kw_only=True)

    @property
    def slices(self) -> int:
        return len(self.data)

    @property
    def size(self) -> int:
        return self.data.size

    @property
    def values(self) -> Array:
        return self.data

    @cached_property
    def _weighted(self) -> Array:
        return self.data if self.roots is None else self.roots * self.data

    def parts(self) -> tuple[float, float]:
        cells = self._weighted
        return sum_of_squares(cells + cells.mT) / 4, sum_of_squares(cells - cells.mT) / 4

    @cached_property
    def total(self) -> float:
        if self.skew_weight == 1:  # which saves forming the two parts
            return sum_of_squares(self._weighted)
        symmetric, skew = self.parts()
        return symmetric + self.skew_weight**2 * skew

    def scaled(self, factor: float) -> Self:
        return replace(self, data=self.data * factor)

    def _products(self, columns: Array) -> tuple[Array, Array]:
        """These serve only the starts where cells have weights, so a cell then counts as far as its weight goes."""
        cells = self._weighted
        right = matrix_product(cells.reshape(-1, len(columns)), columns).reshape(len(cells), len(columns), -1)
        return right, matrix_product(columns.T, cells).mT

    def second_moments(self, columns: Array) -> Array:
        parts = zip(self._weighted, *self._skew_weighted(*self._products(columns)))
        return np.asarray(sum(matrix_product(right.T, x).T + matrix_product(x, left) for x, right, left in parts))

    def _level_totals(self) -> Array:
        cells = self._weighted * split_weighted(self._weighted, self.skew_weight**2)
        return np.asarray((cells.sum(axis=1) + cells.sum(axis=2)) / 2)

    def misfit(self, loadings: Array, cores: Array) -> tuple[Array, Array, Array]:
        """Cell by cell, where cells have weights or where products alone would leave too few digits."""
        if self.roots is None:
            loss, right, left = super().misfit(loadings, cores)
            bound = np.einsum("skqr,skqr->s", cores, cores) * np.einsum("sir,sir->s", loadings, loadings) ** 2
            if not too_few_digits(loss, bound / 100).any():  # the bound on the model's size is about that loose
                return loss, right, left
        loadings = loadings[:, None]
        loss, weighted = self.weighed(self.data - loadings @ cores @ loadings.mT)
        return loss, weighted @ loadings, weighted.mT @ loadings


@dataclass(frozen=True)
class SparseSquares(Squares):
    data: Sparse = field(kw_only=True)

    @property
    def slices(self) -> int:
        return len(self.data.slices)

    @property
    def size(self) -> int:
        return self.data.size

    @property
    def values(self) -> Array:
        return self.data.dense().reshape(-1, *self.data.shape[-2:])

    @property
    def listed(self) -> Array:
        return self.data.values

    def parts(self) -> tuple[float, float]:
        plain, crossed = self.data.squares, sum(matrix.multiply(matrix.T).sum() for matrix in self.data.slices)
        return (plain + crossed) / 2, max((plain - crossed) / 2, 0)

    def scaled(self, factor: float) -> Self:
        return replace(self, data=self.data.cellwise(lambda values: values * factor))

    def _products(self, columns: Array) -> tuple[Array, Array]:
        matrices = [*self.data.slices, *(matrix.T for matrix in self.data.slices)]
        both = np.array(list(in_threads(lambda matrix: matrix @ columns, matrices)))
        return both[: self.slices], both[self.slices :]

    def second_moments(self, columns: Array) -> Array:
        parts = zip(self.data.slices, *self._skew_weighted(*self._products(columns)))
        return np.asarray(sum(x.T @ right + x @ left for x, right, left in parts))

    def _level_totals(self) -> Array:
        return np.array([_row_and_column_sums(matrix, self.skew_weight) for matrix in self.data.slices])


def _row_and_column_sums(matrix: Any, skew_weight: float) -> Array:
    cells = (1 + skew_weight**2) / 2 * matrix.multiply(matrix) + (1 - skew_weight**2) / 2 * matrix.multiply(matrix.T)
    return np.asarray((cells.sum(axis=0) + cells.sum(axis=1)) / 2)

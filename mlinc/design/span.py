"""The column space of a design: an orthonormal basis, and least squares on the design's own columns."""

from functools import cached_property
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import RANK_TOLERANCE, column_basis, lengths, polar
from mlinc.design.wide import MOST_NARROW, Wide, as_sparse, is_wide, side_by_side

SPARSE_SHARE = 0.1  # a dense design with fewer cells than this that are not 0 is searched for indicators
ESTIMABLE = 1e-7  # rounding leaves a unit row this far from the row space of an ill-conditioned design


class Span:
    """A factorisation of X (levels × columns), with each column brought to length 1 so that units do not matter.

    Columns that share no row, as a factor's indicators G do, are orthogonal as they stand. So only the other
    columns R need an SVD, once G is regressed out of them (the Frisch–Waugh theorem): R − G G′R = U D V′.
    The basis is then [G U]. A narrow design has no G.
    """

    def __init__(self, matrix: Array) -> None:
        count, width = matrix.shape
        if is_wide(matrix) or (width > MOST_NARROW and np.count_nonzero(matrix) < SPARSE_SHARE * matrix.size):
            sparse = as_sparse(matrix)
            norms = np.sqrt(sparse.power(2).sum(axis=0))
            self.sizes, self.apart = np.where(norms > 0, norms, 1.0), _disjoint(sparse)
            self.rest = np.setdiff1d(np.flatnonzero(norms), self.apart)
            indicators = Wide.of(sparse[:, self.apart].multiply(1 / self.sizes[self.apart]))
            others = sparse[:, self.rest].toarray() / self.sizes[self.rest]
        else:
            self.sizes, self.apart, self.rest = lengths(matrix)[0], np.arange(0), np.arange(width)
            indicators, others = np.zeros((count, 0)), matrix / self.sizes
        self.overlaps = indicators.T @ others
        left, values, right = np.linalg.svd(others - indicators @ self.overlaps, full_matrices=count < len(self.rest))
        rank = int((values > RANK_TOLERANCE * values.max(initial=1)).sum())
        self.values, self.right = values[:rank], right
        self.basis: Array = side_by_side(indicators, left[:, :rank])

    @cached_property
    def null(self) -> Array:
        """Orthonormal combinations of the unit columns that give 0, leaving aside the empty columns of a wide X."""
        idle = self.right[len(self.values) :].T
        return np.linalg.qr(self._arranged(-self.overlaps @ idle, idle)).Q

    def _arranged(self, apart: Array, rest: Array) -> Array:
        rows = np.zeros((len(self.sizes), rest.shape[1]))
        rows[self.apart], rows[self.rest] = apart, rest
        return rows

    def coefficients(self, loadings: Array) -> Array:
        """The T (columns × components) that brings X T nearest to the loadings. Dependent columns share evenly."""
        return self.solve(self.basis.T @ loadings)

    def solve(self, coordinates: Array) -> Array:
        """The shortest T, in unit columns, with X T = basis × coordinates."""
        count, rank = len(self.apart), len(self.values)
        rest = self.right[:rank].T @ (coordinates[count:] / self.values[:, None])
        unit = self._arranged(coordinates[:count] - self.overlaps @ rest, rest)
        if count:
            unit -= self.null @ (self.null.T @ unit)
        return np.asarray(unit / self.sizes[:, None])

    def estimable(self, rows: Array) -> Array:
        """Per row of weights on the coefficients, whether X T fixes that combination of them."""
        unit = as_sparse(rows).multiply(1 / self.sizes).tocsc() if is_wide(rows) else rows / self.sizes
        empty = np.setdiff1d(np.arange(len(self.sizes)), np.r_[self.apart, self.rest])
        outside = ((unit @ self.null) ** 2).sum(axis=1) + (unit[:, empty] ** 2).sum(axis=1)
        return np.asarray(outside <= ESTIMABLE**2 * (unit**2).sum(axis=1))


def _disjoint(sparse: Any) -> Array:
    """Columns of which no two share a row, chosen from the emptiest on."""
    taken, chosen, ends = np.zeros(sparse.shape[0], bool), [], sparse.indptr
    for column in np.argsort(np.diff(ends), kind="stable").tolist():
        cells = slice(ends[column], ends[column + 1])
        rows = sparse.indices[cells]
        if sparse.data[cells].any() and not taken[rows].any():
            taken[rows] = True
            chosen.append(column)
    return np.sort(np.array(chosen, dtype=int))


def orthogonal_part(basis: Array, excluded: Array) -> Array:
    """An orthonormal basis of the vectors in the span of `basis` that are orthogonal to the columns of `excluded`."""
    overlap = basis.T @ column_basis(np.asarray(excluded))
    left, values, _ = np.linalg.svd(overlap, full_matrices=not is_wide(basis))
    count = int((values > RANK_TOLERANCE).sum())
    if not is_wide(basis):
        return np.asarray(basis @ left[:, count:])
    # Turn the directions to be lost, C = [P; B], until P is symmetric. Then the columns of [−B′; I − B (I + P)⁻¹ B′]
    # are orthonormal and orthogonal to C, and differ from the identity's by a matrix of low rank.
    lost = left[:, :count] @ polar(left[:count, :count]).T
    top, bottom = lost[:count], lost[count:]
    thin = basis @ np.vstack([np.eye(count), np.linalg.solve(np.eye(count) + top, bottom.T).T])
    return Wide.of(as_sparse(basis)[:, count:], thin, -bottom.T)

"""Where the columns of one loadings matrix may lie."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import column_basis
from mlinc.solvers.shapes import Shape


@dataclass(frozen=True, eq=False)
class Space:
    """Column r lies in the span of the orthonormal `bases[r]`, or anywhere if that is None.

    Columns with the same constraint share one basis object. `ties` (equations × levels × rank) are
    orthonormal, lie in those spans, and have a zero inner product with the matrix.
    """

    levels: int
    bases: tuple[Array | None, ...]
    nonnegative: frozenset[int] = frozenset()
    orthogonal: bool = False
    ties: Array | None = None
    shapes: Mapping[int, Shape] = field(default_factory=dict)  # by column

    @property
    def rank(self) -> int:
        return len(self.bases)

    @cached_property
    def shared(self) -> bool:
        return all(basis is self.bases[0] for basis in self.bases)

    @property
    def signed(self) -> frozenset[int]:
        """The columns that are bound by inequalities, and so cannot change sign."""
        return self.nonnegative.union(self.shapes)

    @cached_property
    def rotatable(self) -> bool:
        """Whether the constraints survive a change of basis, which compression needs."""
        return self.shared and self.bases[0] is None and not self.signed and self.ties is None

    @property
    def free(self) -> bool:
        return self.rotatable and not self.orthogonal

    @cached_property
    def designs(self) -> Array | None:
        """A basis that spans every column's basis, or None if no column has one."""
        distinct = list({id(basis): basis for basis in self.bases if basis is not None}.values())
        return column_basis(np.hstack(distinct)) if len(distinct) > 1 else next(iter(distinct), None)

    @property
    def envelope(self) -> Array | None:
        """A basis on which the data can be projected without changing the optimum."""
        return None if self.signed or any(basis is None for basis in self.bases) else self.designs

    def within(self, outer: Array | None) -> "Space":
        """This space in the coordinates of an orthonormal basis that contains it."""
        if outer is None:
            return self
        inner = {id(basis): None if basis is None or basis is outer else outer.T @ basis for basis in self.bases}
        ties = None if self.ties is None else outer.T @ self.ties
        return replace(self, levels=outer.shape[1], bases=tuple(inner[id(basis)] for basis in self.bases), ties=ties)

    def tied(self, equations: Array) -> "Space":
        """Add equations (equations × levels × rank) on the whole matrix; those that say nothing new drop out."""
        unit = equations / np.linalg.norm(equations, axis=(1, 2), keepdims=True).clip(1e-300)
        _, values, rows = np.linalg.svd(self.project(unit).reshape(len(unit), -1), full_matrices=False)
        return replace(self, ties=rows[values > 1e-9].reshape(-1, self.levels, self.rank))

    def project(self, matrices: Array) -> Array:
        """The nearest matrices that obey the linear constraints."""
        if not self.shared:
            columns = [_onto(basis, matrices[..., r : r + 1]) for r, basis in enumerate(self.bases)]
            matrices = np.concatenate(columns, axis=-1)
        else:
            matrices = _onto(self.bases[0], matrices)
        if self.ties is not None:
            matrices = matrices - np.tensordot(np.einsum("...ir,eir->...e", matrices, self.ties), self.ties, 1)
        return matrices


def envelopes(spaces: Sequence[Space]) -> dict[int, Array]:
    return {axis: space.envelope for axis, space in enumerate(spaces) if space.envelope is not None}


def expanded(bases: Mapping[int, Array], factors: Sequence[Array]) -> list[Array]:
    return [bases[axis] @ factor if axis in bases else factor for axis, factor in enumerate(factors)]


def coordinates(bases: Mapping[int, Array], factors: Sequence[Array]) -> list[Array]:
    return [bases[axis].T @ factor if axis in bases else factor for axis, factor in enumerate(factors)]


def _onto(basis: Array | None, matrices: Array) -> Array:
    return matrices if basis is None else basis @ (basis.T @ matrices)

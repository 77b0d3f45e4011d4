"""A constraint on one mode's loadings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import RANK_TOLERANCE, column_basis, complement, lengths
from mlinc.errors import Key

Attributes = Mapping[str, Array]  # numbers as floats, and text as objects


@dataclass(frozen=True, eq=False)
class Design:
    """X as the user gave it. `terms` names the formula term that each column belongs to."""

    matrix: Array
    columns: Sequence[str]
    terms: Sequence[str]
    formula: str | None = None
    attributes: Attributes = field(default_factory=dict)

    @cached_property
    def inverse(self) -> Array:
        """Maps loadings to coefficients. Dependent columns share an effect evenly, whatever their units."""
        sizes = lengths(self.matrix)
        return np.asarray(np.linalg.pinv(self.matrix / sizes, RANK_TOLERANCE) / sizes.T)

    def estimable(self, rows: Array) -> Array:
        """Per row of weights on the coefficients, whether the loadings fix that combination of them."""
        sizes = lengths(self.matrix)
        unit = rows / sizes / lengths((rows / sizes).T).T
        return np.asarray(np.abs(unit - (unit * sizes) @ self.inverse @ self.matrix / sizes).max(axis=1) < 1e-7)

    def take(self, levels: Array) -> "Design":
        attributes = {name: values[levels] for name, values in self.attributes.items()}
        return replace(self, matrix=self.matrix[levels], attributes=attributes)


@dataclass(frozen=True, eq=False)
class Constraint:
    """A = X T for the `design`, Z′A = 0 for the `excluded` columns, and the two that are not linear."""

    key: Key
    design: Design | None = None
    excluded: Array | None = None
    nonnegative: bool = False
    orthogonal: bool = False

    @property
    def linear(self) -> bool:
        return self.design is not None or self.excluded is not None

    @cached_property
    def basis(self) -> Array | None:
        """Orthonormal columns that span the loadings allowed."""
        basis = None if self.design is None else column_basis(self.design.matrix)
        if self.excluded is None:
            return basis
        excluded = column_basis(self.excluded)
        if basis is None:
            return complement(excluded)
        left, overlaps, _ = np.linalg.svd(basis.T @ excluded)
        return np.asarray(basis @ left[:, (overlaps > RANK_TOLERANCE).sum() :])

    def take(self, levels: Array) -> "Constraint":
        """The constraint for resampled or shuffled levels."""
        excluded = None if self.excluded is None else self.excluded[levels]
        return replace(self, design=self.design.take(levels) if self.design else None, excluded=excluded)

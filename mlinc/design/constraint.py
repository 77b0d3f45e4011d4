"""A constraint on one mode's loadings."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import RANK_TOLERANCE, column_basis, complement, lengths
from mlinc.data.attributes import Attribute
from mlinc.design.span import Span, orthogonal_part
from mlinc.design.wide import is_wide, side_by_side, weighted
from mlinc.errors import Key
from mlinc.solvers.shapes import Shape

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Design:
    """X (levels × columns) as the user gave it. `terms` names the term that each column belongs to.

    A formula's design also has its `variables`, the names that its `.` stood for, and the terms that are
    `marginal` to others, as a is to a:b. The matrix of a factor with many categories is a `Wide`.
    """

    matrix: Array
    columns: Sequence[str]
    terms: Sequence[str]
    formula: str | None = None
    variables: Mapping[str, Attribute] = field(default_factory=dict)
    dot: Sequence[str] = ()
    marginal: Collection[str] = ()

    @property
    def attributes(self) -> dict[str, Array]:
        """The values of the variables: numbers as floats, and categories as objects."""
        return {name: attribute.values for name, attribute in self.variables.items()}

    @cached_property
    def span(self) -> Span:
        return Span(self.matrix)

    @cached_property
    def inverse(self) -> Array:
        """Maps loadings to coefficients, as `span.coefficients` does without this matrix of columns × levels."""
        return self.span.solve(np.asarray(self.span.basis).T)

    @property
    def testable(self) -> list[str]:
        """The terms that can be tested given all the others: those that no other term contains."""
        return [term for term in dict.fromkeys(self.terms) if term != INTERCEPT and term not in self.marginal]

    def of_term(self, term: str) -> Array:
        """Which columns belong to the term."""
        return np.array([own == term for own in self.terms], dtype=bool)

    def without(self, term: str) -> "Design":
        kept = [column for column, own in enumerate(self.terms) if own != term]
        columns, terms = [self.columns[n] for n in kept], [self.terms[n] for n in kept]
        return replace(self, matrix=self.matrix[:, kept], columns=columns, terms=terms)

    def beside(self, other: "Design") -> "Design":
        columns, terms = [*self.columns, *other.columns], [*self.terms, *other.terms]
        return replace(self, matrix=side_by_side(self.matrix, other.matrix), columns=columns, terms=terms)

    def take(self, levels: Array) -> "Design":
        variables = {name: replace(known, values=known.values[levels]) for name, known in self.variables.items()}
        return replace(self, matrix=self.matrix[levels], variables=variables)


@dataclass(frozen=True, eq=False)
class Constraint:
    """A = X T for the `design`, Z′A = 0 for the `excluded` columns, and the constraints that are not linear.

    `covariates` are a constant and the columns of a formula's Condition(). They are regressed out of X in the
    mode's `metric` W, so that A = (X − C (C′W C)⁻ C′W X) T, as in a partial redundancy or correspondence analysis.
    That moves X's span, whereas `excluded` keeps only a part of it.
    """

    key: Key
    design: Design | None = None
    excluded: Array | None = None
    nonnegative: bool = False
    orthogonal: bool = False
    covariates: Design | None = None
    metric: Array | None = None  # a weight per level, or levels × levels
    shape: Shape | None = None

    @property
    def linear(self) -> bool:
        return any(part is not None for part in (self.design, self.excluded, self.covariates))

    @cached_property
    def regressors(self) -> Design | None:
        """The columns of which the loadings are a combination: the covariates, if any, and the design."""
        return self.covariates.beside(self.design) if self.covariates and self.design else self.design

    @cached_property
    def basis(self) -> Array | None:
        """Orthonormal columns that span the loadings allowed."""
        if self.covariates:
            basis = self._partial_basis(self.covariates.matrix)
        elif self.design:
            basis = self.design.span.basis
        else:
            return None if self.excluded is None else complement(column_basis(self.excluded))
        return basis if self.excluded is None else orthogonal_part(basis, self.excluded)

    def _partial_basis(self, covariates: Array) -> Array:
        if self.design is None or self.regressors is None:
            return complement(column_basis(weighted(np.asarray(covariates), self.metric)))
        if is_wide(self.design.matrix):  # the same span, found without writing out a residual for each category
            return orthogonal_part(self.regressors.span.basis, weighted(covariates, self.metric))
        unit, root = self.design.matrix / lengths(self.design.matrix), _root(self.metric)
        residuals = unit - covariates @ Span(weighted(covariates, root)).coefficients(weighted(unit, root))
        left, values, _ = np.linalg.svd(residuals, full_matrices=False)
        return np.asarray(left[:, values > RANK_TOLERANCE * values.max(initial=1)])

    def in_metric(self, metric: Array | None) -> "Constraint":
        """The constraint for a mode with this metric, which matters only to covariates."""
        return self if self.covariates is None or metric is self.metric else replace(self, metric=metric)

    def without(self, term: str) -> "Constraint":
        assert self.design is not None
        return replace(self, design=self.design.without(term))

    def take(self, levels: Array) -> "Constraint":
        """The constraint for resampled or shuffled levels. The metric is the mode's, and does not move with them."""
        return replace(
            self,
            design=self.design.take(levels) if self.design else None,
            covariates=self.covariates.take(levels) if self.covariates else None,
            excluded=None if self.excluded is None else self.excluded[levels],
        )

    def for_sample(self, levels: Array) -> "Constraint":
        """Where the data's levels are drawn too, a shape goes with them. A shuffled design leaves it in place."""
        return replace(self.take(levels), shape=self.shape.take(levels) if self.shape else None)


def _root(metric: Array | None) -> Array | None:
    """An R with R′R = W."""
    if metric is None or metric.ndim == 1:
        return None if metric is None else np.sqrt(metric)
    values, vectors = np.linalg.eigh(metric)
    kept = values > len(values) * np.finfo(float).eps * values[-1]
    return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T)

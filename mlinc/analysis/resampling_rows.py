"""The rows of a matrix that follow a design: how far each draws the fit toward itself, and how much its spread tells.

A treatment's score rests on its own replicates, and so does the variance of that score. With three replicates, that
variance has two degrees of freedom, however many rows the whole table has.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.coefficients import coefficient_matrix, regressions
from mlinc.design.constraint import Constraint, Design
from mlinc.design.span import Span
from mlinc.design.wide import as_sparse, is_wide, weighted
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution

MOST_LEVERAGE = 0.8  # beyond it a residual is mostly rounding and model error, which must not be blown up
MOST_EXACT = 2000  # rows; with more, a factor's formula stands in, and any other design has degrees of freedom to spare


@dataclass(frozen=True, eq=False)
class Regressed:
    """The regression of the rows on one design and its covariates, under the weights whose `root` is given.

    `spare` are the degrees of freedom of a row's own cells, which stand in where it has no replicates.
    """

    constraint: Constraint
    root: Array | None
    spare: float

    @cached_property
    def span(self) -> Span:
        design = self.constraint.regressors
        assert design is not None
        return self._span_of(design)

    def _span_of(self, design: Design) -> Span:
        return design.span if self.root is None else Span(weighted(design.matrix, self.root))

    @cached_property
    def leverages(self) -> Array:
        basis = self.span.basis
        return np.asarray(as_sparse(basis).power(2).sum(axis=1) if is_wide(basis) else np.vecdot(basis, basis))

    def of_scores(self) -> Array:
        """The degrees of freedom of each row's score."""
        if len(self.leverages) > MOST_EXACT:
            return np.where(self.leverages > MOST_LEVERAGE, self.spare, 1 / self.leverages.clip(1e-12) - 1).clip(1)
        basis, covariates = np.asarray(self.span.basis), self.constraint.covariates
        shares = basis @ basis.T
        if covariates:
            held = np.asarray(self._span_of(covariates).basis)
            shares -= held @ held.T
        return self._of_sums(shares)

    def of_coefficients(self) -> Array:
        if len(self.leverages) > MOST_EXACT:
            return np.full(len(self.span.sizes), self.of_scores().min())
        return self._of_sums(self.span.solve(np.asarray(self.span.basis).T))

    def _of_sums(self, weights: Array) -> Array:
        """Satterthwaite's count for each weighted sum of the rows, in which a row of leverage h brings 1 − h."""
        each = np.where(self.leverages > MOST_LEVERAGE, self.spare, 1 - self.leverages)
        squares = weights**2 / np.vecdot(weights, weights).clip(1e-300)[:, None]
        return np.asarray((1 / (squares**2 @ (1 / each)).clip(1e-300)).clip(1, max(each.sum(), 1)))


@dataclass(frozen=True, eq=False)
class DesignedRows:
    """`parts` has a regression for each dimension of the problem."""

    problem: Problem
    parts: list[Regressed]

    @classmethod
    def of(cls, problem: Problem) -> "DesignedRows | None":
        """None unless this is a rectangular matrix whose rows follow a design in every dimension."""
        constraints = [each.constraints[0] for each in problem.dimensions if 0 in each.constraints]
        if problem.ways > 2 or problem.paired or sum(bool(each.design) for each in constraints) < len(problem.columns):
            return None
        metric, spare = problem.metrics.get(0), max(problem.data.shape[1] - problem.rank, 1)
        root = np.sqrt(metric) if metric is not None and metric.ndim == 1 else None
        return cls(problem, [Regressed(constraint, root, spare) for constraint in constraints])

    @cached_property
    def leverages(self) -> Array:
        return np.asarray(np.mean([part.leverages for part in self.parts], axis=0))

    def of_loadings(self) -> Array:
        """Degrees of freedom, as rows × components."""
        counts = [dimension.rank for dimension in self.problem.dimensions]
        return np.repeat(np.column_stack([part.of_scores() for part in self.parts]), counts, axis=1)

    def of_coefficients(self, solution: Solution) -> Array:
        """The same, laid out as the table of coefficients."""
        counts = {part.constraint.regressors: part.of_coefficients() for part in self.parts}
        found = regressions(self.problem, solution, 0)
        found = [replace(each, coefficients=np.outer(counts[each.design], np.ones(len(each.places)))) for each in found]
        table = coefficient_matrix(found)[2]
        return np.where(table > 0, table, table.max())

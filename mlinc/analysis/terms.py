"""What a row of tests.csv tests, and what it holds: each hypothesis as a subspace of its mode's designs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import RANK_TOLERANCE, lengths
from mlinc.analysis.blocks import Scheme
from mlinc.design.constraint import INTERCEPT, Constraint, Design
from mlinc.fitting.metrics import square_root
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import in_metric

ALL = "(all)"
NEGLIGIBLE = 1e-8  # what is left of a column of length 1 that others account for; rounding leaves far less
SLIGHT = 0.05  # a correlation that is less than chance gives among 400 levels


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That the columns `tested` add nothing to those `held`. Both are levels × columns, of length 1.

    `directions` is an orthonormal basis of what they add, in the coordinates of the frame: its rank × df.
    """

    term: str
    tested: Array
    held: Array
    directions: Array

    @property
    def df(self) -> int:
        return int(self.directions.shape[1])

    def can_move(self, scheme: Scheme) -> bool:
        """Whether shuffling changes anything of the term beyond what it changes of the held columns."""
        return not scheme.restricted or bool(beyond(scheme.movable(self.tested), scheme.movable(self.held)).size)

    def varies_within_plots(self, scheme: Scheme) -> bool:
        return bool(np.abs(scheme.within_plots(self.tested)).max(initial=0) > NEGLIGIBLE)

    def confounded(self, scheme: Scheme) -> bool:
        """Whether the term's residual, which is what moves, still goes with a held column inside the blocks.

        It does if the blocks differ in these columns and are not held themselves. The data's residuals then go with
        that column too, so the observed order looks better than the shuffled ones without any effect.
        """
        residual, held = span(scheme.movable(beyond(self.tested, self.held))), span(scheme.movable(self.held))
        return bool(np.linalg.norm(held.T @ residual) > SLIGHT)


@dataclass(frozen=True, eq=False)
class Frame:
    """One constraint among the others of its mode: the linear model in which its terms are tested.

    That model has a constant, the covariates, the columns of `orthogonal_to`, and the designs of all dimensions.
    """

    problem: Problem
    axis: int
    constraint: Constraint

    @property
    def mode(self) -> str:
        return self.problem.data.modes[self.axis]

    @property
    def dimensions(self) -> list[str]:
        """The names of the dimensions that have this constraint; none if all do."""
        names = [d.name for d in self.problem.dimensions if d.constraints.get(self.axis) is self.constraint]
        return names if self.constraint.key[:1] == ("dimensions",) or len(names) < len(self.problem.dimensions) else []

    @cached_property
    def root(self) -> Array | None:
        """The square root of the mode's metric."""
        metric = self.problem.metrics.get(self.axis)
        return None if metric is None else square_root(metric)

    @cached_property
    def fixed(self) -> Array:
        """The columns that every test holds."""
        covariates, excluded = self.constraint.covariates, self.constraint.excluded
        parts = [covariates.matrix if covariates else np.ones((self.problem.data.shape[self.axis], 1)), excluded]
        return np.hstack([_unit(part) for part in parts if part is not None])

    @cached_property
    def others(self) -> list[Array]:
        """The columns of each term that another dimension has on this mode."""
        rivals = [each for axis, each in self.problem.constraints if axis == self.axis and each is not self.constraint]
        return [columns for each in rivals for columns in _by_term(each.regressors).values()]

    @cached_property
    def terms(self) -> dict[str, Array]:
        return _by_term(self.constraint.design)

    @cached_property
    def columns(self) -> Array:
        """Levels × rank: a basis of the whole linear model, orthonormal in the metric, or else the constant first."""
        columns = np.hstack([self.fixed, *self.others, *self.terms.values()])
        basis = np.hstack([_unit(np.ones((len(columns), 1))), span(columns - columns.mean(axis=0), RANK_TOLERANCE)])
        if self.root is None:
            return basis
        _, values, right = np.linalg.svd(in_metric(basis, self.root), full_matrices=False)
        kept = values > NEGLIGIBLE * values[0]
        return np.asarray(basis @ right[kept].T / values[kept])

    @cached_property
    def basis(self) -> Array:
        """`columns` times the root of the metric, which makes them orthonormal."""
        return in_metric(self.columns, self.root)

    @cached_property
    def residual_df(self) -> int:
        """The levels that have weight, less the rank of the linear model."""
        if self.root is None:
            return len(self.columns) - int(self.columns.shape[1])
        weighted = np.count_nonzero(self.root) if self.root.ndim == 1 else np.linalg.matrix_rank(self.root, rtol=1e-8)
        return int(weighted - self.columns.shape[1])

    @cached_property
    def hypotheses(self) -> list[Hypothesis]:
        """Each term given the others, and then all together.

        An interaction that contains the term is not held (a type II test), since with it held, the hypothesis
        would depend on which category is the reference.
        """
        found = []
        for term, columns in self.terms.items():
            rest = [own for other, own in self.terms.items() if other != term and not self.contains(other, term)]
            found.append(self._hypothesis(term, columns, rest))
        return [*found, self._hypothesis(ALL, np.hstack([self.fixed[:, :0], *self.terms.values()]), [])]

    def holds_blocks(self, scheme: Scheme) -> bool:
        """Whether the linear model spans an indicator for each block."""
        blocks = [block.ravel() for layout in scheme.layouts for block in layout]
        if len(blocks) > self.columns.shape[1]:
            return False
        indicators = np.column_stack([np.isin(np.arange(scheme.levels), block) for block in blocks])
        return not beyond(_unit(1.0 * indicators), _unit(self.columns)).size

    def contains(self, other: str, term: str) -> bool:
        """Whether `other` is an interaction of which `term` is a part."""
        design = self.constraint.design
        return design is not None and term in design.marginal and set(term.split(":")) < set(other.split(":"))

    def _hypothesis(self, term: str, tested: Array, rest: Sequence[Array]) -> Hypothesis:
        """A term of another dimension is held, unless it is itself a part of what is tested."""
        others = [other for other in self.others if beyond(other, np.hstack([self.fixed, tested])).size]
        held = np.hstack([self.fixed, *rest, *others])
        coordinates = [self.basis.T @ _unit(in_metric(columns, self.root)) for columns in (tested, held)]
        return Hypothesis(term, tested, held, beyond(*coordinates))


def frames(problem: Problem) -> list[Frame]:
    """One for each linear constraint, mode by mode."""
    pairs = sorted(problem.constraints, key=lambda pair: pair[0])
    return [Frame(problem, axis, constraint) for axis, constraint in pairs if constraint.linear]


def span(columns: Array, tolerance: float = NEGLIGIBLE) -> Array:
    """An orthonormal basis for columns of length 1 at most, without the directions in which they are negligible."""
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > tolerance]


def beyond(columns: Array, held: Array) -> Array:
    """An orthonormal basis of what `columns` add to `held`."""
    basis = span(held, RANK_TOLERANCE)
    return span(columns - basis @ (basis.T @ columns))


def _by_term(design: Design | None) -> dict[str, Array]:
    """Without the constant, which in a design file may go by any name."""
    if design is None:
        return {}
    matrix = _unit(design.matrix)
    terms = {term: matrix[:, design.of_term(term)] for term in dict.fromkeys(design.terms) if term != INTERCEPT}
    return terms if design.formula else {term: own for term, own in terms.items() if np.ptp(own, axis=0).any()}


def _unit(matrix: Array) -> Array:
    """Dense columns of length 1."""
    matrix = np.asarray(matrix)
    return matrix / lengths(matrix)

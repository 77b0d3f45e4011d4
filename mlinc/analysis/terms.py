"""What a row of tests.csv tests, and what it holds: each hypothesis as a subspace of its mode's designs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import RANK_TOLERANCE, lengths
from mlinc.analysis.blocks import Scheme
from mlinc.design.constraint import INTERCEPT, Constraint, Design
from mlinc.design.span import Span, orthogonal_part
from mlinc.design.wide import MOST_NARROW, Wide, as_sparse, is_wide, side_by_side
from mlinc.fitting.metrics import square_root
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import in_metric

ALL = "(all)"
NEGLIGIBLE = 1e-8  # what is left of a column of length 1 that others account for; rounding leaves far less
BEYOND_ROUNDING = 1e-5  # held columns that are all but dependent can magnify rounding nearly so far
SLIGHT = 0.05  # a correlation that is less than chance gives among 400 levels


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That the columns `tested` add nothing to those `held`. Both are levels × columns, of length 1."""

    term: str
    tested: Array
    held: Array
    df: int

    def can_move(self, scheme: Scheme) -> bool:
        """Whether shuffling changes anything of the term beyond what it changes of the held columns."""
        return not scheme.restricted or bool(beyond(_movable(self.tested, scheme), _movable(self.held, scheme)).size)

    def varies_within_plots(self, scheme: Scheme) -> bool:
        return any(np.linalg.norm(scheme.within_plots(part)) > RANK_TOLERANCE for part in _in_parts(self.tested))

    def confounded(self, scheme: Scheme) -> bool:
        """Whether the term's residual, which is what moves, still goes with a held column inside the blocks.

        It does if the blocks differ in these columns and are not held themselves. The data's residuals then go with
        that column too, so the observed order looks better than the shuffled ones without any effect.
        """
        residual, held = (span(_movable(each, scheme)) for each in (beyond(self.tested, self.held), self.held))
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
        return side_by_side(*(_unit(part) for part in parts if part is not None))

    @cached_property
    def others(self) -> list[Array]:
        """The columns of each term that another dimension has on this mode."""
        rivals = [each for axis, each in self.problem.constraints if axis == self.axis and each is not self.constraint]
        return [columns for each in rivals for columns in _by_term(each.regressors).values()]

    @cached_property
    def terms(self) -> dict[str, Array]:
        return _by_term(self.constraint.design)

    @cached_property
    def regressors(self) -> Array:
        return side_by_side(self.fixed, *self.others, *self.terms.values())

    @property
    def wide(self) -> bool:
        """Whether a factor with many categories stays sparse, so that `columns` need not be written out."""
        return self.root is None and is_wide(self.regressors)

    @cached_property
    def columns(self) -> Array:
        """Levels × rank: a basis of the whole linear model, orthonormal in the metric, or else the constant first."""
        columns = np.asarray(self.regressors)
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
            levels, rank = (Span(self.regressors).basis if self.wide else self.columns).shape
            return int(levels - rank)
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
        return [*found, self._hypothesis(ALL, side_by_side(self.fixed[:, :0], *self.terms.values()), [])]

    def directions(self, tested: Array, held: Array) -> Array:
        """Rank × df: an orthonormal basis of what `tested` adds to `held`, in the coordinates of `basis`."""
        return beyond(*(self.basis.T @ _unit(in_metric(np.asarray(each), self.root)) for each in (tested, held)))

    def halves(self, hypothesis: Hypothesis) -> tuple[Array, Array]:
        """Without a metric: orthonormal bases of what a hypothesis adds, and of the rest of the linear model."""
        added, rest = beyond(hypothesis.tested, hypothesis.held), Span(hypothesis.held).basis
        if added.shape[1] + rest.shape[1] + self.residual_df < len(added):  # there is more, such as an interaction
            rest = orthogonal_part(Span(self.regressors).basis, added)
        return added, rest

    def holds_blocks(self, scheme: Scheme) -> bool:
        """Whether the linear model spans an indicator for each block, as it does if it spans a random mix of them."""
        generator, mix = np.random.default_rng(0), np.empty((scheme.levels, 1))
        for layout in scheme.layouts:
            mix[layout] = generator.standard_normal((len(layout), 1, 1, 1))
        return not beyond(_unit(mix), self.regressors if self.wide else _unit(self.columns)).size

    def contains(self, other: str, term: str) -> bool:
        """Whether `other` is an interaction of which `term` is a part."""
        design = self.constraint.design
        return design is not None and term in design.marginal and set(term.split(":")) < set(other.split(":"))

    def _hypothesis(self, term: str, tested: Array, rest: Sequence[Array]) -> Hypothesis:
        """A term of another dimension is held, unless it is itself a part of what is tested."""
        others = [other for other in self.others if beyond(other, side_by_side(self.fixed, tested)).shape[1]]
        held = side_by_side(self.fixed, *rest, *others)
        return Hypothesis(term, tested, held, (beyond if self.wide else self.directions)(tested, held).shape[1])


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
    basis = _basis(held)
    if is_wide(columns) and not is_wide(basis):
        return orthogonal_part(Span(side_by_side(held, columns)).basis, basis)
    left, values, _ = np.linalg.svd(columns - basis @ (basis.T @ np.asarray(columns)), full_matrices=False)
    count = np.count_nonzero(values > BEYOND_ROUNDING)
    if np.count_nonzero(values > RANK_TOLERANCE) > count:  # as for a timestamp; the fit goes by this rank too
        count = max(count, _basis(side_by_side(held, columns)).shape[1] - basis.shape[1])
    return left[:, :count]


def _basis(columns: Array) -> Array:
    return Span(columns).basis if is_wide(columns) else span(columns, RANK_TOLERANCE)


def _movable(columns: Array, scheme: Scheme) -> Array:
    """Without the columns that no shuffle changes, such as the blocks' own indicators."""
    parts = map(scheme.movable, _in_parts(columns))
    return np.hstack([part[:, np.vecdot(part.T, part.T) > RANK_TOLERANCE**2] for part in parts])


def _in_parts(columns: Array) -> Iterator[Array]:
    """A few dense columns at a time."""
    return (columns[:, first : first + MOST_NARROW] for first in range(0, columns.shape[1] or 1, MOST_NARROW))


def _by_term(design: Design | None) -> dict[str, Array]:
    """Without the constant, which in a design file may go by any name."""
    if design is None:
        return {}
    matrix = _unit(design.matrix)
    terms = {term: matrix[:, design.of_term(term)] for term in dict.fromkeys(design.terms) if term != INTERCEPT}
    return terms if design.formula else {term: own for term, own in terms.items() if np.ptp(own, axis=0).any()}


def _unit(matrix: Array) -> Array:
    """Columns of length 1."""
    if not is_wide(matrix):
        return matrix / lengths(matrix)
    sparse = as_sparse(matrix)
    norms = np.sqrt(sparse.power(2).sum(axis=0))
    return Wide.of(sparse.multiply(1 / np.where(norms > 0, norms, 1.0)))

"""`p_value` in comparison.csv: the model's fit beside its fits with every design shuffled."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mlinc import progress
from mlinc.algebra.products import Array, sum_of_squares, unfold
from mlinc.algebra.streamed import Mapper
from mlinc.algebra.subspaces import column_basis
from mlinc.analysis.blocks import Scheme
from mlinc.analysis.term_scatter import Scatter
from mlinc.analysis.term_statistics import BATCH_CELLS, weighed
from mlinc.analysis.term_wide import Partial
from mlinc.analysis.terms import Frame, frames
from mlinc.design.constraint import Constraint
from mlinc.fitting.fit import fit
from mlinc.fitting.metrics import square_roots, whitened
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution, in_metric
from mlinc.workers import replicates

STARTS = 3  # per shuffled fit; the real design gets no more, so a missed optimum costs power and not the level
TOLERANCE = 1e-7
ITERATIONS = 300
ALIKE = 1e-5  # losses that differ by less than this share are tied, as the solver stops at TOLERANCE


def quick(problem: Problem) -> Problem:
    """With settings for a fit that is repeated hundreds of times."""
    return problem.eased(TOLERANCE, starts=STARTS, iterations=ITERATIONS)


def compared_orders(schemes: Mapping[int, Scheme]) -> int:
    """How many fits are compared, the real one included. The orders of two modes are drawn, never listed."""
    first, *others = schemes.values()
    return first.asked.samples + 1 if others else first.count


def fit_test(losses: Array) -> float:
    """The share of the orders that fit as well as the first, which is the real one and is counted in."""
    return float((losses <= losses[0] * (1 + ALIKE) + 1e-12).mean())


def shuffled_losses(
    problem: Problem, solution: Solution, schemes: Mapping[int, Scheme], mapper: Mapper | None
) -> Array:
    """The share of the total that the model leaves, for each order of the designs."""
    task, count = "Shuffling the design", compared_orders(schemes)
    if not _has_closed_form(problem, solution):
        return np.array(list(replicates(task, partial(_shuffled_loss, quick(problem), schemes), count, mapper)))
    frame, *others = frames(problem)
    if frame.wide and not others and not problem.paired:
        wide = WideEigenvalues.of(frame, schemes[frame.axis])
        return in_batches(task, wide, count, wide.partial.batch, mapper)
    losses = Eigenvalues.of(problem, schemes)
    return in_batches(
        task, losses, count, max(BATCH_CELLS // sum(side.columns.size for side in losses.sides), 1), mapper
    )


def rides_along(problem: Problem, solution: Solution) -> bool:
    """Whether the tests of terms form the very products that `shuffled_losses` needs: a plain redundancy analysis."""
    if len(problem.constraints) > 1 or problem.paired or not _has_closed_form(problem, solution):
        return False
    ((axis, constraint),) = problem.constraints
    return axis in problem.target.centred and axis not in problem.metrics and not constraint.covariates


def in_batches(task: str, work: Callable[[range], Array], count: int, size: int, mapper: Mapper | None) -> Array:
    """The rows that `work` gives for the numbers below `count`. Progress goes by batch, as a row takes microseconds."""
    with progress.out_of(count):
        return np.concatenate(list(replicates(task, partial(_batch, work, count, size), -(-count // size), mapper)))


def _batch(work: Callable[[range], Array], count: int, size: int, number: int) -> Array:
    return work(range(count)[number * size : (number + 1) * size])


def _orders(schemes: Mapping[int, Scheme], numbers: range) -> dict[int, Array]:
    return {axis: (each.drawn if len(schemes) > 1 else each.orders)(numbers) for axis, each in schemes.items()}


def _has_closed_form(problem: Problem, solution: Solution) -> bool:
    """A complete matrix under least squares, with no constraint but its designs, whose fit is a sum of eigenvalues."""
    if problem.ways > 2 or len(problem.dimensions) > 1 or problem.across or not solution.search.closed_form:
        return False
    designs = all(each.design and each.excluded is None for _, each in problem.constraints)
    complete = problem.data.in_memory and problem.loss.counts_all(problem.data) and problem.loss.missing_pairs is None
    plain = problem.loss.in_squares and not problem.loss.ridge and not any(map(problem.signed, problem.own_axes))
    return designs and complete and plain and problem.paired == problem.target.form.symmetric


@dataclass(frozen=True, eq=False)
class Side:
    """One mode's design: its orthonormal `columns`, the `root` of its metric, and the basis of its covariates."""

    axis: int
    columns: Array
    root: Array | None
    covariates: Array | None

    @classmethod
    def of(cls, frame: Frame) -> "Side":
        design, covariates = frame.constraint.design, frame.constraint.covariates
        assert design is not None
        held = None if covariates is None else column_basis(in_metric(np.asarray(covariates.matrix), frame.root))
        return cls(frame.axis, np.asarray(design.span.basis), frame.root, held)

    def bases(self, orders: Array) -> Array:
        """Orders × columns × levels: the loadings that each shuffled design allows, orthonormal or 0."""
        shuffled = weighed(self.columns.T.take(orders, axis=1).swapaxes(0, 1), self.root)
        if self.root is None and self.covariates is None:
            return shuffled
        size = np.vecdot(shuffled, shuffled).max(axis=1, keepdims=True)
        if self.covariates is not None:
            shuffled = shuffled - shuffled @ self.covariates @ self.covariates.T
        values, vectors = np.linalg.eigh(shuffled @ shuffled.mT)
        return np.asarray(vectors.mT @ shuffled / np.sqrt(np.where(values > 1e-12 * size, values, np.inf))[..., None])


@dataclass(frozen=True, eq=False)
class Eigenvalues:
    """The loss of a matrix model for a batch of orders, from the matrix Y in its metrics and the shuffled bases V.

    The model explains the leading eigenvalues of V′G V, where G is Y Y′, or Y itself for covariances. For scalar
    products it explains the squares of those of V′Y V that are positive.
    """

    sides: Sequence[Side]
    schemes: Mapping[int, Scheme]
    matrix: Array
    scatter: Scatter | None  # None where both sides have a design
    squared: bool
    rank: int

    @classmethod
    def of(cls, problem: Problem, schemes: Mapping[int, Scheme]) -> "Eigenvalues":
        sides = [Side.of(frame) for frame in frames(problem)]
        matrix, scatter = _whitened(problem), None
        if problem.paired:
            scatter = Scatter.of_gram(matrix)
        elif len(sides) == 1:
            scatter = Scatter.of_profiles(unfold(matrix, sides[0].axis))
        return cls(sides, schemes, matrix, scatter, problem.paired and problem.model.has_cells, problem.rank)

    @cached_property
    def total(self) -> float:
        return sum_of_squares(self.matrix) if self.squared or self.scatter is None else self.scatter.trace

    def __call__(self, numbers: range) -> Array:
        """The share of the total that is lost, for each order."""
        orders = _orders(self.schemes, numbers)
        first, *other = (side.bases(orders[side.axis]) for side in self.sides)
        rows = first.swapaxes(0, 1).reshape(-1, first.shape[-1])
        products = rows @ self.matrix if self.scatter is None else self.scatter.times(rows)
        products = products.reshape(-1, len(first), products.shape[1]).swapaxes(0, 1) @ (other or [first])[0].mT
        values = np.linalg.eigvalsh(products @ products.mT if other else products)[:, -self.rank :].clip(0)
        return np.asarray(1 - (values**2 if self.squared else values).sum(axis=1) / self.total)


@dataclass(frozen=True, eq=False)
class WideEigenvalues:
    """The same for a single design with a factor of many categories."""

    partial: Partial
    scheme: Scheme
    total: float
    rank: int

    @classmethod
    def of(cls, frame: Frame, scheme: Scheme) -> "WideEigenvalues":
        design, covariates = frame.constraint.design, frame.constraint.covariates
        assert design is not None
        profiles = unfold(_whitened(frame.problem), frame.axis)
        held = covariates.span.basis if covariates else profiles[:, :0]
        return cls(Partial.of(design.span.basis, held, profiles), scheme, sum_of_squares(profiles), frame.problem.rank)

    def __call__(self, numbers: range) -> Array:
        fitted = (self.partial.explained(order)[0] for order in self.scheme.orders(numbers))
        grams = (each @ each.T if len(each) < each.shape[1] else each.T @ each for each in fitted)
        return np.array([1 - np.linalg.eigvalsh(gram)[-self.rank :].sum() / self.total for gram in grams])


def _whitened(problem: Problem) -> Array:
    return whitened(problem.data.tensor, square_roots(problem.metrics)).project({})


def _shuffled_loss(problem: Problem, schemes: Mapping[int, Scheme], number: int) -> float:
    orders = {axis: batch[0] for axis, batch in _orders(schemes, range(number, number + 1)).items()}
    shuffled = problem.with_constraints(lambda axis, own: _shuffled(own, orders[axis]) if own.linear else own)
    if problem.across and problem.across.axis in orders:  # the equations go with the attributes that they are about
        equations = problem.across.equations[:, orders[problem.across.axis]]
        shuffled = replace(shuffled, across=replace(problem.across, equations=equations))
    return lost_share(shuffled)


def _shuffled(constraint: Constraint, order: Array) -> Constraint:
    """Covariates stay with their levels, unless they are all that there is to shuffle."""
    moved = constraint.take(order)
    return replace(moved, covariates=constraint.covariates) if constraint.design else moved


def lost_share(problem: Problem) -> float:
    """The share of the total that the fit leaves. A shuffled design may coincide with what is held, and fit nothing."""
    if any(each.basis is not None and not each.basis.shape[1] for _, each in problem.constraints):
        return 1.0
    return 1 - fit(problem).fit_percent / 100

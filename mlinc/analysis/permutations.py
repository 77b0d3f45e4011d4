"""`p_value` in comparison.csv: the model's fit beside its fits with every design shuffled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlinc.algebra.products import Array, unfold
from mlinc.algebra.streamed import Mapper
from mlinc.analysis.blocks import Scheme
from mlinc.analysis.term_scatter import Scatter, is_least_squares
from mlinc.analysis.term_statistics import BATCH_CELLS, weighed
from mlinc.analysis.terms import NEGLIGIBLE, Frame, frames, span
from mlinc.design.constraint import Constraint
from mlinc.fitting.fit import fit
from mlinc.fitting.metrics import square_root, whitened
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution, in_metric
from mlinc.workers import batches, replicates

STARTS = 3  # per shuffled fit; the real design gets no more, so a missed optimum costs power and not the level
TOLERANCE = 1e-7
ITERATIONS = 300
ALIKE = 1e-5  # losses that differ by less than this share are tied, as the solver stops at TOLERANCE


def quick(problem: Problem) -> Problem:
    """With settings for a fit that is repeated hundreds of times."""
    settings = problem.settings
    return problem.with_settings(
        starts=min(settings.starts, STARTS),
        tolerance=max(settings.tolerance, TOLERANCE),
        max_iterations=min(settings.max_iterations, ITERATIONS),
    )


def compared_orders(schemes: Mapping[int, Scheme]) -> int:
    """How many fits are compared, the real one included. The orders of two modes are drawn, never listed."""
    first, *others = schemes.values()
    return first.asked.samples + 1 if others else first.count


def fit_test(problem: Problem, solution: Solution, schemes: Mapping[int, Scheme], mapper: Mapper | None) -> float:
    """The share of shuffled designs that fit as well, the real one counted in."""
    task, count = "Shuffling the design", compared_orders(schemes)
    if _has_closed_form(problem, solution):
        (frame,) = frames(problem)
        losses = Eigenvalues.of(frame)
        size = max(BATCH_CELLS // losses.columns.size, 1)
        shares = np.array(list(batches(task, partial(of_orders, losses, schemes[frame.axis]), count, size, mapper)))
    else:
        shares = np.array(list(replicates(task, partial(_shuffled_loss, quick(problem), schemes), count, mapper)))
    return float((shares <= shares[0] * (1 + ALIKE) + 1e-12).mean())


def of_orders(statistic: Callable[[Array], Array], scheme: Scheme, numbers: range) -> list[Array]:
    return list(statistic(scheme.orders(numbers)))


def _has_closed_form(problem: Problem, solution: Solution) -> bool:
    """A complete matrix with a design on one side, whose fit is a sum of eigenvalues."""
    if problem.ways > 2 or problem.paired or len(problem.dimensions) > 1 or len(problem.constraints) > 1:
        return False
    ((_, constraint),) = problem.constraints
    plain = constraint.design is not None and constraint.excluded is None and not constraint.nonnegative
    squares = is_least_squares(problem.loss) and problem.data.in_memory and problem.loss.counts_all(problem.data)
    return plain and squares and solution.search.closed_form and not problem.across


@dataclass(frozen=True, eq=False)
class Eigenvalues:
    """The loss of a matrix model of this `rank`: the trace of G less the leading eigenvalues of V′G V.

    V is an orthonormal basis of the shuffled `columns` in the metric, less what the `covariates` (orthonormal, and
    times the `root`) account for.
    """

    scatter: Scatter
    columns: Array
    covariates: Array | None
    root: Array | None
    rank: int

    @classmethod
    def of(cls, frame: Frame) -> "Eigenvalues":
        problem, design = frame.problem, frame.constraint.design
        assert design is not None
        tensor = whitened(problem.data.tensor, {axis: square_root(metric) for axis, metric in problem.metrics.items()})
        covariates = None
        if frame.constraint.covariates:
            covariates = frame.basis @ span(frame.basis.T @ in_metric(frame.fixed, frame.root), 0.01 * NEGLIGIBLE)
        scatter = Scatter.of_profiles(unfold(tensor.project({}), frame.axis))
        return cls(scatter, np.asarray(design.span.basis), covariates, frame.root, problem.rank)

    def __call__(self, orders: Array) -> Array:
        """The share of the total that is lost, for each order."""
        shuffled = weighed(self.columns.T.take(orders, axis=1), self.root)  # columns × orders × levels
        size = np.vecdot(shuffled, shuffled).max(axis=0)
        if self.covariates is not None:
            shuffled = shuffled - shuffled @ self.covariates @ self.covariates.T
        times_gram = self.scatter.times(shuffled.reshape(-1, shuffled.shape[-1])).reshape(shuffled.shape)
        products = times_gram.swapaxes(0, 1) @ shuffled.transpose(1, 2, 0)
        if self.root is not None or self.covariates is not None:
            values, vectors = np.linalg.eigh(shuffled.swapaxes(0, 1) @ shuffled.transpose(1, 2, 0))
            vectors = vectors / np.sqrt(np.where(values > 1e-12 * size[:, None], values, np.inf))[:, None]
            products = vectors.mT @ products @ vectors
        if self.rank < products.shape[1]:
            return np.asarray(1 - np.linalg.eigvalsh(products)[:, -self.rank :].sum(axis=1) / self.scatter.trace)
        return np.asarray(1 - np.trace(products, axis1=1, axis2=2) / self.scatter.trace)


def _shuffled_loss(problem: Problem, schemes: Mapping[int, Scheme], number: int) -> float:
    numbers = range(number, number + 1)
    orders = {axis: (each.drawn if len(schemes) > 1 else each.orders)(numbers)[0] for axis, each in schemes.items()}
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

"""The part of the loss that a job chooses: its likelihood, its cell weights and its ridge."""

from dataclasses import replace
from typing import cast

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.sparse_draws import MOST_EVENTS
from mlinc.algebra.tensor import Tensor
from mlinc.data.array import LabelledArray, first_cell
from mlinc.errors import InputError, dotted
from mlinc.fitting.cones import require_positive_means
from mlinc.fitting.loss import Loss
from mlinc.fitting.problem import Problem
from mlinc.fitting.specification import Specification
from mlinc.job.schema import Recipe
from mlinc.solvers.likelihoods import LIKELIHOODS, Huber, LeastSquares, Poisson
from mlinc.solvers.poisson_counts import Counts

KEY = ("loss",)


def with_loss_of(recipe: Recipe, problem: Problem, weights: Array | None) -> Problem:
    """`weights` are those of the data as read. They follow the levels that the steps have kept."""
    kept = None if weights is None else weights[np.ix_(*problem.target.history.levels)]
    problem = problem.with_loss(weights=kept, likelihood=LIKELIHOODS[recipe.loss](), ridge=recipe.ridge)
    if what := needing_every_cell(recipe, problem.data.cells, paired=problem.paired):
        problem.data.cells.require_in_memory(KEY, what)
    if problem.loss.likelihood.nonnegative:
        _require_counts(problem)
        require_positive_means(problem)
    return problem


def needing_every_cell(recipe: Recipe, cells: Tensor, *, paired: bool) -> str | None:
    """In words, what about the job's likelihood needs the array in memory, if anything does.

    Poisson CP needs only the listed cells of a sparse array. Its sweeps draw new tables, count by count.
    """
    if recipe.loss == LeastSquares.name:
        return None
    if recipe.loss != Poisson.name or paired or not cells.sparse:
        return f"loss: {recipe.loss}"
    if ".." in str(recipe.rank) and cast(Sparse, cells).values.sum() > MOST_EVENTS:
        return f"a sweep of the rank on counts that add up to over {MOST_EVENTS:,}"
    return None


def as_counts(problem: Specification) -> Counts:
    """The data and their weights, for the Poisson CP solver."""
    cells = problem.data.cells.filled_if_small()
    if cells.sparse:
        return Counts.of_listed(cast(Sparse, cells))
    return Counts.of_cells(problem.loss.as_cell_loss(replace(problem.data, cells=cells)))


def _require_counts(problem: Problem) -> None:
    negative, equal = _faults_of_listed(problem) if problem.data.cells.sparse else _faults_of_cells(problem)
    if negative:
        fault = "is negative, which a count cannot be. Correct it, or leave out loss: poisson."
        raise problem.data.cell_error(negative, fault, KEY)
    if equal:
        raise InputError("all counts are equal, so there is no deviance to explain. Check data and preprocess.", KEY)
    for _, constraint in problem.constraints:
        if constraint.covariates:
            message = (
                f"{dotted(constraint.key)} has Condition(), whose loadings add up to 0, but those of loss: poisson"
            )
            raise InputError(f"{message} cannot be negative. Make the covariate a term.", constraint.key)


def _faults_of_cells(problem: Problem) -> tuple[list[int], bool]:
    """The first negative cell, if there is one, and whether all counts are equal."""
    values, weights = problem.loss.as_cells(problem.data.values)
    return first_cell(values < 0) if (values < 0).any() else [], bool(np.ptp(values[weights > 0]) == 0)


def _faults_of_listed(problem: Problem) -> tuple[list[int], bool]:
    listed = cast(Sparse, problem.data.cells)
    return first_negative(problem.data), bool(len(listed.values) == listed.size and np.ptp(listed.values) == 0)


def first_negative(data: LabelledArray) -> list[int]:
    """The index of the first negative cell of an array in memory or a sparse one. Empty if there is none."""
    if data.in_memory:
        return first_cell(data.values < 0) if (data.values < 0).any() else []
    listed = cast(Sparse, data.cells)
    return min(np.column_stack([index[listed.values < 0] for index in listed.cells]).tolist(), default=[])


def total_in_words(loss: Loss) -> str:
    """What the fit is a share of."""
    weighted = "" if loss.weights is None else "weighted "
    if isinstance(loss.likelihood, Poisson):
        return f"the {weighted}deviance about the mean"
    if isinstance(loss.likelihood, Huber):
        return f"the {weighted}total under Huber's loss"
    return f"the {weighted}sum of squares"


def criterion_in_words(loss: Loss) -> str:
    """What was minimised, to follow the word "by" in a methods paragraph."""
    criterion = "least squares"
    if isinstance(loss.likelihood, Poisson):
        criterion = "Poisson maximum likelihood with the identity link"
    elif isinstance(loss.likelihood, Huber):
        criterion = (
            f"Huber's loss, with a threshold of {loss.likelihood.threshold:.3g} (1.345 robust standard deviations)"
        )
    if loss.weights is not None:
        criterion += ", with a given weight for each cell"
    return f"{criterion}, with a ridge of {loss.ridge:g} on the core" if loss.ridge else criterion

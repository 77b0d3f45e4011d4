"""The part of the loss that a job chooses: its likelihood, its cell weights and its ridge."""

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.array import first_cell
from mlinc.errors import InputError, dotted
from mlinc.fitting.loss import Loss
from mlinc.fitting.problem import Problem
from mlinc.job.schema import Recipe
from mlinc.solvers.likelihoods import LIKELIHOODS, Huber, Poisson

KEY = ("loss",)


def with_loss_of(recipe: Recipe, problem: Problem, weights: Array | None) -> Problem:
    """`weights` are those of the data as read. They follow the levels that the steps have kept."""
    kept = None if weights is None else weights[np.ix_(*problem.target.history.levels)]
    problem = problem.with_loss(weights=kept, likelihood=LIKELIHOODS[recipe.loss](), ridge=recipe.ridge)
    if not problem.loss.least_squares:
        problem.data.cells.require_in_memory(KEY, f"loss: {recipe.loss}")
    if problem.loss.likelihood.nonnegative:
        _require_counts(problem)
    return problem


def _require_counts(problem: Problem) -> None:
    values, weights = problem.loss.as_cells(problem.data.values)
    if (values < 0).any():
        fault = "is negative, which a count cannot be. Correct it, or leave out loss: poisson."
        raise problem.data.cell_error(first_cell(values < 0), fault, KEY)
    if np.ptp(values[weights > 0]) == 0:
        raise InputError("all counts are equal, so there is no deviance to explain. Check data and preprocess.", KEY)
    for _, constraint in problem.constraints:
        if constraint.covariates:
            message = (
                f"{dotted(constraint.key)} has Condition(), whose loadings add up to 0, but those of loss: poisson"
            )
            raise InputError(f"{message} cannot be negative. Make the covariate a term.", constraint.key)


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

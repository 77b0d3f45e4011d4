"""Shares of the total, for components and for cells of the core."""

import numpy as np

from mlinc.algebra.products import Array, project
from mlinc.fitting.misfit import in_plain_squares
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution


def extends_unseen(problem: Problem, solution: Solution) -> bool:
    """Whether the components' sums of squares take in cells that the loss does not count."""
    return solution.multilinear and not problem.loss.counts_all(problem.data)


def model_squares(core: Array, grams: dict[int, Array]) -> float:
    """The model's sum of squares over all cells, whether they count or not."""
    if core.ndim == 1:
        return float(core @ np.prod(list(grams.values()), axis=0) @ core)
    return float((project(core, grams) * core).sum())


def completed_total(problem: Problem, solution: Solution) -> float:
    """The base of shares. Components extend over the cells that do not count, so the total must do so too."""
    solution = in_plain_squares(problem, solution)
    if solution.multilinear and not (problem.loss.counts_all(problem.data) and problem.loss.in_squares):
        return solution.ss_residual + model_squares(solution.core, solution.grams(problem.metrics))
    return solution.ss_total


def core_shares(problem: Problem, solution: Solution) -> Array:
    """The percentage of the total that each cell of a full core would explain on its own."""
    shares = 100 * solution.core**2 / completed_total(problem, solution)
    for axis, gram in solution.grams(problem.metrics).items():
        shares = shares * np.diag(gram).reshape(-1, *[1] * (solution.ways - axis - 1))
    return np.ravel(shares)

"""Do the levels of a mode have effects of their own, beside their design? Resampled residuals would leave those out."""

import numpy as np

from mlinc.algebra.products import Array, unfold
from mlinc.analysis.resampling_freedom import of_covariates
from mlinc.errors import Notice
from mlinc.fitting.misfit import residuals
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution

CHANCE = 3.5  # standard deviations of χ² over its degrees of freedom, which noise passes in under 1% of runs
LEAST_EXCESS = 0.5  # of a variance; with less, a 95% interval still covers 89%


def departures(problem: Problem, solution: Solution) -> list[Notice]:
    """For a bootstrap of residuals. In paired data, the cells of a level belong to other levels too."""
    axes = sorted({axis for axis, constraint in problem.constraints if constraint.design})
    if problem.paired or not axes:
        return []
    left = residuals(problem, solution)
    counts, left = ~np.isnan(left), np.nan_to_num(left)
    left, fitted, notices = (left - of_covariates(problem, left, counts)) * counts, solution.fitted(), []
    if np.vdot(left, left) <= 1e-14 * np.vdot(fitted, fitted):
        return []
    for axis in axes:
        ratio, mode = _variance_ratio(left, fitted, axis), problem.data.modes[axis]
        if ratio > 1 + max(CHANCE * np.sqrt(2 / left.shape[axis]), LEAST_EXCESS):
            message = (
                f"The levels of {mode} depart from their design by more than noise would, and resampled residuals "
                "leave that out. If these levels are a sample, such as subjects, the intervals are too narrow: set "
                f"analysis.bootstrap.mode to {mode}."
            )
            notices.append(Notice("design_inexact", message))
    return notices


def _variance_ratio(left: Array, fitted: Array, axis: int) -> float:
    """The levels' squared residual scores, over what is expected with a random sign for each row of cells.

    A score is taken on a right singular vector of the fit's unfolding. This is the largest ratio among those.
    """
    _, values, right = np.linalg.svd(unfold(fitted, axis), full_matrices=False)
    cells, ratios = np.moveaxis(left, axis, 0), [0.0]
    for vector in right[values > 1e-8 * values[0]]:
        shares = cells * vector.reshape(cells.shape[1:])
        by_row = (shares if axis == left.ndim - 1 else shares.sum(axis=-1)).reshape(len(cells), -1)
        ratios.append(float(np.sum(by_row.sum(axis=1) ** 2) / max(np.sum(by_row**2), 1e-300)))
    return max(ratios)

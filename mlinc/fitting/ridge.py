"""How strong a ridge is, which depends on the unit of the weights and, under Poisson, on the size of the counts.

A ridge λ shrinks a well-determined component by λ / (λ + c), with c half the loss's curvature in the model's size.
For a model near the data x, c = Σ w x² / Σ x² under least squares, and Σ w x / Σ x² under Poisson.
"""

import numpy as np

from mlinc.errors import Notice
from mlinc.fitting.specification import Specification

GENTLE = 0.01  # of the curvature: enough to stop a divergence, for a shrinkage of 1%
STRONG = 0.2  # a shrinkage that costs the fit 4 percentage points, and is seldom meant


def ridge_remedy(problem: Specification) -> str:
    """What to do about a fit that diverges, to follow "or" in a sentence."""
    return "raise ridge" if problem.loss.ridge else f"add `ridge: {_gentle(problem)}`"


def review_ridge(problem: Specification) -> list[Notice]:
    """Warn if weights or counts make a ridge much stronger than its number suggests."""
    ridge = problem.loss.ridge
    if not ridge:
        return []
    curvature = _curvature(problem)
    shrinkage = ridge / (ridge + curvature)
    if shrinkage < STRONG or curvature > 0.5:
        return []
    cause = "counts" if problem.loss.likelihood.nonnegative else "weights"
    message = (
        f"With these {cause}, a ridge of {ridge:g} shrinks the largest cells by about {shrinkage:.0%}, so the fit "
        f"is far below what the model can reach. For about 1%, write `ridge: {_gentle(problem)}`."
    )
    return [Notice("strong_ridge", message)]


def _gentle(problem: Specification) -> str:
    """To one digit, and without an exponent."""
    return np.format_float_positional(GENTLE * _curvature(problem), precision=1, fractional=False, trim="-")


def _curvature(problem: Specification) -> float:
    loss, data = problem.loss, problem.data
    if loss.weights is None and not loss.likelihood.nonnegative:
        return 1.0
    if loss.weights is None and loss.counts_all(data):  # which a sparse array can afford
        total = data.tensor.project({axis: np.ones((size, 1)) for axis, size in enumerate(data.shape)}).sum()
        return float(total / data.observed_squares)
    values, weights = loss.as_cells(data.values)
    return float((weights * values**loss.likelihood.degree).sum() / (values**2).sum())

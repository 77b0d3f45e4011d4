"""`trace_percent`: the share of the inertia that a model of scalar products holds, as ordination reports it."""

import numpy as np

from mlinc.algebra.products import Array, project
from mlinc.algebra.tensor import Dense
from mlinc.analysis.answer import Answer
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution, in_metric


def trace_share(problem: Problem, solution: Solution) -> Answer:
    """100 tr(M B̂) / tr(M B) for the scalar products B in the metric M, with each trace summed over the slices.

    For one table with one design, that is the sum of the first eigenvalues of a distance-based redundancy analysis
    over its total inertia (McArdle and Anderson, 2001). Covariances have none, as their fit is a share of variance.
    """
    if not (problem.target.form.symmetric and problem.model.has_cells):
        return Answer()
    metric = problem.metrics.get(problem.ways - 1)
    total = _data_trace(problem, solution, metric)
    if not total > 0:
        return Answer(fit_columns={"trace_percent": None})
    percent = 100 * _fitted_trace(solution, metric) / total
    sentence = f"Of the total inertia, the fitted axes hold {percent:.2f}% (trace_percent)."
    return Answer(sentences=[sentence], fit_columns={"trace_percent": percent})


def _data_trace(problem: Problem, solution: Solution, metric: Array | None) -> float:
    """A missing cell counts with its fitted value."""
    cells = problem.data.tensor if solution.completed is None else Dense(solution.completed)
    if cells.incomplete:
        values = cells.project({})
        cells = Dense(np.where(np.isnan(values), solution.fitted(), values))
    if metric is None:
        return float(cells.diagonal().sum())
    return float(cells.diagonal() @ metric if metric.ndim == 1 else (cells.project({}) * metric).sum())


def _fitted_trace(solution: Solution, metric: Array | None) -> float:
    """Each slice is A Cₖ A′, whose trace is the inner product of Cₖ and A′MA."""
    *slices, loadings, _ = solution.factors
    assert loadings is not None
    sums = {axis: weights.sum(axis=0)[:, None] for axis, weights in enumerate(slices) if weights is not None}
    return float((project(solution.full_core, sums) * (loadings.T @ in_metric(loadings, metric))).sum())

"""Scores for new slices, by least squares against the fixed loadings of the other modes."""

from dataclasses import replace
from math import prod

import numpy as np

from mlinc.algebra.products import Array, unfold
from mlinc.fitting.misfit import Loss, counted, everything, fitted
from mlinc.fitting.problem import Target
from mlinc.fitting.solution import Solution
from mlinc.solvers.gaps import Gaps
from mlinc.solvers.updates import in_cone


def score(target: Target, solution: Solution, loss: Loss, axis: int, nonnegative: list[int]) -> Array:
    """One row per new level, in the columns of `Solution.scores`. NaN where its cells do not fix them."""
    data = counted(loss, solution, target.data.values, everything(solution.ways))
    regressors = _regressors(solution, axis)
    bounds = np.eye(len(regressors))[nonnegative]
    rows = np.full((data.shape[axis], len(regressors)), np.nan)
    for level in range(len(rows)):
        cells = data.take([level], axis)
        seen, own = ~np.isnan(cells), _without_gaps(regressors, target, level)
        weighed = np.array([loss.weigh(seen * regressor, everything(cells.ndim)) * seen for regressor in own])
        system, right = unfold(weighed, 0) @ unfold(own, 0).T, unfold(weighed, 0) @ np.nan_to_num(cells).ravel()
        if solution.slice_weights is not None:
            rows[level] = np.resize(_slice_weights(solution, system, right), len(right))
        elif np.linalg.matrix_rank(system) >= np.linalg.matrix_rank(unfold(regressors, 0) @ unfold(regressors, 0).T):
            rows[level] = in_cone(system, right, bounds) if nonnegative else np.linalg.lstsq(system, right)[0]
    rows[:, nonnegative] = rows[:, nonnegative].clip(0)
    return rows if solution.slice_weights is None else rows[:, : solution.slice_weights.shape[1]]


def _regressors(solution: Solution, axis: int) -> Array:
    """The slice that each score stands for."""
    if axis in solution.loadings:
        models = [solution.with_loadings(axis, row[None]) for row in np.eye(solution.loadings[axis].shape[1])]
    else:
        shape = [1 if other == axis else size for other, size in enumerate(solution.core.shape)]
        models = [replace(solution, core=row.reshape(shape)) for row in np.eye(prod(shape))]
    return np.array([fitted(model) for model in models])


def _without_gaps(regressors: Array, target: Target, level: int) -> Array:
    """Take out of the regressors whatever a subject's missing dissimilarities could absorb."""
    if target.missing_pairs is None or not (own := target.missing_pairs[0] == level).any():
        return regressors
    size = regressors.shape[-1]
    centring = np.eye(size) - 1 / size
    gaps = Gaps(
        (size, size), tuple(index[own] for index in target.missing_pairs[1:]), centring, centring, mirrored=True
    )
    basis, flat = np.linalg.qr(unfold(gaps.change(np.eye(gaps.count)), 0).T).Q, unfold(regressors, 0)
    return np.asarray((flat - flat @ basis @ basis.T).reshape(regressors.shape))


def _slice_weights(solution: Solution, system: Array, right: Array) -> Array:
    """The D of D R D, from the normal equations for a free core, tried from each fitted slice's weights."""
    from scipy.optimize import minimize

    assert solution.slice_weights is not None
    relations = solution.relations
    unit = float(relations.ravel() @ system @ relations.ravel())

    def misfit(weights: Array) -> tuple[float, Array]:
        core = (relations * np.outer(weights, weights)).ravel()
        pull = 2 * (system @ core - right).reshape(relations.shape) * relations
        return float(core @ (system @ core - 2 * right)) / unit, (pull + pull.T) @ weights / unit

    fits = [minimize(misfit, start, jac=True, options={"gtol": 1e-12}) for start in solution.slice_weights[:20]]
    best = min(fits, key=lambda fit: fit.fun).x
    return np.asarray(best if best @ solution.slice_weights.mean(axis=0) >= 0 else -best)

"""Scores for new slices, by least squares against the fixed loadings of the other modes."""

from dataclasses import replace
from math import prod

import numpy as np

from mlinc.algebra.products import Array, unfold
from mlinc.algebra.tensor import everything
from mlinc.fitting.loss import Loss
from mlinc.fitting.misfit import counted
from mlinc.fitting.solution import Solution
from mlinc.fitting.specification import Target
from mlinc.solvers.gaps import Gaps
from mlinc.solvers.updates import in_cone


def score(target: Target, solution: Solution, loss: Loss, axis: int, nonnegative: list[int]) -> Array:
    """One row per new level, in the columns of `Solution.scores`. NaN where its cells do not fix them."""
    data = counted(loss, solution, target.data.values, everything(solution.ways))
    regressors = _regressors(solution, axis)
    bounds = np.eye(len(regressors))[nonnegative]
    rows = np.full((data.shape[axis], solution.scores(axis, target.data.labels)[0].shape[1]), np.nan)
    for level in range(len(rows)):
        cells = data.take([level], axis)
        seen, own = ~np.isnan(cells), _without_gaps(regressors, target, level)
        weighed = np.array([loss.weigh(seen * regressor, everything(cells.ndim)) * seen for regressor in own])
        system, right = unfold(weighed, 0) @ unfold(own, 0).T, unfold(weighed, 0) @ np.nan_to_num(cells).ravel()
        if (scores := solution.scores_from_core(system, right)) is not None:
            rows[level] = scores
        elif np.linalg.matrix_rank(system) >= np.linalg.matrix_rank(unfold(regressors, 0) @ unfold(regressors, 0).T):
            rows[level] = in_cone(system, right, bounds) if nonnegative else np.linalg.lstsq(system, right)[0]
    rows[:, nonnegative] = rows[:, nonnegative].clip(0)
    return rows


def _regressors(solution: Solution, axis: int) -> Array:
    """The slice that each score stands for."""
    if axis in solution.loadings:
        models = [solution.with_loadings(axis, row[None]) for row in np.eye(solution.loadings[axis].shape[1])]
    else:
        shape = [1 if other == axis else size for other, size in enumerate(solution.core.shape)]
        models = [replace(solution, core=row.reshape(shape)) for row in np.eye(prod(shape))]
    return np.array([model.fitted() for model in models])


def _without_gaps(regressors: Array, target: Target, level: int) -> Array:
    """Take out of the regressors whatever a subject's missing dissimilarities could absorb."""
    if target.loss.missing_pairs is None or not (own := target.loss.missing_pairs[0] == level).any():
        return regressors
    size = regressors.shape[-1]
    centring = np.eye(size) - 1 / size
    gaps = Gaps(
        (size, size), tuple(index[own] for index in target.loss.missing_pairs[1:]), centring, centring, mirrored=True
    )
    basis, flat = np.linalg.qr(unfold(gaps.change(np.eye(gaps.count)), 0).T).Q, unfold(regressors, 0)
    return np.asarray((flat - flat @ basis @ basis.T).reshape(regressors.shape))

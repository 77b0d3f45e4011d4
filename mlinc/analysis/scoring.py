"""Scores for new slices: those with the least loss, when the loadings of the other modes are held."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from mlinc.algebra.products import Array, project, unfold
from mlinc.algebra.tensor import everything
from mlinc.fitting.loss import Loss
from mlinc.fitting.misfit import counted
from mlinc.fitting.solution import Block, Solution
from mlinc.fitting.specification import Target
from mlinc.solvers.gaps import Gaps
from mlinc.solvers.updates import in_cone

MOST_STEPS = 1000  # of reweighting, which converges linearly and seldom needs a tenth of them
MOST_HALVINGS = 40  # a step that is still uphill after so many is lost in rounding
MOST_STARTS = 10  # for scores that are not linear, which are few and have few optima
SETTLED = 1e-10  # a step relative to the scores


@dataclass(frozen=True)
class Scorer:
    """Scores new levels of one mode by the fit's own loss, with its ridge.

    `nonnegative` lists the scores that cannot be negative, and `turning` the blocks of components that can be rotated.
    Every new cell has the one `weight`, which keeps a ridge or a threshold on the scale of the fit's cell weights.
    """

    solution: Solution
    loss: Loss
    axis: int
    nonnegative: Sequence[int] = ()
    turning: Sequence[Block] = ()
    weight: float = 1.0

    def scores(self, target: Target) -> Array:
        """One row per new level, in the columns of `Solution.scores`. NaN where its cells do not fix them."""
        if (own := self.solution.new_scores(self.axis, target.data, self.loss, self.weight)) is not None:
            return own
        data = counted(self.loss, self.solution, target.data.values, everything(self.solution.ways))
        rows = np.full((data.shape[self.axis], self.solution.scores(self.axis, target.data.labels)[0].shape[1]), np.nan)
        for level in range(len(rows)):
            rows[level] = self.of_level(data.take([level], self.axis), _without_gaps(self.regressors, target, level))
        bounded = list(self.nonnegative)
        rows[:, bounded] = rows[:, bounded].clip(0)
        return rows

    def of_level(self, cells: Array, regressors: Array) -> Array:
        """The scores of one slice, or NaN."""
        scores = np.asarray(self._least_squares(cells, regressors))
        if np.isnan(scores).any():
            return scores
        if not self.linear:
            return self._searched(cells, scores)
        return scores if self.loss.least_squares else self._reweighted(cells, scores)

    @cached_property
    def regressors(self) -> Array:
        return _regressors(self.solution, self.axis)

    @cached_property
    def linear(self) -> bool:
        """Whether the slice is linear in the scores. It is not where they weigh both sides of a core, as in D R D."""
        gram = unfold(self.regressors, 0) @ unfold(self.regressors, 0).T
        return self.solution.scores_from_core(gram, gram[0]) is None

    @cached_property
    def _rank(self) -> int:
        return int(np.linalg.matrix_rank(unfold(self.regressors, 0) @ unfold(self.regressors, 0).T))

    @cached_property
    def penalty(self) -> Array:
        """The P for which the regressors' coefficients t add t′ P t to the ridge.

        The ridge takes loadings as orthonormal where they can be rotated, and otherwise only as of length 1.
        """
        solution, axis, count = self.solution, self.axis, len(self.regressors)
        if not self.loss.ridge:
            return np.zeros((count, count))
        grams = {n: self._pattern(n) * gram for n, gram in solution.grams(self.loss.metrics).items() if n != axis}
        if axis in solution.loadings:
            core = solution.full_core
            products = self._pattern(axis) * (unfold(project(core, grams), axis) @ unfold(core, axis).T)
        else:
            shape = [1 if other == axis else size for other, size in enumerate(solution.core.shape)]
            products = np.array([project(unit.reshape(shape), grams).ravel() for unit in np.eye(count)])
        return np.asarray(self.loss.ridge * products)

    def _pattern(self, axis: int) -> Array:
        """1 for each pair of components that can be rotated into each other."""
        owner = self.solution.owner(axis)
        pattern = np.eye(self.solution.loadings[owner].shape[1])
        for block in self.turning:
            if owner in block.axes:
                pattern[np.ix_(block.columns, block.columns)] = 1
        return pattern

    def _least_squares(self, cells: Array, regressors: Array) -> Array | float:
        seen, where = ~np.isnan(cells), everything(cells.ndim)
        weighed = self.weight * unfold(np.array([self.loss.weigh(seen * own, where) * seen for own in regressors]), 0)
        system, right = weighed @ unfold(regressors, 0).T, weighed @ np.nan_to_num(cells).ravel()
        if (scores := self.solution.scores_from_core(system + self.penalty, right)) is not None:
            return scores
        if not seen.any() or np.linalg.matrix_rank(system + self.penalty) < self._rank:
            return np.nan
        return self._solved(system + self.penalty, right)

    def _solved(self, system: Array, right: Array) -> Array:
        if not self.nonnegative:
            return np.linalg.lstsq(system, right)[0]
        return in_cone(system, right, np.eye(len(right))[list(self.nonnegative)])

    def _misfit(self, cells: Array, coefficients: Array) -> float:
        model = np.tensordot(coefficients, self.regressors, 1)
        if self.loss.least_squares:
            loss = self.weight * self.loss.of_cells(cells - model)
        else:
            values, weights = self.loss.as_cells(cells)
            loss = self.loss.likelihood.losses(values, model, self.weight * weights).sum()
        return float(loss + coefficients @ self.penalty @ coefficients)

    def _reweighted(self, cells: Array, scores: Array) -> Array:
        """Iteratively reweighted least squares, with halved steps. The loss is convex, so its optimum is the one."""
        (values, weights), flat = (part.ravel() for part in self.loss.as_cells(cells)), unfold(self.regressors, 0)
        if not values.any():
            return np.zeros_like(scores)
        if self.loss.likelihood.nonnegative:  # least squares may give a count the mean 0, where the deviance is flat
            scores = np.full_like(scores, (weights @ values) / max((flat @ weights).sum(), np.finfo(float).tiny))
        for _ in range(MOST_STEPS):
            descent, curvature = self.loss.likelihood.derivatives(values, scores @ flat, self.weight * weights)
            system = (flat * curvature) @ flat.T
            step = self._solved(system + self.penalty, system @ scores + flat @ descent) - scores
            before, lengths = self._misfit(cells, scores), 0.5 ** np.arange(MOST_HALVINGS)
            step *= next((size for size in lengths if self._misfit(cells, scores + size * step) <= before), 0)
            scores = scores + step
            if np.linalg.norm(step) <= SETTLED * np.linalg.norm(scores):
                break
        return scores

    def _searched(self, cells: Array, scores: Array) -> Array:
        """Scores that are not linear, where a bound or another loss moves them from those of least squares.

        That loss has several optima, so the scores of the fit's own levels are starts too.
        """
        from scipy.optimize import minimize

        if self.loss.least_squares and (scores[list(self.nonnegative)] >= 0).all():
            return scores

        def misfit(point: Array) -> float:
            return self._misfit(cells, self.solution.with_scores(self.axis, point[None]).core.ravel())

        bounds = [(0 if column in self.nonnegative else None, None) for column in range(len(scores))]
        fitted = self.solution.scores(self.axis, [])[0][:MOST_STARTS]
        starts = [np.abs(scores) if self.nonnegative else scores, *fitted]
        unit = min(map(misfit, starts)) or 1.0
        ends = [
            minimize(lambda x: misfit(x) / unit, start, jac="3-point", bounds=bounds, tol=1e-14) for start in starts
        ]
        return np.asarray(min(ends, key=lambda end: end.fun).x)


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

"""How far the samples' axes turn: into each other, and into the first axis that the model leaves out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array, project
from mlinc.algebra.subspaces import column_basis, leading, solved
from mlinc.algebra.tensor import Dense
from mlinc.analysis.bootstrap_draws import Sample
from mlinc.analysis.rotation import configuration
from mlinc.design.wide import is_wide
from mlinc.fitting.misfit import compared, residuals
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution


@dataclass(frozen=True, eq=False)
class Frames:
    """Per mode, the estimate's axes (levels × components), and as a last column the next axis, if it has one.

    `roots` are those of the levels' weights, by which the rows of `axes` have been multiplied.
    """

    axes: Mapping[int, Array]
    roots: Mapping[int, Array]

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> "Frames":
        roots = {axis: np.ones(size) for axis, size in enumerate(problem.data.shape)}
        roots |= {axis: np.sqrt(metric) for axis, metric in problem.metrics.items() if metric.ndim == 1}
        axes = {axis: roots[axis][:, None] * configuration(solution, axis) for axis in solution.loadings}
        if len(problem.dimensions) == 1:  # otherwise no one axis comes next
            for axis in {axis for block in problem.model.blocks(problem) if block.turns for axis in block.axes}:
                axes[axis] = np.hstack([axes[axis], _next_axis(problem, solution, axis, roots)])
        return cls(axes, roots)

    @cached_property
    def _duals(self) -> dict[int, Array]:
        return {axis: _dual(matrix) * self.roots[axis] for axis, matrix in self.axes.items()}

    def mixing(self, sample: Sample, found: Solution) -> dict[int, Array]:
        """Per mode, the regression of each of the sample's components (columns) on these axes (rows)."""
        duals = self._duals
        if sample.axis is not None and sample.axis in self.axes:
            drawn = _dual(self.axes[sample.axis][sample.levels]) * self.roots[sample.axis][sample.levels]
            duals = {**duals, sample.axis: drawn}
        return {axis: dual @ configuration(found, axis) for axis, dual in duals.items()}


def in_place(mixing: Array) -> bool:
    """Whether each component is most like the estimate's of the same place, and has its sign."""
    return bool((mixing.diagonal() >= np.abs(mixing[: mixing.shape[1]]).max(axis=0)).all())


def angles(mixings: Array) -> Array:
    """For samples × axes × components: in degrees, how far each component has turned toward each axis."""
    sizes = np.abs(mixings)
    return np.asarray(np.degrees(np.arctan2(sizes, np.diagonal(sizes, axis1=1, axis2=2)[:, None])))


def _dual(matrix: Array) -> Array:
    """Columns × levels: gives the coefficients of a regression on the columns, scaled to length 1."""
    gram = matrix.T @ matrix
    return np.asarray(np.sqrt(gram.diagonal())[:, None] * solved(gram, matrix.T))


def _next_axis(problem: Problem, solution: Solution, axis: int, roots: Mapping[int, Array]) -> Array:
    """The leading direction of the residuals that one more component of this mode could take: one column or none."""
    left, spans = np.nan_to_num(residuals(problem, solution)), {}
    if not problem.loss.in_squares:  # each residual as far as it pulls on the model
        values, weights = replace(problem.loss, metrics={}).as_cells(compared(problem, solution))
        left = problem.loss.likelihood.derivatives(values, solution.fitted(), weights)[0]
    for other in range(problem.ways):
        left = left * roots[other].reshape(-1, *[1] * (problem.ways - other - 1))
        span = problem.dimensions[0].basis(solution.owner(other))
        if other != axis and other in problem.ranks and problem.ways > 2:  # a Tucker model's other ranks stay
            span = solution.loadings[other]
        if span is not None and is_wide(span) and other not in problem.metrics:
            spans[other] = span
        elif span is not None:
            spans[other] = column_basis(roots[other][:, None] * np.asarray(span))
    left = project(left, spans)
    if np.vdot(left, left) <= 1e-20 * solution.ss_total:
        return np.empty((problem.data.shape[axis], 0))
    direction = leading(Dense(left), axis, 1)
    direction = spans[axis] @ direction if axis in spans else direction
    own = column_basis(roots[axis][:, None] * solution.loadings[axis])
    direction = direction - own @ (own.T @ direction)
    return np.asarray(direction if np.linalg.norm(direction) > 0.1 else direction[:, :0])

"""How much of a fit's residuals is noise: what covariates explain of them, and the degrees of freedom left."""

from dataclasses import replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import column_basis, contains
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution, in_metric


def inverse_of(matrix: Array) -> Array:
    """Of weights or a symmetric matrix, as far as there is one."""
    return (
        1 / np.where(matrix > 0, matrix, np.inf) if matrix.ndim == 1 else np.linalg.pinv(matrix, 1e-7, hermitian=True)
    )


def _covariates(problem: Problem) -> dict[int, Array]:
    """Per mode, a basis Z with Z′A = 0 for the loadings A of every dimension: from Condition() or orthogonal_to."""
    found: dict[int, list[Array]] = {}
    for axis, constraint in problem.constraints:
        candidates = [] if constraint.excluded is None else [constraint.excluded]
        if constraint.covariates:
            candidates.append(in_metric(np.asarray(constraint.covariates.matrix), problem.metrics.get(axis)))
        allowed = [dimension.basis(axis) for dimension in problem.dimensions]
        for columns in (column_basis(np.asarray(matrix)) for matrix in candidates):
            if all(basis is not None and np.abs(basis.T @ columns).max(initial=0) < 1e-8 for basis in allowed):
                found.setdefault(axis, []).append(columns)
    return {axis: column_basis(np.hstack(parts)) for axis, parts in found.items()}


def of_covariates(problem: Problem, left: Array, counts: Array) -> Array:
    """The regression of the residuals on the covariates, line by line over the cells that count."""
    held = np.zeros_like(left)
    for axis, excluded in _covariates(problem).items():
        metric = problem.metrics.get(axis)
        columns = excluded if metric is None else in_metric(excluded, inverse_of(metric))
        for along in (axis, axis + 1) if problem.paired and axis == problem.ways - 2 else (axis,):
            lines, seen = np.moveaxis((left - held) * counts, along, -1), np.moveaxis(counts, along, -1)
            normal = np.einsum("...i,ip,iq->...pq", seen, excluded, columns, optimize=True)
            slopes = np.linalg.pinv(normal, 1e-10) @ (lines @ excluded)[..., None]
            held += np.moveaxis(slopes[..., 0] @ columns.T, -1, along)
    return held


def cells_if_centred(problem: Problem, centred: frozenset[int]) -> float:
    """The cells that count, if only these modes were centred."""
    return counted_cells(replace(problem, target=replace(problem.target, centred=centred)))


def residual_freedom(problem: Problem) -> float:
    """Cells less parameters, those of the covariates included."""
    cells = float(counted_cells(problem))
    for axis, basis in _covariates(problem).items():
        constant = in_metric(np.ones((len(basis), 1)), problem.metrics.get(axis))
        twice = axis in problem.target.centred and contains(basis, constant)  # centring has already taken it
        share = 1 - (basis.shape[1] - twice) / (len(basis) - (axis in problem.target.centred))
        cells *= share**2 if problem.paired and axis == problem.ways - 2 else share
    return max(cells - problem.model.parameters(problem), 1)


def freedom_of_loading(problem: Problem) -> float:
    """A loading rests on the residuals of its own level."""
    return max(residual_freedom(problem) / max(problem.data.shape), 1)


def effective_levels(solution: Solution, axis: int) -> float:
    """How many levels of a mode count in a sum weighted by their squared loadings (Satterthwaite, 1946).

    For loadings that are normally distributed, this is about a third of them.
    """
    if axis not in solution.loadings:
        return float(solution.core.shape[axis])
    squares = solution.loadings[axis] ** 2
    return max(float(np.mean(squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0).clip(1e-300))), 1)

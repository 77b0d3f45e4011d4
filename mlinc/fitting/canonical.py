"""The one rule for scale, order and sign.

Loadings have length 1 and the core carries the size. Within a dimension, the largest component comes
first. A column's sum of cubes is positive, so its large loadings are. None of this depends on the order
of the modes or the levels.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mlinc.algebra.products import Array, unfold
from mlinc.algebra.subspaces import lengths, top_eigen
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution, in_metric

UNDECIDED = 1e-5  # a lean this small is taken for rounding error


def canonical(problem: Problem, solution: Solution) -> Solution:
    return signed(problem, ordered(problem, normalised(problem, solution)))


def normalised(problem: Problem, solution: Solution) -> Solution:
    empty = np.zeros(len(solution.core), bool)
    for axis, matrix in solution.loadings.items():
        norms = np.sqrt(np.einsum("ir,ir->r", matrix, in_metric(matrix, problem.metrics.get(axis))).clip(0))
        solution = solution.rescaled(axis, 1 / np.where(norms > 0, norms, 1))
        empty = empty | (norms == 0) if solution.diagonal else empty
    if solution.diagonal:
        solution = replace(solution, core=np.where(empty, 0.0, solution.core))
    return solution.with_own_scale()


def ordered(problem: Problem, solution: Solution) -> Solution:
    for block in problem.model.blocks(problem):
        sizes, columns = solution.sizes(block.axes[0], problem.metrics), np.array(block.columns)
        order = np.arange(len(sizes))
        order[columns] = columns[np.argsort(-sizes[columns], kind="stable")]
        solution = solution.reordered(block.axes, order)
    return solution


def signed(problem: Problem, solution: Solution, agreement: Mapping[int, Array] | None = None) -> Solution:
    """Make each column lean positive, or its `agreement` with another solution if that is given.

    Where a superdiagonal core would turn negative, the mode whose sign is least clear gives way.
    """
    leans = {}
    for axis, matrix in solution.loadings.items():
        lean = leaning(matrix, problem.data.labels[axis])
        if agreement is not None:
            lean = agreement.get(axis, UNDECIDED * lean)
        signs = np.where(lean < 0, -1.0, 1.0)
        signs[_fixed_signs(problem, axis)] = 1
        solution, leans[axis] = solution.rescaled(axis, solution.free_signs(axis, signs)), np.abs(lean).round(4)
    for r in np.flatnonzero(solution.core < 0) if solution.diagonal else ():
        free = [
            axis for axis in solution.loadings if solution.flips_alone(axis) and r not in _fixed_signs(problem, axis)
        ]
        if free:
            axis = min(free, key=lambda axis: (leans[axis][r], problem.data.modes[axis]))
            solution = solution.rescaled(axis, np.where(np.arange(len(solution.core)) == r, -1.0, 1.0))
    return solution


def _fixed_signs(problem: Problem, axis: int) -> list[int]:
    shaped = problem.space(axis).shapes if problem.signed(axis) else ()
    return [*problem.model.nonnegative(problem, axis), *shaped]


def leaning(matrix: Array, labels: Sequence[str]) -> Array:
    """Per column, Σa³ / Σ|a|³. A balanced column leans slightly the way of its alphabetically first level."""
    unit = matrix / np.abs(matrix).max(axis=0).clip(1e-300)
    cubes = unit * unit * unit
    lean = cubes.sum(axis=0) / np.abs(cubes).sum(axis=0).clip(1e-300)
    for r in np.flatnonzero((np.abs(lean) < UNDECIDED) & unit.any(axis=0)):
        first = min(np.flatnonzero(np.abs(unit[:, r]) > 1e-3).tolist(), key=lambda level: labels[level])
        lean[r] = UNDECIDED * np.sign(unit[first, r])
    return np.asarray(lean)


def principal_core(solution: Solution, fixed: Collection[int] = ()) -> Solution:
    """Orthonormal loadings, along the principal axes of the core. Those of the `fixed` axes are only scaled."""
    free = [axis for axis in solution.loadings if axis not in fixed]
    for axis, matrix in solution.loadings.items():
        if axis in free:
            solution = solution.turned(axis, np.linalg.inv(np.linalg.qr(matrix).R))
        else:
            solution = solution.rescaled(axis, 1 / lengths(matrix)[0])
    for axis in free:
        flat = np.hstack([unfold(solution.core, shared) for shared in solution.sharing(axis)])
        solution = solution.turned(axis, top_eigen(flat @ flat.T, len(flat))[1])
    return solution


def principal_terms(
    factors: Sequence[Array], bases: Sequence[Sequence[Array | None]], terms: Sequence[Sequence[int]]
) -> tuple[Array, list[Array]]:
    """Rewrite each term of U V′ (or of V V′, given one factor) as its singular value decomposition.

    `bases` has the basis of each factor's columns, inside which even a surplus component is kept.
    """
    weights, factors = np.ones(factors[0].shape[1]), [factor.copy() for factor in factors]
    for term in map(list, terms):
        spans = [column_bases[term[0]] for column_bases in bases]
        parts = [np.linalg.qr(f[:, term] if span is None else span.T @ f[:, term]) for f, span in zip(factors, spans)]
        left, weights[term], right = np.linalg.svd(parts[0].R @ parts[-1].R.T)
        for factor, span, part, turn in zip(factors, spans, parts, (left, right.T)):
            factor[:, term] = part.Q @ turn if span is None else span @ (part.Q @ turn)
    return weights, factors

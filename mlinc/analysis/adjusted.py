"""The covariates' share of the data, and the fit adjusted for its parameters."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import combinations
from math import prod

import numpy as np

from mlinc.algebra.products import Array, sum_of_squares
from mlinc.algebra.subspaces import column_basis, contains
from mlinc.algebra.tensor import everything
from mlinc.analysis.answer import Answer
from mlinc.analysis.term_scatter import cells_in_memory
from mlinc.design.span import Span
from mlinc.design.wide import is_wide, weighted
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.metrics import square_root, square_roots, whitened
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution, in_metric

SWEEPS = 20  # over the modes, where gaps keep their regressions from being orthogonal; each gains a digit or more


def adjusted_fit(problem: Problem, solution: Solution) -> Answer:
    """The columns of fit.csv. With N cells, of which the covariates take c and the model m, and shares C and M:

        adjusted = (1 − C) N / (N − c) − (1 − C − M) N / (N − c − m)

    That is Ezekiel's adjustment of both together, less that of the covariates alone (Peres-Neto and others, 2006).
    """
    bases = covariate_bases(problem)
    conditioned = _conditioned_share(problem, solution, bases) if bases else 0.0
    cells = counted_cells(problem)
    beyond = cells - _covariate_parameters(problem, bases)
    left, adjusted = beyond - problem.model.parameters(problem), None
    if problem.model.has_cells and left > 0 and conditioned is not None:
        unexplained = max(1 - conditioned - solution.fit_percent / 100, 0)
        adjusted = 100 * ((1 - conditioned) * cells / beyond - unexplained * cells / left)
    if not any(constraint.covariates for _, constraint in problem.constraints):
        return Answer(fit_columns={"adjusted_fit_percent": adjusted})
    percent = None if conditioned is None else 100 * conditioned
    sentences = [f"The covariates, which the model leaves aside, account for {percent:.2f}%."] if percent else []
    return Answer(sentences=sentences, fit_columns={"adjusted_fit_percent": adjusted, "conditioned_percent": percent})


def covariate_bases(problem: Problem) -> dict[int, Array]:
    """Per axis, the second of a pair included: a basis of the covariates that every dimension holds."""
    bases = {}
    for axis in range(problem.ways):
        constraints = [dimension.constraints.get(min(axis, problem.own_axes[-1])) for dimension in problem.dimensions]
        designs = [each.covariates for each in constraints if each and each.covariates]
        if len(designs) == len(constraints) == 1:
            bases[axis] = designs[0].span.basis
        elif len(designs) == len(constraints):
            spans, columns = [design.span.basis for design in designs[1:]], np.asarray(designs[0].matrix)
            common = [all(contains(span, column[:, None]) for span in spans) for column in columns.T]
            bases[axis] = column_basis(columns[:, common])
    return bases


def without_covariates(problem: Problem, cells: Array) -> Array:
    """The residuals of `cells` on the covariates, in the loss's weights. NaN marks the cells that do not count."""
    bases, observed = covariate_bases(problem), ~np.isnan(cells)
    left, weights = np.nan_to_num(cells), observed if problem.loss.weights is None else observed * problem.loss.weights
    for _ in range(SWEEPS if len(bases) > 1 and (weights != 1).any() else 1):
        for axis, basis in bases.items():
            lines, seen = np.moveaxis(left, axis, -1), np.moveaxis(weights, axis, -1)
            left = np.moveaxis(lines - _regressed(lines, seen, basis, problem.metrics.get(axis)), -1, axis) * observed
    return np.where(observed, left, np.nan)


def _regressed(lines: Array, seen: Array, basis: Array, metric: Array | None) -> Array:
    """The fitted values of each line, which runs over the levels, from cells with the weights `seen`."""
    if is_wide(basis) and (metric is None or metric.ndim == 1):
        return _regressed_on_wide(lines, seen if metric is None else seen * metric, basis)
    weighed, rank = in_metric(basis, metric), basis.shape[1]
    normal = weighed.T @ basis
    if (seen != 1).any():
        normal = (seen @ (weighed[:, :, None] * basis[:, None]).reshape(len(basis), -1)).reshape(-1, rank, rank)
    slopes = np.linalg.pinv(normal, 1e-10) @ (lines * seen @ weighed).reshape(-1, rank, 1)
    return np.asarray((slopes[..., 0] @ basis.T).reshape(lines.shape))


def _regressed_on_wide(lines: Array, weights: Array, basis: Array) -> Array:
    """A sparse regression for each pattern of weights."""
    flat, roots = lines.reshape(-1, len(basis)), np.sqrt(weights.reshape(-1, len(basis)), dtype=float)
    fitted, patterns = np.empty(flat.shape), defaultdict(list)
    for line, root in enumerate(roots):
        patterns[root.tobytes()].append(line)
    for alike in patterns.values():
        root = roots[alike[0]]
        fitted[alike] = (basis @ Span(weighted(basis, root)).coefficients((flat[alike] * root).T)).T
    return fitted.reshape(lines.shape)


def _conditioned_share(problem: Problem, solution: Solution, bases: Mapping[int, Array]) -> float | None:
    """The share of the total that the model is barred from. None where the loss has no sums of squares to split."""
    if not problem.loss.least_squares or not solution.multilinear:
        return None
    if (stand_in := solution.stand_in()) is not None:
        return sum_of_squares(stand_in[0] @ _whitened_basis(problem, 0, bases[0])) / solution.ss_total
    if problem.data.cells.streamed or (problem.data.cells.sparse and not problem.paired):
        return _streamed_squares(problem, bases) / solution.ss_total
    if (cells := cells_in_memory(problem)) is None:
        return None
    cells = problem.loss.counted(cells if solution.completed is None else solution.completed, everything(problem.ways))
    return max(1 - problem.loss.of_cells(without_covariates(problem, cells)) / solution.ss_total, 0.0)


def _whitened_basis(problem: Problem, axis: int, basis: Array) -> Array:
    metric = problem.metrics.get(axis)
    return np.asarray(basis) if metric is None else column_basis(in_metric(basis, square_root(metric)))


def _streamed_squares(problem: Problem, bases: Mapping[int, Array]) -> float:
    """By inclusion and exclusion, from the array projected on the covariates of each set of modes."""
    tensor = whitened(problem.data.tensor, square_roots(problem.metrics))
    total = 0.0
    for axes in (axes for count in range(len(bases)) for axes in combinations(bases, count + 1)):
        part = tensor
        for axis in sorted(axes, key=lambda axis: axis == tensor.cut):
            part = part.shrink(axis, _whitened_basis(problem, axis, bases[axis]))
        total += part.squares if len(axes) % 2 else -part.squares
    return total


def _covariate_parameters(problem: Problem, bases: Mapping[int, Array]) -> int:
    """How many of the cells the covariates fix. Centring has already taken the constant among them."""
    centred, shape = problem.target.centred, problem.data.shape
    before = [size - (axis in centred) for axis, size in enumerate(shape)]
    after = [shape[axis] - bases[axis].shape[1] if axis in bases else size for axis, size in enumerate(before)]
    if problem.target.form.symmetric:
        before[-1], after[-1] = before[-1] + 1, after[-1] + 1
        return (prod(before) - prod(after)) // 2
    return prod(before) - prod(after)

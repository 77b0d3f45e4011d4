"""A solution against its data: fitted values, residuals, and the loss level by level."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from mlinc.algebra.products import Array, margins, mode_product, project, unfold
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.tensor import NEAR_EXACT, Dense, Tensor, Window, everything
from mlinc.fitting.loss import Loss
from mlinc.fitting.solution import Solution
from mlinc.fitting.specification import Specification
from mlinc.solvers.cp_als import hadamard
from mlinc.solvers.likelihoods import LeastSquares


def counted(loss: Loss, solution: Solution, block: Array, where: Window) -> Array:
    """The cells that the model is compared with, and NaN in those that do not count."""
    if (factors := solution.data_factors(where)) is not None:
        block = block * factors
    return loss.counted(block, where)


def compared(problem: Specification, solution: Solution) -> Array:
    """`counted` for a whole array in memory."""
    values = problem.data.values if solution.completed is None else solution.completed
    return counted(problem.loss, solution, values, everything(problem.ways))


def residuals(problem: Specification, solution: Solution) -> Array:
    return np.asarray(compared(problem, solution) - solution.fitted())


def level_sums(problem: Specification, solution: Solution) -> dict[int, Array]:
    """Per mode, three rows over its levels: the total, the loss, and the cells that count.

    In a pair, a cell counts half for its row and half for its column.
    """
    loss = problem.loss
    if (stand_in := solution.stand_in()) is not None:
        return {0: np.array([*((root**2).sum(axis=0) for root in stand_in), np.ones(problem.data.shape[0])])}
    if problem.data.cells.sparse:
        return _sparse_pair_sums(problem, solution) if problem.paired else _listed_sums(problem, solution)
    if not loss.least_squares:
        return _by_level(problem, _likelihood_sums(problem, solution))
    cells = problem.data.tensor if solution.completed is None else Dense(solution.completed)
    kernel = partial(_level_sums, loss, replace(solution, completed=None, search=solution.search.without_points()))
    plain = loss.in_squares and not loss.metrics and solution.ss_residual > NEAR_EXACT * solution.ss_total
    if plain and (level_squares := cells.surveyed_squares()) is not None:
        sums = _surveyed_sums(cells, level_squares, solution)
    elif loss.blockwise or problem.ways > 2:
        sums = cells.fold(kernel, [1 if axis == cells.cut else None for axis in range(problem.ways)])
    else:
        sums = kernel(cells.project({}), everything(problem.ways))
    return _by_level(problem, sums)


def _by_level(problem: Specification, sums: list[Array]) -> dict[int, Array]:
    if problem.paired:
        sums[-2:] = [(sums[-2] + sums[-1]) / 2]
    return dict(enumerate(sums))


def _likelihood_sums(problem: Specification, solution: Solution) -> list[Array]:
    data = compared(problem, solution)
    cells = np.array([*problem.loss.per_cell(data, solution.fitted()), ~np.isnan(data)])
    return [np.moveaxis(cells, axis + 1, 1).reshape(3, size, -1).sum(axis=2) for axis, size in enumerate(data.shape)]


def _level_sums(loss: Loss, solution: Solution, block: Array, where: Window) -> list[Array]:
    data = counted(loss, solution, block, where)
    residual = solution.fitted(where)
    residual -= data
    seen = None
    if np.isnan(np.vdot(residual, residual)):
        seen, data, residual = ~np.isnan(data), np.nan_to_num(data), np.nan_to_num(residual)
    totals, losses = margins(data, loss.weigh(data, where)), margins(residual, loss.weigh(residual, where))
    counts = (
        [np.full(size, block.size / size) for size in block.shape] if seen is None else margins(seen * 1.0, seen * 1.0)
    )
    return [np.array(rows) for rows in zip(totals, losses, counts)]


def _surveyed_sums(cells: Tensor, level_squares: Sequence[Array], solution: Solution) -> list[Array]:
    """‖x − m‖² as ‖x‖² − 2 x′m + ‖m‖², which takes no further pass."""
    sums, core = [], solution.full_core
    for axis, (own, total) in enumerate(zip(solution.factors, level_squares)):
        others = {n: factor for n, factor in enumerate(solution.factors) if n != axis and factor is not None}
        model = core if own is None else mode_product(core, own.T, axis)
        inner = project(model, {n: factor.T @ factor for n, factor in others.items()}) - 2 * cells.project(others)
        residual = total + np.vecdot(unfold(model, axis), unfold(inner, axis))
        sums.append(np.array([total, residual.clip(0), np.full(len(total), cells.size / len(total))]))
    return sums


def _listed_sums(problem: Specification, solution: Solution) -> dict[int, Array]:
    """For a sum of outer products on a sparse array.

    An unlisted cell loses m² under least squares, and 2m under Poisson. Over a whole level, either follows from the
    loadings alone, so only the listed cells need a correction.
    """
    listed, likelihood, one = cast(Sparse, problem.data.cells), problem.loss.likelihood, np.ones(())
    factors, values, sums = [solution.loadings[axis] for axis in range(problem.ways)], listed.values, {}
    model, centre = listed.model_at_cells(solution.core, factors), np.zeros(())
    if likelihood.nonnegative:
        centre = np.asarray(values.sum() / listed.size)
    totals, losses = (
        likelihood.losses(values, fitted, one) - likelihood.losses(0 * one, fitted, one) for fitted in (centre, model)
    )
    for axis, (index, levels) in enumerate(zip(listed.cells, listed.shape)):
        own, cells = factors[axis] * solution.core, np.full(levels, listed.size / levels)
        if likelihood.nonnegative:
            if_unlisted = 2 * own @ hadamard([factor.sum(axis=0) for factor in factors], axis)
        else:
            if_unlisted = np.vecdot(own @ hadamard([factor.T @ factor for factor in factors], axis), own)
        total = np.bincount(index, totals, levels) + cells * likelihood.losses(0 * one, centre, one)
        sums[axis] = np.array([total, (np.bincount(index, losses, levels) + if_unlisted).clip(0), cells])
    return sums


def _sparse_pair_sums(problem: Specification, solution: Solution) -> dict[int, Array]:
    squares = problem.loss.as_squares(problem.data)
    loadings = solution.loadings[solution.ways - 2]
    total, residual = squares.level_sums(loadings, solution.core.reshape(-1, *solution.core.shape[-2:]))
    sums = np.array([total, residual, np.full(total.shape, len(loadings) - problem.loss.ignore_diagonal)])
    return dict(enumerate([sums.sum(axis=2), sums.sum(axis=1)][3 - solution.ways :]))


def in_plain_squares(problem: Specification, solution: Solution) -> Solution:
    """The solution with sums of squares that the components' own can be set against: with no cell weights."""
    if problem.loss.in_squares:
        return solution
    return recounted(problem.with_loss(weights=None, likelihood=LeastSquares()), solution)


def recounted(problem: Specification, solution: Solution) -> Solution:
    """The solution with its sums of squares taken cell by cell."""
    total, residual, _ = level_sums(problem, solution)[0].sum(axis=1)
    return replace(solution, ss_total=float(total), ss_residual=max(float(residual), 0.0))

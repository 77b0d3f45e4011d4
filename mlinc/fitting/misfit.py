"""A solution against its data: fitted values, residuals, and the loss level by level."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlinc.algebra.products import Array, margins, mode_product, project, unfold
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.streamed import Streamed, Survey
from mlinc.algebra.tensor import NEAR_EXACT, Dense, Window, rebuild_block
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.solvers.squares import Squares, split_weighted


@dataclass(frozen=True)
class Loss:
    """The weights of a model's loss, which is Σ E ∘ weigh(E) over the cells that count."""

    metrics: Mapping[int, Array]
    skew_weight: float = 1.0
    ignore_diagonal: bool = False

    @classmethod
    def of(cls, problem: Problem) -> "Loss":
        return cls(problem.metrics, problem.target.skew_weight, problem.target.ignore_diagonal)

    @property
    def local(self) -> bool:
        """Whether a block of rows can be weighed on its own."""
        return self.skew_weight == 1 and all(metric.ndim == 1 for metric in self.metrics.values())

    def weigh(self, cells: Array, where: Window) -> Array:
        for axis, metric in self.metrics.items():
            if metric.ndim == 1:
                cells = cells * metric[where[axis]].reshape(-1, *[1] * (cells.ndim - axis - 1))
            else:
                cells = mode_product(cells, metric, axis)
        return split_weighted(cells, self.skew_weight**2)

    def of_cells(self, cells: Array) -> float:
        """The loss of a whole array of residuals, in which NaN does not count."""
        cells = np.nan_to_num(cells)
        return float((cells * self.weigh(cells, everything(cells.ndim))).sum())


def everything(ways: int) -> Window:
    return (slice(None),) * ways


def fitted(solution: Solution, where: Window | None = None) -> Array:
    where = where or everything(solution.ways)
    cells = rebuild_block(solution.core, solution.factors, where)
    if solution.bias and not solution.bias.on_data:
        return np.asarray(cells * np.outer(solution.bias.rows[where[-2]], solution.bias.columns[where[-1]]))
    return cells


def counted(loss: Loss, solution: Solution, block: Array, where: Window) -> Array:
    """The cells that the model is compared with, and NaN in those that do not count."""
    if solution.bias and solution.bias.on_data:
        block = block * np.outer(solution.bias.rows[where[-2]], solution.bias.columns[where[-1]])
    if loss.ignore_diagonal:
        index = np.arange(len(solution.loadings[solution.ways - 2]))
        block = np.where(index[where[-2], None] == index[where[-1]], np.nan, block)
    return block


def compared(problem: Problem, solution: Solution) -> Array:
    """`counted` for a whole array in memory."""
    values = problem.data.values if solution.completed is None else solution.completed
    return counted(Loss.of(problem), solution, values, everything(problem.ways))


def residuals(problem: Problem, solution: Solution) -> Array:
    return np.asarray(compared(problem, solution) - fitted(solution))


def level_sums(problem: Problem, solution: Solution) -> dict[int, Array]:
    """Per mode, three rows over its levels: the total, the loss, and the cells that count.

    In a pair, a cell counts half for its row and half for its column.
    """
    cells, loss = problem.data.cells, Loss.of(problem)
    if solution.residual_roots is not None:
        return {0: np.array([*((root**2).sum(axis=0) for root in solution.residual_roots), np.ones(cells.shape[0])])}
    if isinstance(cells, Sparse):
        return _sparse_sums(cells, loss, solution)
    if solution.completed is not None:
        cells = Dense(solution.completed)
    kernel = partial(_level_sums, loss, replace(solution, completed=None, search=solution.search.without_points()))
    plain = not loss.metrics and solution.ss_residual > NEAR_EXACT * solution.ss_total
    if isinstance(cells, Streamed) and cells.survey and plain:
        sums = _surveyed_sums(cells, cells.survey, solution)
    elif loss.local or problem.ways > 2:
        sums = cells.fold(kernel, [1 if axis == cells.cut else None for axis in range(problem.ways)])
    else:
        sums = kernel(cells.project({}), everything(problem.ways))
    if problem.paired:
        sums[-2:] = [(sums[-2] + sums[-1]) / 2]
    return dict(enumerate(sums))


def _level_sums(loss: Loss, solution: Solution, block: Array, where: Window) -> list[Array]:
    data = counted(loss, solution, block, where)
    residual = fitted(solution, where)
    residual -= data
    seen = None
    if np.isnan(np.vdot(residual, residual)):
        seen, data, residual = ~np.isnan(data), np.nan_to_num(data), np.nan_to_num(residual)
    totals, losses = margins(data, loss.weigh(data, where)), margins(residual, loss.weigh(residual, where))
    counts = (
        [np.full(size, block.size / size) for size in block.shape] if seen is None else margins(seen * 1.0, seen * 1.0)
    )
    return [np.array(rows) for rows in zip(totals, losses, counts)]


def _surveyed_sums(cells: Streamed, survey: Survey, solution: Solution) -> list[Array]:
    """‖x − m‖² as ‖x‖² − 2 x′m + ‖m‖², which takes no further pass."""
    sums, core = [], solution.full_core
    for axis, (own, total) in enumerate(zip(solution.factors, survey.level_squares)):
        others = {n: factor for n, factor in enumerate(solution.factors) if n != axis and factor is not None}
        model = core if own is None else mode_product(core, own.T, axis)
        inner = project(model, {n: factor.T @ factor for n, factor in others.items()}) - 2 * cells.project(others)
        residual = total + np.vecdot(unfold(model, axis), unfold(inner, axis))
        sums.append(np.array([total, residual.clip(0), np.full(len(total), cells.size / len(total))]))
    return sums


def _sparse_sums(cells: Sparse, loss: Loss, solution: Solution) -> dict[int, Array]:
    squares = Squares.of(cells, loss.skew_weight, ignore_diagonal=loss.ignore_diagonal)
    loadings = solution.loadings[solution.ways - 2]
    total, residual = squares.level_sums(loadings, solution.core.reshape(-1, *solution.core.shape[-2:]))
    sums = np.array([total, residual, np.full(total.shape, len(loadings) - loss.ignore_diagonal)])
    return dict(enumerate([sums.sum(axis=2), sums.sum(axis=1)][3 - solution.ways :]))


def recounted(problem: Problem, solution: Solution) -> Solution:
    """The solution with its sums of squares taken cell by cell."""
    total, residual, _ = level_sums(problem, solution)[0].sum(axis=1)
    return replace(solution, ss_total=float(total), ss_residual=max(float(residual), 0.0))

"""Signs that a solution cannot be taken at face value."""

import numpy as np

from mlinc.algebra.products import Array, project, superdiagonal, unfold
from mlinc.algebra.subspaces import column_basis
from mlinc.algebra.tensor import Dense
from mlinc.errors import Notice, quoted
from mlinc.fitting.misfit import fitted, level_sums
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.solvers.dedicom import RUNAWAY
from mlinc.table import Table

DEGENERATE_COSINE = -0.85
CANCELLATION = 10  # of the components' sums of squares over that of their sum
INFLATION = 10  # of the model's mean square over the data's, where some cells do not count
SURPLUS = 1e-16  # a component's share of the total


def cautions(problem: Problem, solution: Solution) -> list[Notice]:
    search, notices = solution.search, []
    if not search.best.converged:
        message = (
            f"The fit did not converge in {search.best.iterations} iterations, so the loadings may still be moving. "
            "Raise solver.max_iterations, or lower the rank."
        )
        notices.append(Notice("not_converged", message))
    if fault := degeneracy(problem, solution):
        notices.append(Notice("degenerate", f"The solution is degenerate: {fault}"))
    if len(search.runs) > 1 and sum(search.agreeing()) == 1:
        message = (
            f"Only one start of {len(search.runs)} found the best optimum, so a better one may exist. "
            "Raise solver.starts, or lower the rank."
        )
        notices.append(Notice("single_start", message))
    if surplus := _surplus(problem, solution):
        message = (
            f"The surplus component(s) {surplus} add nothing to the fit, and their loadings mean nothing. "
            "Lower the rank."
        )
        notices.append(Notice("surplus", message))
    return notices + problem.model.review(problem, solution)


def _surplus(problem: Problem, solution: Solution) -> str:
    found = []
    for axis in list(solution.loadings)[: 1 if solution.diagonal else None]:
        empty = solution.sizes(axis, problem.metrics) < SURPLUS * solution.ss_total
        if solution.residual_roots is not None:
            empty = solution.sizes(axis, problem.metrics) ** 0.5 < 1e-14 * solution.ss_total
        if empty.any():
            mode = f" of {problem.data.modes[axis]!r}" if problem.ranks else ""
            found.append(quoted(np.array(solution.names[axis])[empty]) + mode)
    return " and ".join(found)


def degeneracy(problem: Problem, solution: Solution) -> str | None:
    """In words, how the solution diverges, if it does."""
    grams, bias = solution.grams(problem.metrics), solution.bias
    whole = _model_squares(solution.core, grams)
    if solution.diagonal:
        inner = np.outer(solution.core, solution.core) * np.prod(list(grams.values()), axis=0)
        sizes = np.sqrt(np.diag(inner)).clip(1e-150)
        cosines = inner / np.outer(sizes, sizes)
        if cosines.min() < DEGENERATE_COSINE or (sizes**2).sum() > CANCELLATION * max(whole, 1e-290):
            one, other = (solution.names[0][r] for r in sorted(np.unravel_index(inner.argmin(), inner.shape)))
            return (
                f"{one!r} and {other!r} are diverging components that largely cancel each other (congruence "
                f"{cosines.flat[inner.argmin()]:.2f}), so neither can be interpreted. Lower the rank, "
                "or constrain a mode."
            )
    if bias and np.abs(np.log([bias.rows, bias.columns])).max() > RUNAWAY / (
        1 + (problem.model.options.bias == "both")
    ):
        return (
            "a bias is diverging toward 0 or infinity. Look for a row or column that is nearly empty, or drop the bias."
        )
    if bias and bias.on_data and not solution.search.best.converged and solution.search.best.iterations > 1000:
        return (
            "the biases on the data are diverging: they keep shifting weight to a few levels that can be fitted "
            "exactly. Lower the rank, adjust one side only, or put the bias in the model."
        )
    if solution.slice_weights is not None and np.linalg.eigvalsh(grams[1])[(np.diag(grams[1]) == 0).sum()] < 1e-3:
        return "the types' loadings are diverging toward each other. Lower the rank, or use slices: free."
    unseen = problem.data.missing / problem.data.cells.size
    if (unseen or problem.target.ignore_diagonal) and not bias and whole * (1 - unseen) > INFLATION * solution.ss_total:
        return (
            "the fitted values are diverging in cells that are missing or ignored, where nothing holds them. "
            "Lower the rank, or constrain a mode."
        )
    return None


def core_consistency(problem: Problem, solution: Solution) -> float | None:
    """Bro and Kiers's percentage: 100 where a free core for these loadings would be superdiagonal."""
    rank, ways, data = len(solution.core), solution.ways, problem.data
    if not solution.diagonal or ways < 3 or rank**ways > 10**6 or not solution.core.all():
        return None
    factors = [factor * solution.core ** (1 / ways) for factor in solution.factors if factor is not None]
    if any(column_basis(factor).shape[1] < rank for factor in factors):
        return None
    tensor = data.tensor
    if solution.completed is not None or data.incomplete:
        known = data.values if solution.completed is None else solution.completed
        tensor = Dense(np.where(np.isnan(known), fitted(solution), known))
    core = tensor.project({axis: np.linalg.pinv(factor).T for axis, factor in enumerate(factors)})
    return float(100 * (1 - ((core - superdiagonal(np.ones(rank), ways)) ** 2).sum() / rank))


def leverages(solution: Solution, axis: int) -> Array:
    """The diagonal of the projection on a mode's loadings, or on the leading part of its core slices."""
    if axis in solution.loadings:
        used = solution.sizes(axis, {}) > SURPLUS * solution.sizes(axis, {}).sum()
        return np.asarray((column_basis(solution.loadings[axis][:, used]) ** 2).sum(axis=1))
    scores = unfold(solution.core, axis) if solution.slice_weights is None else solution.slice_weights
    left, values, _ = np.linalg.svd(scores, full_matrices=False)
    return np.asarray((left[:, values > 1e-8 * values[0]] ** 2).sum(axis=1))


def level_tables(problem: Problem, solution: Solution) -> dict[int, Table]:
    """Fit and leverage per level, with flags for the outlying ones."""
    tables = {}
    for axis, (total, residual, count) in level_sums(problem, solution).items():
        leverage, spread = leverages(solution, axis), np.sqrt(residual.clip(0) / count.clip(1))
        middle = np.median(spread)
        limit = max(middle + 3.5 * 1.4826 * np.median(np.abs(spread - middle)), 1.5 * middle)
        columns = {
            "ss_total": total,
            "ss_residual": residual,
            "fit_percent": 100 * (1 - residual / np.where(total > 1e-26 * solution.ss_total, total, np.nan)),
            "leverage": leverage,
            "high_leverage": leverage > 3 * leverage.mean(),
            "high_residual": (spread > limit) & (residual > 1e-14 * solution.ss_total),
        }
        tables[axis] = Table.labelled({problem.data.modes[axis]: problem.data.labels[axis]}, columns)
    return tables


def _model_squares(core: Array, grams: dict[int, Array]) -> float:
    """The model's sum of squares over all cells, whether they count or not."""
    if core.ndim == 1:
        return float(core @ np.prod(list(grams.values()), axis=0) @ core)
    return float((project(core, grams) * core).sum())


def completed_total(problem: Problem, solution: Solution) -> float:
    """The base of shares. Components extend over the cells that do not count, so the total must do so too."""
    if (problem.data.incomplete or problem.target.ignore_diagonal) and not solution.bias:
        return solution.ss_residual + _model_squares(solution.core, solution.grams(problem.metrics))
    return solution.ss_total


def core_shares(problem: Problem, solution: Solution) -> Array:
    """The percentage of the total that each cell of a full core would explain on its own."""
    shares = 100 * solution.core**2 / completed_total(problem, solution)
    for axis, gram in solution.grams(problem.metrics).items():
        shares = shares * np.diag(gram).reshape(-1, *[1] * (solution.ways - axis - 1))
    return np.ravel(shares)

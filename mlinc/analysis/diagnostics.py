"""Signs that a solution cannot be taken at face value."""

import numpy as np

from mlinc.algebra.products import superdiagonal
from mlinc.algebra.subspaces import column_basis
from mlinc.algebra.tensor import Dense
from mlinc.analysis.shares import extends_unseen, model_squares
from mlinc.errors import Notice, quoted
from mlinc.fitting.misfit import compared, in_plain_squares
from mlinc.fitting.problem import Problem
from mlinc.fitting.ridge import review_ridge, ridge_remedy
from mlinc.fitting.solution import Solution

DEGENERATE_COSINE = -0.85
CANCELLATION = 10  # of the components' sums of squares over that of their sum
INFLATION = 10  # of the model's mean square over the data's, where some cells do not count
SURPLUS = 1e-16  # a component's share of the total


def cautions(problem: Problem, solution: Solution) -> list[Notice]:
    search, notices = solution.search, []
    fault = degeneracy(problem, solution)
    if not search.best.converged:
        remedy = (
            "More iterations will not help, as it is degenerate."
            if fault
            else "Raise solver.max_iterations, or lower the rank."
        )
        message = (
            f"The fit did not converge in {search.best.iterations} iterations, so the loadings may still be moving. "
            + remedy
        )
        notices.append(Notice("not_converged", message))
    if fault:
        notices.append(Notice("degenerate", f"The solution is degenerate: {fault}"))
    if search.noise:
        message = (
            f"Of the {problem.rank} components, at least {search.noise} gained no more than on noise, so the search "
            "for the best optimum was cut short. Sweep the rank, and go higher too if you expect many components of "
            "one size, which look like noise until the last is out."
        )
        notices.append(Notice("noise_components", message))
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
    return notices + review_ridge(problem) + problem.model.review(problem, solution)


def _surplus(problem: Problem, solution: Solution) -> str:
    found, solution = [], in_plain_squares(problem, solution)
    for axis in list(solution.loadings)[: 1 if solution.diagonal else None]:
        empty = solution.sizes(axis, problem.metrics) < SURPLUS * solution.ss_total
        if solution.stand_in() is not None:
            empty = solution.sizes(axis, problem.metrics) ** 0.5 < 1e-14 * solution.ss_total
        if empty.any():
            mode = f" of {problem.data.modes[axis]!r}" if problem.ranks else ""
            found.append(quoted(np.array(solution.names[axis])[empty]) + mode)
    return " and ".join(found)


def degeneracy(problem: Problem, solution: Solution) -> str | None:
    """In words, how the solution diverges, if it does."""
    grams = solution.grams(problem.metrics)
    whole = model_squares(solution.core, grams)
    if solution.diagonal:
        inner = np.outer(solution.core, solution.core) * np.prod(list(grams.values()), axis=0)
        sizes = np.sqrt(np.diag(inner)).clip(1e-150)
        cosines = inner / np.outer(sizes, sizes)
        if cosines.min() < DEGENERATE_COSINE or (sizes**2).sum() > CANCELLATION * max(whole, 1e-290):
            one, other = (solution.names[0][r] for r in sorted(np.unravel_index(inner.argmin(), inner.shape)))
            return (
                f"{one!r} and {other!r} are diverging components that largely cancel each other (congruence "
                f"{cosines.flat[inner.argmin()]:.2f}), so neither can be interpreted. {_remedy(problem)}"
            )
    if fault := problem.model.divergence(problem, solution):
        return fault
    unseen = problem.data.missing / problem.data.cells.size
    if (
        extends_unseen(problem, solution)
        and whole * (1 - unseen) > INFLATION * in_plain_squares(problem, solution).ss_total
    ):
        return (
            "the fitted values are diverging in cells that are missing or ignored, where nothing holds them. "
            + _remedy(problem)
            + (" Or fill the cells whose value you know." if problem.data.incomplete else "")
        )
    return None


def _remedy(problem: Problem) -> str:
    if "ridge" not in problem.model.offers:
        return "Lower the rank, or constrain a mode."
    return f"Lower the rank, constrain a mode, or {ridge_remedy(problem)}."


def core_consistency(problem: Problem, solution: Solution) -> float | None:
    """Bro and Kiers's percentage: 100 where a free core for these loadings would be superdiagonal."""
    rank, ways, data = len(solution.core), solution.ways, problem.data
    if problem.loss.likelihood.nonnegative:  # the diagnostic is one of least squares
        return None
    if not solution.diagonal or ways < 3 or rank**ways > 10**6 or not solution.core.all():
        return None
    factors = [factor * solution.core ** (1 / ways) for factor in solution.factors if factor is not None]
    if any(column_basis(factor).shape[1] < rank for factor in factors):
        return None
    tensor = data.tensor
    if not problem.loss.in_squares:  # each residual counts as far as it pulls on the fit
        (values, weights), fitted = problem.loss.as_cells(compared(problem, solution)), solution.fitted()
        pull, curvature = problem.loss.likelihood.derivatives(values, fitted, weights)
        tensor = Dense(fitted + pull / curvature[weights > 0].mean())
    elif solution.completed is not None or data.incomplete:
        known = compared(problem, solution)
        tensor = Dense(np.where(np.isnan(known), solution.fitted(), known))
    core = solution.registered(tensor).project({axis: np.linalg.pinv(each).T for axis, each in enumerate(factors)})
    return float(100 * (1 - ((core - superdiagonal(np.ones(rank), ways)) ** 2).sum() / rank))

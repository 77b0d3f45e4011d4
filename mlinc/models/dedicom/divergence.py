"""The three ways in which a DEDICOM fit runs away, each told with its remedy."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import everything
from mlinc.fitting.ridge import ridge_remedy
from mlinc.fitting.specification import Specification
from mlinc.models.dedicom.solution import DedicomSolution
from mlinc.solvers import dedicom as solver

# The model's largest value in a cell that does not count, over the largest cell that does.
IMPLAUSIBLE = 10  # degenerate in any case
SUSPECT = 5  # degenerate if those cells also hold more than all the others together
COLLINEAR = 1e-3  # the least eigenvalue of A′A for loadings of length 1: a cosine of 0.999 between two of them
LONG_DRIFT = 1000  # iterations; biases on the data that have an optimum reach it in a few hundred


def divergence(problem: Specification, solution: DedicomSolution, *, split_bias: bool) -> str | None:
    """In words, how the solution diverges, if it does. A `split_bias` shows only half of itself on each side."""
    return (
        _diverging_biases(solution, split=split_bias)
        or _diverging_weights(problem, solution)
        or _diverging_unseen(problem, solution)
    )


def _diverging_biases(solution: DedicomSolution, *, split: bool) -> str | None:
    bias, best = solution.bias, solution.search.best
    limit = solver.RUNAWAY / 2 if split else solver.RUNAWAY
    if bias and np.abs(np.log([bias.rows, bias.columns])).max() > limit:
        return (
            "a bias is diverging toward 0 or infinity. Look for a row or column that is nearly empty, or drop the bias."
        )
    if bias and bias.on_data and not best.converged and best.iterations > LONG_DRIFT:
        return (
            "the biases on the data are diverging: they keep shifting weight to a few levels that can be fitted "
            "exactly. Lower the rank, adjust one side only, or put the bias in the model."
        )
    return None


def _diverging_unseen(problem: Specification, solution: DedicomSolution) -> str | None:
    """Whether the model runs away in the cells that do not count. An exact fit vouches for itself."""
    if problem.loss.counts_all(problem.data) or solution.ss_residual < 1e-12 * solution.ss_total:
        return None
    for unseen, seen in _on_each_scale(problem, solution):
        excess = np.abs(unseen).max() / max(seen.max(), -seen.min())
        if excess > IMPLAUSIBLE or (excess > SUSPECT and (unseen**2).sum() > (seen**2).sum()):
            where = "missing or ignored cells" if problem.data.incomplete else "ignored diagonal"
            ridge = ridge_remedy(problem).capitalize()
            if solution.bias and not solution.bias.on_data:  # which could grow to make up for a shrunken core
                ridge += " and drop the bias"
            return (
                f"the fitted values are diverging in the {where}, where nothing holds them: they reach {excess:.0f} "
                f"times the largest cell that counts, so a type stands for a single level. {ridge}."
            )
    return None


def _on_each_scale(problem: Specification, solution: DedicomSolution) -> Iterator[tuple[Array, Array]]:
    """The model in the cells that do not count, and the data in the others: as A R A′, and with any biases."""
    if not (solution.bias or problem.data.incomplete):  # the diagonal alone, which a sparse table can afford
        loadings = solution.loadings[problem.ways - 2]
        yield np.vecdot(loadings @ solution.core, loadings), problem.loss.as_squares(problem.data).listed
        return
    where = everything(problem.ways)
    data, model = problem.loss.counted(problem.data.values, where), replace(solution, bias=None).fitted()
    unseen, factors = np.isnan(data), np.ones(1)
    if solution.bias:
        factors = solution.bias.cells(where) ** (-1 if solution.bias.on_data else 1)
        yield (model * factors)[unseen], data[~unseen]
    yield model[unseen], (data / factors)[~unseen]


def _diverging_weights(problem: Specification, solution: DedicomSolution) -> str | None:
    if solution.slice_weights is None:
        return None
    gram = solution.grams(problem.metrics)[1]
    if np.linalg.eigvalsh(gram)[(np.diag(gram) == 0).sum()] < COLLINEAR:
        return "the types' loadings are diverging toward each other. Lower the rank, or use slices: free."
    if not solution.search.best.converged and np.abs(solution.relations).max() > 10 * np.abs(solution.core).max():
        return "a relation is diverging while its types' weights vanish in turn. Lower the rank, or use slices: free."
    return None

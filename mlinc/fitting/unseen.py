"""Loadings that the missing cells leave open.

Where a gap covers nearly all of a component in some level, as a masked corner covers a spectrum's tail, that level's
loading is fitted to noise. It can then outgrow the real peak, while the fit to the observed cells stays excellent.
"""

import numpy as np

from mlinc.algebra.products import Array
from mlinc.errors import Notice, quoted
from mlinc.fitting.ridge import ridge_remedy
from mlinc.fitting.solution import Solution
from mlinc.fitting.specification import Specification
from mlinc.solvers.cp_als import Cp, hadamard

INFLATION = 5  # of a loading's standard error, over what as many gaps would cause if they fell at random
LARGE_ERROR = 0.03  # in a column of length 1
MOST_OPEN = 0.15  # of a column's sum of squares; planted components were recovered below 0.1, and lost above 0.3


def review_gaps(problem: Specification, solution: Solution) -> list[Notice]:
    """For a sum of outer products, with a notice for each mode that has such loadings."""
    if not problem.data.incomplete or not problem.loss.least_squares or problem.loss.ridge or problem.metrics:
        return []
    notices = []
    for axis, is_open in _open_loadings(problem, solution).items():
        squares = solution.loadings[axis] ** 2 * is_open
        if components := np.flatnonzero(squares.sum(axis=0) > MOST_OPEN).tolist():
            weights = squares[:, components].max(axis=1)
            levels = [problem.data.labels[axis][level] for level in np.argsort(-weights)[: (weights > 0.01).sum() or 1]]
            message = (
                f"The missing cells leave {quoted(solution.names[axis][r] for r in components)} almost unobserved at "
                f"{problem.data.modes[axis]} {quoted(levels, 5)}. Those loadings are large, but may be noise, and the "
                "size and shape of such a component cannot be trusted. Drop those levels, fill the cells whose value "
                f"you know, or {ridge_remedy(problem)}."
            )
            notices.append(Notice("not_unique", message))
    return notices


def _open_loadings(problem: Specification, solution: Solution) -> dict[int, Array]:
    """Per mode without a design, as levels × components: whether the gaps make a loading's standard error large."""
    cells, factors = problem.loss.as_weighted(problem.data.tensor), [each[None] for each in solution.loadings.values()]
    cp = Cp(cells.tensor, [problem.space(axis) for axis in problem.own_axes], cells.weights)
    assert cp.weights is not None
    variance = solution.ss_residual / cells.scale / np.count_nonzero(cp.weights)
    grams, found = [factor.mT @ factor for factor in factors], {}
    for axis, observed in cp.weighted_grams(factors):
        if cp.spaces[axis].designs is None:
            own, usual = _inverse_diagonals(observed[0]), _inverse_diagonals(cp.share * hadamard(grams, axis))
            found[axis] = (own > INFLATION**2 * usual) & (variance * own > (LARGE_ERROR * solution.core) ** 2)
    return dict(sorted(found.items()))


def _inverse_diagonals(grams: Array) -> Array:
    return np.asarray(np.einsum("irr->ir", np.linalg.inv(grams + 1e-13 * np.eye(grams.shape[-1]))))

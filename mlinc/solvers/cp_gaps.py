"""Starts for CP with missing cells, which must keep the components out of the gaps.

A component that settles on missing cells costs nothing there, so no later step removes it.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from mlinc.algebra.products import Array, margins, mttkrp, rebuild, sum_of_squares
from mlinc.algebra.subspaces import lengths, truncate
from mlinc.algebra.tensor import Dense
from mlinc.solvers.cp_als import Cp
from mlinc.solvers.driver import SCREEN_TOLERANCE, descend

FEW_MISSING = 0.75  # the observed share above which a rough model can fill the gaps without leading the search
FILL_ROUNDS = 12  # at most; the more one component outweighs the others, the more are needed
FILL_RATE = 0.1  # the squared error that a round leaves in the gaps, over its own squared change
FILL_SETTLED = 0.03  # of the weakest direction's sum of squares: an error in the gaps that no longer misleads
HIDDEN = 0.1  # a component with less than this part of its due share in observed cells lives in the gaps
GAP_WEIGHTS = 1e-2, 1e-4, 1e-6  # of a pull toward 0 in the gaps, which is released in these stages
HELD_SWEEPS = 25  # for each stage


def stand_in(problem: Cp) -> Dense:
    """A complete array like the true one, made without favouring any CP optimum.

    Many missing cells are set to the mean, and the observed cells' departures from it are enlarged to make up for
    them. A few are filled from a rough Tucker model. Each round of that leaves out the directions that are no larger
    than the error in the gaps, since they may be that error, and would keep it there.
    """
    assert problem.weights is not None
    values, weights, share = problem.tensor.project({}), problem.weights, problem.share
    mean = np.vdot(weights, values) / weights.sum()
    if share <= FEW_MISSING:
        return Dense(mean + weights * (values - mean) / share)
    ranks = {axis: problem.rank for axis, size in enumerate(values.shape) if size > problem.rank}
    filled, error = mean + weights * (values - mean), (problem.total - mean**2 * weights.sum()) * (1 - share) / share
    for _ in range(FILL_ROUNDS):
        bases, small = truncate(Dense(filled), ranks)
        core = small.project({})
        sizes = margins(core, core)
        clear = [size >= (min(error, size.max()) if axis in bases else 0) for axis, size in enumerate(sizes)]
        rough = rebuild(core * reduce(np.multiply.outer, clear), [bases.get(axis) for axis in range(values.ndim)])
        change = rough + weights * (values - rough) - filled
        filled, error = filled + change, FILL_RATE * sum_of_squares(change)
        if all(clear[axis].all() and error < FILL_SETTLED * sizes[axis].min() for axis in bases):
            break
    return Dense(filled)


def lives_in_gaps(problem: Cp, point: Array) -> bool:
    """Whether any component does."""
    assert problem.weights is not None
    squares = [(factor / lengths(factor))[None] ** 2 for factor in problem.layout.split(point)]
    seen = (mttkrp(problem.weights, squares, 0) * squares[0]).sum(axis=1)
    return bool(seen.min() < HIDDEN * problem.share)


def held_in_gaps(problem: Cp, point: Array) -> Array:
    """The point after sweeps in which the gaps count as cells of 0, with ever less weight."""
    assert problem.weights is not None
    for least in GAP_WEIGHTS:
        weights = np.maximum(problem.weights, least)
        held = replace(problem, tensor=Dense(problem.weighted.project({}) / weights), weights=weights)
        point = descend(held.alternating(), point[None], SCREEN_TOLERANCE, HELD_SWEEPS)[0].point
    return point

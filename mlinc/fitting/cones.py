"""Non-negative loadings beside a free core: what they need, and how far they are fixed.

Any change A → A T that keeps the signs fits equally well, since the core takes the inverse. The signs narrow that
freedom, but seldom remove it.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import reduce
from itertools import permutations
from math import prod

import numpy as np

from mlinc.algebra.products import Array, mode_product
from mlinc.algebra.subspaces import contains
from mlinc.algebra.tensor import Dense
from mlinc.errors import InputError, Notice, dotted, quoted
from mlinc.fitting.solution import Solution
from mlinc.fitting.specification import Specification
from mlinc.solvers.spaces import Space

ZERO = 1e-7  # of the largest entry, below which one is taken to lie on its bound; solvers stop about that close


def check_signs(problem: Specification, reduced: Collection[int]) -> None:
    """A mode that is not reduced has no loadings that could be non-negative."""
    for axis, constraint in problem.constraints:
        if constraint.nonnegative and axis not in reduced and not problem.signed_core:
            key = (*constraint.key, "nonnegative")
            raise InputError(
                f"{dotted(key)} names a mode that has no loadings. To make the core non-negative, and all loadings "
                "with it, write `nonnegative: true` at the top level.",
                key,
            )
    if any(problem.signed(axis) for axis in reduced):
        problem.data.cells.require_in_memory(("nonnegative",), "a non-negative core or its loadings")


def require_positive_means(problem: Specification) -> None:
    """Refuse a design that holds a level at 0 although it has counts, for their deviance would be infinite."""
    for axis, constraint in problem.constraints:
        bases = [dimension.basis(axis) for dimension in problem.dimensions]
        held = ~np.any([_can_be_positive(basis, problem.data.shape[axis]) for basis in bases], axis=0)
        if held.any() and (held := held & _has_counts(problem, axis)).any():
            levels = quoted([problem.data.labels[axis][level] for level in np.flatnonzero(held).tolist()], 5)
            raise InputError(
                f"{dotted(constraint.key)} allows no positive loading for {levels}, whose counts loss: poisson then "
                "cannot fit. Give the design an intercept.",
                constraint.key,
            )


def _can_be_positive(basis: Array | None, levels: int) -> Array:
    """Per level, whether a non-negative column in the span of `basis` is positive there.

    The sum of such columns is one too, so one linear programme finds them all: maximise Σ s with B t ≥ s, 0 ≤ s ≤ 1.
    """
    if basis is None or contains(basis, np.ones((levels, 1))):
        return np.ones(levels, bool)
    from scipy import sparse
    from scipy.optimize import linprog

    terms = basis.shape[1]
    rows = sparse.hstack([sparse.csr_array(-basis), sparse.eye_array(levels)])
    costs, bounds = np.repeat([0, -1], [terms, levels]), [(None, None)] * terms + [(0, 1)] * levels
    found = linprog(costs, rows, np.zeros(levels), bounds=bounds).x  # type: ignore[call-overload]
    return np.ones(levels, bool) if found is None else found[terms:] > 0.5


def _has_counts(problem: Specification, axis: int) -> Array:
    data, loss = problem.data, problem.loss
    cells = data.tensor if loss.counts_all(data) else Dense(loss.as_cells(data.values)[0])
    sides = [axis, axis + 1] if problem.paired and axis == problem.ways - 2 else [axis]
    ones = [{n: np.ones((size, 1)) for n, size in enumerate(data.shape) if n != side} for side in sides]
    return np.asarray(np.any([cells.project(others).ravel() > 0 for others in ones], axis=0))


def core_space(problem: Specification, unreduced: Collection[int], columns: int) -> Space:
    """Where a core may lie, as a matrix with a row for each cell of the `unreduced` modes."""
    sizes = [problem.data.shape[axis] for axis in unreduced]
    bases = [problem.dimensions[0].basis(axis) for axis in unreduced]
    basis: Array | None = None
    if any(each is not None for each in bases):
        basis = reduce(np.kron, [np.eye(size) if each is None else each for size, each in zip(sizes, bases)])
    return Space(prod(sizes), (basis,) * columns, frozenset(range(columns) if problem.signed_core else ()))


def _bound_axes(problem: Specification, solution: Solution) -> list[int]:
    """The axes that only their signs hold. A ridge prefers one of the equal fits itself."""
    return [] if problem.loss.ridge else [axis for axis in solution.loadings if problem.signed(axis)]


def with_simplest_loadings(problem: Specification, solution: Solution) -> Solution:
    """Of the equal fits, one in which no column of loadings contains any of another.

    Taking as much of one column out of another as leaves it non-negative only adds to the core, and gives the column
    one more zero (compare Gillis, 2012).
    """
    for axis in _bound_axes(problem, solution):
        levels, rank = solution.loadings[axis].shape
        for _ in range(levels * rank):
            matrix = solution.loadings[axis]
            shares = {pair: _share(matrix[:, pair[0]], matrix[:, pair[1]]) for pair in permutations(range(rank), 2)}
            part, whole = max(shares, key=lambda pair: shares[pair] * matrix[:, pair[0]].sum(), default=(0, 0))
            if shares.get((part, whole), 0) * matrix[:, part].max() <= ZERO * matrix[:, whole].max():
                break
            change = np.eye(rank)
            change[part, whole] = -shares[part, whole]
            solution = solution.turned(axis, change)
            solution = solution.with_loadings(axis, solution.loadings[axis].clip(0))
    return replace(solution, core=solution.core.clip(0)) if problem.signed_core else solution


def _share(part: Array, whole: Array) -> float:
    """The greatest multiple of `part` that `whole` holds."""
    present = part > ZERO * part.max()
    return float((whole[present] / part[present]).min()) if present.any() else 0.0


def review_cones(problem: Specification, solution: Solution) -> list[Notice]:
    """Warn if a small change A → A (I + E) keeps every zero of the loadings and of the core from going negative."""
    moves = [
        (n, q, r) for n in _bound_axes(problem, solution) for q, r in permutations(range(len(solution.names[n])), 2)
    ]
    if not moves:
        return []
    from scipy.optimize import linprog

    effects = np.column_stack([_effect_on_zeros(problem, solution, *move) for move in moves])
    if len(effects) and np.linalg.matrix_rank(effects, ZERO) == len(moves):
        limits = np.repeat([0.0, 1.0], len(effects))
        room = linprog(-effects.sum(axis=0), np.vstack([-effects, effects]), limits, bounds=(None, None))
        if room.success and room.fun is not None and room.fun > -0.5:  # any direction could be followed up to 1
            return []
    message = (
        "Other non-negative loadings fit exactly as well, because the zeros of the loadings and the core do not fix "
        "the axes. mlinc reports those in which the components overlap least. The fitted values are not affected."
    )
    return [Notice("not_unique", message)]


def _effect_on_zeros(problem: Specification, solution: Solution, axis: int, q: int, r: int) -> Array:
    """How fast each entry that is on its bound changes as column q of one mode is added to column r."""
    change = np.zeros((len(solution.names[axis]),) * 2)
    change[q, r] = 1
    effects = []
    for other in _bound_axes(problem, solution):
        matrix = solution.loadings[other]
        effects.append((matrix @ change if other == axis else 0 * matrix)[matrix <= ZERO * matrix.max()])
    if problem.signed_core:
        core = solution.core / solution.core.max().clip(1e-300)
        effects.append(-np.sum([mode_product(core, change.T, n) for n in solution.sharing(axis)], axis=0)[core <= ZERO])
    return np.concatenate(effects)

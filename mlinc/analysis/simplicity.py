"""Criteria of simple structure. Each function returns the matrix by which loadings are multiplied."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from mlinc.algebra.products import Array, project, unfold
from mlinc.algebra.subspaces import complement, lengths, polar
from mlinc.algebra.tensor import Dense
from mlinc.solvers.cells import WeightedCells
from mlinc.solvers.cp import fit_cp
from mlinc.solvers.driver import Settings
from mlinc.solvers.spaces import Space

Part = tuple[Array, float, float]  # a matrix, its weight, and γ: 1 for varimax and 0 for quartimax

STARTS = 10
SWEEPS = 1000


def _starts(rank: int, seed: int = 0) -> list[Array]:
    return [np.eye(rank), *polar(np.random.default_rng(seed).standard_normal((STARTS - 1, rank, rank)))]


def _orthomax(parts: Sequence[Part]) -> float:
    squares = [(matrix**2, weight, gamma) for matrix, weight, gamma in parts]
    return float(sum(w * ((s**2).sum() - gamma * (s.sum(axis=0) ** 2).sum() / len(s)) for s, w, gamma in squares))


def _sweep(parts: Sequence[Part]) -> Array:
    """Turn each pair of columns once, by the angle that is best for the sum of the criteria."""
    rank = parts[0][0].shape[1]
    turn, matrices = np.eye(rank), [matrix.copy() for matrix, _, _ in parts]
    for pair in map(list, combinations(range(rank), 2)):
        pull = 0j
        for matrix, (_, weight, gamma) in zip(matrices, parts):
            squares = (matrix[:, pair[0]] + 1j * matrix[:, pair[1]]) ** 2
            pull += weight * (squares @ squares - gamma * squares.sum() ** 2 / len(squares))
        angle = np.angle(pull) / 4 if abs(pull) > 1e-15 else 0.0
        for matrix in [turn, *matrices]:
            matrix[:, pair] = matrix[:, pair] @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return turn


def _at_rest(turn: Array) -> bool:
    return bool(np.abs(turn - np.eye(len(turn))).max() < 1e-12)


def varimax(loadings: Array) -> Array:
    loadings, turns = loadings / np.linalg.norm(loadings), []
    for turn in _starts(loadings.shape[1]):
        for _ in range(SWEEPS):
            step = _sweep([(loadings @ turn, len(loadings), 1)])
            turn = turn @ step
            if _at_rest(step):
                break
        turns.append(turn)
    return max(turns, key=lambda turn: round(_orthomax([(loadings @ turn, len(loadings), 1)]), 10))


def promax(loadings: Array) -> Array:
    """Least squares toward the fourth power of the varimax loadings."""
    turn = varimax(loadings)
    simple = loadings @ turn / np.abs(loadings).max()
    return np.asarray(turn @ np.linalg.lstsq(simple, simple * np.abs(simple) ** 3)[0])


def oblimin(loadings: Array) -> Array:
    """Direct oblimin with γ = 0 (quartimin): few rows load on two components at once."""
    from scipy.optimize import minimize

    rank = loadings.shape[1]
    loadings = loadings / ((loadings**2).sum(axis=1) ** 2).sum() ** 0.25

    def criterion(flat: Array) -> tuple[float, Array]:
        free = flat.reshape(rank, rank)
        axes = free / lengths(free)
        inverse = np.linalg.inv(axes)
        pattern = loadings @ inverse.T
        others = (pattern**2).sum(axis=1, keepdims=True) - pattern**2
        slope = -(pattern.T @ (pattern * others) @ inverse).T
        return float((pattern**2 * others).sum() / 4), (
            (slope - axes * (axes * slope).sum(axis=0)) / lengths(free)
        ).ravel()

    starts = [varimax(loadings), *_starts(rank)]
    fits = [minimize(criterion, start.ravel(), jac=True, method="BFGS", options={"gtol": 1e-12}) for start in starts]
    axes = min(fits, key=lambda fit: round(fit.fun, 12)).x.reshape(rank, rank)
    return np.linalg.inv(axes / lengths(axes)).T


def toward(loadings: Array, target: Array, *, oblique: bool) -> Array:
    """Least squares toward a target, in which NaN leaves a cell free."""
    given = ~np.isnan(target)
    if oblique:
        return np.column_stack([_column_toward(loadings[rows], goal[rows]) for rows, goal in zip(given.T, target.T)])
    if given.all():
        return polar(loadings.T @ target)
    turns = []
    for turn in _starts(loadings.shape[1]):
        for _ in range(10 * SWEEPS):
            turn, before = polar(loadings.T @ np.where(given, target, loadings @ turn)), turn
            if _at_rest(before.T @ turn):
                break
        turns.append(turn)
    return min(turns, key=lambda turn: np.nansum((loadings @ turn - target) ** 2).round(12))


def _column_toward(rows: Array, goal: Array) -> Array:
    if goal.any():
        return np.linalg.lstsq(rows, goal)[0]
    return np.linalg.eigh(rows.T @ rows).eigenvectors[:, 0]  # a target of zeros alone fixes only a direction


def jointly_simple(core: Array, loadings: Mapping[int, Array], weight: float) -> dict[int, Array]:
    """Quartimax of the core plus `weight` times the mean varimax of the loadings, after Kiers (1998)."""
    core = core / np.linalg.norm(core)

    def parts(turns: Mapping[int, Array], axis: int) -> list[Part]:
        share = weight / (len(loadings) * loadings[axis].shape[1])
        return [(unfold(project(core, turns), axis).T, 1, 0), (loadings[axis] @ turns[axis], share, 1)]

    results = []
    for starts in zip(*(_starts(matrix.shape[1], axis) for axis, matrix in loadings.items())):
        turns = dict(zip(loadings, starts))
        for _ in range(SWEEPS):
            resting = True
            for axis in loadings:
                step = _sweep(parts(turns, axis))
                turns[axis], resting = turns[axis] @ step, resting and _at_rest(step)
            if resting:
                break
        every = [parts(turns, axis) for axis in loadings]
        results.append((round(_orthomax([every[0][0], *(own for _, own in every)]), 10), turns))
    return max(results, key=lambda result: result[0])[1]


def diagonal_planes(planes: Array, settings: Settings, *, oblique: bool) -> list[Array]:
    """K and L with Cₖ ≈ K Dₖ L′ for diagonal Dₖ, which is a CP model of the core. Largest Dₖ first."""
    rank = min(planes.shape[1:])
    spaces = [
        Space(size, (None,) * rank, orthogonal=not oblique and axis > 0) for axis, size in enumerate(planes.shape)
    ]
    factors = fit_cp(WeightedCells(Dense(planes)), spaces, settings)[0]
    order = np.argsort(-np.prod([np.linalg.norm(factor, axis=0) for factor in factors], axis=0))
    turns = [(factor / lengths(factor))[:, order] for factor in factors[1:]]
    turns = turns if oblique else [polar(turn) for turn in turns]
    return [np.hstack([turn, complement(polar(turn))]) for turn in turns]

"""Additive constants, for ratings δ that are distances only after a constant c is added (Torgerson, 1952).

With Δ the ratings and J the centring matrix, a table's scalar products are a quadratic in its constant:

    B(c) = −½ J Δ² J − c J Δ J + ½ c² J.

The constants are fitted with the model. For given constants, the family's own solver fits the B(c); its residuals
then give the slope of the loss in each c, and L-BFGS-B moves the constants. Two guards keep the answer from being
trivial. Each B(c) is scaled to a sum of squares of 1, so nothing is gained by shrinking the distances. And each c
lies between the value that makes the shortest distance 0 and one that makes all distances nearly equal.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mlinc import progress
from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import column_basis
from mlinc.algebra.tensor import Dense, everything
from mlinc.errors import InputError, quoted
from mlinc.fitting.misfit import compared
from mlinc.fitting.model import Clash
from mlinc.fitting.solution import Solution
from mlinc.fitting.specification import Specification
from mlinc.prepare.proximities import RANGES
from mlinc.table import Table

Solver = Callable[[Specification, Solution | None], Solution]

KEY = ("options", "additive_constant")
LARGEST = 50  # of the shortest distance over the range of the distances, which then all agree to 2%
TRIVIAL = 10  # the same ratio, from which they agree to 10% and the map is mostly that of equal distances
GRID = 12  # constants tried for a start; the loss is smooth in them, with seldom more than one dip
CLEARLY_BETTER = 0.05  # of a table's sum of squares; less may be just the difference between this measure and the model
CELL_ROUNDING = 1e-14  # of the residuals of tables of norm 1; a loss L is then known to this share over √L
INNER_TOLERANCE = 1e-12  # the slope in the constants is only as good as the root of this


@dataclass(frozen=True)
class Ratings:
    """Tables of dissimilarities as tables × levels × levels, each rescaled to run from 0 to 1.

    A constant goes by its angle θ: the distances are cos θ Δ + sin θ. That puts the constant's whole range, on which
    the loss flattens out, into a short interval on which it does not.
    """

    unit: Array
    shortest: Array  # per table, with `spread`, what the rescaling took away
    spread: Array

    @classmethod
    def of(cls, scalar_products: Array) -> "Ratings":
        distances = _distances(scalar_products)
        pairs = distances[:, ~np.eye(distances.shape[-1], dtype=bool)]
        shortest, spread = pairs.min(axis=1)[:, None, None], np.ptp(pairs, axis=1)[:, None, None].clip(1e-150)
        return cls((distances - shortest) / spread, shortest, spread)

    def scalar_products(self, angles: Array) -> tuple[Array, Array]:
        """The scalar products at these angles, each table with a sum of squares of 1, and their derivatives."""
        cos, sin = np.cos(angles)[:, None, None], np.sin(angles)[:, None, None]
        distances = cos * self.unit + sin
        tables, slopes = _double_centred(distances**2), _double_centred(2 * distances * (cos - sin * self.unit))
        norms = np.linalg.norm(tables, axis=(1, 2), keepdims=True).clip(1e-150)
        tables, slopes = tables / norms, slopes / norms
        return tables, slopes - tables * (tables * slopes).sum(axis=(1, 2), keepdims=True)

    def in_own_units(self, angles: Array) -> Array:
        """The scalar products at these angles, of distances in the unit that the ratings came in."""
        return _double_centred((self.spread * (self.unit + np.tan(angles)[:, None, None])) ** 2)

    def best_of_grid(self, rank: int, stimuli: Array | None = None, current: Array | None = None) -> Array:
        """Per table, the angle at which classical scaling fits it best: in the span of `stimuli`, if they are given.

        The `current` angle is kept unless one of the grid is clearly better.
        """
        basis = np.eye(self.unit.shape[-1]) if stimuli is None else column_basis(stimuli)
        grid = np.arctan(LARGEST) * np.outer((np.arange(GRID) + 0.5) / GRID, np.ones(len(self.unit)))
        grid = grid if current is None else np.vstack([grid, current])
        spectra = np.array([np.linalg.eigvalsh(basis.T @ self.scalar_products(angles)[0] @ basis) for angles in grid])
        fits = (spectra[..., -rank:].clip(0) ** 2).sum(axis=2)
        if current is not None:
            fits[-1] += CLEARLY_BETTER
        return np.asarray(grid[fits.argmax(axis=0), np.arange(len(self.unit))])


def require_ratings(kind: str) -> None:
    if kind not in ("dissimilarities", "similarities"):
        message = f"options.additive_constant is for dissimilarities or similarities, but options.input is {kind!r}."
        raise InputError(f"{message} Correct one of the two.", KEY)


def constant_clashes() -> Iterator[Clash]:
    yield Clash("options.additive_constant", ["cross_validate"], "each fold would predict on a scale of its own")
    yield Clash("options.additive_constant", ["huber"], "the constant changes the scale by which outliers are told")


def check_constants(problem: Specification) -> None:
    """With a constant of its own, any table of n points is Euclidean in n − 2 dimensions (Cailliez, 1983)."""
    if problem.rank > (most := problem.data.shape[-1] - 3):
        raise InputError(
            f"with options.additive_constant, any {problem.data.shape[-1]} stimuli fit exactly in {most + 1} "
            "dimensions, so that fit would mean nothing. Lower the rank, or remove the option.",
            KEY,
        )


def solve_with_constants(problem: Specification, start: Solution | None, solve: Solver, *, normalize: bool) -> Solution:
    """Without a `start`, search the starts before the constants move and again afterwards.

    Every table counts equally while the constants are fitted. Unless they are to stay so (`normalize`), the model is
    then fitted to the tables in their own units.
    """
    ratings = Ratings.of(problem.data.values)
    angles = ratings.best_of_grid(problem.rank)
    found = solve(_holding(problem, ratings.scalar_products(angles)[0]), start)
    angles, found = _descend(problem, ratings, angles, found, solve)
    # A table that the map does not fit at all has no slope to follow, so it is given the constant that suits the map.
    if (angles != (moved := ratings.best_of_grid(problem.rank, found.loadings[problem.ways - 2], angles))).any():
        results = (angles, found), _descend(problem, ratings, moved, found, solve)
        angles, found = max(results, key=lambda result: result[1].fit_percent)
    if start is None:
        rival = solve(_within_rounding(_holding(problem, ratings.scalar_products(angles)[0]), found), None)
        if rival.fit_percent > found.fit_percent + 1e-6:
            angles, found = _descend(problem, ratings, angles, rival, solve)
    final = _holding(problem, ratings.scalar_products(angles)[0] if normalize else ratings.in_own_units(angles))
    final = _within_rounding(final, found)
    solution = solve(final, found)
    if start is None and (searched := solve(final, None)).fit_percent > solution.fit_percent - 1e-8:
        solution = searched
    return replace(solution, completed=compared(final, solution))


def _descend(
    problem: Specification, ratings: Ratings, angles: Array, found: Solution, solve: Solver
) -> tuple[Array, Solution]:
    from scipy.optimize import minimize

    inner = problem.with_settings(tolerance=INNER_TOLERANCE)
    best, where = [(np.inf, angles, found)], everything(problem.ways)

    def loss_and_slope(angles: Array) -> tuple[float, Array]:
        """The model is at its optimum, so its own change with the constants does not enter the slope."""
        tables, slopes = ratings.scalar_products(angles)
        trial = _holding(inner, tables)
        solution = solve(_within_rounding(trial, best[0][2]), best[0][2])
        errors, values = compared(trial, solution) - solution.fitted(), trial.data.values
        total = trial.loss.of_cells(values)
        loss = trial.loss.of_cells(errors) / total
        pull = trial.loss.weigh(errors - loss * values, where).reshape(slopes.shape)
        if loss < best[0][0]:
            best[0] = loss, angles.copy(), solution
        return len(angles) * loss, len(angles) * 2 * (pull * slopes).sum(axis=(1, 2)) / total

    with progress.listening(None):
        bounds, options = [(0, float(np.arctan(LARGEST)))] * len(angles), {"ftol": 1e-13, "gtol": 1e-7, "maxfun": 300}
        minimize(loss_and_slope, angles, jac=True, method="L-BFGS-B", bounds=bounds, options=options)  # type: ignore[call-overload]
    return best[0][1:]


def _within_rounding(problem: Specification, like: Solution) -> Specification:
    """The problem with a tolerance that a fit as good as `like` can meet.

    Exact distances end at a loss near 1e-18, as the constants have half the digits. That is not yet taken for 0, but
    its rounding error is far above the usual tolerance.
    """
    loss = max(like.ss_residual / like.ss_total, 1e-20)
    return problem.eased(CELL_ROUNDING / loss**0.5)


def _holding(problem: Specification, tables: Array) -> Specification:
    """The problem on these scalar products, with the same pairs missing."""
    data = replace(problem.data, cells=Dense(tables.reshape(problem.data.shape)))
    return replace(problem, target=replace(problem.target, data=data))


def _double_centred(squares: Array) -> Array:
    """−½ J S J, with the diagonal of S taken as 0."""
    squares = squares * (1 - np.eye(squares.shape[-1]))
    squares = squares - squares.mean(axis=1, keepdims=True)
    return np.asarray(-0.5 * (squares - squares.mean(axis=2, keepdims=True)))


def _distances(scalar_products: Array) -> Array:
    tables = scalar_products.reshape(-1, *scalar_products.shape[-2:])
    own = np.einsum("kii->ki", tables)
    return np.asarray(np.sqrt((own[:, :, None] + own[:, None] - 2 * tables).clip(0)))


def _shortest_over_range(problem: Specification, solution: Solution) -> Array:
    """Per table, its shortest fitted distance over the range of its distances. That fixes its constant."""
    distances = _distances(compared(problem, solution))
    observed = np.triu(np.ones(problem.data.shape, bool), 1)
    if problem.loss.missing_pairs is not None:
        observed[problem.loss.missing_pairs] = False
    pairs = [table[own] for table, own in zip(distances, observed.reshape(distances.shape))]
    return np.array([own.min() / max(np.ptp(own), 1e-150) for own in pairs])


def constants_table(problem: Specification, solution: Solution) -> Table:
    """In the unit of the dissimilarities: add a table's constant to them to get its distances."""
    data, (lowest, highest) = problem.data, problem.target.statistics[RANGES]
    labels = {data.modes[0]: data.labels[0]} if problem.ways == 3 else {}
    return Table.labelled(labels, {"constant": _shortest_over_range(problem, solution) * (highest - lowest) - lowest})


def trivial_constants(problem: Specification, solution: Solution) -> str | None:
    """In words, which constants are running away, if any are."""
    if not len(trivial := np.flatnonzero(_shortest_over_range(problem, solution) > TRIVIAL)):
        return None
    names = [problem.data.labels[0][table] for table in trivial.tolist()]
    whose = f" of {problem.data.modes[0]} {quoted(names, 5)}" if problem.ways == 3 else ""
    remedy = "Drop those levels, or remove" if problem.ways == 3 else "Remove"
    return (
        f"the additive constant{whose} is diverging: it makes all distances nearly equal, which fits better than "
        f"anything in the ratings. {remedy} options.additive_constant."
    )

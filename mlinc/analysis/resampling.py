"""New data from a fit's residuals: a wild bootstrap (Wu, 1986) that keeps the dependence within a row.

A row is a line of cells along the last mode, and all its residuals get one random sign. Where a row has scores of
its own, the fit has absorbed the noise in the directions of the loadings, and no residual is left there to flip.
That part is made from residuals with a sign per cell. In paired data, a cell and its mirror image share a sign.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mlinc.algebra.products import Array, mode_product
from mlinc.algebra.subspaces import column_basis, contains
from mlinc.algebra.tensor import everything
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.metrics import square_root
from mlinc.fitting.misfit import residuals
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution, in_metric

ABSORBED = 0.1  # a direction with less than this share of the cells' residual variance has been fitted away
FEWEST_UNITS = 10  # from fewer, the spread of their sums of squares is too poorly known
MOST_LEVERAGE = 0.8  # beyond it a residual is mostly rounding and model error, which must not be blown up


@dataclass(frozen=True, eq=False)
class Noise:
    """The residuals of one fit, enlarged for what the fit has absorbed, in coordinates that need no metric.

    `by_cell` and `by_row` have the shape of the data, with 0 in the cells that do not count. Paired data have no
    `by_row`. `absorbed` is levels of the last mode × directions.
    """

    by_cell: Array
    by_row: Array | None
    absorbed: Array
    counts: Array  # whether each cell counts
    inverse_roots: Mapping[int, Array]  # lead back from these coordinates to the data's
    held: Array  # what the covariates explain of the residuals, which is no noise
    freedom: float  # the degrees of freedom behind the variance of one loading
    residual_squares: float  # the part of the noise's sum of squares that the residuals show
    fitted_squares: float  # the part that the fit has taken for signal

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> "Noise":
        left = residuals(problem, solution)
        counts = ~np.isnan(left)
        held = _of_covariates(problem, np.nan_to_num(left), counts)
        roots = {axis: square_root(metric) for axis, metric in problem.metrics.items()}
        shown = problem.loss.of_cells(left - held)
        taken = shown * (counted_cells(problem) / _residual_freedom(problem) - 1)
        left = _multiplied(np.nan_to_num(left) - held, roots) * counts
        fitted = _multiplied(solution.fitted(), roots).reshape(-1, left.shape[-1])
        scores, loadings = _singular_vectors(fitted)
        by_cell = _enlarged_cells(problem, left, scores, loadings)
        by_row, absorbed = None, loadings[:, :0]
        if not problem.paired:
            absorbed, kept = _split_directions(left, by_cell, loadings)
            by_row = _enlarged_rows(problem, left, scores, absorbed, kept) * counts
        inverses = {axis: _inverse(root) for axis, root in roots.items()}
        return cls(by_cell, by_row, absorbed, counts, inverses, held, _freedom_of_loading(problem), shown, taken)

    def times(self, factor: float) -> "Noise":
        return replace(
            self,
            by_cell=factor * self.by_cell,
            by_row=None if self.by_row is None else factor * self.by_row,
            residual_squares=factor**2 * self.residual_squares,
            fitted_squares=factor**2 * self.fitted_squares,
        )

    def draw(self, generator: np.random.Generator) -> Array:
        """Noise on the scale of the data, not yet centred."""
        signs = generator.choice([-1.0, 1.0], self.by_cell.shape)
        if self.by_row is None:
            noise = self.by_cell * (np.triu(signs) + np.triu(signs, 1).mT)
        else:
            noise = self.by_row * generator.choice([-1.0, 1.0], (*signs.shape[:-1], 1))
            noise += (self.by_cell * signs) @ self.absorbed @ self.absorbed.T
        return _multiplied(noise * self._size(generator), self.inverse_roots)

    def _size(self, generator: np.random.Generator) -> float:
        """Signs leave the sum of squares as it is. So it is drawn too, as that of units taken at random.

        The units are the levels of the first mode, which may differ in their noise, or else rows or pairs.
        """
        squares, cells = (self.by_cell if self.by_row is None else self.by_row) ** 2, 1.0 * self.counts
        if self.by_row is None and (cells.ndim == 2 or len(cells) < FEWEST_UNITS):
            upper = np.triu(np.ones(cells.shape, bool))
            squares, cells = (squares + squares.mT)[upper], (cells + cells.mT)[upper]
        else:
            units = len(cells) if len(cells) >= FEWEST_UNITS else cells.size // cells.shape[-1]
            squares, cells = squares.reshape(units, -1).sum(axis=1), cells.reshape(units, -1).sum(axis=1)
        drawn = generator.integers(len(squares), size=len(squares))
        if not squares[drawn].any():
            return 1.0
        return float(np.sqrt(squares[drawn].sum() / cells[drawn].sum() * cells.sum() / squares.sum()))


def resampled(problem: Problem, around: Solution, noise: Noise, generator: np.random.Generator) -> Problem:
    """The same problem on new cells: the fitted values of `around`, plus a draw of `noise`.

    The noise may come from another fit of the same data. The new cells are missing, centred and symmetric where
    the old ones are. This is the one place where cells are drawn, so a loss with a law of its own belongs here.
    """
    values = around.fitted() + noise.held + _centred(problem, noise.draw(generator), noise.counts)
    if (factors := around.data_factors(everything(problem.ways))) is not None:
        values = values / factors
    values = np.where(noise.counts & ~np.isnan(problem.data.values), values, problem.data.values)
    return problem.with_values(values).with_loss(missing_pairs=problem.loss.missing_pairs)


def _multiplied(cells: Array, matrices: Mapping[int, Array]) -> Array:
    """Each mode times its symmetric matrix; a vector stands for a diagonal one."""
    for axis, matrix in matrices.items():
        cells = cells * _along(matrix, axis, cells.ndim) if matrix.ndim == 1 else mode_product(cells, matrix, axis)
    return cells


def _along(vector: Array, axis: int, ways: int) -> Array:
    return vector.reshape(-1, *[1] * (ways - axis - 1))


def _inverse(root: Array) -> Array:
    return 1 / np.where(root > 0, root, np.inf) if root.ndim == 1 else np.linalg.pinv(root, 1e-7, hermitian=True)


def _centred(problem: Problem, noise: Array, counts: Array) -> Array:
    """Centre as the data are: by plain means, or in correspondence analysis by means weighted with the masses."""
    for axis in sorted(problem.target.centred):
        weights, metric = counts * 1.0, problem.metrics.get(axis)
        if metric is not None and metric.ndim == 1:
            data, masses = np.nan_to_num(problem.data.values), _along(metric / metric.mean(), axis, noise.ndim)
            if np.abs((data * masses).sum(axis)).max() < np.abs(data.sum(axis)).max():
                weights = weights * masses
        noise = noise - (noise * weights).sum(axis, keepdims=True) / weights.sum(axis, keepdims=True).clip(1e-300)
    return (noise + noise.mT) / 2 if problem.model.form.symmetric else noise


def _covariates(problem: Problem) -> dict[int, Array]:
    """Per mode, a basis Z with Z′A = 0 for the loadings A of every dimension: from Condition() or orthogonal_to."""
    found: dict[int, list[Array]] = {}
    for axis, constraint in problem.constraints:
        candidates = [] if constraint.excluded is None else [constraint.excluded]
        if constraint.covariates:
            candidates.append(in_metric(np.asarray(constraint.covariates.matrix), problem.metrics.get(axis)))
        allowed = [dimension.basis(axis) for dimension in problem.dimensions]
        for columns in (column_basis(np.asarray(matrix)) for matrix in candidates):
            if all(basis is not None and np.abs(basis.T @ columns).max(initial=0) < 1e-8 for basis in allowed):
                found.setdefault(axis, []).append(columns)
    return {axis: column_basis(np.hstack(parts)) for axis, parts in found.items()}


def _of_covariates(problem: Problem, left: Array, counts: Array) -> Array:
    """The regression of the residuals on the covariates, line by line over the cells that count."""
    held = np.zeros_like(left)
    for axis, excluded in _covariates(problem).items():
        metric = problem.metrics.get(axis)
        columns = excluded if metric is None else in_metric(excluded, _inverse(metric))
        for along in (axis, axis + 1) if problem.paired and axis == problem.ways - 2 else (axis,):
            lines, seen = np.moveaxis((left - held) * counts, along, -1), np.moveaxis(counts, along, -1)
            normal = np.einsum("...i,ip,iq->...pq", seen, excluded, columns, optimize=True)
            slopes = np.linalg.pinv(normal, 1e-10) @ (lines @ excluded)[..., None]
            held += np.moveaxis(slopes[..., 0] @ columns.T, -1, along)
    return held


def _singular_vectors(fitted: Array) -> tuple[Array, Array]:
    left, values, right = np.linalg.svd(fitted, full_matrices=False)
    real = values > 1e-8 * values[0]
    return left[:, real], right[real].T


def _cells(problem: Problem, centred: frozenset[int]) -> float:
    """The cells that count, if only these modes were centred."""
    return counted_cells(replace(problem, target=replace(problem.target, centred=centred)))


def _residual_freedom(problem: Problem) -> float:
    """Cells less parameters, those of the covariates included."""
    cells = float(counted_cells(problem))
    for axis, basis in _covariates(problem).items():
        constant = in_metric(np.ones((len(basis), 1)), problem.metrics.get(axis))
        twice = axis in problem.target.centred and contains(basis, constant)  # centring has already taken it
        share = 1 - (basis.shape[1] - twice) / (len(basis) - (axis in problem.target.centred))
        cells *= share**2 if problem.paired and axis == problem.ways - 2 else share
    return max(cells - problem.model.parameters(problem), 1)


def _freedom_of_loading(problem: Problem) -> float:
    """A loading rests on the residuals of its own level."""
    return max(_residual_freedom(problem) / max(problem.data.shape), 1)


def _relief(leverage: Array) -> Array:
    """A residual of leverage h has 1 − h times the variance of its noise."""
    return np.asarray((1 - leverage.clip(0, MOST_LEVERAGE)) ** -0.5)


def _scaled_to(cells: Array, squares: float) -> Array:
    return np.asarray(cells * np.sqrt(squares / max(float(np.vdot(cells, cells)), 1e-300)))


def _leverages(problem: Problem, axis: int, vectors: Array) -> Array:
    """How much each row or column draws the loadings of `axis` toward itself. A design there leaves it less say."""
    share = max(problem.room(axis, dimension) for dimension in problem.dimensions) / problem.data.shape[axis]
    return np.asarray(share * np.vecdot(vectors, vectors))


def _enlarged_cells(problem: Problem, left: Array, scores: Array, loadings: Array) -> Array:
    """Each residual at the size of its cell's noise. Only in a matrix does a single cell have much leverage."""
    squares = np.vdot(left, left) * _cells(problem, frozenset()) / _residual_freedom(problem)
    if problem.ways == 2:
        rows, columns = _leverages(problem, problem.own_axes[-1], scores), _leverages(problem, 0, loadings)
        left = left * np.outer(_relief(rows), _relief(columns))
    return _scaled_to(left, squares)


def _split_directions(left: Array, by_cell: Array, loadings: Array) -> tuple[Array, Array]:
    """Split the span of the last mode's loadings into what the rows' scores have absorbed, and the rest."""
    inside = left.reshape(-1, len(loadings)) @ loadings
    variances, turn = np.linalg.eigh(inside.T @ inside)
    directions = loadings @ turn
    gone = variances < ABSORBED * (by_cell**2).reshape(-1, len(loadings)).sum(axis=0) @ directions**2
    return directions[:, gone], directions[:, ~gone]


def _enlarged_rows(problem: Problem, left: Array, scores: Array, absorbed: Array, kept: Array) -> Array:
    """The rows' residuals within the loadings' span and outside it, each by its own degrees of freedom."""
    last, rank = problem.ways - 1, scores.shape[1]
    centred = problem.target.centred & {last}
    directions = problem.data.shape[last] - len(centred)
    rows, freedom = _cells(problem, centred) / directions, _residual_freedom(problem)
    inside = left @ kept @ kept.T
    outside = left - inside - left @ absorbed @ absorbed.T

    # Outside the span, the only parameters are those that tilt it.
    tilts = rank * max(max(problem.freedom(last, dimension) for dimension in problem.dimensions) - rank, 0)
    outside_freedom = freedom
    if kept.size:
        cells = (freedom + problem.model.parameters(problem)) * max(1 - rank / directions, 0)
        outside_freedom = min(cells - tilts, freedom)
    outside_squares = np.vdot(outside, outside) * rows * max(directions - rank, 0) / max(outside_freedom, 1)
    inside_freedom = max(freedom - outside_freedom, (1 - MOST_LEVERAGE) * rows * kept.shape[1], 1)
    relief = _relief(_leverages(problem, last, scores)).reshape(*left.shape[:-1], 1)
    enlarged = _scaled_to(outside * relief, outside_squares) + inside * np.sqrt(rows * kept.shape[1] / inside_freedom)
    return np.asarray(enlarged)

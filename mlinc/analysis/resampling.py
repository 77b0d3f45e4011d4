"""New data from a fit's residuals: a wild bootstrap (Wu, 1986) that keeps the dependence within a row.

A row is a line of cells along the last mode, and all its residuals get one random sign. Where a row has scores of
its own, the fit has absorbed the noise in the directions of the loadings, and no residual is left there to flip.
That part is made from residuals with a sign per cell. In paired data, a cell and its mirror image share a sign.
Counts under Poisson's loss are drawn afresh instead, as a flipped residual could make them negative.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mlinc.algebra.products import Array, mode_product
from mlinc.algebra.tensor import everything
from mlinc.analysis.resampling_counts import Counts
from mlinc.analysis.resampling_freedom import cells_if_centred, inverse_of, of_covariates, residual_freedom
from mlinc.analysis.resampling_rows import MOST_LEVERAGE, DesignedRows
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.metrics import square_roots
from mlinc.fitting.misfit import residuals
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.solvers.likelihoods import Huber, Poisson

ABSORBED = 0.1  # a direction with less than this share of the cells' residual variance has been fitted away
MOST_BASIS_CELLS = 1 << 24  # 128 MB; beyond it, all rows share the basis of a row with equal weights
FEWEST_UNITS = 10  # from fewer, the spread of their sums of squares is too poorly known


@dataclass(frozen=True, eq=False)
class Noise:
    """The residuals of one fit, enlarged for what the fit has absorbed, in coordinates that need no weights.

    `by_cell`, `by_row` and `spikes` have the shape of the data, with 0 in the cells that do not count. Paired data
    have no `by_row`. `absorbed` is levels of the last mode × directions, or one such matrix per row. `alone` has the
    rows that their design fits almost exactly, and the further directions that this has absorbed in them.
    """

    by_cell: Array
    by_row: Array | None
    absorbed: Array
    spikes: Array  # what lies beyond Huber's threshold; it has drawn no fit toward itself, and is only flipped
    counts: Array  # whether each cell counts
    inverse_roots: Mapping[int, Array]  # of the metrics
    cell_roots: Array  # of the cells' weights
    held: Array  # what the covariates explain of the residuals, which is no noise
    residual_squares: float  # the part of the noise's sum of squares that the residuals show
    fitted_squares: float  # the part that the fit has taken for signal
    alone: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> "Noise":
        loss, left = problem.loss, residuals(problem, solution)
        counts, left = ~np.isnan(left), np.nan_to_num(left)
        held = of_covariates(problem, left, counts)
        within = _within_threshold(problem, left - held)
        roots = square_roots(problem.metrics)
        cell_roots = np.ones(()) if loss.weights is None else np.sqrt(np.where(loss.weights > 0, loss.weights, 1))
        left = _multiplied((left - held) * counts * cell_roots, roots) * counts
        left, spikes = left * within, left * (1 - within)
        shown = loss.of_cells((residuals(problem, solution) - held) * within)
        taken = shown * (counted_cells(problem) / residual_freedom(problem) - 1)

        scores, loadings = _singular_vectors(_multiplied(solution.fitted(), roots).reshape(-1, left.shape[-1]))
        by_cell, by_row, absorbed = _enlarged_cells(problem, left, scores, loadings), None, loadings[:, :0]
        designed, alone = DesignedRows.of(problem), None
        if not problem.paired:
            absorbed, kept = _split_directions(left, by_cell, _row_bases(loadings, counts * cell_roots))
            by_row = _enlarged_rows(problem, left, scores, absorbed, kept, designed) * counts
            if designed and len(rows := np.flatnonzero(designed.leverages > MOST_LEVERAGE)):
                alone = rows, kept[rows] if kept.ndim > 2 else kept
            by_cell = by_cell / (within[counts] == 1).mean()  # only cells within the threshold hold a score in place
        inverses = {axis: inverse_of(root) for axis, root in roots.items()}
        return cls(by_cell, by_row, absorbed, spikes, counts, inverses, cell_roots, held, shown, taken, alone)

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
            noise = (self.by_cell + self.spikes) * (np.triu(signs) + np.triu(signs, 1).mT)
        else:
            noise = (self.by_row + self.spikes) * generator.choice([-1.0, 1.0], (*signs.shape[:-1], 1))
            noise += _projected(self.by_cell * signs, self.absorbed)
        if self.alone:
            rows, directions = self.alone
            noise[rows] += _projected((self.by_cell * signs)[rows], directions)
        return np.asarray(_multiplied(noise * self._size(generator), self.inverse_roots) / self.cell_roots)

    def _size(self, generator: np.random.Generator) -> float:
        """Signs leave the sum of squares as it is. So it is drawn too, as that of units taken at random.

        The units are the levels of the first mode, which may differ in their noise, or else rows or pairs.
        """
        bounded = self.by_cell if self.by_row is None else self.by_row
        squares = (bounded * (bounded + 2 * self.spikes)).clip(0)  # as Huber's loss counts a spike
        cells = 1.0 * self.counts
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


def noise_of(problem: Problem, solution: Solution) -> Noise | Counts:
    """The law of the noise that suits the problem's loss."""
    return (Counts if isinstance(problem.loss.likelihood, Poisson) else Noise).of(problem, solution)


def resampled(problem: Problem, around: Solution, noise: Noise | Counts, generator: np.random.Generator) -> Problem:
    """The same problem on new cells: the fitted values of `around`, plus a draw of `noise`.

    The noise may come from another fit of the same data. The new cells are missing, centred and symmetric where
    the old ones are.
    """
    if isinstance(noise, Counts):
        values = noise.draw(around.fitted(), generator)
    else:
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


def _singular_vectors(fitted: Array) -> tuple[Array, Array]:
    left, values, right = np.linalg.svd(fitted, full_matrices=False)
    real = values > 1e-8 * values[0]
    return left[:, real], right[real].T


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
    squares = np.vdot(left, left) * cells_if_centred(problem, frozenset()) / residual_freedom(problem)
    if problem.ways == 2:
        rows, columns = _leverages(problem, problem.own_axes[-1], scores), _leverages(problem, 0, loadings)
        left = left * np.outer(_relief(rows), _relief(columns))
    return _scaled_to(left, squares)


def _within_threshold(problem: Problem, left: Array) -> Array:
    """The share of each residual that lies within Huber's threshold: all of it, under least squares."""
    likelihood = problem.loss.likelihood
    if not isinstance(likelihood, Huber):
        return np.ones_like(left)
    return likelihood.shrinkage(left, np.zeros(()), problem.loss.as_cells(problem.data.values)[1])


def _row_bases(loadings: Array, roots: Array) -> Array:
    """Orthonormal loadings as each row sees them through the `roots` of its cells' weights, if those differ."""
    if np.ptp(roots) == 0 or roots.size * loadings.shape[1] > MOST_BASIS_CELLS:
        return loadings
    left, values, right = np.linalg.svd(roots[..., None] * loadings, full_matrices=False)
    return np.asarray(left * (values > 1e-8 * values[..., :1])[..., None, :] @ right)


def _projected(rows: Array, bases: Array) -> Array:
    return np.asarray((rows[..., None, :] @ bases @ bases.mT)[..., 0, :])


def _split_directions(left: Array, by_cell: Array, bases: Array) -> tuple[Array, Array]:
    """Split the span of the last mode's loadings into what the rows' scores have absorbed, and the rest."""
    inside = (left[..., None, :] @ bases).reshape(left.size // left.shape[-1], -1)
    variances, turn = np.linalg.eigh(inside.T @ inside)
    directions = bases @ turn
    gone = variances < ABSORBED * (by_cell[..., None, :] ** 2 @ directions**2).reshape(inside.shape).sum(axis=0)
    return directions[..., gone], directions[..., ~gone]


def _enlarged_rows(
    problem: Problem, left: Array, scores: Array, absorbed: Array, kept: Array, designed: DesignedRows | None
) -> Array:
    """The rows' residuals within the loadings' span and outside it, each by its own degrees of freedom."""
    last, rank = problem.ways - 1, scores.shape[1]
    centred = problem.target.centred & {last}
    directions = problem.data.shape[last] - len(centred)
    rows, freedom = cells_if_centred(problem, centred) / directions, residual_freedom(problem)
    inside = _projected(left, kept)
    outside = left - inside - _projected(left, absorbed)

    # Outside the span, the only parameters are those that tilt it.
    tilts = rank * max(max(problem.freedom(last, dimension) for dimension in problem.dimensions) - rank, 0)
    outside_freedom = freedom
    if kept.size:
        cells = (freedom + problem.model.parameters(problem)) * max(1 - rank / directions, 0)
        outside_freedom = min(cells - tilts, freedom)
    outside_squares = np.vdot(outside, outside) * rows * max(directions - rank, 0) / max(outside_freedom, 1)
    inside_freedom = max(freedom - outside_freedom, (1 - MOST_LEVERAGE) * rows * kept.shape[-1], 1)
    inside_squares = np.vdot(inside, inside) * rows * kept.shape[-1] / inside_freedom

    # Within the span, a row draws the other modes' loadings toward itself, as far as its levels load heavily.
    shares, leading = np.vecdot(scores, scores).reshape(*left.shape[:-1], 1) / max(rank, 1), set(range(last))
    pull = sum((shares.sum(axis=tuple(leading - {axis}), keepdims=True) for axis in leading), np.zeros(()))
    outside = outside * _relief(_leverages(problem, last, scores)).reshape(shares.shape)
    if designed:
        return np.asarray(_scaled_to(outside, outside_squares) + inside * _relief(designed.leverages)[:, None])
    return np.asarray(_scaled_to(outside, outside_squares) + _scaled_to(inside * _relief(pull), inside_squares))

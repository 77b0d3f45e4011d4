"""DEDICOM (Harshman, 1981): fit each square slice Xₖ by A Rₖ A′, with one matrix A on both sides.

With S and K the symmetric and skew parts of the residual, the loss is ‖S‖² + w²‖K‖². If Eₖ is the residual with
its skew part multiplied by w², the gradients are

    in A:   −2 Σₖ (Eₖ A Rₖ′ + Eₖ′ A Rₖ)          in Rₖ:   −2 A′ Eₖ A.

Harshman's least-squares steps for A and R need not lower this loss on their own. Here they precondition a
quasi-Newton descent on it, so it never rises.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations, islice

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import polar, top_eigen
from mlinc.algebra.tensor import usable_total
from mlinc.solvers.driver import Layout, Method, Run, Screen, Search, Settings, search
from mlinc.solvers.quasi_newton import VECTORS_HELD, Evaluation, quasi_newton, ridged
from mlinc.solvers.spaces import Space
from mlinc.solvers.squares import DenseSquares, Squares, split_weighted

LONGEST_SCREENED = 300  # levels, above which the starts are tried on a compressed matrix, as that then pays
STOPPED = 30  # times the largest cell; a start is running away, and is stopped, where an unseen cell gets so large
OTHER_SIDE = (1, 3, 9)  # times the largest cell; the sizes at which a runaway cell is tried with the other sign
RUNAWAY = np.log(1e4)  # a bias beyond this factor is taken to be diverging; no real table needs one


@dataclass(frozen=True)
class Variant:
    """Which biases are fitted, whether they multiply the data or the model, and whether Rₖ = Dₖ R Dₖ."""

    row_bias: bool = False
    column_bias: bool = False
    on_data: bool = False
    weighted_slices: bool = False

    @property
    def biased(self) -> bool:
        return self.row_bias or self.column_bias


@dataclass(frozen=True)
class Parts:
    """A model, or a batch of them. Parts that a variant lacks are empty.

    `loadings` is levels × rank. `relations` is slices × rank × rank, with one slice if they are weighted.
    `slice_weights` (slices × rank) holds the diagonals of the Dₖ. The biases are logarithms, one per level.
    """

    loadings: Array
    relations: Array
    slice_weights: Array
    row_bias: Array
    column_bias: Array

    @property
    def cores(self) -> Array:
        """The Rₖ, which with weighted slices are Dₖ R Dₖ."""
        if not self.slice_weights.size:
            return self.relations
        return np.asarray(self.relations * self.slice_weights[..., :, None] * self.slice_weights[..., None, :])

    @property
    def runaway(self) -> bool:
        return bool(np.abs(np.append(self.row_bias, self.column_bias)).max(initial=0) > RUNAWAY)


@dataclass(frozen=True)
class Dedicom:
    """One problem: the data with their loss, where A may lie, and which variant of the model is fitted."""

    squares: Squares
    space: Space
    variant: Variant
    slice_basis: Array | None = None  # constrains the Rₖ, or the Dₖ, over the slices
    ridge: float = 0.0

    def over_slices(self, relations: Array, weights: Array) -> list[Array]:
        """Project whichever of the two varies over the slices on the slices' design."""
        if self.slice_basis is None:
            return [relations, weights]
        basis, moving = self.slice_basis, weights if self.variant.weighted_slices else relations
        moved = (basis @ (basis.T @ moving.reshape(len(moving), len(basis), -1))).reshape(moving.shape)
        return [relations, moved] if self.variant.weighted_slices else [moved, weights]

    @cached_property
    def layout(self) -> Layout:
        slices, levels, rank, variant = self.squares.slices, self.space.levels, self.space.rank, self.variant
        cores = [(1, rank, rank), (slices, rank)] if variant.weighted_slices else [(slices, rank, rank), (0, rank)]
        biases = [(levels if fitted else 0,) for fitted in (variant.row_bias, variant.column_bias)]
        return Layout([(levels, rank), *cores, *biases])

    @property
    def explicit(self) -> bool:
        """Whether the residuals must be formed cell by cell. Otherwise, products with A are enough."""
        return self.variant.biased or self.squares.roots is not None

    @property
    def method(self) -> Method:
        per_start = self.squares.slices * (5 * self.space.levels**2 if self.explicit else 6 * self.layout.ends[1])
        return quasi_newton(self.evaluate, per_start + VECTORS_HELD * self.layout.ends[-1], self.squares.size)

    def parts(self, points: Array) -> Parts:
        return Parts(*self.layout.split(points))

    def points(self, loadings: Array) -> Array:
        """Starting points from loadings alone: R by least squares, and neutral weights and biases."""
        loadings = polar(self.space.project(loadings)) if self.space.designs is None else self._inside(loadings)
        cores = [matrix.T @ self.squares.times(matrix[None])[0][0] for matrix in loadings]
        _, _, weights, *biases = self.layout.split(np.zeros((len(loadings), self.layout.ends[-1])))
        relations = np.mean(cores, axis=1) if self.variant.weighted_slices else np.array(cores)
        if self.slice_basis is not None:  # equal weights may lie outside the design
            weights = weights + 0.3 * np.random.default_rng(0).standard_normal(weights.shape)
        return Layout.join([loadings, *self.over_slices(relations, weights + 1), *biases])

    def _inside(self, loadings: Array) -> Array:
        assert self.space.designs is not None
        return np.asarray(self.space.designs @ polar(self.space.designs.T @ loadings))

    def evaluate(self, points: Array) -> Evaluation:
        """`right` is Eₖ A and `left` is Eₖ′ A, both starts × slices × levels × rank."""
        parts = self.parts(points)
        loadings, cores = parts.loadings, parts.cores
        if self.variant.biased:
            loss, right, left, biases = self._biased(parts)
        else:
            loss, right, left = self.squares.misfit(loadings, cores)
            biases = [parts.row_bias, parts.column_bias]
        if self.squares.has_unseen_cells:
            loss[self._unseen_excess(parts) > STOPPED] = np.inf
        slope = -2 * (right @ cores.mT + left @ cores).sum(axis=1)
        core_slope, weight_slope = -2 * loadings.mT[:, None] @ right, parts.slice_weights
        if self.ridge:
            penalty, in_loadings, in_cores = self._penalty(loadings, cores)
            loss, slope, core_slope = loss + penalty, slope + in_loadings, core_slope + in_cores
        if self.variant.weighted_slices:  # the chain rule, from Rₖ = Dₖ R Dₖ to R and the Dₖ
            weights, scaled = parts.slice_weights[..., None], core_slope * parts.relations
            weight_slope = ((scaled + scaled.mT) @ weights)[..., 0]
            core_slope = (core_slope * weights * weights.mT).sum(axis=1)
        gradient = Layout.join([self.space.project(slope), *self.over_slices(core_slope, weight_slope), *biases])
        return loss, gradient, partial(self.precondition, points)

    def _unseen_excess(self, parts: Parts) -> Array:
        """Per start, the model's largest value in a cell that does not count, over the largest cell that does.

        Both are on the scale of the data as given, whichever side the biases are on.
        """
        loadings, sign = parts.loadings[:, None], -1 if self.variant.on_data else 1
        logs = [
            sign * (bias if bias.size else np.zeros((len(bias), 1))) for bias in (parts.row_bias, parts.column_bias)
        ]
        if self.squares.roots is None:
            unseen = np.vecdot(loadings @ parts.cores, loadings) * np.exp(logs[0] + logs[1])[:, None]
        else:
            unseen = (self.squares.roots == 0) * (loadings @ parts.cores @ loadings.mT)
            if self.variant.biased:
                unseen = unseen * np.exp(logs[0][:, None, :, None] + logs[1][:, None, None, :])
        return np.asarray(np.abs(unseen).reshape(len(unseen), -1).max(axis=1) / self.squares.largest)

    def _penalty(self, loadings: Array, cores: Array) -> tuple[Array, Array, Array]:
        """The ridge λ Σₖ ⟨Rₖ, G Rₖ G⟩, and its gradients in A and the Rₖ.

        With G = A′A, that is the core's sum of squares once A is orthonormal. Weighted slices fix the axes, so A is
        only scaled to length 1, and G is the diagonal of A′A.
        """
        kept = np.eye(self.space.rank) if self.variant.weighted_slices else 1.0
        gram = (kept * (loadings.mT @ loadings))[:, None]
        in_cores = 2 * self.ridge * gram @ cores @ gram
        in_gram = self.ridge * kept * (cores @ gram @ cores.mT + cores.mT @ gram @ cores).sum(axis=1)
        return np.einsum("skqr,skqr->s", cores, in_cores) / 2, 2 * loadings @ in_gram, in_cores

    def _biased(self, parts: Parts) -> tuple[Array, Array, Array, list[Array]]:
        """The misfit of X − B M C or B X C − M, and the slopes of the log biases, whose sums stay 0."""
        logs = [bias if bias.size else np.zeros((len(bias), 1)) for bias in (parts.row_bias, parts.column_bias)]
        scales = np.exp(logs[0][:, None, :, None] + logs[1][:, None, None, :])
        loadings, data = parts.loadings[:, None], self.squares.values
        model = loadings @ parts.cores @ loadings.mT
        scaled = scales * (data if self.variant.on_data else model)
        loss, weighted = self.squares.weighed(scaled - model if self.variant.on_data else data - scaled)
        per_cell = (2 if self.variant.on_data else -2) * (weighted * scaled).sum(axis=1)
        slopes = [per_cell.sum(axis=2), per_cell.sum(axis=1)]
        biases = [_centred(s)[:, : b.shape[1]] for s, b in zip(slopes, (parts.row_bias, parts.column_bias))]
        weighted = weighted if self.variant.on_data else weighted * scales
        loss[np.abs(np.hstack(logs)).max(axis=1) > 2 * RUNAWAY] = np.inf  # refuse the step before exp overflows
        return loss, weighted @ loadings, weighted.mT @ loadings, biases

    def precondition(self, points: Array, vectors: Array) -> Array:
        """Each part's least-squares step, as if the other parts stood still."""
        parts, slopes = self.parts(points), self.parts(vectors)
        gram = parts.loadings.mT @ parts.loadings
        inverse = np.linalg.inv(ridged(gram))
        move = self._loadings_step(parts, slopes.loadings, gram, inverse)
        # Harshman's step for R is A⁺ X A⁺′, so for a gradient it is (A′A)⁻¹ on both sides.
        unweighted = split_weighted(slopes.relations, 1 / max(self.squares.skew_weight**2, 1e-6))
        core_move = inverse[:, None] @ unweighted @ inverse[:, None] / (2 * (self.squares.mean_weight + self.ridge))
        weight_move = slopes.slice_weights
        if self.variant.weighted_slices:
            core_move = core_move / (parts.slice_weights**4).mean(axis=2).sum(axis=1)[:, None, None, None]
            weight_move = weight_move / self._weights_curvature(parts, gram)
        biases = [slopes.row_bias, slopes.column_bias]
        if self.variant.biased:
            biases = [
                _centred(_centred(b) / size) if b.size else b for b, size in zip(biases, self.squares.bias_curvatures)
            ]
        return Layout.join([move, *self.over_slices(core_move, weight_move), *biases])

    def _loadings_step(self, parts: Parts, slope: Array, gram: Array, inverse: Array) -> Array:
        """Harshman's step for A, whose normal matrix is Σₖ (Rₖ A′A Rₖ′ + Rₖ′ A′A Rₖ)."""
        loadings, cores = parts.loadings, parts.cores
        weighted = split_weighted(cores, self.squares.skew_weight**2)
        normal = (weighted @ gram[:, None] @ cores.mT + weighted.mT @ gram[:, None] @ cores).sum(axis=1)
        if not self.variant.weighted_slices:  # R can make any move within the span of A
            slope = slope - loadings @ (inverse @ (loadings.mT @ slope))
        return self.space.project(
            slope @ np.linalg.inv(ridged(2 * (self.squares.mean_weight + self.ridge) * normal, 1e-8))
        )

    def _weights_curvature(self, parts: Parts, gram: Array) -> Array:
        """About the second derivative of the loss in each slice weight. The 0.1 keeps it up where weights are 0."""
        sizes, relations = np.einsum("srr->sr", gram), parts.relations[:, 0]
        cells = relations * split_weighted(relations, self.squares.skew_weight**2)
        cells = np.abs(cells + cells.mT) * sizes[:, None] * sizes[:, :, None]
        curvature = 4 * (parts.slice_weights**2 + 0.1) @ cells
        return np.asarray(curvature + 1e-6 * curvature.max(axis=(1, 2), keepdims=True) + 1e-100)

    def leading(self, count: int) -> Array:
        """Leading eigenvectors of Σₖ Sₖ² + w² KₖKₖ′ within the design, by subspace iteration if it is large."""
        basis, levels = self.space.designs, self.space.levels
        if basis is None and levels <= LONGEST_SCREENED:
            basis = np.eye(levels)
        elif basis is None or basis.shape[1] > LONGEST_SCREENED:
            basis = np.random.default_rng(0).standard_normal((levels, count))
            for _ in range(2):
                basis = np.linalg.svd(self.space.project(self.squares.second_moments(basis)), full_matrices=False).U
            return basis
        return np.asarray(basis @ top_eigen(basis.T @ self.squares.second_moments(basis), count)[1])


def _centred(rows: Array) -> Array:
    return np.asarray(rows - rows.mean(axis=1, keepdims=True))


def fit_dedicom(problem: Dedicom, settings: Settings, start: Parts | None = None) -> tuple[Parts, Search]:
    """Search from several starts, which a large table screens in its leading directions, or from `start` alone."""
    norm = usable_total(problem.squares.total) ** 0.5
    problem = replace(problem, squares=problem.squares.scaled(1 / norm))

    def sound(run: Run) -> bool:
        """A bias on the data can drive any loss to 0 by running away, so only a true local optimum counts."""
        return not problem.variant.on_data or (run.converged and not problem.parts(run.point).runaway)

    if start is not None:
        cores = problem.over_slices(start.relations[None] / norm, start.slice_weights[None])
        point = [problem.space.project(start.loadings[None]), *cores, start.row_bias[None], start.column_bias[None]]
        found = search(problem.method, Layout.join(point), settings)
    elif problem.space.levels <= LONGEST_SCREENED:
        found = search(problem.method, _starts(problem, settings), settings, sound=sound)
        if problem.squares.has_unseen_cells and not problem.variant.biased and settings.starts > 1:
            found = _from_the_other_side(problem, found, settings)
    else:
        basis = problem.leading(2 * problem.space.rank + 6)
        space = Space(basis.shape[1], problem.space.rank * (None,))
        unbiased = Variant(weighted_slices=problem.variant.weighted_slices)
        small = Dedicom(problem.squares.within(basis), space, unbiased, problem.slice_basis, problem.ridge)
        screen = Screen(small.method, lambda points: _lift(problem, small.parts(points), basis), exact=False)
        found = search(problem.method, _starts(small, settings), settings, screen, sound)
    parts = problem.parts(found.best.point)
    return replace(parts, relations=norm * parts.relations), found


def _from_the_other_side(problem: Dedicom, found: Search, settings: Settings) -> Search:
    """If the best start ran away, start again with the opposite sign in the cells where it did.

    The loss has the same limit as such a cell goes to −∞ or to +∞. Where it falls toward that limit on one side, it
    goes on falling on the other, and there it may have an optimum.
    """
    squares, parts = problem.squares, problem.parts(found.best.point)
    model = parts.loadings @ parts.cores @ parts.loadings.T
    runaway = np.abs(model) > STOPPED / 3 * squares.largest
    if not runaway.any():
        return found
    points = []
    for size in OTHER_SIDE:
        mirrored = np.where(runaway, -size * squares.largest * np.sign(model), model)
        filled = replace(problem, squares=DenseSquares(squares.skew_weight, data=mirrored))
        points.append(filled.points(filled.leading(problem.space.rank)[None]))
    rival = search(problem.method, np.vstack(points), settings).best
    return found.improved(rival) if rival.loss < found.best.loss else found


def _lift(problem: Dedicom, small: Parts, basis: Array) -> Array:
    """From a compressed model without biases to points of the whole problem."""
    biases = [np.zeros((len(small.loadings), *shape)) for shape in problem.layout.shapes[3:]]
    return Layout.join([basis @ small.loadings, small.relations, small.slice_weights, *biases])


def _starts(problem: Dedicom, settings: Settings) -> Array:
    """Zeros in the cells that do not count draw a start toward single levels, so every other one sees them filled."""
    if not problem.squares.has_unseen_cells:
        return _from_eigenvectors(problem, settings)
    points = _from_eigenvectors(problem, settings)
    filled = _from_eigenvectors(replace(problem, squares=problem.squares.filled()), settings)
    points[1::2] = points[::2][: len(points) // 2].copy()
    points[::2] = filled[::2]
    return points


def _from_eigenvectors(problem: Dedicom, settings: Settings) -> Array:
    """The leading eigenvectors, then other choices among the first few, then random mixtures of more."""
    rank, generator = problem.space.rank, settings.generator(0)
    vectors = problem.leading(3 * rank + 4)
    loadings = vectors @ generator.standard_normal((settings.starts, vectors.shape[1], rank))
    kept = max(0, rank - 2)
    choices = combinations(range(kept, min(rank + 3, vectors.shape[1])), rank - kept)
    for start, choice in enumerate(islice(choices, (settings.starts + 1) // 2)):
        loadings[start] = vectors[:, [*range(kept), *choice]] + (0.02 * loadings[start] if start else 0)
    return problem.points(loadings)

"""DEDICOM: fit each square slice Xₖ by A Rₖ A′, with one matrix A on both sides.

With S and K the symmetric and skew parts of the residual, the loss is ‖S‖² + w²‖K‖². Harshman's
least-squares steps for A and R precondition a quasi-Newton descent on that loss, so it never rises.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations, islice

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import polar, top_eigen
from mlinc.algebra.tensor import usable_total
from mlinc.solvers.driver import Layout, Method, Run, Screen, Search, Settings, search
from mlinc.solvers.quasi_newton import Evaluation, quasi_newton, ridged
from mlinc.solvers.spaces import Space
from mlinc.solvers.squares import Squares, split_weighted

LONGEST_SCREENED = 300  # levels, above which the starts are tried on a compressed matrix
RUNAWAY = np.log(1e4)  # a bias beyond this factor is taken to be diverging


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
    """A model, or a batch of them. Parts that a variant lacks are empty, and biases are logarithms."""

    loadings: Array
    relations: Array
    slice_weights: Array
    row_bias: Array
    column_bias: Array

    @property
    def cores(self) -> Array:
        if not self.slice_weights.size:
            return self.relations
        return np.asarray(self.relations * self.slice_weights[..., :, None] * self.slice_weights[..., None, :])

    @property
    def runaway(self) -> bool:
        return bool(np.abs(np.append(self.row_bias, self.column_bias)).max(initial=0) > RUNAWAY)


@dataclass(frozen=True)
class Dedicom:
    squares: Squares
    space: Space
    variant: Variant
    slice_basis: Array | None = None  # constrains the Rₖ, or the Dₖ, over the slices

    def over_slices(self, relations: Array, weights: Array) -> list[Array]:
        if self.slice_basis is None:
            return [relations, weights]
        basis, moving = self.slice_basis, weights if self.variant.weighted_slices else relations
        moved = (basis @ (basis.T @ moving.reshape(len(moving), len(basis), -1))).reshape(moving.shape)
        return [relations, moved] if self.variant.weighted_slices else [moved, weights]

    @cached_property
    def layout(self) -> Layout:
        slices, levels, rank, variant = self.squares.slices, self.space.levels, self.space.rank, self.variant
        weighted = variant.weighted_slices
        cores = [(1 if weighted else slices, rank, rank), (slices * weighted, rank)]
        return Layout([(levels, rank), *cores, (levels * variant.row_bias,), (levels * variant.column_bias,)])

    @property
    def explicit(self) -> bool:
        return self.variant.biased or self.squares.observed is not None

    @property
    def method(self) -> Method:
        per_start = self.squares.slices * (5 * self.space.levels**2 if self.explicit else 6 * self.layout.ends[1])
        return quasi_newton(self.evaluate, per_start + 24 * self.layout.ends[-1], self.squares.data.size)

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
        parts = self.parts(points)
        loadings, cores = parts.loadings, parts.cores
        if self.variant.biased:
            loss, right, left, biases = self._biased(parts)
        else:
            loss, right, left = self.squares.misfit(loadings, cores)
            biases = [parts.row_bias, parts.column_bias]
        slope = self.space.project(-2 * (right @ cores.mT + left @ cores).sum(axis=1))
        core_slope, weight_slope = -2 * loadings.mT[:, None] @ right, parts.slice_weights
        if self.variant.weighted_slices:
            weights, scaled = parts.slice_weights[..., None], core_slope * parts.relations
            weight_slope = ((scaled + scaled.mT) @ weights)[..., 0]
            core_slope = (core_slope * weights * weights.mT).sum(axis=1)
        gradient = Layout.join([slope, *self.over_slices(core_slope, weight_slope), *biases])
        return loss, gradient, partial(self.precondition, points)

    def _biased(self, parts: Parts) -> tuple[Array, Array, Array, list[Array]]:
        """The misfit of X − B M C or B X C − M, and the slopes of the log biases, whose sums stay 0."""
        logs = [bias if bias.size else np.zeros((len(bias), 1)) for bias in (parts.row_bias, parts.column_bias)]
        scales = np.exp(logs[0][:, None, :, None] + logs[1][:, None, None, :])
        loadings, data = parts.loadings[:, None], self.squares.values
        model = loadings @ parts.cores @ loadings.mT
        scaled = scales * (data if self.variant.on_data else model)
        loss, pull = self.squares.weighed(scaled - model if self.variant.on_data else data - scaled)
        per_cell = (2 if self.variant.on_data else -2) * (pull * scaled).sum(axis=1)
        slopes = [per_cell.sum(axis=2), per_cell.sum(axis=1)]
        biases = [_centred(s)[:, : b.shape[1]] for s, b in zip(slopes, (parts.row_bias, parts.column_bias))]
        pull = pull if self.variant.on_data else pull * scales
        loss[np.abs(np.hstack(logs)).max(axis=1) > 2 * RUNAWAY] = np.inf
        return loss, pull @ loadings, pull.mT @ loadings, biases

    def precondition(self, points: Array, vectors: Array) -> Array:
        parts, slopes, skew_weight = self.parts(points), self.parts(vectors), self.squares.skew_weight
        loadings, cores, share = parts.loadings, parts.cores, self.squares.share
        gram = loadings.mT @ loadings
        inverse = np.linalg.inv(ridged(gram))
        weighted = split_weighted(cores, skew_weight**2)
        normal = (weighted @ gram[:, None] @ cores.mT + weighted.mT @ gram[:, None] @ cores).sum(axis=1)
        slope = slopes.loadings
        if not self.variant.weighted_slices:  # R can make any move within the span of A
            slope = slope - loadings @ (inverse @ (loadings.mT @ slope))
        move = self.space.project(slope @ np.linalg.inv(ridged(2 * share * normal, 1e-8)))
        unweighted = split_weighted(slopes.relations, 1 / max(skew_weight**2, 1e-6))
        core_move, weight_move = inverse[:, None] @ unweighted @ inverse[:, None] / (2 * share), slopes.slice_weights
        if self.variant.weighted_slices:
            core_move = core_move / (parts.slice_weights**4).mean(axis=2).sum(axis=1)[:, None, None, None]
            sizes = np.einsum("srr->sr", gram)
            cells = parts.relations[:, 0] * split_weighted(parts.relations[:, 0], skew_weight**2)
            cells = np.abs(cells + cells.mT) * sizes[:, None] * sizes[:, :, None]
            curvature = 4 * (parts.slice_weights**2 + 0.1) @ cells
            weight_move = weight_move / (curvature + 1e-6 * curvature.max(axis=(1, 2), keepdims=True) + 1e-100)
        biases = [slopes.row_bias, slopes.column_bias]
        if self.variant.biased:
            biases = [_centred(_centred(b) / size) if b.size else b for b, size in zip(biases, self.squares.margins)]
        return Layout.join([move, *self.over_slices(core_move, weight_move), *biases])

    def leading(self, count: int) -> Array:
        """Leading eigenvectors of Σₖ Sₖ² + w² KₖKₖ′ within the design, by subspace iteration if it is large."""
        basis, levels = self.space.designs, self.space.levels
        if basis is None and levels <= LONGEST_SCREENED:
            basis = np.eye(levels)
        elif basis is None or basis.shape[1] > LONGEST_SCREENED:
            basis = np.random.default_rng(0).standard_normal((levels, count))
            for _ in range(2):
                basis = np.linalg.svd(self.space.project(self.squares.spread(basis)), full_matrices=False).U
            return basis
        return np.asarray(basis @ top_eigen(basis.T @ self.squares.spread(basis), count)[1])


def _centred(rows: Array) -> Array:
    return np.asarray(rows - rows.mean(axis=1, keepdims=True))


def fit_dedicom(problem: Dedicom, settings: Settings, start: Parts | None = None) -> tuple[Parts, Search]:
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
    else:
        basis = problem.leading(2 * problem.space.rank + 6)
        space = Space(basis.shape[1], problem.space.rank * (None,))
        unbiased = Variant(weighted_slices=problem.variant.weighted_slices)
        small = Dedicom(problem.squares.within(basis), space, unbiased, problem.slice_basis)
        screen = Screen(small.method, lambda points: _lift(problem, small.parts(points), basis), exact=False)
        found = search(problem.method, _starts(small, settings), settings, screen, sound)
    parts = problem.parts(found.best.point)
    return replace(parts, relations=norm * parts.relations), found


def _lift(problem: Dedicom, small: Parts, basis: Array) -> Array:
    biases = [np.zeros((len(small.loadings), *shape)) for shape in problem.layout.shapes[3:]]
    return Layout.join([basis @ small.loadings, small.relations, small.slice_weights, *biases])


def _starts(problem: Dedicom, settings: Settings) -> Array:
    """The leading eigenvectors, then other choices among the first few, then random mixtures of more."""
    rank, generator = problem.space.rank, settings.generator(0)
    vectors = problem.leading(3 * rank + 4)
    loadings = vectors @ generator.standard_normal((settings.starts, vectors.shape[1], rank))
    kept = max(0, rank - 2)
    choices = combinations(range(kept, min(rank + 3, vectors.shape[1])), rank - kept)
    for start, choice in enumerate(islice(choices, (settings.starts + 1) // 2)):
        loadings[start] = vectors[:, [*range(kept), *choice]] + (0.02 * loadings[start] if start else 0)
    return problem.points(loadings)

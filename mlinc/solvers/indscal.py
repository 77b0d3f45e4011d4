"""LINCINDS: minimise Σₖ ‖Sₖ − A diag(wₖ) A′‖² over one stimulus matrix A and weights wₖ ≥ 0.

This is INDSCAL (Carroll and Chang, 1970) with A = X T (Carroll, Pruzansky and Kruskal, 1980). For a given A, each
subject's weights solve a non-negative least-squares problem, with the Gram matrix (A′A)² taken cell by cell and the
right side diag(A′ Sₖ A). So only A is iterated, by quasi-Newton steps (variable projection). Its gradient is

    4 (A ((W′W) ∘ (A′A)) − Σₖ Sₖ A diag(wₖ)).

Stimuli are starts × levels × rank, and weights starts × subjects × rank. Symmetric DCDD is the case of one subject.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mlinc.algebra.products import Array, side_by_side
from mlinc.algebra.subspaces import LONGEST_EXACT, leading, lengths, polar, top_eigen
from mlinc.algebra.tensor import NEAR_EXACT, Dense, Tensor
from mlinc.solvers.driver import Layout, Method, Screen, Search, Settings, descend, search
from mlinc.solvers.gaps import Gaps
from mlinc.solvers.quasi_newton import VECTORS_HELD, Evaluation, quasi_newton, ridged
from mlinc.solvers.spaces import Space
from mlinc.solvers.updates import in_cone, nonnegative_rows


@dataclass(frozen=True)
class IndscalFit:
    stimuli: Array
    weights: Array
    fills: Array  # the values fitted for the gaps
    search: Search


@dataclass(frozen=True)
class Indscal:
    """`tensor` is subjects × stimuli × stimuli, or one matrix. With ties, A carries the scale and w is 1."""

    tensor: Tensor
    stimuli: Space
    subjects: Space
    gaps: Gaps | None = None
    cell_weights: Array | None = None  # symmetric, with the shape of `tensor`

    @property
    def explicit(self) -> bool:
        """Whether the residuals must be formed cell by cell, which also rules out projecting the array."""
        return self.gaps is not None or self.cell_weights is not None

    @cached_property
    def layout(self) -> Layout:
        return Layout([(self.stimuli.levels, self.stimuli.rank), (self.gaps.count if self.gaps else 0,)])

    @property
    def pair(self) -> tuple[int, int]:
        """The two axes of the stimuli."""
        return len(self.tensor.shape) - 2, len(self.tensor.shape) - 1

    @property
    def method(self) -> Method:
        per_start = 4 * self.tensor.size if self.explicit else self.subjects.levels * self.layout.ends[1]
        return quasi_newton(self.evaluate, per_start + VECTORS_HELD * self.layout.ends[-1], self.tensor.size)

    def within(self, basis: Array | None) -> "Indscal":
        """The problem projected on an orthonormal basis of the stimuli."""
        if basis is None:
            return self
        return Indscal(self.tensor.reduced(dict.fromkeys(self.pair, basis)), self.stimuli.within(basis), self.subjects)

    def points(self, stimuli: Array) -> Array:
        """Feasible points of a natural size, with the gaps as they were filled."""
        stimuli = self.stimuli.project(stimuli)
        if self.stimuli.ties is None:
            stimuli = stimuli / lengths(stimuli)
        else:
            stimuli = stimuli / np.linalg.norm(stimuli, axis=(1, 2), keepdims=True).clip(1e-300)
        return Layout.join([stimuli, np.zeros((len(stimuli), *self.layout.shapes[1]))])

    def products(self, points: Array) -> tuple[Array, Array | None]:
        """Sₖ A as starts × rank × subjects × stimuli, and the completed slices if they are needed."""
        stimuli, fills = self.layout.split(points)
        starts, levels, rank = stimuli.shape
        if not self.explicit:
            flat = self.tensor.project({self.pair[0]: side_by_side(stimuli)})
            return flat.reshape(-1, starts, rank, levels).transpose(1, 2, 0, 3), None
        cells = self.tensor.project({})
        slices = (
            np.broadcast_to(cells, (starts, *cells.shape)) if self.gaps is None else cells + self.gaps.change(fills)
        )
        slices = slices.reshape(starts, -1, levels, levels)
        return (stimuli[:, None].mT @ self._weighted(slices)).swapaxes(1, 2), slices

    def _weighted(self, slices: Array) -> Array:
        return slices if self.cell_weights is None else self.cell_weights * slices

    def _grams(self, stimuli: Array) -> Array:
        """The Gram matrices of the subjects' weights: starts × subjects × rank × rank, or one for all subjects."""
        if self.cell_weights is None:
            return np.asarray((stimuli.mT @ stimuli)[:, None] ** 2)
        starts, levels, rank = stimuli.shape
        pairs = (stimuli[..., None] * stimuli[..., None, :]).reshape(starts, 1, levels, -1)
        return np.asarray((pairs * (self.cell_weights @ pairs)).sum(axis=2).reshape(starts, -1, rank, rank))

    def weights(self, grams: Array, right: Array) -> Array:
        """The best weights. A design on the subjects joins them all in one problem, in the design's coefficients."""
        if self.stimuli.ties is not None:
            return np.ones_like(right)
        if self.subjects.designs is None:
            return nonnegative_rows(grams, right)
        count, rank = right.shape[1:]
        columns = [np.eye(count) if basis is None else basis for basis in self.subjects.bases]
        owner = np.repeat(np.arange(rank), [basis.shape[1] for basis in columns])
        joined = np.hstack(columns)
        bounds = (joined[:, None, :] * (owner == np.arange(rank)[:, None])).reshape(count * rank, -1)
        outer = (joined.T @ joined)[None] if grams.shape[1] == 1 else joined[:, :, None] * joined[:, None]
        systems = (outer * grams[:, :, owner[:, None], owner]).sum(axis=1)
        solved = [in_cone(system, bounds.T @ rows.ravel(), bounds) for system, rows in zip(systems, right)]
        return np.asarray((np.array(solved) @ bounds.T).reshape(right.shape).clip(0))

    def solve(self, points: Array) -> tuple[Array, Array, Array, Array | None]:
        """The best weights and their right sides, followed by the two results of `products`."""
        stimuli = self.layout.split(points)[0]
        times, slices = self.products(points)
        right = (times @ stimuli.mT[..., None])[..., 0].mT
        return self.weights(self._grams(stimuli), right), right, times, slices

    def evaluate(self, points: Array) -> Evaluation:
        stimuli = self.layout.split(points)[0]
        weights, right, times, slices = self.solve(points)
        gram = stimuli.mT @ stimuli
        normal = (weights.mT @ weights) * gram
        precondition = partial(self.precondition, self._mean_weight * normal)
        if slices is not None:
            residual = slices - (stimuli[:, None] * weights[:, :, None]) @ stimuli[:, None].mT
            weighted = self._weighted(residual)
            slopes = [self.stimuli.project(-4 * (weighted @ stimuli[:, None] * weights[:, :, None]).sum(axis=1))]
            if self.gaps is not None:
                slopes.append(self.gaps.gradient(weighted.reshape(len(points), *self.tensor.shape)))
            return np.einsum("skij,skij->s", residual, weighted), Layout.join(slopes), precondition
        slope = self.stimuli.project(4 * (stimuli @ normal - (weights.mT[:, :, None] @ times)[:, :, 0].mT))
        loss = self.tensor.total - 2 * np.einsum("skr,skr->s", weights, right) + np.einsum("sqr,sqr->s", normal, gram)
        for start in np.flatnonzero(loss < NEAR_EXACT):
            pair = [stimuli[start]] * 2
            model = (weights[start, 0], pair) if self.pair[0] == 0 else (np.ones(len(gram[0])), [weights[start], *pair])
            loss[start] = self.tensor.residual(*model)
        return loss, Layout.join([slope]), precondition

    @cached_property
    def _mean_weight(self) -> float:
        return 1.0 if self.cell_weights is None else float(self.cell_weights.mean())

    @cached_property
    def total(self) -> float:
        """The loss of a model of zeros."""
        if self.cell_weights is None:
            return self.tensor.total
        return float((self.cell_weights * self.tensor.project({}) ** 2).sum())

    def precondition(self, normal: Array, vectors: Array) -> Array:
        """The ALS step for A, as if the other A of the pair stood still."""
        slope, gap_slope = self.layout.split(vectors)
        move = self.stimuli.project(self.stimuli.project(slope) @ np.linalg.inv(ridged(4 * normal, 1e-6)))
        return Layout.join([move, gap_slope / (self._mean_weight * self.gaps.curvature) if self.gaps else gap_slope])

    @cached_property
    def principal(self) -> tuple[Array, "Indscal | None"]:
        """Leading directions of the stimulus mode, and the problem in them if they are fewer than the stimuli."""
        count = self.stimuli.rank + 6  # spare directions, as noise mixes the weakest dimension with the next ones
        if self.stimuli.levels <= 2 * count:
            return np.eye(self.stimuli.levels), None
        basis = leading(self.tensor, self.pair[1], count)
        free = Space(self.stimuli.levels, (None,) * self.stimuli.rank)
        return basis, Indscal(self.tensor, free, self.subjects).within(basis)

    def average_space(self, count: int) -> tuple[Array, Array]:
        """The leading eigenvalues and vectors of the subjects' average matrix, within the designs."""
        basis = self.stimuli.envelope
        if basis is None and self.stimuli.levels > LONGEST_EXACT:
            basis = self.principal[0]
        matrices = {} if basis is None else dict.fromkeys(self.pair, basis)
        if self.pair[0]:
            matrices[0] = np.full((self.subjects.levels, 1), 1 / self.subjects.levels)
        average = self.tensor.project(matrices)
        values, vectors = top_eigen(average.reshape(average.shape[-2:]), count)
        return values, vectors if basis is None else basis @ vectors


def internal_designs(problem: Indscal, *, subjects_too: bool) -> Indscal:
    """The paper's rapid approximation: the data supply the design for stimuli, and maybe for subjects."""
    rank = problem.stimuli.rank
    basis = problem.average_space(rank)[1]
    problem = replace(problem, stimuli=Space(len(basis), (basis,) * rank))
    if not subjects_too:
        return problem
    outer = problem.subjects.envelope
    small = Dense(problem.tensor.project({1: basis, 2: basis} | ({} if outer is None else {0: outer})))
    design = leading(small, 0, min(rank, small.shape[0]))
    return replace(
        problem, subjects=Space(problem.subjects.levels, (design if outer is None else outer @ design,) * rank)
    )


def fit_indscal(whole: Indscal, settings: Settings, start: Array | None = None) -> IndscalFit:
    """Project on the design where no gap forbids it, and search from several starts or from the stimuli `start`."""
    basis = None if whole.explicit else whole.stimuli.envelope
    problem = whole.within(basis)
    norm = problem.total**0.5
    problem = replace(problem, tensor=problem.tensor.normalised(problem.total))
    if start is None:
        found = _search(problem, settings)
    else:
        found = search(problem.method, problem.points((start if basis is None else basis.T @ start)[None]), settings)
    stimuli, fills = problem.layout.split(found.best.point)
    weights = norm * problem.solve(found.best.point[None])[0][0]
    return IndscalFit(stimuli if basis is None else basis @ stimuli, weights, norm * fills, found)


def _search(problem: Indscal, settings: Settings) -> Search:
    basis, small = problem.principal
    if small is None or problem.explicit or not problem.stimuli.rotatable:
        return search(problem.method, _starts(problem, settings), settings)
    screen = Screen(small.method, lambda points: problem.points(basis @ small.layout.split(points)[0]))
    return search(problem.method, _starts(small, settings), settings, screen)


def _starts(problem: Indscal, settings: Settings) -> Array:
    """The rapid approximation; then, in turn, random mixtures of the average space and random matrices."""
    rank, generator = problem.stimuli.rank, settings.generator(0)
    stimuli = generator.standard_normal((settings.starts, problem.stimuli.levels, rank))
    values, vectors = problem.average_space(rank + 2)
    # Classical scaling of the average matrix; no direction is left at 0, from where it could not move.
    classical = vectors * np.sqrt(np.abs(values) + 1e-3 * np.abs(values).max())
    stimuli[1::2] = classical @ generator.standard_normal((len(stimuli[1::2]), len(values), rank))
    if len(values) >= rank and problem.stimuli.shared and problem.stimuli.ties is None:
        rapid = Indscal(problem.tensor, Space(len(vectors), (None,) * rank), problem.subjects).within(vectors[:, :rank])
        # Slightly off the principal axes, which can be a saddle.
        rotation = polar(np.eye(rank) + 0.1 * np.random.default_rng(0).standard_normal((rank, rank)))
        (run,) = descend(rapid.method, rapid.points(rotation[None]), 1e-6, 50)
        stimuli[0] = vectors[:, :rank] @ run.point.reshape(rank, rank)
    else:
        stimuli[0] = _one_by_one(problem.stimuli, classical)
    return problem.points(stimuli)


def _one_by_one(space: Space, classical: Array) -> Array:
    """Give each dimension in turn the direction in its span that explains most of what is left."""
    columns = []
    for basis in space.bases:
        inside = classical if basis is None else basis @ (basis.T @ classical)
        left, values, right = np.linalg.svd(inside, full_matrices=False)
        columns.append(left[:, 0] * (values[0] + 1e-6))
        classical = classical - 0.99 * values[0] * np.outer(left[:, 0], right[0])
    return np.column_stack(columns)

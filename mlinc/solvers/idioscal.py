"""IDIOSCAL (Carroll and Chang, 1970): minimise Σₖ ‖Sₖ − A Cₖ A′‖², with each Cₖ positive semi-definite.

For an orthonormal A, the best Cₖ is A′SₖA with its negative eigenvalues set to 0. So only A is iterated, by
quasi-Newton steps (variable projection). With Eₖ the residuals, its gradient is −4 Σₖ Eₖ A Cₖ.

That closed form needs cells of equal weight. A cell of weight w < 1 therefore gets a free correction z at the price
p z², with p = w / (1 − w): the best z leaves exactly w e² of its squared residual.

Stimuli are starts × levels × rank, and cores starts × subjects × rank × rank.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import polar, top_eigen
from mlinc.solvers.driver import Layout, Search, Settings, search
from mlinc.solvers.gaps import Gaps
from mlinc.solvers.quasi_newton import VECTORS_HELD, Evaluation, quasi_newton, ridged
from mlinc.solvers.spaces import Space

GREATEST_WEIGHT = 0.9  # to which the weights are scaled, since a weight of 1 would have an infinite price


@dataclass(frozen=True)
class IdioscalFit:
    """`total` is the loss of a model of zeros, and `fills` are the values fitted for the gaps."""

    stimuli: Array
    cores: Array
    fills: Array
    search: Search
    total: float


@dataclass(frozen=True)
class Idioscal:
    """`slices` is subjects × stimuli × stimuli, and so are any `weights`. A point holds A, the fills and the z."""

    slices: Array
    stimuli: Space
    gaps: Gaps | None = None
    weights: Array | None = None

    @cached_property
    def layout(self) -> Layout:
        corrections = (0,) if self.weights is None else self.slices.shape
        return Layout([(self.stimuli.levels, self.stimuli.rank), (self.gaps.count if self.gaps else 0,), corrections])

    @property
    def total(self) -> float:
        return float(((1 if self.weights is None else self.weights) * self.slices**2).sum())

    @cached_property
    def prices(self) -> Array:
        assert self.weights is not None
        return np.asarray(self.weights / (1 - self.weights))

    def points(self, stimuli: Array) -> Array:
        points = np.zeros((len(stimuli), self.layout.ends[-1]))
        basis = self.stimuli.designs
        inside = polar(stimuli) if basis is None else basis @ polar(basis.T @ stimuli)
        points[:, : self.layout.ends[1]] = inside.reshape(len(stimuli), -1)
        return points

    def solve(self, points: Array) -> tuple[Array, Array, Array]:
        """The slices as fills and corrections leave them, an orthonormal basis of A, and the best cores for it."""
        stimuli, fills, corrections = self.layout.split(points)
        slices = self.slices[None] if self.gaps is None else self.slices + self.gaps.change(fills)
        if self.weights is not None:
            slices = slices + corrections
        basis = np.linalg.qr(stimuli).Q[:, None]
        return slices, basis, positive_part(basis.mT @ slices @ basis)

    def evaluate(self, points: Array) -> Evaluation:
        (stimuli, fills, corrections), (slices, basis, cores) = self.layout.split(points), self.solve(points)
        residual = slices - basis @ cores @ basis.mT
        loss = np.einsum("skij,skij->s", residual, residual)
        to_basis = np.linalg.pinv(basis[:, 0].mT @ stimuli)  # A times this is its orthonormal basis
        slope = self.stimuli.project(-4 * (residual @ basis @ cores).sum(axis=1) @ to_basis.mT)
        fill_slope = fills if self.gaps is None else self.gaps.gradient(residual)
        correction_slope = corrections
        if self.weights is not None:
            loss = loss + np.einsum("skij,skij->s", corrections, self.prices * corrections)
            correction_slope = 2 * (residual + self.prices * corrections)
        normal = 4 * to_basis @ (cores @ cores).sum(axis=1) @ to_basis.mT
        return loss, Layout.join([slope, fill_slope, correction_slope]), partial(self.precondition, normal)

    def precondition(self, normal: Array, vectors: Array) -> Array:
        """The least-squares step for each part, as if the others stood still."""
        slope, fills, corrections = self.layout.split(vectors)
        move = self.stimuli.project(slope @ np.linalg.inv(ridged(normal, 1e-8)))
        if self.gaps is not None:
            fills = fills / self.gaps.curvature
        if self.weights is not None:
            corrections = corrections / (2 + 2 * self.prices)
        return Layout.join([move, fills, corrections])

    def leading(self, matrix: Array, count: int) -> Array:
        """The leading eigenvectors of a matrix of stimuli × stimuli, within the design."""
        basis = np.eye(len(matrix)) if self.stimuli.designs is None else self.stimuli.designs
        return np.asarray(basis @ top_eigen(basis.T @ matrix @ basis, count)[1])


def positive_part(matrices: Array) -> Array:
    """The nearest positive semi-definite matrices to symmetric ones."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices))
    return np.asarray(vectors * values.clip(0)[..., None, :] @ vectors.mT)


def fit_idioscal(problem: Idioscal, settings: Settings, start: Array | None = None) -> IdioscalFit:
    """Search from several starts, or from the stimuli `start` alone."""
    total = problem.total
    if problem.weights is not None:
        problem = replace(problem, weights=problem.weights * (GREATEST_WEIGHT / problem.weights.max()))
    norm = problem.total**0.5
    problem = replace(problem, slices=problem.slices / norm)
    points = problem.points(_starts(problem, settings) if start is None else start[None])
    size = problem.slices.size
    found = search(quasi_newton(problem.evaluate, 4 * size + VECTORS_HELD * points.shape[1], size), points, settings)
    _, basis, cores = problem.solve(found.best.point[None])
    return IdioscalFit(basis[0, 0], norm * cores[0], norm * problem.layout.split(found.best.point)[1], found, total)


def average_space(problem: Idioscal) -> Space:
    """The rapid approximation's design: the leading eigenvectors of the subjects' mean matrix."""
    basis = problem.leading(problem.slices.mean(axis=0), problem.stimuli.rank)
    return Space(len(basis), (basis,) * basis.shape[1])


def _starts(problem: Idioscal, settings: Settings) -> Array:
    """The average space; then, in turn, random mixtures of the directions that most subjects use, and random ones."""
    rank, generator = problem.stimuli.rank, settings.generator(0)
    stimuli = generator.standard_normal((settings.starts, problem.stimuli.levels, rank))
    used = problem.leading((problem.slices @ problem.slices).sum(axis=0), rank + 3)
    stimuli[1::2] = used @ generator.standard_normal((len(stimuli[1::2]), used.shape[1], rank))
    stimuli[0] = problem.leading(problem.slices.mean(axis=0), rank)
    return stimuli

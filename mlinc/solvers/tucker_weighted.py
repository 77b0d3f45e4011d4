"""A Tucker model under cell weights: minimise Σ w (X − C ×₁ G₁ … ×ₙ Gₙ)².

The core has no closed form here, so core and loadings descend together by quasi-Newton steps. With E = W ∘ (M − X),
the gradient in C is 2 E projected on all loadings, and that in Gₙ is 2 (E projected on the others)₍ₙ₎ C₍ₙ₎′.
A ridge on the core of orthonormal loadings is λ‖M‖², which adds λ M to E.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mlinc.algebra.products import Array, project, rebuild, sum_of_squares, unfold
from mlinc.algebra.tensor import Dense
from mlinc.solvers.cells import WeightedCells
from mlinc.solvers.driver import Layout, Search, Settings, search
from mlinc.solvers.quasi_newton import VECTORS_HELD, Evaluation, quasi_newton, ridged
from mlinc.solvers.spaces import Space
from mlinc.solvers.tucker_als import Loadings, fit_complete

LEAST_COVERAGE = 0.02  # of the best level's mean weight; a level with less would get steps that overshoot


def fit_weighted(
    cells: WeightedCells,
    spaces: Mapping[int, Space],
    settings: Settings,
    start: tuple[Array, Loadings] | None,
    unreduced: Loadings,
) -> tuple[Array, Loadings, Search]:
    """Return the core, the loadings (which are not orthonormal), and the search."""
    assert cells.weights is not None
    norm = cells.total**0.5
    problem = Weighted(cells.tensor.project({}) / norm, cells.weights, spaces, unreduced, cells.ridge)
    if start is None:
        points = problem.starts(settings)
    else:
        matrices = [space.project(start[1][axis])[None] for axis, space in spaces.items()]
        points = Layout.join([problem.feasible(start[0] / norm)[None], *matrices])
    found = search(quasi_newton(problem.evaluate, VECTORS_HELD * points.shape[1], cells.tensor.size), points, settings)
    core, loadings = problem.unpack(found.best.point)
    return norm * core, loadings, found


@dataclass(frozen=True)
class Weighted:
    """A point holds the core and then the loadings of each reduced mode."""

    values: Array
    weights: Array
    spaces: Mapping[int, Space]
    unreduced: Loadings
    ridge: float

    def feasible(self, core: Array) -> Array:
        """The core projected on the designs of the modes that are not reduced."""
        return project(project(core, self.unreduced), {axis: basis.T for axis, basis in self.unreduced.items()})

    @cached_property
    def layout(self) -> Layout:
        core = tuple(self.spaces[n].rank if n in self.spaces else size for n, size in enumerate(self.values.shape))
        return Layout([core, *((space.levels, space.rank) for space in self.spaces.values())])

    @cached_property
    def coverage(self) -> dict[int, Array]:
        """The root of each level's mean weight."""
        means = {n: unfold(self.weights, n).mean(axis=1, keepdims=True) for n in self.spaces}
        return {n: np.sqrt(mean.clip(LEAST_COVERAGE * mean.max()) + self.ridge) for n, mean in means.items()}

    @cached_property
    def mean_weight(self) -> float:
        return float(self.weights.mean()) + self.ridge

    def unpack(self, point: Array) -> tuple[Array, Loadings]:
        core, *matrices = self.layout.split(point)
        return core, dict(zip(self.spaces, matrices))

    def model(self, core: Array, loadings: Loadings) -> Array:
        return rebuild(core, [loadings.get(axis) for axis in range(core.ndim)])

    def starts(self, settings: Settings) -> Array:
        """Rough fits to the array with its gaps set to the mean: a rational one, and one sweep from random loadings."""
        mean = np.vdot(self.weights, self.values) / self.weights.sum()
        filled, generator = Dense(mean + self.weights * (self.values - mean)), settings.generator(0)
        starts = [fit_complete(filled, self.spaces, Settings(1, tolerance=1e-5, max_iterations=20), None, {})[1]]
        for _ in range(settings.starts - 1):
            drawn = {n: generator.standard_normal((s.levels, s.rank)) for n, s in self.spaces.items()}
            starts.append(fit_complete(filled, self.spaces, Settings(1, max_iterations=1), drawn, {})[1])
        points = [[self.feasible(filled.project(each)), *(each[axis] for axis in self.spaces)] for each in starts]
        return Layout.join([np.array(parts) for parts in zip(*points)])

    def evaluate(self, points: Array) -> Evaluation:
        losses, gradients = np.empty(len(points)), np.empty_like(points)
        for start, point in enumerate(points):
            core, loadings = self.unpack(point)
            model = self.model(core, loadings)
            difference = model - self.values
            error = self.weights * difference
            losses[start] = np.vdot(difference, error)
            if self.ridge:
                losses[start] += self.ridge * sum_of_squares(model)
                error += self.ridge * model
            core_slope, *slopes = self.layout.split(gradients[start])
            for axis, slope in zip(self.spaces, slopes):
                shrunk = project(error, {other: matrix for other, matrix in loadings.items() if other != axis})
                slope[:] = 2 * self.spaces[axis].project(unfold(shrunk, axis) @ unfold(core, axis).T)
            core_slope[:] = 2 * self.feasible(project(shrunk, {axis: loadings[axis]}))
        return losses, gradients, partial(self.precondition, points)

    def precondition(self, points: Array, vectors: Array) -> Array:
        """The ALS step of the complete problem. A move within a mode's own span is left to the core."""
        steps, share = np.empty_like(vectors), self.mean_weight
        for point, vector, step in zip(points, vectors, steps):
            (core, loadings), (core_slope, slopes) = self.unpack(point), self.unpack(vector)
            core_step, moves = self.unpack(step)
            grams = {axis: matrix.T @ matrix for axis, matrix in loadings.items()}
            inverses = {axis: np.linalg.inv(ridged(gram)) for axis, gram in grams.items()}
            core_step[:] = project(core_slope, inverses) / (2 * share)
            for axis, matrix in loadings.items():
                others = project(core, {other: gram for other, gram in grams.items() if other != axis})
                normal = ridged(unfold(others, axis) @ unfold(core, axis).T, 1e-9)
                outward = slopes[axis] - matrix @ (inverses[axis] @ (matrix.T @ slopes[axis]))
                move = self.spaces[axis].project(np.linalg.solve(2 * normal, outward.T).T / self.coverage[axis] ** 2)
                moves[axis][:] = move - matrix @ (inverses[axis] @ (matrix.T @ move))
        return steps

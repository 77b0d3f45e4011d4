"""TUCKALS: minimise ‖X − C ×₁ G₁ … ×ₙ Gₙ‖² over a core C and orthonormal Gₙ for the reduced modes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import prod

import numpy as np

from mlinc.algebra.products import Array, project, project_each, rebuild, sum_of_squares, unfold
from mlinc.algebra.subspaces import LONGEST_EXACT, polar, truncate
from mlinc.algebra.tensor import NEAR_EXACT, Dense, Tensor
from mlinc.solvers.anderson import Anderson
from mlinc.solvers.cells import WeightedCells
from mlinc.solvers.driver import BATCH_CELLS, Layout, Method, Screen, Search, Settings, closed_form, search
from mlinc.solvers.quasi_newton import Evaluation, quasi_newton, ridged
from mlinc.solvers.spaces import Space

Loadings = dict[int, Array]

WORTH_COMPRESSING = 200_000  # cells


def fit_tucker(
    cells: WeightedCells,
    spaces: Mapping[int, Space],
    settings: Settings,
    start: Loadings | None = None,
    unreduced: Loadings | None = None,
) -> tuple[Array, Loadings, Search]:
    """Return the core, the loadings of the modes in `spaces`, and the search. NaN cells do not count.

    `unreduced` has the bases of other modes, along which the core itself is constrained.
    """
    whole, observed, unreduced = cells.tensor, cells.weights, unreduced or {}
    if observed is not None:
        assert isinstance(whole, Dense)
        norm = whole.total**0.5
        core, loadings, found = Incomplete(whole.values / norm, observed, spaces, unreduced).fit(settings, start)
        return norm * core, loadings, found
    bases = {axis: space.envelope for axis, space in spaces.items() if space.envelope is not None}
    small = whole.reduced(bases | unreduced)
    problem = Complete(small.normalised(), {axis: space.rank for axis, space in spaces.items()})
    if start is not None:
        start = {axis: bases[axis].T @ matrix if axis in bases else matrix for axis, matrix in start.items()}
    loadings, found = problem.fit(settings, start)
    core = project(small.total**0.5 * problem.core(loadings), {axis: basis.T for axis, basis in unreduced.items()})
    return core, _expanded(bases, loadings), found


def _expanded(bases: Loadings, loadings: Loadings) -> Loadings:
    return {axis: bases[axis] @ matrix if axis in bases else matrix for axis, matrix in loadings.items()}


@dataclass(frozen=True)
class Complete:
    """The core is X projected on the loadings (equation 4), so only the loadings are iterated."""

    tensor: Tensor
    ranks: Mapping[int, int]
    latest: list[Array] = field(default_factory=list)  # the last sweep's point and core, which saves a pass

    def core(self, loadings: Loadings) -> Array:
        known = self.latest and np.array_equal(self.latest[0], self.pack(loadings))
        return self.latest[1] if known else self.tensor.project(loadings)

    @cached_property
    def axes(self) -> list[int]:
        """The reduced modes; last is the one whose product shrinks the array most."""
        return sorted(self.ranks, key=lambda axis: (self.tensor.shape[axis] / self.ranks[axis], axis))

    @cached_property
    def layout(self) -> Layout:
        return Layout([(self.tensor.shape[axis], self.ranks[axis]) for axis in self.axes])

    @property
    def method(self) -> Method:
        cells = self.tensor.size + 16 * self.layout.ends[-1] if self.batched else BATCH_CELLS
        return Method(partial(Anderson, self.sweep), cells, self.tensor.size)

    @property
    def batched(self) -> bool:
        """Whether the array is small enough to sweep many starts at once; otherwise they go one by one."""
        return isinstance(self.tensor, Dense) and self.tensor.size <= WORTH_COMPRESSING and len(self.axes) > 1

    def unpack(self, point: Array) -> Loadings:
        return dict(zip(self.axes, self.layout.split(point)))

    def pack(self, loadings: Loadings) -> Array:
        return np.concatenate([loadings[axis].ravel() for axis in self.axes])

    def fit(self, settings: Settings, start: Loadings | None) -> tuple[Loadings, Search]:
        shape = self.tensor.shape
        length = shape[self.axes[0]]
        matrix_case = len(self.axes) == 1 or len(shape) == 2
        if matrix_case and self._gram_is_exact(min(length, self.tensor.size // length)):
            points, loss = self.sweep(self.pack(truncate(self.tensor, self.ranks, exact=True)[0])[None])
            return self.unpack(points[0]), closed_form(max(loss[0], 0))
        if start is not None or matrix_case:
            found = search(self.method, self.pack(start or truncate(self.tensor, self.ranks)[0])[None], settings)
            return self.unpack(found.best.point), found
        counts = {axis: 2 * rank + 4 for axis, rank in self.ranks.items() if shape[axis] > 2 * rank + 8}
        bases, core = truncate(self.tensor, counts if self.tensor.size > WORTH_COMPRESSING else {})
        small = Complete(core, self.ranks)
        points = settings.generator(0).standard_normal((settings.starts, small.layout.ends[-1]))
        points[0] = small.pack(truncate(core, self.ranks)[0])

        def lift(points: Array) -> Array:
            return np.array([self.pack(_expanded(bases, small.unpack(point))) for point in points])

        found = search(self.method, points, settings, Screen(small.method, lift))
        return self.unpack(found.best.point), found

    def _gram_is_exact(self, short_side: int) -> bool:
        first = max(self.ranks, key=lambda axis: (axis != self.tensor.cut, axis))
        streamed_well = first != self.tensor.cut and self.tensor.shape[first] <= LONGEST_EXACT
        return short_side <= LONGEST_EXACT and (isinstance(self.tensor, Dense) or streamed_well)

    def sweep(self, points: Array) -> tuple[Array, Array]:
        """One Bauer–Rutishauser step per mode (equations 17–22), taken as two polar factors for accuracy."""
        loadings, last = self.unpack(points), self.axes[-1]
        if len(self.axes) == 1:  # X X′ G, without holding the unfolding
            loadings[last] = polar(self.tensor.gram(last, loadings[last][0]))[None]
            cores = self.tensor.project({last: loadings[last][0]})[None]
        else:
            for axis, shrunk in self._leaving_out(loadings):
                flat = shrunk.swapaxes(1, axis + 1).reshape(len(points), shrunk.shape[axis + 1], -1)
                loadings[axis] = polar(flat @ polar(flat.mT @ loadings[axis]))
            cores = project_each(shrunk, {last: loadings[last]})
        images, cells = Layout.join([loadings[axis] for axis in self.axes]), cores.reshape(len(points), -1)
        loss = self.tensor.total - np.vecdot(cells, cells)
        for start in np.flatnonzero(loss < NEAR_EXACT):
            factors = [loadings[axis][start] if axis in loadings else None for axis in range(cores.ndim - 1)]
            loss[start] = self.tensor.residual(cores[start], factors)
        self.latest[:] = images[-1].copy(), cores[-1]
        return images, loss

    def _leaving_out(self, loadings: Loadings) -> Iterator[tuple[int, Array]]:
        """For each mode in turn, the array projected on the others' current loadings, per start."""
        *early, last = self.axes
        if self.batched:
            whole = self.tensor.project({})[None]
            shared = project_each(whole, {last: loadings[last]})
            for axis in early:
                yield axis, project_each(shared, {other: loadings[other] for other in early if other != axis})
            yield last, project_each(whole, {other: loadings[other] for other in reversed(early)})
            return
        shrunk = self.tensor.shrink(last, loadings[last][0])
        for axis in self.axes:
            others = {other: loadings[other][0] for other in early if other != axis}
            yield axis, (self.tensor if axis == last else shrunk).project(others)[None]


@dataclass(frozen=True)
class Incomplete:
    """Core and loadings move together by quasi-Newton steps on the observed cells."""

    values: Array
    observed: Array
    spaces: Mapping[int, Space]
    unreduced: Loadings

    def feasible(self, core: Array) -> Array:
        return project(project(core, self.unreduced), {axis: basis.T for axis, basis in self.unreduced.items()})

    @cached_property
    def layout(self) -> Layout:
        core = tuple(self.spaces[n].rank if n in self.spaces else size for n, size in enumerate(self.values.shape))
        return Layout([core, *((space.levels, space.rank) for space in self.spaces.values())])

    @cached_property
    def coverage(self) -> dict[int, Array]:
        """The root of each level's observed share."""
        return {n: np.sqrt(unfold(self.observed, n).mean(axis=1, keepdims=True).clip(0.02)) for n in self.spaces}

    def unpack(self, point: Array) -> tuple[Array, Loadings]:
        core, *matrices = self.layout.split(point)
        return core, dict(zip(self.spaces, matrices))

    def model(self, core: Array, loadings: Loadings) -> Array:
        return rebuild(core, [loadings.get(axis) for axis in range(core.ndim)])

    def fit(self, settings: Settings, start: Loadings | None) -> tuple[Array, Loadings, Search]:
        filled = self.values + (1 - self.observed) * self.values.sum() / self.observed.sum()
        if start is None:
            once = Settings(starts=1, tolerance=1e-5, max_iterations=20)
            starts = [fit_tucker(WeightedCells(Dense(filled)), self.spaces, once)[1]]
            generator = settings.generator(0)
            for _ in range(settings.starts - 1):
                drawn = {n: generator.standard_normal((s.levels, s.rank)) for n, s in self.spaces.items()}
                starts.append(
                    fit_tucker(WeightedCells(Dense(filled)), self.spaces, Settings(1, max_iterations=1), drawn)[1]
                )
        else:
            starts = [{axis: polar(space.project(start[axis])) for axis, space in self.spaces.items()}]
        points = [[self.feasible(project(filled, each)), *(each[axis] for axis in self.spaces)] for each in starts]
        method = quasi_newton(self.evaluate, 24 * self.layout.ends[-1], self.values.size)
        found = search(method, Layout.join([np.array(parts) for parts in zip(*points)]), settings)
        return *self.unpack(found.best.point), found

    def evaluate(self, points: Array) -> Evaluation:
        losses, gradients = np.empty(len(points)), np.empty_like(points)
        for start, point in enumerate(points):
            core, loadings = self.unpack(point)
            error = self.observed * self.model(core, loadings) - self.values
            losses[start] = sum_of_squares(error)
            core_slope, *slopes = self.layout.split(gradients[start])
            for axis, slope in zip(self.spaces, slopes):
                shrunk = project(error, {other: matrix for other, matrix in loadings.items() if other != axis})
                slope[:] = 2 * self.spaces[axis].project(unfold(shrunk, axis) @ unfold(core, axis).T)
            core_slope[:] = 2 * self.feasible(project(shrunk, {axis: loadings[axis]}))
        return losses, gradients, partial(self.precondition, points)

    def precondition(self, points: Array, vectors: Array) -> Array:
        """The ALS step of the complete problem. A move within a mode's own span is left to the core."""
        steps, share = np.empty_like(vectors), self.observed.sum() / prod(self.observed.shape)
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

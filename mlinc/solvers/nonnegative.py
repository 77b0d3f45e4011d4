"""A core times loadings, where any of them must be non-negative, under any loss that adds up over the cells.

This fits non-negative TUCKALS and DEDICOM, also under Poisson. One *block* is updated at a
time: a mode's loadings, or a part of the core. The model's row i is Z aᵢ for that block's row aᵢ, so a Newton step
for the row solves

    (Z′ Hᵢ Z) Δᵢ = Z′ dᵢ,

with d and H the descent and curvature of the loss in each cell. That is taken under the block's constraints, and
shortened until the loss falls. For least squares it is the exact ALS step. For Poisson it is the row-wise Newton
step of Hansen, Plantenga and Kolda (2015). For DEDICOM's A, which stands on both sides, the two sides' equations
are added. Anderson acceleration speeds up the sweeps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod

import numpy as np

from mlinc.algebra.products import Array, project_each
from mlinc.algebra.subspaces import leading, lengths
from mlinc.algebra.tensor import Dense
from mlinc.solvers.anderson import Anderson
from mlinc.solvers.cells import CellLoss
from mlinc.solvers.cores import Core, column_pairs
from mlinc.solvers.dedicom import STOPPED
from mlinc.solvers.driver import Layout, Method, Search, Settings, search
from mlinc.solvers.spaces import Space
from mlinc.solvers.updates import Normal, exact_update, nearest

DAMPING = 1e-9  # of a row's mean curvature: a core is often ill-determined, and pivoting needs a definite system
SUFFICIENT_DECREASE = 0.2  # of what the slope promises; an exact step gains half, and one twice too long nothing
BACKTRACKS = 12  # each at least halves the step
NEGLIGIBLE = 1e-14  # a gain that the loss is too coarse to confirm
WORKING_COPIES = 8  # of the array, per start


@dataclass(frozen=True)
class Blocks:
    """A fitted model: `loadings` by axis, the whole `core` with an axis per mode, and the core's own `parts`."""

    loadings: dict[int, Array]
    core: Array
    parts: Sequence[Array]


@dataclass(frozen=True)
class Nonnegative:
    """`spaces` has the reduced modes. If `paired`, the last axis has the loadings of the one before it.

    A list of `blocks` holds the loadings in the order of `spaces`, and then the core's blocks. No step may take the
    model above `ceiling`, which stops a start that is running away in the cells that do not count.
    """

    loss: CellLoss
    spaces: Mapping[int, Space]
    core: Core
    paired: bool = False
    ceiling: float | None = None

    @cached_property
    def block_spaces(self) -> list[Space]:
        return [*self.spaces.values(), *self.core.spaces]

    @cached_property
    def layout(self) -> Layout:
        return Layout([(space.levels, space.rank) for space in self.block_spaces])

    @cached_property
    def block_of(self) -> dict[int, int]:
        """For each reduced axis, the block that holds its loadings."""
        blocks, last = {axis: block for block, axis in enumerate(self.spaces)}, self.loss.values.ndim - 1
        return {**blocks, last: blocks[last - 1]} if self.paired else blocks

    @cached_property
    def order(self) -> list[int]:
        """The axes of a batch of cores, with those that are not reduced before those that are."""
        return [0, *(axis + 1 for axis in sorted(range(self.loss.values.ndim), key=lambda axis: axis in self.block_of))]

    @property
    def method(self) -> Method:
        ranks = [self.block_spaces[block].rank for block in self.block_of.values()]
        core_system = sum(space.levels for space in self.core.spaces) * prod(ranks) ** 2
        size = self.loss.values.size
        return Method(partial(Anderson, self.sweep), WORKING_COPIES * size + core_system, size)

    def factors(self, blocks: Sequence[Array]) -> dict[int, Array]:
        return {axis: blocks[block] for axis, block in self.block_of.items()}

    def whole_core(self, blocks: Sequence[Array]) -> Array:
        """Starts × one axis per mode."""
        starts, ranks = len(blocks[0]), {axis: matrix.shape[2] for axis, matrix in self.factors(blocks).items()}
        sizes = [starts, *(ranks.get(axis, size) for axis, size in enumerate(self.loss.values.shape))]
        cells = self.core.full(blocks[len(self.spaces) :], starts).reshape([sizes[axis] for axis in self.order])
        return cells.transpose(np.argsort(self.order))

    def model(self, blocks: Sequence[Array]) -> Array:
        return project_each(self.whole_core(blocks), {axis: matrix.mT for axis, matrix in self.factors(blocks).items()})

    def evaluate(self, blocks: Sequence[Array]) -> tuple[Array, Array]:
        """Each start's model and its loss."""
        model = self.model(blocks)
        losses = self.loss.of(model)
        if self.loss.ridge:
            core = self.whole_core(blocks)
            squares = core * project_each(core, self._ridge_grams(blocks))
            losses = losses + self.loss.ridge * squares.reshape(len(core), -1).sum(axis=1)
        if self.ceiling is not None:
            losses[model.reshape(len(model), -1).max(axis=1) > self.ceiling] = np.inf
        return model, losses

    def sweep(self, points: Array) -> tuple[Array, Array]:
        blocks = [nearest(space, block) for space, block in zip(self.block_spaces, self.layout.split(points))]
        model, losses = self.evaluate(blocks)
        for block, space in enumerate(self.block_spaces):
            equations = self._loadings_equations if block < len(self.spaces) else self._core_equations
            descent, gram = equations(block, blocks, *self.loss.derivatives(model))
            gram = gram + DAMPING * gram.trace(0, 2, 3)[..., None, None] / space.rank * np.eye(space.rank)
            normal = Normal(gram, descent + (gram @ blocks[block][..., None])[..., 0], DAMPING * gram.mean(axis=1))
            step = exact_update(space, normal, blocks[block]) - blocks[block]
            slope = -2 * np.einsum("sir,sir->s", descent, step)
            blocks[block] = self._line_search(blocks, block, step, slope, model, losses)
        return Layout.join(blocks), losses

    def _line_search(
        self, blocks: Sequence[Array], block: int, step: Array, slope: Array, model: Array, losses: Array
    ) -> Array:
        """The block after as much of `step` as lowers the loss. `model` and `losses` are brought up to date."""
        moved, length, open_starts = blocks[block].copy(), np.ones(len(step)), np.arange(len(step))
        for _ in range(BACKTRACKS):
            trial = [each[open_starts] for each in blocks]
            trial[block] = trial[block] + length[:, None, None] * step[open_starts]
            trial_model, trial_losses = self.evaluate(trial)
            change, promised = trial_losses - losses[open_starts], length * slope[open_starts]
            accepted = change <= SUFFICIENT_DECREASE * promised + NEGLIGIBLE * losses[open_starts]
            done = open_starts[accepted]
            moved[done], model[done], losses[done] = (
                trial[block][accepted],
                trial_model[accepted],
                trial_losses[accepted],
            )
            again = ~accepted & (promised < -NEGLIGIBLE * losses[open_starts])
            if not again.any():
                break
            # The minimum of the parabola through both losses, within the usual safeguards.
            shorter = np.nan_to_num(promised[again] / (2 * (promised - change)[again])).clip(0.2, 0.5)
            length, open_starts = length[again] * shorter, open_starts[again]
        return moved

    def _loadings_equations(
        self, block: int, blocks: Sequence[Array], descent: Array, curvature: Array
    ) -> tuple[Array, Array]:
        """Z′dᵢ as starts × levels × rank, and Z′HᵢZ as starts × levels × rank × rank."""
        core, factors, rank = self.whole_core(blocks), self.factors(blocks), blocks[block].shape[2]
        right, gram = np.zeros_like(blocks[block]), np.zeros((*blocks[block].shape, rank))
        for axis in (axis for axis, own in self.block_of.items() if own == block):
            others = {other: matrix.mT for other, matrix in factors.items() if other != axis}
            regressors = _unfolded(project_each(core, others), axis).mT
            right += _unfolded(descent, axis) @ regressors
            gram += (_unfolded(curvature, axis) @ column_pairs(regressors)).reshape(gram.shape)
            if self.loss.ridge:
                grams = {other: matrix for other, matrix in self._ridge_grams(blocks).items() if other != axis}
                penalty = _unfolded(project_each(core, grams), axis) @ _unfolded(core, axis).mT
                penalty = self.loss.ridge * self._ridge_pattern(block) * penalty
                right, gram = right - blocks[block] @ penalty, gram + penalty[:, None]
        return right, gram

    def _core_equations(
        self, block: int, blocks: Sequence[Array], descent: Array, curvature: Array
    ) -> tuple[Array, Array]:
        """The same for a block of the core, whose Z is the Kronecker product of the loadings."""
        factors, starts = self.factors(blocks), len(descent)
        ranks = [matrix.shape[2] for matrix in factors.values()]
        descent = project_each(descent, factors)
        curvature = np.broadcast_to(curvature, (starts, *curvature.shape[1:]))
        curvature = project_each(curvature, {axis: column_pairs(matrix) for axis, matrix in factors.items()})
        if self.loss.ridge:
            grams = self._ridge_grams(blocks)
            descent = descent - self.loss.ridge * project_each(self.whole_core(blocks), grams)
            ones = np.ones([1 if axis - 1 in grams else size for axis, size in enumerate(curvature.shape)])
            pairs = {axis: gram.reshape(starts, 1, -1) for axis, gram in grams.items()}
            curvature = curvature + self.loss.ridge * project_each(ones, pairs)
        # Each reduced axis now runs over pairs (p, p′). Gather the p's as rows and the p′'s as columns.
        gram = curvature.transpose(self.order).reshape(starts, -1, *np.repeat(ranks, 2))
        gram = gram.transpose(0, 1, *range(2, gram.ndim, 2), *range(3, gram.ndim, 2))
        descent = descent.transpose(self.order).reshape(starts, -1, prod(ranks))
        first = len(self.spaces)
        return self.core.chained(block - first, blocks[first:], descent, gram.reshape(*descent.shape, -1))

    def _ridge_pattern(self, block: int) -> Array:
        """A ridge takes loadings as orthonormal if they can be rotated, and otherwise only as of length 1."""
        space = self.block_spaces[block]
        return np.eye(space.rank) if space.signed else np.ones((space.rank, space.rank))

    def _ridge_grams(self, blocks: Sequence[Array]) -> dict[int, Array]:
        return {
            n: self._ridge_pattern(block) * (blocks[block].mT @ blocks[block]) for n, block in self.block_of.items()
        }

    def resized(self, blocks: Sequence[Array], factor: Array) -> list[Array]:
        """The blocks of a model that is `factor` (one per start) times as large."""
        power = 1 / (len(self.block_of) + bool(self.core.spaces))
        scaled = len(self.spaces) + 1  # the loadings, and the core's first block
        return [block * factor[:, None, None] ** power if n < scaled else block for n, block in enumerate(blocks)]


def _unfolded(arrays: Array, axis: int) -> Array:
    return np.moveaxis(arrays, axis + 1, 1).reshape(len(arrays), arrays.shape[axis + 1], -1)


def fit_nonnegative(
    problem: Nonnegative, settings: Settings, start: Sequence[Array] | None = None
) -> tuple[Blocks, Search]:
    """Search from several starts, or from the blocks `start` alone."""
    loss, norm = problem.loss.normalised()
    problem = replace(problem, loss=loss)
    first = _starts(problem, settings) if start is None else _balanced(problem, start, norm)
    if problem.paired and not loss.weights.all():
        highest = problem.model([block[:1] for block in first]).max()  # a given start may be at an earlier ceiling
        problem = replace(problem, ceiling=max(STOPPED * np.abs(loss.values).max(), 1.01 * highest))
    found = search(problem.method, Layout.join(first), settings)
    blocks = problem.resized(problem.layout.split(found.best.point[None]), np.array([norm]))
    loadings = {axis: block[0] for axis, block in zip(problem.spaces, blocks)}
    parts = [block[0] for block in blocks[len(loadings) :]]
    return Blocks(loadings, problem.whole_core(blocks)[0], parts), found


def _balanced(problem: Nonnegative, start: Sequence[Array], norm: float) -> list[Array]:
    """A start on the scale of the normalised data, with its size spread evenly over the blocks."""
    blocks = [block[None] for block in start]
    carrier = len(problem.spaces) if problem.core.spaces else 0
    size = np.linalg.norm(blocks[carrier]).clip(1e-300)
    blocks[carrier] = blocks[carrier] / size
    return problem.resized(blocks, np.array([size / norm]))


def _starts(problem: Nonnegative, settings: Settings) -> list[Array]:
    """Positive random blocks, as large as the data. The first start has the leading singular vectors, without signs."""
    generator, data = settings.generator(0), Dense(np.sqrt(problem.loss.weights) * problem.loss.values)
    blocks = []
    for axis, space in problem.spaces.items():
        loadings = generator.random((settings.starts, space.levels, space.rank)) ** 2 + 0.01
        count = min(space.rank, space.levels)
        loadings[0] *= 0.01
        loadings[0, :, :count] += np.abs(leading(data, axis, count))
        blocks.append(loadings / lengths(loadings))
    blocks += problem.core.drawn(settings.starts, generator)
    blocks = [nearest(space, space.project(block)) for space, block in zip(problem.block_spaces, blocks)]
    sizes = [np.linalg.norm(problem.model([block[[start]] for block in blocks])) for start in range(settings.starts)]
    return problem.resized(blocks, 1 / np.clip(sizes, 1e-100, None))

"""The one solution type: a core, multiplied in each mode by that mode's loadings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any, Self, TypeVar

import numpy as np

from mlinc.algebra.products import Array, mode_product, project, rebuild, superdiagonal, unfold
from mlinc.algebra.tensor import Tensor, Window, everything, rebuild_block
from mlinc.data.array import LabelledArray
from mlinc.fitting.loss import Loss
from mlinc.solvers.driver import Search
from mlinc.table import crossed

Family = TypeVar("Family", bound="Solution")


@dataclass(frozen=True)
class Block:
    """Components that can be reordered among themselves, and if `turns` also rotated, at no cost in fit."""

    axes: tuple[int, ...]
    columns: tuple[int, ...]
    turns: bool


@dataclass(frozen=True, eq=False)
class Solution:
    """`loadings` and `names` are by axis, and lack the modes that are not reduced and the second of a pair.

    A core that is a vector is superdiagonal. A family with more to say, such as DEDICOM with its biases, has a
    subclass that holds those extras and overrides the methods on which they bear.
    """

    core: Array
    loadings: Mapping[int, Array]
    names: Mapping[int, Sequence[str]]
    paired: bool
    search: Search
    unit: float  # the sum of squares of which the search's losses are shares
    ss_total: float
    ss_residual: float
    completed: Array | None = None  # the data, with the values that were fitted for the loss's gaps

    @property
    def diagonal(self) -> bool:
        return self.core.ndim == 1

    @property
    def ways(self) -> int:
        if not self.diagonal:
            return self.core.ndim
        return len(self.loadings) + 1 if self.paired else len(self.loadings)

    @property
    def factors(self) -> list[Array | None]:
        """One entry per axis of the array."""
        return [self.loadings.get(self.owner(axis)) for axis in range(self.ways)]

    @property
    def fit_percent(self) -> float:
        return 100 * (1 - self.ss_residual / self.ss_total)

    @property
    def full_core(self) -> Array:
        return superdiagonal(self.core, self.ways) if self.diagonal else self.core

    def as_type(self, kind: type[Family], **extras: Any) -> Family:
        """The same solution as a family's own type, with that family's `extras`."""
        return kind(**{each.name: getattr(self, each.name) for each in fields(Solution)}, **extras)

    def extras(self) -> dict[str, Any]:
        """What a result folder must store beside core and loadings: arrays, or values that JSON can hold."""
        return {}

    def fitted(self, where: Window | None = None) -> Array:
        """The model's array, or one block of it."""
        return rebuild_block(self.core, self.factors, where or everything(self.ways))

    def listed(self, axis: int) -> Array:
        """A mode's loadings as its file lists them: a row per level, unless each slice has rows of its own."""
        return self.loadings[axis]

    def registered(self, cells: Tensor) -> Tensor:
        """The array that core and loadings approximate: the data, with any shifts between slices undone."""
        return cells

    def data_factors(self, where: Window) -> Array | None:
        """What a block of the data is multiplied by before it is compared with the model, if anything."""
        return None

    @property
    def multilinear(self) -> bool:
        """Whether core and loadings alone rebuild the data, so that their sums of squares are shares of its own."""
        return True

    def stand_in(self) -> tuple[Array, Array] | None:
        """If the data only summarise a table: a table with that summary, and its residuals."""
        return None

    def owner(self, axis: int) -> int:
        """The axis whose loadings this one has: itself, or the first of its pair."""
        return axis - 1 if self.paired and axis == self.ways - 1 else axis

    def sharing(self, axis: int) -> list[int]:
        """The axes that use these loadings."""
        return [axis, axis + 1] if self.paired and axis == self.ways - 2 else [axis]

    def with_loadings(self, axis: int, matrix: Array) -> Self:
        return replace(self, loadings={**self.loadings, axis: matrix})

    def rescaled(self, axis: int, factors: Array) -> Self:
        """Multiply the columns of one mode's loadings, and divide the core to match."""
        core = self.core
        for shared in self.sharing(axis):
            core = core / (factors if self.diagonal else factors.reshape(-1, *[1] * (core.ndim - shared - 1)))
        return replace(self.with_loadings(axis, self.loadings[axis] * factors), core=core)

    def reordered(self, axes: Sequence[int], order: Array) -> Self:
        """Put component `order[r]` in place r. Names stay in their places."""
        core = self.core[order] if self.diagonal else self.core
        for shared in [] if self.diagonal else [shared for axis in axes for shared in self.sharing(axis)]:
            core = core.take(order, shared)
        loadings = {axis: matrix[:, order] if axis in axes else matrix for axis, matrix in self.loadings.items()}
        return replace(self, core=core, loadings=loadings)

    def turned(self, axis: int, turn: Array) -> Self:
        """Multiply one mode's loadings by a non-singular matrix, and counter-rotate the core."""
        core, inverse = self.full_core, np.linalg.inv(turn).T
        for shared in self.sharing(axis):
            core = mode_product(core, inverse, shared)
        return replace(self.with_loadings(axis, self.loadings[axis] @ turn), core=core)

    def taken(self, axis: int, levels: Array) -> Self:
        """The solution for these levels of one mode."""
        if axis in self.loadings:
            return self.with_loadings(axis, self.loadings[axis][levels])
        return replace(self, core=self.core.take(levels, axis))

    def padded(self) -> Self:
        """With one more component, which is 0 throughout."""
        loadings = {axis: np.pad(matrix, [(0, 0), (0, 1)]) for axis, matrix in self.loadings.items()}
        grown = min(self.core.ndim, 2)
        core = np.pad(self.core, [(0, 0)] * (self.core.ndim - grown) + [(0, 1)] * grown)
        return replace(self, core=core, loadings=loadings)

    def with_own_scale(self) -> Self:
        """From loadings of length 1 to the family's own convention, if it has another."""
        return self

    def free_signs(self, axis: int, signs: Array) -> Array:
        """The changes of sign that are allowed in one mode, given those that are wanted."""
        return signs

    def flips_alone(self, axis: int) -> bool:
        """Whether one column of this mode can change sign, with only the core following."""
        return len(self.sharing(axis)) == 1

    def with_planes(self, axes: Sequence[int]) -> Self:
        """Note that a rotation has paired the components of these two modes."""
        return self

    def planes(self, first: int, second: int) -> Array:
        """The core as a stack of matrices for the components of two modes."""
        core = np.moveaxis(self.core, (first, second), (-2, -1))
        return core.reshape(-1, *core.shape[-2:])

    @property
    def plane_axes(self) -> tuple[int, int]:
        """The modes whose components span the frontal planes: by default, the first two that are reduced."""
        first, second, *_ = self.loadings
        return first, second

    def plane_names(self, axes: Sequence[int], labels: Sequence[Sequence[str]]) -> list[str]:
        """A name for each of the `planes` of these two axes."""
        entries = [self.entries(other, labels) for other in range(self.ways) if other not in axes]
        return [":".join(cell) for cell in product(*entries)]

    def joint_plot(self, axes: Sequence[int], plane: Array) -> tuple[Array, Array]:
        """Coordinates of two modes' levels whose inner products are G Cₖ H′, with equal spread in both."""
        rows, columns = (np.linalg.qr(self.loadings[axis]) for axis in axes)
        left, values, right = np.linalg.svd(rows.R @ plane @ columns.R.T, full_matrices=False)
        points, balance = rows.Q @ left, (len(rows.Q) / len(columns.Q)) ** 0.25
        roots = np.sqrt(values) * np.where((points**3).sum(axis=0) < 0, -1, 1)
        return balance * points * roots, columns.Q @ right.T * roots / balance

    def common_core(self, axis: int) -> Array:
        """What the core's slices along a mode that is not reduced have in common."""
        return np.asarray(self.core.mean(axis=axis, keepdims=True))

    def grams(self, metrics: Mapping[int, Array]) -> dict[int, Array]:
        """A′A for each axis that has loadings, in the metric of that axis."""
        factors = {axis: matrix for axis, matrix in enumerate(self.factors) if matrix is not None}
        return {axis: matrix.T @ in_metric(matrix, metrics.get(axis)) for axis, matrix in factors.items()}

    def sizes(self, axis: int, metrics: Mapping[int, Array]) -> Array:
        """The sum of squares of what each component of one mode adds to the model."""
        grams = self.grams(metrics)
        if self.diagonal:
            return np.asarray(self.core**2 * np.prod([np.diag(gram) for gram in grams.values()], axis=0))
        sizes = []
        for shared in self.sharing(axis):
            others = project(self.core, {other: gram for other, gram in grams.items() if other != shared})
            sizes.append(np.vecdot(unfold(others, shared), unfold(self.core, shared)) * np.diag(grams[shared]))
        return np.asarray(np.mean(sizes, axis=0).clip(0))

    def peaks(self, axis: int, sizes: Mapping[int, Array]) -> Array:
        """Levels × components: of all that a component adds to a level's cells, the value farthest from 0.

        `sizes` has, for some axes, a factor per level by which the cells are multiplied first.
        """
        factors = [matrix * np.reshape(sizes.get(n, 1.0), (-1, 1)) for n, matrix in sorted(self.loadings.items())]
        own = factors[axis]
        if self.diagonal:
            others = [farthest_from_zero(matrix) for other, matrix in enumerate(factors) if other != axis]
            return np.asarray(own * self.core * np.prod(others, axis=0))
        factors[axis] = np.eye(own.shape[1])
        return np.asarray(own * farthest_from_zero(unfold(rebuild(self.core, factors), axis).T))

    def scores(self, axis: int, labels: Sequence[Sequence[str]]) -> tuple[Array, list[str]]:
        """What the model has for each level of a mode, with column names.

        That is the loadings or, where the mode is not reduced, its slices of the core.
        """
        if axis in self.loadings:
            return self.loadings[axis], list(self.names[axis])
        entries = [self.entries(other, labels) for other in range(self.ways) if other != axis]
        return unfold(self.core, axis), [":".join(cell) for cell in product(*entries)]

    def with_scores(self, axis: int, scores: Array) -> Self:
        """The inverse of `scores`."""
        if axis in self.loadings:
            return self.with_loadings(axis, scores)
        return replace(self, core=np.moveaxis(scores.reshape(np.moveaxis(self.core, axis, 0).shape), 0, axis))

    def new_scores(self, axis: int, data: LabelledArray, loss: Loss, weight: float) -> Array | None:
        """Scores of new levels, whose cells all have this `weight`, where more than the scores must be fitted."""
        return None

    def scores_from_core(self, system: Array, right: Array) -> Array | None:
        """A new slice's scores from the normal equations for its core, where the two are not the same thing."""
        return None

    def entries(self, axis: int, labels: Sequence[Sequence[str]]) -> Sequence[str]:
        """The names along one axis of the core."""
        return self.names.get(self.owner(axis), labels[axis])

    def core_cells(self, modes: Sequence[str], labels: Sequence[Sequence[str]]) -> dict[str, list[str]]:
        """A column of names per mode, with a row for each stored cell of the core."""
        entries = {mode: list(self.entries(axis, labels)) for axis, mode in enumerate(modes)}
        return entries if self.diagonal else crossed(entries)


def farthest_from_zero(matrix: Array) -> Array:
    """Per column, the entry of the greatest size, with its sign."""
    return np.asarray(matrix[np.abs(matrix).argmax(axis=0), np.arange(matrix.shape[1])])


def in_metric(matrix: Array, metric: Array | None) -> Array:
    """The metric times `matrix`."""
    if metric is None:
        return matrix
    return np.asarray(metric[:, None] * matrix if metric.ndim == 1 else metric @ matrix)

"""The one solution type: a core, multiplied in each mode by that mode's loadings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from mlinc.algebra.products import Array, mode_product, project, superdiagonal, unfold
from mlinc.solvers.driver import Search


@dataclass(frozen=True)
class Block:
    """Components that can be reordered among themselves, and if `turns` also rotated, at no cost in fit."""

    axes: tuple[int, ...]
    columns: tuple[int, ...]
    turns: bool


@dataclass(frozen=True, eq=False)
class Bias:
    """Factors for the rows and the columns: of the model, or if `on_data` of the data."""

    rows: Array
    columns: Array
    on_data: bool

    @property
    def cells(self) -> Array:
        return np.outer(self.rows, self.columns)


@dataclass(frozen=True, eq=False)
class Solution:
    """`loadings` and `names` are by axis, and lack the modes that are not reduced and the second of a pair.

    A core that is a vector is superdiagonal.
    """

    core: Array
    loadings: Mapping[int, Array]
    names: Mapping[int, Sequence[str]]
    paired: bool
    search: Search
    unit: float  # the sum of squares of which the search's losses are shares
    ss_total: float
    ss_residual: float
    bias: Bias | None = None
    slice_weights: Array | None = None  # the Dₖ of weighted DEDICOM
    completed: Array | None = None  # the data with fitted values in their gaps
    residual_roots: tuple[Array, Array] | None = None  # for covariances: the stand-in for the data, and its residual
    planes: tuple[int, ...] = ()  # the two axes whose planes of the core were rotated toward diagonal
    tied: tuple[tuple[int, ...], ...] = ()  # sets of components that `across` lets change sign only together
    carrier: int | None = None  # the axis whose loadings carry the scale, so that its ties hold as written

    @property
    def diagonal(self) -> bool:
        return self.core.ndim == 1

    @property
    def ways(self) -> int:
        return len(self.loadings) + self.paired if self.diagonal else self.core.ndim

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

    @property
    def relations(self) -> Array:
        """The R of weighted DEDICOM, whose core holds Dₖ R Dₖ."""
        assert self.slice_weights is not None
        pairs = self.slice_weights[:, :, None] * self.slice_weights[:, None]
        return np.asarray((self.core * pairs).sum(axis=0) / (pairs**2).sum(axis=0).clip(1e-300))

    def owner(self, axis: int) -> int:
        return axis - (self.paired and axis == self.ways - 1)

    def sharing(self, axis: int) -> list[int]:
        """The axes that use these loadings."""
        return [axis, axis + 1] if self.paired and axis == self.ways - 2 else [axis]

    def with_loadings(self, axis: int, matrix: Array) -> "Solution":
        return replace(self, loadings={**self.loadings, axis: matrix})

    def rescaled(self, axis: int, factors: Array) -> "Solution":
        """Multiply the columns of one mode's loadings, and divide the core to match."""
        core = self.core
        for shared in self.sharing(axis):
            core = core / (factors if self.diagonal else factors.reshape(-1, *[1] * (core.ndim - shared - 1)))
        return replace(self.with_loadings(axis, self.loadings[axis] * factors), core=core)

    def reordered(self, axes: Sequence[int], order: Array) -> "Solution":
        """Put component `order[r]` in place r. Names stay in their places."""
        core = self.core[order] if self.diagonal else self.core
        for shared in [] if self.diagonal else [shared for axis in axes for shared in self.sharing(axis)]:
            core = core.take(order, shared)
        loadings = {axis: matrix[:, order] if axis in axes else matrix for axis, matrix in self.loadings.items()}
        weights = None if self.slice_weights is None else self.slice_weights[:, order]
        return replace(self, core=core, loadings=loadings, slice_weights=weights)

    def turned(self, axis: int, turn: Array) -> "Solution":
        """Multiply one mode's loadings by a non-singular matrix, and counter-rotate the core."""
        core, inverse = self.full_core, np.linalg.inv(turn).T
        for shared in self.sharing(axis):
            core = mode_product(core, inverse, shared)
        return replace(self.with_loadings(axis, self.loadings[axis] @ turn), core=core)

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

    def scores(self, axis: int, labels: Sequence[Sequence[str]]) -> tuple[Array, list[str]]:
        """What the model has for each level of a mode, with column names.

        That is the loadings or, where the mode is not reduced, its slice weights or its slices of the core.
        """
        if axis in self.loadings:
            return self.loadings[axis], list(self.names[axis])
        if self.slice_weights is not None:
            return self.slice_weights, list(self.names[1])
        entries = [self.entries(other, labels) for other in range(self.ways) if other != axis]
        return unfold(self.core, axis), [":".join(cell) for cell in product(*entries)]

    def with_scores(self, axis: int, scores: Array) -> "Solution":
        """The inverse of `scores`."""
        if axis in self.loadings:
            return self.with_loadings(axis, scores)
        if self.slice_weights is not None:
            return replace(self, core=self.relations * scores[:, :, None] * scores[:, None], slice_weights=scores)
        return replace(self, core=np.moveaxis(scores.reshape(np.moveaxis(self.core, axis, 0).shape), 0, axis))

    def entries(self, axis: int, labels: Sequence[Sequence[str]]) -> Sequence[str]:
        """The names along one axis of the core."""
        return self.names.get(self.owner(axis), labels[axis])


def in_metric(matrix: Array, metric: Array | None) -> Array:
    """The metric times `matrix`."""
    if metric is None:
        return matrix
    return np.asarray(metric[:, None] * matrix if metric.ndim == 1 else metric @ matrix)

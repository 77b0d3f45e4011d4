"""A DEDICOM solution, with what it has beyond a core and loadings: biases and slice weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import Window, everything
from mlinc.fitting.solution import Solution


@dataclass(frozen=True, eq=False)
class Bias:
    """Factors for the rows and the columns: of the model, or if `on_data` of the data."""

    rows: Array
    columns: Array
    on_data: bool

    def cells(self, where: Window) -> Array:
        return np.outer(self.rows[where[-2]], self.columns[where[-1]])


@dataclass(frozen=True, eq=False)
class DedicomSolution(Solution):
    """With `slice_weights`, which are the diagonals of the Dₖ as slices × types, the core holds Dₖ R Dₖ."""

    bias: Bias | None = None
    slice_weights: Array | None = None

    @property
    def relations(self) -> Array:
        """The R that the slices weigh."""
        assert self.slice_weights is not None
        pairs = self.slice_weights[:, :, None] * self.slice_weights[:, None]
        return np.asarray((self.core * pairs).sum(axis=0) / (pairs**2).sum(axis=0).clip(1e-300))

    @property
    def multilinear(self) -> bool:
        return self.bias is None

    def extras(self) -> dict[str, Any]:
        extras: dict[str, Any] = {"bias_on_data": bool(self.bias and self.bias.on_data)}
        if self.bias:
            extras["bias"] = np.array([self.bias.rows, self.bias.columns])
        if self.slice_weights is not None:
            extras["slice_weights"] = self.slice_weights
        return extras

    def fitted(self, where: Window | None = None) -> Array:
        cells = super().fitted(where)
        if self.bias and not self.bias.on_data:
            return np.asarray(cells * self.bias.cells(where or everything(self.ways)))
        return cells

    def data_factors(self, where: Window) -> Array | None:
        return self.bias.cells(where) if self.bias and self.bias.on_data else None

    def reordered(self, axes: Sequence[int], order: Array) -> Self:
        moved = super().reordered(axes, order)
        return moved if self.slice_weights is None else replace(moved, slice_weights=self.slice_weights[:, order])

    def taken(self, axis: int, levels: Array) -> Self:
        sample = super().taken(axis, levels)
        return sample if self.slice_weights is None else replace(sample, slice_weights=self.slice_weights[levels])

    def padded(self) -> Self:
        if self.slice_weights is None:
            return super().padded()
        return replace(super().padded(), slice_weights=np.pad(self.slice_weights, [(0, 0), (0, 1)]))

    def common_core(self, axis: int) -> Array:
        return super().common_core(axis) if self.slice_weights is None else self.relations[None]

    def scores(self, axis: int, labels: Sequence[Sequence[str]]) -> tuple[Array, list[str]]:
        if axis in self.loadings or self.slice_weights is None:
            return super().scores(axis, labels)
        return self.slice_weights, list(self.names[1])

    def with_scores(self, axis: int, scores: Array) -> Self:
        if axis in self.loadings or self.slice_weights is None:
            return super().with_scores(axis, scores)
        return replace(self, core=self.relations * scores[:, :, None] * scores[:, None], slice_weights=scores)

    def scores_from_core(self, system: Array, right: Array) -> Array | None:
        return None if self.slice_weights is None else _slice_weights(self, system, right)


def _slice_weights(solution: DedicomSolution, system: Array, right: Array) -> Array:
    """The D of D R D, from the normal equations for a free core, tried from each fitted slice's weights."""
    from scipy.optimize import minimize

    assert solution.slice_weights is not None
    relations = solution.relations
    unit = float(relations.ravel() @ system @ relations.ravel())

    def misfit(weights: Array) -> tuple[float, Array]:
        core = (relations * np.outer(weights, weights)).ravel()
        pull = 2 * (system @ core - right).reshape(relations.shape) * relations
        return float(core @ (system @ core - 2 * right)) / unit, (pull + pull.T) @ weights / unit

    fits = [minimize(misfit, start, jac=True, options={"gtol": 1e-12}) for start in solution.slice_weights[:20]]
    best = min(fits, key=lambda fit: fit.fun).x
    return np.asarray(best if best @ solution.slice_weights.mean(axis=0) >= 0 else -best)

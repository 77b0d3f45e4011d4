"""An array whose unlisted cells are 0. Its kernels take time in proportion to the listed cells."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import Any, Self

import numpy as np

from mlinc.algebra import products
from mlinc.algebra.products import Array, Factors
from mlinc.algebra.sparse_runs import Runs
from mlinc.algebra.storage import Cellwise, unstreamable
from mlinc.algebra.subspaces import SMALL
from mlinc.algebra.tensor import Dense, Kernel, Step, Tensor, everything
from mlinc.errors import Key

ROOM = 1 << 24  # cells of a dense result that may be held beside a sparse array: 134 MB
WORTH_FILLING = 1 << 22  # cells of a projection, up to which its products are quicker than those of the listed cells


class _Unfilled(Tensor):
    """What a sparse array and its projections have in common: their cells are written out only if they are few."""

    sparse = True

    def has_room_for(self, cells: int) -> bool:
        return cells <= ROOM

    def holds_whole(self, axis: int) -> bool:
        return True

    def filled_if_small(self) -> Tensor:
        return Dense(self.project({})) if self.size <= SMALL else self

    def dense(self) -> Array:
        return self.project({}) / self.gain

    def fold(self, kernel: Kernel, joins: Sequence[int | None]) -> list[Array]:
        self.require_room_for(self.size, ("data",), "this job")
        return list(kernel(self.dense(), everything(len(self.shape))))

    def mapped(self, step: Step) -> Self:
        raise unstreamable(("data",), "a change to the unlisted cells")

    def diagonal(self) -> Array:
        return Dense(self.dense()).diagonal()

    def reduced(self, bases: Mapping[int, Array]) -> Tensor:
        if not bases or prod(_projected_shape(self.shape, bases)) <= WORTH_FILLING:
            return super().reduced(bases)
        small: Tensor = self
        for axis, basis in bases.items():
            small = small.shrink(axis, basis)
        small.outside = max(self.total - small.squares, 0.0)
        return small

    def residual(self, core: Array, factors: Factors) -> float:
        """‖x − m‖² as ‖x‖² − 2 x′m + ‖m‖², where the cells are too many to be visited."""
        if self.size <= SMALL:
            return super().residual(core, factors)
        given = {axis: factor for axis, factor in enumerate(factors) if factor is not None}
        if core.ndim == 1:
            return max(self._residual_of_products(core, list(given.values())), 0.0) + self.outside
        model = products.project(core, {axis: factor.T @ factor for axis, factor in given.items()})
        return max(self.total + float(np.vdot(core, model - 2 * self.project(given))), self.outside)

    def _residual_of_products(self, weights: Array, factors: Sequence[Array]) -> float:
        axis, right = next(self.mttkrps([factor[None] for factor in factors], fixed=True))
        inner = (right[0] * factors[axis]).sum(axis=0) @ weights
        return float(self.gain**2 * self.squares - 2 * inner + _model_squares(weights, factors))


@dataclass(eq=False)
class Sparse(_Unfilled):
    """`values[n]` stands at `[index[n] for index in cells]`. No cell is listed twice."""

    shape: tuple[int, ...]
    cells: tuple[Array, ...]
    values: Array
    _runs: dict[int, Runs] = field(default_factory=dict, init=False, repr=False)
    _fibres: dict[tuple[int, ...], Array] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def squares(self) -> float:
        return float(self.values @ self.values)

    @cached_property
    def slices(self) -> list[Any]:
        """Of square slices: one SciPy matrix per level of the leading mode, if there is one."""
        from scipy.sparse import csr_array

        count, length = prod(self.shape[:-2]), self.shape[-1]
        rows = self.cells[-2] + (self.cells[0] * length if len(self.shape) == 3 else 0)
        stacked = csr_array((self.values, (rows, self.cells[-1])), shape=(count * length, length))
        return [stacked[index * length : (index + 1) * length] for index in range(count)]

    def without_diagonal(self) -> "Sparse":
        kept = self.cells[-2] != self.cells[-1]
        return Sparse(self.shape, tuple(index[kept] for index in self.cells), self.values[kept])

    def take(self, axis: int, levels: Array) -> "Sparse":
        places = np.full(self.shape[axis], -1)
        places[levels] = np.arange(len(levels))
        kept = places[self.cells[axis]] >= 0
        cells = [index[kept] for index in self.cells]
        cells[axis] = places[cells[axis]]
        return Sparse((*self.shape[:axis], len(levels), *self.shape[axis + 1 :]), tuple(cells), self.values[kept])

    def cellwise(self, function: Cellwise, *operands: Array, overwrite: bool = False) -> "Sparse":
        at_cells = [np.broadcast_to(operand, self.shape)[self.cells] for operand in operands]
        return replace(self, values=function(self.values, *at_cells))

    def sums(self, axes: tuple[int, ...], functions: Sequence[Cellwise]) -> list[Array]:
        shape = [1 if axis in axes else size for axis, size in enumerate(self.shape)]
        places = np.ravel_multi_index(self.cells, shape, mode="clip")
        return [np.bincount(places, function(self.values), prod(shape)).reshape(shape) for function in functions]

    def symmetrized(self, key: Key) -> "Sparse":
        mirror = (*self.cells[:-2], self.cells[-1], self.cells[-2])
        both = np.concatenate([np.ravel_multi_index(cells, self.shape) for cells in (self.cells, mirror)])
        places, group = np.unique(both, return_inverse=True)
        return Sparse(self.shape, np.unravel_index(places, self.shape), np.bincount(group, np.tile(self.values, 2)) / 2)

    def dense(self) -> Array:
        values = np.zeros(self.shape)
        values[self.cells] = self.values
        return values

    def runs(self, axis: int) -> Runs:
        if axis not in self._runs:
            self._runs[axis] = Runs.of(self.cells, self.values, axis, self.shape[axis])
        return self._runs[axis]

    def model_at_cells(self, weights: Array, factors: Sequence[Array]) -> Array:
        """The values that a sum of outer products has in the listed cells."""
        model = np.zeros(len(self.values), weights.dtype)
        for r, weight in enumerate(weights):
            model += reduce(np.multiply, (factor[index, r] for factor, index in zip(factors, self.cells)), weight)
        return model

    def _residual_of_products(self, weights: Array, factors: Sequence[Array]) -> float:
        """Only the unlisted cells' part is found by subtraction, and that with all the digits that the machine has."""
        weights, factors = weights.astype(np.longdouble), [factor.astype(np.longdouble) for factor in factors]
        model = self.model_at_cells(weights, factors)
        unlisted = _model_squares(weights, factors) - (model**2).sum()
        return float(((self.gain * self.values - model) ** 2).sum() + max(unlisted, 0))

    def mttkrps(self, factors: Sequence[Array], *, fixed: bool = False) -> Iterator[tuple[int, Array]]:
        return ((axis, self.gain * self.runs(axis).mttkrp(factors)) for axis in products.sweep_order(self.shape))

    def project(self, matrices: Mapping[int, Array]) -> Array:
        if not matrices:
            return self.gain * self.dense()
        from scipy.sparse import coo_array

        *others, widest = sorted(matrices, key=lambda axis: matrices[axis].shape[1])
        kept = [axis for axis in range(len(self.shape)) if axis not in matrices]
        places, order = (self._places(kept), self.cells[widest]), [*others, *kept, widest]
        shape = prod(self.shape[axis] for axis in kept), self.shape[widest]
        unfolded, last = coo_array((self.values, places), shape=shape), self.gain * matrices[widest]
        layers = [layer @ last for layer in self._contracted(unfolded, {n: matrices[n] for n in others})]
        sizes = _projected_shape(self.shape, matrices)
        return np.ascontiguousarray(np.reshape(layers, [sizes[axis] for axis in order]).transpose(np.argsort(order)))

    def shrink(self, axis: int, matrix: Array) -> Tensor:
        return _shrunk(self, {axis: matrix}, self.gain)

    def gram(self, axis: int, probe: Array | None = None) -> Array:
        return self.gain**2 * self.projected_gram({}, axis, probe)

    def projected_gram(self, matrices: Mapping[int, Array], axis: int, probe: Array | None) -> Array:
        """`gram` of the stored cells, after mode products on some other axes."""
        layers = self._contracted(self._unfolded(axis, matrices), matrices)
        return np.asarray(sum((x @ x.T).toarray() if probe is None else x @ (x.T @ probe) for x in layers))

    def projected_squares(self, matrices: Mapping[int, Array]) -> float:
        """The sum of squares of the stored cells after these mode products."""
        axis = max(matrices, key=lambda axis: matrices[axis].shape[1])
        others = {other: matrix for other, matrix in matrices.items() if other != axis}
        layers = self._contracted(self._unfolded(axis, others), others)
        return sum(products.sum_of_squares(x.T @ column) for x in layers for column in matrices[axis].T)

    def _places(self, axes: Sequence[int]) -> Array:
        """Each cell's place among all combinations of the levels of these axes."""
        places = np.zeros(len(self.values), np.int64)
        for axis in axes:
            places = places * self.shape[axis] + self.cells[axis]
        return places

    def _unfolded(self, axis: int, summed: Mapping[int, Array]) -> Any:
        """Levels × fibres, as a SciPy matrix. Empty fibres are left out, and the `summed` axes are added up."""
        from scipy.sparse import coo_array

        rest = tuple(other for other in range(len(self.shape)) if other != axis and other not in summed)
        if rest not in self._fibres:
            self._fibres[rest] = np.unique(self._places(rest), return_inverse=True)[1]
        fibres = self._fibres[rest]
        return coo_array((self.values, (self.cells[axis], fibres)), shape=(self.shape[axis], fibres.max(initial=0) + 1))

    def _contracted(self, unfolded: Any, matrices: Mapping[int, Array]) -> Iterator[Any]:
        """For each choice of one column per matrix, `unfolded` with every cell multiplied by its entries in them."""
        for columns in product(*(np.ascontiguousarray(matrix.T) for matrix in matrices.values())):
            entries = (column[self.cells[axis]] for axis, column in zip(matrices, columns))
            unfolded.data = reduce(np.multiply, entries, self.values)
            yield unfolded


class Projected(_Unfilled):
    """A sparse array after mode products with `matrices`, where the result is too large to be formed."""

    def __init__(self, source: Sparse, matrices: Mapping[int, Array]) -> None:
        self.source, self.matrices, self.shape = source, matrices, _projected_shape(source.shape, matrices)

    @cached_property
    def squares(self) -> float:
        return self.source.projected_squares(self.matrices)

    def _followed_by(self, later: Mapping[int, Array]) -> dict[int, Array]:
        return {**self.matrices, **{n: self.matrices[n] @ m if n in self.matrices else m for n, m in later.items()}}

    def take(self, axis: int, levels: Array) -> Self:
        raise unstreamable(("data",), "a choice of projected levels")

    def project(self, matrices: Mapping[int, Array]) -> Array:
        return self.gain / self.source.gain * self.source.project(self._followed_by(matrices))

    def shrink(self, axis: int, matrix: Array) -> Tensor:
        return _shrunk(self.source, self._followed_by({axis: matrix}), self.gain)

    def gram(self, axis: int, probe: Array | None = None) -> Array:
        others, own = {n: matrix for n, matrix in self.matrices.items() if n != axis}, self.matrices.get(axis)
        if own is None:
            return self.gain**2 * self.source.projected_gram(others, axis, probe)
        return self.gain**2 * own.T @ self.source.projected_gram(others, axis, own if probe is None else own @ probe)

    def mttkrps(self, factors: Sequence[Array], *, fixed: bool = False) -> Iterator[tuple[int, Array]]:
        for axis in products.sweep_order(self.shape):
            whole = [self.matrices[n] @ factor if n in self.matrices else factor for n, factor in enumerate(factors)]
            right = self.gain * self.source.runs(axis).mttkrp(whole)
            yield axis, self.matrices[axis].T @ right if axis in self.matrices else right


def _shrunk(source: Sparse, matrices: Mapping[int, Array], gain: float) -> Tensor:
    """`gain` times the stored cells of `source`, after these mode products."""
    first = next(iter(matrices))
    lazy = Projected(source, {**matrices, first: gain * matrices[first]})
    return Dense(lazy.project({})) if lazy.size <= WORTH_FILLING else lazy


def _projected_shape(shape: Sequence[int], matrices: Mapping[int, Array]) -> tuple[int, ...]:
    return tuple(matrices[axis].shape[1] if axis in matrices else size for axis, size in enumerate(shape))


def _model_squares(weights: Array, factors: Sequence[Array]) -> Any:
    return weights @ reduce(np.multiply, [factor.T @ factor for factor in factors]) @ weights

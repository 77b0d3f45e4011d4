"""An array as the solvers see it: through a few kernels, wherever its cells are kept."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Self

import numpy as np

from mlinc.algebra import products
from mlinc.algebra.products import PIECE, Array, Factors
from mlinc.algebra.storage import Cellwise, Storage, unstreamable
from mlinc.algebra.threads import in_threads, pieces
from mlinc.errors import InputError, Key

Window = tuple[slice, ...]
Kernel = Callable[[Array, Window], Sequence[Array]]
Step = Callable[[Array, Window], Array]

# Below this share of the total, a loss found by subtraction has too few digits and is summed cell by cell.
NEAR_EXACT = 1e-5


class Tensor(Storage):
    """The array `gain` × cells, to whose every loss `outside` is added.

    `outside` is the sum of squares that a projection has left behind. It keeps losses on a projected
    array equal to those on the whole.
    """

    cut: int = 0  # the axis along which blocks are cut
    gain: float = 1.0
    outside: float = 0.0

    @property
    def total(self) -> float:
        return self.gain**2 * self.squares + self.outside

    @abstractmethod
    def fold(self, kernel: Kernel, joins: Sequence[int | None]) -> list[Array]:
        """Run `kernel` on each block of stored cells. Each output is summed, or joined along its `joins` axis."""

    @abstractmethod
    def mapped(self, step: Step) -> Self:
        """The array with `step` applied to each block."""

    @abstractmethod
    def diagonal(self) -> Array:
        """Of square slices, the diagonal of the stored cells, summed over the slices."""

    @abstractmethod
    def project(self, matrices: Mapping[int, Array]) -> Array:
        """Mode products with the given matrices (levels × columns)."""

    @abstractmethod
    def shrink(self, axis: int, matrix: Array) -> "Tensor":
        """One mode product, for further kernels to share."""

    @abstractmethod
    def gram(self, axis: int, probe: Array | None = None) -> Array:
        """See `products.gram`."""

    @abstractmethod
    def mttkrps(self, factors: Sequence[Array], *, fixed: bool = False) -> Iterator[tuple[int, Array]]:
        """See `products.mttkrps`. With `fixed`, the caller promises to leave the factors alone."""

    def overwritten(self, step: Step) -> Self:
        """Like `mapped`, but free to reuse the memory. This array must not be used again."""
        return self.mapped(step)

    def cellwise(self, function: Cellwise, *operands: Array, overwrite: bool = False) -> Self:
        step = partial(_cellwise, function, operands)
        return self.overwritten(step) if overwrite else self.mapped(step)

    def sums(self, axes: tuple[int, ...], functions: Sequence[Cellwise]) -> list[Array]:
        return self.fold(partial(_sums, axes, functions), [None if self.cut in axes else self.cut] * len(functions))

    def symmetrized(self, key: Key) -> Self:
        if self.cut >= len(self.shape) - 2:  # no block holds both a cell and its mirror image
            raise unstreamable(key)
        return self.mapped(_symmetrized)

    def holds_whole(self, axis: int) -> bool:
        """Whether all levels of `axis` can be had at once, as its Gram matrix needs."""
        return self.in_memory or axis != self.cut

    def filled_if_small(self) -> "Tensor":
        """A small sparse array with its zeros written out, so that it gives the very numbers of a dense one."""
        return self

    def surveyed_squares(self) -> Sequence[Array] | None:
        """Per mode, each level's sum of squares, if a pass over a stream has already found them."""
        return None

    def normalised(self, total: float | None = None) -> Self:
        """The same array with a total of 1. Under cell weights, the caller says what its `total` is now."""
        total, scaled = usable_total(self.total if total is None else total), copy(self)
        scaled.gain, scaled.outside = self.gain / total**0.5, self.outside / total
        return scaled

    def reduced(self, bases: Mapping[int, Array]) -> "Tensor":
        """Project on orthonormal bases (the CANDELINC theorem), keeping count of what is left outside."""
        if not bases:
            return self
        small = Dense(self.project(bases))
        small.outside = self.total - small.squares
        if small.outside < NEAR_EXACT * self.total:
            small.outside = self.residual(small.values, [bases.get(axis) for axis in range(len(self.shape))])
        return small

    def residual(self, core: Array, factors: Factors) -> float:
        """The loss of a model, summed cell by cell."""
        (squares,) = self.fold(partial(_residual, core / self.gain, factors), [None])
        return self.gain**2 * float(squares) + self.outside


class Dense(Tensor):
    """An array in memory."""

    in_memory = True

    def __init__(self, values: Array) -> None:
        self.values = np.ascontiguousarray(values, dtype=float)
        self.shape = values.shape

    @cached_property
    def squares(self) -> float:
        return products.sum_of_squares(self.values)

    @property
    def incomplete(self) -> bool:
        return bool(np.isnan(self.squares))

    def _windows(self) -> list[Window]:
        return [window(self.shape, 0, rows) for rows in pieces(self.shape[0], self.size // PIECE)]

    def fold(self, kernel: Kernel, joins: Sequence[int | None]) -> list[Array]:
        return gather(in_threads(lambda where: kernel(self.values[where], where), self._windows()), joins)

    def mapped(self, step: Step) -> "Dense":
        return Dense(self.values.copy()).overwritten(step)

    def overwritten(self, step: Step) -> "Dense":
        for where in self._windows():
            self.values[where] = step(self.values[where], where)
        return Dense(self.values)

    def diagonal(self) -> Array:
        return np.asarray(np.diagonal(self.values, 0, -2, -1).reshape(-1, self.shape[-1]).sum(axis=0))

    def take(self, axis: int, levels: Array) -> "Dense":
        return Dense(self.values.take(levels, axis))

    def symmetrized(self, key: Key) -> "Dense":
        return Dense(_symmetrized(self.values, ()))

    def project(self, matrices: Mapping[int, Array]) -> Array:
        small = products.project(self.values, matrices)
        return self.gain * small if not matrices else np.multiply(small, self.gain, out=small)

    def shrink(self, axis: int, matrix: Array) -> "Dense":
        return Dense(products.mode_product(self.values, self.gain * matrix, axis))

    def gram(self, axis: int, probe: Array | None = None) -> Array:
        return self.gain**2 * products.gram(self.values, axis, probe)

    def mttkrps(self, factors: Sequence[Array], *, fixed: bool = False) -> Iterator[tuple[int, Array]]:
        return ((axis, self.gain * product) for axis, product in products.mttkrps(self.values, factors))


def too_few_digits(loss: Array, terms: Array) -> Array:
    """Whether a loss that was found by subtraction must be summed again. `terms` is the size of what cancelled.

    NEAR_EXACT leaves room for terms of up to a hundred times the total.
    """
    return np.asarray(loss < NEAR_EXACT * np.maximum(1, terms / 100))


def usable_total(squares: float) -> float:
    """Refuse a sum of squares that cannot be scaled to 1."""
    if squares == 0:
        raise InputError(
            "every cell that counts is 0, so there is nothing to fit. Check data and preprocess.", ("data",)
        )
    if not 1e-200 < squares < 1e200:
        raise InputError("the numbers are too large or too small to be squared. Change their unit.", ("data",))
    return squares


def window(shape: Sequence[int], axis: int, rows: slice) -> Window:
    return tuple(rows if other == axis else slice(None) for other in range(len(shape)))


def everything(ways: int) -> Window:
    return (slice(None),) * ways


def part_of(broadcast: Array, where: Window) -> Array:
    """The part of an array, with length 1 on some axes, that broadcasts against a block."""
    return broadcast[tuple(rows if length > 1 else slice(None) for rows, length in zip(where, broadcast.shape))]


def rebuild_block(core: Array, factors: Factors, where: Window) -> Array:
    """One block of `products.rebuild`."""
    if core.ndim > 1:
        core = core[tuple(rows if factor is None else slice(None) for rows, factor in zip(where, factors))]
    return products.rebuild(core, [None if factor is None else factor[rows] for rows, factor in zip(where, factors)])


def gather(results: Iterable[Sequence[Array]], joins: Sequence[int | None]) -> list[Array]:
    """Combine the outputs of a kernel, in order, so that rounding is the same wherever it ran."""
    kept: list[list[Array]] = [[] for _ in joins]
    for outputs in results:
        for parts, join, output in zip(kept, joins, outputs):
            parts.append(parts.pop() + output if parts and join is None else output)
    return [parts[0] if len(parts) == 1 else np.concatenate(parts, join) for parts, join in zip(kept, joins)]


def _residual(core: Array, factors: Factors, block: Array, where: Window) -> list[Array]:
    difference = (rebuild_block(core, factors, where) - block).reshape(-1)
    return [np.asarray(difference @ difference)]


def _cellwise(function: Cellwise, operands: Sequence[Array], block: Array, where: Window) -> Array:
    return np.asarray(function(block, *(part_of(operand, where) for operand in operands)))


def _sums(axes: tuple[int, ...], functions: Sequence[Cellwise], block: Array, where: Window) -> list[Array]:
    return [function(block).sum(axis=axes, keepdims=True, dtype=float) for function in functions]


def _symmetrized(block: Array, where: Window) -> Array:
    return np.where(np.isnan(block), block.mT, np.where(np.isnan(block.mT), block, (block + block.mT) / 2))

"""An array that is read block by block, on this machine or on a cluster."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, Protocol

import numpy as np

from mlinc.algebra import products
from mlinc.algebra.products import Array
from mlinc.algebra.storage import Mapper as Mapper
from mlinc.algebra.subspaces import SMALL, contains
from mlinc.algebra.tensor import Dense, Kernel, Step, Tensor, Window, gather, window
from mlinc.algebra.threads import in_threads, pieces

BLOCKS_PER_TASK = 32
WORKING_COPIES = 6  # of a block, that a thread may hold at once


class Store(Protocol):
    """Cells on disk. A store is pickled to reach a worker, so it holds no open file."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def cut(self) -> int:
        """The axis along which blocks can be read quickly."""

    def read(self, where: Window) -> Array: ...

    def reject(self, block: Array, where: Window) -> None:
        """Raise an error that names a cell of the block that is not finite, if it has one."""


@dataclass(frozen=True)
class Blocks:
    """How to make each block: read `rows` levels, then apply the steps."""

    store: Store
    rows: int
    steps: tuple[Step, ...] = ()

    @property
    def block_bytes(self) -> int:
        """Of a block as it is read from disk, before any levels are dropped."""
        store = self.store
        if isinstance(store, Cropped):
            return store.whole.block_bytes
        return 8 * self.rows * prod(store.shape) // store.shape[store.cut]

    def take(self, axis: int, levels: Array) -> "Blocks":
        if isinstance(self.store, Cropped) and not self.steps:
            whole, kept = self.store.whole, list(self.store.kept)
        else:
            whole, kept = self, [np.arange(size) for size in self.store.shape]
        kept[axis] = kept[axis][levels]
        return Blocks(Cropped(whole, tuple(kept)), self.rows)

    def windows(self) -> list[Window]:
        shape, cut = self.store.shape, self.store.cut
        starts = range(0, shape[cut], self.rows)
        return [window(shape, cut, slice(start, min(start + self.rows, shape[cut]))) for start in starts]

    def run(self, kernel: Kernel, joins: Sequence[int | None], windows: Sequence[Window]) -> list[Array]:
        return gather((self._run_one(kernel, where) for where in windows), joins)

    def _run_one(self, kernel: Kernel, where: Window) -> list[Array]:
        block = self.store.read(where)
        squares = float(np.vdot(block, block))
        if not np.isfinite(squares):
            self.store.reject(block, where)
        for step in self.steps:
            block = step(block, where)
        return [*kernel(block, where), np.asarray(products.sum_of_squares(block) if self.steps else squares)]


@dataclass(frozen=True, eq=False)
class Cropped:
    """A store of some levels of the `whole`, after its steps. `kept` has, per axis, their ascending indices."""

    whole: Blocks
    kept: tuple[Array, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(levels) for levels in self.kept)

    @property
    def cut(self) -> int:
        return self.whole.store.cut

    def read(self, where: Window) -> Array:
        """However far apart the levels lie, no more than one block of the whole is read at a time."""
        levels = self.kept[self.cut][where[self.cut]]
        groups = np.split(levels, np.flatnonzero(np.diff(levels // self.whole.rows)) + 1)
        parts = [self._read_within_block(group) for group in groups]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, self.cut)

    def _read_within_block(self, levels: Array) -> Array:
        store, first = self.whole.store, int(levels[0])
        where = window(store.shape, self.cut, slice(first, int(levels[-1]) + 1))
        wanted = np.ix_(*(levels - first if axis == self.cut else kept for axis, kept in enumerate(self.kept)))
        block = store.read(where)
        if not np.isfinite(np.vdot(block, block)):  # which is no fault in a level that is dropped
            checked = np.zeros(block.shape)
            checked[wanted] = block[wanted]
            store.reject(checked, where)
        for step in self.whole.steps:
            block = step(block, where)
        return np.ascontiguousarray(block[wanted])

    def reject(self, block: Array, where: Window) -> None:
        """`read` has done so already, where the cell's place in the file was known."""


@dataclass(frozen=True)
class Survey:
    """What one pass leaves of an array with designs: enough to fit it, and to give the fit of every level."""

    bases: Mapping[int, Array]
    level_squares: Sequence[Array]
    leaving_out: Sequence[Array]  # per axis, the array projected on the bases of all other axes

    def project(self, matrices: Mapping[int, Array]) -> Array | None:
        """None unless the matrices lie in the bases, for all axes but one."""
        outside = [n for n, basis in self.bases.items() if n not in matrices or not contains(basis, matrices[n])]
        if len(outside) > 1:
            return None
        kept = outside[0] if outside else 0
        inner = {
            n: self.bases[n].T @ matrix if n in self.bases and n != kept else matrix for n, matrix in matrices.items()
        }
        return products.project(self.leaving_out[kept], inner)


class Streamed(Tensor):
    """Each kernel is one pass over the store, and the first also finds the sum of squares and any diagonal."""

    streamed = True

    def __init__(self, blocks: Blocks, memory: int, mapper: Mapper | None = None) -> None:
        self.blocks, self.memory, self.mapper = blocks, memory, mapper
        self.shape, self.cut = blocks.store.shape, blocks.store.cut
        self._squares: float | None = None
        self._diagonal: Array | None = None
        self.survey: Survey | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "mapper": None}  # a worker reads for itself

    def __copy__(self) -> "Streamed":
        twin = Streamed(self.blocks, self.memory)
        twin.__dict__.update(self.__dict__)
        return twin

    @property
    def squares(self) -> float:
        if self._squares is None:
            self.fold(_nothing, [])
        assert self._squares is not None
        return self._squares

    def has_room_for(self, cells: int) -> bool:
        return cells <= max(SMALL, self.memory // 64)

    def use_workers(self, mapper: Mapper | None) -> None:
        self.mapper = mapper

    def surveyed_squares(self) -> Sequence[Array] | None:
        return self.survey.level_squares if self.survey else None

    def diagonal(self) -> Array:
        if self._diagonal is None:
            self.fold(_nothing, [])
        assert self._diagonal is not None
        return self._diagonal

    def fold(self, kernel: Kernel, joins: Sequence[int | None]) -> list[Array]:
        if self._diagonal is not None or self.shape[-2] != self.shape[-1]:
            return self._one_pass(kernel, joins)
        *outputs, self._diagonal = self._one_pass(partial(_with_diagonal, kernel, self.shape[-1]), [*joins, None])
        return outputs

    def _one_pass(self, kernel: Kernel, joins: Sequence[int | None]) -> list[Array]:
        windows, joins = self.blocks.windows(), [*joins, None]
        tasks = [windows[part] for part in pieces(len(windows), max(8, len(windows) // BLOCKS_PER_TASK))]
        work = partial(self.blocks.run, kernel, joins)
        threads = max(1, self.memory // (WORKING_COPIES * self.blocks.block_bytes))
        *outputs, squares = gather(self.mapper(work, tasks) if self.mapper else in_threads(work, tasks, threads), joins)
        self._squares = float(squares)
        return outputs

    def mapped(self, step: Step) -> "Streamed":
        twin = copy(self)
        twin.blocks = replace(self.blocks, steps=(*self.blocks.steps, step))
        twin._squares = twin._diagonal = twin.survey = None
        return twin

    def take(self, axis: int, levels: Array) -> "Streamed":
        return Streamed(self.blocks.take(axis, levels), self.memory, self.mapper)

    def reduced(self, bases: Mapping[int, Array]) -> Tensor:
        sizes = [bases[axis].shape[1] if axis in bases else size for axis, size in enumerate(self.shape)]
        cells = sum(prod(sizes) // small * size for small, size in zip(sizes, self.shape))
        if len(bases) > 1 and cells <= max(SMALL, self.memory // 256) and self.survey is None:
            axes = range(len(self.shape))
            joins = [0 if axis == self.cut else None for axis in axes]
            joins += [self.cut if axis == self.cut or self.cut not in bases else None for axis in axes]
            outputs = self.fold(partial(_survey, bases, self.cut), joins)
            self.survey = Survey(bases, outputs[: len(axes)], outputs[len(axes) :])
        return super().reduced(bases)

    def project(self, matrices: Mapping[int, Array]) -> Array:
        if self.survey and (known := self.survey.project(matrices)) is not None:
            return self.gain * known
        (small,) = self.fold(partial(_project, matrices), [None if self.cut in matrices else self.cut])
        return self.gain * small

    def shrink(self, axis: int, matrix: Array) -> Tensor:
        cells = self.size // self.shape[axis] * matrix.shape[1]
        if axis == self.cut or self.has_room_for(cells):
            return Dense(self.project({axis: matrix}))
        lazy = self.mapped(partial(_shrink, axis, self.gain * matrix))
        lazy.shape = (*self.shape[:axis], matrix.shape[1], *self.shape[axis + 1 :])
        lazy.gain, lazy.outside = 1.0, 0.0
        return lazy

    def gram(self, axis: int, probe: Array | None = None) -> Array:
        if axis != self.cut:
            return self.gain**2 * self.fold(partial(_gram, axis, probe), [None])[0]
        assert probe is not None, "the Gram matrix of the cut axis would need every pair of blocks"
        scores = products.unfold(self.project({axis: probe}), axis)
        return self.gain * self.fold(partial(_times_scores, axis, scores), [0])[0]

    def mttkrps(self, factors: Sequence[Array], *, fixed: bool = False) -> Iterator[tuple[int, Array]]:
        axes = list(range(len(self.shape)))
        if fixed:
            joins = [1 if axis == self.cut else None for axis in axes]
            yield from enumerate(self.gain * product for product in self.fold(partial(_mttkrps, factors), joins))
            return
        for axis in products.sweep_order(self.shape):
            (product,) = self.fold(partial(_mttkrp, list(factors), axis), [1 if axis == self.cut else None])
            yield axis, self.gain * product


def _nothing(block: Array, where: Window) -> list[Array]:
    return []


def _with_diagonal(kernel: Kernel, levels: int, block: Array, where: Window) -> list[Array]:
    rows, columns = (range(levels)[part] for part in where[-2:])
    own = np.diagonal(block, rows.start - columns.start, -2, -1)
    diagonal, first = np.zeros(levels), max(rows.start, columns.start)
    diagonal[first : first + own.shape[-1]] = own.reshape(-1, own.shape[-1]).sum(axis=0)
    return [*kernel(block, where), diagonal]


def _project(matrices: Mapping[int, Array], block: Array, where: Window) -> list[Array]:
    small = products.project(block, {axis: matrix[where[axis]] for axis, matrix in matrices.items()})
    return [small if matrices else small.copy()]


def _survey(bases: Mapping[int, Array], cut: int, block: Array, where: Window) -> list[Array]:
    matrices = {axis: basis[where[axis]] for axis, basis in bases.items()}
    first = max(axis for axis in bases if axis != cut)
    shared = products.mode_product(block, matrices[first], first)
    projections = [
        products.project(
            block if axis == first else shared, {n: m for n, m in matrices.items() if n not in (axis, first)}
        )
        for axis in range(block.ndim)
    ]
    return [*products.margins(block, block), *projections]


def _shrink(axis: int, matrix: Array, block: Array, where: Window) -> Array:
    return products.mode_product(block, matrix, axis)


def _gram(axis: int, probe: Array | None, block: Array, where: Window) -> list[Array]:
    return [products.gram(block, axis, probe)]


def _times_scores(axis: int, scores: Array, block: Array, where: Window) -> list[Array]:
    return [products.unfold(block, axis) @ scores.T]


def _mttkrps(factors: Sequence[Array], block: Array, where: Window) -> list[Array]:
    by_axis = dict(products.mttkrps(block, [factor[:, rows] for factor, rows in zip(factors, where)]))
    return [by_axis[axis] for axis in range(block.ndim)]


def _mttkrp(factors: Sequence[Array], axis: int, block: Array, where: Window) -> list[Array]:
    return [products.mttkrp(block, [factor[:, rows] for factor, rows in zip(factors, where)], axis)]

"""Arrays on disk that can be read block by block: .npy and Zarr."""

import mmap
from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.streamed import WORKING_COPIES, Blocks, Streamed
from mlinc.algebra.tensor import Window
from mlinc.data.array import first_cell
from mlinc.data.limits import readable_size
from mlinc.errors import InputError, missing_extra, quoted, suggestion

BLOCK_BYTES = 1 << 23


@dataclass(frozen=True)
class FileStore(ABC):
    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    cut: int = 0
    chunk: int = 1  # levels of the cut axis that are stored together

    @abstractmethod
    def read(self, where: Window) -> Array: ...

    def reject(self, block: Array, where: Window) -> None:
        if not np.isfinite(block).all():
            cell = ", ".join(str(index + 1) for index in first_cell(~np.isfinite(block), where))
            raise InputError(
                f"the cell [{cell}] (counting from 1) is missing or infinite, but an array that is streamed must be "
                "complete. Fill it in, or raise solver.memory_limit to twice the array's size.",
                place=self.name,
            )

    def whole(self) -> Array:
        """All cells, read block by block so that no second copy is held."""
        values = np.empty(self.shape)
        for where in Blocks(self, self._rows(64 * BLOCK_BYTES)).windows():
            values[where] = self.read(where)
        return values

    def streamed(self, memory: int) -> Streamed:
        slab = 8 * prod(self.shape) // self.shape[self.cut]
        if WORKING_COPIES * slab > max(memory, BLOCK_BYTES):
            raise InputError(
                f"one level of mode {self.cut + 1} takes {readable_size(slab)}, and streaming needs room for "
                f"{WORKING_COPIES}. Raise solver.memory_limit, or store the array with its longest mode first.",
                place=self.name,
            )
        return Streamed(Blocks(self, self._rows(memory // (2 * WORKING_COPIES))), memory)

    def _rows(self, room: int) -> int:
        slab = 8 * prod(self.shape) // self.shape[self.cut]
        if self.chunk * slab > room:
            return max(1, room // slab)
        return self.chunk * max(1, min(room, BLOCK_BYTES) // (self.chunk * slab))


@dataclass(frozen=True)
class NpyStore(FileStore):
    offset: int = 0

    def read(self, where: Window) -> Array:
        """Map just this block, so that it leaves the resident memory as soon as it has been used."""
        rows, slab = where[self.cut], prod(self.shape) // self.shape[self.cut]
        shape = tuple(rows.stop - rows.start if axis == self.cut else size for axis, size in enumerate(self.shape))
        start = self.offset + rows.start * slab * self.dtype.itemsize
        lead = start % mmap.ALLOCATIONGRANULARITY
        with self.path.open("rb") as file:
            length = lead + prod(shape) * self.dtype.itemsize
            mapped = mmap.mmap(file.fileno(), length, access=mmap.ACCESS_READ, offset=start - lead)
        block = np.ndarray(shape, self.dtype, mapped, lead, order="F" if self.cut else "C")
        return np.ascontiguousarray(block, dtype=float)


@dataclass(frozen=True)
class ZarrStore(FileStore):
    def read(self, where: Window) -> Array:
        import zarr

        return np.ascontiguousarray(zarr.open_array(self.path, mode="r")[where], dtype=float)


def open_npy(path: Path, name: str) -> NpyStore:
    try:
        array = np.lib.format.open_memmap(path, "r")
    except (ValueError, EOFError, IsADirectoryError, OverflowError) as error:
        cause = "it holds Python objects, which are never unpickled" if "Python objects" in str(error) else error
        raise InputError(
            f"this is no readable .npy array ({cause}). Save numbers with numpy.save.", place=name
        ) from None
    cut = 0 if array.flags.c_contiguous else array.ndim - 1
    return NpyStore(path.absolute(), name, array.shape, array.dtype, cut, offset=array.offset)


def open_zarr(path: Path, name: str, variable: str | None) -> ZarrStore:
    try:
        import zarr
    except ImportError:
        raise missing_extra(f"Reading {name}", "dask") from None
    try:
        node: Any = zarr.open(path, mode="r")
        if isinstance(node, zarr.Group):
            arrays = {title: array for title, array in sorted(node.arrays()) if array.ndim > 1}
            title = choose_variable(list(arrays), variable, name)
            node, path = arrays[title], path / title
        elif variable:
            raise InputError(
                f"data.variable does not apply to {name}, a single array. Remove it.", ("data", "variable")
            )
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"this is no readable Zarr array ({error}). Check the path.", place=name) from None
    return ZarrStore(path.absolute(), name, node.shape, node.dtype, chunk=node.chunks[0] if node.ndim else 1)


def choose_variable(names: list[str], wanted: str | None, name: str) -> str:
    key = "data", "variable"
    if not names:
        raise InputError("the file holds no numeric array of two or more modes. Check it.", place=name)
    if wanted is None and len(names) > 1:
        raise InputError(f"{name} holds the arrays {quoted(names)}. Name one under data.variable.", key)
    if wanted is not None and wanted not in names:
        raise InputError(f"data.variable is {wanted!r}, but {name} has no such array. {suggestion(wanted, names)}", key)
    return wanted or names[0]

"""NumPy's .npy, which can be streamed, and .npz. Nothing is ever unpickled."""

import mmap
import zipfile
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from typing import IO

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import Window
from mlinc.data.formats.contents import Contents, Variable, Variables, unusable, variable_of
from mlinc.data.stores import FileStore
from mlinc.errors import InputError

_OBJECTS = "made of Python objects, which are never unpickled. Save numbers, or text as with astype(str)"


@dataclass(frozen=True)
class NpyStore(FileStore):
    path: Path = Path()
    offset: int = 0  # bytes before the first cell

    def stored(self, where: Window) -> Array:
        """Map just this block, so that it leaves the resident memory as soon as it has been used."""
        rows, shape = where[self.slowest], list(self.stored_shape)
        start = self.offset + rows.start * prod(shape) // shape[self.slowest] * self.dtype.itemsize
        shape[self.slowest] = rows.stop - rows.start
        lead = start % mmap.ALLOCATIONGRANULARITY
        with self.path.open("rb") as file:
            length = lead + prod(shape) * self.dtype.itemsize
            mapped = mmap.mmap(file.fileno(), length, access=mmap.ACCESS_READ, offset=start - lead)
        return np.ndarray(shape, self.dtype, mapped, lead, order="F" if self.slowest else "C")


def variables(path: Path, name: str, memory: int) -> Variables:
    with path.open("rb") as file:
        zipped = file.read(2) == b"PK"
    return _archived(path) if zipped else {"": _single(path, name)}


def _single(path: Path, name: str) -> Variable:
    try:
        array = np.lib.format.open_memmap(path, "r")
    except (ValueError, EOFError, OverflowError) as error:
        cause = "it holds Python objects, which are never unpickled" if "Python objects" in str(error) else error
        message = f"this is no readable .npy array ({cause}). Save numbers with numpy.save."
        raise InputError(message, place=name) from None
    if array.ndim < 2 or array.dtype.kind not in "biuf" or not array.size:
        return variable_of(Contents(array))
    slowest = 0 if array.flags.c_contiguous else array.ndim - 1
    store = NpyStore(name, array.shape, array.dtype, slowest, path=path.absolute(), offset=array.offset)
    return variable_of(Contents(store))


def _archived(path: Path) -> Variables:
    found = {}
    with zipfile.ZipFile(path) as archive:
        for title in [entry.removesuffix(".npy") for entry in archive.namelist() if entry.endswith(".npy")]:
            with archive.open(f"{title}.npy") as file:
                found[title] = _described(file, partial(_load, path, title))
    return found


def _described(file: IO[bytes], load: "partial[Contents]") -> Variable:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = np.lib.format.read_array_header_1_0(file) if old else np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        return unusable(_OBJECTS)
    if dtype.kind in "cV":
        return unusable(f"of the type {dtype}. Save real numbers")
    return Variable("numbers" if dtype.kind in "biuf" else "text", shape, load, packed=True)


def _load(path: Path, title: str) -> Contents:
    with np.load(path, allow_pickle=False) as arrays:
        return Contents(arrays[title])

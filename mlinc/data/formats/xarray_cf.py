"""What NetCDF and Zarr share: named dimensions, coordinates, and the CF conventions, which xarray decodes."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import Window
from mlinc.data.formats.contents import Contents, Variable, Variables, label_texts, unusable
from mlinc.data.stores import FileStore

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_VALID = ("valid_range", "valid_min", "valid_max")


@dataclass(frozen=True)
class Stored:
    """An array as its file has it. `read` takes a window or `...`, and can be pickled."""

    dims: tuple[str, ...]  # "" for one without a name
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: Mapping[str, Any]
    read: Callable[[Any], Array]
    chunk: int = 1  # levels of the first axis that are stored together


@dataclass(frozen=True)
class PackedStore(FileStore):
    raw: Callable[[Any], Array] = np.asarray
    attrs: Mapping[str, Any] = field(default_factory=dict)

    def stored(self, where: Window) -> Array:
        return _unpacked(self.raw(where), self.attrs)


def described(arrays: Mapping[str, Stored], name: str) -> Variables:
    """The variables of a file whose arrays are given by their paths, such as `group/temperature`."""
    auxiliary = {
        _beside(path, other)
        for path, array in arrays.items()
        for key in ("coordinates", "bounds", "climatology")
        for other in str(array.attrs.get(key, "")).split()
    }
    return {
        path.replace("/", "."): replace(_variable(arrays, path, name), auxiliary=path in auxiliary) for path in arrays
    }


def _beside(path: str, name: str) -> str:
    return "/".join([*path.split("/")[:-1], name])


def _variable(arrays: Mapping[str, Stored], path: str, name: str) -> Variable:
    array = arrays[path]
    if array.dtype.kind in "cV":
        return unusable(f"of the type {array.dtype}. Save real numbers")
    if array.dtype.kind in "biuf" and len(array.shape) > 1:
        return Variable("numbers", array.shape, partial(_contents, arrays, path, name))
    kind: Any = "numbers" if array.dtype.kind in "biuf" else "text"
    return Variable(kind, array.shape[: len(_dims(array))], lambda: Contents(_vector(array)))


def _dims(array: Stored) -> tuple[str, ...]:
    """Classic NetCDF spells text out along a last dimension, which is no mode."""
    return array.dims[:-1] if array.dtype == "S1" and len(array.dims) > 1 else array.dims


def _contents(arrays: Mapping[str, Stored], path: str, name: str) -> Contents:
    array = arrays[path]
    attrs = {key: array.attrs[key] for key in (*_PACKING, *_VALID) if key in array.attrs}
    packed = array.dtype.kind in "iu" and ("scale_factor" in attrs or "add_offset" in attrs)
    step = abs(float(attrs.get("scale_factor", 1))) if packed else 0.0
    store = PackedStore(name, array.shape, array.dtype, chunk=array.chunk, step=step, raw=array.read, attrs=attrs)
    labels, attributes = [], {}
    for axis, (dim, size) in enumerate(zip(array.dims, array.shape)):
        own = _coordinate(arrays, path, dim, dim, size)
        labels.append(None if own is None else label_texts(own))
        titles = [title for title in str(array.attrs.get("coordinates", "")).split() if title != dim]
        further = {title: _coordinate(arrays, path, title, dim, size) for title in titles}
        if columns := {title: cells for title, cells in further.items() if cells is not None}:
            import pandas as pd

            attributes[axis] = pd.DataFrame(columns)
    return Contents(store, array.dims, labels, attributes)


def _coordinate(arrays: Mapping[str, Stored], path: str, title: str, dim: str, size: int) -> Array | None:
    """The variable `title` if it runs along `dim`. It is looked for in the array's group, and then in those above."""
    groups = path.split("/")[:-1]
    for depth in range(len(groups), -1, -1):
        found = arrays.get("/".join([*groups[:depth], title]))
        if dim and found and _dims(found) == (dim,) and found.shape[0] == size:
            return _vector(found)
    return None


def _decoded(cells: Array, attrs: Mapping[str, Any], *, dates: bool = False) -> Array:
    import xarray

    dataset = xarray.Dataset({"cells": ([f"axis{n}" for n in range(cells.ndim)], cells, dict(attrs))})
    decoded = xarray.decode_cf(dataset, decode_times=dates, decode_timedelta=False, decode_coords=False)
    return np.asarray(decoded["cells"].values)


def _unpacked(cells: Array, attrs: Mapping[str, Any]) -> Array:
    """Fill values and cells outside the valid range become NaN; then the scale and the offset are applied."""
    if not attrs:
        return cells
    fills = [np.ravel(attrs[key]) for key in ("_FillValue", "missing_value") if key in attrs]
    scaling = {key: attrs[key] for key in ("scale_factor", "add_offset", "_Unsigned") if key in attrs}
    # Masked here, since xarray compares a marker in double precision with cells in single, and ignores the range.
    blank = _invalid(cells, attrs)
    for fill in np.concatenate(fills).tolist() if fills else ():
        with np.errstate(over="ignore"):
            blank |= cells == float(fill) if isinstance(fill, str) else cells == fill
    values = _decoded(cells, scaling) if scaling else cells
    return np.where(blank, np.nan, values) if blank.any() else values


def _invalid(cells: Array, attrs: Mapping[str, Any]) -> Array:
    low, high = attrs.get("valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)))
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    given = np.ravel(next((attrs[key] for key in _VALID if key in attrs), 0))
    if "_Unsigned" in attrs or given.dtype.kind not in "iuf":
        return np.zeros(cells.shape, bool)
    if cells.dtype.kind in "iu" and given.dtype.kind == "f":  # against the convention, a range in unpacked units
        cells, low, high = cells * float(scale) + offset, low - abs(scale) / 2, high + abs(scale) / 2
    return np.asarray((cells < float(low)) | (cells > float(high)))


def _vector(array: Stored) -> Array:
    """A coordinate as numbers, text or dates. Times in a unit that is no fixed span, such as months, stay numbers."""
    cells = np.asarray(array.read(...))
    if len(_dims(array)) < len(array.dims):
        return np.array([row.tobytes().rstrip(b"\0") for row in cells.reshape(-1, cells.shape[-1])], object)
    if cells.dtype.kind not in "iuf":
        return cells.astype(object) if cells.dtype.kind == "T" else cells
    cells = _unpacked(cells, {key: array.attrs[key] for key in _PACKING if key in array.attrs})
    if array.attrs.get("dtype") == "bool":
        return cells.astype(bool)
    if " since " not in str(array.attrs.get("units", "")):
        return cells
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of dates outside NumPy's range, which come as cftime's
            return _decoded(
                cells, {key: array.attrs[key] for key in ("units", "calendar") if key in array.attrs}, dates=True
            )
    except (ValueError, OverflowError, ImportError):
        return cells

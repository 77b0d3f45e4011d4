"""Zarr, formats 2 and 3: one array or a group, bare or as xarray writes it. An array can be streamed."""

import base64
import struct
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.formats.contents import Variables
from mlinc.data.formats.xarray_cf import Stored, described
from mlinc.errors import missing_extra


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def variables(path: Path, name: str, memory: int) -> Variables:
    try:
        import zarr
    except ImportError:
        raise missing_extra(f"Reading {name}", "dask") from None
    path = path.absolute()
    node: Any = zarr.open(path, mode="r")
    if isinstance(node, zarr.Group):
        return described(_arrays(path), name)
    array = _stored(path, node)
    if any(array.dims) and is_zarr(path.parent):  # its coordinates stand beside it
        return {"": described(_arrays(path.parent), name)[path.name]}
    return described({"": array}, name)


def _arrays(path: Path) -> dict[str, Stored]:
    import zarr

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of stray files in the folder
        members = dict(zarr.open_group(path, mode="r", use_consolidated=False).members(max_depth=None))
    return {title: _stored(path / title, node) for title, node in sorted(members.items()) if hasattr(node, "shape")}


def _stored(path: Path, node: Any) -> Stored:
    """A bare array's fill value, usually 0, is the value of unwritten cells. Only xarray's marks missing ones."""
    attrs = dict(node.attrs)
    dims = getattr(node.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS") or [""] * node.ndim
    if node.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attrs and node.metadata.fill_value is not None:
        attrs.setdefault("_FillValue", node.metadata.fill_value)
    elif node.dtype.kind == "f" and str(attrs.get("_FillValue")).endswith("="):  # JSON has no NaN, so it is in Base64
        (attrs["_FillValue"],) = struct.unpack("<d", base64.b64decode(attrs["_FillValue"]))
    names = tuple(dim or "" for dim in dims)
    return Stored(names, node.shape, node.dtype, attrs, partial(_read, path), node.chunks[0] if node.ndim else 1)


def _read(path: Path, where: Any) -> Array:
    import zarr

    return np.asarray(zarr.open_array(path, mode="r")[where])

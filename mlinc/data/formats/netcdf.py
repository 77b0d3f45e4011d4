"""NetCDF, classic and version 4. A variable can be streamed."""

import threading
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.formats.contents import Variables
from mlinc.data.formats.xarray_cf import Stored, described
from mlinc.errors import missing_extra

_LOCK = threading.Lock()  # the NetCDF library is not safe for threads


def variables(path: Path, name: str, memory: int) -> Variables:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")  # harmless, and NumPy hides it too
            import netCDF4
    except ImportError:
        raise missing_extra(f"Reading {name}", "netcdf") from None
    _check_length(path)
    with _LOCK, netCDF4.Dataset(path.absolute()) as file:
        arrays = {title: _stored(path.absolute(), title, variable) for title, variable in _walk(file, "")}
    return described(arrays, name)


def _check_length(path: Path) -> None:
    """The NetCDF library reads zeros beyond the end of a classic file that was cut short, where SciPy's fails."""
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        classic = file.read(4) in (b"CDF\x01", b"CDF\x02")
    if classic:
        netcdf_file(path, mmap=True).close()


def _walk(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for title, variable in group.variables.items():
        yield prefix + title, variable
    for title, inner in group.groups.items():
        yield from _walk(inner, f"{prefix}{title}/")


def _stored(path: Path, title: str, variable: Any) -> Stored:
    from netCDF4 import default_fillvals

    dtype = np.dtype(object if variable.dtype is str else variable.dtype)
    attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
    if dtype.kind in "iuf" and dtype.itemsize > 1:  # a cell that was never written holds its type's own fill value
        attrs.setdefault("_FillValue", dtype.type(default_fillvals[dtype.str[1:]]))
    chunks = variable.chunking()
    chunk = chunks[0] if isinstance(chunks, list) and chunks else 1
    return Stored(variable.dimensions, variable.shape, dtype, attrs, partial(_read, path, title), chunk)


def _read(path: Path, title: str, where: Any) -> Array:
    from netCDF4 import Dataset

    with _LOCK, Dataset(path) as file:
        variable = file[title]
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        return np.asarray(variable[where])

"""MATLAB's .mat: arrays, and those inside structs and cell arrays. SciPy reads up to version 7, and h5py 7.3."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.data.formats.contents import Contents, Variable, Variables, member, slices_of, unusable, variable_of
from mlinc.data.limits import require_room
from mlinc.errors import missing_extra

_NUMBERS = ("double", "single", "int", "uint", "logical")
_OBJECT = (
    "a MATLAB object, such as a table or a string array, whose format is not published. "
    "Convert it with table2array or cellstr, or write it with writetable"
)
_DEEPEST = 8  # levels of structs and cells that are searched; the references of a 7.3 file may form a loop

Found = Iterator[tuple[str, Variable]]


def variables(path: Path, name: str, memory: int) -> Variables:
    from scipy.io import matlab

    if matlab.matfile_version(str(path))[0] == 2:
        return _version_73(path, name)
    found: dict[str, Variable] = {}
    for title, shape, kind in _listed(path):
        if kind.startswith(_NUMBERS):
            found[title] = Variable("numbers", shape, partial(_numbers, path, title), packed=True)
        elif kind == "opaque":
            found[title] = unusable(_OBJECT)
        elif not title.startswith("__"):
            require_room([1] if kind == "sparse" else shape, max(memory, 10**8), name)
            found.update(_walk(title, _load(path, title)))
    return found


def _listed(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class."""
    from scipy.io import loadmat, whosmat

    try:
        return list(whosmat(str(path), chars_as_strings=False))
    except TypeError:  # SciPy cannot list a file with an object in it, though it can load it
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loaded = loadmat(str(path))
        return [(title, (1,), "opaque" if _is_object(value) else "any") for title, value in loaded.items()]


def _is_object(value: Any) -> bool:
    return type(value).__name__ in ("MatlabOpaque", "MatlabFunction")


def _load(path: Path, title: str) -> Any:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of objects in the file, which all have one name
        return loadmat(str(path), variable_names=[title])[title]


def _numbers(path: Path, title: str) -> Contents:
    return Contents(_load(path, title))


def _walk(title: str, value: Any) -> Found:
    if _is_object(value):
        yield title, unusable(_OBJECT)
    elif not hasattr(value, "dtype"):
        return
    elif value.dtype.names:
        for number, record in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names:
                yield from _walk(member(title if value.size == 1 else f"{title}.{number}", field), record[field])
    elif value.dtype.hasobject:
        cells = [dict(_walk(f"{title}.{number}", cell)) for number, cell in enumerate(value.ravel("F"), 1)]
        yield from _cell_array(title, value.shape, cells)
    else:
        yield title, variable_of(Contents(value))


def _cell_array(title: str, shape: Sequence[int], cells: Sequence[Variables]) -> Found:
    """A row or column of single words or numbers is labels, and one of matrices of one width is slices."""
    items = [cell.get(f"{title}.{number}") for number, cell in enumerate(cells, 1)]
    plain = [item for item in items if item and item.kind in ("numbers", "text")]
    whole = len(plain) == len(items) > 1 and max(shape) == len(items)
    if whole and all(np.prod(item.shape) <= 1 for item in plain):
        labels = [next(iter(np.ravel(item.load().values)), "") for item in plain]
        yield title, variable_of(Contents(np.array(labels, dtype=object)))
        return
    matrices = whole and all(item.kind == "numbers" and len(item.shape) == 2 and min(item.shape) > 1 for item in plain)
    stacked = matrices and len({item.shape[1] for item in plain}) == 1
    if stacked:
        size = (len(plain), max(item.shape[0] for item in plain), plain[0].shape[1])
        yield title, Variable("slices", size, lambda: slices_of([item.load() for item in plain]).load())
    for cell in cells:
        yield from ((name, replace(item, auxiliary=True) if stacked else item) for name, item in cell.items())


def _version_73(path: Path, name: str) -> Variables:
    try:
        import h5py
    except ImportError:
        raise missing_extra(f"Reading {name}, a MATLAB 7.3 file,", "matlab") from None
    with h5py.File(path, "r") as file:
        return {title: item for key, node in _members(file) for title, item in _walk_hdf5(path, key, node, 0)}


def _members(group: Any) -> list[tuple[str, Any]]:
    """Links are not followed, as they may lead to other files. MATLAB's own groups start with #."""
    import h5py

    own = [key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)]
    return [(key, group[key]) for key in own if not key.startswith("#")]


def _walk_hdf5(path: Path, title: str, node: Any, depth: int) -> Found:
    """HDF5 has MATLAB's axes in reverse."""
    import h5py

    kind = np.bytes_(node.attrs.get("MATLAB_class", "double")).decode()
    group = isinstance(node, h5py.Group)
    if depth > _DEEPEST or (not group and (node.external or node.is_virtual)):
        return
    if node.attrs.get("MATLAB_empty"):
        yield title, variable_of(Contents(np.empty(0)))
    elif "MATLAB_sparse" in node.attrs:
        yield title, variable_of(Contents(_sparse(node)))
    elif group:
        for key, inner in _members(node):
            yield from _walk_hdf5(path, member(title, key), inner, depth + 1)
    elif h5py.check_ref_dtype(node.dtype):
        inner = [(f"{title}.{number}", node.file[link]) for number, link in enumerate(node[()].ravel(), 1)]
        cells = [dict(_walk_hdf5(path, name, cell, depth + 1)) for name, cell in inner]
        yield from _cell_array(title, node.shape, cells)
    elif kind == "char":
        rows = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in node[()].T]
        yield title, variable_of(Contents(np.array(rows, dtype=object)))
    elif not kind.startswith(_NUMBERS):
        yield title, unusable(_OBJECT)
    elif node.dtype.names:
        yield title, unusable("complex. Save its real part or its modulus")
    else:
        yield title, Variable("numbers", node.shape[::-1], partial(_dataset, path, node.name), packed=True)


def _dataset(path: Path, place: str) -> Contents:
    import h5py

    with h5py.File(path, "r") as file:
        return Contents(file[place][()].T)


def _sparse(group: Any) -> Any:
    from scipy.sparse import csc_array

    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
    if "data" not in group:
        return csc_array(shape)
    matrix = csc_array((group["data"][()], group["ir"][()].astype(int), group["jc"][()].astype(int)), shape)
    matrix.check_format()
    return matrix

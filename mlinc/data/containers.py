"""Arrays as NumPy, MATLAB, R and Matrix Market save them. Nothing here unpickles or evaluates."""

import warnings
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.data.limits import require_room
from mlinc.data.stores import choose_variable
from mlinc.errors import InputError, MlincError, missing_extra

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")


@dataclass(frozen=True)
class Contents:
    """A NumPy array, a SciPy sparse matrix or a pandas table, with any names that came with it."""

    values: Any
    variable: str | None = None
    modes: Sequence[str] | None = None
    labels: Sequence[Sequence[str] | None] | None = None


def _npz(path: Path, name: str, variable: str | None, memory: int) -> Contents:
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for member in filter(lambda member: member.endswith(".npy"), archive.namelist()):
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
                    file
                )
            if len(shape) > 1 and dtype.kind in "biufc":
                shapes[member.removesuffix(".npy")] = shape
    chosen = choose_variable(list(shapes), variable, name)
    require_room(shapes[chosen], memory, name)
    with np.load(path, allow_pickle=False) as arrays:
        return Contents(arrays[chosen], chosen)


def _matlab(path: Path, name: str, variable: str | None, memory: int) -> Contents:
    from scipy.io import loadmat, matlab, whosmat

    if matlab.matfile_version(str(path))[0] == 2:
        return _matlab_hdf5(path, name, variable, memory)
    found = {title: (shape, kind) for title, shape, kind in whosmat(str(path)) if kind.startswith(_MATLAB_NUMBERS)}
    chosen = choose_variable([title for title, (shape, _) in found.items() if _is_array(shape)], variable, name)
    if found[chosen][1] != "sparse":
        require_room(found[chosen][0], memory, name)
    return Contents(loadmat(str(path), variable_names=[chosen])[chosen], chosen)


def _matlab_hdf5(path: Path, name: str, variable: str | None, memory: int) -> Contents:
    try:
        import h5py
    except ImportError:
        raise missing_extra(f"Reading {name}, a MATLAB 7.3 file,", "matlab") from None
    with h5py.File(path, "r") as file:
        own = {title: file[title] for title in file if isinstance(file.get(title, getlink=True), h5py.HardLink)}
        found = {
            title: node
            for title, node in own.items()
            if isinstance(node, h5py.Dataset)
            and not (node.external or node.is_virtual)
            and _is_array(node.shape)
            and np.bytes_(node.attrs.get("MATLAB_class", "double")).decode().startswith(_MATLAB_NUMBERS)
        }
        chosen = choose_variable(list(found), variable, name)
        require_room(found[chosen].shape, memory, name)
        return Contents(found[chosen][()].T, chosen)  # MATLAB stores the axes in reverse


def _is_array(shape: Sequence[int]) -> bool:
    return sum(size > 1 for size in shape) > 1


def _r(path: Path, name: str, variable: str | None, memory: int) -> Contents:
    import rdata

    parsed = rdata.parser.parse_file(path, extension=".rds" if path.suffix.lower() == ".rds" else ".rda")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes such as `table`, whose plain array is what is wanted
        content = rdata.conversion.convert(parsed)
    chosen = None
    if isinstance(content, dict):
        chosen = choose_variable(
            [str(title) for title, item in content.items() if getattr(item, "ndim", 0) > 1], variable, name
        )
        content = content[chosen]
    elif variable:
        raise InputError(f"data.variable does not apply to {name}, a single object. Remove it.", ("data", "variable"))
    if not hasattr(content, "dims"):
        return Contents(content, chosen)
    modes = [str(dim) for dim in content.dims]
    labels = [
        [str(label) for label in content.coords[dim].values] if dim in content.coords else None for dim in content.dims
    ]
    named = all(mode and not mode.startswith("dim_") for mode in modes) and len(set(modes)) == len(modes)
    return Contents(content.values, chosen, modes if named else None, labels)


def _matrix_market(path: Path, name: str, variable: str | None, memory: int) -> Contents:
    from scipy.io import mminfo, mmread

    if variable:
        raise InputError(f"data.variable does not apply to {name}, a single matrix. Remove it.", ("data", "variable"))
    rows, columns, entries = mminfo(str(path))[:3]
    require_room([max(entries, 8 * rows, 8 * columns)], max(memory, 10**8), name, "Raise solver.memory_limit.")
    return Contents(mmread(str(path)))


READERS: dict[str, Callable[[Path, str, str | None, int], Contents]] = {
    ".npz": _npz,
    ".mat": _matlab,
    ".rds": _r,
    ".rda": _r,
    ".rdata": _r,
    ".mtx": _matrix_market,
}


def read_container(path: Path, suffix: str, name: str, variable: str | None, memory: int) -> Contents:
    try:
        return READERS[suffix](path, name, variable, memory)
    except (MlincError, PermissionError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"this is no readable {suffix} file ({error}). Save it again.", place=name) from None

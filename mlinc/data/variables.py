"""Binary files: which format a file has, and which of its variables is meant."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from math import prod
from pathlib import Path

from mlinc.data.formats.contents import Contents, Variable, Variables
from mlinc.data.formats.zarr import is_zarr
from mlinc.data.limits import require_room
from mlinc.errors import InputError, Key, MlincError, dotted, suggestion
from mlinc.job.reading import Data, Reading
from mlinc.job.source import shown


@dataclass(frozen=True)
class Format:
    module: str  # in data/formats/, with a function `variables(path, name, memory)`
    title: str
    suffixes: tuple[str, ...]
    magic: tuple[bytes, ...] = ()  # how a file starts, whatever its name


FORMATS = {
    "npy": Format("numpy", ".npy", (".npy",), (b"\x93NUMPY",)),
    "npz": Format("numpy", ".npz", (".npz",)),
    "mat": Format("matlab", "MATLAB", (".mat",), (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")),
    "rds": Format("r", "R", (".rds",)),
    "rda": Format("r", "R", (".rda",)),
    "rdata": Format("r", "R", (".rdata",)),
    "zarr": Format("zarr", "Zarr", (".zarr",)),
    "netcdf": Format("netcdf", "NetCDF", (".nc", ".nc4", ".cdf", ".netcdf"), (b"CDF\x01", b"CDF\x02", b"CDF\x05")),
    "mtx": Format("matrix_market", "Matrix Market", (".mtx",)),
    "stata": Format("stata", "Stata", (".dta",), (b"<stata_dta>",)),
    "spss": Format("spss", "SPSS", (".sav", ".zsav"), (b"$FL2@(#)", b"$FL3@(#)")),
    "parquet": Format("parquet", "Parquet", (".parquet", ".pq"), (b"PAR1\x15",)),
}


def binary_format(path: Path) -> str | None:
    """The format by the file's ending, or else by its first bytes. None is text or a workbook."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if named := next((name for name, known in FORMATS.items() if suffix in known.suffixes), None):
        return named
    if not path.is_file():  # a pipe can be read only once
        return "zarr" if is_zarr(path) else None
    with path.open("rb") as file:
        start = file.read(16)
    return next((name for name, known in FORMATS.items() if start.startswith(known.magic)), None)


@contextmanager
def reading_as(kind: str, name: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file, which become one refusal."""
    try:
        yield
    except (MlincError, PermissionError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"this is no readable {FORMATS[kind].title} file ({cause}). If it was cut short, copy it again. "
            "If its own program opens it, save just the data from there, in a file of their own or as CSV.",
            place=name,
        ) from None


def list_variables(path: Path, memory: int) -> Variables:
    kind, name = binary_format(path), shown(path)
    assert kind is not None
    module = import_module(f"mlinc.data.formats.{FORMATS[kind].module}")
    with reading_as(kind, name):
        found: Variables = module.variables(path, name, memory)
    return found


def read_binary(path: Path, data: Data, memory: int) -> Contents:
    """The array or table that a job's `data` means."""
    variables, key = list_variables(path, memory), ("data", "variable")
    if data.variable is not None:
        return _loaded(path, variables, find(variables, data.variable, key, shown(path)), memory)
    found = candidates(variables, shown(path))
    likely = _likely(found, data)
    if len(likely) > 1:
        raise _ambiguous(found, key, shown(path))
    return _loaded(path, variables, likely[0], memory, [title for title in found if title != likely[0]])


def read_frame(path: Path, reading: Reading, key: Key, memory: int) -> Contents:
    """A table of attributes, a design or a metric, as a pandas table. A matrix or a vector becomes one."""
    from mlinc.data.named_tables import as_frame

    variables, name, key = list_variables(path, memory), shown(path), (*key, "variable")
    if (wanted := reading.variable) is not None:
        title = find(variables, wanted, key, name)
    else:
        usable = {title: item for title, item in variables.items() if item.kind != "other" and not item.auxiliary}
        tables = {title: item for title, item in usable.items() if item.kind == "table"}
        flat = {title: item for title, item in usable.items() if len(item.shape) == 2 and min(item.shape) > 1}
        found = tables or flat or usable or candidates(variables, name)
        if len(found) > 1:
            raise _ambiguous(found, key, name)
        (title,) = found
    if len(variables[title].shape) > 2:
        message = f"{dotted(key[:-1])} must be a table, but {name} holds {described(title, variables[title])}."
        raise InputError(f"{message} Give one with a row per level.", key[:-1])
    contents = _loaded(path, variables, title, memory)
    return contents if contents.is_table else replace(contents, values=as_frame(contents))


def _loaded(path: Path, variables: Variables, title: str, memory: int, others: list[str] | None = None) -> Contents:
    kind, name, variable = binary_format(path), shown(path), variables[title]
    assert kind is not None
    if variable.kind == "other":
        raise InputError(f"{repr(title) if title else 'the array'} is {variable.fault}.", place=name)
    if variable.packed:
        require_room(variable.shape, memory, name)
    with reading_as(kind, name):
        contents = variable.load()
    detected = {"format": kind, "variable": title, "passed_over": others}
    return replace(contents, others=variables, detected={key: value for key, value in detected.items() if value})


def find(variables: Variables, wanted: str, key: Key, name: str) -> str:
    """The name of the wanted variable. R's `$` and `@` and a group's `/` may stand for the dot."""
    for title in wanted, wanted.translate(str.maketrans("$@/", "...")).lstrip("."):
        if title in variables:
            return title
    if list(variables) == [""]:
        raise InputError(f"{dotted(key)} does not apply to {name}, which holds a single object. Remove it.", key)
    inside = {title: item for title, item in variables.items() if title.startswith(f"{wanted}.")}
    if arrays := _arrays(inside):
        if len(arrays) == 1:
            return next(iter(arrays))
        raise _ambiguous(arrays, key, name)
    endings = [title for title in variables if title.endswith(f".{wanted}")]
    hint = f"Did you mean {endings[0]!r}?" if endings else suggestion(wanted, filter(None, inside or variables))
    raise InputError(f"{dotted(key)} is {wanted!r}, but {name} has no such array. {hint}", key)


def _arrays(variables: Variables) -> dict[str, Variable]:
    """Those that could be data. MATLAB's vectors have two modes, so they count only if there is nothing else."""
    found = {
        title: item
        for title, item in variables.items()
        if item.kind not in ("text", "other") and len(item.shape) > 1 and not item.auxiliary
    }
    return {title: item for title, item in found.items() if sum(size > 1 for size in item.shape) > 1} or found


def candidates(variables: Variables, name: str) -> dict[str, Variable]:
    if found := _arrays(variables) or {title: item for title, item in variables.items() if list(variables) == [""]}:
        return found
    for title, item in variables.items():
        if item.kind == "other":
            raise InputError(f"the file holds no numeric array or table: {title!r} is {item.fault}.", place=name)
    held = f"only {_listed(variables)}" if variables else "nothing"
    raise InputError(f"the file holds {held}. Save the data as one array of two or more modes.", place=name)


def _likely(found: Variables, data: Data) -> list[str]:
    """The one candidate that is plainly the data, or else all.

    It is plain if nothing else suits the job's keys. It is also plain if the largest of them has more modes than
    any other, or is the only one outside a struct or list.
    """
    suited = {title: item for title, item in found.items() if _suits(item, data)} or found
    largest = max(suited, key=lambda title: prod(suited[title].shape))
    rest = {title: item for title, item in suited.items() if title != largest}
    if any(prod(item.shape) == prod(suited[largest].shape) for item in rest.values()):
        return list(suited)
    most_modes = all(len(item.shape) < len(suited[largest].shape) for item in rest.values())
    outermost = all(title.count(".") > largest.count(".") == 0 for title in rest)
    return [largest] if most_modes or outermost else list(suited)


def _suits(variable: Variable, data: Data) -> bool:
    if data.shape:
        return prod(variable.shape) == prod(data.shape)
    if data.value or variable.kind == "table":
        return variable.kind == "table"
    return not data.modes or len(data.modes) == len(variable.shape)


def _ambiguous(found: Variables, key: Key, name: str) -> InputError:
    return InputError(f"{name} holds {_listed(found)}. Name one under {dotted(key)}.", key)


def described(title: str, variable: Variable) -> str:
    return f"{repr(title) if title else 'an array'} ({' × '.join(map(str, variable.shape))})"


def _listed(variables: Variables, most: int = 12) -> str:
    texts = [described(title, variable) for title, variable in variables.items()]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")

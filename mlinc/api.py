"""The Python interface: the work of the command line, without its printing."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mlinc import prediction
from mlinc.algebra.threads import steady_threads
from mlinc.data.array import default_modes
from mlinc.data.formats.contents import label_texts
from mlinc.data.named_python import NAME, read_given
from mlinc.design.attributes import names_in_use
from mlinc.errors import InputError
from mlinc.fitting.study import raw_form
from mlinc.inputs import assemble, memory_of, model_of, tables_of
from mlinc.job.reading import Data
from mlinc.job.schema import Recipe
from mlinc.job.source import Folder, load
from mlinc.pipeline import Result, fit_job, run_job, solve
from mlinc.table import Table
from mlinc.workers import open_workers

PathLike = str | os.PathLike[str]
Rank = int | str


def run(
    job: PathLike | Mapping[str, Any],
    *,
    output: PathLike | None = None,
    write: bool = True,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Result:
    """Run a job, given as a file or as a mapping whose paths are relative to the working directory.

    The result folder is written, to `output` if that is given, unless `write` is false. A wrong job
    raises `InputError`.
    """
    if output is not None and not write:
        raise InputError("output is given, but write is false. Keep one.")
    source = load(job)
    with open_workers(jobs, scheduler) as mapper:
        if not write:
            return fit_job(source, mapper)
        result = run_job(source, source.output if output is None else Path(output), mapper=mapper)
    assert result is not None
    return result


def fit(
    array: Any,
    model: str,
    rank: Rank | Sequence[Rank] | Mapping[str, Rank] | None = None,
    *,
    modes: Sequence[str] | None = None,
    labels: Mapping[str, Sequence[str]] | None = None,
    **keys: Any,
) -> Result:
    """Fit a model to an array or a pandas table, in which NaN is missing, and write nothing.

    The labels of pandas and xarray objects are kept. `keys` are those of a job, such as `constraints`, `options`
    and `solver`, and `data` without its path. Wherever a job names a table, a NumPy array with one row per level
    will do, or a pandas table indexed by label. Unlike a job, this compares with the unconstrained model only when
    asked.

    >>> import numpy as np
    >>> result = fit(np.outer([1, 2, 3], [1, 0, 1, 2]), "candelinc", 1)
    >>> round(result.fit_percent, 6), result.loadings["column"].shape
    (100.0, (4, 1))
    """
    given: dict[str, object] = {}
    data = _data(keys.pop("data", None) or {}, modes)
    recipe = Recipe.read(_with_names({"model": model, "rank": rank, **keys}, given))
    if data.modes is None and (usual := _usual_modes(array, [rank, labels, keys])):
        data = data.model_copy(update={"modes": usual})
    if recipe.output.model_fields_set - {"fitted", "residuals"}:
        raise InputError("fit writes no files, so of output only fitted and residuals apply. Use mlinc.run.")
    if recipe.analysis.compare is None:
        recipe = recipe.model_copy(update={"analysis": recipe.analysis.model_copy(update={"compare": False})})
    with steady_threads():
        chosen, folder = model_of(recipe), Folder(Path.cwd())
        form = raw_form(chosen, recipe.preprocess)
        in_use = names_in_use(recipe, tables_of(recipe, folder, given)) if hasattr(array, "iloc") else {}
        raw = read_given(array, data, form, memory_of(recipe), labels, in_use)
        return solve(assemble(recipe, chosen, raw, folder, given))


def _data(keys: Any, modes: Sequence[str] | None) -> Data:
    if not isinstance(keys, Mapping) or "path" in keys:
        raise InputError("fit takes the data as its first argument. To read a file, use mlinc.run.")
    if modes is not None and "modes" in keys:
        raise InputError("modes is given twice, also under data. Keep one.")
    if modes is not None and len({mode.casefold() for mode in modes}) < len(modes):
        raise InputError("modes names a mode twice. Give each its own name.")
    named = {} if modes is None else {"modes": list(modes)}
    return Data.read({"path": NAME, **_with_lists(keys), **named}, ("data",))


def _usual_modes(array: Any, keys: Any) -> list[str] | None:
    """The names row and column, or mode1, …, if the call uses them for an array whose dimensions have others."""
    dims = getattr(array, "dims", ())
    usual = default_modes(len(dims))
    return list(usual) if _mentions(keys, set(usual) - set(dims)) else None


def _mentions(content: Any, words: set[str]) -> bool:
    if isinstance(content, Mapping):
        return _mentions([*content, *content.values()], words)
    if isinstance(content, list | tuple):
        return any(_mentions(item, words) for item in content)
    return isinstance(content, str) and content in words


def _with_names(content: Any, given: dict[str, object]) -> Any:
    """Replace each array or pandas table by a name, under which it is kept in `given`."""
    if isinstance(content, Mapping):
        return {
            key: _with_lists(value) if key == "preprocess" else _with_names(value, given)
            for key, value in content.items()
        }
    if isinstance(content, list | tuple) and any(isinstance(item, Mapping) and "target" in item for item in content):
        return [_with_names(item, given) for item in content]  # rotations
    if getattr(content, "ndim", 0) > 0:
        given[f"<table {len(given)}>"] = content
        return next(reversed(given))
    return content


def _with_lists(content: Any) -> Any:
    """Where a job lists labels, an array or a pandas index will do."""
    if isinstance(content, Mapping):
        return {key: _with_lists(value) for key, value in content.items()}
    if isinstance(content, list):
        return list(map(_with_lists, content))
    return label_texts(content) if getattr(content, "ndim", 0) == 1 else content


def predict(results: PathLike, new: PathLike, mode: str, *, data: bool = False) -> Table:
    """The loadings of new levels of `mode`, from a file of their attributes or, with `data`, of their data."""
    if not isinstance(new, str | os.PathLike):
        raise InputError(
            f"predict reads the new levels from a file, not a {type(new).__name__}. Save them, and give the path."
        )
    return prediction.predict(Path(results), Path(new), mode, data=data)

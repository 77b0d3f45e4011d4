"""New levels, placed from their attributes or scored from their data, with a result folder alone."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import Dense
from mlinc.algebra.threads import steady_threads
from mlinc.analysis.scoring import score
from mlinc.data.array import LabelledArray, Origin
from mlinc.data.files import open_sheet, suffix_of
from mlinc.data.labels import match
from mlinc.data.levels import LevelTable
from mlinc.data.limits import default_memory
from mlinc.data.read import read_data
from mlinc.design.placing import placed
from mlinc.errors import InputError, quoted, suggestion
from mlinc.fitting.study import prepare, raw_form
from mlinc.job.reading import Data, Reading
from mlinc.job.schema import Job
from mlinc.job.source import Folder, shown
from mlinc.models.registry import model_named
from mlinc.output.stored import Stored, read_stored
from mlinc.table import Table

KEY = ("new",)


def predict(results: Path, new: Path, mode: str, *, data: bool = False, reading: dict[str, str] | None = None) -> Table:
    """`reading` says how NEW is written, with the keys of a job's `data`, where detection cannot tell."""
    stored = read_stored(results)
    (axis,) = match([mode], stored.modes)
    if axis < 0:
        raise InputError(f"--mode is {mode!r}, which is not a mode of this result. {suggestion(mode, stored.modes)}")
    axis = stored.solution.owner(int(axis))
    with steady_threads():
        labels, values = (_from_data if data else _from_attributes)(stored, new, axis, reading or {})
    return Table.of_matrix(stored.modes[axis], labels, stored.solution.scores(axis, stored.labels)[1], values)


def _from_attributes(stored: Stored, new: Path, axis: int, reading: dict[str, str]) -> tuple[list[str], Array]:
    mode, parts = stored.modes[axis], stored.regressions.get(axis, [])
    names = stored.solution.scores(axis, stored.labels)[1]
    if free := [name for name in names if not any(name in part.names for part in parts)]:
        raise InputError(
            f"mode {mode!r} has no design for {quoted(free, 3)}, so attributes cannot place a new level. "
            "Constrain it with a design or formula, or give the new level's data with --data."
        )
    sheet = open_sheet(Folder(Path()).file(str(new), KEY), Reading.read(reading, KEY), KEY, default_memory())
    table = LevelTable.of(sheet, mode)
    values = np.zeros((len(table.labels), len(names)))
    for part in parts:
        values[:, part.places] = placed(part.design, part.coefficients, table, mode)
    return list(table.labels), values


def _from_data(stored: Stored, new: Path, axis: int, reading: dict[str, str]) -> tuple[list[str], Array]:
    job, solution, mode = Job.read(stored.manifest["job"]), stored.solution, stored.modes[axis]
    if len(solution.sharing(axis)) > 1:
        raise InputError(
            f"mode {mode!r} is one of a pair, so a new level has no slice whose other modes are fixed. "
            "Place it from its attributes, or fit again with it."
        )
    model, modes = model_named(job.model, job.options), list(stored.raw)
    # NEW has the layout of the fit's data, as far as its kind of file allows.
    keep = (
        {"missing"}
        if suffix_of(new) in (".npy", ".npz", ".mat", ".rds", ".rda")
        else {"value", "missing", "duplicates", "absent"}
    )
    spec = Data.read({**job.data.model_dump(include=keep), "path": str(new), "modes": modes, **reading}, KEY)
    form = replace(raw_form(model, job.preprocess), sparse=False)
    raw = _on_known_levels(read_data(spec, Folder(Path()), form, default_memory()), stored, modes.index(mode))
    target = prepare(model, raw, job.preprocess, stored.statistics, modes.index(mode))
    loss = replace(
        stored.loss, metrics={other: metric for other, metric in stored.loss.metrics.items() if other != axis}
    )
    values = score(target, solution, loss, axis, stored.nonnegative.get(axis, []))
    if (open_rows := np.isnan(values).any(axis=1)).any():
        label = target.data.labels[axis][int(open_rows.argmax())]
        raise InputError(f"{mode} {label!r} has too few observed cells to be scored. Give more.", place=shown(new))
    return list(target.data.labels[axis]), values


def _on_known_levels(array: LabelledArray, stored: Stored, fresh: int) -> LabelledArray:
    """Put the other modes' levels in the fit's order. One that NEW lacks is missing."""
    if not array.in_memory:
        raise InputError("the new data do not fit in memory. Score them in parts.", place=array.origin.name)
    labels = [array.labels[axis] if axis == fresh else known for axis, known in enumerate(stored.raw.values())]
    places = [match(given, known) for given, known in zip(array.labels, labels)]
    for axis, found in enumerate(places):
        if found.min() < 0:
            hint = suggestion(array.labels[axis][int(found.argmin())], labels[axis])
            raise array.level_error(axis, int(found.argmin()), f"is not a level of the fit. {hint}")
    values = np.full([len(levels) for levels in labels], np.nan)
    values[np.ix_(*places)] = array.values
    return LabelledArray(Dense(values), array.modes, tuple(labels), Origin(array.origin.name))

"""New levels, placed from their attributes or scored from their data, with a result folder alone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import cast

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.tensor import Dense, Tensor
from mlinc.algebra.threads import steady_threads
from mlinc.analysis.scoring import Scorer
from mlinc.analysis.scoring_listed import listed_scores
from mlinc.data.array import Form, LabelledArray, Origin
from mlinc.data.files import open_sheet, suffix_of
from mlinc.data.labels import folded, match, numbered
from mlinc.data.layouts import stays_sparse
from mlinc.data.levels import LevelTable
from mlinc.data.limits import default_memory
from mlinc.data.read import read_data
from mlinc.design.attributes import constraint_specs, names_used
from mlinc.design.placing import placed
from mlinc.errors import InputError, quoted, suggestion
from mlinc.fitting.chosen_loss import first_negative
from mlinc.fitting.study import prepare, raw_form
from mlinc.job.reading import Data, Reading
from mlinc.job.schema import Job
from mlinc.job.source import Folder, shown
from mlinc.models.registry import model_named
from mlinc.output.stored import Stored, read_stored
from mlinc.prepare.steps import keep_zeros
from mlinc.solvers.likelihoods import Huber
from mlinc.table import Table

KEY = ("new",)

# The fit's reading keys that NEW inherits, by what they describe.
CELLS = {"missing", "below_limit"}
ROWS = {"value", "duplicates", "absent"}
COLUMNS = {"columns", "ignore"}
FILE = {"header", "sheet", "variable", "separator", "decimal"}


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
    theirs, errors = _table_of(Job.read(stored.manifest["job"]), mode), []
    for keys in CELLS, CELLS | FILE | {"encoding"}:  # a table of new levels is seldom laid out as the fit's was
        spec = Reading.read({**theirs.model_dump(include=keys), **reading}, KEY)
        try:
            table = LevelTable.of(open_sheet(Folder(Path()).file(str(new), KEY), spec, KEY, default_memory()), mode)
            values = np.zeros((len(table.labels), len(names)))
            for part in parts:
                values[:, part.places] = placed(part.design, part.coefficients, table, mode)
            return list(table.labels), values
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _table_of(job: Job, mode: str) -> Reading:
    """The table from which the fit took this mode's design."""
    specs = [spec for own, _, spec in constraint_specs(job) if folded(own) == folded(mode)]
    files = [spec.design or spec.attributes for spec in specs]
    files += [file for own, file in job.attributes.items() if folded(own) == folded(mode)]
    return next(filter(None, files), job.data)


def _from_data(stored: Stored, new: Path, axis: int, reading: dict[str, str]) -> tuple[list[str], Array]:
    job, solution, mode = Job.read(stored.manifest["job"]), stored.solution, stored.modes[axis]
    if len(solution.sharing(axis)) > 1:
        raise InputError(
            f"mode {mode!r} is one of a pair, so a new level has no slice whose other modes are fixed. "
            "Place it from its attributes, or fit again with it."
        )
    model, fresh = model_named(job.model, job.options), list(stored.raw).index(mode)
    form = raw_form(model, job.preprocess)
    sparse = form.sparse and not form.paired and keep_zeros(job.preprocess) and job.loss != Huber.name
    form = replace(form, sparse=sparse)
    raw = _NewData(new, job, stored.raw, fresh, form, form.ragged and axis == 0 and _any_rows(stored)).read(reading)
    target = prepare(model, raw, job.preprocess, stored.statistics, fresh)
    cells, scorer = target.data.cells, _scorer(stored, job, axis)
    if stored.loss.likelihood.nonnegative and (negative := first_negative(target.data)):
        cell = target.data.describe(negative)
        raise InputError(f"the cell of {cell} is negative, which a count cannot be. Correct it.", place=shown(new))
    values = listed_scores(scorer, cast(Sparse, cells)) if cells.sparse else scorer.scores(target)
    if (open_rows := np.isnan(values).any(axis=1)).any():
        label = target.data.labels[axis][int(open_rows.argmax())]
        raise InputError(f"{mode} {label!r} has too few observed cells to be scored. Give more.", place=shown(new))
    return list(target.data.labels[axis]), values


def _any_rows(stored: Stored) -> bool:
    """Whether the steps treated all rows of the slices alike, so that they can be repeated on rows of other names."""
    by_row = any(np.ndim(value) > 1 and value.shape[1] > 1 for value in stored.statistics.values())
    return not by_row and len(stored.raw[stored.modes[1]]) == len(stored.labels[1])


def _scorer(stored: Stored, job: Job, axis: int) -> Scorer:
    metrics = {other: metric for other, metric in stored.loss.metrics.items() if other != axis}
    nonnegative: Sequence[int] = stored.nonnegative.get(axis, [])
    if axis not in stored.solution.loadings and (job.nonnegative or stored.loss.likelihood.nonnegative):
        nonnegative = range(len(stored.solution.scores(axis, stored.labels)[1]))  # the scores are a slice of the core
    loss = replace(stored.loss, metrics=metrics)
    return Scorer(stored.solution, loss, axis, nonnegative, stored.turning, stored.mean_weight)


@dataclass(frozen=True)
class _NewData:
    """A file with new levels of the axis `fresh`. `known` has the modes and labels of the fit's data as read."""

    path: Path
    job: Job
    known: Mapping[str, Sequence[str]]
    fresh: int
    form: Form
    own_rows: bool = False  # whether new slices may have rows that the fit's did not

    def read(self, reading: Mapping[str, str]) -> LabelledArray:
        """NEW may be written as the fit's data were, or more plainly. The fit's own labels tell which.

        The reading counts that finds the most of the fit's levels, and none that the fit does not have.
        """
        arrays, errors = list[tuple[int, LabelledArray]](), list[InputError]()
        for spec in self.specs(reading):
            try:
                arrays.append(self.on_known_levels(self.array(spec), spec))
            except InputError as error:
                errors.append(error)
            if arrays and not arrays[-1][0]:
                break
        if not arrays:
            raise errors[1 if self.has_slices and len(errors) > 1 else 0]  # that of the fit's own form
        return min(arrays, key=lambda pair: pair[0])[1]

    @property
    def has_slices(self) -> bool:
        """Whether the fit had a file or a sheet for each level of the mode that is scored."""
        data = self.job.data
        several = len(data.path) > 1 or data.sheet == "all" or any(sign in data.path[0] for sign in "*?[")
        return several and self.fresh == 0 and len(self.known) > 2

    def specs(self, reading: Mapping[str, str]) -> Iterator[Data]:
        """With all of the fit's reading keys, then with fewer; each for the whole array, and then for one slice."""
        data, modes = self.job.data, list(self.known)
        columns = COLUMNS - ({"columns"} if self.fresh == len(modes) - 1 else set())
        columns |= {"labels"} if data.labels is False else set()
        files = [FILE, FILE - {"sheet"}, set()] if suffix_of(self.path) == suffix_of(Path(data.path[0])) else [set()]
        choices = [*(CELLS | ROWS | own | file for own in (columns, set()) for file in files), {"missing"}]
        choices.append(choices[0] | {"encoding"})  # last, as a wrong encoding garbles a label in silence
        tried = []
        for keys, own in product(choices, [modes, modes[1:]] if self.has_slices else [modes]):
            spec = Data.read({**data.model_dump(include=keys), "path": str(self.path), "modes": own, **reading}, KEY)
            if spec not in tried:
                tried.append(spec)
                yield spec

    def array(self, spec: Data) -> LabelledArray:
        *rows, last = modes = list(self.known)
        names = [*(name for _, name in names_used(self.job)), *(self.job.data.ignore or ())]
        others = {name for name, place in zip(names, match(names, self.known[last])) if place < 0}
        array = read_data(spec, Folder(Path()), self.form, default_memory(), dict.fromkeys(rows, others))
        if array.cells.streamed:
            raise InputError("the new data do not fit in memory. Score them in parts.", place=array.origin.name)
        if len(array.modes) == len(modes):
            return array
        title = Path(self.path.name.removesuffix(".gz")).stem
        labels, origin = ([title], *array.labels), Origin(array.origin.name)
        return replace(
            array, cells=Dense(array.cells.project({})[None]), modes=tuple(modes), labels=labels, origin=origin
        )

    def on_known_levels(self, array: LabelledArray, spec: Data) -> tuple[int, LabelledArray]:
        """How many levels NEW lacks, and its cells with the other modes' levels in the fit's order."""
        labels = [array.labels[axis] if axis == self.fresh else known for axis, known in enumerate(self.known.values())]
        if self.own_rows:
            labels[1] = array.labels[1]
        places = [self.places(array, axis, known) for axis, known in enumerate(labels)]
        absent = spec.absent if "absent" in spec.model_fields_set else self.job.data.absent
        shape = tuple(len(levels) for levels in labels)
        cells = self.placed_cells(array, places, shape, absent_zero=absent == "zero" or shape == array.shape)
        whole = LabelledArray(cells, array.modes, tuple(labels), Origin(array.origin.name), tables=array.tables)
        return sum(shape) - sum(array.shape), whole

    def placed_cells(
        self, array: LabelledArray, places: Sequence[Array], shape: tuple[int, ...], *, absent_zero: bool
    ) -> Tensor:
        """The array's cells at these `places` on each axis of a larger one, which is sparse where a fit's would be."""
        if self.form.sparse and absent_zero and not array.incomplete:
            listed = cast(Sparse, array.cells) if array.cells.sparse else None
            cells = listed.cells if listed else np.nonzero(array.values)
            if stays_sparse(shape, len(cells[0]), self.form, default_memory()):
                moved = tuple(own[index] for own, index in zip(places, cells))
                return Sparse(shape, moved, listed.values if listed else array.values[cells])
        values = np.full(shape, 0.0 if absent_zero else np.nan)
        values[np.ix_(*places)] = array.cells.project({})
        return Dense(values)

    def places(self, array: LabelledArray, axis: int, known: Sequence[str]) -> Array:
        given, elsewhere = array.labels[axis], self.job.data.labels or {}
        if match([array.modes[axis]], list(elsewhere))[0] >= 0 and list(given) == numbered(len(known)):
            return np.arange(len(known))  # the fit's array had no labels of its own either
        found = match(given, known)
        if found.min() < 0:
            hint = suggestion(given[int(found.argmin())], known)
            raise array.level_error(axis, int(found.argmin()), f"is not a level of the fit. {hint}")
        return found

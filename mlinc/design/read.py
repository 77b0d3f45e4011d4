"""From the tables that a job names to constraints, metrics and equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.array import LabelledArray
from mlinc.data.files import open_sheet
from mlinc.data.frames import frame_sheet
from mlinc.data.labels import match
from mlinc.data.numbers import Numerals
from mlinc.data.sheet import Sheet
from mlinc.design.constraint import Constraint, Design
from mlinc.design.formula import Formula
from mlinc.design.levels import LevelTable
from mlinc.errors import InputError, Key, dotted
from mlinc.job.constraints import Constraint as ConstraintSpec
from mlinc.job.reading import TableFile
from mlinc.job.source import Folder

MOST_LEVELS_EXCLUDED = 10_000  # `orthogonal_to` alone needs a basis of nearly levels × levels


@dataclass
class Tables:
    """Opens the tables of one job, and remembers them for their warnings and detected formats.

    `given` holds arrays and pandas tables that a Python caller passed in place of files.
    """

    folder: Folder
    memory: int
    given: Mapping[str, object] = field(default_factory=dict)
    opened: list[Sheet] = field(default_factory=list)

    def sheet(self, file: TableFile, key: Key, levels: Sequence[str] = ()) -> Sheet:
        if file.path in self.given:
            import pandas as pd

            frame = self.given[file.path]
            if not isinstance(frame, pd.DataFrame):
                frame = pd.DataFrame(np.asarray(frame)).rename(columns=lambda column: f"x{column + 1}")
            if isinstance(frame.index, pd.RangeIndex):
                if len(frame) != len(levels):
                    raise InputError(
                        f"{dotted(key)} has {len(frame)} rows for {len(levels)} levels. Give one each.", key
                    )
                frame = frame.set_axis(list(levels))
            sheet = frame_sheet(frame.rename_axis("level"), dotted(key), file, key, "array")
        else:
            sheet = open_sheet(self.folder.file(file.path, key), file, key, self.memory)
        self.opened.append(sheet)
        return sheet

    def levels(self, file: TableFile, key: Key, array: LabelledArray, axis: int) -> LevelTable:
        return LevelTable.of(self.sheet(file, key, array.labels[axis]), array.modes[axis], array.labels[axis])

    def matrix(self, file: TableFile, key: Key, array: LabelledArray, axis: int) -> tuple[Array, list[str]]:
        given = self.given.get(file.path)
        plain = isinstance(given, np.ndarray) and given.ndim == 2 and given.dtype.kind in "biuf"
        if plain and len(matrix := np.asarray(given, float)) == array.shape[axis] and np.isfinite(matrix).all():
            return matrix, [f"x{column + 1}" for column in range(matrix.shape[1])]
        return self.levels(file, key, array, axis).matrix()  # which also names what is wrong with a given array


def read_constraint(spec: ConstraintSpec, key: Key, array: LabelledArray, axis: int, tables: Tables) -> Constraint:
    design, excluded = None, None
    if spec.design:
        matrix, names = tables.matrix(spec.design, (*key, "design"), array, axis)
        design = Design(matrix, names, names)
    elif spec.formula:
        design = _from_formula(spec, key, array, axis, tables)
    if spec.orthogonal_to:
        if design is None and array.shape[axis] > MOST_LEVELS_EXCLUDED:
            message = f"{dotted(key)}.orthogonal_to is offered for up to {MOST_LEVELS_EXCLUDED:,} levels."
            raise InputError(f"{message} Regress those columns out of the data instead.", (*key, "orthogonal_to"))
        excluded = tables.matrix(spec.orthogonal_to, (*key, "orthogonal_to"), array, axis)[0]
    constraint = Constraint(key, design, excluded, spec.nonnegative, spec.orthogonal)
    if constraint.basis is not None and not constraint.basis.shape[1]:
        raise InputError(f"{dotted(key)} allows no loadings but 0. Check its columns.", key)
    return constraint


def _from_formula(spec: ConstraintSpec, key: Key, array: LabelledArray, axis: int, tables: Tables) -> Design:
    assert spec.formula is not None
    formula, mode, labels = Formula(spec.formula, (*key, "formula")), array.modes[axis], array.labels[axis]
    if spec.attributes and formula.variables:
        table = tables.levels(spec.attributes, (*key, "attributes"), array, axis)
        attributes = read_attributes(formula, table, mode)
    else:
        formula.find([mode], f"without an attributes file, mode {mode!r}")
        attributes = {name: _own_labels(formula, labels, name in formula.categorical) for name in formula.variables}
    design = formula.design(attributes, len(labels))
    if not np.isfinite(design.matrix).all():
        level, column = np.argwhere(~np.isfinite(design.matrix))[0]
        raise formula.refuse(
            f"makes {design.columns[column]} no finite number for {labels[level]!r}. Check that value."
        )
    return design


def read_attributes(formula: Formula, table: LevelTable, mode: str, text: Sequence[str] = ()) -> dict[str, Array]:
    """The formula's variables. The mode's name stands for the labels; those in `text` are never numbers."""
    names = list(table.sheet.header)
    if match([mode], names)[0] < 0 and mode in formula.variables:
        names[table.label_column] = mode
    return {
        name: table.text(column) if name in text else table.attribute(column, categorical=name in formula.categorical)
        for name, column in formula.find(names, table.sheet.name).items()
    }


def label_numbers(labels: Sequence[str]) -> Array | None:
    """The labels as numbers, if they all are."""
    for decimal in ".,":
        if (
            np.isfinite(Numerals(decimal).one(labels[0]))
            and np.isfinite(numbers := Numerals(decimal).many(labels)).all()
        ):
            return numbers
    return None


def _own_labels(formula: Formula, labels: Sequence[str], categorical: bool) -> Array:
    numbers = label_numbers(labels)
    if numbers is None and not categorical:
        word = next(label for label in labels if label_numbers([label]) is None or label is labels[-1])
        raise formula.refuse(f"needs numeric labels, and {word!r} is not one. Give an attributes file.")
    return np.array(labels, dtype=object) if numbers is None else numbers


def read_metric(file: TableFile, key: Key, array: LabelledArray, axis: int, tables: Tables) -> Array:
    """One weight per level, or a matrix whose columns are matched to the levels by label."""
    values, names = tables.matrix(file, key, array, axis)
    labels = array.labels[axis]
    if values.shape[1] == 1:
        if values.min() < 0 or not values.any():
            raise InputError(
                f"{dotted(key)} gives {labels[int(values.argmin())]!r} the weight {values.min():g}. "
                "Use weights above 0.",
                key,
            )
        return values[:, 0]
    order = np.arange(len(names)) if file.path in tables.given and names[0] == "x1" else match(labels, names)
    if order.min() < 0 or len(order) != len(labels):
        raise InputError(
            f"{dotted(key)} must have one column of weights, or one column for each level. Correct it.", key
        )
    matrix = values[:, order]
    spectrum = np.linalg.eigvalsh(matrix)
    if (
        np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max()
        or spectrum[0] < -1e-10 * spectrum[-1]
        or not matrix.any()
    ):
        raise InputError(
            f"{dotted(key)} is not symmetric with no negative eigenvalue, as a metric must be. Correct it.", key
        )
    return np.asarray((matrix + matrix.T) / 2)

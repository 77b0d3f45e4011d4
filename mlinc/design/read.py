"""From what a job says of a mode to its constraint or its metric."""

from collections.abc import Sequence

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.array import LabelledArray
from mlinc.data.attributes import Attribute, of_labels
from mlinc.data.labels import match
from mlinc.data.levels import LevelTable
from mlinc.data.numbers import label_numbers
from mlinc.design.constraint import Constraint, Design
from mlinc.design.formula import Formula, NoValue
from mlinc.design.tables import Tables
from mlinc.errors import InputError, Key, dotted, suggestion
from mlinc.job.constraints import Constraint as ConstraintSpec
from mlinc.job.reading import TableFile
from mlinc.solvers.shapes import Shape

__all__ = ["Tables", "label_numbers", "read_constraint", "read_metric", "require_columns"]

MOST_LEVELS_EXCLUDED = 10_000  # `orthogonal_to` or Condition() alone needs a basis of nearly levels × levels


def read_constraint(spec: ConstraintSpec, key: Key, array: LabelledArray, axis: int, tables: Tables) -> Constraint:
    design, covariates, excluded = None, None, None
    if spec.design:
        matrix, names = tables.matrix(spec.design, (*key, "design"), array, axis)
        design = Design(matrix, names, names)
    elif spec.formula:
        design, covariates = _from_formula(spec, key, array, axis, tables)
    if design is None and (spec.orthogonal_to or covariates) and array.shape[axis] > MOST_LEVELS_EXCLUDED:
        key = (*key, "orthogonal_to" if spec.orthogonal_to else "formula")
        message = f"{dotted(key)} with no design is offered for up to {MOST_LEVELS_EXCLUDED:,} levels."
        raise InputError(f"{message} Regress those columns out of the data instead.", key)
    if spec.orthogonal_to:
        excluded = tables.matrix(spec.orthogonal_to, (*key, "orthogonal_to"), array, axis)[0]
    shape = _shape(spec, array, axis)
    return Constraint(key, design, excluded, spec.nonnegative, spec.orthogonal, covariates, shape=shape)


def _shape(spec: ConstraintSpec, array: LabelledArray, axis: int) -> Shape | None:
    if not (spec.unimodal or spec.monotone):
        return None
    return Shape(spec.monotone or "unimodal", order_of_levels(array, axis))


def order_of_levels(array: LabelledArray, axis: int) -> Array:
    """The labels' order as numbers or dates, or else as they stand."""
    labels = of_labels(array.modes[axis], array.labels[axis])
    return np.arange(array.shape[axis]) if labels.kind == "factor" else np.argsort(labels.values, kind="stable")


def _from_formula(
    spec: ConstraintSpec, key: Key, array: LabelledArray, axis: int, tables: Tables
) -> tuple[Design | None, Design | None]:
    assert spec.formula is not None
    mode, labels, names = array.modes[axis], array.labels[axis], array.attribute_names(axis)
    own = None
    if spec.attributes and not tables.is_data(spec.attributes, (*key, "attributes")):
        own = LevelTable.whole(tables.sheet(spec.attributes, (*key, "attributes"), mode), mode, labels)
        array = array.with_attributes(axis, own)
    formula = Formula(spec.formula, (*key, "formula"), own.names if own else names)
    if formula.has_dot and not formula.dot:
        raise formula.refuse(f"has a dot, but mode {mode!r} has no attributes for it. Give a table under attributes.")
    if own:
        require_columns(formula, [*own.sheet.header, *names, mode], own.sheet.name)
    else:
        labelling = [table.label_name for owner, table in array.tables if owner == mode]
        where = f"mode {mode!r}" if names else f"without a table under attributes, mode {mode!r}"
        require_columns(formula, [*names, *labelling, mode], where)
        _require_numeric_labels(formula, mode, labels)
    try:
        return formula.designs(
            {name: _attribute(formula, name, array, axis) for name in formula.variables}, len(labels)
        )
    except NoValue as gap:
        raise formula.refuse(
            f"makes {gap.variable} no finite number for {labels[gap.level]!r}. Check that value."
        ) from None


def require_columns(formula: Formula, columns: Sequence[str], where: str) -> None:
    for name in (*formula.variables, *formula.removed):
        if match([name], list(dict.fromkeys(columns)))[0] < 0:
            hint = suggestion(name, filter(None, columns))
            raise formula.refuse(f"uses {name!r}, but {where} has no such column. {hint}")


def _require_numeric_labels(formula: Formula, mode: str, labels: Sequence[str]) -> None:
    """One stray word among the labels must not turn a trend into a category per level."""
    plain = [name for name in formula.variables if name not in formula.categorical]
    if match([mode], plain)[0] >= 0 and not formula.quotes and of_labels(mode, labels).kind == "factor":
        word = next(label for label in labels if of_labels(mode, [label]).kind == "factor" or label is labels[-1])
        raise formula.refuse(f"needs numeric labels, and {word!r} is not one. Correct it, or use an attribute.")


def _attribute(formula: Formula, name: str, array: LabelledArray, axis: int) -> Attribute:
    if name not in formula.categorical:
        try:
            return array.attribute(axis, name, formula.key)
        except InputError:
            if name not in formula.wrapped:  # as `control, 10, 50` is in C(dose) + I(dose == 'control')
                raise
    return array.attribute(axis, name, formula.key, categorical=True)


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
    unnamed = file.path in tables.given and names[0] == "x1" and len(names) == len(tables.all_levels(array, axis))
    order = tables.kept(array, axis) if unnamed else match(labels, names)
    if order.min() < 0:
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

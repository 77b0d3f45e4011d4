"""The loadings of new levels, from their attributes and a fitted design."""

from dataclasses import replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.attributes import Attribute, of_labels
from mlinc.data.labels import match
from mlinc.data.levels import LevelTable
from mlinc.design.constraint import Design
from mlinc.design.formula import Formula, NoValue
from mlinc.design.read import require_columns
from mlinc.design.span import Span
from mlinc.design.variables import category_text
from mlinc.errors import InputError, quoted

REPRODUCED = 1e-6  # of the largest loading: well above rounding, and far below any change in a formula's meaning


def placed(design: Design, coefficients: Array, table: LevelTable, mode: str) -> Array:
    """New levels × components, for a design as `record.restored` gives it."""
    if design.formula is None:
        known = design.matrix
        new = table.numbers([table.sheet.column(name, ("the fit's design",)) for name in design.columns])
    else:
        known, new = _coded_together(design, table, mode)
    span = Span(known)
    if not (estimable := span.estimable(new)).all():
        fault = "combines attributes in a way that the fit has not seen. Use a simpler design."
        raise _level_error(table, int(estimable.argmin()), fault)
    if design.formula and design.matrix.shape[1]:  # an earlier release built this matrix, perhaps with other columns
        loadings = design.matrix @ coefficients
        coefficients = span.coefficients(loadings)
        if np.abs(known @ coefficients - loadings).max() > REPRODUCED * np.abs(loadings).max():
            raise InputError(f"the fit read {design.formula!r} otherwise than R does. Run its job again.")
    return np.asarray(new @ coefficients)


def _coded_together(design: Design, table: LevelTable, mode: str) -> tuple[Array, Array]:
    """The design's rows for the fit's levels and for the new ones, with the categories and knots of the former."""
    assert design.formula is not None
    formula, count = Formula(design.formula, ("the fit's formula",), design.dot), len(design.matrix)
    formula.removed.clear()  # NEW need not have the columns that the formula leaves out
    require_columns(formula, [*table.sheet.header, mode], table.sheet.name)
    attributes = {}
    for name in formula.variables:
        known = design.variables[name]
        attributes[name] = replace(known, values=np.concatenate([known.values, _new_values(known, formula, table)]))
    try:
        matrix = formula.regressors(attributes, count + len(table.labels), count)
    except NoValue as gap:
        fault = f"gives {gap.variable} no finite value, or a category that the fit has not seen. Check its attributes."
        raise _level_error(table, gap.level - count, fault) from None
    return matrix[:count], matrix[count:]


def _new_values(known: Attribute, formula: Formula, table: LevelTable) -> Array:
    """An attribute of the new levels, of the same kind as the fit's."""
    name, categorical = known.name, known.kind == "factor"
    (column,) = match([name], table.names)
    if column < 0:
        new = of_labels(name, table.labels, categorical=categorical)
    else:
        new = table.typed(table.names[column], categorical=categorical)
    if categorical or name in formula.categorical:
        return _seen_categories(known, new, table)
    if new.kind == "factor" or (new.kind == "date") != (known.kind == "date"):
        fault = (
            f"has a {new.kind.replace('factor', 'text')} for {name!r}, where the fit had a {known.kind}. Correct it."
        )
        raise _level_error(table, _first_word(new), fault)
    return new.values


def _first_word(attribute: Attribute) -> int:
    texts = attribute.values.tolist() if attribute.kind == "factor" else []
    return next((row for row, text in enumerate(texts) if of_labels("", [text]).kind == "factor"), 0)


def _seen_categories(known: Attribute, new: Attribute, table: LevelTable) -> Array:
    seen = sorted(set(known.values.tolist()))
    offered, wanted = list(map(category_text, seen)), list(map(category_text, new.values.tolist()))
    exact = {text: place for place, text in enumerate(offered)}
    places = np.array([exact[text] if text in exact else match([text], offered)[0] for text in wanted])
    if places.min() < 0:
        row = int(places.argmin())
        fault = f"has the {known.name} {wanted[row]!r}, a category that the fit has not seen."
        raise _level_error(table, row, f"{fault} Use one of {quoted(offered)}.")
    return np.asarray(np.array(seen, known.values.dtype)[places])


def _level_error(table: LevelTable, row: int, fault: str) -> InputError:
    return table.sheet.error(table.rows[row][0], f"{table.labels[row]!r} {fault}")

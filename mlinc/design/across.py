"""Equations that tie the dimensions of one mode together (section 2.4 of the DCDD paper)."""

from collections.abc import Mapping, Sequence

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.labels import clean, match
from mlinc.data.numbers import is_number
from mlinc.data.sheet import Sheet
from mlinc.design.constraint import Design
from mlinc.errors import InputError, Key, dotted, quoted, suggestion


def from_equations(
    equations: Sequence[Mapping[str, Mapping[str, float]]], components: Sequence[str], labels: Sequence[str]
) -> Array:
    """Weights on the loadings, as equations × levels × components."""
    weights = np.zeros((len(equations), len(labels), len(components)))
    for index, equation in enumerate(equations):
        key: Key = ("across", "equations", index)
        for component, terms in equation.items():
            column = _find(component, components, "dimension", (*key, component))
            for label, weight in terms.items():
                weights[index, _find(label, labels, "level", (*key, component, label)), column] += weight
        if not weights[index].any():
            raise InputError(f"{dotted(key)} has no weight but 0. Give it some, or remove it.", key)
    return weights


def _find(name: str, names: Sequence[str], kind: str, key: Key) -> int:
    (place,) = match([name], names)
    if place < 0:
        raise InputError(f"{dotted(key)} names an unknown {kind}, {name!r}. {suggestion(name, names)}", key)
    return int(place)


def from_matrix(sheet: Sheet, components: Sequence[str], designs: Sequence[Design]) -> Array:
    """The paper's C, with a row per coefficient and a column per equation, as weights on the loadings."""
    owners = [(r, term) for r, design in enumerate(designs) for term in range(len(design.columns))]
    names = [f"{components[r]}:{designs[r].columns[term]}" for r, term in owners]
    rows = sheet.load()
    if all(is_number(cell) for _, cells in rows for cell in cells):
        sheet.header = [str(column + 1) for column in range(len(rows[0][1]))]
        if len(rows) != len(owners) or any(len(cells) != len(sheet.header) for _, cells in rows):
            message = f"bare numbers need one full row for each of the coefficients {quoted(names)}."
            raise InputError(f"{message} Add the rows, or label them.", sheet.key, sheet.name)
        matrix = sheet.numbers(range(len(sheet.header)), rows)
    else:
        matrix = _labelled_matrix(sheet, names, [designs[r].columns[term] for r, term in owners])
    if np.isnan(matrix).any() or not matrix.any(axis=0).all():
        raise InputError("an equation has a blank weight, or none but 0. Correct it.", sheet.key, sheet.name)
    weights = []
    for r, design in enumerate(designs):
        block = matrix[[owner == r for owner, _ in owners]].T
        if not design.span.estimable(block).all():
            message = f"the design of {components[r]!r} has dependent columns, so these coefficients are not fixed."
            raise InputError(f"{message} Drop a column, or write the tie as equations.", sheet.key, sheet.name)
        weights.append(block @ design.inverse)
    return np.stack(weights, axis=2)


def _labelled_matrix(sheet: Sheet, names: Sequence[str], terms: Sequence[str]) -> Array:
    """Rows are labelled by dimension and design column, or by the design column alone if that is enough."""
    count = 1 + (len(sheet.header) > 2 and not all(is_number(cells[1]) for _, cells in sheet.rows))
    numbers = sheet.numbers(range(count, len(sheet.header)), sheet.rows)
    matrix, seen = np.zeros((len(names), numbers.shape[1])), set()
    for (line, cells), row in zip(sheet.rows, numbers):
        label = ":".join(map(clean, cells[:count]))
        place = int(match([label], names)[0])
        if place < 0 and terms.count(label) == 1:
            place = terms.index(label)
        if place < 0 or place in seen:
            fault = "is repeated. Keep one row." if place >= 0 else f"is not a coefficient. {suggestion(label, names)}"
            raise sheet.error(line, f"{label!r} {fault}")
        matrix[place] = row
        seen.add(place)
    return matrix

"""Two modes that have the same levels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import Dense
from mlinc.data.array import Form, LabelledArray, Origin
from mlinc.data.labels import united
from mlinc.errors import InputError, quoted


def paired(array: LabelledArray, form: Form) -> LabelledArray:
    """Put the columns in the order of the rows. A triangle may lack its empty first or last row and column."""
    rows, columns = array.labels[-2:]
    if list(rows) == list(columns):
        return array
    levels, places = united(rows, columns)
    row_places = np.arange(len(rows))
    strays = [len(levels) - len(columns), len(levels) - len(rows)]
    if any(strays) and not (form.symmetric and max(strays) == 1 and _is_triangle(array.values)):
        raise _unpaired(array, levels, places)
    if places[0] >= len(rows):  # the first level of a lower triangle has no row
        levels, row_places, places = [levels[-1], *rows], row_places + 1, (places + 1) % len(levels)
    values = np.full((*array.shape[:-2], len(levels), len(levels)), np.nan)
    values[..., row_places[:, None], places] = array.values
    origin = array.origin if not any(strays) else Origin(array.origin.name)
    return replace(array, cells=Dense(values), labels=(*array.labels[:-2], levels, levels), origin=origin)


def _is_triangle(values: Array) -> bool:
    return bool(np.isnan(values[..., 0, -1]).all() or np.isnan(values[..., -1, 0]).all())


def _unpaired(array: LabelledArray, levels: Sequence[str], places: Array) -> InputError:
    rows = array.labels[-2]
    only_rows = [rows[index] for index in np.setdiff1d(np.arange(len(rows)), places)]
    faults = [f"only {array.modes[-2]!r} has {quoted(only_rows, 4)}"] if only_rows else []
    faults += [f"only {array.modes[-1]!r} has {quoted(levels[len(rows) :], 4)}"] if len(levels) > len(rows) else []
    return InputError(
        f"the last two modes must have the same levels, but {' and '.join(faults)}. "
        "Correct the labels, put the two modes that are a pair last in data.modes, "
        "or if the file has no header, add `header: false` under data.",
        ("data", "modes"),
        array.origin.name,
    )

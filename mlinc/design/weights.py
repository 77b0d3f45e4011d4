"""A job's `weights`: a table like its data, matched to the data's cells by label."""

from dataclasses import replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.array import Form, LabelledArray, first_cell
from mlinc.data.labels import match, numbered
from mlinc.data.named_python import read_given
from mlinc.data.read import read_data
from mlinc.design.tables import Tables
from mlinc.errors import InputError, quoted
from mlinc.job.weights import Weights

KEY = ("weights",)


def weighted(raw: LabelledArray, spec: Weights, form: Form, tables: Tables) -> tuple[LabelledArray, Array | None]:
    """The data, in which a cell of weight 0 has become a missing one, and a positive weight for every cell.

    The weights are None if all that are left are 1. A cell without a positive one gets the mean weight, which counts
    only if a step fills that cell in, or if double centring spreads the others over it.
    """
    raw.cells.require_in_memory(KEY)
    table = _on_levels(_read(spec, raw, form, tables), raw)
    weights, observed = table.values, ~np.isnan(raw.values)
    if form.symmetric:
        weights = np.where(np.isnan(weights), weights.mT, weights)
    needed = observed & ~np.eye(raw.shape[-1], dtype=bool) if form.ignore_diagonal else observed
    for faulty, fault in (
        (weights < 0, "has a negative weight. Give it 0 or more."),
        (needed & np.isnan(weights), "has no weight. Give it one; with 0, it counts as missing."),
    ):
        if faulty.any():
            raise table.cell_error(first_cell(faulty), fault, KEY)
    if not (weights[needed] > 0).any():
        raise InputError("every weight is 0, so there is nothing to fit. Correct them.", KEY, table.origin.name)
    if (weights == 0).any():
        raw = raw.holding(np.where(weights == 0, np.nan, raw.values))
    weights = _completed(np.where(weights > 0, weights, np.nan), form)
    return raw, None if (weights == 1).all() else weights


def _read(spec: Weights, raw: LabelledArray, form: Form, tables: Tables) -> LabelledArray:
    """With the reader of the data, whose messages are then made to name the keys of `weights`."""
    if spec.modes and (len(spec.modes) != len(raw.modes) or match(spec.modes, raw.modes).min() < 0):
        raise InputError(f"weights.modes must name the data's modes, {quoted(raw.modes)}. Correct it.", (*KEY, "modes"))
    spec, form = spec.model_copy(update={"modes": spec.modes or list(raw.modes)}), replace(form, sparse=False)
    try:
        if spec.path[0] in tables.given:
            table = read_given(tables.given[spec.path[0]], spec, form, tables.memory)
        else:
            table = read_data(spec, tables.folder, form, tables.memory)
    except InputError as error:
        message = error.message.replace(" data.", " weights.").replace("under data", "under weights")
        message = f"weights.{message.removeprefix('data.')}" if message.startswith("data.") else message
        raise InputError(f"in the weights, {message}", (*KEY, *error.key[1:]), error.place) from None
    table.cells.require_in_memory(KEY)
    return table


def _on_levels(table: LabelledArray, raw: LabelledArray) -> LabelledArray:
    """The table with the data's modes and levels, in their order. An array without labels goes by position."""
    axes, places = match(raw.modes, table.modes).tolist(), []
    for mode, levels, axis in zip(raw.modes, raw.labels, axes):
        own = table.labels[axis]
        found = match(levels, own)
        if found.min() < 0 and list(own) == numbered(len(levels)):
            found = np.arange(len(levels))
        if found.min() < 0 or len(own) > len(levels):
            lacking = [level for level, place in zip(levels, found) if place < 0]
            extra = [own[place] for place in np.setdiff1d(np.arange(len(own)), found)]
            sides = [
                f"only the {side} have {quoted(names, 5)}"
                for side, names in (("data", lacking), ("weights", extra))
                if names
            ]
            message = f"the weights' levels of {mode!r} are not the data's: {', and '.join(sides)}. Make them the same."
            raise InputError(message, KEY, table.origin.name)
        places.append(found)
    lines = table.origin.row_lines if axes == sorted(axes) else None
    origin = replace(table.origin, lines=(), row_lines=None if lines is None else lines[np.ix_(*places[:-1])])
    values = table.values.transpose(axes)[np.ix_(*places)]
    return replace(table.holding(values), modes=raw.modes, labels=raw.labels, origin=origin)


def _completed(weights: Array, form: Form) -> Array:
    """With the mean in place of NaN. Symmetric slices take their own mean, and each pair the mean of its two."""
    if not form.symmetric:
        return np.where(np.isnan(weights), np.nanmean(weights), weights)
    weights = np.where(np.isnan(weights), weights.mT, weights)
    given = (~np.isnan(weights)).sum(axis=(-2, -1), keepdims=True)
    means = np.where(given > 0, np.nansum(weights, axis=(-2, -1), keepdims=True) / given.clip(1), np.nanmean(weights))
    return np.where(np.isnan(weights), means, (weights + weights.mT) / 2)

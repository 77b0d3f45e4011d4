"""Tables that are the slices of one array, with their levels matched by label."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlinc.algebra.sparse import Sparse
from mlinc.algebra.tensor import Dense
from mlinc.data.array import LabelledArray, Origin
from mlinc.data.beside import common_tables
from mlinc.data.labels import match, united
from mlinc.data.layouts import Wanted
from mlinc.data.limits import require_room
from mlinc.data.pairs import paired
from mlinc.errors import Notice, quoted


def stacked(parts: Sequence[LabelledArray], names: Sequence[str], mode: str, wanted: Wanted) -> LabelledArray:
    """Stack slices along a new first mode."""
    first, form = parts[0], wanted.form
    detected = {**first.detected, "layout": "slices", "slices": len(parts)}
    notices = _in_short([notice for part in parts for notice in part.notices])
    whole = replace(first, modes=(mode, *first.modes), origin=Origin(", ".join(wanted.data.path)), detected=detected)
    whole = replace(whole, tables=common_tables([part.tables for part in parts]))
    if sparse := _as_sparse(parts):
        return replace(whole, cells=sparse, labels=(list(names), *first.labels), notices=tuple(notices))
    for part in parts:
        require_room((len(parts), *part.shape), wanted.memory, part.origin.name)
    parts = [part.holding(part.cells.dense()) if isinstance(part.cells, Sparse) else part for part in parts]
    parts = [paired(part, form) if form.paired else part for part in parts]
    labels, places = [list(levels) for levels in parts[0].labels], []
    for part in parts:
        merged = [united(known, more) for known, more in zip(labels, part.labels)]
        labels = [levels for levels, _ in merged]
        places.append(np.ix_(*(index for _, index in merged)))
    shape = [len(parts), *map(len, labels)]
    require_room(shape, wanted.memory, first.origin.name)
    values = np.full(shape, 0.0 if wanted.data.absent == "zero" else np.nan)
    for layer, part, place in zip(values, parts, places):
        layer[place] = part.values
    notices += _lacking(parts, names, labels, wanted)
    return replace(whole, cells=Dense(values), labels=(list(names), *labels), notices=tuple(notices))


def _in_short(notices: Sequence[Notice]) -> list[Notice]:
    """Files of one kind all have their notes below the table, and one warning of that will do."""
    footers = [notice for notice in notices if notice.code == "footer"]
    if len(footers) < 3:
        return list(notices)
    first = Notice("footer", f"{footers[0].message} The like happened {len(footers) - 1} more times.")
    return [first, *(notice for notice in notices if notice.code != "footer")]


def _as_sparse(parts: Sequence[LabelledArray]) -> Sparse | None:
    layers = [part.cells for part in parts if isinstance(part.cells, Sparse) and part.labels == parts[0].labels]
    if len(layers) < len(parts) or len(layers[0].shape) != 2:
        return None
    index = np.repeat(np.arange(len(layers)), [len(layer.values) for layer in layers])
    cells = (index, *(np.concatenate([layer.cells[axis] for layer in layers]) for axis in (0, 1)))
    return Sparse((len(layers), *layers[0].shape), cells, np.concatenate([layer.values for layer in layers]))


def _lacking(
    parts: Sequence[LabelledArray], names: Sequence[str], labels: Sequence[Sequence[str]], wanted: Wanted
) -> list[Notice]:
    """A warning of the first slice that lacks levels. Where slices may differ in length, rows do not count."""
    for name, part in zip(names, parts):
        for axis in range(wanted.form.ragged, len(labels)):
            if len(labels[axis]) > part.shape[axis]:
                absent = [label for label, at in zip(labels[axis], match(labels[axis], part.labels[axis])) if at < 0]
                where = part.origin.name if len({own.origin.name for own in parts}) > 1 else f"The slice {name!r}"
                message = (
                    f"{where} lacks {part.modes[axis]} {quoted(absent, 3)}, which other slices have; it has "
                    f"{quoted(part.labels[axis], 3)}. Those cells count as {wanted.data.absent}; check the spelling."
                )
                return [Notice("labels", message)]
    return []

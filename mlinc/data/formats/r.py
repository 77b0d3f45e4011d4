"""R's .rds and .rda: arrays, tables of counts, series, distances, data frames, and lists of any of these."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.formats.contents import (
    Contents,
    Labels,
    Variable,
    Variables,
    label_texts,
    member,
    slices_of,
    unusable,
    variable_of,
    with_value_labels,
)
from mlinc.data.formats.r_parser import Node, parse

Found = Iterator[tuple[str, Variable]]


def variables(path: Path, name: str, memory: int) -> Variables:
    root, workspace = parse(path.read_bytes())
    objects = _items(root) if workspace else [("", root)]
    return {title: variable for own, node in objects for title, variable in _walk(own, node, name)}


def _items(node: Node) -> list[tuple[str, Node]]:
    """A list's items. One without a name of its own goes by its number."""
    items: dict[str, Node] = {}
    names = node["names"].texts() or [""] * len(node.value or ())
    for number, (name, item) in enumerate(zip(names, node.value or ()), 1):
        items[name if name and name not in items else str(number)] = item
    return list(items.items())


def _walk(title: str, node: Node, name: str) -> Found:
    if node.inherits("data.frame"):
        shape = len(_row_names(node)), len(node.value)
        yield title, Variable("table", shape, lambda: _frame(node, name))
        yield from _inside(title, _items(node), name, auxiliary=True)
    elif isinstance(node.value, list) and not node.inherits("POSIXlt"):
        slices = _slices(node)
        if slices:
            yield title, slices
        yield from _inside(title, _items(node), name, auxiliary=slices is not None)
    elif (contents := _array(node)) is not None:
        yield title, variable_of(contents)
    elif node.attributes:  # an S4 object, whose slots are its attributes
        yield from _inside(title, [item for item in node.attributes.items() if item[0] != "class"], name)
    else:
        yield title, unusable("a function or another object without cells. Save an array or a data frame")


def _inside(title: str, items: Sequence[tuple[str, Node]], name: str, *, auxiliary: bool = False) -> Found:
    for own, item in items:
        for inner, variable in _walk(member(title, own), item, name):
            yield inner, replace(variable, auxiliary=True) if auxiliary else variable


def _slices(node: Node) -> Variable | None:
    """A list is a stack of slices if it holds only matrices, and these have one width or share their columns."""
    parts = [_numeric_frame(item) if item.inherits("data.frame") else _array(item) for item in node.value]
    matrices = [part for part in parts if part and part.values.ndim == 2 and part.values.dtype.kind in "biuf"]
    if not len(matrices) == len(parts) > 1:
        return None
    columns = [set(part.labels[1] or ()) if part.labels else set() for part in matrices]
    if all(columns):
        alike = all(own & columns[0] for own in columns)
    else:
        alike = len({part.values.shape[1] for part in matrices}) == 1
    names = node["names"].texts()
    numbered = names and [name or str(number) for number, name in enumerate(names, 1)]
    return slices_of(matrices, numbered) if alike else None


def _numeric_frame(node: Node) -> Contents | None:
    columns = [_vector(column) for column in node.value]
    rows = _row_names(node)
    if not columns or any(
        cells is None or cells.dtype.kind not in "biuf" or len(cells) != len(rows) for cells in columns
    ):
        return None
    labels = None if isinstance(rows, range) else label_texts(rows)
    return Contents(np.column_stack(columns), labels=[labels, node["names"].texts()])


def _vector(node: Node) -> Any:
    """An atomic vector's cells as numbers with NaN, dates, or text with None; None for any other object."""
    cells = node.value
    if not isinstance(cells, np.ndarray):
        return None
    if node.inherits("factor"):
        return np.array([None, *(node["levels"].texts() or ())], object)[np.ma.filled(cells, 0)]
    if node.inherits("integer64"):
        whole = cells.view(np.int64)
        cells = np.ma.masked_equal(whole, np.iinfo(np.int64).min)
    if np.ma.is_masked(cells):
        cells = np.ma.filled(cells.astype(float), np.nan)
    elif cells.dtype.kind == "f":
        cells = np.where(np.isnan(cells), np.nan, cells)  # R's NA is a signalling NaN, which would trip NumPy
    if node.inherits("Date", "POSIXct"):
        return _dates(np.asarray(cells, float) * (86400 if node.inherits("Date") else 1), node["tzone"].texts())
    return np.asarray(cells)


def _dates(seconds: Array, zone: Labels) -> Array:
    """Seconds since 1970 as the clock showed them in the time zone, or in UTC if none is named."""
    import pandas as pd

    known = np.isfinite(seconds)
    times = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64).view("datetime64[us]")
    times[~known] = np.datetime64("NaT")
    try:
        local = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone[0] if zone and zone[0] else "UTC")
    except (KeyError, ValueError):
        return times
    return np.asarray(local.tz_localize(None))


def _array(node: Node) -> Contents | None:
    if node.value is None and node["Dim"].value is not None:
        return _matrix_package(node)
    cells = _vector(node)
    if cells is None:
        return None
    if node.inherits("dist") and node["Size"].value is not None:
        return _distances(cells, node)
    if node.inherits("ftable"):
        return _flat_table(cells, node)
    if node["dim"].value is None:
        return Contents(cells, labels=[node["names"].texts()])
    values = cells.reshape(node["dim"].value, order="F")
    modes, labels = _dimnames(node["dimnames"], values.ndim)
    return Contents(values, modes, [labels[0] or _times(node, len(values)), *labels[1:]])


def _dimnames(node: Node, ways: int) -> tuple[list[str], list[Labels]]:
    labels = [item.texts() or None for item in node.value] if node.value else [None] * ways
    # `table(x, useNA = "ifany")` has a level NA, which R shows as <NA>.
    shown = [
        levels and [label if cell is not None else "<NA>" for label, cell in zip(levels, item.value)]
        for levels, item in zip(labels, node.value or [Node()] * ways)
    ]
    return node["names"].texts() or [""] * ways, list(shown)


def _times(node: Node, count: int) -> Labels:
    """The rows of a `ts`, as R's `time` gives them, or of a `zoo` or `xts` series."""
    if node["tsp"].value is not None:
        start, _, frequency = node["tsp"].value
        return label_texts(np.round(start + np.arange(count) / frequency, 6))
    index = node["index"]
    if not node.inherits("zoo") or not isinstance(index.value, np.ndarray):
        return None
    return label_texts(_dates(index.value, index["tzone"].texts()) if node.inherits("xts") else _vector(index))


def _distances(cells: Array, node: Node) -> Contents:
    """A `dist` object holds the lower triangle, column by column, without the diagonal."""
    size = int(node["Size"].value[0])
    if size * (size - 1) != 2 * len(cells):
        raise ValueError(f"a dist object of Size {size} has {len(cells)} distances")
    values = np.zeros((size, size))
    values[np.triu_indices(size, 1)] = cells
    labels = None if node["Labels"].value is None else label_texts(_vector(node["Labels"]))
    return Contents(values + values.T, labels=[labels, labels], hollow=True)


def _flat_table(cells: Array, node: Node) -> Contents:
    """An `ftable` is an array laid flat, in whose rows and columns the last variable runs fastest."""
    modes = [*_items(node["row.vars"]), *_items(node["col.vars"])]
    values = cells.reshape(node["dim"].value, order="F").reshape([len(levels.value) for _, levels in modes])
    return Contents(values, [mode for mode, _ in modes], [levels.texts() for _, levels in modes])


def _matrix_package(node: Node) -> Contents | None:
    """The general and symmetric matrices of the package Matrix, whose classes are named like dgCMatrix."""
    from scipy import sparse

    kind, shape = (node["class"].texts() or [""])[0][1:], tuple(map(int, node["Dim"].value))
    cells, rows = _vector(node["x"]), node["i"].value
    if kind == "geMatrix":
        return Contents(cells.reshape(shape, order="F"), *_dimnames(node["Dimnames"], 2))
    if kind not in ("gCMatrix", "sCMatrix", "gTMatrix", "sTMatrix"):
        return None
    columns = node["j"].value if kind[1] == "T" else np.repeat(np.arange(shape[1]), np.diff(node["p"].value))
    matrix = sparse.coo_array((np.ones(len(rows)) if cells is None else cells.astype(float), (rows, columns)), shape)
    if kind[0] == "s":
        matrix = matrix + sparse.triu(matrix, 1).T + sparse.tril(matrix, -1).T
    return Contents(matrix, *_dimnames(node["Dimnames"], 2))


def _row_names(node: Node) -> Any:
    """A range if they only count the rows, which R writes as NA and the number of rows."""
    names = node["row.names"].value
    if names is None:
        return range(0)
    if names.dtype.kind == "i" and len(names) == 2 and np.ma.is_masked(names):
        return range(abs(int(names[1])))
    counts = names.dtype.kind == "i" and np.array_equal(names, np.arange(1, len(names) + 1))
    return range(len(names)) if counts else names


def _frame(node: Node, name: str) -> Contents:
    import pandas as pd

    rows, columns = _row_names(node), list(_columns("", node))
    frame = pd.DataFrame({number: _column(column) for number, (_, column) in enumerate(columns)})
    frame.columns = pd.Index([title for title, _ in columns], dtype=object)
    if not isinstance(rows, range):
        frame.index = pd.Index(rows)
    labels = {
        title: dict(zip(column["labels"].value.tolist(), column["labels"]["names"].texts() or ()))
        for title, column in columns
        if column.inherits("haven_labelled", "labelled") and column["labels"].value is not None
    }
    return with_value_labels(frame, labels, name)


def _columns(title: str, node: Node) -> Iterator[tuple[str, Node]]:
    """A data frame's columns. A matrix or frame among them is spread out, with the names that R prints."""
    if node.inherits("data.frame"):
        for own, column in zip(node["names"].texts() or (), node.value):
            yield from _columns(member(title, own), column)
    elif not isinstance(node.value, np.ndarray):
        return  # a list, such as a geometry, has no cell per row
    elif node["dim"].value is not None and len(node.value) > node["dim"].value[0]:
        matrix = node.value.reshape((node["dim"].value[0], -1), order="F")
        names = _dimnames(node["dimnames"], 2)[1][1] if len(node["dim"].value) == 2 else None
        for number, cells in enumerate(matrix.T):
            yield member(title, names[number] if names else str(number + 1)), Node(cells)
    else:
        yield title, node


def _column(node: Node) -> Any:
    import pandas as pd

    if node.inherits("factor"):
        levels = pd.Index([level or None for level in node["levels"].texts() or ()], dtype=object).dropna().unique()
        places = levels.get_indexer(pd.Index(_vector(node), dtype=object))
        return pd.Categorical.from_codes(places, levels, ordered=node.inherits("ordered"))
    if node.value.dtype.kind == "b":
        return pd.arrays.BooleanArray(np.ma.getdata(node.value), np.ma.getmaskarray(node.value))
    cells = _vector(node)
    if node["na_values"].value is not None:  # haven keeps SPSS's user-missing values in the cells
        cells = np.where(np.isin(cells, node["na_values"].value), None if cells.dtype == object else np.nan, cells)
    if node["na_range"].value is not None:
        cells = np.where((cells >= node["na_range"].value[0]) & (cells <= node["na_range"].value[1]), np.nan, cells)
    return cells

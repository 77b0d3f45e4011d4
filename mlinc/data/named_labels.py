"""The labels that `data.labels` points to: another variable of the array's file, or a file of their own."""

import os
from pathlib import Path

import numpy as np

from mlinc.data.files import open_sheet
from mlinc.data.formats.contents import Contents, Variable, Variables, label_texts
from mlinc.data.limits import default_memory
from mlinc.data.variables import binary_format, list_variables, reading_as
from mlinc.errors import InputError, Key, dotted, quoted
from mlinc.job.reading import Reading
from mlinc.job.source import Folder, shown


def labels_from(source: str, contents: Contents, axis: int, folder: Folder, name: str, key: Key) -> list[str]:
    """One label for each level of the axis. A variable may be named without the struct that the array is in."""
    size, variables = contents.values.shape[axis], contents.others
    parent = contents.detected.get("variable", "").rpartition(".")[0]
    spellings = source, source.translate(str.maketrans("$@/", "...")), f"{parent}.{source}"
    if title := next((title for title in spellings if title in variables), None):
        with reading_as(contents.detected["format"], name):
            labels = _of_variable(variables[title], repr(title), key)
    elif os.path.exists(path := folder.resolve(source, key)):  # noqa: PTH110  (Path.exists raises on a long name)
        labels = _of_file(path, size, key)
    else:
        hint = f"With {size} entries there is {quoted(fitting)}." if (fitting := vectors(variables, size)) else ""
        message = f"{dotted(key)} is {source!r}, which is neither a variable in {name} nor a file beside the job."
        raise InputError(f"{message} {hint or 'Correct it.'}", key)
    if len(labels) != size:
        sizes = " × ".join(f"{size} {mode}" for size, mode in zip(contents.values.shape, contents.modes))
        raise InputError(
            f"{dotted(key)} gives {len(labels)} labels, but the array is {sizes}. "
            "Give one for each level, or correct the order of data.modes.",
            key,
        )
    return labels


def vectors(variables: Variables, size: int) -> list[str]:
    """The variables that have `size` entries in a row or a column."""
    return [
        title
        for title, item in variables.items()
        if item.kind in ("numbers", "text") and [length for length in item.shape if length != 1] == [size]
    ]


def _of_variable(variable: Variable, title: str, key: Key) -> list[str]:
    """A vector's cells, or a table's row names, or else its first column."""
    if variable.kind == "other":
        raise InputError(f"{dotted(key)} names {title}, which is {variable.fault}.", key)
    if variable.kind == "table":
        frame = variable.load().values
        return label_texts(frame.iloc[:, 0] if type(frame.index).__name__ == "RangeIndex" else frame.index)
    if sum(size > 1 for size in variable.shape) > 1:
        shape = " × ".join(map(str, variable.shape))
        raise InputError(f"{dotted(key)} names {title}, which is {shape}. Name one row or column of labels.", key)
    values = variable.load().values
    if hasattr(values, "whole"):
        values = values.whole().astype(values.dtype if values.dtype.kind == "f" else float)
    return label_texts(np.ravel(values))


def _of_file(path: Path, size: int, key: Key) -> list[str]:
    """A file's first column, below a header if it has one row too many, or its only row."""
    if kind := binary_format(path):
        variables = list_variables(path, default_memory())
        found = [title for title, item in variables.items() if not item.auxiliary]
        found = found if len(found) == 1 else vectors(variables, size)
        if len(found) != 1:
            message = f"{dotted(key)} names {shown(path)}, which does not hold just one vector of {size} labels."
            raise InputError(f"{message} Save them in a file of their own.", key)
        with reading_as(kind, shown(path)):
            return _of_variable(variables[found[0]], shown(path), key)
    sheet = open_sheet(path, Reading(), key, default_memory())
    if len(sheet.load()) > 1 and sheet.detected.get("separator") == " ":  # the spaces are part of the labels
        sheet = open_sheet(path, Reading(separator="tab"), key, default_memory())
    rows = [cells for _, cells in sheet.load()]
    if len(rows) == 1:
        return [cell for cell in rows[0] if cell.strip()]
    return [cells[0] for cells in (rows[1:] if len(rows) == size + 1 else rows)]

"""Arrays and pandas or xarray objects that stand in for a table with a row per level."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlinc.data.formats.contents import Contents, counts_rows, label_texts, table_of
from mlinc.data.labels import match, numbered
from mlinc.errors import InputError, Key, Notice, dotted


def as_frame(contents: Contents) -> Any:
    """A matrix or a vector as a pandas table. Columns without names are x1, x2, …"""
    import pandas as pd

    values = contents.values
    values = values.whole() if hasattr(values, "whole") else values.toarray() if hasattr(values, "tocoo") else values
    values = values[:, None] if values.ndim == 1 else values
    rows, columns = [*contents.labels, None, None][:2]
    index = None if rows is None else pd.Index(rows, name=contents.modes[0] or None if contents.modes else None)
    return pd.DataFrame(values, index, list(columns or (f"x{n + 1}" for n in range(values.shape[1]))))


def given_frame(given: Any, levels: Sequence[str], mode: str, key: Key) -> tuple[Any, list[Notice]]:
    """What a Python caller gave in place of a file, as a pandas table whose index holds labels.

    Rows are matched by label wherever there are labels: in the index, or else in a column that has the mode's name.
    Rows that are merely numbered go by position, with a warning if the levels have labels that were not used.
    """
    import pandas as pd

    if not isinstance(given, pd.DataFrame | pd.Series) and not hasattr(given, "coords"):
        values = given if hasattr(given, "tocoo") else np.asarray(given)
        if values.ndim > 2:
            raise InputError(f"{dotted(key)} has {values.ndim} modes. Give a table with a row per level.", key)
        return _by_position(as_frame(Contents(values)), levels, key), []
    frame = _frame_of(given, mode, key)
    if counts_rows(frame.index):
        (column,) = match([mode], list(map(str, frame.columns)))
        if column >= 0 and match(levels, labels := label_texts(frame.iloc[:, column])).min(initial=0) >= 0:
            return _indexed(frame.drop(columns=frame.columns[column]), labels), []
        return _by_position(frame, levels, key), _unlabelled(levels, mode, key)
    labels = index_labels(frame.index)
    found, counted = match(levels, labels), match(numbered(len(levels)), labels)
    if found.min(initial=0) < 0 and (len(labels) == len(levels) or found.max() < 0):
        if counted.min() >= 0:
            frame = frame.iloc[counted]
            if "metrics" in key and index_labels(frame.columns) == numbered(len(levels)):
                frame = frame.set_axis(list(levels), axis=1)
            return _by_position(frame, levels, key), _unlabelled(levels, mode, key)
        numbered_levels = list(levels) == numbered(len(levels))
        if (found.max() < 0 or numbered_levels) and isinstance(getattr(given, "index", None), pd.RangeIndex):
            return _by_position(frame, levels, key), _unlabelled(levels, mode, key)
    return _indexed(frame, labels), []


def index_labels(index: Any) -> list[str]:
    """The labels of a pandas index. The parts of a MultiIndex are joined by an underscore."""
    parts = [label_texts(index.get_level_values(level)) for level in range(index.nlevels)]
    return ["_".join(filter(None, own)) for own in zip(*parts)]


def _frame_of(given: Any, mode: str, key: Key) -> Any:
    if hasattr(given, "coords"):
        if len(given.dims) > 2:
            raise InputError(f"{dotted(key)} has {len(given.dims)} modes. Give a table with a row per level.", key)
        turned = given.transpose(mode, ...) if mode in given.dims else given
        labelled = next(iter(turned.dims)) in turned.coords
        given = turned.to_pandas() if labelled else turned.to_pandas().reset_index(drop=True)
    return table_of(given.to_frame() if given.ndim == 1 else given).values


def _indexed(frame: Any, labels: Sequence[str]) -> Any:
    import pandas as pd

    return frame.set_axis(pd.Index(list(labels), dtype=object))


def _by_position(frame: Any, levels: Sequence[str], key: Key) -> Any:
    if len(frame) != len(levels):
        raise InputError(f"{dotted(key)} has {len(frame)} rows for {len(levels)} levels. Give one each.", key)
    return _indexed(frame, levels)


def _unlabelled(levels: Sequence[str], mode: str, key: Key) -> list[Notice]:
    if list(levels) == numbered(len(levels)):
        return []
    message = f"The rows of {dotted(key)} are numbered, but the levels of {mode!r} have labels, such as {levels[0]!r}."
    return [Notice("labels", f"{message} They were matched by position; index the table by label to be sure.")]

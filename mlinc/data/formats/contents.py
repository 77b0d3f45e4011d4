"""What a binary file yields: its variables, and of each the typed cells with their names."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from mlinc.errors import Notice, quoted

Labels = Sequence[str] | None


@dataclass(frozen=True)
class Contents:
    """An array or a table, with whatever names came with it.

    `values` is a NumPy array, a SciPy sparse matrix, a `FileStore`, a pandas table, or a list of `Contents` that
    are the slices of one array. `modes` and `labels` are by axis: "" and None stand where the file has none, and
    they may be left out altogether. A table has its names in itself, and a RangeIndex says that its rows have none.
    """

    values: Any
    modes: Sequence[str] = ()
    labels: Sequence[Labels] = ()
    attributes: Mapping[int, Any] = field(default_factory=dict)  # by axis, a pandas table with a row per level
    hollow: bool = False  # the file holds no diagonal, and 0 stands in for it
    others: "Variables" = field(default_factory=dict)  # all that the file holds, where labels may be found
    detected: Mapping[str, Any] = field(default_factory=dict)
    notices: Sequence[Notice] = ()

    @property
    def is_table(self) -> bool:
        return hasattr(self.values, "itertuples")


@dataclass(frozen=True)
class Variable:
    """One thing in a file, which is read only when `load` is called."""

    kind: Literal["numbers", "text", "table", "slices", "other"]
    shape: tuple[int, ...]
    load: Callable[[], Contents]
    fault: str = ""  # for `other`: what it is, and what to do about it
    auxiliary: bool = False  # it is part of another variable or describes one, so it is read only if asked for
    packed: bool = False  # `load` will unpack all its cells at once, so there must be room for them


# By name, with a dot before a member of a struct or list. A file's only object has the name "".
Variables = Mapping[str, Variable]


def variable_of(contents: Contents) -> Variable:
    """The variable for an array or table that is in memory already."""
    values = contents.values
    if contents.is_table:
        return Variable("table", values.shape, lambda: contents)
    if values.dtype.kind == "c":
        return unusable("complex. Save its real part or its modulus")
    return Variable("numbers" if values.dtype.kind in "biuf" else "text", tuple(values.shape), lambda: contents)


def unusable(fault: str) -> Variable:
    return Variable("other", (), lambda: Contents(None), fault)


def slices_of(parts: Sequence[Contents], names: Labels = None) -> Variable:
    """The variable for matrices that are the slices of one array."""
    shape = (len(parts), *map(int, np.max([part.values.shape for part in parts], axis=0)))
    return Variable("slices", shape, lambda: Contents(list(parts), labels=[names, None, None]))


def member(parent: str, name: str) -> str:
    return f"{parent}.{name}" if parent else name


def label_texts(cells: Any) -> list[str]:
    """Typed cells as labels: 300 for 300.0, dates as 2024-03-01, and "" for a missing one."""
    if isinstance(cells, np.ndarray):
        cells = cells.astype("datetime64[us]").tolist() if cells.dtype.kind == "M" else cells
    elif getattr(cells, "dtype", None) == np.float32:
        cells = np.asarray(cells)  # pandas would widen each cell, and show 0.1 as 0.100000001490116
    return [_label_text(cell) for cell in cells]


def _label_text(cell: object) -> str:
    if isinstance(cell, str):
        return str(cell)
    if isinstance(cell, bytes):
        return decoded(cell)
    if isinstance(cell, bool | np.bool_):
        return "TRUE" if cell else "FALSE"
    if cell is None or cell is np.ma.masked or str(cell) in ("nan", "<NA>", "NaT"):
        return ""
    if isinstance(cell, float | np.floating):
        number = float(str(cell))  # the shortest spelling in the cell's own precision
        # 15 digits, as R shows them, hide the rounding of a sequence such as 0.1, 0.2, 0.30000000000000004.
        return str(int(number)) if number.is_integer() and abs(number) < 2**53 else f"{number:.15g}"
    if isinstance(cell, datetime.datetime) or hasattr(cell, "calendar"):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell)


def decoded(text: bytes) -> str:
    """Text of an undeclared encoding: UTF-8, or else the Western encoding of Windows."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace")


def counts_rows(index: Any) -> bool:
    """Whether a pandas index is the one that pandas makes up: 0, 1, … without a name."""
    return type(index).__name__ == "RangeIndex" and (index.start, index.step, index.name) == (0, 1, None)


def table_of(frame: Any) -> Contents:
    """pandas also keeps real labels, such as 2001, 2002, …, as a range. Only a count of the rows stays one."""
    import pandas as pd

    if isinstance(frame.index, pd.RangeIndex) and not counts_rows(frame.index):
        frame = frame.set_axis(pd.Index(frame.index.to_numpy(), name=frame.index.name))
    return Contents(frame)


def with_value_labels(frame: Any, value_labels: Mapping[str, Mapping[Any, str]], name: str) -> Contents:
    """A table whose coded columns, as Stata and SPSS have them, have become categories in the order of their codes.

    `frame.attrs["codes"]` keeps the codes, since the items of a questionnaire are measurements too. A column of
    which only some values have a label, such as an age with 90 for "90 or more", stays a number.
    """
    import pandas as pd

    codes, partial = {}, []
    for column, labels in value_labels.items():
        seen = set(frame[column].dropna().tolist()) - {""}
        if seen and seen <= labels.keys():
            order = sorted(seen)
            texts = [labels[code] for code in order]
            if len(set(texts)) < len(texts) or not all(texts):
                texts = [f"{code} {text}".strip() for code, text in zip(label_texts(order), texts)]
            places = pd.Index(order).get_indexer(frame[column])
            frame[column] = pd.Categorical.from_codes(places, pd.Index(texts, dtype=object))
            if not isinstance(order[0], str):
                codes[column] = [float(code) for code in order]
        elif seen & labels.keys() and frame[column].dtype.kind in "iuf":
            partial.append(column)
    frame.attrs = {"codes": codes}
    message = (
        f"{name}: only some values of {quoted(partial, 4)} have a label, so these are taken as numbers. "
        "List a code for no answer under missing, and write a category as C(name) in a formula."
    )
    return Contents(frame, notices=[Notice("labels", message)] if partial else [])

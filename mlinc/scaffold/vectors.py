"""Labels for an array that has none, from the other variables of its file."""

from typing import Any

import numpy as np

from mlinc.data.array import LabelledArray
from mlinc.data.formats.contents import Contents, Variable, label_texts
from mlinc.data.labels import numbered
from mlinc.data.named_labels import vectors


def labelled_by_vectors(contents: Contents, array: LabelledArray) -> dict[str, Any]:
    """The keys that label each mode for which just one variable will do, as MATLAB files keep wavelengths."""
    labels: dict[str, str] = {}
    for mode, levels in zip(array.modes, array.labels):
        if array.shape.count(len(levels)) == 1 and list(levels) == numbered(len(levels)):
            found = [title for title in vectors(contents.others, len(levels)) if _could_label(contents.others[title])]
            labels |= {mode: found[0]} if len(found) == 1 else {}
    return {"modes": list(array.modes), "labels": labels} if labels else {}


def _could_label(variable: Variable) -> bool:
    """Distinct short names, or numbers in order other than 1, 2, …"""
    cells = variable.load().values
    if not isinstance(cells, np.ndarray):
        return False
    if variable.kind == "numbers":
        steps = np.diff(cells.ravel().astype(float))
        counts = cells.ravel()[0] == 1 and (steps == 1).all()
        return not counts and bool((steps > 0).all() or (steps < 0).all())
    texts = [text.strip() for text in label_texts(cells.ravel())]
    return len({*texts, ""}) > len(texts) and max(map(len, texts)) <= 40

"""Levels that carry nothing. They are left out with a warning, so that one blank sample does not stop a job."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.errors import InputError, Key, counted, quoted
from mlinc.prepare.workbench import Workbench


def leave_out(bench: Workbench, axis: int, empty: Callable[[], Array], reason: str, occasion: Key) -> bool:
    """Leave out the levels for which `empty()` is true, and say whether there were any.

    `reason` follows "which", as in "had no counts".
    """
    mode, before = bench.array.modes[axis], bench.array

    def some() -> Array:
        if (going := empty()).all():
            message = f"every level of {mode!r} {reason}, so there is nothing to fit. Check data and preprocess."
            raise InputError(message, ("data",), before.origin.name)
        return going

    if labels := bench.remove(axis, some, occasion):
        place = before.origin.of_level(axis, list(before.labels[axis]).index(labels[0]))
        verb = "is" if len(labels) == 1 else "are"
        message = f"{mode} {quoted(labels)} {reason}, and {verb} left out. If that is expected, add a drop step."
        bench.warn("left_out", f"{place}: {message}" if place else message)
        words = f"reduced by {counted(len(labels), 'level')} of {mode} ({quoted(labels, 5)}), which {reason}"
        bench.tell(("left_out",), words, mode=mode, dropped=labels)
    return bool(labels)


def leave_out_unobserved(bench: Workbench, occasion: Key) -> None:
    for axis in range(bench.ways - bench.form.paired):
        leave_out(bench, axis, partial(unobserved, bench, axis), "had no observed cell", (*occasion, "unobserved"))


def require_observed(bench: Workbench) -> None:
    """Refuse a sample in which a level of the main fit has no observed cell."""
    for axis in range(bench.ways - bench.form.paired):
        if (empty := unobserved(bench, axis)).any():
            raise bench.array.level_error(axis, int(empty.argmax()), "has no observed cell.")


def unobserved(bench: Workbench, axis: int) -> Array:
    """Per level, whether it has no observed cell. In a symmetric table, the diagonal alone places no level."""
    array = bench.array
    if not array.incomplete:
        return np.zeros(array.shape[axis], dtype=bool)
    seen = ~np.isnan(array.values)
    if bench.form.paired:
        seen = seen | seen.mT
    if bench.form.symmetric or bench.form.ignore_diagonal:
        seen = seen & ~np.eye(array.shape[-1], dtype=bool)
    return np.asarray(~seen.any(axis=bench.others(axis)))

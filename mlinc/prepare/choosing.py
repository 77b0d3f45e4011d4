"""The steps that remove levels: `keep`, `drop` and `subtract`."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.labels import match
from mlinc.data.numbers import Numerals
from mlinc.errors import InputError, Key, counted, dotted, quoted, suggestion
from mlinc.job.steps import Choice
from mlinc.prepare.conditions import SHARES, levels_where
from mlinc.prepare.workbench import Workbench

MOST_NAMED = 8  # levels in a sentence; run.json lists all
RANGE = re.compile(r"(\d+(?:\.\d+)?)(?:\.\.|-|:)(\d+(?:\.\d+)?)")


def keep(bench: Workbench, choices: Mapping[str, Choice], key: Key) -> None:
    for mode, choice in choices.items():
        axis = bench.array.axis(mode, (*key, mode))
        before = bench.array.shape[axis]
        gone = _remove(bench, axis, partial(_not_kept, bench, axis, choice, (*key, mode)), key)
        mode, left = bench.array.modes[axis], bench.array.shape[axis]
        which = f"where {choice}" if isinstance(choice, str) else f"({quoted(choice, MOST_NAMED)})"
        without = f", without {quoted(gone)}" if 0 < len(gone) <= MOST_NAMED else ""
        words = f"restricted to the {left:,} of {counted(before, 'level')} of {mode} {which}{without}"
        bench.tell(key, words, mode=mode, kept=left, dropped=gone)


def drop(bench: Workbench, choices: Mapping[str, Choice], key: Key) -> None:
    for mode, choice in choices.items():
        axis = bench.array.axis(mode, (*key, mode))
        gone = _remove(bench, axis, partial(_dropped, bench, axis, choice, (*key, mode)), key)
        mode = bench.array.modes[axis]
        which = f" where {choice}" if isinstance(choice, str) and [choice] != gone else ""
        named = f" ({quoted(gone, MOST_NAMED)})" if gone else ""
        words = f"reduced by {counted(len(gone), 'level')} of {mode}{which}{named}"
        bench.tell(key, words, mode=mode, kept=bench.array.shape[axis], dropped=gone)


def _remove(bench: Workbench, axis: int, choose: Callable[[], Array], key: Key) -> list[str]:
    if gone := bench.remove(axis, choose, key):
        bench.uncentre(*bench.sharing(axis))
    return gone


def _not_kept(bench: Workbench, axis: int, choice: Choice, key: Key) -> Array:
    return _leaving_some(bench, axis, ~_chosen(bench, axis, choice, key), key)


def _dropped(bench: Workbench, axis: int, choice: Choice, key: Key) -> Array:
    going = _chosen(bench, axis, choice, key)
    if not going.any():
        bench.warn("no_match", f"{dotted(key)} matches no level that is still kept, so it drops nothing. Check it.")
    return _leaving_some(bench, axis, going, key)


def _leaving_some(bench: Workbench, axis: int, going: Array, key: Key) -> Array:
    if going.all():
        message = f"{dotted(key)} leaves no level of {bench.array.modes[axis]!r}"
        for notice in bench.array.notices:  # a misspelt category is the likely cause
            if notice.message.startswith(f"{dotted(key)} compares "):
                raise InputError(f"{message}. It{notice.message.removeprefix(dotted(key))}", key)
        raise InputError(f"{message}, whose labels are {quoted(bench.array.labels[axis], 5)}. Correct it.", key)
    return going


def _chosen(bench: Workbench, axis: int, choice: Choice, key: Key) -> Array:
    """Per level, whether the list names it or the condition holds. A label alone is a list of one."""
    if isinstance(choice, str) and not _is_label(bench, axis, choice):
        return levels_where(bench, axis, choice, key)
    return np.isin(bench.levels[axis], _raw_levels(bench, axis, [choice] if isinstance(choice, str) else choice, key))


def _is_label(bench: Workbench, axis: int, text: str) -> bool:
    """A single word that means nothing in a condition is taken as a label too, and so gets a label's message."""
    names = [*bench.array.attribute_names(bench.sharing(axis)[0]), *SHARES]
    if text in names:
        return False
    if _places([text], bench.raw.labels[bench.sources[axis]])[0] >= 0:
        return True
    return bool(re.fullmatch(r"[\w.:/-]+", text)) and match([text], [bench.array.modes[axis], *names])[0] < 0


def _raw_levels(bench: Workbench, axis: int, wanted: Sequence[str], key: Key) -> Array:
    """Where these labels stand in the data as read. So it is no fault to name a level that has already gone."""
    labels = bench.raw.labels[bench.sources[axis]]
    places = _places(wanted, labels)
    if len(places) and places.min() < 0:
        label = wanted[int(places.argmin())]
        message = f"{dotted(key)} names {label!r}, which is not a level of {bench.array.modes[axis]!r}."
        raise InputError(f"{message} {_hint(label, bench.array.modes[axis], labels)}", key)
    return places


def _hint(label: str, mode: str, labels: Sequence[str]) -> str:
    if any(sign in label for sign in "<>="):
        return "Write a condition without the [brackets]."
    if (ends := RANGE.fullmatch(label)) and np.isfinite(Numerals(".").many(labels)).all():
        name = mode if mode.isidentifier() else f"`{mode}`"
        return f'For a range in keep or drop, write "{ends[1]} <= {name} <= {ends[2]}".'
    return suggestion(label, labels)


def _places(wanted: Sequence[str], labels: Sequence[str]) -> Array:
    """The place of each wanted label, or -1. A number also matches another spelling of itself."""
    distinct = list(dict.fromkeys(wanted))
    found = dict(zip(distinct, match(distinct, labels)))
    for label in distinct:
        if found[label] < 0 and not label.isalpha() and np.isfinite(number := Numerals(".").one(label)):
            same = np.flatnonzero(Numerals(".").many(labels) == number)
            found[label] = same[0] if len(same) == 1 else -1
    return np.array([found[label] for label in wanted], dtype=np.intp)


def subtract(bench: Workbench, blanks: Mapping[str, str], key: Key) -> None:
    """Subtract one level's cells from those of every other level of its mode, and drop it."""
    for mode, label in blanks.items():
        axis = bench.array.axis(mode, (*key, mode))
        if axis == bench.fresh:
            blank, going = np.empty(0), np.arange(bench.array.shape[axis]) == _places([label], bench.array.labels[axis])
            if going.any() and not going.all():  # the blank itself is not scored
                bench.take(axis, np.flatnonzero(~going))
        else:
            blank, going = _blank(bench, axis, label, (*key, mode))
            bench.take(axis, np.flatnonzero(~going))
        blank = bench.recorded((axis,), blank)
        bench.apply(np.subtract, blank)
        bench.uncentre(axis)
        bench.removed.append(np.abs(np.nan_to_num(blank)))
        bench.entangle(axis)
        bench.sizes.pop(axis, None)
        bench.missing, mode = bench.array.missing, bench.array.modes[axis]
        words = f"corrected by subtracting {mode} {label!r}, which was dropped"
        bench.tell(key, words, mode=mode, kept=bench.array.shape[axis], dropped=[label])


def _blank(bench: Workbench, axis: int, label: str, key: Key) -> tuple[Array, Array]:
    """The blank's cells, with a length of 1 on `axis`, and per level whether it is the blank."""
    array = bench.array
    if len(bench.sharing(axis)) > 1:
        message = f"{dotted(key)} names one of a pair of modes, whose levels have both a row and a column."
        raise InputError(f"{message} Subtract a level of another mode, or remove the step.", key)
    going = bench.levels[axis] == _raw_levels(bench, axis, [label], key)
    if not going.any():
        raise InputError(f"{dotted(key)} names {label!r}, which an earlier step has removed. Subtract it first.", key)
    array.cells.require_room_for(array.cells.size // array.shape[axis], key)
    blank = array.tensor.take(axis, np.flatnonzero(going)).project({})
    if np.isnan(blank).all():
        raise array.level_error(axis, int(going.argmax()), "has no observed cell to subtract. Fill it in.", key)
    return blank, _leaving_some(bench, axis, going, key)

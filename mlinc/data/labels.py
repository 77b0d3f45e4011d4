"""Labels are text. This is the one place that cleans, compares and matches them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from mlinc.algebra.products import Array

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060\u00ad\u200e\u200f"))
_LOOKALIKES = str.maketrans("\u2212\u2010\u2011\u2013\u2018\u2019\u201c\u201d", "----''\"\"")
_FULL_STOP = re.compile(r"(?<=\w)\.$")
_GUARDED = re.compile(r"'[=+\-@]")


def clean(text: str) -> str:
    """Trim a cell, and drop the apostrophe that guards a label from a spreadsheet."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = text.strip()
    return text[1:] if _GUARDED.match(text) else text


def plain(label: str) -> str:
    """A label without its Unicode form and its kind of spaces, which never tell two levels apart."""
    return " ".join((label if label.isascii() else unicodedata.normalize("NFKC", label).translate(_LOOKALIKES)).split())


def folded(label: str) -> str:
    """A plain label without case and spacing, which may tell two levels apart."""
    return plain(label).casefold().replace(" ", "")


def numbered(count: int) -> list[str]:
    return list(map(str, range(1, count + 1)))


def encode(labels: Iterable[str]) -> tuple[Array, list[str]]:
    """Codes, and the clean levels in the order and the spelling in which they first appear."""
    cells: dict[str, int] = {}
    codes = np.array([cells.setdefault(label, len(cells)) for label in labels], dtype=np.intp)
    levels: dict[str, tuple[int, str]] = {}
    merged = [levels.setdefault(plain(label), (len(levels), label))[0] for label in map(clean, cells)]
    return np.array(merged, dtype=np.intp)[codes], [label for _, label in levels.values()]


def match(wanted: Sequence[str], offered: Sequence[str]) -> Array:
    """The place in `offered` of each wanted label, or -1.

    An exact match comes first. A label that differs only in case, spacing or Unicode form matches too,
    provided that this pairs it with just one.
    """
    exact = {label: index for index, label in reversed(list(enumerate(offered)))}
    found = np.array([exact.get(label, -1) for label in wanted], dtype=np.intp)
    if found.min(initial=0) >= 0:
        return found
    taken = set(found.tolist())
    loose: dict[str, tuple[list[int], list[int]]] = {}
    for index in np.flatnonzero(found < 0).tolist():
        loose.setdefault(folded(wanted[index]), ([], []))[0].append(index)
    for label, place in exact.items():
        if place not in taken and folded(label) in loose:
            loose[folded(label)][1].append(place)
    for seekers, candidates in loose.values():
        if len(seekers) == len(candidates) == 1:
            found[seekers[0]] = candidates[0]
    return found


def united(known: Sequence[str], more: Sequence[str]) -> tuple[list[str], Array]:
    """`known` followed by the labels that only `more` has, and the place there of each of `more`."""
    places = match(more, known)
    new = np.flatnonzero(places < 0)
    places[new] = len(known) + np.arange(len(new))
    return [*known, *(more[index] for index in new.tolist())], places


def lookalikes(levels: Sequence[str]) -> tuple[str, str] | None:
    """Two distinct levels that differ only in case, spacing or a full stop after a word."""
    seen: dict[str, str] = {}
    for label in levels:
        if (first := seen.setdefault(_FULL_STOP.sub("", folded(label)), label)) != label:
            return first, label
    return None

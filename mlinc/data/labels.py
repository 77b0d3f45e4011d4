"""Labels are text. This is the one place that cleans, compares and matches them."""

import json
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.formats.grid import Uncalculated

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060\u00ad\u200e\u200f"))
_LOOKALIKES = str.maketrans("\u2212\u2010\u2011\u2013\u2018\u2019\u201c\u201d", "----''\"\"")
_FULL_STOP = re.compile(r"(?<=\w)\.(?=\0|$)")
# With a comma before three digits, a label could be either of two numbers.
_NUMERAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*|,(?![0-9]{3}$)[0-9]+)?|\.[0-9]+)(?:[eE][+-][0-9]{1,3})?")
_GUARDED = re.compile(r"'[=+\-@]")


def clean(text: str) -> str:
    """Trim a cell, and drop the apostrophe that guards a label from a spreadsheet."""
    if isinstance(text, Uncalculated):
        return text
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


def number_of(label: str) -> Decimal | None:
    """The number that a label spells, with all its digits, so that long identifiers stay apart."""
    return Decimal(label.replace(",", ".")) if _NUMERAL.fullmatch(label) else None


def spellings(levels: Sequence[str]) -> list[list[int]]:
    """The groups of levels that spell one number, as 300 and 300.0 do."""
    groups: dict[Decimal, list[int]] = {}
    for place, label in enumerate(levels):
        if (number := number_of(label)) is not None:
            groups.setdefault(number, []).append(place)
    return [group for group in groups.values() if len(group) > 1]


def as_list(labels: Iterable[str]) -> str:
    """As a job would list them."""
    bare = re.compile(r"(?!null$)\w[\w .-]*", re.IGNORECASE)
    return (
        f"[{', '.join(label if bare.fullmatch(label) else json.dumps(label, ensure_ascii=False) for label in labels)}]"
    )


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

    An exact match comes first. A label that differs only in case, spacing, Unicode form or the spelling of a number
    matches too, provided that this pairs it with just one.
    """
    exact = {label: index for index, label in reversed(list(enumerate(offered)))}
    found = np.array([exact.get(label, -1) for label in wanted], dtype=np.intp)
    for likeness in folded, number_of:
        if found.min(initial=0) < 0:
            _match_alike(wanted, exact, found, likeness)
    return found


def _match_alike(wanted: Sequence[str], exact: dict[str, int], found: Array, likeness: Callable[[str], object]) -> None:
    taken = set(found.tolist())
    alike: dict[object, tuple[list[int], list[int]]] = {}
    for index in np.flatnonzero(found < 0).tolist():
        alike.setdefault(likeness(wanted[index]), ([], []))[0].append(index)
    alike.pop(None, None)
    for label, place in exact.items() if alike else ():
        if place not in taken and (key := likeness(label)) in alike:
            alike[key][1].append(place)
    for seekers, candidates in alike.values():
        if len(seekers) == len(candidates) == 1:
            found[seekers[0]] = candidates[0]


def united(known: Sequence[str], more: Sequence[str]) -> tuple[list[str], Array]:
    """`known` followed by the labels that only `more` has, and the place there of each of `more`."""
    places = match(more, known)
    new = np.flatnonzero(places < 0)
    places[new] = len(known) + np.arange(len(new))
    return [*known, *(more[index] for index in new.tolist())], places


def lookalikes(levels: Sequence[str]) -> tuple[str, str] | None:
    """Two distinct levels that differ only in case, spacing or a full stop after a word."""
    text = folded("\0".join(levels))  # all at once, which is quick enough for millions
    keys = (_FULL_STOP.sub("", text) if ".\0" in text or text.endswith(".") else text).split("\0")
    if len(set(keys)) == len(keys) or len(keys) != len(levels):
        return None
    seen: dict[str, str] = {}
    for key, label in zip(keys, levels):
        if (first := seen.setdefault(key, label)) != label:
            return first, label
    return None


def name_words(name: str) -> str:
    """`SampleID`, `sample_id` and `Sample.id` as "sample id"."""
    return " ".join(re.split(r"(?<=[a-z])(?=[A-Z])|[\s._]+", name)).casefold().strip()


def seem_swapped(renamed: Sequence[tuple[str, str]]) -> bool:
    """Whether, of pairs of a job's mode and a file's name for it, a mode resembles another's name and not its own."""

    def alike(mode: str, name: str) -> bool:  # as `site` is to `Sites` and to `site_id`
        short, long = sorted([folded(mode), folded(name)], key=len)
        return len(short) > 1 and long.startswith(short)

    return any(not alike(mode, own) and any(alike(mode, name) for _, name in renamed) for mode, own in renamed)

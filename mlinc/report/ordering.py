"""Whether a mode's labels are places along an axis, such as days or wavelengths, or merely name its levels."""

import re
from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.attributes import of_labels
from mlinc.report.drawing.axis import Axis
from mlinc.report.drawing.lettering import short

FEW = 24  # levels; a design seldom has more doses or visits, whereas a study often has more subjects
SHORT_RUN = 45  # levels; the order in which so few were numbered often follows a gradient by itself
LONGEST_MEASURE = 10_000  # whole numbers from here on are taken for codes

_MEASURES = re.compile(r"(second|minute|hour|day|week|month|year|time|timepoint|age|date|visit|period|dose|depth)s?")
_UNITS = re.compile(r"(id|sample|subject|site|plot|replicate|person|patient|individual|item|batch|judge)s?")


@dataclass(frozen=True, eq=False)
class Ordering:
    """A position per level. `counting` labels run 1, 2, 3, perhaps with gaps."""

    positions: Array
    axis: Axis
    counting: bool

    @property
    def order(self) -> Array:
        return np.argsort(self.positions, kind="stable")


def ordering_of(mode: str, labels: list[str], loadings: Array, *, in_formula: bool) -> Ordering | None:
    """Numbers may be identifiers. The mode's name, the loadings and the numbers' spacing tell, in that order."""
    known = of_labels(mode, labels)
    values, words = known.values, re.findall(r"[a-z]+", mode.lower())
    measured = any(map(_MEASURES.fullmatch, words))
    if known.kind not in ("number", "date"):
        return _occasions(mode, labels) if measured and 3 <= len(labels) <= FEW else None
    if len(np.unique(values)) < 3:
        return None
    whole = bool((values == values.round()).all())
    counting = whole and 0 <= values.min() <= 2 and np.ptp(values) < 1.5 * len(values)
    axis = Axis(short(mode), kind="date" if known.kind == "date" else "whole" if whole else "number", margin=0.02)
    ordering = Ordering(values, axis, bool(counting))
    if known.kind == "date" or not whole or in_formula or measured:
        return ordering
    if roughness(loadings[ordering.order]) < (0.3 if len(values) <= SHORT_RUN else 1.2):
        return ordering
    if counting or values.max() >= LONGEST_MEASURE or any(map(_UNITS.fullmatch, words)):
        return None
    return ordering if len(values) <= FEW or np.ptp(np.diff(np.sort(values))) == 0 else None


def _occasions(mode: str, labels: list[str]) -> Ordering:
    """Times that are named, as in 4, 7, 21 and Infancy, keep the order of the data."""
    names: dict[float, str] = {place: short(label, 16) for place, label in enumerate(labels)}
    return Ordering(np.arange(len(labels), dtype=float), Axis(short(mode), names=names), counting=True)


def roughness(loadings: Array) -> float:
    """Von Neumann's ratio: about 2 for levels in random order, and near 0 for a smooth curve."""
    spread = len(loadings) * loadings.var(axis=0).sum()
    return float((np.diff(loadings, axis=0) ** 2).sum() / spread) if spread else 2.0

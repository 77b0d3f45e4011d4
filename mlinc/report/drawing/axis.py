"""An axis: its range, and round numbers or dates along it."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil, floor, log10
from typing import Literal

import numpy as np

from mlinc.algebra.products import Array

Span = tuple[float, float]

FLAT = 1e-9  # a range below this share of its values is rounding, and is drawn as a constant
# NumPy's units of time, with their length in days and the counts of them that make a round step.
_CALENDAR = [
    ("s", 1 / 86400, (1, 5, 15, 30)),
    ("m", 1 / 1440, (1, 5, 15, 30)),
    ("h", 1 / 24, (1, 3, 6, 12)),
    ("D", 1, (1, 2, 7, 14)),
    ("M", 30.44, (1, 2, 3, 6)),
    ("Y", 365.25, (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000)),
]


@dataclass(frozen=True)
class Axis:
    """Without `limits`, it takes in all that is drawn, and a `margin` as a share of that. Limits may run downward.

    `names` are ticks of the caller's own, by position. A date counts days since 1970-01-01.
    """

    label: str = ""
    limits: Span | None = None
    names: Mapping[float, str] | None = None
    kind: Literal["number", "whole", "date"] = "number"
    margin: float = 0.05

    def span(self, values: Array) -> Span:
        values = values[np.isfinite(values)]
        low, high = self.limits or ((float(values.min()), float(values.max())) if len(values) else (0.0, 1.0))
        if abs(high - low) <= FLAT * max(abs(low), abs(high)):
            return low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1)
        margin = 0 if self.limits else self.margin * (high - low)
        return low - margin, high + margin

    def ticks(self, span: Span, room: float) -> Mapping[float, str]:
        """Texts by position, for an axis of `room` points."""
        low, high = sorted(span)
        if self.names is not None:
            return {place: name for place, name in self.names.items() if low <= place <= high}
        if self.kind == "date":
            return date_ticks(low, high, max(2, room / 75))  # a date is about 55 points wide
        return number_ticks(low, high, min(8, max(5, room / 30)), whole=self.kind == "whole")


def round_step(least: float) -> float:
    """The smallest of 1, 2 or 5 times a power of ten that reaches `least`."""
    power = 10.0 ** floor(log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least * (1 - FLAT))


def number_ticks(low: float, high: float, most: float, *, whole: bool = False) -> dict[float, str]:
    step = max(round_step((high - low) / most), 1 if whole else 0)
    places = [step * count for count in range(ceil(low / step - FLAT), floor(high / step + FLAT) + 1)]
    if len(places) < 2 and not (whole and step == 1):  # one tick gives no scale
        return number_ticks(low, high, 1.5 * most, whole=whole)
    decimals, largest = -floor(log10(step) + FLAT), max(abs(low), abs(high))
    if 1e-3 <= largest < 1e6:
        return {place: f"{place:.{max(decimals, 0)}f}".replace("-", "−") for place in places}
    digits = max(floor(log10(largest)) + decimals, 0)
    return {place: _with_exponent(place, digits) for place in places}


def _with_exponent(value: float, digits: int) -> str:
    mantissa, exponent = f"{value:.{digits}e}".split("e")
    return f"{mantissa}e{int(exponent)}".replace("-", "−") if value else "0"


def date_ticks(low: float, high: float, most: float) -> dict[float, str]:
    steps = [(unit, days, count) for unit, days, counts in _CALENDAR for count in counts]
    unit, days, count = next((step for step in steps if (high - low) / (step[1] * step[2]) <= most), steps[-1])
    counts = np.arange(floor(low / days / count) - 1, ceil(high / days / count) + 2) * count
    moments = counts.astype(f"datetime64[{unit}]")
    places = moments.astype("datetime64[s]").astype(float) / 86400
    texts = np.datetime_as_string(moments.astype("datetime64[m]") if unit == "h" else moments)
    # A time of day stands alone, but midnight gives its date.
    texts = np.array([text.partition("T")[2 if place % 1 else 0] for place, text in zip(places, texts)])
    return {float(place): str(text) for place, text in zip(places, texts) if low <= place <= high}

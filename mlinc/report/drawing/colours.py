"""Colours that readers with any common colour blindness can tell apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array

# Okabe and Ito's palette, with grey for its yellow, which is too faint on white.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
BLUE, RED, GREEN, PINK, ORANGE, SKY, BLACK, GREY = COLOURS
INK, FRAME, FAINT, RULE, WHITE = "#222222", "#666666", "#bbbbbb", "#dddddd", "#ffffff"

# Even steps along viridis (Smith and van der Walt) and along Brewer's red and blue.
RISING = ("440154", "482475", "414487", "355f8d", "2a788e", "21918c", "22a884", "44bf70", "7ad151", "bddf26", "fde725")
SIGNED = ("053061", "2065ab", "4393c3", "90c4dd", "d1e5f0", "f7f6f6", "fddbc7", "f3a481", "d6604d", "b1182b", "67001f")


@dataclass(frozen=True)
class Shading:
    """A colour for each number from `low` to `high`. Numbers beyond them take the colour of the end."""

    low: float
    high: float
    stops: Sequence[str] = RISING

    @classmethod
    def signed(cls, values: Array) -> "Shading":
        """Blue for negative and red for positive."""
        limit = float(np.nanmax(np.abs(values), initial=0)) or 1.0
        return cls(-limit, limit, SIGNED)

    @classmethod
    def of(cls, values: Array, *, signed: bool) -> "Shading":
        """If not `signed`, rising from 0, or from the lowest value below it."""
        low, high = float(np.nanmin(values, initial=0)), float(np.nanmax(values, initial=0))
        return cls.signed(values) if signed or low == high else cls(low, high)

    def pixels(self, values: Array) -> Array:
        """RGBA in bytes, on a new last axis. NaN is transparent."""
        share = (np.nan_to_num(values) - self.low) / ((self.high - self.low) or 1)
        stops = np.array([list(bytes.fromhex(stop)) for stop in self.stops])
        channels = [np.interp(share, np.linspace(0, 1, len(stops)), channel) for channel in stops.T]
        return np.stack([*channels, np.where(np.isnan(values), 0, 255)], axis=-1).round().astype(np.uint8)

    def colour(self, value: float) -> str:
        return "#" + self.pixels(np.array(value))[:3].tobytes().hex()

"""Repeat a trial over seeded worlds, and average what it reports."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from zlib import crc32

import numpy as np

from benchmarks.measure import chosen
from benchmarks.simulation.worlds import EVERY_SETTING, FAMILIES, SETTINGS
from mlinc.algebra.streamed import Mapper
from mlinc.workers import replicates

Trial = Callable[[str, str, np.random.Generator], Mapping[str, float]]


def rows(words: Sequence[str], settings: Iterable[str] = SETTINGS) -> Iterator[tuple[str, str]]:
    """Each family with each of the `settings` that suits it. Any word picks a row; `dcdd+missing` asks for both."""
    settings = list(settings)
    for name, family in FAMILIES.items():
        for setting in settings:
            picked = not words or any(
                all(chosen(f"{name} {setting}", [part]) for part in word.split("+")) for word in words
            )
            if picked and family.suits(EVERY_SETTING[setting]):
                yield name, setting


def rates(trial: Trial, family: str, setting: str, count: int, mapper: Mapper | None = None) -> dict[str, float]:
    """Each figure's mean as a percentage, over those of `count` trials that report it.

    The seed depends only on the trial's name, the family, the setting and the number, so that a short run is the
    start of a long one.
    """
    reports = list(replicates("", partial(_seeded, trial, family, setting), count, mapper))
    names = dict.fromkeys(name for report in reports for name in report)
    return {name: 100 * float(np.mean([report[name] for report in reports if name in report])) for name in names}


def percent(rate: float | None) -> str:
    return "–" if rate is None else f"{rate:.0f}%"


def _seeded(trial: Trial, family: str, setting: str, number: int) -> Mapping[str, float]:
    seed = crc32(f"{trial.__name__} {family} {setting}".encode())
    return trial(family, setting, np.random.default_rng([seed, number]))

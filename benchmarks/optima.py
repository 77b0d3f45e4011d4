"""Hard CP problems: do mlinc's defaults match the best of ten TensorLy starts?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import mlinc
from benchmarks import peers
from benchmarks.arrays import columns, with_noise
from benchmarks.measure import chosen, header, row
from benchmarks.rivals import SAME_FIT, Race
from mlinc.algebra.products import Array, rebuild
from mlinc.workers import open_workers, replicates

KINDS = ("collinear", "too high a rank", "a weak component", "uneven modes")
EACH = 30
ITERATIONS = 2000
DOUBTS = {"noise_components", "degenerate", "single_start"}


def problem(number: int) -> tuple[Array, int]:
    generator, kind = np.random.default_rng([5, number]), KINDS[number % len(KINDS)]
    shape, rank = generator.integers(12, 36, 3).tolist(), int(generator.integers(2, 6))
    weights, cosine, noise, surplus = np.ones(rank), generator.uniform(0, 0.5), generator.uniform(0.1, 0.5), 0
    if kind == "collinear":
        cosine, noise = generator.uniform(0.8, 0.97), generator.uniform(0.02, 0.2)
    elif kind == "too high a rank":
        surplus = int(generator.integers(1, 3))
    elif kind == "a weak component":  # about as large as the best rank-one fit to the noise
        weights[-1] = generator.uniform(0.7, 1.4) * noise * np.sqrt((rank - 1) / np.prod(shape)) * np.sqrt(shape).sum()
    else:
        shape = generator.permutation(
            [generator.integers(100, 200), generator.integers(8, 16), generator.integers(3, 6)]
        ).tolist()
    signal = rebuild(weights, [columns(generator, levels, rank, cosine) for levels in shape])
    return with_noise(generator, signal, noise), rank + surplus


def their_best(number: int) -> float:
    array, rank = problem(number)
    race = Race(array, 10, peers.cp(array, rank), "cp", rank)
    return max(race.percent(model()) for model in race.theirs(race.rivals["TensorLy"], ITERATIONS))


class Outcome(NamedTuple):
    kind: str
    lead: float  # over TensorLy's best, in percentage points
    above_noise: bool  # all of the model's components, as a sweep judges them
    warned: bool


def outcome(number: int) -> Outcome:
    array, rank = problem(number)
    result, sweep = mlinc.fit(array, "cp", rank), mlinc.fit(array, "cp", f"1..{rank}")
    above_noise = bool(sweep.tables["selection"]["above_noise"][-1])
    warned = any(notice.code in DOUBTS for notice in result.warnings)
    return Outcome(KINDS[number % len(KINDS)], result.fit_percent - their_best(number), above_noise, warned)


def _summary(outcomes: Sequence[Outcome]) -> tuple[object, ...]:
    better = sum(each.lead > SAME_FIT for each in outcomes)
    worse = [each for each in outcomes if each.lead < -SAME_FIT]
    shortfall = max((-each.lead for each in worse), default=0)
    counts = len(outcomes), better, len(outcomes) - better - len(worse), len(worse)
    return *counts, sum(each.warned for each in worse), f"{shortfall:.4f}"


def run(words: Sequence[str]) -> None:
    if not chosen("optima", words):
        return
    with open_workers(2) as mapper:
        outcomes = list(replicates("", outcome, EACH * len(KINDS), mapper))
    for title, above_noise in ("All components above the noise", True), ("With components of noise", False):
        header(title, "Count", "mlinc better", "Equal", "mlinc worse", "Of those, it warns", "Worst shortfall")
        own = [each for each in outcomes if each.above_noise == above_noise]
        for kind in dict.fromkeys(each.kind for each in own):
            row(kind, *_summary([each for each in own if each.kind == kind]))
        row("all", *_summary(own))

"""Hard CP problems: do mlinc's defaults match the best of ten TensorLy starts?"""

from collections.abc import Sequence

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


def lead(number: int) -> float:
    array, rank = problem(number)
    return mlinc.fit(array, "cp", rank).fit_percent - their_best(number)


def run(words: Sequence[str]) -> None:
    if not chosen("optima", words):
        return
    with open_workers(2) as mapper:
        leads = np.reshape(list(replicates("", lead, EACH * len(KINDS), mapper)), (EACH, -1))
    header("Problems", "Count", "mlinc better", "Equal", "mlinc worse", "Worst shortfall, percentage points")
    for kind, values in [*zip(KINDS, leads.T), ("all", leads.ravel())]:
        counts = (values > SAME_FIT).sum(), (np.abs(values) <= SAME_FIT).sum(), (values < -SAME_FIT).sum()
        row(kind, len(values), *counts, f"{max(0, -values.min()):.6f}")

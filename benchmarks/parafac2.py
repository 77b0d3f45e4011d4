"""PARAFAC2 against TensorLy with as many starts, and on ten times the cells.

TensorLy keeps its defaults: line search, a tolerance of 1e-8 and at most 2,000 iterations. mlinc keeps its own,
which are 20 starts and a tolerance of 1e-10.
"""

import time
from collections.abc import Sequence
from functools import partial

import numpy as np
from tensorly.decomposition import parafac2
from tensorly.parafac2_tensor import parafac2_to_tensor

import mlinc
from benchmarks import arrays
from benchmarks.measure import chosen, header, peak_bytes, row, timed
from mlinc.algebra.products import Array

STARTS = 20


def planted(slices: int = 40, rows: int = 80, columns: int = 60, rank: int = 4) -> Array:
    """Overlapping peaks that shift together by up to a tenth of the axis, with noise of 10% of the signal's norm."""
    generator = np.random.default_rng(0)
    centres = np.linspace(0.35, 0.65, rank) + generator.uniform(-0.1, 0.1, (slices, 1, 1))
    profiles = np.exp(-0.5 * (16 * (np.arange(rows)[:, None] / rows - centres)) ** 2)
    signal = profiles * generator.uniform(0.2, 1, (slices, 1, rank)) @ generator.random((rank, columns))
    return arrays.with_noise(generator, signal, 0.1)


def _ours(array: Array, rank: int) -> float:
    return mlinc.fit(array, "parafac2", rank, solver={"starts": STARTS}).fit_percent


def _theirs(array: Array, rank: int) -> tuple[float, float]:
    """The time of all starts, and the best fit."""
    clock = time.perf_counter()
    models = [parafac2(array, rank, random_state=seed) for seed in range(STARTS)]
    seconds = time.perf_counter() - clock
    left = min(float(((array - parafac2_to_tensor(model)) ** 2).sum()) for model in models)
    return seconds, 100 * (1 - left / float((array**2).sum()))


def run(words: Sequence[str]) -> None:
    if not chosen("parafac2", words):
        return
    problems = {"planted 40 × 80 × 60, rank 4": (planted(), planted(400), 4)}
    header("PARAFAC2", "Starts", "mlinc, s", "TensorLy, s", "Times as fast", "Fit, mlinc", "Fit, TensorLy")
    if arrays.SHARED.is_dir():
        tea = arrays.shared("tea_hplc.csv")
        more = arrays.with_noise(np.random.default_rng(0), np.tile(tea, (10, 1, 1)), 0.01)
        problems = {"tea, rank 3": (tea, more, 3), **problems}
    else:
        row("tea, rank 3", "skipped: the shared data are absent")
    for name, (array, _, rank) in problems.items():
        (ours, fit), (theirs, their_fit) = timed(partial(_ours, array, rank), 5), _theirs(array, rank)
        row(name, STARTS, f"{ours:.3g}", f"{theirs:.3g}", f"{theirs / ours:.0f}", f"{fit:.6f}", f"{their_fit:.6f}")
    header("PARAFAC2, mlinc alone", "Seconds", "With ten times the slices", "MB", "With ten times the slices")
    for name, (*both, rank) in problems.items():
        works = [partial(_ours, array, rank) for array in both]
        times, memory = [timed(work, 3, 4)[0] for work in works], [peak_bytes(work) / 1e6 for work in works]
        row(name, *(f"{figure:.3g}" for figure in (*times, *memory)))

"""Whole jobs of choosing a rank, and a fit with masked cells."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

import mlinc
from benchmarks import arrays, peers
from benchmarks.measure import chosen, header, in_turns, peak_bytes, row, timed
from mlinc.algebra.products import Array

Row = tuple[str, str, float, float, str]

HARBOUR = {
    "model": "parafac",
    "data": {"path": str(arrays.SHARED / "data" / "portsurvey15.csv"), "modes": ["sample", "em", "ex"]},
    "preprocess": [
        {"keep": {"em": "em <= 580", "ex": "ex >= 250"}},
        {"mask": "abs(em - ex) <= 18 or abs(em - 2 * ex) <= 19"},
        {"mask": "abs(em - 1 / (1 / ex - 0.00036)) <= 15 or abs(em - 2 / (1 / ex - 0.00036)) <= 15"},
        {"scale": "sample"},
    ],
    "rank": 4,
    "nonnegative": True,
}


def sweeps(shape: tuple[int, ...]) -> Iterator[Row]:
    array, name = arrays.cp(shape, 3, 0.3, 0.3), f"Sweep 1..8 on {' × '.join(map(str, shape))}"
    ours, result = timed(partial(mlinc.fit, array, "cp", "1..8"))
    starts = [peers.cp(array, rank)["TensorLy, line search"] for rank in range(1, 9)]
    theirs, _ = timed(lambda: [start(seed, 500) for start in starts for seed in range(5)])
    yield name, "TensorLy, five starts per rank", ours, theirs, f"rank {len(result.core)}"
    folded, result = timed(partial(mlinc.fit, array, "cp", "1..8", analysis={"cross_validate": 10}))
    yield f"{name}, in 10 folds", "The sweep alone", folded, ours, f"rank {len(result.core)}"


def _harbour() -> tuple[Array, Array, float]:
    """The array with its gaps, the same with them filled from the best fit, and that fit."""
    result = mlinc.run(HARBOUR, write=False)
    gaps = result._findings.problem.data.values
    return gaps, np.where(np.isnan(gaps), result.fitted(), gaps), result.fit_percent


def masked() -> Iterator[Row]:
    *both, fit = _harbour()
    ours, filled = in_turns(*(partial(mlinc.fit, array, "cp", 4, nonnegative=True) for array in both))
    yield "Harbour water, masked and non-negative", "Its gaps filled in", ours, filled, f"{fit:.5f}%"

    def seeded(array: Array) -> list[float]:
        return [mlinc.fit(array, "cp", 4, nonnegative=True, solver={"seed": seed}).fit_percent for seed in range(10)]

    ours, filled = in_turns(*(partial(seeded, array) for array in both), rounds=3)
    yield "The same with ten seeds", "Its gaps filled in", ours, filled, f"at least {min(seeded(both[0])):.5f}%"


def _tenfold(name: str, small: Array, large: Array, *arguments: Any, **keys: Any) -> Row:
    works = [partial(mlinc.fit, array, "cp", *arguments, **keys) for array in (large, small)]
    (after, before), (more, less) = [timed(work, 3, 3)[0] for work in works], map(peak_bytes, works)
    return f"{name}, ten times the cells", "Itself", after, before, f"{more / less:.1f}× the memory"


def growth() -> Iterator[Row]:
    small, large = (arrays.cp(shape, 3, 0.3, 0.3) for shape in ((50, 40, 30), (108, 86, 65)))
    yield _tenfold("Sweep 1..8", small, large, "1..8")
    yield _tenfold("Sweep 1..8 in 10 folds", small, large, "1..8", analysis={"cross_validate": 10})
    if arrays.SHARED.is_dir():
        gaps = _harbour()[0]
        more = np.tile(gaps, (10, 1, 1))
        more += 0.01 * np.nanstd(gaps) * np.random.default_rng(0).standard_normal(more.shape)
        yield _tenfold("Harbour water", gaps, more, 4, nonnegative=True)


def run(words: Sequence[str]) -> None:
    parts = {"sweep": sweeps((50, 40, 30)), "growth": growth()}
    if arrays.SHARED.is_dir():
        parts["harbour water"] = masked()
    if wanted := [rows for name, rows in parts.items() if chosen(name, words)]:
        header("Work", "Against", "Seconds", "Its seconds", "Share of its time", "Result")
    for rows in wanted:
        for work, against, ours, theirs, result in rows:
            row(work, against, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}", result)

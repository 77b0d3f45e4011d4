"""Whole jobs of choosing a rank, and a fit with masked cells."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

import mlinc
from benchmarks import arrays, peers
from benchmarks.measure import chosen, header, in_turns, row, timed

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


def masked() -> Iterator[Row]:
    """The gaps are filled from the best fit, so that the two problems are alike."""
    result = mlinc.run(HARBOUR, write=False)
    gaps = result._findings.problem.data.values
    filled = np.where(np.isnan(gaps), result.fitted(), gaps)
    times = in_turns(*(partial(mlinc.fit, array, "cp", 4, nonnegative=True) for array in (gaps, filled)))
    yield (
        "Harbour water, masked and non-negative",
        "Its gaps filled in",
        times[0],
        times[1],
        f"{result.fit_percent:.5f}%",
    )


def run(words: Sequence[str]) -> None:
    parts = {"sweep": sweeps((50, 40, 30)), "sweep, ten times the cells": sweeps((108, 86, 65))}
    if arrays.SHARED.is_dir():
        parts["harbour water"] = masked()
    if wanted := [rows for name, rows in parts.items() if chosen(name, words)]:
        header("Work", "Against", "Seconds", "Its seconds", "Share of its time", "Result")
    for rows in wanted:
        for work, against, ours, theirs, result in rows:
            row(work, against, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}", result)

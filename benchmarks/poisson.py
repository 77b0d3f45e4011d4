"""Poisson CP on a dense and on a sparse table, against the fastest algorithm of pyttb's `cp_apr`.

Both sides get the same number of random starts, and stop by their own default rules. Each of pyttb's algorithms is
tried on the first start, for no longer than the fastest so far took, and the fastest that finishes runs the others.
"""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyttb
from scipy.sparse import coo_array

import mlinc
from benchmarks.measure import chosen, header, peak_bytes, row, timed
from mlinc.algebra.sparse import Sparse

STARTS = 3
LONGEST_START = 10  # seconds of pyttb
ALGORITHMS = "pdnr", "mu", "pqnr"


@dataclass(frozen=True)
class Table:
    """Simulated counts of `events` that fall at random from `rank` equal components.

    The loadings are Dirichlet draws, and with a lower `evenness` each gathers on fewer levels.
    """

    shape: tuple[int, ...]
    rank: int
    events: int
    evenness: float

    def counts(self) -> Sparse:
        generator, each = np.random.default_rng(0), self.events // self.rank
        loadings = [generator.dirichlet(np.full(levels, self.evenness), self.rank) for levels in self.shape]
        levels = [np.concatenate([generator.choice(len(p), each, p=p) for p in columns]) for columns in loadings]
        places, counts = np.unique(np.ravel_multi_index(levels, self.shape), return_counts=True)
        return Sparse(self.shape, np.unravel_index(places, self.shape), counts.astype(float))

    def tenfold(self) -> "Table":
        return replace(self, shape=(10 * self.shape[0], *self.shape[1:]), events=10 * self.events)


TABLES = {"dense": Table((50, 40, 30), 4, 200_000, 1), "sparse": Table((150, 150, 150), 4, 10_000, 0.2)}


def deviance(counts: Sparse, model: Any) -> float:
    """Of pyttb's model."""
    means = counts.model_at_cells(model.weights, model.factor_matrices)
    total = model.weights @ np.prod([factor.sum(axis=0) for factor in model.factor_matrices], axis=0)
    return float(2 * (counts.values @ np.log(counts.values / means) - counts.values.sum() + total))


def ours(array: Any, rank: int) -> float:
    result = mlinc.fit(array, "candelinc", rank, loss="poisson", solver={"starts": STARTS})
    return float(result._findings.solution.ss_residual)


def one_start(tensor: Any, rank: int, algorithm: str, seed: int, limit: float) -> tuple[float, Any]:
    """The seconds and the model."""
    generator = np.random.default_rng(seed)
    first = pyttb.ktensor([generator.random((levels, rank)) for levels in tensor.shape])
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        try:
            model = pyttb.cp_apr(tensor, rank, algorithm, stoptime=limit, init=first, printitn=0)[0]
        except AssertionError:  # pqnr gives up on many tables
            return np.inf, None
    return time.perf_counter() - start, model


def theirs(tensor: Any, rank: int) -> tuple[str, float, list[Any]]:
    """The fastest algorithm, its seconds, and each start's model."""
    firsts: dict[str, tuple[float, Any]] = {}
    for algorithm in ALGORITHMS:
        limit = min([LONGEST_START, *(seconds for seconds, _ in firsts.values())])
        seconds, model = one_start(tensor, rank, algorithm, 0, limit)
        if seconds < limit or not firsts:
            firsts[algorithm] = seconds, model
    fastest = min(firsts, key=lambda algorithm: firsts[algorithm][0])
    runs = [firsts[fastest], *(one_start(tensor, rank, fastest, seed, LONGEST_START) for seed in range(1, STARTS))]
    return fastest, sum(seconds for seconds, _ in runs), [model for _, model in runs if model is not None]


def _given(name: str, counts: Sparse) -> Any:
    return counts.dense() if name == "dense" else coo_array((counts.values, counts.cells), shape=counts.shape)


def run(words: Sequence[str]) -> None:
    tables = {name: table for name, table in TABLES.items() if chosen(f"Poisson CP, {name}", words)}
    if not tables:
        return
    header(f"Poisson CP, {STARTS} starts", "mlinc, s", "pyttb, s", "Ratio", "mlinc's deviance", "pyttb's deviance")
    for name, table in tables.items():
        counts = table.counts()
        seconds, loss = timed(partial(ours, _given(name, counts), table.rank), 5, 5)
        listed = pyttb.sptensor(np.column_stack(counts.cells), counts.values[:, None], counts.shape)
        algorithm, peer, models = theirs(pyttb.tensor(counts.dense()) if name == "dense" else listed, table.rank)
        least = min(deviance(counts, model) for model in models)
        title = f"{name}, {' × '.join(map(str, table.shape))}, {len(counts.values):,} counts above 0, rank {table.rank}"
        row(
            title,
            f"{seconds:.2f}",
            f"{peer:.1f} ({algorithm})",
            f"{peer / seconds:.0f}×",
            f"{loss:.3f}",
            f"{least:.3f}",
        )
    header("Poisson CP at ten times the cells", "Seconds", "Growth in time", "Peak MB", "Growth in memory")
    for name, table in tables.items():
        works = [partial(ours, _given(name, each.counts()), table.rank) for each in (table, table.tenfold())]
        (before, after), (less, more) = [timed(work, 3, 3)[0] for work in works], map(peak_bytes, works)
        row(name, f"{after:.2f}", f"{after / before:.1f}×", f"{more / 1e6:.0f}", f"{more / less:.1f}×")

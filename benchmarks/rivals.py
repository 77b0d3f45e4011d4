"""mlinc beside its peers, on the same array and with the same number of starts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

import mlinc
from benchmarks import arrays, peers
from benchmarks.measure import chosen, header, in_turns, peak_bytes, row, timed
from mlinc.algebra.products import Array

ITERATIONS = 5000
SAME_FIT = 1e-5  # percentage points


@dataclass(frozen=True)
class Race:
    """`array` has NaN in the cells that do not count."""

    array: Array
    starts: int
    rivals: dict[str, peers.Start]
    model: str
    rank: Any = None
    keys: dict[str, Any] = field(default_factory=dict)
    ignored: Array | bool = False

    def ours(self) -> mlinc.Result:
        return mlinc.fit(self.array, self.model, self.rank, solver={"starts": self.starts}, **self.keys)

    def theirs(self, start: peers.Start, iterations: int = ITERATIONS) -> list[peers.Fitted]:
        return [start(seed, iterations) for seed in range(self.starts)]

    def percent(self, fitted: Array) -> float:
        counted = np.where(self.ignored, np.nan, self.array)
        return float(100 * (1 - np.nansum((counted - fitted) ** 2) / np.nansum(counted**2)))


def _cp(array: Array, rank: int, starts: int) -> Race:
    return Race(array, starts, peers.cp(array, rank), "cp", rank)


def _nonnegative(array: Array) -> Race:
    constraints = {f"mode{n}": {"nonnegative": True} for n in (1, 2, 3)}
    return Race(array, 10, peers.nonnegative_cp(array, 4), "cp", 4, {"constraints": constraints})


def _tucker(array: Array, ranks: list[int]) -> Race:
    return Race(array, 1, peers.tucker(array, ranks), "tucker", ranks)


def _indscal(array: Array) -> Race:
    return Race(
        array, 10, peers.cp(array, 5), "indscal", 5, {"options": {"input": "scalar_products", "normalize": False}}
    )


def _dedicom(array: Array, starts: int) -> Race:
    return Race(
        array,
        starts,
        peers.harshman(array, 8),
        "dedicom",
        8,
        {"options": {"diagonal": "ignore"}},
        np.eye(len(array), dtype=bool),
    )


def _dcdd(array: Array, designs: list[Array]) -> Race:
    dimensions = {f"d{n}": {"constraints": {"column": {"design": design}}} for n, design in enumerate(designs)}
    return Race(array, 1, peers.takane(array, designs), "dcdd", None, {"dimensions": dimensions})


RACES: dict[str, tuple[int, Callable[[], Race]]] = {
    "CP, amino, rank 3": (5, lambda: _cp(arrays.shared("amino.csv"), 3, 10)),
    "CP, dorrit, rank 4": (5, lambda: _cp(arrays.shared("dorrit.csv"), 4, 10)),
    "CP, 100³, rank 5, collinear": (300, lambda: _cp(arrays.cp([100] * 3, 5, 0.9, 0.1), 5, 10)),
    "CP, 200³, rank 10": (40, lambda: _cp(arrays.cp([200] * 3, 10, 0.3, 0.3), 10, 10)),
    "CP, Kinetic, rank 3": (50, lambda: _cp(arrays.kinetic(), 3, 3)),
    "CP, 60³, rank 4, half missing": (10, lambda: _cp(arrays.cp([60] * 3, 4, 0.5, 0.1, 0.5), 4, 3)),
    "Non-negative CP, dorrit, rank 4": (5, lambda: _nonnegative(arrays.shared("dorrit.csv"))),
    "Tucker, Indian Pines": (3, lambda: _tucker(arrays.indian_pines(), [10, 10, 5])),
    "Tucker, 300³": (2, lambda: _tucker(arrays.cp([300] * 3, 10, 0.5, 0.5), [10, 10, 10])),
    "INDSCAL, 100 × 200², rank 5": (30, lambda: _indscal(arrays.scalar_products(100, 200, 5))),
    "DEDICOM, 2,000², rank 8": (10, lambda: _dedicom(arrays.relations(2000, 8), 10)),
    "DEDICOM, the same with one start": (10, lambda: _dedicom(arrays.relations(2000, 8), 1)),
    "DCDD, 100,000 × 100": (10, lambda: _dcdd(*arrays.table_with_designs(100_000, 100, 4))),
}


def run(words: Sequence[str]) -> None:
    if not (races := {name: race for name, race in RACES.items() if chosen(name, words)}):
        return
    header(
        "Work",
        "Starts",
        "mlinc s",
        "Faster peer",
        "Peer s",
        "Ratio",
        "Target",
        "mlinc fit %",
        "Peers' best fit %",
        "mlinc MB",
        "Peer MB",
        "Other peers s",
    )
    for name, (target, build) in races.items():
        try:
            race = build()
        except FileNotFoundError:
            row(name, "skipped: the shared data are absent")
            continue
        times, fits = {}, []
        for peer, start in race.rivals.items():
            times[peer], models = timed(partial(race.theirs, start), most=3, seconds=5)
            fits += [race.percent(model()) for model in models]
        close = [peer for peer, time in times.items() if time < 1.6 * min(times.values())]
        seconds, *theirs = in_turns(race.ours, *(partial(race.theirs, race.rivals[peer]) for peer in close))
        times |= zip(close, theirs)
        peer, fit = min(times, key=times.__getitem__), race.percent(race.ours().fitted())
        # CP on scalar products has two stimulus matrices, so it may fit a little better than INDSCAL can.
        counts = fit >= max(fits) - SAME_FIT * (100 if race.model == "indscal" else 1)
        ratio = f"{times[peer] / seconds:.1f}×" if counts else "fit is worse"
        memory = [f"{peak_bytes(work) / 1e6:.1f}" for work in (race.ours, partial(race.rivals[peer], 0, 12))]
        others = "; ".join(f"{other} {time:.3g}" for other, time in times.items() if other != peer)
        row(
            name,
            race.starts,
            f"{seconds:.3g}",
            peer,
            f"{times[peer]:.3g}",
            ratio,
            f"{target}×",
            f"{fit:.6f}",
            f"{max(fits):.6f}",
            *memory,
            others,
        )

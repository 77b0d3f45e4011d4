"""Clocks, memory and tables for the benchmarks."""

import os
import platform
import statistics
import time
import tracemalloc
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def timed(work: Callable[[], T], most: int = 7, seconds: float = 10) -> tuple[float, T]:
    """The median time of up to `most` runs, or of as many as start within `seconds`, and the last result."""
    times: list[float] = []
    while len(times) < most and sum(times) < seconds:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def in_turns(*works: Callable[[], object], rounds: int = 9, seconds: float = 20) -> list[float]:
    """Median times. The works take turns, so that a machine whose speed drifts treats them alike.

    After three rounds, no further one starts past `seconds`. A quick work is repeated within its turn.
    """
    turns: list[list[float]] = []
    end = time.perf_counter() + seconds
    while len(turns) < 3 or (len(turns) < rounds and time.perf_counter() < end):
        turns.append([timed(work, 25, 0.5)[0] for work in works])
    return [statistics.median(times) for times in zip(*turns)]


def peak_bytes(work: Callable[[], object]) -> int:
    """The most that `work` had allocated at once, through Python and NumPy."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def chosen(name: str, words: Sequence[str]) -> bool:
    return not words or any(word.lower() in name.lower() for word in words)


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    processor = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "tensorly", "pyttb"))
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}"

"""Is the planted rank selected, and is pure noise called what it is? Prints the tables of docs/rank.md."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

import mlinc
from benchmarks.measure import header, row
from benchmarks.simulation.runner import Trial, rates, rows
from benchmarks.simulation.worlds import EVERY_SETTING, FAMILIES, LOSS_SETTINGS, Sample, World
from mlinc.algebra.products import Array
from mlinc.algebra.storage import Mapper

RUNS = 4  # a row says little by itself, so the rows are also pooled
NOISE_RUNS = 8
QUICK = 5  # times the runs, for a matrix under least squares
FIGURES = "right", "too high", "warns", "clear", "right if clear", "right or warns if clear"
NOISE_SETTINGS = ("15 subjects", "unequal levels, heavy tails")
SOLVER = {"starts": 3, "max_iterations": 300}
DOUBTS = {"no_structure", "rank_uncertain", "structure_left"}
CLEAR = 2  # a component "stands above the noise" if it holds this many times what one gains on the noise alone


def selects(family: str, setting: str, generator: np.random.Generator) -> dict[str, float]:
    """Rank 2 or 3 is planted, and the sweep goes to one more."""
    world = World.drawn(family, setting, generator, rank=int(generator.integers(2, 4)))
    sample = world.sample(generator)
    constraints = world.constraints(sample) if world.setting.two_designs else {}
    result = world.fit(
        sample.array, f"1..{world.rank + 1}", constraints=constraints, weights=sample.weights, solver=SOLVER
    )
    ranks = [matrix.shape[1] for matrix in result.loadings.values()]
    right, warns = set(ranks) == {world.rank}, bool(DOUBTS & _codes(result))
    report = {"right": right, "too high": max(ranks) > world.rank, "warns": warns}
    if setting in LOSS_SETTINGS:
        return report
    clear = _stands_out(world, sample, constraints)
    return report | {
        "clear": clear,
        "right if clear": clear and right,
        "right or warns if clear": clear and (right or warns),
    }


def _stands_out(world: World, sample: Sample, constraints: dict[str, object]) -> bool:
    """Judged from the signal and the noise apart, which the rule never sees."""
    noise, signal = sample.array - sample.signal, np.where(np.isnan(sample.array), np.nan, sample.signal)
    weakest = np.nansum(signal**2) - _explained(world, signal, world.rank - 1, constraints)
    if world.family.model.startswith("tuckals"):  # the weakest component of any one mode
        axes = range(world.family.model == "tuckals2", 3)
        unfolded = [np.moveaxis(sample.signal, axis, 0).reshape(signal.shape[axis], -1) for axis in axes]
        weakest = (1 - world.setting.missing) * min(np.linalg.svdvals(flat)[world.rank - 1] for flat in unfolded) ** 2
    return bool(weakest > CLEAR * _explained(world, noise, 1, constraints))


def _explained(world: World, array: Array, rank: int, constraints: dict[str, object]) -> float:
    result = world.fit(array, rank, constraints=constraints, solver={"starts": 1, "tolerance": 1e-4})
    return float(np.nansum(array**2)) * result.fit_percent / 100


def on_noise(family: str, setting: str, generator: np.random.Generator) -> dict[str, float]:
    world = World.drawn(family, setting, generator)
    sample = world.sample(generator)
    result = world.fit(sample.array - sample.signal, "1..2", solver=SOLVER)
    levels = [table for name, table in result.tables.items() if name.startswith("fit_")]
    flags = {flag: any(table[flag].any() for table in levels) for flag in ("high_leverage", "high_residual")}
    return {"no_structure": "no_structure" in _codes(result), **flags}


def _codes(result: mlinc.Result) -> set[str]:
    return {notice.code for notice in result.warnings}


def _counted(trial: Trial, family: str, setting: str, runs: int, mapper: Mapper | None) -> Counter[str]:
    if family == "dcdd" and EVERY_SETTING[setting].loss == "squares":
        runs *= QUICK
    found = rates(trial, family, setting, runs, mapper)
    return Counter({"runs": runs, **{name: round(rate * runs / 100) for name, rate in found.items()}})


def run(words: Sequence[str], times: int, mapper: Mapper | None) -> None:
    """The tables hold numbers of runs."""
    titles = "Runs", "Right", "Too high", "Warns", "Clear", "Clear and right", "Clear, and right or warns"
    header("Family", "Setting", *titles)
    found = {}
    for pair in rows(words, EVERY_SETTING):
        found[pair] = _counted(selects, *pair, times * RUNS, mapper)
        row(*pair, *_pooled([found[pair]]))
    header("Pooled", *titles)
    for name in dict.fromkeys(pair[side] for side in (0, 1) for pair in found):
        row(name, *_pooled([counts for pair, counts in found.items() if name in pair]))
    row("all", *_pooled(list(found.values())))
    header("Family", "Pure noise", "Runs", "`no_structure`", "A high leverage", "A high residual")
    for pair in rows(words, NOISE_SETTINGS):
        row(*pair, *_counted(on_noise, *pair, times * NOISE_RUNS, mapper).values())


def _pooled(counts: Sequence[Counter[str]]) -> list[int | str]:
    known = {name for each in counts for name in each}
    return [sum(each[name] for each in counts) if name in known else "–" for name in ("runs", *FIGURES)]


def small() -> dict[str, tuple[float, float, float]]:
    """For the tests: each rate, with the lowest and the highest that its few runs allow."""
    hard = "unequal levels, heavy tails"
    right = np.mean([rates(selects, family, hard, 1)["right"] for family in FAMILIES])
    return {
        "right in every family": (float(right), 80, 100),
        "right in a matrix": (rates(selects, "dcdd", "plain", 20)["right"], 90, 100),
        "noise is called noise": (rates(on_noise, "dcdd", hard, 20)["no_structure"], 90, 100),
    }

"""Do 95% intervals cover the truth, when it is matched to the estimate by order and sign only?

Resampled subjects stand for their population. Resampled residuals stand for new noise on the same subjects, so
their truth is the solution of the sample without its noise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from zlib import crc32

import numpy as np
from scipy.optimize import linear_sum_assignment

import mlinc
from benchmarks.measure import header, row
from benchmarks.simulation.runner import percent, rows
from benchmarks.simulation.worlds import FAMILIES, LOSS_SETTINGS, Sample, Truth, World
from mlinc.algebra.products import Array, mode_product
from mlinc.algebra.streamed import Mapper
from mlinc.workers import replicates

RUNS = 18  # per row
SAMPLES = 25  # per bootstrap; the t quantile allows for so few
SOLVER = {"starts": 2, "tolerance": 1e-8}
UNITS = ("subjects", "residuals")
QUANTITIES = ("loadings", "coefficients", "core", "fit")
WARNINGS = {"close_axes", "bootstrap_failed", "degenerate"}


@dataclass(frozen=True)
class Run:
    """The share of each quantity's intervals that hold the truth. Only a run with a design has coefficients."""

    covered: Mapping[str, float]
    warned: bool


def trial(family: str, setting: str, unit: str, number: int) -> Run:
    """One bootstrap of `subjects` or `residuals`. Every other run has the true design; two designs always do."""
    generator = np.random.default_rng([crc32(f"intervals {family} {setting} {unit}".encode()), number])
    world = World.drawn(family, setting, generator)
    sample = world.sample(generator)
    designed = world.setting.two_designs or (number % 2 and not world.setting.counts)
    constraints = world.constraints(sample) if designed else {}
    bootstrap = {"mode": "s" if unit == "subjects" else None, "samples": SAMPLES}
    analysis, solver = {"bootstrap": bootstrap, "compare": False}, SOLVER | {"seed": number}
    result = world.fit(sample.array, weights=sample.weights, constraints=constraints, analysis=analysis, solver=solver)
    truth = world.matched(result) if unit == "subjects" else without_noise(world, sample, result)
    covered = coverage(result, truth)
    if setting in LOSS_SETTINGS:  # whose worlds know no fit, and no core for a population of subjects
        unknown = {"fit", "core"} if unit == "subjects" else {"fit"}
        covered = {name: rate for name, rate in covered.items() if name not in unknown}
    return Run(covered, any(notice.code in WARNINGS for notice in result.warnings))


def without_noise(world: World, sample: Sample, result: mlinc.Result) -> Truth:
    """The exact solution of the signal, with the order and the signs of the result's components."""
    exact = world.fit(sample.signal, loss="squares", solver=SOLVER)
    cosines = {mode: matrix.T @ result.loadings[mode] for mode, matrix in exact.loadings.items()}
    loadings, core, modes = {}, exact.core, world.family.modes
    for mode, own in cosines.items():
        pairs = linear_sum_assignment(np.abs(cosines["a"] if _diagonal(world) else own), maximize=True)
        turn = np.zeros_like(own)
        turn[pairs] = np.where(own[pairs] < 0, -1, 1)
        loadings[mode] = exact.loadings[mode] @ turn
        for shared in mode + "b" * (mode == "a" and "b" in modes and "b" not in cosines):
            core = mode_product(core, turn, modes.index(shared))
    if _diagonal(world):
        core = np.abs(core[np.diag_indices(world.rank, core.ndim)])
    signal = float((sample.signal**2).sum())
    noise = world.setting.noise**2 * world.signal_squares * (world.setting.subjects if "s" in modes else 1)
    return Truth(loadings, np.linalg.lstsq(world.design, loadings["a"])[0], core, 100 * signal / (signal + noise))


def _diagonal(world: World) -> bool:
    return world.family.model in ("candelinc", "lincinds", "dcdd")


def coverage(result: mlinc.Result, truth: Truth) -> dict[str, float]:
    def inside(name: str, values: Array | float) -> Array:
        table = result.tables[name]
        return np.asarray((table["lower"] <= np.ravel(values)) & (np.ravel(values) <= table["upper"]))

    if "intervals_fit" not in result.tables:
        return {}
    found = {
        "loadings": np.concatenate([inside(f"bootstrap_{mode}", matrix) for mode, matrix in truth.loadings.items()]),
        "fit": inside("intervals_fit", truth.fit_percent),
    }
    if truth.core.size == len(result.tables["intervals_core"]["lower"]):  # not so where a design places the slices
        found["core"] = inside("intervals_core", truth.core)
    if "intervals_coefficients_a" in result.tables:
        found["coefficients"] = inside("intervals_coefficients_a", truth.coefficients)
    return {name: float(hits.mean()) for name, hits in found.items()}


def repeated(family: str, setting: str, unit: str, count: int, mapper: Mapper | None = None) -> list[Run]:
    return list(replicates("", partial(trial, family, setting, unit), count, mapper))


def share(runs: Sequence[Run], quantity: str) -> float | None:
    shares = [run.covered[quantity] for run in runs if quantity in run.covered]
    return 100 * float(np.mean(shares)) if shares else None


def _cells(runs: Sequence[Run]) -> list[str]:
    warned = 100 * float(np.mean([run.warned for run in runs]))
    quiet = share([run for run in runs if not run.warned], "loadings")
    return [str(len(runs)), *map(percent, [*(share(runs, name) for name in QUANTITIES), warned, quiet])]


def run(words: Sequence[str], times: int, mapper: Mapper | None) -> None:
    titles = ["Runs", *map(str.capitalize, QUANTITIES), "Runs that warn", "Loadings, if no warning"]
    for unit in UNITS:
        header(f"Resampled {unit}", "Setting", *titles)
        found = {}
        losses = [pair for pair in rows(words, LOSS_SETTINGS) if pair[0] == "candelinc"]
        for family, setting in [*rows(words), *losses]:
            if unit == "residuals" or "s" in FAMILIES[family].modes:
                found[family, setting] = repeated(family, setting, unit, times * RUNS, mapper)
                row(family, setting, *_cells(found[family, setting]))
        header(f"Resampled {unit}, pooled", *titles)
        for name in dict.fromkeys(pair[side] for side in (0, 1) for pair in found):
            row(name, *_cells([each for pair, runs in found.items() if name in pair for each in runs]))
        if found:
            row("all", *_cells([each for runs in found.values() for each in runs]))


def small() -> dict[str, tuple[float, float, float]]:
    """Pooled over few runs, so the bounds are wide."""
    rates: dict[str, tuple[float, float, float]] = {}
    for unit in UNITS:
        runs = [each for family in ("dcdd", "tuckals3") for each in repeated(family, "15 subjects", unit, 12)]
        for name in QUANTITIES:
            rates[f"{name} covered, by {unit}"] = (share(runs, name) or 0, 87 if name == "loadings" else 80, 100)
    apart = repeated("dcdd", "plain", "subjects", 12)  # with 15 subjects, the same axes are often too close
    rates["runs that warn"] = (100 * float(np.mean([each.warned for each in apart])), 0, 25)
    return rates

"""Which rank? The convex-hull scree ratio, or the error on held-out cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.streamed import Mapper
from mlinc.analysis.answer import Answer
from mlinc.analysis.diagnostics import core_consistency, degeneracy
from mlinc.errors import Notice
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.fit import fit
from mlinc.fitting.misfit import compared, residuals
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.table import Table
from mlinc.workers import replicates

ABOVE_NOISE = 4  # a step's gain per parameter over the residual per degree of freedom; noise reaches 2 to 3
CLEARLY_ABOVE_NOISE = 8
BEYOND_SWEEP = 10  # the same ratio, assumed for the step after the largest model
STREAM = 11


@dataclass(frozen=True)
class Selection:
    problem: Problem
    solution: Solution
    table: Table
    rule: str
    notices: list[Notice]

    @property
    def answer(self) -> Answer:
        sentences, methods, table = [], [], self.table
        if len(table) > 1:
            sentences.append(f"Of {len(table)} ranks, this one has {self.rule}.")
            methods.append(f"Of {len(table)} ranks, we kept the one with {self.rule}.")
        if "cv_error_percent" in table.columns:
            error = table["cv_error_percent"][table["selected"].argmax()]
            sentences.append(f"On held-out cells it explains {100 - error:.2f}%.")
        return Answer({"selection": table}, self.notices, sentences, methods)


def select(candidates: Sequence[Problem], folds: int, mapper: Mapper | None) -> Selection:
    solutions = list(replicates("Fitting each rank", partial(_fit_one, candidates), len(candidates), mapper))
    sizes = np.array([problem.model.parameters(problem) for problem in candidates])
    losses = np.array([solution.ss_residual / solution.ss_total for solution in solutions])
    degenerate = np.array([degeneracy(*pair) is not None for pair in zip(candidates, solutions)])
    usable = np.flatnonzero(~degenerate | degenerate.all())
    hull = _hull(sizes, losses, usable)
    chosen, rule, ratios = _by_scree(hull, sizes, losses, counted_cells(candidates[0]))
    columns: dict[str, Any] = {
        "rank": [problem.rank_text if problem.ranks else problem.rank for problem in candidates],
        "fit_percent": [solution.fit_percent for solution in solutions],
        "parameters": sizes,
        "selected": None,
        **{
            f"rank_{candidates[0].data.modes[n]}": [problem.ranks[n] for problem in candidates]
            for n in candidates[0].ranks
        },
        "on_hull": np.isin(np.arange(len(sizes)), hull),
        "scree_ratio": [ratios.get(index) for index in range(len(sizes))],
        "core_consistency": [core_consistency(*pair) for pair in zip(candidates, solutions)],
        "degenerate": degenerate,
        "converged": [solution.search.best.converged for solution in solutions],
    }
    if folds:
        work = partial(_held_out_error, candidates, folds)
        errors = np.reshape(list(replicates("Cross-validating", work, len(sizes) * folds, mapper)), (-1, folds))
        mean, spread = errors.mean(axis=1), errors.std(axis=1, ddof=1) / folds**0.5
        best = usable[mean[usable].argmin()]
        chosen = min(usable[mean[usable] <= mean[best] + spread[best] + 1e-9], key=lambda n: (sizes[n], mean[n]))
        rule = "the fewest parameters within one standard error of the lowest error on held-out cells"
        columns |= {"cv_error_percent": mean, "cv_standard_error": spread}
    columns["selected"] = np.arange(len(sizes)) == chosen
    notices = []
    if len(sizes) > 1 and sizes[chosen] == sizes.max() and losses[chosen] > 1e-14:
        notices.append(
            Notice("sweep_edge", "The largest model of the sweep was selected. Widen it to see what lies beyond.")
        )
    return Selection(candidates[chosen], solutions[chosen], Table(columns), rule, notices)


def _fit_one(candidates: Sequence[Problem], index: int) -> Solution:
    return fit(candidates[index])


def _hull(sizes: Array, losses: Array, usable: Array) -> list[int]:
    """The models on the lower convex hull of loss against parameters, simplest first."""
    hull: list[int] = []
    for index in sorted(usable.tolist(), key=lambda index: (sizes[index], round(float(losses[index]), 13))):
        if hull and losses[index] > losses[hull[-1]] - 1e-13:
            continue
        while len(hull) > 1 and _slope(sizes, losses, *hull[-2:]) <= _slope(sizes, losses, hull[-1], index):
            hull.pop()
        hull.append(index)
    return hull


def _slope(sizes: Array, losses: Array, simpler: int, richer: int) -> float:
    return float((losses[simpler] - losses[richer]) / (sizes[richer] - sizes[simpler]))


def _by_scree(hull: list[int], sizes: Array, losses: Array, cells: int) -> tuple[int, str, dict[int, float]]:
    """The choice, its reason, and the ratio of the slopes before and after each inner point of the hull."""
    slopes = np.array([_slope(sizes, losses, *pair) for pair in pairwise(hull)])
    noise = np.array([max(losses[index], 1e-30) / max(cells - sizes[index], 1) for index in hull[1:]])
    ratios = slopes / np.append(slopes[1:], BEYOND_SWEEP * noise[-1:])
    inner = dict(zip(hull[1:-1], ratios.tolist()))
    real = np.flatnonzero((slopes > ABOVE_NOISE * noise) & ((sizes[hull[1:]] < cells) | (len(hull) == 2)))
    if not len(real):
        return hull[0], "the fewest parameters, and no other gains more than noise would", inner
    if real[-1] < len(slopes) - 1 and slopes[real[-1]] > CLEARLY_ABOVE_NOISE * noise[real[-1]]:
        return hull[1 + real[-1]], "the last clear gain, after which the fit grows only as it would on noise", inner
    return (
        hull[1 + real[ratios[real].argmax()]],
        "the highest scree ratio of those that gain more than noise would",
        inner,
    )


def _held_out_error(candidates: Sequence[Problem], folds: int, number: int) -> float:
    """The loss on one fold, as a percentage of an average fold's total. No start has seen those cells."""
    problem = candidates[number // folds]
    held = _folds(problem, folds) == number % folds
    training = problem.with_values(np.where(held, np.nan, problem.data.values))
    training = training.with_settings(starts=min(problem.settings.starts, 2), tolerance=1e-6, max_iterations=200)
    found, loss = replace(fit(training), completed=None), problem.loss
    return (
        100
        * folds
        * loss.of_cells(np.where(held, residuals(problem, found), 0))
        / loss.of_cells(compared(problem, found))
    )


def _folds(problem: Problem, folds: int) -> Array:
    """Random folds, dealt out evenly along each fibre of the longest mode. A symmetric pair goes as one."""
    shape, generator = problem.data.shape, problem.settings.generator(STREAM)
    axis = int(np.argmax(shape))
    shifts = generator.integers(folds, size=[1 if other == axis else size for other, size in enumerate(shape)])
    dealt = (generator.random(shape).argsort(axis=axis) + shifts) % folds
    return np.asarray(np.triu(dealt) + np.triu(dealt, 1).mT if problem.model.form.symmetric else dealt)

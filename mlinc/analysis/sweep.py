"""Fit each model of a sweep, and find how far its components stand above the noise.

The best fit to noise is slow to find and of no use. So every model is first fitted roughly, which is enough to
reject it, and only those whose components all stand above the noise are then fitted in full.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.storage import Mapper
from mlinc.analysis.noise import EXACT, FlippedResiduals, Noise, Step, one_component
from mlinc.analysis.noise_refits import FlippedAroundFit, drawn_around
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.fit import fit
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.solvers.likelihoods import Huber
from mlinc.workers import replicates

# A real component is found in a few steps from the rational start. Should it be missed, a larger model finds it,
# passes, and has all the smaller ones fitted in full.
ROUGH_STARTS = 3
ROUGH_TOLERANCE = 1e-5
ROUGH_ITERATIONS = 60
# Equal components can hide each other until the last is out, so a step may pass after one has failed. Each further
# step is also a further chance for noise, so it must then exceed its limit by this factor.
AFTER_FAILURE = 1.5


@dataclass(frozen=True)
class Evidence:
    """A model's `step` from the model `base`, or from nothing, and the two limits of its F."""

    base: int | None
    step: Step
    limit: float
    doubt: float

    @property
    def passes(self) -> bool:
        return self.step.ratio > self.limit

    @property
    def in_doubt(self) -> bool:
        """Whether it passes at least at the laxer level."""
        return self.step.ratio > self.doubt


class Sweep:
    """Models go by their place in `candidates`. `top` is the largest whose last step gains more than noise would."""

    def __init__(self, candidates: Sequence[Problem], mapper: Mapper | None) -> None:
        self.candidates, self.mapper = candidates, mapper
        self.sizes = np.array([problem.model.parameters(problem) for problem in candidates])
        self.counts = candidates[0].loss.likelihood.nonnegative
        self.judged = len(candidates) > 1 and candidates[0].model.has_cells
        self._total = _common_total(candidates[0])
        first = [roughly(problem) for problem in candidates] if self.judged else candidates
        self.solutions = _fit_each("Fitting each rank", first, mapper)
        self.in_full = np.array([not self.judged or solution.search.closed_form for solution in self.solutions])
        self._noises: dict[tuple[int | None, object], Noise] = {}
        self.top: int | None = None
        while self.judged:
            self.top = self._last_passing()
            if not (rough := np.flatnonzero(self.above_noise & ~self.in_full).tolist() or self._rejected_too_soon()):
                break
            self.finish(rough)

    @property
    def losses(self) -> Array:
        return np.array([self._loss(index) for index in range(len(self.sizes))])

    @property
    def above_noise(self) -> Array:
        """The models that have no more components in any mode than `top`, and those on the hull up to it."""
        if self.top is None:
            return np.zeros(len(self.sizes), bool)
        ranks = np.array([list(problem.ranks.values()) or [problem.rank] for problem in self.candidates])
        within, hull = (ranks <= ranks[self.top]).all(axis=1), self.hull()
        within[hull[: hull.index(self.top)]] = True
        return np.asarray(within)

    def finish(self, indices: Sequence[int]) -> None:
        """Fit these models in full."""
        rough = [index for index in indices if not self.in_full[index]]
        for index, found in zip(rough, _fit_each("Fitting in full", [self.candidates[n] for n in rough], self.mapper)):
            self.solutions[index], self.in_full[index] = found, True
        self._noises = {key: noise for key, noise in self._noises.items() if key[0] not in rough}

    def hull(self, among: Array | None = None) -> list[int]:
        """The models on the lower convex hull of loss against parameters, simplest first."""
        sizes, losses = self.sizes, self.losses
        indices = range(len(sizes)) if among is None else np.flatnonzero(among).tolist()
        hull: list[int] = []
        for index in sorted(indices, key=lambda index: (sizes[index], round(float(losses[index]), 13))):
            if hull and (losses[index] > losses[hull[-1]] - 1e-13 or sizes[index] == sizes[hull[-1]]):
                continue
            while len(hull) > 1 and self.slope(*hull[-2:]) <= self.slope(hull[-1], index):
                hull.pop()
            hull.append(index)
        return hull

    def slope(self, simpler: int, richer: int) -> float:
        """The gain per parameter."""
        return float((self._loss(simpler) - self._loss(richer)) / (self.sizes[richer] - self.sizes[simpler]))

    def evidence(self, index: int, hull: Sequence[int]) -> Evidence | None:
        """A model against the last before it on the hull. None where no degree of freedom is left to judge by."""
        base = next((other for other in reversed(hull) if self.sizes[other] < self.sizes[index]), None)
        before, spent = (1.0, 0) if base is None else (self._loss(base), self.sizes[base])
        left, size = self._loss(index), int(self.sizes[index])
        step = Step(before - left, left, size - int(spent), counted_cells(self.candidates[index]) - size)
        if not self.judged or not step.testable or before < EXACT:
            return None
        return Evidence(base, step, *self._noise(base, index).limits(step))

    def beyond(self, index: int) -> Evidence | None:
        """One more component, fitted to this model's residuals: it shows what lies past the end of the sweep."""
        if self.counts or self._loss(index) < EXACT or (gained := self._noise(index).actual()) is None:
            return None
        loss, freedom = self._loss(index), counted_cells(self.candidates[index]) - int(self.sizes[index])
        step = Step(loss * gained.gain, loss * gained.left, gained.parameters, freedom - gained.parameters)
        return Evidence(index, step, *self._noise(index).limits(step)) if step.testable else None

    def _rejected_too_soon(self) -> list[int]:
        """The rank after `top`, if its rough fit only just fails, or the residuals of `top` show a component."""
        larger = [] if self.top is None else np.flatnonzero(self.sizes > self.sizes[self.top]).tolist()
        if self.top is None or not larger or self.candidates[0].ranks:
            return []
        following = min(larger, key=lambda index: self.sizes[index])
        if self.in_full[following]:
            return []
        if (own := self.evidence(following, self.hull())) and own.in_doubt:
            return [following]
        return [following] if (beyond := self.beyond(self.top)) and beyond.passes else []

    def _loss(self, index: int) -> float:
        return self.solutions[index].ss_residual / (self._total or self.solutions[index].ss_total)

    def _last_passing(self) -> int | None:
        """From the largest model down, so that no noise is drawn for those that are about to be fitted in full."""
        hull, pending = self.hull(), None  # `pending` passes unless the step before it failed
        for index in reversed(hull):
            evidence = self.evidence(index, hull)
            if evidence is None or not evidence.passes:
                pending = None
            elif pending is not None:
                return pending
            elif evidence.step.ratio > AFTER_FAILURE * evidence.limit:
                return index
            else:
                pending = index
        return pending

    def _noise(self, base: int | None, richer: int | None = None) -> Noise:
        """For the step from `base` to `richer`, or else to one more component in every mode.

        The step from nothing is set against the smallest model itself, fitted to noise.
        """
        if self.counts and richer is not None:
            simpler = None if base is None else (roughly(self.candidates[base]), self.solutions[base])
            return self._noises.setdefault((base, richer), drawn_around(roughly(self.candidates[richer]), simpler))
        if base is None:
            smallest = self.candidates[int(self.sizes.argmin())]
            return self._noises.setdefault((None, ()), FlippedResiduals(smallest, None))
        problem, solution = self.candidates[base], self.solutions[base]
        if richer is not None and problem.paired and not problem.target.form.symmetric and problem.data.in_memory:
            around = FlippedAroundFit(roughly(self.candidates[richer]), (roughly(problem), solution))
            return self._noises.setdefault((base, richer), around)
        ranks = {} if richer is None else self.candidates[richer].ranks
        held = tuple(axis for axis, rank in ranks.items() if rank <= problem.ranks[axis])
        return self._noises.setdefault((base, held), FlippedResiduals(one_component(problem, solution, held), solution))


def roughly(problem: Problem) -> Problem:
    return problem.eased(ROUGH_TOLERANCE, starts=ROUGH_STARTS, iterations=ROUGH_ITERATIONS)


def _common_total(problem: Problem) -> float | None:
    """Huber's total depends on the fit, so gains are taken as shares of the loss of no model at all."""
    if not isinstance(problem.loss.likelihood, Huber):
        return None
    return float(problem.loss.per_cell(problem.data.values, np.zeros(problem.data.shape))[0].sum())


def _fit_each(task: str, problems: Sequence[Problem], mapper: Mapper | None) -> list[Solution]:
    return list(replicates(task, partial(_fit_one, problems), len(problems), mapper))


def _fit_one(problems: Sequence[Problem], index: int) -> Solution:
    return fit(problems[index])

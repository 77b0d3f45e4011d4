"""Bootstrap samples: fitted, treated as the estimate was, and matched to it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.alignment import Reference, align
from mlinc.analysis.bootstrap_axes import Frames, in_place
from mlinc.analysis.bootstrap_draws import Draws, Sample
from mlinc.analysis.coefficients import coefficient_matrix, regressions
from mlinc.analysis.diagnostics import degeneracy
from mlinc.analysis.request import Request
from mlinc.analysis.rotation import rotate
from mlinc.errors import InputError
from mlinc.fitting.canonical import normalised
from mlinc.fitting.fit import solve_many
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution

STREAM = 12
FAULTS = (InputError, np.linalg.LinAlgError)

Quantity = tuple[str, int]  # a kind (loadings, coefficients, core, common_core or fit) and an axis


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one sample gave. `mixing` is that of `Frames`, and is empty if the sample was turned to the estimate."""

    quantities: dict[Quantity, Array]
    mixing: dict[int, Array]


@dataclass(frozen=True, eq=False)
class Resampler:
    """`shown` is the solution that the user gets, after any rotation or alignment."""

    draws: Draws
    shown: Solution
    request: Request
    frames: Frames

    @property
    def own_axes(self) -> bool:
        """Whether each sample finds its own axes, or is turned to the estimate."""
        assert self.request.analysis.bootstrap is not None
        return self.request.analysis.bootstrap.match == "axes"

    @cached_property
    def reference(self) -> Reference:
        return Reference.of(self.draws.problem, self.shown)

    def __call__(self, numbers: range) -> list[Outcome | str]:
        """For each of these samples its outcome, or the reason why it failed."""
        drawn = [self._drawn(number) for number in numbers]
        samples = [sample for sample in drawn if isinstance(sample, Sample)]
        outcomes = map(self._judged, samples, self._fitted(samples))
        return [sample if isinstance(sample, str) else next(outcomes) for sample in drawn]

    def _drawn(self, number: int) -> Sample | str:
        try:
            sample = self.draws.draw(self.draws.problem.settings.generator(STREAM, number))
        except FAULTS:
            return "could not be prepared or fitted"
        return "lacked a category of the design" if self.draws.lacks_category(sample) else sample

    def _fitted(self, samples: list[Sample]) -> list[Solution | None]:
        """All at once; or one by one if any of them fails, so that it takes no other with it."""
        problems, starts = [sample.problem for sample in samples], [sample.start for sample in samples]
        try:
            return list(solve_many(problems, starts)) if samples else []
        except FAULTS:
            return [self._fitted([sample])[0] for sample in samples] if len(samples) > 1 else [None]

    def _judged(self, sample: Sample, found: Solution | None) -> Outcome | str:
        if found is None:
            return "could not be prepared or fitted"
        if not _is_normalised(sample.problem, found):
            found = normalised(sample.problem, found)
        if degeneracy(sample.problem, found):
            return "were degenerate"
        if not found.search.best.converged:
            return "did not converge"
        try:
            return self._on_own_axes(sample, found) if self.own_axes else self._turned_to_estimate(sample, found)
        except FAULTS:
            return "could not be rotated"

    def _on_own_axes(self, sample: Sample, found: Solution) -> Outcome:
        """The job's rotation or alignment, and then order and sign only (Timmerman, Kiers and Smilde, 2007)."""
        problem = sample.problem
        if self.request.rotation:
            found = rotate(problem, found, sample.own_rotation(self.request.rotation))
        if self.request.reference:
            found = align(problem, found, sample.own(self.request.reference))
        mixing = self.frames.mixing(sample, found)
        if not all(map(in_place, mixing.values())) or (found.diagonal and found.core.min() < 0):
            found = align(problem, found, sample.own(self.reference), turning=False)
            mixing = self.frames.mixing(sample, found)
        placed = normalised(self.draws.problem, self._placed(sample, found)) if self.draws.follows_design else found
        return Outcome(self.quantities(found, placed), mixing)

    def _turned_to_estimate(self, sample: Sample, found: Solution) -> Outcome:
        if self.draws.axis is None or not self.draws.follows_design:
            return Outcome(self.quantities(align(sample.problem, found, sample.own(self.reference))), {})
        reference = replace(self.reference, oblique=self.reference.oblique | {self.draws.axis})
        return Outcome(self.quantities(align(self.draws.problem, self._placed(sample, found), reference)), {})

    def _placed(self, sample: Sample, found: Solution) -> Solution:
        """The solution with the data's own levels in place of those drawn, where their design puts them."""
        axis = self.draws.axis
        assert axis is not None
        scores = np.empty_like(found.scores(axis, sample.problem.data.labels)[0])
        for own, whole in zip(
            regressions(sample.problem, found, axis), regressions(self.draws.problem, self.shown, axis)
        ):
            scores[:, own.places] = whole.design.matrix @ own.coefficients
        return found.with_scores(axis, scores)

    def quantities(self, solution: Solution, placed: Solution | None = None) -> dict[Quantity, Array]:
        """What gets an interval. `placed` is the solution at the data's own levels, where that is another.

        A level that is resampled has no value of its own across samples, unless its design gives it one.
        """
        problem, drawn, placed = self.draws.problem, self.draws.axis, placed or solution
        known = [axis for axis in problem.own_axes if axis != drawn or self.draws.follows_design]
        found = {("loadings", axis): placed.loadings[axis] for axis in known if axis in placed.loadings}
        for axis in known:
            if parts := regressions(problem, placed, axis):
                found["coefficients", axis] = coefficient_matrix(parts)[2]
        if drawn is None or drawn in solution.loadings:
            found["core", 0] = solution.core if self.shown.diagonal else solution.full_core
        elif drawn in known:
            found["core", 0] = placed.full_core
        else:
            found["common_core", drawn] = solution.common_core(drawn)
        return found | {("fit", 0): np.array([solution.fit_percent])}


def _is_normalised(problem: Problem, solution: Solution) -> bool:
    """A quick check that spares a Tucker model's samples, whose loadings come with length 1."""
    squares = np.concatenate([np.vecdot(matrix.T, matrix.T) for matrix in solution.loadings.values()])
    return bool(problem.ranks and not problem.metrics and np.abs(squares - 1).max() < 1e-12)

"""One bootstrap sample: drawn, fitted, treated as the estimate was, and matched to it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import lengths
from mlinc.analysis.alignment import Reference, align
from mlinc.analysis.coefficients import coefficient_matrix, regressions
from mlinc.analysis.diagnostics import degeneracy
from mlinc.analysis.request import Request
from mlinc.analysis.resampling import Noise, resampled
from mlinc.analysis.rotation import rotate, turning_blocks
from mlinc.errors import InputError
from mlinc.fitting.canonical import normalised, principal_core
from mlinc.fitting.fit import fit
from mlinc.fitting.misfit import compared, residuals
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.fitting.study import Study

STREAM = 12
TOLERANCE = 1e-6  # far below the variation between samples

Quantity = tuple[str, int]  # a kind (loadings, coefficients, core, common_core or fit) and an axis


@dataclass(frozen=True, eq=False)
class Sample:
    """A problem and the start of its fit. `levels` are those drawn, if levels are resampled."""

    problem: Problem
    start: Solution
    levels: Array | None


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one sample gave.

    `true_fit` is the fit that the sample's own population has. `mixing` has, per axis, components × components:
    column r holds the sample's component r in terms of the estimate's.
    """

    quantities: dict[Quantity, Array]
    true_fit: float
    mixing: dict[int, Array]


@dataclass(frozen=True, eq=False)
class Resampler:
    """`start` is the unrotated solution, and `shown` the one that the user gets. Without `noise`, levels are drawn."""

    study: Study
    start: Solution
    shown: Solution
    request: Request
    noise: Noise | None

    @property
    def axis(self) -> int | None:
        return self.request.bootstrap_axis

    @property
    def own_axes(self) -> bool:
        """Whether each sample finds its own axes, or is turned to the estimate."""
        assert self.request.analysis.bootstrap is not None
        return self.request.analysis.bootstrap.match == "axes"

    @cached_property
    def follows_design(self) -> bool:
        """Whether the resampled mode is known for all levels, sampled or not, from their attributes."""
        dimensions = self.study.problem.dimensions
        return all(any(axis == self.axis and own.design for axis, own in d.constraints.items()) for d in dimensions)

    @cached_property
    def reference(self) -> Reference:
        return Reference.of(self.study.problem, self.shown)

    def __call__(self, numbers: range) -> list[Outcome | str]:
        """For each of these samples its outcome, or the reason why it failed."""
        return [self._attempt(number) for number in numbers]

    def _attempt(self, number: int) -> Outcome | str:
        try:
            sample = self._drawn(number)
            if self._lacks_category(sample.problem):
                return "lacked a category of the design"
            found = fit(sample.problem, sample.start)
        except (InputError, np.linalg.LinAlgError):
            return "could not be prepared or fitted"
        if degeneracy(sample.problem, found):
            return "were degenerate"
        if not found.search.best.converged:
            return "did not converge"
        try:
            return self._outcome(sample, found)
        except (InputError, np.linalg.LinAlgError):
            return "could not be rotated"

    def _drawn(self, number: int) -> Sample:
        problem = self.study.problem
        generator, tolerance = problem.settings.generator(STREAM, number), max(problem.settings.tolerance, TOLERANCE)
        if self.axis is None:
            assert self.noise is not None
            sample = resampled(problem, self.start, self.noise, generator)
            return Sample(sample.with_settings(tolerance=tolerance), self.start, None)
        levels = np.sort(generator.integers(problem.data.shape[self.axis], size=problem.data.shape[self.axis]))
        sample = self.study.sample(self.axis, levels).with_settings(tolerance=tolerance)
        return Sample(sample, self.start.taken(self.axis, levels), levels)

    def _lacks_category(self, sample: Problem) -> bool:
        problem, axis = self.study.problem, self.axis
        pairs = zip(sample.dimensions, problem.dimensions)
        return axis is not None and any(sample.room(axis, new) < problem.room(axis, old) for new, old in pairs)

    def _outcome(self, sample: Sample, found: Solution) -> Outcome:
        whole, reference, mixing = self.study.problem, self._for(sample, self.reference), {}
        if self.own_axes:
            found = align(sample.problem, self._treated(sample, found), reference, turning=False)
            mixing = {axis: _mixing(reference, found, axis) for axis in reference.configurations}
            quantities = self.quantities(found, self._at_all_levels(sample.problem, found))
        elif self.follows_design:
            reference = replace(self.reference, oblique=self.reference.oblique | {self.axis or 0})
            quantities = self.quantities(align(whole, self._at_all_levels(sample.problem, found), reference))
        else:
            quantities = self.quantities(align(sample.problem, found, reference))
        return Outcome(quantities, self._true_fit(sample), mixing)

    def _for(self, sample: Sample, reference: Reference) -> Reference:
        return reference if self.axis is None or sample.levels is None else reference.taken(self.axis, sample.levels)

    def _treated(self, sample: Sample, found: Solution) -> Solution:
        """Principal axes, and then the job's rotation or alignment (Timmerman, Kiers and Smilde, 2007)."""
        problem, rotation = sample.problem, self.request.rotation
        if problem.ranks and turning_blocks(problem):  # from a start, Tucker models keep its orientation
            found = principal_core(found)
        if rotation and self.axis is not None and sample.levels is not None:
            rotation = rotation.taken(self.axis, sample.levels)
        if rotation:
            found = rotate(problem, found, rotation)
        if self.request.reference:
            found = align(problem, found, self._for(sample, self.request.reference))
        return found

    def _at_all_levels(self, sample: Problem, found: Solution) -> Solution:
        """The solution with the levels of the data in place of those drawn, if a design places them."""
        if self.axis is None or not self.follows_design:
            return found
        problem, own = self.study.problem, regressions(sample, found, self.axis)
        scores = np.empty_like(found.scores(self.axis, sample.data.labels)[0])
        for part, whole in zip(own, regressions(problem, self.shown, self.axis)):
            scores[:, part.places] = whole.design.matrix @ part.coefficients
        placed = found.with_scores(self.axis, scores)
        return normalised(problem, placed) if self.own_axes else placed

    def _true_fit(self, sample: Sample) -> float:
        """Drawn levels have the data as their population. Drawn residuals have the fitted values as their signal."""
        if sample.levels is not None:
            return self.shown.fit_percent
        problem, start = sample.problem, replace(self.start, completed=None)
        lost, total = (problem.loss.of_cells(cells(problem, start)) for cells in (residuals, compared))
        return 100 * (1 - lost / total)

    def quantities(self, solution: Solution, placed: Solution | None = None) -> dict[Quantity, Array]:
        """What gets an interval. `placed` is the solution at the data's own levels, where that is another.

        A level that is resampled has no value of its own across samples, unless its design gives it one.
        """
        problem, placed = self.study.problem, placed or solution
        known = [axis for axis in problem.own_axes if axis != self.axis or self.follows_design]
        found = {("loadings", axis): placed.loadings[axis] for axis in known if axis in placed.loadings}
        for axis in known:
            if parts := regressions(problem, placed, axis):
                found["coefficients", axis] = coefficient_matrix(parts)[2]
        if self.axis is None or self.axis in solution.loadings:
            found["core", 0] = solution.core if self.shown.diagonal else solution.full_core
        elif self.axis in known:
            found["core", 0] = placed.full_core
        else:
            found["common_core", self.axis] = solution.common_core(self.axis)
        return found | {("fit", 0): np.array([solution.fit_percent])}


def _mixing(reference: Reference, solution: Solution, axis: int) -> Array:
    own, other = reference.shared(solution, axis), reference.configurations[axis]
    return np.linalg.lstsq(other / lengths(other), own)[0]

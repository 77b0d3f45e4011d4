"""The two ways to draw a bootstrap sample: levels of one mode, or residuals."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.alignment import Reference
from mlinc.analysis.resampling import FEWEST_UNITS, Noise, noise_of, resampled
from mlinc.analysis.resampling_counts import Counts
from mlinc.analysis.resampling_freedom import effective_levels, freedom_of_loading
from mlinc.analysis.resampling_rows import DesignedRows
from mlinc.analysis.rotation import Rotation
from mlinc.design.constraint import Design
from mlinc.errors import InputError
from mlinc.fitting.misfit import compared
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.fitting.specification import Dimension
from mlinc.fitting.study import Study

STREAM = 112
TRUTH_DRAWS = 100  # their mean adds 1% to the variance of the fit
LEAST_FREEDOM = 4  # below it, Satterthwaite's count makes intervals much wider than they need be
LEAST_SIGNAL = 0.5  # as a share of the fitted values; a lower estimate of it is too uncertain to divide by


@dataclass(frozen=True, eq=False)
class Sample:
    """A problem and the start of its fit. If levels were drawn, `levels` has them, and `axis` is their mode."""

    problem: Problem
    start: Solution
    axis: int | None = None
    levels: Array | None = None

    def own(self, given: Reference) -> Reference:
        """A reference for the levels of this sample."""
        return given if self.axis is None or self.levels is None else given.taken(self.axis, self.levels)

    def own_rotation(self, given: Rotation) -> Rotation:
        return given if self.axis is None or self.levels is None else given.taken(self.axis, self.levels)


@dataclass(frozen=True, eq=False)
class ResidualDraws:
    """The population is the fitted values of `start` plus noise."""

    problem: Problem
    start: Solution
    noise: Noise | Counts
    true_fit: float
    axis: None = None
    follows_design: bool = False
    widening: float = 1.0  # the noise is already enlarged

    @classmethod
    def of(cls, problem: Problem, start: Solution) -> "ResidualDraws":
        """Fitted values hold some noise, and so are stronger than the true signal. Residuals are raised in step."""
        noise, fitted = noise_of(problem, start), max(start.ss_total - start.ss_residual, 1e-300)
        if isinstance(noise, Counts):
            return cls(problem, start, noise, _fit_of_truth(problem, start, noise))
        covariates = max(start.ss_residual - noise.residual_squares, 0)
        noise = noise.times(max(1 - noise.fitted_squares / fitted, LEAST_SIGNAL) ** -0.5)
        if not problem.loss.least_squares:
            return cls(problem, start, noise, _fit_of_truth(problem, start, noise))
        total = fitted + covariates + noise.residual_squares + noise.fitted_squares
        return cls(problem, start, noise, 100 * fitted / total)

    def draw(self, generator: np.random.Generator) -> Sample:
        return Sample(resampled(self.problem, self.start, self.noise, generator), self.start)

    def lacks_category(self, sample: Sample) -> bool:
        return False

    @cached_property
    def designed_rows(self) -> DesignedRows | None:
        """Where the variance of a row's score rests on the rows that its design pools it with."""
        return DesignedRows.of(self.problem) if isinstance(self.noise, Noise) and not self.noise.absorbed.size else None

    def freedom(self, axis: int | None) -> float:
        """The degrees of freedom behind a variance: of one mode's loadings, or with None of the core and the fit.

        A flipped row is one observation, and counts as far as its levels load in the other modes.
        """
        problem, most = self.problem, freedom_of_loading(self.problem)
        if isinstance(self.noise, Counts):
            return most
        if axis is None:
            return min(most, problem.data.shape[0] - 1) if problem.data.shape[0] >= FEWEST_UNITS else most
        if problem.paired:
            return most
        flipped = range(problem.ways if self.noise.absorbed.size else problem.ways - 1)
        rows = prod(effective_levels(self.start, other) for other in flipped if other != axis)
        pooled = problem.data.shape[axis] / max(problem.room(axis, each) for each in problem.dimensions)
        if list(flipped) == [axis] and pooled > 1:  # rows that are only held orthogonal to something
            return problem.data.shape[axis] * (1 - 1 / pooled)
        return max(min(most, rows * pooled), min(most, LEAST_FREEDOM))


def _fit_of_truth(problem: Problem, truth: Solution, noise: Noise | Counts) -> float:
    """The fit of a model to data that are drawn from it, for a loss that has no formula for this."""
    generator, fitted, sums = problem.settings.generator(STREAM), truth.fitted(), np.zeros(2)
    for _ in range(TRUTH_DRAWS):
        cells = compared(resampled(problem, truth, noise, generator), truth)
        sums += [part.sum() for part in problem.loss.per_cell(cells, fitted)]
    return float(100 * (1 - sums[1] / sums[0]))


@dataclass(frozen=True, eq=False)
class LevelDraws:
    """The population is the data's own levels of the mode `axis`.

    They are drawn in `plots`, which has levels as plots × places for each size of plot, so that a sample is as large
    as the data. A level that belongs to no plot is one itself.
    """

    study: Study
    start: Solution
    axis: int
    plots: tuple[Array, ...]
    designed_rows: None = None

    @property
    def problem(self) -> Problem:
        return self.study.problem

    @property
    def size(self) -> int:
        return self.problem.data.shape[self.axis]

    @property
    def units(self) -> int:
        """The number of independent observations."""
        return sum(map(len, self.plots))

    def draw(self, generator: np.random.Generator) -> Sample:
        drawn = [plots[generator.integers(len(plots), size=len(plots))].ravel() for plots in self.plots]
        levels = np.sort(np.concatenate(drawn))
        problem = self._taken(levels) if self._prepared_singly else self.study.sample(self.axis, levels)
        return Sample(problem, self.start.taken(self.axis, levels), self.axis, levels)

    def _taken(self, levels: Array) -> Problem:
        return replace(
            self.problem, target=replace(self.problem.target, data=self.problem.data.take(self.axis, levels))
        )

    @cached_property
    def _prepared_singly(self) -> bool:
        """Whether each level is prepared without regard to the others, so that a sample need not be prepared anew.

        No recorded mean or size may be pooled over the levels, and a lopsided sample must bear that out.
        """
        problem, levels = self.problem, np.arange(self.size) // 2
        recorded = problem.target.statistics.values()  # those of another shape are decisions, which a sample repeats
        pooled = any(np.ndim(value) == problem.ways and value.shape[self.axis] == 1 for value in recorded)
        tied = any(axis == self.axis for axis, _ in problem.constraints)
        if pooled or tied or not problem.loss.plain or problem.data.incomplete:
            return False
        try:
            anew = self.study.sample(self.axis, levels)
        except InputError:
            return False
        return anew.loss.plain and np.allclose(anew.data.values, self._taken(levels).data.values, 1e-10, 0)

    def lacks_category(self, sample: Sample) -> bool:
        pairs = zip(sample.problem.dimensions, self.problem.dimensions)
        return any(self._spent(new) < self._spent(old) for new, old in pairs if self._design(old))

    def _design(self, dimension: Dimension) -> Design | None:
        """The mode's design, with any covariates."""
        return dimension.constraints[self.axis].regressors if self.axis in dimension.constraints else None

    def _spent(self, dimension: Dimension) -> int:
        """The degrees of freedom that the design takes, or the covariates, or else a mean."""
        if design := self._design(dimension):
            return int(design.span.basis.shape[1])
        return max(self.size - self.problem.room(self.axis, dimension), 1)

    @cached_property
    def follows_design(self) -> bool:
        """Whether the mode is known for all levels, drawn or not, from their attributes."""
        return all(map(self._design, self.problem.dimensions))

    def freedom(self, axis: int | None = None) -> float:
        """The units, less what their design takes. It is the same for every quantity."""
        spent = [self._spent_between_plots(dimension) for dimension in self.problem.dimensions]
        return max(self.units - (max(spent) if self.follows_design else min(spent)), 1)

    def _spent_between_plots(self, dimension: Dimension) -> int:
        """A column that varies only inside the plots takes none of their degrees of freedom."""
        design = self._design(dimension)
        if design is None or self.units == self.size:
            return self._spent(dimension)
        basis = np.asarray(design.span.basis)
        return int(np.linalg.matrix_rank(np.vstack([basis[plots].mean(axis=1) for plots in self.plots]), tol=1e-8))

    @property
    def widening(self) -> float:
        """The factor by which drawn levels understate a variance."""
        return self.units / self.freedom()

    @property
    def true_fit(self) -> float:
        return self.start.fit_percent


Draws = ResidualDraws | LevelDraws

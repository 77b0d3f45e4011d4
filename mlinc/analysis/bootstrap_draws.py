"""The two ways to draw a bootstrap sample: levels of one mode, or residuals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.alignment import Reference
from mlinc.analysis.resampling import Noise, resampled
from mlinc.analysis.rotation import Rotation
from mlinc.errors import InputError
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.fitting.study import Study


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
    noise: Noise
    axis: None = None
    follows_design: bool = False
    widening: float = 1.0  # the noise is already enlarged

    def draw(self, generator: np.random.Generator) -> Sample:
        return Sample(resampled(self.problem, self.start, self.noise, generator), self.start)

    def lacks_category(self, sample: Sample) -> bool:
        return False

    @property
    def freedom(self) -> float:
        return self.noise.freedom

    @property
    def true_fit(self) -> float:
        total = self.start.ss_total
        return self.start.fit_percent * total / (total + self.noise.fitted_squares)


@dataclass(frozen=True, eq=False)
class LevelDraws:
    """The population is the data's own levels of the mode `axis`."""

    study: Study
    start: Solution
    axis: int

    @property
    def problem(self) -> Problem:
        return self.study.problem

    @property
    def size(self) -> int:
        return self.problem.data.shape[self.axis]

    def draw(self, generator: np.random.Generator) -> Sample:
        levels = np.sort(generator.integers(self.size, size=self.size))
        problem = self._taken(levels) if self._prepared_singly else self.study.sample(self.axis, levels)
        return Sample(problem, self.start.taken(self.axis, levels), self.axis, levels)

    def _taken(self, levels: Array) -> Problem:
        return replace(self.problem, target=replace(self.problem.target, data=self.problem.data.take(self.axis, levels)))

    @cached_property
    def _prepared_singly(self) -> bool:
        """Whether each level is prepared without regard to the others, so that a sample need not be prepared anew.

        No recorded mean or size may be pooled over the levels, and a lopsided sample must bear that out.
        """
        problem, levels = self.problem, np.arange(self.size) // 2
        pooled = any(value.shape[self.axis] == 1 for value in problem.target.statistics.values())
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
        return any(sample.problem.room(self.axis, new) < self.problem.room(self.axis, old) for new, old in pairs)

    @cached_property
    def follows_design(self) -> bool:
        """Whether the mode is known for all levels, drawn or not, from their attributes."""
        return all(self.axis in d.constraints and d.constraints[self.axis].design for d in self.problem.dimensions)

    @property
    def freedom(self) -> float:
        """The levels, less the columns of their design."""
        problem = self.problem
        spent = max(problem.room(self.axis, each) for each in problem.dimensions) if self.follows_design else 1
        return max(self.size - spent, 1)

    @property
    def widening(self) -> float:
        """The factor by which drawn levels understate a variance."""
        return self.size / self.freedom

    @property
    def true_fit(self) -> float:
        return self.start.fit_percent


Draws = ResidualDraws | LevelDraws

"""What a step gains on counts that hold nothing more than the simpler model.

A count cannot have its sign flipped. New counts are drawn around the simpler model's means instead, and both models
are fitted to them (a parametric bootstrap). Where the residuals are wider than Poisson's, the counts are negative
binomial, with the variance m + α m².
"""

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.noise import Noise, Step
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution


class DrawnCounts(Noise):
    """The step to `richer` from the `simpler` problem and its solution, or from the grand mean if that is None."""

    def __init__(self, richer: Problem, simpler: tuple[Problem, Solution] | None) -> None:
        super().__init__(richer)
        self.richer, self.simpler = richer.with_settings(starts=1), simpler
        self.spent = simpler[0].model.parameters(simpler[0]) if simpler else 0
        self.values, self.weights = richer.loss.as_cells(richer.data.values)
        grand = np.average(self.values, weights=self.weights)
        self.means = simpler[1].fitted().clip(0) if simpler else np.full(self.values.shape, grand)

    @property
    def overdispersion(self) -> float:
        """α, by the method of moments. The residuals' squares are enlarged for the parameters that were fitted."""
        cells = counted_cells(self.richer)
        squares = (self.values - self.means) ** 2 * cells / max(cells - self.spent, 1)
        excess, unit = np.vdot(self.weights, squares - self.means), np.vdot(self.weights, self.means**2)
        return max(float(excess / unit), 0.0)

    def draw(self, generator: np.random.Generator) -> Step:
        counts = np.where(np.isnan(self.richer.data.values), np.nan, self._counts(generator))
        richer = self.richer.with_values(counts)
        found, parameters = richer.model.solve(richer, None), richer.model.parameters(richer)
        before = found.ss_total
        if self.simpler:
            problem = self.simpler[0].with_values(counts)
            before = problem.model.solve(problem, self.simpler[1]).ss_residual
        # Chance alone gives each parameter one unit. A fit that gains less has merely not found its optimum.
        added, freedom = parameters - self.spent, counted_cells(richer) - parameters
        gain = max(1 - found.ss_residual / max(before, 1e-300), added / (added + freedom))
        return Step(gain, 1 - gain, added, freedom)

    def _counts(self, generator: np.random.Generator) -> Array:
        """A negative binomial count is a Poisson count whose mean has a gamma-distributed factor."""
        alpha, means = self.overdispersion, self.means
        if alpha > 0:
            means = means * generator.gamma(1 / alpha, alpha, means.shape)
        counts = generator.poisson(means).astype(float)
        return counts if counts[self.weights > 0].std() > 0 else self.values  # equal counts leave nothing to fit

"""What a step gains on new data that hold nothing more than the simpler model.

Both models are fitted to each draw. That is dearer than one component on flipped residuals, and is done only where
that will not serve:

- A count cannot have its sign flipped.
- In an asymmetric pair, a further type also gains by its relations with the earlier ones, which a type on its own
  cannot show.
"""

from abc import abstractmethod

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import everything
from mlinc.analysis.noise import Noise, Signs, Step
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.fit import fit
from mlinc.fitting.misfit import residuals
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution


class Refitted(Noise):
    """The step to `richer` from the `simpler` problem and its solution, or from the loss's total if that is None."""

    def __init__(self, richer: Problem, simpler: tuple[Problem, Solution] | None) -> None:
        super().__init__(richer)
        self.richer, self.simpler = richer.with_settings(starts=1), simpler
        self.spent = simpler[0].model.parameters(simpler[0]) if simpler else 0

    @abstractmethod
    def new_cells(self, generator: np.random.Generator) -> Array:
        """An array that holds the simpler model and noise."""

    def draw(self, generator: np.random.Generator) -> Step:
        cells = np.where(np.isnan(self.richer.data.values), np.nan, self.new_cells(generator))
        richer = self.richer.with_values(cells)
        found, parameters = fit(richer), richer.model.parameters(richer)
        before = found.ss_total
        if self.simpler:
            before = fit(self.simpler[0].with_values(cells), self.simpler[1]).ss_residual
        # Chance alone gives each parameter one unit. A fit that gains less has merely not found its optimum.
        added, freedom = parameters - self.spent, counted_cells(richer) - parameters
        gain = max(1 - found.ss_residual / max(before, 1e-300), added / (added + freedom))
        return Step(gain, 1 - gain, added, freedom)


class FlippedAroundFit(Refitted):
    """The simpler model's fitted values, plus its residuals with random signs (a wild bootstrap)."""

    def new_cells(self, generator: np.random.Generator) -> Array:
        assert self.simpler is not None
        problem, solution = self.simpler
        signs = Signs.drawn(problem, generator).of_block(everything(problem.ways))
        return np.asarray(solution.fitted() + signs * residuals(problem, solution))


class DrawnCounts(Refitted):
    """Counts around the simpler model's means, or around the grand mean (a parametric bootstrap).

    Where the residuals are wider than Poisson's, the counts are negative binomial, with the variance m + α m². That
    is a Poisson count whose mean has a gamma-distributed factor.
    """

    def new_cells(self, generator: np.random.Generator) -> Array:
        values, weights = self.richer.loss.as_cells(self.richer.data.values)
        grand = np.average(values, weights=weights)
        means = self.simpler[1].fitted().clip(0) if self.simpler else np.full(values.shape, grand)
        if (alpha := self._overdispersion(values, means, weights)) > 0:
            means = means * generator.gamma(1 / alpha, alpha, means.shape)
        counts = generator.poisson(means).astype(float)
        return counts if counts[weights > 0].std() > 0 else values  # equal counts leave nothing to fit

    def _overdispersion(self, values: Array, means: Array, weights: Array) -> float:
        """α, by the method of moments. The residuals' squares are enlarged for the parameters that were fitted."""
        cells = counted_cells(self.richer)
        squares = (values - means) ** 2 * cells / max(cells - self.spent, 1)
        return float(np.vdot(weights, squares - means) / np.vdot(weights, means**2))

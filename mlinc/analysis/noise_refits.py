"""What a step gains on new data that hold nothing more than the simpler model.

Both models are fitted to each draw. That is dearer than one component on flipped residuals, and is done only where
that will not serve:

- A count cannot have its sign flipped.
- In an asymmetric pair, a further type also gains by its relations with the earlier ones, which a type on its own
  cannot show.
"""

from abc import abstractmethod
from typing import cast

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.sparse_draws import drawn_counts
from mlinc.algebra.tensor import Dense, Tensor, everything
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
    def new_cells(self, generator: np.random.Generator) -> Tensor:
        """An array that holds the simpler model and noise."""

    def _with_gaps(self, cells: Array) -> Dense:
        return Dense(np.where(np.isnan(self.richer.data.values), np.nan, cells))

    def draw(self, generator: np.random.Generator) -> Step:
        cells = self.new_cells(generator)
        richer = self.richer.with_cells(cells)
        found, parameters = fit(richer), richer.model.parameters(richer)
        before = found.ss_total
        if self.simpler:
            before = fit(self.simpler[0].with_cells(cells), self.simpler[1]).ss_residual
        # Chance alone gives each parameter one unit. A fit that gains less has merely not found its optimum.
        added, freedom = parameters - self.spent, counted_cells(richer) - parameters
        gain = max(1 - found.ss_residual / max(before, 1e-300), added / (added + freedom))
        return Step(gain, 1 - gain, added, freedom)


class FlippedAroundFit(Refitted):
    """The simpler model's fitted values, plus its residuals with random signs (a wild bootstrap)."""

    def new_cells(self, generator: np.random.Generator) -> Tensor:
        assert self.simpler is not None
        problem, solution = self.simpler
        signs = Signs.drawn(problem, generator).of_block(everything(problem.ways))
        return self._with_gaps(solution.fitted() + signs * residuals(problem, solution))


class DrawnCounts(Refitted):
    """Counts around the simpler model's means, or around the grand mean (a parametric bootstrap).

    Where the residuals are wider than Poisson's, the counts are negative binomial, with the variance m + α m². That
    is a Poisson count whose mean has a gamma-distributed factor.
    """

    def new_cells(self, generator: np.random.Generator) -> Tensor:
        values, weights = self.richer.loss.as_cells(self.richer.data.values)
        grand = np.average(values, weights=weights)
        means = self.simpler[1].fitted().clip(0) if self.simpler else np.full(values.shape, grand)
        sums = (float(np.vdot(weights, each)) for each in ((values - means) ** 2, means, means**2))
        if (alpha := self._overdispersion(*sums)) > 0:
            means = means * generator.gamma(1 / alpha, alpha, means.shape)
        counts = generator.poisson(means).astype(float)
        return self._with_gaps(counts if counts[weights > 0].std() > 0 else values)  # equal counts leave nothing to fit

    def _overdispersion(self, left: float, total: float, squares: float) -> float:
        """α, by the method of moments, from the sums of (x − m)², m and m². The first is enlarged for the fit."""
        cells = counted_cells(self.richer)
        return (left * cells / max(cells - self.spent, 1) - total) / squares


class DrawnListedCounts(DrawnCounts):
    """The same for CP on a sparse table, whose means stay a sum of outer products."""

    def new_cells(self, generator: np.random.Generator) -> Tensor:
        listed = cast(Sparse, self.richer.data.cells)
        weights, factors = np.array([listed.values.sum() / listed.size]), [np.ones((n, 1)) for n in listed.shape]
        if self.simpler:
            solution = self.simpler[1]
            weights, factors = solution.core.clip(0), [each.clip(0) for each in solution.loadings.values()]
        total = weights @ np.prod([factor.sum(axis=0) for factor in factors], axis=0)
        squares = weights @ np.prod([factor.T @ factor for factor in factors], axis=0) @ weights
        alpha = self._overdispersion(listed.residual(weights, factors), float(total), float(squares))
        counts = drawn_counts(weights, factors, alpha, generator)
        return counts if counts.squares else listed


def drawn_around(richer: Problem, simpler: tuple[Problem, Solution] | None) -> DrawnCounts:
    cells = richer.data.cells.filled_if_small()
    return (DrawnListedCounts if cells.sparse else DrawnCounts)(richer.with_cells(cells), simpler)

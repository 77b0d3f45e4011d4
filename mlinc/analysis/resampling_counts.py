"""New counts around a model's means, as widely dispersed as its residuals."""

from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.resampling_freedom import residual_freedom
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.misfit import residuals
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution

LARGEST_RATE = 1e15  # NumPy draws no Poisson count much above this, whose noise is 3e-8 of it


@dataclass(frozen=True, eq=False)
class Counts:
    """A cell of mean m is `unit` times a Poisson count, with the variance `linear` m + `quadratic` m².

    What exceeds Poisson's own variance comes from a gamma-distributed mean, so the counts are negative binomial.
    `unit` is 1 for whole numbers. Other values are taken for counts in a unit of their own.
    """

    counts: Array  # whether each cell counts
    unit: float
    linear: float
    quadratic: float

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> "Counts":
        """Regress the squared residuals, enlarged for what the fit has absorbed, on m and m²."""
        from scipy.optimize import nnls

        left = residuals(problem, solution)
        counts = ~np.isnan(left)
        values, means = problem.data.values[counts], solution.fitted()[counts].clip(0)
        squares = left[counts] ** 2 * counted_cells(problem) / residual_freedom(problem)
        whole = bool((values == values.round()).all())
        own = means if whole else 0  # the variance that whole counts have in any case
        spread = means + values[values > 0].min()  # about that of a squared residual, and never 0
        terms = np.column_stack([means, means**2]) / spread[:, None]
        linear, quadratic = nnls(terms, (squares - own) / spread)[0]
        unit = 1.0 if whole else max(linear, means.max() / LARGEST_RATE)
        return cls(counts, unit, unit + linear if whole else unit, quadratic)

    def draw(self, means: Array, generator: np.random.Generator) -> Array:
        means = means.clip(0)
        scales = self.linear - self.unit + self.quadratic * means  # the excess variance, over the mean
        mixed = scales > 0
        means[mixed] = generator.gamma(means[mixed] / scales[mixed], scales[mixed])
        rates = means / self.unit
        return np.where(rates > LARGEST_RATE, means, self.unit * generator.poisson(rates.clip(0, LARGEST_RATE)))

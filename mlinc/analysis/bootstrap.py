"""How stable? Standard errors from resampled levels, or from residuals with random signs.

Only running sums are kept, so memory does not grow with the samples. An interval is therefore the
estimate plus or minus a t quantile times the standard error.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.streamed import Mapper
from mlinc.algebra.tensor import everything
from mlinc.analysis.alignment import Reference, align
from mlinc.analysis.coefficients import coefficient_matrix, regressions
from mlinc.analysis.diagnostics import degeneracy
from mlinc.errors import InputError, Notice
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.fit import fit
from mlinc.fitting.misfit import residuals
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.fitting.study import Study
from mlinc.workers import replicates

STREAM = 12
TOLERANCE = 1e-6  # far below the variation between samples

Quantity = tuple[str, int]  # a kind (loadings, coefficients, core or fit) and an axis


@dataclass(frozen=True)
class Bootstrap:
    estimates: Mapping[Quantity, Array]
    errors: Mapping[Quantity, Array]
    covariances: Mapping[int, Array]  # levels × components × components
    quantile: float
    samples: int
    failed: int
    notices: list[Notice]


@dataclass(frozen=True)
class Resampler:
    """`start` is the unrotated solution, and `shown` the one that the user gets."""

    study: Study
    start: Solution
    shown: Solution
    axis: int | None

    def __call__(self, number: int) -> dict[Quantity, Array] | str:
        """One sample's quantities, or the reason why it failed."""
        problem, generator = self.study.problem, self.study.problem.settings.generator(STREAM, number)
        reference = Reference.of(problem, self.shown)
        try:
            if self.axis is None:
                sample, start = self._with_new_residuals(generator), self.start
            else:
                levels = np.sort(generator.integers(problem.data.shape[self.axis], size=problem.data.shape[self.axis]))
                sample, start = self.study.sample(self.axis, levels), self.start.taken(self.axis, levels)
                if any(
                    sample.room(self.axis, new) < problem.room(self.axis, old)
                    for new, old in zip(sample.dimensions, problem.dimensions)
                ):
                    return "lacked a category of the design"
            found = fit(sample.with_settings(tolerance=max(problem.settings.tolerance, TOLERANCE)), start)
        except (InputError, np.linalg.LinAlgError):
            return "could not be prepared or fitted"
        if degeneracy(sample, found):
            return "were degenerate"
        if not found.search.best.converged:
            return "did not converge"
        if self.axis is not None and self.follows_design:
            found, sample = self._at_all_levels(sample, found), problem
            reference = replace(reference, oblique=reference.oblique | {self.axis})
        elif self.axis in reference.configurations:
            assert self.axis is not None
            configurations = {**reference.configurations, self.axis: reference.configurations[self.axis][levels]}
            reference = replace(reference, configurations=configurations, rows={self.axis: np.arange(len(levels))})
        return self.quantities(align(sample, found, reference))

    @property
    def follows_design(self) -> bool:
        """Whether the resampled mode is known for all levels, sampled or not, from their attributes."""
        dimensions = self.study.problem.dimensions
        return all(any(axis == self.axis and own.design for axis, own in d.constraints.items()) for d in dimensions)

    def _at_all_levels(self, sample: Problem, found: Solution) -> Solution:
        assert self.axis is not None
        scores = np.empty_like(found.scores(self.axis, sample.data.labels)[0])
        for own, whole in zip(
            regressions(sample, found, self.axis), regressions(self.study.problem, self.shown, self.axis)
        ):
            scores[:, own.places] = whole.design.matrix @ own.coefficients
        return found.with_scores(self.axis, scores)

    def _with_new_residuals(self, generator: np.random.Generator) -> Problem:
        """Each residual keeps its cell and gets a random sign, enlarged for what the fit has absorbed."""
        problem, solution = self.study.problem, self.start
        signs = generator.choice([-1.0, 1.0], problem.data.shape)
        noise = residuals(problem, solution) * (
            np.triu(signs) + np.triu(signs, 1).mT if problem.model.form.symmetric else signs
        )
        for axis in problem.target.centred - set(problem.metrics):
            noise = noise - np.nansum(noise, axis, keepdims=True) / (~np.isnan(noise)).sum(axis, keepdims=True).clip(1)
        cells = counted_cells(replace(problem, target=replace(problem.target, centred=frozenset())))
        values = (
            solution.fitted()
            + noise * (cells / max(counted_cells(problem) - problem.model.parameters(problem), 1)) ** 0.5
        )
        if problem.loss.ignore_diagonal:
            np.einsum("...ii->...i", values)[:] = 0
        if (factors := solution.data_factors(everything(problem.ways))) is not None:
            values = values / factors
        return problem.with_values(np.where(np.isnan(problem.data.values), np.nan, values))

    def quantities(self, solution: Solution) -> dict[Quantity, Array]:
        """A level that is resampled has no value of its own across samples, unless its design gives it one."""
        problem = self.study.problem
        known = [axis for axis in problem.own_axes if axis != self.axis or self.follows_design]
        found = {("loadings", axis): solution.loadings[axis] for axis in known if axis in solution.loadings}
        for axis in known:
            if parts := regressions(problem, solution, axis):
                found["coefficients", axis] = coefficient_matrix(parts)[2]
        if self.axis is None or self.axis in known or self.axis in solution.loadings:
            found["core", 0] = solution.core if self.shown.diagonal else solution.full_core
        else:
            found["common_core", self.axis] = solution.common_core(self.axis)
        return found | {("fit", 0): np.array([solution.fit_percent])}


def bootstrap(resampler: Resampler, samples: int, mapper: Mapper | None) -> Bootstrap:
    from scipy.special import stdtrit

    problem, estimates = resampler.study.problem, resampler.quantities(resampler.shown)
    sums = {name: np.zeros_like(estimate) for name, estimate in estimates.items()}
    squares = {name: _squares(name, zeros) for name, zeros in sums.items()}
    failures: dict[str, int] = {}
    for result in replicates("Bootstrapping", resampler, samples, mapper):
        if isinstance(result, str):
            failures[result] = failures.get(result, 0) + 1
            continue
        for name, estimate in estimates.items():
            sums[name] += result[name] - estimate
            squares[name] += _squares(name, result[name] - estimate)
    count, notices = samples - sum(failures.values()), []
    if failures:
        reasons = ", ".join(f"{number} {reason}" for reason, number in failures.items())
        effect = "The intervals rest on the others, and may be too narrow." if count > 1 else "There are no intervals."
        notices.append(
            Notice("bootstrap_failed", f"{samples - count} of {samples} bootstrap samples failed: {reasons}. {effect}")
        )
    if count < 2:
        return Bootstrap({}, {}, {}, 0.0, samples, samples - count, notices)
    if resampler.axis is None:
        left = counted_cells(problem) - problem.model.parameters(problem)
        freedom, widening = max(left // max(problem.data.shape), 1), 1.0  # a loading rests on its level's residuals
    else:
        levels = problem.data.shape[resampler.axis]
        freedom = max(
            levels
            - (max(problem.room(resampler.axis, d) for d in problem.dimensions) if resampler.follows_design else 1),
            1,
        )
        widening = levels / freedom
    spread = {name: widening * (squares[name] - _squares(name, sums[name]) / count) / (count - 1) for name in sums}
    covariances = {axis: matrix for (kind, axis), matrix in spread.items() if kind == "loadings"}
    variances = spread | {("loadings", axis): np.einsum("irr->ir", matrix) for axis, matrix in covariances.items()}
    errors = {name: np.sqrt(variance.clip(0)) for name, variance in variances.items()}
    return Bootstrap(estimates, errors, covariances, float(stdtrit(freedom, 0.975)), samples, samples - count, notices)


def _squares(name: Quantity, values: Array) -> Array:
    return values[:, :, None] * values[:, None] if name[0] == "loadings" else values**2

"""How well each model predicts cells that neither its fit nor the preprocessing has seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.storage import Mapper
from mlinc.errors import InputError
from mlinc.fitting.fit import fit
from mlinc.fitting.misfit import compared
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.fitting.study import Study
from mlinc.workers import replicates

STREAM = 11
KEY = ("analysis", "cross_validate")


@dataclass(frozen=True)
class Validation:
    """Losses on held-out cells, as percentages of an average fold's total.

    `errors` is models × folds. `baseline` has the folds' losses under the best of the plain means.
    """

    errors: Array
    baseline: Array

    @property
    def mean(self) -> Array:
        return np.asarray(self.errors.mean(axis=1))

    @property
    def standard_error(self) -> Array:
        return _standard_error(self.errors)

    def beats_mean(self, index: int) -> bool:
        """Whether this model predicts better than a mean does, by more than one standard error."""
        gains = self.baseline - self.errors[index]
        return bool(gains.mean() > _standard_error(gains))


def _standard_error(by_fold: Array) -> Array:
    return np.asarray(by_fold.std(axis=-1, ddof=1) / by_fold.shape[-1] ** 0.5)


def cross_validate(study: Study, candidates: Sequence[Problem], folds: int, mapper: Mapper | None) -> Validation:
    """Each candidate is fitted with its own settings, from fresh starts: a fit to the whole has seen every cell."""
    work = partial(_one_fold, study, candidates, folds)
    totals, errors, means = map(np.array, zip(*replicates("Cross-validating", work, folds, mapper)))
    unit = max(totals.mean(), 1e-300) / 100
    return Validation(errors.T / unit, means[:, means.sum(axis=0).argmin()] / unit)


def _one_fold(
    study: Study, candidates: Sequence[Problem], folds: int, number: int
) -> tuple[float, list[float], list[float]]:
    """The total of the held-out cells, their loss under each model, and their loss under each mean."""
    try:
        training, held_out = study.fold(_dealt(study, folds) == number)
        solutions = [fit(replace(candidate, target=training.target)) for candidate in candidates]
    except InputError as error:
        message = f"analysis.cross_validate leaves too little of the data in fold {number + 1}: {error.message}"
        raise InputError(f"{message} Or use more folds, each of which then holds out less.", KEY) from None
    fold = _Fold(training, held_out)
    return fold.total, [fold.error(solution) for solution in solutions], fold.errors_of_means()


@dataclass(frozen=True)
class _Fold:
    """`held_out` has the held-out cells on the scale of `training`, and NaN in the others.

    Double centring spreads each dissimilarity over its whole matrix, so those are judged as squared distances.
    """

    training: Problem
    held_out: Array

    @property
    def distances(self) -> bool:
        return self.training.loss.missing_pairs is not None

    @property
    def truth(self) -> Array:
        return _squared_distances(self.held_out, self.training.data.values) if self.distances else self.held_out

    @property
    def total(self) -> float:
        return float(self.training.loss.per_cell(self.truth, np.zeros(self.held_out.shape))[0].sum())

    def error(self, found: Solution) -> float:
        if self.distances:
            return self._loss(self.truth, _squared_distances(found.fitted(), found.fitted()))
        return self._loss(
            compared(self.training.with_values(self.held_out), replace(found, completed=None)), found.fitted()
        )

    def _loss(self, truth: Array, predicted: Array) -> float:
        return float(self.training.loss.per_cell(truth, np.broadcast_to(predicted, truth.shape))[1].sum())

    def errors_of_means(self) -> list[float]:
        """The grand mean of the training cells, and their mean across each mode in turn."""
        known = self.training.data.values
        if self.distances:
            known = np.where(np.eye(known.shape[-1], dtype=bool), np.nan, _squared_distances(known, known))
        known = np.where(np.isnan(self.held_out), known, np.nan)
        seen, grand = ~np.isnan(known), np.nanmean(known)
        means = [np.asarray(grand)]
        for axis in range(known.ndim):
            count = seen.sum(axis=axis, keepdims=True)
            means.append(np.where(count > 0, np.nansum(known, axis=axis, keepdims=True) / count.clip(1), grand))
        return [self._loss(self.truth, mean) for mean in means]


def _squared_distances(products: Array, own: Array) -> Array:
    """bᵢᵢ + bⱼⱼ − 2 bᵢⱼ, with the diagonal taken from `own`."""
    lengths = np.einsum("...ii->...i", own)
    return np.asarray(lengths[..., None] + lengths[..., None, :] - 2 * products)


def _dealt(study: Study, folds: int) -> Array:
    """Each cell's fold: random, and dealt out evenly along each fibre of the longest mode.

    A cell goes with its mirror image where the two are one. A doubly centred diagonal is no observation, and
    gets no fold.
    """
    problem = study.problem
    shape, generator = problem.data.shape, problem.settings.generator(STREAM)
    axis = int(np.argmax(shape))
    shifts = generator.integers(folds, size=[1 if other == axis else size for other, size in enumerate(shape)])
    dealt = (generator.random(shape).argsort(axis=axis) + shifts) % folds
    symmetric = problem.target.form.symmetric
    if symmetric or any(step.symmetrize or step.profile_distances for step in study.steps):
        dealt = np.triu(dealt) + np.triu(dealt, 1).mT
    if symmetric and problem.ways - 1 in problem.target.centred:
        dealt[..., np.eye(shape[-1], dtype=bool)] = -1
    return np.asarray(dealt)

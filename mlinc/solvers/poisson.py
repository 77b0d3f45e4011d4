"""CP for counts: minimise the Poisson deviance of the means m = Σᵣ a₁ᵣ ∘ … ∘ aₙᵣ, with no negative loading.

Up to a constant, half the deviance is Σ w m − Σ w x log m. The first sum follows from the loadings' column sums, and
the second needs only the cells that hold a count (Chi and Kolda, 2012). One mode is updated at a time, with Z the
Khatri–Rao product of the others and eᵢ = Z′wᵢ the *exposures* of level i:

- The EM step aᵢ ← aᵢ ∘ Z′(w x / m) / eᵢ is cheap and safe far from an optimum, so each start begins with it.
- The Newton step for each row (Hansen, Plantenga and Kolda, 2015) reaches exact zeros, and takes any constraint.

Anderson acceleration speeds up both.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import leading, lengths
from mlinc.solvers.anderson import Anderson
from mlinc.solvers.cp_als import balanced, hadamard
from mlinc.solvers.driver import MOST_REFINED, Layout, Method, Run, Screen, Search, Settings, search
from mlinc.solvers.poisson_counts import Counts
from mlinc.solvers.spaces import Space
from mlinc.solvers.updates import Normal, exact_update, nearest

SMALLEST_MEAN = 1e-60  # so that a count with a mean of 0 is very bad, but its curvature is finite
DAMPING = 1e-9  # of a row's curvature, which is singular if the row has fewer counts than components
SAFE_FALL = 0.25  # of a mean, up to which a whole Newton step is sure to gain two thirds of what it promises
STIFFENINGS = 12  # each doubles the curvature
SMALLEST_LOADING = 1e-30  # under EM, which would otherwise run into subnormal numbers, and those are slow
WARM_UP = 30  # EM sweeps, by which most starts are in their basin; a Newton sweep costs as much as three
MANY_CELLS = 20_000  # from which a full screen of starts that fit noise would take minutes
SHORT_SCREEN = 45  # sweeps; on simulated tables, starts at the true rank need 10 to 45
SECOND_SCREEN = 60  # more sweeps for the best; a component of noise creeps on for hundreds
WORKING_COPIES = 16  # of the cells, per start; more than are held, so that a batch of starts stays in the cache

Update = Callable[[Sequence[Array], int, Array], Array]


@dataclass(frozen=True)
class PoissonCp:
    """The loss is the deviance plus `ridge` times the components' sums of squares, as a share of the counts' unit."""

    counts: Counts
    spaces: Sequence[Space]
    ridge: float

    @cached_property
    def layout(self) -> Layout:
        return Layout([(space.levels, space.rank) for space in self.spaces])

    @property
    def plain(self) -> bool:
        """Whether the signs are all that binds the loadings, as the EM step needs."""
        return not self.ridge and all(space.designs is None and not space.shapes for space in self.spaces)

    def method(self, update: Update) -> Method:
        size = self.counts.rows[0].values.size
        cells = WORKING_COPIES * size + (16 + self.spaces[0].rank) * self.layout.ends[-1]
        return Method(partial(Anderson, partial(self.sweep, update)), cells, size)

    def sweep(self, update: Update, points: Array) -> tuple[Array, Array]:
        factors = list(map(_feasible, self.spaces, self.layout.split(points)))
        for axis, rows in enumerate(self.counts.rows):
            regressors = rows.regressors(factors)
            factors[axis] = update(factors, axis, regressors)
        return Layout.join(balanced(factors)), self._loss(factors, regressors)

    def _loss(self, factors: Sequence[Array], regressors: Array) -> Array:
        """`regressors` are those of the last mode."""
        counts, last = self.counts, len(factors) - 1
        means = self._means(last, regressors, factors[last])
        logs = np.log(means, out=means).reshape(len(means), -1) @ counts.rows[last].values.ravel()
        half = counts.constant - logs + (counts.exposures(factors, last) * factors[last]).sum(axis=(1, 2))
        if self.ridge:
            half += (self._penalty(factors, last) * factors[last] ** 2).sum(axis=(1, 2)) / 2
        return np.asarray(2 * counts.norm / counts.unit * half)

    def _means(self, axis: int, regressors: Array, loadings: Array) -> Array:
        means = self.counts.rows[axis].means(regressors, loadings)
        means += SMALLEST_MEAN
        return means

    def _penalty(self, factors: Sequence[Array], axis: int) -> Array:
        """The curvature that the ridge gives to half the loss, as starts × 1 × rank."""
        squares = [np.vecdot(factor.mT, factor.mT)[:, None] for factor in factors]
        return self.ridge * self.counts.norm * hadamard(squares, axis)

    def em(self, factors: Sequence[Array], axis: int, regressors: Array) -> Array:
        rows, means = self.counts.rows[axis], self._means(axis, regressors, factors[axis])
        gains = rows.sums(regressors, np.divide(rows.values, means, out=means))
        loadings = factors[axis] * gains / (self.counts.exposures(factors, axis) + SMALLEST_MEAN)
        return np.asarray(np.maximum(loadings, SMALLEST_LOADING))

    def newton(self, factors: Sequence[Array], axis: int, regressors: Array) -> Array:
        """The step is shortened by a bound, so that no line search is needed.

        If a step has the slope g and the curvature H, and lowers no mean by more than the share δ, then the loss
        changes by at most g + H / 2(1 − δ).
        """
        rows, space, current = self.counts.rows[axis], self.spaces[axis], factors[axis]
        inverses = (rows.values > 0) / self._means(axis, regressors, current)
        ratios, penalty = rows.values * inverses, self._penalty(factors, axis)
        descent = rows.sums(regressors, ratios) - self.counts.exposures(factors, axis) - penalty * current
        gram = rows.grams(regressors, np.multiply(ratios, inverses, out=ratios))
        diagonal = np.einsum("sirr->sir", gram)
        diagonal += penalty + DAMPING * (diagonal + np.abs(descent))

        def step_and_fall(stiffness: Array) -> tuple[Array, Array]:
            stiff = stiffness[:, None, None, None] * gram
            right = descent + np.vecdot(stiff, current[:, :, None])
            step = exact_update(space, Normal(stiff, right, np.zeros_like(gram[:, 0])), current) - current
            return step, -rows.lowest(rows.means(regressors, step) * inverses).clip(None, 0)

        stiffness = np.ones(len(current))
        step, fall = step_and_fall(stiffness)
        if space.shared and not space.shapes:
            fall = fall if space.designs is None else fall.max(axis=1, keepdims=True)
            return np.asarray(current + step / np.maximum(1, fall + 1 - SAFE_FALL)[..., None])
        # Part of a step between two unimodal columns need not be unimodal, and a step that is taken column by column
        # may promise less than g = −H. So such a step is taken anew with more curvature, until the bound shows a gain.
        for _ in range(STIFFENINGS):
            curvatures = np.einsum("sir,sirq,siq->si", step, gram, step) / (2 * (1 - fall).clip(1e-12))
            unsafe = curvatures.sum(axis=1) > np.einsum("sir,sir->s", descent, step) + 1e-15
            if not unsafe.any():
                break
            stiffness[unsafe] *= 2
            step, fall = step_and_fall(stiffness)
        return np.where(unsafe[:, None, None], current, current + step)


class _ShortScreen(Screen):
    """Where steps are dear, a start that has not soon converged goes on only if it is among the best.

    If even the best of those has still not converged, it is taken to fit noise, and is the only one to be refined.
    """

    def run(self, points: Array, tolerance: float, iterations: int) -> list[Run]:
        runs = super().run(points, tolerance, min(iterations, SHORT_SCREEN))
        best = np.argsort([run.loss for run in runs], kind="stable")[:MOST_REFINED]
        steps = min(max(iterations - SHORT_SCREEN, 0), SECOND_SCREEN)
        for start, run in zip(best, self._continued([runs[start] for start in best], tolerance, steps)):
            runs[start] = run
        return runs


def _feasible(space: Space, loadings: Array) -> Array:
    """An extrapolated loading below 0 is mirrored where it can be, since a mean of 0 recovers only slowly."""
    return nearest(space, np.abs(loadings) if space.designs is None else loadings)


def fit_poisson(
    counts: Counts, spaces: Sequence[Space], ridge: float, settings: Settings, start: Sequence[Array] | None = None
) -> tuple[list[Array], Search]:
    """Return one matrix of levels × rank per mode, and the search. With a `start` of that form, run from it alone."""
    problem, scale = PoissonCp(counts, spaces, ridge), counts.norm ** (1 / len(spaces))
    newton = problem.method(problem.newton)
    if start is not None:
        found = search(newton, Layout.join(balanced([factor[None] / scale for factor in start])), settings)
    else:
        warm_up = (problem.method(problem.em), WARM_UP) if problem.plain else None
        screen = Screen(newton, warm_up=warm_up)
        if newton.size >= MANY_CELLS:
            screen = _ShortScreen(newton, warm_up=warm_up, fits_noise=lambda run: not run.converged)
        found = search(newton, _starts(problem, settings), settings, screen)
    return [scale * factor for factor in problem.layout.split(found.best.point)], found


def _starts(problem: PoissonCp, settings: Settings) -> Array:
    """Positive random loadings with the counts' total. The first has the leading singular vectors, without signs."""
    generator, counts, factors = settings.generator(0), problem.counts, []
    for axis, space in enumerate(problem.spaces):
        loadings = generator.random((settings.starts, space.levels, space.rank)) ** 2 + 0.01
        count = min(space.rank, space.levels)
        loadings[0] *= 0.1 / lengths(loadings[0])
        loadings[0, :, :count] += np.abs(leading(counts.tensor, axis, count))
        factors.append(nearest(space, space.project(loadings / lengths(loadings))))
    totals = (counts.exposures(factors, 0) * factors[0]).sum(axis=(1, 2), keepdims=True)
    factors[0] = factors[0] * counts.rows[0].values.sum() / totals.clip(SMALLEST_MEAN)
    return Layout.join(balanced(factors))

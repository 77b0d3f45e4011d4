"""Leave a local optimum of CP by drawing some of its components afresh.

Two optima mostly share all components but one or two. So a point that keeps the others reaches the better optimum
far more often than a random start does, and in fewer steps. Where a component is only noise, however, there are
countless optima, and none is of any use: the search then stops early.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import lengths
from mlinc.solvers.cp_als import Cp, hadamard
from mlinc.solvers.cp_gaps import lives_in_gaps
from mlinc.solvers.cp_newton import refining
from mlinc.solvers.driver import SCREEN_TOLERANCE, Layout, Run, Screen, Search, Settings, descend, same_optimum, search

ROUNDS = 6  # at most; the first round without a gain ends them
TRIAL_STEPS = 30  # a redrawn component that leads to a better optimum has mostly overtaken the old one by then
TRIAL_TOLERANCE = 1e-4  # where all components are real, a trial that gains less is back in an optimum
SETTLING_STEPS = 100  # for collinear components to take over the work of one that is dropped
DRAWS_EACH = 2
DRAWS_ADDED = 6  # for a faint component; with many missing cells, about half of them settle on noise
WEAK = 2  # times the gain on noise, below which compression may have hidden a better component
NEAR = 1.1  # times that gain; a component of noise gets a little more by leaning on the real ones
MOST_ON_NOISE = 0.2  # if one component gains a larger share of noise, the array is too small to tell noise from rest
FLAT = 1e-3  # of the smallest component's sum of squares; cosines of 0.99 leave the model's last direction more
EXACT = 1e-20


def random_points(problem: Cp, count: int, generator: np.random.Generator) -> Array:
    factors = problem.layout.split(generator.standard_normal((count, problem.layout.ends[-1])))
    return feasible(problem, factors)


def feasible(problem: Cp, factors: Sequence[Array]) -> Array:
    """Points that obey the constraints, and whose model is about as large as the data."""
    positive = problem.tensor.sparse  # from random signs, a component of a sparse array ends on a few single cells
    signed = [np.abs(each) if space.nonnegative or positive else each for space, each in zip(problem.spaces, factors)]
    projected = [space.project(factor) for space, factor in zip(problem.spaces, signed)]
    return Layout.join([factor / lengths(factor) / problem.rank ** (0.5 / len(factors)) for factor in projected])


def redrawn_once(problem: Cp, settings: Settings, generator: np.random.Generator, run: Run) -> Run:
    """The best of the short trials that each draw one component afresh, or `run` where they would be of no use."""
    if problem.rank == 1 or not _worth_redrawing(run, settings) or _sizes_over_noise(problem, run).min() < 1:
        return run
    redrawn = np.tile(np.eye(problem.rank, dtype=bool), (DRAWS_EACH, 1))
    return _best_trial(problem, _with_fresh(problem, run, redrawn, generator), TRIAL_TOLERANCE)


def redraw_each(problem: Cp, found: Search, settings: Settings) -> Search:
    """Where the starts disagree, draw each component of the best afresh in turn."""
    if all(found.agreeing()):
        return found
    generator = settings.generator(2)
    for _ in range(ROUNDS):
        trial = redrawn_once(problem, settings, generator, found.best)
        if not _better(trial, found.best):
            break
        found = _continued(problem, found, trial.point, settings)
    return found


def regrow(problem: Cp, found: Search, settings: Settings) -> Search:
    """Where the components share the work of one fewer, drop one, and add it again once the rest have settled.

    They may all be large, so that none counts as weak, and one that is only drawn afresh takes its old part again.
    A real component that is far smaller than the others would then be missed.
    """
    best, rank = found.best, problem.rank
    if settings.starts == 1 or settings.max_iterations < 2 * TRIAL_STEPS or not _has_one_to_spare(problem, best):
        return found
    if _sizes_over_noise(problem, best).min() < WEAK and _worth_redrawing(best, settings):
        return found  # `redraw_weak` sees to it
    kept = 1 - np.eye(rank)[:, None]
    dropped = Layout.join([factor * kept for factor in problem.layout.split(best.point)])
    fewer = _best_trial(problem, dropped, TRIAL_TOLERANCE, SETTLING_STEPS)
    sizes = np.prod([np.linalg.norm(factor, axis=0) for factor in problem.layout.split(fewer.point)], axis=0)
    redrawn = np.tile(np.arange(rank) == sizes.argmin(), (DRAWS_ADDED, 1))
    trial = _best_trial(problem, _with_fresh(problem, fewer, redrawn, settings.generator(4), size=fewer.loss**0.5))
    if not _better(trial, best) or (problem.weights is not None and lives_in_gaps(problem, trial.point)):
        return found
    return _continued(problem, found, trial.point, settings)


def redraw_weak(problem: Cp, found: Search, settings: Settings, whole_size: int) -> Search:
    """Draw weak components afresh on the whole array, and count those that stay within the noise.

    While there are such, only a short trial is made, which is kept if it finds a component above the noise.
    `whole_size` is the number of cells before any projection on designs.
    """
    generator = settings.generator(1)
    for _ in range(ROUNDS if settings.starts > 1 else 0):
        best = found.best
        weak = np.flatnonzero(_sizes_over_noise(problem, best) < WEAK)
        if not len(weak) or not _worth_redrawing(best, settings):
            break
        count = 2 * settings.starts  # each redraws some weak components, and every fourth all components
        redrawn = np.zeros((count, problem.rank), bool)
        redrawn[:, weak] = generator.random((count, len(weak))) < 0.5
        redrawn[np.arange(count), generator.choice(weak, count)] = True
        redrawn[::4] = True
        points = _with_fresh(problem, best, redrawn, generator)
        if noise := _count_noise(problem, best, whole_size):
            trial = _best_trial(problem, points)
            if not _better(trial, best) or _count_noise(problem, trial, whole_size) >= noise:
                break
            found = _continued(problem, found, trial.point, settings)
            continue
        rival = search(refining(problem), points, settings, Screen(problem.alternating())).best
        if not _better(rival, best):
            break
        found = found.improved(replace(rival, history=np.append(best.history, rival.loss)))
    return replace(found, noise=_count_noise(problem, found.best, whole_size))


def fits_noise(problem: Cp, run: Run) -> bool:
    """Whether a screened run has a component within the noise. If it is real after all, `redraw_weak` finds it."""
    return _count_noise(problem, run, problem.tensor.size) > 0


def _gain_on_noise(problem: Cp) -> float:
    """On noise of variance σ², one component gains at most about σ² (√I₁ + … + √Iₙ)². This is that, as a share."""
    return float(np.sqrt(problem.tensor.shape).sum() ** 2 / problem.tensor.size / problem.share)


def _sizes_over_noise(problem: Cp, run: Run) -> Array:
    """Each component's own share, over what one would gain on noise as large as the residuals.

    A component's own share is what is lost if it is dropped and the others' sizes are fitted again.
    """
    gram = hadamard([factor.T @ factor for factor in problem.layout.split(run.point)])
    own_share = problem.share / np.diag(np.linalg.inv(gram + 1e-14 * np.eye(len(gram))))
    return np.asarray(own_share / max(_gain_on_noise(problem) * (run.loss - problem.tensor.outside), 1e-300))


def _has_one_to_spare(problem: Cp, run: Run) -> bool:
    """Whether the model is flat, or within the noise, along its last direction in two modes, and only along that."""
    if problem.rank == 1 or problem.ridge is not None or not EXACT <= run.loss < np.inf:
        return False
    grams = [factor.T @ factor for factor in problem.layout.split(run.point)]
    squares = np.sort([np.linalg.eigvals(gram @ hadamard(grams, axis)).real for axis, gram in enumerate(grams)])
    on_noise = _gain_on_noise(problem) * (run.loss - problem.tensor.outside) / problem.share
    faint = squares < max(WEAK * on_noise, FLAT * np.diag(hadamard(grams)).min())
    return bool(faint[:, 0].sum() >= 2 and not faint[:, 1].all())


def _count_noise(problem: Cp, run: Run, whole_size: int) -> int:
    """A ridge shrinks real components too. Residuals that are larger within the designs than outside are no noise."""
    if problem.ridge is not None or _gain_on_noise(problem) > MOST_ON_NOISE or run.loss < EXACT:
        return 0
    inside = max(run.loss - problem.tensor.outside, 1e-300) / problem.tensor.size
    cells = problem.tensor.size * problem.share
    left = (1 - _gain_on_noise(problem)) * max(1 - problem.layout.ends[-1] / cells, 0.5)  # of the noise, by the fit
    return int((_sizes_over_noise(problem, run) * left < NEAR * min(1, run.loss / whole_size / inside)).sum())


def _worth_redrawing(best: Run, settings: Settings) -> bool:
    return best.loss >= EXACT and best.iterations < settings.max_iterations


def _better(run: Run, other: Run) -> bool:
    return run.loss < other.loss and not same_optimum(run.loss, other.loss)


def _with_fresh(problem: Cp, run: Run, redrawn: Array, generator: np.random.Generator, size: float = 1) -> Array:
    """Copies of the run's point, with random components of this relative size where `redrawn` (copies × rank) is."""
    fresh = problem.layout.split(size ** (1 / len(problem.spaces)) * random_points(problem, len(redrawn), generator))
    return Layout.join([np.where(redrawn[:, None], *pair) for pair in zip(fresh, problem.layout.split(run.point))])


def _best_trial(problem: Cp, points: Array, tolerance: float = SCREEN_TOLERANCE, steps: int = TRIAL_STEPS) -> Run:
    runs = descend(problem.alternating(), points, tolerance, steps)
    return min(runs, key=lambda run: np.nan_to_num(run.loss, nan=np.inf))


def if_better(problem: Cp, found: Search, point: Array, settings: Settings) -> Search:
    """The search with a run from `point` as one more step of its best run, if that gains anything."""
    rival = _continued(problem, found, point, settings)
    return rival if _better(rival.best, found.best) else found


def _continued(problem: Cp, found: Search, point: Array, settings: Settings) -> Search:
    (rival,) = descend(refining(problem), point[None], settings.tolerance, settings.max_iterations)
    return found.improved(replace(rival, history=np.append(found.best.history[: settings.max_iterations], rival.loss)))

"""The one driver for starts and stopping.

A solver hands over a `Method` and its starting points. Every start is first *screened*: run to a loose tolerance,
on a compressed array where the solver has one. The distinct good optima are then *refined* on the whole array.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Protocol

import numpy as np

from mlinc import progress
from mlinc.algebra.products import Array

ROUNDING = 1e-27  # a loss below this is rounding error: residuals of 3e-14 times the data
SAME_OPTIMUM = 1e-6  # relative difference in loss
SCREEN_TOLERANCE = 1e-8  # a hundredth of that, so that starts in one basin are seen to agree
SCREEN_ITERATIONS = 300  # a start that needs more is in a swamp, and goes on only if it is among the best
NOISE_ITERATIONS = 80  # by which the best start is through any swamp, so that what is still faint is noise
MOST_REFINED = 4  # optima; compression can reorder those that are close, but seldom more than a few
REFINED_MARGIN = 1.02  # of an optimum's loss over the lowest, beyond which refining will not make it the best
REFINED_MARGIN_INEXACT = 1.25  # the same where the screen's losses are only like the true ones
MANY_PARAMETERS = 200_000  # from which refining is so dear that only the best optimum gets it
BATCH_CELLS = 1 << 22  # 32 MB of working memory for a batch of starts
PACE_STEPS = 75  # over which a run's pace is taken
OUTRUN_MARGIN = 1e-3  # of the loss; a run that near the best may be on its way to the same optimum
SMALL_GAINS = 2  # in a row, that mean convergence; a single one may be an acceleration that missed

# The loss stops telling points apart about 1e-8 from the optimum, but the steps still lead there. So a
# converged run on a small array is *polished*: it goes on until the point itself stops moving.
POLISH_CELLS = 200_000  # up to which the extra steps take milliseconds
POLISH_TOLERANCE = 1e-10  # the default; a looser one asks for less precision
POLISH_STEPS = 100  # at most, as a point in a flat valley never stops
STATIONARY = 1e-11  # the largest change of a parameter, in a point of length about 1
LOSS_NOISE = 2e-14  # the rounding error of a loss that is found by subtraction from 1

METER_STEPS = 5  # over which the gain is averaged for a report of progress

Meter = Callable[[list[Array], Array], None]


@dataclass(frozen=True)
class Settings:
    """The job's `solver` keys."""

    starts: int = 20
    seed: int = 0
    tolerance: float = 1e-10
    max_iterations: int = 5000

    def generator(self, *stream: int) -> np.random.Generator:
        """Random numbers that depend only on the seed and on `stream`, which names their use."""
        return np.random.default_rng([self.seed, *stream])


class Stepper(Protocol):
    """A descent method at work on a batch of starts. `loss` never rises."""

    point: Array
    loss: Array

    def step(self, slack: Array | float = 0) -> Array:
        """Try one step. Return the gain that it showed to be left, or NaN where it showed nothing.

        A point that is worse by no more than `slack`, which is rounding error, counts as equally good.
        """

    def keep(self, starts: Array) -> None:
        """Drop the starts where the mask is false."""


@dataclass(frozen=True)
class Method:
    """Makes a stepper from points (starts × parameters). `cells` is its memory per start, and `size` its array's."""

    begin: Callable[[Array], Stepper]
    cells: int
    size: int


@dataclass(frozen=True)
class Run:
    """What became of one start. `history` has its loss before the first step and after each."""

    point: Array
    history: Array
    converged: bool
    refined: bool = True

    @property
    def loss(self) -> float:
        return float(self.history[-1])

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def then(self, later: "Run") -> "Run":
        """This run, continued. The two stages round differently, which must not show as a rise."""
        history = np.concatenate([self.history[:-1], later.history])
        return replace(later, history=np.maximum.accumulate(history[::-1])[::-1])


@dataclass(frozen=True)
class Search:
    """All runs in the order of their starts; the first is the rational one.

    `noise` counts the components that were found to be noise, for whose best optimum the search did not go on.
    """

    runs: tuple[Run, ...]
    index: int = 0
    closed_form: bool = False
    noise: int = 0

    @property
    def best(self) -> Run:
        return self.runs[self.index]

    def agreeing(self) -> list[bool]:
        """Per start, whether it reached the best optimum."""
        return [same_optimum(run.loss, self.best.loss) for run in self.runs]

    def improved(self, run: Run) -> "Search":
        """With `run` in place of the best."""
        return replace(self, runs=(*self.runs[: self.index], run, *self.runs[self.index + 1 :]))

    def rescaled(self, factor: float, shift: float) -> "Search":
        """The same search, told in a loss that is `factor` times its own plus `shift`."""
        return replace(self, runs=tuple(replace(run, history=factor * run.history + shift) for run in self.runs))

    def without_points(self) -> "Search":
        return replace(self, runs=tuple(replace(run, point=np.empty(0)) for run in self.runs))


def closed_form(loss: float) -> Search:
    """The search of a solution that needed none."""
    return Search((Run(np.empty(0), np.array([loss]), converged=True),), closed_form=True)


def same_optimum(loss: float, other: float) -> bool:
    return abs(loss - other) <= SAME_OPTIMUM * min(loss, other) + 1e-14


@dataclass(frozen=True)
class Layout:
    """Packs a model's arrays into one row per start."""

    shapes: Sequence[tuple[int, ...]]
    ends: list[int] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "ends", np.cumsum([0, *map(prod, self.shapes)]).tolist())

    def split(self, points: Array) -> list[Array]:
        """Views of one point, or of a batch of them, in the shapes of the layout."""
        spans = zip(self.ends, self.ends[1:], self.shapes)
        return [points[..., start:end].reshape(*points.shape[:-1], *shape) for start, end, shape in spans]

    @staticmethod
    def join(parts: Sequence[Array]) -> Array:
        """The inverse of `split`, for a batch."""
        return np.concatenate([part.reshape(len(part), -1 if part.size else 0) for part in parts], axis=1)


def descend(method: Method, points: Array, tolerance: float, iterations: int, *, racing: bool = False) -> list[Run]:
    """Run each point until two steps running gain less than `tolerance` times the loss.

    Where only the best matters, they are `racing`: a run that can no longer catch up with a finished one is stopped.
    """
    batch, runs = max(1, BATCH_CELLS // method.cells), []
    polish = POLISH_STEPS if method.size <= POLISH_CELLS and tolerance <= POLISH_TOLERANCE else 0
    shares = np.zeros(len(points))
    for first in range(0, len(points), batch):
        meter = partial(_report, shares, first, tolerance, iterations) if progress.wanted() else None
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # such a trial is just rejected
            stepper = method.begin(points[first : first + batch])
            runs += _descend_batch(stepper, tolerance, iterations, polish, meter, racing=racing)
    return runs


def _report(shares: Array, first: int, tolerance: float, iterations: int, history: list[Array], active: Array) -> None:
    """`shares` has how far each start is thought to have come. Those of this batch begin at `first`."""
    own, losses = shares[first : first + len(history[0])], history[-1]
    before = history[max(len(history) - 1 - METER_STEPS, 0)]
    gains = (before - losses) / losses / max(min(len(history) - 1, METER_STEPS), 1)
    guesses = [progress.converging(gain, tolerance) for gain in gains]
    np.maximum(own, np.clip(guesses, (len(history) - 1) / max(iterations, 1), 1), out=own)
    own[np.setdiff1d(np.arange(len(own)), active)] = 1
    progress.report("Fitting" if len(shares) == 1 else f"Fitting {len(shares)} starts", float(shares.mean()), 1)


def _descend_batch(
    stepper: Stepper, tolerance: float, iterations: int, polish: int, meter: Meter | None, *, racing: bool
) -> list[Run]:
    """Step all starts together, and take each out of the batch when it is done."""
    count = len(stepper.loss)
    active = np.arange(count)
    small_gains, last_gain = np.zeros(count, int), np.zeros(count)
    stationary = np.full(count, not polish)
    history, runs = [stepper.loss.copy()], dict[int, Run]()
    while True:
        exact, converged = stepper.loss < ROUNDING, small_gains >= SMALL_GAINS
        polished = stationary | (small_gains >= SMALL_GAINS + polish)
        done = exact | (converged & polished) | (len(history) > iterations)
        if racing and runs and len(history) > 2 * PACE_STEPS:
            done |= _outrun(history, iterations, min(run.loss for run in runs.values()))[active]
        if done.any():
            for place in np.flatnonzero(done):
                losses = np.array([losses[active[place]] for losses in history]).clip(0)
                runs[active[place]] = Run(stepper.point[place].copy(), losses, bool(exact[place] or converged[place]))
            if done.all():
                return [runs[start] for start in range(count)]
            stepper.keep(~done)
            active, converged, stationary = active[~done], converged[~done], stationary[~done]
            small_gains, last_gain = small_gains[~done], last_gain[~done]
        if meter:
            meter(history, active)
        before = stepper.point
        gain = stepper.step(np.where(converged, np.minimum(LOSS_NOISE, POLISH_TOLERANCE * stepper.loss), 0))
        small_gains = _count_small_gains(small_gains, gain, last_gain, tolerance * stepper.loss + ROUNDING)
        last_gain = gain
        if polish:
            moved = np.abs(stepper.point - before).max(axis=1)
            stationary = (moved > 0) & (moved < STATIONARY)
        history.append(history[-1].copy())
        history[-1][active] = stepper.loss


def _outrun(history: Sequence[Array], iterations: int, best: float) -> Array:
    """Per start, whether it would stay behind `best` even if it kept its recent pace to the last iteration."""
    losses, pace = history[-1], np.abs(history[-1 - PACE_STEPS] - history[-1]) / PACE_STEPS
    return np.asarray(losses - pace * (iterations - len(history)) > (1 + OUTRUN_MARGIN) * best)


def _count_small_gains(count: Array, gain: Array, last_gain: Array, threshold: Array) -> Array:
    """Per start, how many steps in a row have gained less than `threshold`. A gain of NaN tells nothing."""
    # After a hundredfold drop in the gain, what is left is far below it, so such a step counts twice.
    counted = count + np.where(100 * gain < last_gain, 2, 1)
    small = (gain <= threshold) | (count >= SMALL_GAINS)
    return np.where(gain > threshold, 0, np.where(small, counted, count))


@dataclass(frozen=True)
class Screen:
    """A cheaper problem on which to try the starts. `lift` turns its points into those of the whole.

    If it is not `exact`, its losses differ from the true ones and only serve to tell optima apart.
    """

    method: Method
    lift: Callable[[Array], Array] = lambda points: points
    exact: bool = True
    warm_up: tuple[Method, int] | None = None  # a method with cheaper steps, and how many of them come first
    fits_noise: Callable[[Run], bool] | None = None  # of a lifted run; its rivals then differ only in noise
    leap: Callable[[Run], Run] | None = None  # from the best run toward another optimum, at less cost than refining

    def run(self, points: Array, tolerance: float, iterations: int) -> list[Run]:
        """Like `descend`, with the warm-up first, and an early end if the best start turns out to fit noise."""
        if self.warm_up is None:
            return descend(self.method, points, tolerance, iterations)
        steps = min(self.warm_up[1], iterations)
        runs = descend(self.warm_up[0], points, tolerance, steps)
        if self.fits_noise and steps + NOISE_ITERATIONS < iterations:
            runs, steps = self._continued(runs, tolerance, NOISE_ITERATIONS), steps + NOISE_ITERATIONS
            best = runs[_distinct(runs)[0][0]]
            if all(run.converged for run in runs) or self.fits_noise(
                replace(best, point=self.lift(best.point[None])[0])
            ):
                return runs
        return self._continued(runs, tolerance, iterations - steps)

    def _continued(self, runs: Sequence[Run], tolerance: float, iterations: int) -> list[Run]:
        going = [start for start, run in enumerate(runs) if not run.converged]
        later = descend(self.method, np.array([runs[start].point for start in going]), tolerance, iterations)
        continued = dict(zip(going, later))
        return [run.then(continued[start]) if start in continued else run for start, run in enumerate(runs)]


def search(
    method: Method,
    points: Array,
    settings: Settings,
    screen: Screen | None = None,
    sound: Callable[[Run], bool] | None = None,
) -> Search:
    """Find the best optimum from `points`, which belong to `screen` if there is one.

    A run that is not `sound` wins only if none is.
    """
    if screen is None and len(points) == 1:
        return Search(tuple(descend(method, points, settings.tolerance, settings.max_iterations)))
    screen, racing, sound = screen or Screen(method), sound is None, sound or (lambda run: True)
    budget = min(SCREEN_ITERATIONS, settings.max_iterations // 2)
    runs = screen.run(points, max(settings.tolerance, SCREEN_TOLERANCE), budget)

    # Close rivals need no refining if a leap leaves them all behind.
    groups = _distinct(runs)
    if screen.leap and len(groups) > 1:
        best, second = (runs[group[0]] for group in groups[:2])
        if second.loss <= REFINED_MARGIN * best.loss and REFINED_MARGIN * (leap := screen.leap(best)).loss < best.loss:
            runs[groups[0][0]] = replace(leap, history=np.append(best.history, leap.loss))
            groups = _distinct(runs)

    # One start stands for each optimum.
    leaders = [runs[group[0]] for group in groups]
    lifted = screen.lift(np.array([run.point for run in leaders]))
    if screen.exact:
        leaders = [replace(run, point=point) for run, point in zip(leaders, lifted)]
    else:
        leaders = [replace(run, converged=False) for run in descend(method, lifted, 0, 0)]

    # Refine those that may yet be the best. The other starts of a group share its outcome.
    order = sorted(range(len(leaders)), key=lambda n: (not sound(leaders[n]), leaders[n].loss))
    most = MOST_REFINED if points.shape[1] == lifted.shape[1] or lifted.shape[1] < MANY_PARAMETERS else 1
    if len(leaders) > 1 and screen.fits_noise and screen.fits_noise(leaders[order[0]]):
        most = 1
    highest = leaders[order[0]].loss * (REFINED_MARGIN if screen.exact else REFINED_MARGIN_INEXACT)
    chosen = [n for n in order[:most] if leaders[n].loss <= highest]
    left = settings.max_iterations - max(leaders[n].iterations for n in chosen)
    finalists = np.array([leaders[n].point for n in chosen])
    refined = dict(zip(chosen, descend(method, finalists, settings.tolerance, left, racing=racing)))
    for n, group in enumerate(groups):
        for start in group:
            before = runs[start] if screen.exact else leaders[n]
            runs[start] = before.then(refined[n]) if n in refined else replace(before, refined=False)
    winner = min(chosen, key=lambda n: (not sound(refined[n]), refined[n].loss))
    return Search(tuple(runs), min(groups[winner]))


def _distinct(runs: Sequence[Run]) -> list[list[int]]:
    """Group the starts by optimum. Groups and their members come best first."""
    groups: list[list[int]] = []
    for start in sorted(range(len(runs)), key=lambda start: np.nan_to_num(runs[start].loss, nan=np.inf)):
        if groups and same_optimum(runs[start].loss, runs[groups[-1][0]].loss):
            groups[-1].append(start)
        else:
            groups.append([start])
    return groups

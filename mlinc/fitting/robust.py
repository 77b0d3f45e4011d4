"""Huber's loss for any family, by iteratively reweighted least squares (Holland and Welsch, 1977).

Each round gives every cell the weight min(1, δ / r) from its residual r, and lets the model's own solver lower that
weighted loss. This cannot raise Huber's loss, which the weighted one bounds from above and touches.
"""

from dataclasses import replace

import numpy as np

from mlinc import progress
from mlinc.algebra.products import Array
from mlinc.algebra.tensor import everything
from mlinc.fitting.canonical import normalised
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.misfit import compared, recounted
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.solvers.driver import POLISH_TOLERANCE, Run, Search
from mlinc.solvers.likelihoods import Huber, LeastSquares

TUNING = 1.345  # standard deviations; on normal noise the fit is then 95% as efficient as least squares
MEDIAN_DEVIATION = 0.6745  # of a standard normal variable
SMALLEST_THRESHOLD = 1e-4  # of a typical cell; on exact data the scale would shrink for ever
PILOT_REACH = 3  # robust standard deviations of the data, beyond which a cell is distrusted before any fit
MOST_ROUNDS = 500  # ordinary data need 10 to 30; many more mean that the loss is nearly that of absolute values
ROUND_ITERATIONS = 50  # of the solver, after which new weights are worth more than further steps
ROUGH = 1e-6  # the tolerance of the fits that only supply a start or a scale


def with_threshold(problem: Problem) -> Problem:
    """The problem with Huber's threshold set, from the scale of the residuals of its own robust fit."""
    if problem.loss.likelihood != Huber():
        return problem
    rough = problem.eased(ROUGH)
    solution = _search(rough)
    return problem.with_loss(likelihood=Huber(_threshold(problem, solution)))


def solve_robustly(problem: Problem, start: Solution | None) -> Solution:
    problem = with_threshold(problem)
    return _search(problem) if start is None else _reweighted(problem, start, None)


def _search(problem: Problem) -> Solution:
    """Search the starts twice: with weights from the data alone, and with those from the first result.

    Both times the weights are squared. A gross cell then adds no more to the loss than any other, so no component
    is spent on it, as it would be under least squares.
    """
    values = problem.loss.counted(problem.data.values, everything(problem.ways))
    deviations = np.nan_to_num(np.abs(values - np.nanmedian(values)))
    reach = PILOT_REACH * _typical(deviations) / MEDIAN_DEVIATION
    shrinkage, results = reach / np.maximum(deviations, reach), []
    for _ in range(2):
        weighted = _with_weights(problem, shrinkage**2).eased(ROUGH)
        first = problem.model.solve(weighted, None)
        results.append(_reweighted(problem, first, first.search))
        shrinkage = _shrinkage(_settled(problem, results[-1]), results[-1])
    judge = _settled(problem, results[-1])
    return min(reversed(results), key=lambda result: recounted(judge, result).ss_residual)


def _reweighted(problem: Problem, start: Solution, starts: Search | None) -> Solution:
    """Reweight until the loss stops falling. A threshold that is not set follows the residuals from round to round."""
    settings, solution = problem.settings, normalised(problem, start)
    history, gain, converged, done = [], 1.0, False, 0.0
    for _ in range(min(MOST_ROUNDS, settings.max_iterations)):
        done = max(done, progress.converging(gain, settings.tolerance))
        progress.report("Reweighting", done, 1)
        current = _settled(problem, solution)
        before = recounted(current, solution)
        history.append(before.ss_residual)
        # Each round needs to be solved only a little more closely than the last one gained.
        inner = _with_weights(current, _shrinkage(current, solution)).with_settings(
            tolerance=max(gain / 100, 2 * POLISH_TOLERANCE), max_iterations=ROUND_ITERATIONS
        )
        with progress.listening(None):
            after = recounted(current, normalised(problem, problem.model.solve(inner, solution)))
        solution = min(after, before, key=lambda each: each.ss_residual)
        last_gain, gain = gain, 1 - solution.ss_residual / max(before.ss_residual, 1e-300)
        if converged := max(gain, last_gain) <= settings.tolerance or before.ss_residual <= 1e-26 * before.ss_total:
            break
    run = Run(np.empty(0), np.array([*history, solution.ss_residual]) / solution.ss_total, converged)
    return replace(
        solution, unit=solution.ss_total, search=Search((run,)) if starts is None else _continued(starts, run)
    )


def _continued(starts: Search, run: Run) -> Search:
    """The starts that found the best weighted optimum share its outcome. The others keep their ratio to it."""
    others = starts.rescaled(run.loss / max(starts.best.loss, 1e-300), 0).runs
    runs = [run if agrees else replace(other, refined=False) for agrees, other in zip(starts.agreeing(), others)]
    return Search(tuple(runs), starts.index)


def _settled(problem: Problem, solution: Solution) -> Problem:
    if problem.loss.likelihood != Huber():
        return problem
    return problem.with_loss(likelihood=Huber(_threshold(problem, solution)))


def _threshold(problem: Problem, solution: Solution) -> float:
    """From the median residual. As many residuals as there are parameters can be made 0, so those are left out."""
    values, weights = problem.loss.as_cells(compared(problem, solution))
    roots = np.sqrt(weights)
    sizes = (roots * np.abs(values - solution.fitted()))[_noisy(values, weights > 0)]
    spent = min(problem.model.parameters(problem) / max(counted_cells(problem), 1), 0.9)
    scale = np.quantile(sizes, (1 + spent) / 2) / MEDIAN_DEVIATION
    return float(max(TUNING * scale, SMALLEST_THRESHOLD * _typical(roots * np.abs(values))))


def _noisy(values: Array, counting: Array) -> Array:
    """The cells that show the noise: not those of exactly 0, nor those of a value that most cells share.

    Absent species and readings at a detection limit can all be fitted exactly. The scale would then fall to 0, and
    every other cell would be an outlier.
    """
    usual = counting & (values == np.median(values[counting]))
    noisy = counting & (values != 0)
    if 2 * usual.sum() > counting.sum():
        noisy &= ~usual
    return np.asarray(noisy if noisy.any() else counting)


def _typical(sizes: Array) -> float:
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


def _shrinkage(problem: Problem, solution: Solution) -> Array:
    huber, (values, weights) = problem.loss.likelihood, problem.loss.as_cells(compared(problem, solution))
    assert isinstance(huber, Huber)
    return huber.shrinkage(values, solution.fitted(), weights)


def _with_weights(problem: Problem, shrinkage: Array) -> Problem:
    given = problem.loss.weights
    return problem.with_loss(likelihood=LeastSquares(), weights=shrinkage if given is None else given * shrinkage)

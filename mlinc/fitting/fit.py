"""Check a problem, and fit it."""

from collections.abc import Sequence
from dataclasses import replace

from mlinc.errors import InputError
from mlinc.fitting.canonical import canonical, normalised
from mlinc.fitting.misfit import recounted
from mlinc.fitting.problem import Problem
from mlinc.fitting.robust import solve_robustly
from mlinc.fitting.solution import Solution
from mlinc.solvers.likelihoods import Huber

EXACT = 1e-20  # a share of the total that is left only by rounding


def check(problem: Problem) -> None:
    """Refuse a problem that cannot be fitted."""
    for dimension in problem.dimensions:
        for axis in problem.own_axes:
            if problem.freedom(axis, dimension) == 0:
                key = dimension.constraints[axis].key if axis in dimension.constraints else ("preprocess",)
                mode = problem.data.modes[axis]
                raise InputError(
                    f"mode {mode!r} is centred, but allows only a constant. Add a term to its design.", key
                )
    problem.model.check(problem)
    alike = len(problem.dimensions) > 1 and all(problem.space(axis).shared for axis in problem.own_axes)
    if alike and problem.ways == 2 and problem.rank > (most := min(map(problem.room, problem.own_axes))):
        message = f"dimensions all have the same constraints, which allow {most} components and not {problem.rank}."
        raise InputError(f"{message} Lower their ranks, or give them different designs.", ("dimensions",))


def fit(problem: Problem, start: Solution | None = None) -> Solution:
    """From a `start`, the components keep its order and signs as far as the solver does, ready to be aligned."""
    solution = _solve(problem, start)
    if start is not None:
        return normalised(problem, solution)
    if _may_have_surplus(problem, solution):
        simpler = fit(problem.with_rank(problem.rank - 1))
        if simpler.ss_residual <= EXACT * simpler.ss_total:
            solution = replace(simpler.padded(), names=solution.names)
    return canonical(problem, replace(solution, search=solution.search.without_points()))


def solve_many(problems: Sequence[Problem], starts: Sequence[Solution]) -> list[Solution]:
    """`Model.solve_many`, under any loss."""
    first = problems[0]
    if isinstance(first.loss.likelihood, Huber):
        return list(map(solve_robustly, problems, starts))
    solutions = first.model.solve_many(problems, starts)
    return list(map(recounted, problems, solutions)) if first.loss.ridge else solutions


def _solve(problem: Problem, start: Solution | None) -> Solution:
    if isinstance(problem.loss.likelihood, Huber):
        return solve_robustly(problem, start)
    solution = problem.model.solve(problem, start)
    return recounted(problem, solution) if problem.loss.ridge else solution  # the solver's loss has the ridge in it


def _may_have_surplus(problem: Problem, solution: Solution) -> bool:
    """An exact fit by too many components is arbitrary, so the surplus ones are found and set to 0."""
    plain = not problem.ranks and len(problem.dimensions) == 1 and not problem.across and problem.rank > 1
    return plain and not solution.search.closed_form and solution.ss_residual <= EXACT * solution.ss_total

"""Do the constraints hold? The fit beside looser ones, and beside shuffled designs."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mlinc import progress
from mlinc.algebra.streamed import Mapper
from mlinc.analysis.alignment import Reference, agreement, align
from mlinc.analysis.answer import Answer
from mlinc.analysis.diagnostics import degeneracy
from mlinc.design.constraint import Constraint, Design
from mlinc.fitting.fit import fit
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.table import Table
from mlinc.workers import replicates

PERMUTATION_STARTS = 3
STREAM = 10


@dataclass(frozen=True)
class Comparison:
    answer: Answer
    unconstrained: Solution | None


def compare(
    problem: Problem, solution: Solution, *, rivals: bool, permutations: int, mapper: Mapper | None
) -> Comparison:
    p_value = permutation_test(problem, permutations, mapper) if permutations else None
    rows, matches, free = [_row("constrained", problem, solution, p_value)], [], None
    looser = {"pooled": _pooled(problem)} if len(problem.dimensions) > 1 else {}
    for name, rival in (looser | {"unconstrained": problem.pooled({})}).items() if rivals else ():
        progress.report(f"Fitting the {name} model")
        with progress.listening(None):
            found = fit(rival)
        if rival.rank == problem.rank:
            if found.ss_residual > solution.ss_residual * (1 + 1e-9) and found.diagonal == solution.diagonal:
                found = min(found, fit(rival, solution), key=lambda each: each.ss_residual)  # it cannot truly be worse
            reference = Reference.of(problem, solution)
            free = replace(align(rival, found, reference), names=solution.names)
            matches += [{"solution": name, **row} for row in agreement(rival, free, reference).rows()]
        rows.append(_row(name, rival, found, None))
    tables = {"comparison": Table.of_rows(rows)}
    if matches:
        tables["comparison_components"] = Table.of_rows(matches)
    sentences, methods = [_cost(row, solution) for row in rows[1:]], []
    if p_value is not None:
        verdict = "more than" if p_value <= 0.05 else "no more than"
        sentences.insert(0, f"The design explains {verdict} shuffled ones do (p = {p_value:.3g}).")
        methods.append(f"The design was tested against {permutations:,} permutations of its rows.")
    return Comparison(Answer(tables, sentences=sentences, methods=methods), free)


def _cost(row: dict[str, Any], solution: Solution) -> str:
    start = "Without the constraints" if row["solution"] == "unconstrained" else "With the constraints pooled"
    cost = max(row["fit_percent"] - solution.fit_percent, 0)
    flaw = " (in a degenerate solution)" if row["degenerate"] else "" if row["converged"] else " (not converged)"
    what = "they cost" if row["solution"] == "unconstrained" else "keeping them apart costs"
    return (
        f"{start} it explains {row['fit_percent']:.2f}%{flaw} with {row['parameters']:,} parameters, "
        f"so {what} {cost:.2f} percentage points."
    )


def _row(name: str, problem: Problem, solution: Solution, p_value: float | None) -> dict[str, Any]:
    return {
        "solution": name,
        "fit_percent": solution.fit_percent,
        "parameters": problem.model.parameters(problem),
        "p_value": p_value,
        "ss_residual": solution.ss_residual,
        "converged": solution.search.best.converged,
        "degenerate": degeneracy(problem, solution) is not None,
    }


def _pooled(problem: Problem) -> Problem:
    """CPCA: every component may use the designs of all dimensions."""
    constraints = {}
    for axis in problem.own_axes:
        space = problem.space(axis)
        joined = None if any(basis is None for basis in space.bases) else space.designs
        names = [] if joined is None else [str(column) for column in range(joined.shape[1])]
        signs = len(space.nonnegative) == space.rank, space.orthogonal
        if joined is not None or any(signs):
            constraints[axis] = Constraint(
                ("dimensions",), None if joined is None else Design(joined, names, names), None, *signs
            )
    return problem.pooled(constraints)


def permutation_test(problem: Problem, count: int, mapper: Mapper | None) -> float:
    """The share of shuffled designs that fit as well, the real one counted in.

    The real design is fitted again with the same few starts, so that it has no advantage over the others.
    """
    settings = problem.settings
    quick = problem.with_settings(
        starts=min(settings.starts, PERMUTATION_STARTS),
        tolerance=max(settings.tolerance, 1e-7),
        max_iterations=min(settings.max_iterations, 300),
    )
    fits = np.array(list(replicates("Shuffling the design", partial(_shuffled_fit, quick), count + 1, mapper)))
    return float((fits >= fits[0] - 1e-5 * (100 - fits[0]) - 1e-10).mean())


def _shuffled_fit(problem: Problem, number: int) -> float:
    if number == 0:
        return fit(problem).fit_percent
    generator = problem.settings.generator(STREAM, number)
    orders = {axis: generator.permutation(problem.data.shape[axis]) for axis in sorted(dict(problem.constraints))}
    shuffled = problem.with_constraints(lambda axis, constraint: constraint.take(orders[axis]))
    if problem.across and problem.across.axis in orders:  # the equations go with the attributes that they are about
        equations = problem.across.equations[:, orders[problem.across.axis]]
        shuffled = replace(shuffled, across=replace(problem.across, equations=equations))
    return fit(shuffled).fit_percent

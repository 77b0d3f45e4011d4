"""Do the constraints hold? The fit beside looser ones, and beside shuffled designs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mlinc import progress
from mlinc.algebra.streamed import Mapper
from mlinc.analysis.alignment import Reference, agreement, align
from mlinc.analysis.answer import Answer
from mlinc.analysis.blocks import Scheme
from mlinc.analysis.diagnostics import degeneracy
from mlinc.analysis.lack_of_fit import lack_of_fit
from mlinc.analysis.permutations import compared_orders, fit_test, rides_along, shuffled_losses
from mlinc.analysis.request import Request
from mlinc.analysis.term_tests import term_tests
from mlinc.analysis.term_wording import LEVEL, in_words
from mlinc.design.constraint import Constraint, Design
from mlinc.fitting.fit import fit
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.table import Table


@dataclass(frozen=True)
class Comparison:
    answer: Answer
    unconstrained: Solution | None


def compare(
    problem: Problem, unrotated: Solution, solution: Solution, request: Request, mapper: Mapper | None
) -> Comparison:
    """comparison.csv, and the tests that were asked for. `solution` is the one that the user gets."""
    own, answers = _row("constrained", problem, solution), list[Answer]()
    if request.schemes:
        own["p_value"], answers = _permuted(problem, unrotated, request.schemes, mapper)
    rivals = _rivals(problem, solution) if request.compare else Comparison(Answer(), None)
    answers.append(rivals.answer)
    if request.analysis.lack_of_fit:
        own["p_lack_of_fit"], answer = lack_of_fit(problem, unrotated, request.analysis.lack_of_fit, mapper)
        answers.append(answer)
    tables = {name: table for answer in answers for name, table in answer.tables.items()}
    tables["comparison"] = Table.of_rows([own, *(tables["comparison"].rows() if request.compare else ())])
    joined = Answer(
        tables,
        [notice for answer in answers for notice in answer.notices],
        [sentence for answer in answers for sentence in answer.sentences],
        [sentence for answer in answers for sentence in answer.methods],
    )
    return Comparison(joined, rivals.unconstrained)


def _permuted(
    problem: Problem, solution: Solution, schemes: Mapping[int, Scheme], mapper: Mapper | None
) -> tuple[float | None, list[Answer]]:
    designs = term_tests(problem, schemes, mapper, with_losses=rides_along(problem, solution))
    terms, losses = in_words(designs), designs[0].losses
    p_value = fit_test(shuffled_losses(problem, solution, schemes, mapper) if losses is None else losses)
    moved = (each.design or each.excluded is not None for _, each in problem.constraints)
    if not problem.across and not any(moved):  # covariates stay where they are
        return None, [terms]
    return p_value, [terms, _fit_in_words(problem, schemes, None if terms.sentences else p_value)]


def _fit_in_words(problem: Problem, schemes: Mapping[int, Scheme], p_value: float | None) -> Answer:
    """The p value of the fit is spoken of only where no term has one, as with `orthogonal_to` alone."""
    modes = " and ".join(problem.data.modes[axis] for axis in schemes)
    count, together = compared_orders(schemes) - 1, " at once" if len(schemes) > 1 else ""
    methods = [f"The model's fit was compared with its fits under {count:,} permutations of {modes}{together}."]
    if p_value is None:
        return Answer(methods=methods)
    evidence = "evidence" if p_value <= LEVEL else "no evidence"
    sentence = f"There is {evidence} that the constraints on {modes} fit better than shuffled ones (p = {p_value:.3g})."
    return Answer(sentences=[sentence], methods=methods)


def _rivals(problem: Problem, solution: Solution) -> Comparison:
    rows, matches, free = [], [], None
    looser = {"pooled": _pooled(problem)} if len(problem.dimensions) > 1 else {}
    for name, rival in (looser | {"unconstrained": problem.pooled({})}).items():
        with progress.named(f"Fitting the {name} model"):
            found = fit(rival)
        if rival.rank == problem.rank:
            if found.ss_residual > solution.ss_residual * (1 + 1e-9) and found.diagonal == solution.diagonal:
                found = min(found, fit(rival, solution), key=lambda each: each.ss_residual)  # it cannot truly be worse
            reference = Reference.of(problem, solution)
            free = replace(align(rival, found, reference), names=solution.names)
            matches += [{"solution": name, **row} for row in agreement(rival, free, reference).rows()]
        rows.append(_row(name, rival, found))
    tables = {"comparison": Table.of_rows(rows)}
    if matches:
        tables["comparison_components"] = Table.of_rows(matches)
    return Comparison(Answer(tables, sentences=[_cost(row, solution) for row in rows]), free)


def _cost(row: dict[str, Any], solution: Solution) -> str:
    start = "Without the constraints" if row["solution"] == "unconstrained" else "With the constraints pooled"
    cost = max(row["fit_percent"] - solution.fit_percent, 0)
    flaw = " (in a degenerate solution)" if row["degenerate"] else "" if row["converged"] else " (not converged)"
    what = "they cost" if row["solution"] == "unconstrained" else "keeping them apart costs"
    return (
        f"{start} it explains {row['fit_percent']:.2f}%{flaw} with {row['parameters']:,} parameters, "
        f"so {what} {cost:.2f} percentage points."
    )


def _row(name: str, problem: Problem, solution: Solution) -> dict[str, Any]:
    return {
        "solution": name,
        "fit_percent": solution.fit_percent,
        "parameters": problem.model.parameters(problem),
        "p_value": None,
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

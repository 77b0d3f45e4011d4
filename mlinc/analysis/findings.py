"""Fit a study, and answer everything that was asked of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from mlinc.algebra.streamed import Mapper
from mlinc.analysis.alignment import agreement, align
from mlinc.analysis.bootstrap import Bootstrap, Resampler, bootstrap
from mlinc.analysis.comparison import Comparison, compare
from mlinc.analysis.diagnostics import cautions
from mlinc.analysis.request import Request
from mlinc.analysis.residuals import residual_components
from mlinc.analysis.rotation import rotate
from mlinc.analysis.selection import Selection, select
from mlinc.analysis.split_half import split_half
from mlinc.errors import Notice
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.fitting.study import Study, fit
from mlinc.table import Table


@dataclass
class Findings:
    study: Study
    request: Request
    solution: Solution
    notices: list[Notice]
    selection: Selection | None = None
    comparison: Comparison | None = None
    bootstrap: Bootstrap | None = None
    tables: dict[str, Table] = field(default_factory=dict)

    @property
    def problem(self) -> Problem:
        return self.study.problem

    @property
    def degenerate(self) -> bool:
        return any(notice.code == "degenerate" for notice in self.notices)


def investigate(
    study: Study, candidates: Sequence[Problem], request: Request, notices: Sequence[Notice], mapper: Mapper | None
) -> Findings:
    asked, selection = request.analysis, None
    if len(candidates) > 1 or asked.cross_validate:
        selection = select(candidates, asked.cross_validate.folds if asked.cross_validate else 0, mapper)
        study, notices = replace(study, problem=selection.problem), [*notices, *selection.notices]
    problem = study.problem
    unrotated = solution = selection.solution if selection else fit(problem)
    if request.rotation:
        solution = rotate(problem, solution, request.rotation)
    if request.reference:
        solution = align(problem, solution, request.reference)
    found = Findings(study, request, solution, [*notices, *cautions(problem, unrotated)], selection)
    if request.reference:
        found.tables["alignment"] = agreement(problem, solution, request.reference)
    if request.compare or asked.permutations:
        found.comparison = compare(
            problem, solution, rivals=request.compare, permutations=asked.permutations, mapper=mapper
        )
    if asked.bootstrap:
        resampler = Resampler(study, unrotated, solution, request.bootstrap_axis)
        found.bootstrap = bootstrap(resampler, asked.bootstrap.samples, mapper)
        found.notices += found.bootstrap.notices
    if asked.split_half and request.split_axis is not None:
        table, failures = split_half(study, solution, request.split_axis, asked.split_half.splits, mapper)
        found.tables |= {"split_half": table} if table else {}
        found.notices += failures
    if asked.residual_components:
        found.tables |= residual_components(problem, solution, asked.residual_components)
    return found

"""Fit a study, and answer everything that was asked of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from mlinc.algebra.streamed import Mapper
from mlinc.analysis.adjusted import adjusted_fit
from mlinc.analysis.alignment import agreement, align, lowest_congruence
from mlinc.analysis.amounts import amounts
from mlinc.analysis.answer import Answer
from mlinc.analysis.attribute_fit import attribute_fits
from mlinc.analysis.bootstrap import Bootstrap, bootstrap
from mlinc.analysis.calibration import calibrate
from mlinc.analysis.comparison import Comparison, compare
from mlinc.analysis.diagnostics import cautions
from mlinc.analysis.intervals import intervals
from mlinc.analysis.outliers import outlying_cells
from mlinc.analysis.request import Request
from mlinc.analysis.residuals import residual_components
from mlinc.analysis.rotation import rotate
from mlinc.analysis.selection import Selection, select
from mlinc.analysis.split_half import split_half
from mlinc.analysis.trace import trace_share
from mlinc.errors import Notice
from mlinc.fitting.fit import fit
from mlinc.fitting.problem import Problem
from mlinc.fitting.robust import with_threshold
from mlinc.fitting.solution import Solution
from mlinc.fitting.study import Study


@dataclass
class Findings:
    """`answers` has all that the analyses have to say. The three fields before it are what the report draws."""

    study: Study
    request: Request
    solution: Solution
    notices: list[Notice]
    selection: Selection | None = None
    comparison: Comparison | None = None
    bootstrap: Bootstrap | None = None
    answers: list[Answer] = field(default_factory=list)

    def add(self, answer: Answer) -> None:
        self.answers.append(answer)
        self.notices += answer.notices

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
    # Huber's threshold is set once, from the largest model, so that every fit that follows has the same loss.
    study = replace(study, problem=with_threshold(study.problem))
    candidates = [candidate.with_loss(likelihood=study.problem.loss.likelihood) for candidate in candidates]
    if len(candidates) > 1 or asked.cross_validate:
        selection = select(study, candidates, asked.cross_validate.folds if asked.cross_validate else 0, mapper)
        study = replace(study, problem=selection.problem)
    problem = study.problem
    unrotated = solution = selection.solution if selection else fit(problem)
    if request.rotation:
        solution = rotate(problem, solution, request.rotation)
    if request.reference:
        solution = align(problem, solution, request.reference)
    found = Findings(study, request, solution, list(notices), selection)
    if selection:
        found.add(selection.answer)
    found.add(Answer(notices=cautions(problem, unrotated)))
    found.add(outlying_cells(problem, solution))
    if request.rotation:
        found.add(Answer(methods=[request.rotation.in_words(problem)]))
    found.add(adjusted_fit(problem, unrotated))
    if request.compare or asked.permutations or asked.lack_of_fit:
        found.comparison = compare(problem, unrotated, solution, request, mapper)
        found.add(found.comparison.answer)
    if asked.bootstrap:
        found.bootstrap = bootstrap(study, unrotated, solution, request, mapper)
        found.add(intervals(problem, solution, found.bootstrap, request))
    if asked.split_half and request.split_axis is not None:
        found.add(split_half(study, solution, request.split_axis, asked.split_half.splits, mapper))
    found.add(trace_share(problem, solution))
    found.add(amounts(problem, solution))
    if request.standards:
        found.add(calibrate(problem, solution, request.standards))
    found.add(attribute_fits(problem, solution))
    if asked.residual_components:
        found.add(Answer(residual_components(problem, solution, asked.residual_components)))
    if request.reference:
        table = agreement(problem, solution, request.reference)
        found.add(Answer({"alignment": table}, sentences=[f"With the earlier result, {lowest_congruence(table)}"]))
    return found

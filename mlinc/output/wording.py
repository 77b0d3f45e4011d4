"""A result in plain sentences, for the console and the report."""

from collections.abc import Mapping

import numpy as np

from mlinc.analysis.findings import Findings
from mlinc.design.constraint import Constraint
from mlinc.errors import counted
from mlinc.fitting.chosen_loss import criterion_in_words, total_in_words
from mlinc.fitting.problem import Problem
from mlinc.job.schema import Recipe
from mlinc.prepare.account import steps_in_words
from mlinc.table import Table
from mlinc.version import __version__


def cell_text(value: object, no: str = "no") -> str:
    """A table's cell, rounded for reading."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else no
    if isinstance(value, float):
        return "" if value != value else f"{value:.1e}" if value and not 1e-3 <= abs(value) < 1e6 else f"{value:.3f}"
    return "" if value is None else str(value)


def shape_of(problem: Problem) -> str:
    return " × ".join(f"{mode} ({size:,})" for size, mode in zip(problem.data.shape, problem.data.modes))


def finding(findings: Findings, tables: Mapping[str, Table]) -> list[str]:
    problem, solution = findings.problem, findings.solution
    sentences = [
        f"{problem.model.name.upper()} of rank {problem.rank_text.replace('x', ' × ')} explains "
        f"{solution.fit_percent:.2f}% of {total_in_words(problem.loss)}, "
        f"with {counted(tables['fit']['parameters'][0], 'parameter')}."
    ]
    sentences += problem.model.remarks(next(tables["fit"].rows()))
    return sentences + [sentence for answer in findings.answers for sentence in answer.sentences]


def constraint_text(constraint: Constraint) -> str:
    design, parts = constraint.design, []
    if design:
        parts.append(
            f"to the span of {design.formula}" if design.formula else f"to a design of {len(design.columns)} columns"
        )
    if constraint.covariates and design:
        parts[0] += ", with a constant and the covariates regressed out"
    if constraint.covariates and not design:
        parts.append(f"to be orthogonal to a constant and to {constraint.covariates.formula}")
    if constraint.excluded is not None:
        parts.append(f"to be orthogonal to {counted(constraint.excluded.shape[1], 'given column')}")
    if constraint.nonnegative:
        parts.append("to be non-negative")
    if constraint.orthogonal:
        parts.append("to be mutually orthogonal")
    if constraint.shape:
        parts.append(f"to be {constraint.shape.kind}")
    return " and ".join(parts)


def methods(findings: Findings, recipe: Recipe) -> str:
    """A paragraph for a paper."""
    problem, search, raw = findings.problem, findings.solution.search, findings.study.raw
    size = " × ".join(f"{size:,}" for size in raw.shape)
    sentences = [f"The data formed an array of {size} cells ({' × '.join(raw.modes)})."]
    sentences += steps_in_words(problem.target.history)
    if (missing := problem.target.history.missing) and not problem.model.form.symmetric:
        sentences.append(f"Its {missing:,} missing cells did not enter the loss.")
    authors, year = problem.model.citation.split(" (")[0], problem.model.citation.split(" (")[1][:4]
    names = [name for name in authors.replace("& ", "").split(", ") if not name.endswith(".")]
    cited = f"{names[0]} et al." if len(names) > 2 else " & ".join(names)
    sentences.append(
        f"We fitted {problem.model.name.upper()} ({cited}, {year}) by {criterion_in_words(problem.loss)}, "
        f"approximating {problem.model.describe(problem)}."
    )
    for dimension in problem.dimensions:
        for axis, constraint in dimension.constraints.items():
            owner = f" on the dimension {dimension.name}" if dimension.name else ""
            sentences.append(
                f"The loadings of {problem.data.modes[axis]}{owner} were constrained {constraint_text(constraint)}."
            )
    if problem.signed_core and not findings.solution.diagonal:
        sentences.append("The core was non-negative.")
    if problem.across:
        sentences.append(f"The dimensions were tied by {counted(len(problem.across.equations), 'linear equation')}.")
    if search.closed_form:
        sentences.append("The solution has a closed form.")
    else:
        sentences.append(
            f"We used a rational start and {counted(len(search.runs) - 1, 'random start')}, with a relative tolerance "
            f"of {problem.settings.tolerance:g}; "
            f"{sum(search.agreeing())} of the {len(search.runs)} reached the best optimum."
        )
    sentences += [sentence for answer in findings.answers for sentence in answer.methods]
    return " ".join([*sentences, f"All computations used mlinc {__version__}."])

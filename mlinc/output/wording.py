"""A result in plain sentences, for the console and the report."""

from collections.abc import Mapping

import numpy as np

from mlinc.analysis.findings import Findings
from mlinc.design.constraint import Constraint
from mlinc.errors import counted
from mlinc.fitting.problem import Problem
from mlinc.job.schema import Recipe
from mlinc.job.steps import Step
from mlinc.table import Table
from mlinc.version import __version__

MOST_NAMED = 4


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
        f"{solution.fit_percent:.2f}% of the sum of squares, "
        f"with {counted(tables['fit']['parameters'][0], 'parameter')}."
    ]
    if findings.selection and len(findings.selection.table) > 1:
        sentences.append(f"Of {len(findings.selection.table)} ranks, this one has {findings.selection.rule}.")
    if findings.selection and "cv_error_percent" in (selection := findings.selection.table).columns:
        error = selection["cv_error_percent"][selection["selected"].argmax()]
        sentences.append(f"On held-out cells it explains {100 - error:.2f}%.")
    for row in findings.comparison.table.rows() if findings.comparison else ():
        if row["p_value"] is not None:
            verdict = "more than" if row["p_value"] <= 0.05 else "no more than"
            sentences.append(f"The design explains {verdict} shuffled ones do (p = {row['p_value']:.3g}).")
        if row["solution"] != "constrained":
            start = "Without the constraints" if row["solution"] == "unconstrained" else "With the constraints pooled"
            cost = max(row["fit_percent"] - solution.fit_percent, 0)
            flaw = (
                " (in a degenerate solution)" if row["degenerate"] else "" if row["converged"] else " (not converged)"
            )
            what = "they cost" if row["solution"] == "unconstrained" else "keeping them apart costs"
            sentences.append(
                f"{start} it explains {row['fit_percent']:.2f}%{flaw} with {row['parameters']:,} parameters, "
                f"so {what} {cost:.2f} percentage points."
            )
    if findings.bootstrap and "intervals_fit" in tables:
        (row,), good = tables["intervals_fit"].rows(), findings.bootstrap.samples - findings.bootstrap.failed
        sentences.append(
            f"From {good:,} bootstrap samples, "
            f"the 95% interval of the fit is {row['lower']:.2f}% to {row['upper']:.2f}%."
        )
    for name, start in ("split_half", "Between halves of the data"), ("alignment", "With the earlier result"):
        if name in tables:
            row = min(tables[name].rows(), key=lambda row: row["congruence"])
            sentences.append(
                f"{start}, the lowest congruence is {row['congruence']:.3f} ({row['component']} of {row['mode']})."
            )
    return sentences


def outliers(problem: Problem, levels: Mapping[int, Table]) -> list[str]:
    sentences = []
    for flag, words in ("high_residual", "Poorly fitted"), ("high_leverage", "High leverage"):
        parts = []
        for axis, table in levels.items():
            if len(flagged := np.flatnonzero(table[flag])):
                names = ", ".join(problem.data.labels[axis][level] for level in flagged[:MOST_NAMED])
                more = f" and {len(flagged) - MOST_NAMED:,} more" if len(flagged) > MOST_NAMED else ""
                parts.append(f"{problem.data.modes[axis]} {names}{more}")
        sentences += [f"{words}: {'; '.join(parts)}."] if parts else []
    return sentences


def constraint_text(constraint: Constraint) -> str:
    design, parts = constraint.design, []
    if design:
        parts.append(
            f"to the span of {design.formula}" if design.formula else f"to a design of {len(design.columns)} columns"
        )
    if constraint.excluded is not None:
        parts.append(f"to be orthogonal to {counted(constraint.excluded.shape[1], 'given column')}")
    parts += ["to be non-negative"] * constraint.nonnegative + ["to be mutually orthogonal"] * constraint.orthogonal
    return " and ".join(parts)


def _step_text(step: Step) -> str:
    argument = getattr(step, step.name)
    if step.profile_distances:
        return f"turned into Euclidean distances between the profiles of {argument.between} over {argument.over}"
    return {
        "center": "centred across {}",
        "scale": "scaled to a root mean square of 1 within {}",
        "proportions": "turned into proportions across {}",
        "sqrt": "square-root transformed",
        "log1p": "transformed by log(1 + x)",
        "add": "shifted by {}",
        "symmetrize": "symmetrized",
    }[step.name].format(" and then ".join(argument) if isinstance(argument, list) else argument)


def methods(findings: Findings, recipe: Recipe) -> str:
    """A paragraph for a paper."""
    problem, search, analysis = findings.problem, findings.solution.search, recipe.analysis
    raw, steps = (
        findings.study.raw,
        [_step_text(step) for step in recipe.preprocess if getattr(step, step.name) is not False],
    )
    size = " × ".join(f"{size:,}" for size in raw.shape)
    sentences = [f"The data formed an array of {size} cells ({' × '.join(raw.modes)})."]
    sentences += [f"It was {', then '.join(steps)}."] * bool(steps)
    if raw.missing and not problem.model.form.symmetric:
        sentences.append(f"Its {raw.missing:,} missing cells did not enter the loss.")
    authors, year = problem.model.citation.split(" (")[0], problem.model.citation.split(" (")[1][:4]
    names = [name for name in authors.replace("& ", "").split(", ") if not name.endswith(".")]
    cited = f"{names[0]} et al." if len(names) > 2 else " & ".join(names)
    sentences.append(
        f"We fitted {problem.model.name.upper()} ({cited}, {year}) by least squares, "
        f"approximating {problem.model.describe(problem)}."
    )
    for dimension in problem.dimensions:
        for axis, constraint in dimension.constraints.items():
            owner = f" on the dimension {dimension.name}" if dimension.name else ""
            sentences.append(
                f"The loadings of {problem.data.modes[axis]}{owner} were constrained {constraint_text(constraint)}."
            )
    if problem.across:
        sentences.append(f"The dimensions were tied by {counted(len(problem.across.equations), 'linear equation')}.")
    if findings.selection and len(findings.selection.table) > 1:
        sentences.append(f"Of {len(findings.selection.table)} ranks, we kept the one with {findings.selection.rule}.")
    if search.closed_form:
        sentences.append("The solution has a closed form.")
    else:
        sentences.append(
            f"We used a rational start and {counted(len(search.runs) - 1, 'random start')}, with a relative tolerance "
            f"of {problem.settings.tolerance:g}; "
            f"{sum(search.agreeing())} of the {len(search.runs)} reached the best optimum."
        )
    if rotation := findings.request.rotation:
        modes = " and ".join(problem.data.modes[axis] for axis in rotation.axes)
        aims = {
            "target": "to a target",
            "simplicity": "to joint simplicity with the core",
            "diagonal": "toward diagonal core planes",
        }
        sentences.append(
            f"The loadings of {modes} were rotated {aims.get(rotation.spec.method, 'by ' + rotation.spec.method)}."
        )
    if analysis.permutations:
        sentences.append(f"The design was tested against {analysis.permutations:,} permutations of its rows.")
    if findings.bootstrap and analysis.bootstrap:
        unit = f"levels of {analysis.bootstrap.mode}" if analysis.bootstrap.mode else "signs of the residuals"
        sentences.append(
            f"Standard errors come from {findings.bootstrap.samples:,} bootstrap samples of the {unit} "
            f"({findings.bootstrap.failed} failed)."
        )
    return " ".join([*sentences, f"All computations used mlinc {__version__}."])

"""Every table of a result folder, by file name without `.csv`."""

from itertools import compress
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.coefficients import coefficient_matrix, regressions, term_column, term_parts
from mlinc.analysis.diagnostics import core_consistency
from mlinc.analysis.findings import Findings
from mlinc.analysis.levels import level_tables
from mlinc.analysis.shares import completed_total, core_shares
from mlinc.data.array import existing_rows
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.misfit import residuals
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.job.schema import Output
from mlinc.solvers.likelihoods import Poisson
from mlinc.table import Table, crossed, file_safe


def result_tables(findings: Findings, wanted: Output) -> dict[str, Table]:
    problem, solution = findings.problem, findings.solution
    data, cells = problem.data, solution.core_cells(problem.data.modes, problem.data.labels)
    tables = {
        "fit": Table.of_rows([fit_row(findings)]),
        "core": Table.labelled(cells, {"value": solution.core.ravel()}),
        "components": _components(problem, solution),
        **_search_tables(solution),
    }
    if not solution.diagonal and solution.stand_in() is None:
        tables["core_shares"] = Table.labelled(cells, {"share_percent": core_shares(problem, solution)})
    for axis, levels in level_tables(problem, solution).items():
        mode, suffix = data.modes[axis], file_safe(data.modes[axis])
        tables[f"fit_{suffix}"] = levels
        if axis in solution.loadings:
            tables[f"loadings_{suffix}"] = Table.of_matrix(
                mode, data.labels[axis], solution.names[axis], solution.loadings[axis]
            )
        if parts := regressions(problem, solution, axis):
            terms, names, matrix = coefficient_matrix(parts)
            tables[f"coefficients_{suffix}"] = Table.of_matrix(term_column(names), terms, names, matrix)
            if split := term_parts(problem, axis, parts):
                tables[f"parts_{suffix}"] = split
    if wanted.fitted:
        tables["fitted"] = _wide(problem, solution.fitted())
    if wanted.residuals:
        tables["residuals"] = _wide(problem, np.where(np.isnan(data.values), np.nan, residuals(problem, solution)))
    for answer in findings.answers:
        tables |= answer.tables
    return tables | problem.model.tables(problem, solution)


def fit_row(findings: Findings) -> dict[str, Any]:
    problem, solution, search = findings.problem, findings.solution, findings.solution.search
    parameters, cells = problem.model.parameters(problem), counted_cells(problem)
    row = {
        "model": problem.model.name,
        "rank": problem.rank_text if problem.ranks else problem.rank,
        "ss_total": solution.ss_total,
        "ss_residual": solution.ss_residual,
        "fit_percent": solution.fit_percent,
        "parameters": parameters,
        "iterations": search.best.iterations,
        "converged": search.best.converged,
        "degenerate": findings.degenerate,
        "starts": len(search.runs),
        "starts_at_best": sum(search.agreeing()),
        "missing_cells": problem.target.history.missing,
        "degrees_of_freedom": cells,
        "residual_degrees_of_freedom": cells - parameters,
        **problem.model.fit_columns(problem, solution),
    }
    if isinstance(problem.loss.likelihood, Poisson):
        row["deviance"] = solution.ss_residual
    if (consistency := core_consistency(problem, solution)) is not None:
        row["core_consistency"] = consistency
    for answer in findings.answers:
        row |= answer.fit_columns
    return {name: value.item() if isinstance(value, np.generic) else value for name, value in row.items()}


def _components(problem: Problem, solution: Solution) -> Table:
    rows, total = [], completed_total(problem, solution)
    for axis in list(solution.loadings)[: None if problem.ranks else 1]:
        squares = solution.sizes(axis, problem.metrics)
        if solution.stand_in() is not None:  # the core already holds variances
            squares = np.diag(solution.full_core) * np.diag(solution.grams(problem.metrics)[0])
        mode = problem.data.modes[axis] if problem.ranks else "all"
        for name, size in zip(solution.names[axis], squares):
            rows.append({"component": name, "mode": mode, "size": size**0.5, "share_percent": 100 * size / total})
    return Table.of_rows(rows)


def _search_tables(solution: Solution) -> dict[str, Table]:
    search = solution.search
    losses = solution.unit * np.array([run.loss for run in search.runs])
    starts = {
        "start": range(1, len(losses) + 1),
        "kind": ["closed form" if search.closed_form else "rational", *["random"] * (len(losses) - 1)],
        "ss_residual": losses,
        "fit_percent": 100 * (1 - losses / solution.ss_total),
        "iterations": [run.iterations for run in search.runs],
        "converged": [run.converged for run in search.runs],
        "refined": [run.refined for run in search.runs],
        "at_best": search.agreeing(),
    }
    history = solution.unit * search.best.history
    steps = {"iteration": range(len(history)), "loss": history, "fit_percent": 100 * (1 - history / solution.ss_total)}
    return {"starts": Table(starts), "history": Table(steps)}


def _wide(problem: Problem, values: Array) -> Table:
    data = problem.data
    rows = crossed(dict(zip(data.modes[:-1], data.labels)))
    values = values.reshape(-1, data.shape[-1])
    if problem.target.form.ragged:
        kept = existing_rows(data).ravel()
        rows, values = {mode: list(compress(labels, kept)) for mode, labels in rows.items()}, values[kept]
    return Table.labelled(rows, dict(zip(data.labels[-1], values.T)))

"""Every table of a result folder, by file name without `.csv`."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.bootstrap import Bootstrap
from mlinc.analysis.coefficients import coefficient_matrix, regressions, term_column, term_parts
from mlinc.analysis.diagnostics import completed_total, core_consistency, core_shares, level_tables
from mlinc.analysis.findings import Findings
from mlinc.fitting.misfit import fitted, residuals
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.fitting.study import counted_cells
from mlinc.job.schema import Output
from mlinc.table import Table, file_safe


def result_tables(findings: Findings, wanted: Output) -> dict[str, Table]:
    problem, solution = findings.problem, findings.solution
    data, cells = problem.data, _core_cells(problem, solution)
    tables = {
        "fit": Table.of_rows([fit_row(findings)]),
        "core": Table.labelled(cells, {"value": solution.core.ravel()}),
        "components": _components(problem, solution),
        **_search_tables(solution),
    }
    if not solution.diagonal and solution.residual_roots is None:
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
        tables["fitted"] = _wide(problem, fitted(solution))
    if wanted.residuals:
        tables["residuals"] = _wide(problem, np.where(np.isnan(data.values), np.nan, residuals(problem, solution)))
    if findings.selection:
        tables["selection"] = findings.selection.table
    if findings.comparison:
        tables["comparison"] = findings.comparison.table
        tables |= {"comparison_components": findings.comparison.components} if findings.comparison.components else {}
    if findings.bootstrap:
        tables |= _bootstrap_tables(problem, solution, findings.bootstrap)
    return tables | problem.model.tables(problem, solution) | findings.tables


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
        "missing_cells": findings.study.raw.missing,
        "degrees_of_freedom": cells,
        "residual_degrees_of_freedom": cells - parameters,
        **problem.model.figures(problem, solution),
    }
    if (consistency := core_consistency(problem, solution)) is not None:
        row["core_consistency"] = consistency
    if findings.bootstrap:
        row |= {"bootstrap_samples": findings.bootstrap.samples, "bootstrap_failed": findings.bootstrap.failed}
    return {name: value.item() if isinstance(value, np.generic) else value for name, value in row.items()}


def _crossed(entries: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """Label columns for all combinations, the last running fastest."""
    return dict(zip(entries, map(list, zip(*product(*entries.values())))))


def _core_cells(problem: Problem, solution: Solution) -> dict[str, list[str]]:
    entries = {mode: list(solution.entries(axis, problem.data.labels)) for axis, mode in enumerate(problem.data.modes)}
    return entries if solution.diagonal else _crossed(entries)


def _components(problem: Problem, solution: Solution) -> Table:
    rows, total = [], completed_total(problem, solution)
    for axis in list(solution.loadings)[: None if problem.ranks else 1]:
        squares = solution.sizes(axis, problem.metrics)
        if solution.residual_roots is not None:  # the core already holds variances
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
    rows = _crossed(dict(zip(data.modes[:-1], data.labels)))
    return Table.labelled(rows, dict(zip(data.labels[-1], values.reshape(-1, data.shape[-1]).T)))


def _bootstrap_tables(problem: Problem, solution: Solution, bootstrap: Bootstrap) -> dict[str, Table]:
    tables, data = {}, problem.data
    for (kind, axis), estimate in bootstrap.estimates.items():
        value, error = estimate.ravel(), bootstrap.errors[kind, axis].ravel()
        lower, upper = value - bootstrap.quantile * error, value + bootstrap.quantile * error
        figures = {"estimate": value, "standard_error": error, "lower": lower, "upper": upper}
        mode, suffix = data.modes[axis], file_safe(data.modes[axis])
        if kind == "loadings":
            names = solution.names[axis]
            tables[f"bootstrap_{suffix}"] = _by_component(mode, data.labels[axis], {"component": names}, figures)
            first, second = map(list, zip(*combinations_with_replacement(range(len(names)), 2)))
            pairs = {"component": [names[r] for r in first], "other_component": [names[r] for r in second]}
            values = {"covariance": bootstrap.covariances[axis][:, first, second].ravel()}
            tables[f"covariances_{suffix}"] = _by_component(mode, data.labels[axis], pairs, values)
        elif kind == "coefficients":
            terms, names, _ = coefficient_matrix(regressions(problem, solution, axis))
            tables[f"intervals_coefficients_{suffix}"] = _by_component("term", terms, {"component": names}, figures)
        elif kind == "fit":
            tables["intervals_fit"] = Table({"quantity": ["fit_percent"], **figures, "upper": np.minimum(upper, 100)})
        elif kind == "core":
            tables["intervals_core"] = Table.labelled(_core_cells(problem, solution), figures)
        else:  # the slices were resampled, and only what they have in common is estimated
            entries = {name: solution.entries(n, data.labels) for n, name in enumerate(data.modes) if n != axis}
            tables["intervals_core"] = Table.labelled(_crossed(entries), figures)
    return tables


def _by_component(
    mode: str, labels: Sequence[str], names: Mapping[str, Sequence[str]], values: Mapping[str, Array]
) -> Table:
    repeated = {header: list(column) * len(labels) for header, column in names.items()}
    count = len(next(iter(names.values())))
    return Table.labelled({mode: [label for label in labels for _ in range(count)]}, repeated | dict(values))

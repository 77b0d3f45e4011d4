"""The bootstrap as tables and sentences."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.answer import Answer
from mlinc.analysis.bootstrap import Bootstrap
from mlinc.analysis.coefficients import coefficient_matrix, regressions
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.table import Table, crossed, file_safe


def intervals(problem: Problem, solution: Solution, bootstrap: Bootstrap, mode: str | None) -> Answer:
    tables, sentences = _bootstrap_tables(problem, solution, bootstrap), []
    if "intervals_fit" in tables:
        (row,) = tables["intervals_fit"].rows()
        sentences.append(
            f"From {bootstrap.samples - bootstrap.failed:,} bootstrap samples, "
            f"the 95% interval of the fit is {row['lower']:.2f}% to {row['upper']:.2f}%."
        )
    unit = f"levels of {mode}" if mode else "signs of the residuals"
    method = (
        f"Standard errors come from {bootstrap.samples:,} bootstrap samples of the {unit} ({bootstrap.failed} failed)."
    )
    columns = {"bootstrap_samples": bootstrap.samples, "bootstrap_failed": bootstrap.failed}
    return Answer(tables, bootstrap.notices, sentences, [method], columns)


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
            tables["intervals_core"] = Table.labelled(solution.core_cells(data.modes, data.labels), figures)
        else:  # the slices were resampled, and only what they have in common is estimated
            entries = {name: solution.entries(n, data.labels) for n, name in enumerate(data.modes) if n != axis}
            tables["intervals_core"] = Table.labelled(crossed(entries), figures)
    return tables


def _by_component(
    mode: str, labels: Sequence[str], names: Mapping[str, Sequence[str]], values: Mapping[str, Array]
) -> Table:
    repeated = {header: list(column) * len(labels) for header, column in names.items()}
    count = len(next(iter(names.values())))
    return Table.labelled({mode: [label for label in labels for _ in range(count)]}, repeated | dict(values))

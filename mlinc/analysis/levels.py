"""The fit and leverage of each level, and which levels stand out."""

from collections.abc import Mapping, Sequence

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import column_basis
from mlinc.analysis.diagnostics import SURPLUS
from mlinc.fitting.misfit import level_sums
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.table import Table

MOST_NAMED = 4


def leverages(solution: Solution, axis: int, labels: Sequence[Sequence[str]]) -> Array:
    """The diagonal of the projection on a mode's loadings, or on the leading part of its core slices."""
    if axis in solution.loadings:
        used = solution.sizes(axis, {}) > SURPLUS * solution.sizes(axis, {}).sum()
        return np.asarray((column_basis(solution.loadings[axis][:, used]) ** 2).sum(axis=1))
    left, values, _ = np.linalg.svd(solution.scores(axis, labels)[0], full_matrices=False)
    return np.asarray((left[:, values > 1e-8 * values[0]] ** 2).sum(axis=1))


def level_tables(problem: Problem, solution: Solution) -> dict[int, Table]:
    """Fit and leverage per level, with flags for the outlying ones."""
    tables = {}
    for axis, (total, residual, count) in level_sums(problem, solution).items():
        leverage, spread = leverages(solution, axis, problem.data.labels), np.sqrt(residual.clip(0) / count.clip(1))
        middle = np.median(spread)
        limit = max(middle + 3.5 * 1.4826 * np.median(np.abs(spread - middle)), 1.5 * middle)
        columns = {
            "ss_total": total,
            "ss_residual": residual,
            "fit_percent": 100 * (1 - residual / np.where(total > 1e-26 * solution.ss_total, total, np.nan)),
            "leverage": leverage,
            "high_leverage": leverage > 3 * leverage.mean(),
            "high_residual": (spread > limit) & (residual > 1e-14 * solution.ss_total),
        }
        tables[axis] = Table.labelled({problem.data.modes[axis]: problem.data.labels[axis]}, columns)
    return tables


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

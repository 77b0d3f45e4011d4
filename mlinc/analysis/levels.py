"""The fit and leverage of each level, and which levels stand out."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import column_basis
from mlinc.analysis.diagnostics import SURPLUS
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.misfit import level_sums
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.table import Table

MOST_NAMED = 4
FALSE_ALARMS = 0.02  # the chance, for each kind of flag, that Gaussian noise raises one anywhere in the array
HIGH_LEVERAGE = 3  # times the mean, the usual rule in regression
HIGH_RESIDUAL = 1.5  # times the median root mean square; less is of no concern, however certain
ROBUST_DEVIATIONS = 3.5  # from the median, by the median absolute deviation: levels may differ by nature
MEDIAN_EFFICIENCY = 0.5  # the median of the levels' mean squares is as precise as the mean of about half of them


def leverages(solution: Solution, axis: int, labels: Sequence[Sequence[str]]) -> Array:
    """The diagonal of the projection on a mode's loadings, or on the leading part of its core slices."""
    if axis in solution.loadings:
        used = solution.sizes(axis, {}) > SURPLUS * solution.sizes(axis, {}).sum()
        return np.asarray((column_basis(solution.loadings[axis][:, used]) ** 2).sum(axis=1))
    left, values, _ = np.linalg.svd(solution.scores(axis, labels)[0], full_matrices=False)
    return np.asarray((left[:, values > 1e-8 * values[0]] ** 2).sum(axis=1))


def level_tables(problem: Problem, solution: Solution) -> dict[int, Table]:
    """Fit and leverage per level, with flags for the outlying ones."""
    tables, sums = {}, level_sums(problem, solution)
    spare = counted_cells(problem) - problem.model.parameters(problem)  # the residuals' degrees of freedom
    for axis, (total, residual, count) in sums.items():
        leverage = leverages(solution, axis, problem.data.labels)
        beyond_chance = -NormalDist().inv_cdf(FALSE_ALARMS / len(sums) / len(total))
        freedom = spare * count / count.sum()
        poorly_fitted = _high_residual(residual.clip(0) / count.clip(1), freedom.clip(1), beyond_chance)
        columns = {
            "ss_total": total,
            "ss_residual": residual,
            "fit_percent": 100 * (1 - residual / np.where(total > 1e-26 * solution.ss_total, total, np.nan)),
            "leverage": leverage,
            "high_leverage": _high_leverage(leverage, beyond_chance),
            "high_residual": poorly_fitted & (residual > 1e-14 * solution.ss_total),
        }
        tables[axis] = Table.labelled({problem.data.modes[axis]: problem.data.labels[axis]}, columns)
    return tables


def _high_leverage(leverage: Array, beyond_chance: float) -> Array:
    """With r components and n levels of Gaussian loadings, (h / r) / ((1 − h) / (n − r)) follows F(r, n − r).

    Levels that non-negativity holds at 0 are not among the n.
    """
    rank = max(float(leverage.sum()), 1.0)
    rest = max(int((leverage > 1e-12).sum()) - rank, 1.0)
    ratio = (leverage / rank) / ((1 - leverage).clip(1e-12) / rest)
    return np.asarray((leverage > HIGH_LEVERAGE * leverage.mean()) & (_normal_score(ratio, rank, rest) > beyond_chance))


def _high_residual(mean_squares: Array, freedom: Array, beyond_chance: float) -> Array:
    """Each level's mean square, which has `freedom` degrees of freedom, against the median level's."""
    spread = np.sqrt(mean_squares)
    middle = np.median(spread)
    limit = max(middle + ROBUST_DEVIATIONS * 1.4826 * np.median(np.abs(spread - middle)), HIGH_RESIDUAL * middle)
    variance = middle**2 / (1 - 2 / (9 * np.median(freedom))) ** 3  # the median of χ² lies below its mean
    ratio = mean_squares / max(variance, 1e-30 * mean_squares.max(), 1e-300)
    score = _normal_score(ratio, freedom, max(MEDIAN_EFFICIENCY * freedom.sum(), 1.0))
    return np.asarray((spread > limit) & (score > beyond_chance))


def _normal_score(ratio: Array, above: Array | float, below: float) -> Array:
    """The z with the tail of this F (Paulson, 1942). Every run comes here, and SciPy is slow to import."""
    root, first, second = np.cbrt(ratio), 2 / (9 * above), 2 / (9 * below)
    return np.asarray(((1 - second) * root - (1 - first)) / np.sqrt(first + second * root**2))


def outliers(problem: Problem, levels: Mapping[int, Table]) -> list[str]:
    """Name the flagged levels, the worst first."""
    sentences = []
    kinds = ("high_residual", "ss_residual", "Poorly fitted"), ("high_leverage", "leverage", "High leverage")
    for flag, size, words in kinds:
        parts = []
        for axis, table in levels.items():
            if len(flagged := np.flatnonzero(table[flag])):
                worst = flagged[np.argsort(-np.asarray(table[size])[flagged], kind="stable")]
                names = ", ".join(problem.data.labels[axis][level] for level in worst[:MOST_NAMED])
                more = f" and {len(flagged) - MOST_NAMED:,} more" if len(flagged) > MOST_NAMED else ""
                parts.append(f"{problem.data.modes[axis]} {names}{more}")
        sentences += [f"{words}: {'; '.join(parts)}."] if parts else []
    return sentences

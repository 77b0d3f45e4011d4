"""Whether the dimensions of a matrix model can be told apart (section 3.1 of the DCDD paper)."""

from itertools import combinations
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import column_basis, contains
from mlinc.errors import Notice, quoted
from mlinc.fitting.solution import Solution
from mlinc.fitting.specification import Specification

HIGH_CORRELATION = 0.95  # from which a coefficient's variance is ten times what orthogonal designs would give


def uniqueness(problem: Specification, solution: Solution) -> list[dict[str, Any]]:
    """A term is unique if, on one side at least, its design is disjoint from the others' loadings."""
    rows = []
    for dimension, columns in zip(problem.dimensions, problem.columns):
        row: dict[str, Any] = {"dimension": dimension.name or "all"}
        for axis, loadings in solution.loadings.items():
            others, basis = np.delete(loadings, columns, axis=1), dimension.basis(axis)
            disjoint = not others.size
            if basis is not None and others.size:
                disjoint = bool(np.linalg.svdvals(basis.T @ column_basis(others)).max(initial=0) < 1 - 1e-9)
            row[f"disjoint_{problem.data.modes[axis]}"] = disjoint
        rows.append(row | {"unique": any(list(row.values())[1:])})
    return rows


def review_dimensions(problem: Specification, solution: Solution) -> list[Notice]:
    notices = []
    open_ones = [row["dimension"] for row in uniqueness(problem, solution) if not row["unique"]]
    if open_ones and not problem.across:
        message = (
            f"The uniqueness condition fails for {quoted(open_ones)}: its constraints also allow another "
            "dimension's loadings, so the two can be mixed at no cost in fit. Read them as one space."
        )
        notices.append(Notice("not_unique", message))
    for one, other in combinations(range(len(problem.dimensions)), 2):
        if notice := _at_risk(problem, solution, one, other) or _at_risk(problem, solution, other, one):
            notices.append(notice)
    return notices


def _at_risk(problem: Specification, solution: Solution, one: int, other: int) -> Notice | None:
    """The condition nearly fails if, on every side where `one` has a design, that nearly holds `other`'s loadings.

    Designs that merely share a direction do no harm, as long as neither dimension is fitted along it.
    """
    own, rival, correlations = problem.dimensions[one], problem.dimensions[other], {}
    for axis in problem.own_axes:
        basis, rival_basis = own.basis(axis), rival.basis(axis)
        if basis is not None and rival_basis is not None and basis is not rival_basis:
            loadings = solution.loadings[axis][:, list(problem.columns[other])]
            correlations[axis] = _correlation(basis, loadings - loadings.mean(axis=0))
    if not correlations or min(correlations.values()) <= HIGH_CORRELATION:
        return None
    axis = min(correlations, key=lambda axis: correlations[axis])
    return Notice(
        "correlated_constraints",
        f"On {problem.data.modes[axis]!r}, the loadings of {rival.name!r} are highly correlated "
        f"({correlations[axis]:.3f}) with the design of {own.name!r}, so the two dimensions can trade with each other "
        "at little cost in fit, and may be unstable. Separate their designs, or read them as one space.",
    )


def _correlation(basis: Array, centred: Array) -> float:
    """The first canonical correlation of a design and some centred loadings."""
    ones = np.ones((len(basis), 1))
    if not contains(basis, ones):
        basis = column_basis(basis - basis.mean(axis=0))
    return float(np.linalg.svdvals(basis.T @ column_basis(centred)).max(initial=0))

"""The coefficients T of A = X T, for the user's own columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array
from mlinc.design.constraint import Design
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.table import Table


@dataclass(frozen=True, eq=False)
class Regression:
    """One design with any covariates, the components that follow it (by place and by name), and their coefficients."""

    design: Design
    places: list[int]
    names: list[str]
    coefficients: Array


def regressions(problem: Problem, solution: Solution, axis: int) -> list[Regression]:
    places: dict[Design, list[int]] = {}
    if not any(n == axis and constraint.design for n, constraint in problem.constraints):
        return []
    scores, names = solution.scores(axis, problem.data.labels)
    for dimension, columns in zip(problem.dimensions, problem.columns):
        if axis in dimension.constraints and (design := dimension.constraints[axis].regressors):
            places.setdefault(design, []).extend(columns if len(problem.dimensions) > 1 else range(len(names)))
    return [Regression(d, rs, [names[r] for r in rs], d.span.coefficients(scores[:, rs])) for d, rs in places.items()]


def coefficient_matrix(parts: Sequence[Regression]) -> tuple[list[str], list[str], Array]:
    """Terms, components and coefficients. A component has 0 for the columns of the other dimensions' designs."""
    columns: dict[str, tuple[Design, int]] = {}
    cells: dict[tuple[str, str], float] = {}
    for part in parts:
        for place, (term, row) in enumerate(zip(part.design.columns, part.coefficients)):
            design, first = columns.setdefault(term, (part.design, place))
            if design is not part.design and (design.matrix[:, [first]] != part.design.matrix[:, [place]]).any():
                term = f"{part.names[0]}:{term}"  # one name for two different columns
                columns[term] = part.design, place
            cells |= {(term, name): value for name, value in zip(part.names, row)}
    names = [name for _, name in sorted(pair for part in parts for pair in zip(part.places, part.names))]
    return list(columns), names, np.array([[cells.get((term, name), 0.0) for name in names] for term in columns])


def term_parts(problem: Problem, axis: int, parts: Sequence[Regression]) -> Table | None:
    """The loadings as a sum of one part per formula term, as in Figure 1D of the CANDELINC paper."""
    labels, pieces = list(problem.data.labels[axis]), dict[str, dict[str, Array]]()
    for part in parts:
        for term in dict.fromkeys(part.design.terms) if part.design.formula else ():
            own = part.design.of_term(term)
            pieces.setdefault(term, {}).update(zip(part.names, (part.design.matrix[:, own] @ part.coefficients[own]).T))
    if not pieces:
        return None
    names = [name for part in parts if part.design.formula for name in part.names]
    values = {
        name: np.concatenate([piece.get(name, np.zeros(len(labels))) for piece in pieces.values()]) for name in names
    }
    terms = [term for term in pieces for _ in labels]
    return Table.labelled({problem.data.modes[axis]: labels * len(pieces)}, {term_column(names): terms, **values})


def term_column(names: Sequence[str]) -> str:
    """The header of a column of terms, which must differ from the components' names."""
    return next(name for name in ("term" + "_" * count for count in range(len(names) + 1)) if name not in names)

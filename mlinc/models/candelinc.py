"""CANDELINC: an array of any order as a sum of outer products, with constraints on each mode's loadings."""

from math import prod

import numpy as np

from mlinc.data.array import Form, LabelledArray
from mlinc.errors import InputError, Notice, counted, dotted
from mlinc.fitting.canonical import principal_terms
from mlinc.fitting.chosen_loss import as_counts
from mlinc.fitting.counting import matrix_parameters
from mlinc.fitting.model import Model, outer_products, require_product, require_room, weighted_factors
from mlinc.fitting.solution import Block, Solution
from mlinc.fitting.specification import Specification
from mlinc.fitting.unseen import review_gaps
from mlinc.solvers.cp import fit_cp
from mlinc.solvers.dcdd import fit_dcdd
from mlinc.solvers.poisson import fit_poisson

CARROLL = (
    "Carroll, J. D., Pruzansky, S., & Kruskal, J. B. (1980). CANDELINC: A general approach to multidimensional "
    "analysis of many-way arrays with linear constraints on parameters. Psychometrika, 45, 3–24."
)


class Candelinc(Model):
    name = "candelinc"
    purpose = "components that each have one loading per level of every mode"
    synonyms = ("candecomp", "parafac", "cp")
    citation = CARROLL
    offers = frozenset(
        {"dimensions", "nonnegative", "orthogonal", "unimodal", "monotone", "weights", "huber", "poisson", "ridge"}
    )
    has_amounts = True
    form = Form(sparse=True)

    def check_array(self, array: LabelledArray) -> None:
        """Any array will do."""

    def check(self, problem: Specification) -> None:
        for dimension in problem.dimensions:
            rooms = {axis: problem.room(axis, dimension) for axis in problem.own_axes}
            for axis in problem.own_axes:
                if problem.ways == 2:
                    require_room(problem, axis, dimension.rank, dimension.key, dimension)
            longest = max(rooms, key=lambda axis: rooms[axis])
            require_product(problem, dimension.rank, {n: s for n, s in rooms.items() if n != longest}, dimension.key)
        for axis, constraint in problem.constraints:
            if constraint.orthogonal:
                key = (*constraint.key, "orthogonal")
                if any(dimension.constraints.get(axis) is not constraint for dimension in problem.dimensions):
                    message = f"{dotted(key)} concerns all components of the mode at once, so they must share it."
                    raise InputError(f"{message} Put the mode's constraint at the top level only.", key)
                if constraint.nonnegative and constraint.linear:
                    message = (
                        f"{dotted(key)} with nonnegative gives each level one component, which no design can follow."
                    )
                    raise InputError(f"{message} Drop one of the three.", key)
                require_room(problem, axis, problem.rank, problem.dimensions[0].key)

    def solve(self, problem: Specification, start: Solution | None) -> Solution:
        spaces = [problem.space(axis) for axis in problem.own_axes]
        first, ones = weighted_factors(start), np.ones(problem.rank)
        if not problem.loss.least_squares:
            counts = as_counts(problem)
            factors, search = fit_poisson(counts, spaces, problem.loss.ridge, problem.settings, first)
            return outer_products(problem, ones, factors, search, counts.unit)
        cells = problem.loss.as_weighted(problem.data.tensor.filled_if_small())
        if _is_bilinear(problem):
            fit = fit_dcdd(cells, spaces, problem.columns, problem.settings, first)
            weights, factors = principal_terms(fit.factors, [space.bases for space in spaces], problem.columns)
            return outer_products(problem, weights, factors, fit.search, cells.unit)
        factors, search = fit_cp(cells, spaces, problem.settings, first)
        return outer_products(problem, ones, factors, search, cells.unit)

    def parameters(self, problem: Specification) -> int:
        spaces = [problem.space(axis) for axis in problem.own_axes]
        if problem.ways == 2 and not any(space.orthogonal and space.nonnegative for space in spaces):
            return matrix_parameters(problem)
        sizes = [[problem.freedom(axis, dimension) for axis in problem.own_axes] for dimension in problem.dimensions]
        count = sum(dimension.rank * (sum(row) - problem.ways + 1) for dimension, row in zip(problem.dimensions, sizes))
        for axis, space in enumerate(spaces):
            if space.orthogonal:
                count -= (
                    (problem.rank - 1) * sizes[0][axis] if space.nonnegative else problem.rank * (problem.rank - 1) // 2
                )
        return min(count, sum(map(prod, sizes)))

    def describe(self, problem: Specification) -> str:
        return f"the array by a sum of {counted(problem.rank, 'outer product')} of loading vectors"

    def blocks(self, problem: Specification) -> tuple[Block, ...]:
        turns = problem.ways == 2 and _is_linear(problem)
        return tuple(Block(tuple(problem.own_axes), columns, turns) for columns in problem.columns)

    def why_fixed(self, problem: Specification) -> str:
        if problem.ways > 2:
            return (
                "with three or more modes, rotating the components would change the fit. Tucker models can be rotated"
            )
        return "a rotation would break its constraints"

    def review(self, problem: Specification, solution: Solution) -> list[Notice]:
        return _review_room(problem) + review_gaps(problem, solution)


def _review_room(problem: Specification) -> list[Notice]:
    ranks = [min(problem.rank, problem.freedom(axis)) for axis in problem.own_axes]
    short = sum(ranks) < 2 * problem.rank + problem.ways - 1
    if not (short and _is_linear(problem) and problem.ways > 2 and problem.rank > 1 and len(problem.dimensions) == 1):
        return []
    message = (
        f"Mode {problem.data.modes[int(np.argmin(ranks))]!r} has room for only {counted(min(ranks), 'direction')}, "
        "too few for Kruskal's condition. Other loadings may fit equally well: compare seeds, or lower the rank."
    )
    return [Notice("not_unique", message)]


def _is_linear(problem: Specification) -> bool:
    """Whether every constraint is linear, and so holds after any rotation."""
    orthogonal = any(constraint.orthogonal for _, constraint in problem.constraints)
    return not orthogonal and not any(map(problem.signed, problem.own_axes))


def _is_bilinear(problem: Specification) -> bool:
    """A matrix with linear constraints. Orthogonality costs it nothing where all components share them."""
    constraints = [constraint for _, constraint in problem.constraints]
    orthogonal = any(constraint.orthogonal for constraint in constraints) and len(problem.dimensions) > 1
    return problem.ways == 2 and not orthogonal and not any(map(problem.signed, problem.own_axes))

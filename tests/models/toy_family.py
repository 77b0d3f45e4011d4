"""A whole model family in one file: the principal components of a complete matrix, under any designs."""

import numpy as np

from mlinc.errors import InputError
from mlinc.fitting.counting import matrix_parameters
from mlinc.fitting.model import Model, outer_products, require_room
from mlinc.fitting.solution import Block
from mlinc.solvers.driver import closed_form
from mlinc.table import Table


class Toy(Model):
    name = "toy"
    purpose = "the principal components of a matrix"
    citation = (
        "Eckart, C., & Young, G. (1936). The approximation of one matrix by another of lower rank. "
        "Psychometrika, 1, 211–218."
    )

    def check_array(self, array):
        self.require_ways(array, [2], "Give a matrix.")

    def check(self, problem):
        if not problem.loss.counts_all(problem.data):
            raise InputError("toy needs every cell. Use candelinc.", ("model",))
        for axis in problem.own_axes:
            require_room(problem, axis, problem.rank, ("rank",))

    def solve(self, problem, start):
        values = inside = problem.data.values
        for axis in problem.own_axes:
            inside = problem.space(axis).project(inside).T
        left, sizes, right = np.linalg.svd(inside, full_matrices=False)
        rank, total = problem.rank, float((values**2).sum())
        search = closed_form(1 - (sizes[:rank] ** 2).sum() / total)
        return outer_products(problem, sizes[:rank], [left[:, :rank], right[:rank].T], search, total)

    def parameters(self, problem):
        return matrix_parameters(problem)

    def describe(self, problem):
        return f"the matrix by its first {problem.rank} principal components"

    def blocks(self, problem):
        return (Block((0, 1), problem.columns[0], turns=True),)

    def tables(self, problem, solution):
        return {"eigenvalues": Table({"component": solution.names[0], "eigenvalue": solution.core**2})}

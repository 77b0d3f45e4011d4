"""How much of each component every level holds, in the data's units: what fluorescence work calls Fmax."""

from mlinc.algebra.products import Array
from mlinc.analysis.answer import Answer
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.table import Table, file_safe


def amounts_of(problem: Problem, solution: Solution, axis: int) -> Array:
    """Levels × components: the largest value that the component adds to the level's cells, with `scale` undone."""
    return solution.peaks(axis, problem.target.history.sizes)


def amounts(problem: Problem, solution: Solution) -> Answer:
    """A table per mode, if the model's components are parts that add up."""
    if not problem.model.has_amounts:
        return Answer()
    data, tables = problem.data, {}
    for axis, names in solution.names.items():
        table = Table.of_matrix(data.modes[axis], data.labels[axis], names, amounts_of(problem, solution, axis))
        tables[f"amounts_{file_safe(data.modes[axis])}"] = table
    return Answer(tables)

"""Match one solution to another, using exactly the freedom that its model has."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import lengths
from mlinc.analysis.rotation import configuration, turned, well_conditioned
from mlinc.analysis.simplicity import toward
from mlinc.fitting.canonical import normalised, signed
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Block, Solution
from mlinc.table import Table


@dataclass(frozen=True, eq=False)
class Reference:
    """Configurations to match, by axis. `rows` says which levels they belong to, where not all.

    An `oblique` axis is matched by least squares, and any other by an orthogonal rotation.
    """

    configurations: Mapping[int, Array]
    oblique: frozenset[int]
    rows: Mapping[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, solution: Solution, without: int | None = None) -> "Reference":
        axes = [axis for axis in solution.loadings if axis != without]
        return cls({axis: configuration(solution, axis) for axis in axes}, oblique_axes(problem, solution))

    def taken(self, axis: int, levels: Array) -> "Reference":
        """The reference for a sample of one mode's levels."""
        if axis not in self.configurations:
            return self
        drawn, places = np.arange(len(levels)), levels
        if axis in self.rows:
            drawn = np.flatnonzero(np.isin(levels, self.rows[axis]))
            places = np.searchsorted(self.rows[axis], levels[drawn])
        configurations = {**self.configurations, axis: self.configurations[axis][places]}
        return Reference(configurations, self.oblique, {**self.rows, axis: drawn})

    def shared(self, solution: Solution, axis: int) -> Array:
        return configuration(solution, axis)[self.rows.get(axis, slice(None))]

    def congruences(self, solution: Solution, axis: int) -> Array:
        """Tucker's congruence of each of the solution's components (rows) with each of the reference's."""
        own, other = self.shared(solution, axis), self.configurations[axis]
        return np.asarray((own / lengths(own)).T @ (other / lengths(other))).clip(-1, 1)


def oblique_axes(problem: Problem, solution: Solution) -> frozenset[int]:
    """The axes whose configuration is no orthogonal turn of the unrotated one."""
    if solution.paired and solution.diagonal:
        return frozenset()
    grams = solution.grams(problem.metrics)
    return frozenset(axis for axis in solution.loadings if np.abs(grams[axis] - np.eye(len(grams[axis]))).max() > 1e-8)


def align(problem: Problem, solution: Solution, reference: Reference, *, turning: bool = True) -> Solution:
    """Match by order and sign, and with `turning` also by rotation where that is free."""
    turns: dict[int, Array] = {}
    for block in problem.model.blocks(problem):
        axes = [axis for axis in block.axes if axis in reference.configurations]
        if not axes or len(block.columns) == 1:
            continue
        anchor = max(axes, key=lambda axis: (axis not in reference.oblique, axis not in reference.rows, axis))
        part = _best_turn(solution, reference, block, anchor) if block.turns and turning else None
        if part is None:
            solution = solution.reordered(block.axes, _best_order(solution, reference, block, axes))
        else:
            turn = turns.setdefault(anchor, np.eye(len(solution.names[anchor])))
            turn[np.ix_(block.columns, block.columns)] = part
    for axis, turn in turns.items():
        solution = turned(solution, axis, turn)
    solution = normalised(problem, solution)
    return signed(problem, solution, {n: np.diag(reference.congruences(solution, n)) for n in reference.configurations})


def _best_turn(solution: Solution, reference: Reference, block: Block, axis: int) -> Array | None:
    columns = list(block.columns)
    own, other = reference.shared(solution, axis)[:, columns], reference.configurations[axis][:, columns]
    if (
        axis in reference.oblique
        and other.any(axis=0).all()
        and well_conditioned(turn := toward(own, other, oblique=True))
    ):
        return turn
    return toward(own, other, oblique=False)


def _best_order(solution: Solution, reference: Reference, block: Block, axes: list[int]) -> Array:
    columns = np.array(block.columns)
    likeness = np.prod([np.abs(reference.congruences(solution, axis)) for axis in axes], axis=0)
    order, likeness = np.arange(len(likeness)), likeness[np.ix_(columns, columns)]
    best = likeness.argmax(axis=0)
    if len(set(best.tolist())) < len(best):
        from scipy.optimize import linear_sum_assignment

        best = linear_sum_assignment(likeness.T, maximize=True)[1]
    order[columns] = columns[best]
    return order


def agreement(problem: Problem, solution: Solution, reference: Reference) -> Table:
    """Congruence and correlation of matched components. A constant column has no correlation."""
    rows = []
    for axis, other in sorted(reference.configurations.items()):
        both = reference.shared(solution, axis), other
        centred = [matrix - matrix.mean(axis=0) for matrix in both]
        varies = np.all([c.any(axis=0) & (lengths(c) > 1e-9 * lengths(m))[0] for c, m in zip(centred, both)], axis=0)
        correlations = np.where(varies, np.prod([c / lengths(c) for c in centred], axis=0).sum(axis=0), np.nan)
        values = zip(solution.names[axis], np.diag(reference.congruences(solution, axis)), correlations.clip(-1, 1))
        mode = problem.data.modes[axis]
        rows += [
            {"mode": mode, "component": n, "congruence": g, "correlation": c, "levels": len(other)}
            for n, g, c in values
        ]
    return Table.of_rows(rows)


def lowest_congruence(table: Table) -> str:
    """The end of a sentence about a table of congruences."""
    row = min(table.rows(), key=lambda row: row["congruence"])
    return f"the lowest congruence is {row['congruence']:.3f} ({row['component']} of {row['mode']})."

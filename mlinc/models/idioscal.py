"""IDIOSCAL: each subject's scalar products as A Cₖ A′, so that each subject has axes of its own in one space."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import lengths
from mlinc.errors import InputError, counted, dotted
from mlinc.fitting.canonical import principal_core
from mlinc.fitting.misfit import recounted
from mlinc.fitting.solution import Block, Solution
from mlinc.fitting.specification import Specification
from mlinc.models.lincinds import Lincinds
from mlinc.solvers import idioscal as solver
from mlinc.table import Table


@dataclass(frozen=True, eq=False)
class IdioscalSolution(Solution):
    """The core holds the Cₖ, as subjects × rank × rank."""

    def scores_from_core(self, system: Array, right: Array) -> Array | None:
        """The best positive semi-definite core, by projected gradient steps from the free one."""
        rank = self.core.shape[-1]
        if np.linalg.matrix_rank(system) < rank * (rank + 1) // 2:
            return np.full(len(right), np.nan)
        core, step = np.linalg.lstsq(system, right)[0], 1 / np.linalg.eigvalsh(system)[-1]
        for _ in range(10_000):  # with every pair observed and orthonormal loadings, the first step is exact
            moved = (core + step * (right - system @ core)).reshape(rank, rank)
            core, before = solver.positive_part((moved + moved.T) / 2).ravel(), core
            if np.abs(core - before).max() <= 1e-13 * np.abs(core).max():
                break
        return np.asarray(core)


class Idioscal(Lincinds):
    name = "idioscal"
    purpose = "one map of the stimuli, in which each subject has its own axes and weights"
    synonyms = ()
    offers = frozenset({"weights"})
    streams = False
    pictures = ("orientations",)

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        if self.options.internal_design == "both":
            message = "options.internal_design: both gives the subjects a design, which idioscal does not take."
            raise InputError(f"{message} Remove it, or use lincinds.", ("options", "internal_design"))

    def check(self, problem: Specification) -> None:
        super().check(problem)
        for axis, constraint in problem.constraints:
            if axis == 0:
                raise InputError(
                    f"{dotted(constraint.key)} constrains the subjects, whose matrices idioscal can keep positive "
                    "semi-definite only if they are free. Constrain the stimuli, or use lincinds.",
                    constraint.key,
                )

    def solve_tables(self, problem: Specification, start: Solution | None) -> Solution:
        tensor, gaps = problem.loss.as_symmetric(problem.data)
        idioscal = solver.Idioscal(tensor.project({}), problem.space(1), gaps, problem.loss.weights)
        if self.options.approximate:
            idioscal = replace(idioscal, stimuli=solver.average_space(idioscal))
        fit = solver.fit_idioscal(idioscal, problem.settings, start.loadings[1] if start else None)
        sums = fit.total, fit.total, fit.total * fit.search.best.loss
        solution = IdioscalSolution(fit.cores, {1: fit.stimuli}, {1: problem.components}, True, fit.search, *sums)
        if gaps is None:
            return principal_core(solution)
        completed = None if problem.loss.missing_pairs is None else idioscal.slices + gaps.change(fit.fills[None])[0]
        return recounted(problem, principal_core(replace(solution, completed=completed)))

    def free_parameters(self, problem: Specification) -> int:
        rank = min(problem.rank, problem.freedom(1))
        return rank * (problem.freedom(1) - rank) + problem.data.shape[0] * rank * (rank + 1) // 2

    def subjects_in_words(self) -> str:
        return "a positive semi-definite matrix for each subject (IDIOSCAL)"

    def blocks(self, problem: Specification) -> tuple[Block, ...]:
        return (Block((1,), problem.columns[0], turns=True),)

    def nonnegative(self, problem: Specification, axis: int) -> list[int]:
        return []

    def restored(self, solution: Solution, extras: Mapping[str, Any]) -> Solution:
        return solution.as_type(IdioscalSolution)

    def fit_columns(self, problem: Specification, solution: Solution) -> dict[str, Any]:
        """The fit of INDSCAL, the case in which all subjects have the same axes."""
        indscal = Lincinds(self.options.model_dump())
        fit = indscal.solve(problem, None).fit_percent
        return {"indscal_fit_percent": fit, "indscal_parameters": indscal.parameters(problem)}

    def remarks(self, fit: Mapping[str, Any]) -> Sequence[str]:
        return [
            f"With the same axes for all subjects (INDSCAL), it explains {fit['indscal_fit_percent']:.2f}% with "
            f"{counted(fit['indscal_parameters'], 'parameter')}."
        ]

    def subject_tables(self, problem: Specification, solution: Solution) -> dict[str, Table]:
        data, names = problem.data, solution.names[1]
        weights, axes = _own_axes(solution.core)
        labels = {data.modes[0]: [label for label in data.labels[0] for _ in names]}
        columns = {"axis": np.tile(np.arange(1, len(names) + 1), len(weights)), "weight": weights.ravel()}
        columns |= dict(zip(names, axes.mT.reshape(-1, len(names)).T))
        return {"orientations": Table.labelled(labels, columns)}


def _own_axes(cores: Array) -> tuple[Array, Array]:
    """Each subject's weights (largest first) and axes (as columns), in the map whose mean Cₖ is the identity."""
    values, vectors = np.linalg.eigh(cores.mean(axis=0))
    inverse_root = vectors / np.sqrt(np.where(values > 1e-14 * values[-1], values, np.inf)) @ vectors.T
    weights, axes = np.linalg.eigh(inverse_root @ cores @ inverse_root)
    weights, axes = weights[:, ::-1].clip(0), axes[:, :, ::-1]
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], axis=1)
    return weights, axes * np.sign(largest) / lengths(axes)

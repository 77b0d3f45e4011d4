"""Rotation, wherever a model leaves it free. The fitted array never changes."""

from dataclasses import dataclass, replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import lengths
from mlinc.analysis import simplicity
from mlinc.errors import InputError, Key, dotted
from mlinc.fitting.canonical import canonical, normalised, signed
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Block, Solution
from mlinc.job.rotation import Rotate

WORST_CONDITION = 1e6


@dataclass(frozen=True, eq=False)
class Step:
    """One method, applied to some modes. `target` is levels × components, with NaN in a free cell."""

    spec: Rotate
    key: Key
    axes: tuple[int, ...]
    target: Array | None = None

    @property
    def oblique(self) -> bool:
        return self.spec.oblique or self.spec.method in ("oblimin", "promax")

    def in_words(self, problem: Problem) -> str:
        modes = " and ".join(problem.data.modes[axis] for axis in self.axes)
        aims = {
            "target": "to a target",
            "simplicity": "to joint simplicity with the core",
            "diagonal": "toward diagonal core planes",
        }
        return f"The loadings of {modes} were rotated {aims.get(self.spec.method, 'by ' + self.spec.method)}."


@dataclass(frozen=True, eq=False)
class Rotation:
    """Steps that are taken in turn, each on modes of its own."""

    steps: tuple[Step, ...]

    def in_words(self, problem: Problem) -> str:
        return " ".join(step.in_words(problem) for step in self.steps)

    def taken(self, axis: int, levels: Array) -> "Rotation":
        """The same rotation for a sample of one mode's levels, whose rows of a target follow them."""
        return Rotation(
            tuple(
                replace(step, target=step.target[levels]) if step.target is not None and axis in step.axes else step
                for step in self.steps
            )
        )


def turning_blocks(problem: Problem) -> list[Block]:
    return [block for block in problem.model.blocks(problem) if block.turns and len(block.columns) > 1]


def configuration(solution: Solution, axis: int) -> Array:
    """The matrix that may be turned: the loadings, but in a symmetric model the coordinates X of X X′."""
    if solution.diagonal and solution.paired and solution.ways == 2:
        return np.asarray(solution.loadings[axis] * np.sqrt(solution.core.clip(0)))
    return solution.loadings[axis]


def turned(solution: Solution, axis: int, turn: Array) -> Solution:
    """Turn one mode's configuration. The other side of a matrix model takes the inverse, or else the core does."""
    if not solution.diagonal:
        return solution.turned(axis, turn)
    flat = replace(solution.with_loadings(axis, configuration(solution, axis)), core=np.ones(len(turn)))
    if not solution.paired:
        flat = flat.with_loadings(1 - axis, solution.loadings[1 - axis] * solution.core @ np.linalg.inv(turn).T)
    elif np.abs(turn.T @ turn - np.eye(len(turn))).max() > 1e-10:
        return flat.turned(axis, turn)
    return flat.with_loadings(axis, flat.loadings[axis] @ turn)


def well_conditioned(turn: Array) -> bool:
    return bool(np.linalg.cond(turn / lengths(turn)) < WORST_CONDITION)


def rotate(problem: Problem, solution: Solution, rotation: Rotation) -> Solution:
    """Take each step. A mode keeps the order and the signs that its own step gave it."""
    settled: dict[int, Array] = {}
    for step in rotation.steps:
        solution = _stepped(problem, solution, step)
        for axis, loadings in settled.items():
            signed_order = np.linalg.lstsq(solution.loadings[axis], loadings)[0].round()
            solution = solution.turned(axis, signed_order)
        settled |= {axis: solution.loadings[axis] for axis in step.axes}
    return solution


def _stepped(problem: Problem, solution: Solution, step: Step) -> Solution:
    spec, axes = step.spec, step.axes
    if spec.method == "diagonal":
        found = simplicity.diagonal_planes(solution.planes(*axes), problem.settings, oblique=spec.oblique)
        turns, solution = dict(zip(axes, found)), solution.with_planes(axes)
    elif spec.method == "simplicity":
        weight = 1 if spec.weight is None else spec.weight
        turns = simplicity.jointly_simple(solution.core, {axis: solution.loadings[axis] for axis in axes}, weight)
    else:
        turns = {axis: _turn_of(problem, solution, step, axis) for axis in axes}
    for axis, turn in turns.items():
        if not well_conditioned(turn):
            mode = problem.data.modes[axis]
            message = f"{dotted(step.key)}: {spec.method} would make two components of {mode!r} the same."
            raise InputError(f"{message} Use an orthogonal rotation, or a lower rank.", step.key)
        solution = turned(solution, axis, turn)
    if spec.method == "target":  # the target sets order and signs
        return normalised(problem, solution)
    if spec.method == "diagonal":  # the two modes' components are paired
        return signed(problem, normalised(problem, solution))
    return canonical(problem, solution)


def _turn_of(problem: Problem, solution: Solution, step: Step, axis: int) -> Array:
    matrix, spec = configuration(solution, axis), step.spec
    turn = np.eye(matrix.shape[1])
    for block in turning_blocks(problem):
        columns = list(block.columns)
        if axis not in block.axes:
            continue
        if step.target is not None:
            part = simplicity.toward(matrix[:, columns], step.target[:, columns], oblique=spec.oblique)
        else:
            rows = matrix[:, columns] / (lengths(matrix[:, columns].T).T if spec.normalize else 1)
            part = getattr(simplicity, spec.method)(rows)
        turn[np.ix_(columns, columns)] = part
    return turn

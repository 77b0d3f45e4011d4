"""A job's `rotate`, checked against its model and data."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from mlinc.analysis.rotation import Rotation, Step, turning_blocks
from mlinc.data.labels import match
from mlinc.design.read import Tables
from mlinc.errors import InputError, Key, dotted
from mlinc.fitting.problem import Problem
from mlinc.job.rotation import Rotate
from mlinc.job.schema import Recipe

KEY = ("rotate",)


def read_rotation(recipe: Recipe, asked: Rotate | list[Rotate], problem: Problem, tables: Tables) -> Rotation:
    if not turning_blocks(problem):
        single = problem.rank == 1 and max(problem.ranks.values(), default=1) == 1
        reason = "a single component cannot turn" if single else problem.model.why_fixed(problem)
        raise InputError(f"rotate is not free in this {problem.model.name} model: {reason}. Remove rotate.", KEY)
    specs: dict[Key, Rotate] = (
        {(*KEY, n): spec for n, spec in enumerate(asked)} if isinstance(asked, list) else {KEY: asked}
    )
    steps = []
    for key, spec in specs.items():
        step = Step(spec, key, _axes(spec, key, problem))
        if spec.target is not None and ".." in str(recipe.rank):
            message = f"{dotted(key)}.target fixes the number of components, so rank cannot be a sweep."
            raise InputError(f"{message} Give one rank.", key)
        steps.append(_with_target(step, problem, tables))
    for earlier, later in combinations(steps, 2):
        _refuse_undoing(earlier, later, problem)
    return Rotation(tuple(steps))


def _free_axes(problem: Problem) -> list[int]:
    return sorted({axis for block in turning_blocks(problem) for axis in block.axes})


def _axes(spec: Rotate, key: Key, problem: Problem) -> tuple[int, ...]:
    name, free = dotted(key), _free_axes(problem)
    if spec.method in ("simplicity", "diagonal") and not problem.ranks:
        raise InputError(f"{name}: {spec.method} works on a Tucker core. For {problem.model.name}, use varimax.", key)
    if spec.modes:
        axes = list(dict.fromkeys(problem.own_axis(mode, (*key, "modes")) for mode in spec.modes))
    else:
        pair = list(problem.model.plane_axes(problem)) or free[:2]
        axes = pair if spec.method == "diagonal" else free if problem.ranks else free[-1:]
    if fixed := [problem.data.modes[axis] for axis in axes if axis not in free]:
        raise InputError(f"{name}.modes names {fixed[0]!r}, which has no components to turn. Leave it out.", key)
    if spec.method == "diagonal" and len(axes) != 2:
        raise InputError(f"{name}: diagonal needs two modes with two or more components. Name them under modes.", key)
    if len(axes) > 1 and not problem.ranks:
        message = f"{name} can turn one side of a matrix, and the other follows."
        raise InputError(f"{message} Name one mode.", (*key, "modes"))
    return tuple(axes)


def _with_target(step: Step, problem: Problem, tables: Tables) -> Step:
    """The step with its target read, if it has one."""
    spec, axes, free, key = step.spec, step.axes, _free_axes(problem), (*step.key, "target")
    if spec.target is None:
        return step
    if not spec.modes and len(free) > 1:  # the target's own labels tell which mode it is for
        offered = [cells[0].strip() for _, cells in tables.sheet(spec.target, key).rows]
        axes = tuple(axis for axis in free if match(problem.data.labels[axis], offered).min() >= 0)
    if len(axes) != 1:
        message = f"{dotted(key)} is for one mode, with a row for each level."
        raise InputError(f"{message} Name it under {dotted(step.key)}.modes.", step.key)
    target, names = tables.levels(spec.target, key, problem.data, axes[0]).matrix(blanks=True)
    rank = problem.ranks.get(axes[0], problem.rank)
    if len(names) != rank:
        raise InputError(f"{dotted(key)} has {len(names)} columns for {rank} components. Give one each.", key)
    order = match([f"dim{r + 1}" for r in range(rank)] if problem.ranks else problem.components, names)
    return replace(step, axes=axes, target=target[:, order if order.min() >= 0 else np.arange(rank)])


def _refuse_undoing(earlier: Step, later: Step, problem: Problem) -> None:
    """A later step must leave an earlier one at its optimum.

    A criterion of loadings is safe from turns of other modes. One of the core is not, except that an orthogonal
    turn of a third mode only mixes the planes, and leaves them as diagonal as they were.
    """
    first, method = dotted(earlier.key), earlier.spec.method
    if shared := [problem.data.modes[axis] for axis in later.axes if axis in earlier.axes]:
        fault = f"both turn {shared[0]!r}. Give each its own modes, or keep one"
    elif not problem.ranks:
        fault = "when one side of a matrix is turned, the other follows. Keep one"
    elif method == "simplicity" or (method == "diagonal" and later.oblique):
        of_core = later.spec.method in ("simplicity", "diagonal")
        fault = f"it changes the core, for which {method} aims. " + ("Keep one" if of_core else f"Put {method} last")
    else:
        return
    raise InputError(f"{dotted(later.key)} would undo {first}: {fault}.", later.key)

"""A job's `rotate`, checked against its model and data."""

import numpy as np

from mlinc.analysis.rotation import Rotation, turning_blocks
from mlinc.data.labels import match
from mlinc.design.read import Tables
from mlinc.errors import InputError
from mlinc.fitting.problem import Problem
from mlinc.job.rotation import Rotate
from mlinc.job.schema import Recipe


def read_rotation(recipe: Recipe, spec: Rotate, problem: Problem, tables: Tables) -> Rotation:
    key, modes, blocks = ("rotate",), problem.data.modes, turning_blocks(problem)
    if not blocks:
        single = problem.rank == 1 and not problem.ranks
        reason = "a single component cannot turn" if single else problem.model.why_fixed(problem)
        raise InputError(f"rotate is not free in this {problem.model.name} model: {reason}. Remove rotate.", key)
    if spec.method in ("simplicity", "diagonal") and not problem.ranks:
        raise InputError(f"rotate: {spec.method} works on a Tucker core. For {problem.model.name}, use varimax.", key)
    free = sorted({axis for block in blocks for axis in block.axes})
    if spec.modes:
        axes = list(dict.fromkeys(problem.own_axis(mode, (*key, "modes")) for mode in spec.modes))
    else:
        axes = free[:2] if spec.method == "diagonal" else free if problem.ranks else free[-1:]
    if fixed := [axis for axis in axes if axis not in free]:
        raise InputError(f"rotate.modes names {modes[fixed[0]]!r}, which has no components to turn. Leave it out.", key)
    if spec.method == "diagonal" and len(axes) != 2:
        raise InputError("rotate: diagonal needs two modes with two or more components. Name them under modes.", key)
    if len(axes) > 1 and not problem.ranks:
        raise InputError("rotate can turn one side of a matrix, and the other follows. Name one mode.", (*key, "modes"))
    if spec.target is None:
        return Rotation(spec, tuple(axes))
    if ".." in str(recipe.rank):
        raise InputError("rotate.target fixes the number of components, so rank cannot be a sweep. Give one rank.", key)
    key_of_target = (*key, "target")
    if not spec.modes and len(free) > 1:  # the target's own labels tell which mode it is for
        offered = [cells[0].strip() for _, cells in tables.sheet(spec.target, key_of_target).rows]
        axes = [axis for axis in free if match(problem.data.labels[axis], offered).min() >= 0]
    if len(axes) != 1:
        raise InputError("rotate.target is for one mode, with a row for each level. Name it under rotate.modes.", key)
    target, names = tables.levels(spec.target, key_of_target, problem.data, axes[0]).matrix(blanks=True)
    rank = problem.ranks.get(axes[0], problem.rank)
    if len(names) != rank:
        raise InputError(f"rotate.target has {len(names)} columns for {rank} components. Give one each.", key_of_target)
    order = match([f"dim{r + 1}" for r in range(rank)] if problem.ranks else problem.components, names)
    return Rotation(spec, tuple(axes), target[:, order if order.min() >= 0 else np.arange(rank)])

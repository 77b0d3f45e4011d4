"""The analyses that a job asks for, checked against its model and data before anything is fitted."""

from dataclasses import dataclass

import numpy as np

from mlinc.algebra.streamed import Streamed
from mlinc.analysis.alignment import Reference
from mlinc.analysis.rotation import Rotation, turning_blocks
from mlinc.data.array import LabelledArray
from mlinc.data.labels import match
from mlinc.design.read import Tables
from mlinc.errors import InputError, Key, dotted
from mlinc.fitting.model import Model
from mlinc.fitting.problem import Problem
from mlinc.fitting.study import Study
from mlinc.job.analyses import Analysis
from mlinc.job.rotation import Rotate
from mlinc.job.schema import Recipe
from mlinc.prepare.workbench import unstreamable


@dataclass(frozen=True)
class Request:
    analysis: Analysis
    compare: bool = False
    bootstrap_axis: int | None = None
    split_axis: int | None = None
    rotation: Rotation | None = None
    reference: Reference | None = None


def check_before_work(recipe: Recipe, model: Model, raw: LabelledArray) -> None:
    """Refuse what needs the cells in memory, or needs cells at all."""
    resampling = [name for name in ("bootstrap", "split_half", "cross_validate") if getattr(recipe.analysis, name)]
    if resampling and not model.has_cells:
        key: Key = ("analysis", resampling[0])
        raise InputError(
            f"{dotted(key)} needs the observations, which covariances do not hold. Give the table itself.", key
        )
    if raw.in_memory:
        return
    if isinstance(raw.cells, Streamed) and not model.streams:
        raise unstreamable(("model",), f"{model.name} on a dense array")
    keys: list[Key] = [
        ("analysis", name) for name in (*resampling, "residual_components") if getattr(recipe.analysis, name)
    ]
    keys += [("output", name) for name in ("fitted", "residuals") if getattr(recipe.output, name)]
    keys += [
        ("preprocess", n, "profile_distances") for n, step in enumerate(recipe.preprocess) if step.profile_distances
    ]
    if keys:
        raise unstreamable(keys[0])


def read_request(recipe: Recipe, study: Study, tables: Tables) -> Request:
    analysis, problem = recipe.analysis, study.problem
    if analysis.compare and not problem.constrained:
        raise InputError(
            "analysis.compare has no constraints to do without. Add some, or remove it.", ("analysis", "compare")
        )
    if analysis.permutations and not any(constraint.linear for _, constraint in problem.constraints):
        raise InputError(
            "analysis.permutations has no design to shuffle. Add one, or remove it.", ("analysis", "permutations")
        )
    if analysis.residual_components > (most := min(problem.data.shape)):
        message = f"analysis.residual_components is {analysis.residual_components}, but a mode has only {most} levels."
        raise InputError(f"{message} Use {most} or fewer.", ("analysis", "residual_components"))
    if analysis.cross_validate and 2 * analysis.cross_validate.folds > problem.data.cells.size:
        raise InputError(
            "analysis.cross_validate has too many folds for so few cells. Use fewer.", ("analysis", "cross_validate")
        )
    resampled, halved = analysis.bootstrap and analysis.bootstrap.mode, analysis.split_half and analysis.split_half.mode
    return Request(
        analysis,
        problem.constrained if analysis.compare is None else analysis.compare,
        _sampled_axis(problem, resampled, "bootstrap") if resampled else None,
        _sampled_axis(problem, halved, "split_half") if halved else None,
        _rotation(recipe, recipe.rotate, problem, tables) if recipe.rotate else None,
    )


def _sampled_axis(problem: Problem, mode: str, name: str) -> int:
    key = "analysis", name, "mode"
    axis = problem.data.axis(mode, key)
    instead = "Name another mode" + (", or none to resample the residuals." if name == "bootstrap" else ".")
    faults = {
        "is one of a pair, so its levels are not independent observations": problem.paired and axis >= problem.ways - 2,
        "has a full metric, which ties its levels together": axis in problem.given_metrics
        and problem.given_metrics[axis].ndim == 2,
        "has levels that across names": problem.across is not None and problem.across.axis == axis,
        "has too few levels": problem.data.shape[axis] < (2 if name == "split_half" else 3),
        "is the only one with loadings to compare": name == "split_half" and list(problem.ranks) == [axis],
    }
    for fault, holds in faults.items():
        if holds:
            raise InputError(f"{dotted(key)} is {mode!r}, which {fault}. {instead}", key)
    return axis


def _rotation(recipe: Recipe, spec: Rotate, problem: Problem, tables: Tables) -> Rotation:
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

"""From a job to a study: read all that it names, and refuse whatever cannot go together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.algebra.streamed import Mapper
from mlinc.analysis.request import Request, check_before_work, read_request
from mlinc.data.array import LabelledArray
from mlinc.data.limits import default_memory
from mlinc.data.read import read_data
from mlinc.design import across as ties
from mlinc.design.constraint import Constraint, Design
from mlinc.design.read import Tables, read_constraint, read_metric
from mlinc.errors import InputError, Key, Notice, dotted, quoted
from mlinc.fitting.fit import check
from mlinc.fitting.model import Model
from mlinc.fitting.problem import Problem
from mlinc.fitting.specification import Across, Dimension
from mlinc.fitting.study import Study, prepare, raw_form
from mlinc.job import schema
from mlinc.job.constraints import Constraint as ConstraintSpec
from mlinc.job.source import Folder, Source
from mlinc.models.registry import MODELS, model_named
from mlinc.output.stored import read_reference
from mlinc.solvers.driver import Settings

MOST_CANDIDATES = 2000  # models in a sweep


@dataclass(frozen=True)
class Inputs:
    """A job, read and checked. `candidates` has one problem for each rank of a sweep."""

    recipe: schema.Recipe
    study: Study
    candidates: list[Problem]
    request: Request
    notices: list[Notice]
    detected: dict[str, dict[str, Any]]


def memory_of(recipe: schema.Recipe) -> int:
    return recipe.solver.memory_limit or default_memory()


def model_of(recipe: schema.Recipe) -> Model:
    """The model, after the checks that need no data."""
    model = model_named(recipe.model, recipe.options)
    offered = {
        ("dimensions",): (recipe.dimensions, "takes_dimensions"),
        ("across",): (recipe.across, "takes_across"),
    }
    scopes: dict[Key, Mapping[str, ConstraintSpec]] = {("constraints",): recipe.constraints}
    scopes |= {
        ("dimensions", name, "constraints"): spec.constraints for name, spec in (recipe.dimensions or {}).items()
    }
    for scope, constraints in scopes.items():
        for (mode, spec), name in product(constraints.items(), ("nonnegative", "orthogonal")):
            offered[*scope, mode, name] = getattr(spec, name), "takes_signs"  # type: ignore[index]
    for key, (given, ability) in offered.items():
        if given and not getattr(model, ability):
            able = quoted(other.name for other in MODELS if getattr(other, ability))
            raise InputError(f"{dotted(key)} is offered for {able}, not for {model.name}. Remove it.", key)
    return model


def read_inputs(source: Source, mapper: Mapper | None = None) -> Inputs:
    job, model = source.job, model_of(source.job)
    raw = read_data(job.data, source.folder, raw_form(model, job.preprocess), memory_of(job))
    raw.cells.use_workers(mapper)
    return assemble(job, model, raw, source.folder, output=source.output)


def assemble(
    recipe: schema.Recipe,
    model: Model,
    raw: LabelledArray,
    folder: Folder,
    given: Mapping[str, object] | None = None,
    output: Path | None = None,
) -> Inputs:
    check_before_work(recipe, model, raw)
    target = prepare(model, raw, recipe.preprocess)
    tables = Tables(folder, max(memory_of(recipe), 10**9), given or {})
    solver = recipe.solver
    problem = Problem(
        target, (), model=model, settings=Settings(solver.starts, solver.seed, solver.tolerance, solver.max_iterations)
    )
    problem = replace(problem, dimensions=_dimensions(recipe, problem, tables))
    problem = problem.with_loss(metrics={**problem.metrics, **_metrics(problem, tables)})
    candidates = _candidates(recipe, problem)
    if recipe.across:
        candidates = [replace(candidate, across=_across(recipe.across, candidate, tables)) for candidate in candidates]
    candidates = _possible(candidates, sweep=".." in str(recipe.rank))
    study = Study(raw, recipe.preprocess, candidates[-1])
    request, notices = read_request(recipe, study, tables), list(target.data.notices)
    if recipe.align_to and len(candidates) > 1:
        raise InputError(
            "align_to fixes the number of components, so rank cannot be a sweep. Give one rank.", ("align_to",)
        )
    if recipe.align_to:
        reference, notice = read_reference(folder.resolve(recipe.align_to, ("align_to",)), study.problem, output)
        request, notices = replace(request, reference=reference), [*notices, *notice]
    notices += [notice for sheet in tables.opened for notice in sheet.notices]
    detected = {"data": raw.detected} | {dotted(sheet.key): sheet.detected for sheet in tables.opened}
    return Inputs(recipe, study, candidates, request, list(dict.fromkeys(notices)), detected)


def _by_axis(problem: Problem, items: Mapping[str, Any], key: Key) -> dict[int, tuple[Key, Any]]:
    """Look up modes. The second of a pair goes by the name of the first."""
    found: dict[int, tuple[Key, Any]] = {}
    for mode, item in items.items():
        axis = problem.own_axis(mode, (*key, mode))
        if axis in found:
            raise InputError(
                f"{dotted((*key, mode))} names the same mode as {dotted(found[axis][0])}. Keep one.", (*key, mode)
            )
        found[axis] = (*key, mode), item
    return found


def _constraints(
    specs: Mapping[str, ConstraintSpec], key: Key, problem: Problem, tables: Tables
) -> dict[int, Constraint | None]:
    """None stands for a mode that is named and left free."""
    return {
        axis: None if spec == ConstraintSpec() else read_constraint(spec, place, problem.data, axis, tables)
        for axis, (place, spec) in _by_axis(problem, specs, key).items()
    }


def _dimensions(recipe: schema.Recipe, problem: Problem, tables: Tables) -> tuple[Dimension, ...]:
    shared = _constraints(recipe.constraints, ("constraints",), problem, tables)
    dimensions = []
    for name, spec in (recipe.dimensions or {"": schema.Dimension()}).items():
        own = shared | _constraints(spec.constraints, ("dimensions", name, "constraints"), problem, tables)
        dimension = Dimension(name, 1, {axis: constraint for axis, constraint in sorted(own.items()) if constraint})
        if spec.rank == "full" and problem.ways > 2:
            message = f"{dotted(dimension.key)} is 'full', which only a matrix has. Give a number."
            raise InputError(message, dimension.key)
        full = max(1, min(problem.freedom(axis, dimension) for axis in problem.own_axes))
        dimensions.append(replace(dimension, rank=full if spec.rank == "full" else spec.rank))
    names = [name for dimension in dimensions for name in dimension.components]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"dimensions would give two components the name {twice!r}. Rename one.", ("dimensions",))
    return tuple(dimensions)


def _metrics(problem: Problem, tables: Tables) -> dict[int, Any]:
    files = _by_axis(problem, getattr(problem.model.options, "metrics", {}), ("options", "metrics"))
    metrics = {axis: read_metric(file, key, problem.data, axis, tables) for axis, (key, file) in files.items()}
    return {**metrics, 1: metrics[0]} if metrics and problem.paired else metrics


def _candidates(recipe: schema.Recipe, problem: Problem) -> list[Problem]:
    rank, model, modes, key = recipe.rank, problem.model, problem.data.modes, ("rank",)
    if rank is None:
        return [problem]
    if model.reduced_modes == 0:
        if isinstance(rank, list | dict):
            raise InputError(
                f"rank must be one number for {model.name}. Ranks per mode are for the tuckals models.", key
            )
        return [problem.with_rank(number) for number in schema.swept(rank)]
    count = model.reduced_modes or len(modes)
    example = "{" + ", ".join(f"{mode}: 2" for mode in modes[:count]) + "}"
    if isinstance(rank, list) and len(rank) == count == len(modes):
        rank = dict(zip(modes, rank))
    if not isinstance(rank, dict) or len(rank) != count:
        if isinstance(rank, dict):
            _by_axis(problem, rank, key)
        raise InputError(f"rank must name {count} mode(s) for {model.name}. Write it as in {example}.", key)
    ranges = {axis: schema.swept(item) for axis, (_, item) in sorted(_by_axis(problem, rank, key).items())}
    if prod(map(len, ranges.values())) > MOST_CANDIDATES:
        raise InputError(f"rank sweeps more than {MOST_CANDIDATES} models. Narrow the ranges.", key)
    return [problem.with_rank(dict(zip(ranges, ranks))) for ranks in product(*ranges.values())]


def _possible(candidates: list[Problem], *, sweep: bool) -> list[Problem]:
    """A sweep leaves out the ranks that are impossible, as long as one is not."""
    kept, errors = [], []
    for candidate in candidates:
        try:
            check(candidate)
            kept.append(candidate)
        except InputError as error:
            if not sweep:
                raise
            errors.append(error)
    if not kept:
        raise errors[0]
    return kept


def _across(spec: schema.Across, problem: Problem, tables: Tables) -> Across:
    axis = problem.own_axis(spec.mode, ("across", "mode"))
    labels = problem.data.labels[axis]
    if spec.equations:
        return Across(axis, ties.from_equations(spec.equations, problem.components, labels))
    assert spec.matrix is not None
    designs = []
    for dimension in problem.dimensions:
        design = dimension.constraints[axis].design if axis in dimension.constraints else None
        designs += [design or Design(np.eye(len(labels)), labels, labels)] * dimension.rank
    return Across(axis, ties.from_matrix(tables.sheet(spec.matrix, ("across", "matrix")), problem.components, designs))

"""From a job to a study: read all that it names, and refuse whatever cannot go together."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.streamed import Mapper
from mlinc.analysis.request import Request, check_before_work, filled_if_needed, read_request
from mlinc.data.array import LabelledArray
from mlinc.data.limits import default_memory
from mlinc.data.read import read_data
from mlinc.design import across as ties
from mlinc.design.attributes import attached, names_in_use
from mlinc.design.constraint import Constraint, Design
from mlinc.design.read import read_constraint, read_metric
from mlinc.design.record import entered
from mlinc.design.tables import Tables
from mlinc.design.weights import weighted
from mlinc.errors import InputError, Key, Notice, counted, dotted
from mlinc.fitting.chosen_loss import with_loss_of
from mlinc.fitting.combinations import check_combinations
from mlinc.fitting.counting import counted_cells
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
from mlinc.report.request import colour_attributes
from mlinc.solvers.driver import Settings

MOST_CANDIDATES = 2000  # models in a sweep
LEAST_TABLE_MEMORY = 10**9  # a low memory_limit is meant to stream the data, not to refuse their attributes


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
    check_combinations(recipe, model, MODELS)
    return model


def tables_of(recipe: schema.Recipe, folder: Folder, given: Mapping[str, object] | None = None) -> Tables:
    data = recipe.data if isinstance(recipe, schema.Job) else None
    return Tables(folder, max(memory_of(recipe), LEAST_TABLE_MEMORY), given or {}, data)


def read_inputs(source: Source, mapper: Mapper | None = None) -> Inputs:
    job, model, tables = source.job, model_of(source.job), tables_of(source.job, source.folder)
    form = raw_form(model, job.preprocess)
    raw = read_data(job.data, source.folder, form, memory_of(job), names_in_use(job, tables))
    raw.cells.use_workers(mapper)
    return _assemble(job, model, raw, tables, source.output)


def assemble(
    recipe: schema.Recipe, model: Model, raw: LabelledArray, folder: Folder, given: Mapping[str, object] | None = None
) -> Inputs:
    """The inputs for an array that is already read. `given` has the tables that stand in place of files."""
    return _assemble(recipe, model, raw, tables_of(recipe, folder, given), None)


def _assemble(recipe: schema.Recipe, model: Model, raw: LabelledArray, tables: Tables, output: Path | None) -> Inputs:
    raw = filled_if_needed(recipe, raw, memory_of(recipe), paired=model.form.paired)
    check_before_work(recipe, model, raw)
    tables.as_read = dict(zip(raw.modes, raw.labels))
    raw = attached(raw, recipe, tables)
    weights = None
    if recipe.weights:
        raw, weights = weighted(raw, recipe.weights, raw_form(model, recipe.preprocess), tables)
    candidates = _problems(recipe, model, raw, weights, tables)
    study = Study(raw, recipe.preprocess, candidates[-1])
    request, notices = read_request(recipe, study, tables), study.problem.data.standing_notices
    colour_attributes(study.problem, recipe.output.colour)  # only to refuse a wrong one before the fit
    if recipe.align_to and len(candidates) > 1:
        raise InputError(
            "align_to fixes the number of components, so rank cannot be a sweep. Give one rank.", ("align_to",)
        )
    if recipe.align_to:
        reference, notice = read_reference(tables.folder.resolve(recipe.align_to, ("align_to",)), study.problem, output)
        request, notices = replace(request, reference=reference), [*notices, *notice]
    notices += [*raw.attribute_notices, *(notice for sheet in tables.opened.values() for notice in sheet.notices)]
    notices += [*_saturated(study.problem), *_too_few_cells(candidates[0])]
    return Inputs(recipe, study, candidates, request, list(dict.fromkeys(notices)), _detected(study, tables))


def _problems(
    recipe: schema.Recipe, model: Model, raw: LabelledArray, weights: Array | None, tables: Tables
) -> list[Problem]:
    """One for each rank that is possible, the smallest first."""
    solver = recipe.solver
    settings = Settings(solver.starts, solver.seed, solver.tolerance, solver.max_iterations)
    problem = Problem(prepare(model, raw, recipe.preprocess), (), model=model, settings=settings)
    tables.as_read = {**dict(zip(problem.data.modes, problem.data.labels)), **tables.as_read}  # steps may add a mode
    problem = problem.with_loss(metrics={**problem.metrics, **_metrics(problem, tables)})
    problem = with_loss_of(recipe, replace(problem, dimensions=_dimensions(recipe, problem, tables)), weights)
    candidates = _candidates(recipe, _nonnegative(problem) if recipe.nonnegative else problem)
    if recipe.across:
        candidates = [replace(candidate, across=_across(recipe.across, candidate, tables)) for candidate in candidates]
    return _possible(candidates, sweep=".." in str(recipe.rank))


def _detected(study: Study, tables: Tables) -> dict[str, dict[str, Any]]:
    detected = {"data": study.raw.detected} | {dotted(key): sheet.detected for key, sheet in tables.opened.items()}
    for _, constraint in study.problem.constraints:
        if (design := constraint.design or constraint.covariates) and design.formula:
            detected[dotted(constraint.key)] = {"terms": entered(design)}
    return detected


def _saturated(problem: Problem) -> Iterator[Notice]:
    for axis, constraint in problem.constraints:
        if constraint.regressors is None or (problem.across and problem.across.axis == axis):
            continue  # the equations of `across` may need such a design to name their coefficients
        basis, levels = constraint.regressors.span.basis, problem.data.shape[axis]
        contrasts = axis in problem.target.centred and np.abs(basis.T @ np.ones(levels)).max() < 1e-8
        if basis.shape[1] + contrasts >= levels:
            given = "beyond its covariates " if constraint.covariates else ""
            yield Notice(
                "saturated",
                f"The design of {dotted(constraint.key)} spans all {levels:,} levels of mode "
                f"{problem.data.modes[axis]!r}, so {given}it constrains nothing, and its fit is no evidence for it. "
                "Use fewer terms, and no attribute that differs for every level as a category.",
            )


def _too_few_cells(smallest: Problem) -> Iterator[Notice]:
    parameters, cells = smallest.model.parameters(smallest), counted_cells(smallest)
    if parameters >= cells:
        yield Notice(
            "too_few_cells",
            f"The model of rank {smallest.rank_text} has {counted(parameters, 'free parameter')}, and the data have "
            f"only {counted(cells, 'cell')} that count, so a close fit means nothing. Lower the rank, or check that "
            "the data were read as meant.",
        )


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
    constraints: dict[int, Constraint | None] = {}
    for axis, (place, spec) in _by_axis(problem, specs, key).items():
        constraint = read_constraint(spec, place, problem.data, axis, tables).in_metric(problem.metrics.get(axis))
        _require_room(constraint)
        constraints[axis] = None if spec == ConstraintSpec() else constraint
    return constraints


def _require_room(constraint: Constraint) -> None:
    key = constraint.key
    if constraint.basis is not None and not constraint.basis.shape[1]:
        remedy = "Its covariates explain all else; drop one." if constraint.covariates else "Check its columns."
        raise InputError(f"{dotted(key)} allows no loadings but 0. {remedy}", key)
    if constraint.covariates and constraint.nonnegative:
        message = f"{dotted(key)} has Condition(), whose loadings add up to 0, so they cannot be nonnegative."
        raise InputError(f"{message} Drop one of the two.", key)


def _nonnegative(problem: Problem) -> Problem:
    """With no negative loading in any mode of any dimension."""
    free = {axis: Constraint(("nonnegative",)) for axis in problem.own_axes}
    dimensions = [replace(each, constraints={**free, **each.constraints}) for each in problem.dimensions]
    problem = replace(problem, dimensions=tuple(dimensions), nonnegative_core=True)
    problem = problem.with_constraints(lambda _, constraint: replace(constraint, nonnegative=True))
    for _, constraint in problem.constraints:
        _require_room(constraint)
    return problem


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
        design = dimension.constraints[axis].regressors if axis in dimension.constraints else None
        designs += [design or Design(np.eye(len(labels)), labels, labels)] * dimension.rank
    return Across(axis, ties.from_matrix(tables.sheet(spec.matrix, ("across", "matrix")), problem.components, designs))

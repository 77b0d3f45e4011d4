"""The two steps that every model goes through: prepare the array, and fit it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.streamed import Streamed
from mlinc.algebra.tensor import usable_total
from mlinc.data.array import Form, LabelledArray
from mlinc.errors import InputError
from mlinc.fitting.canonical import canonical, normalised
from mlinc.fitting.model import Model
from mlinc.fitting.problem import Problem, Target
from mlinc.fitting.solution import Solution
from mlinc.job.steps import Step
from mlinc.prepare.proximities import mirrored
from mlinc.prepare.workbench import KEEP_ZEROS, Workbench

EXACT = 1e-20  # a share of the total that is left only by rounding


def raw_form(model: Model, steps: Sequence[Step]) -> Form:
    """What is expected of the data before the steps."""
    for step in steps:
        if step.profile_distances:
            return Form()
    symmetrized = any(step.symmetrize for step in steps)
    sparse = model.form.sparse and all(step.name in KEEP_ZEROS for step in steps)
    return Form(model.form.paired or symmetrized, model.form.symmetric, sparse)


def prepare(
    model: Model,
    raw: LabelledArray,
    steps: Sequence[Step],
    known: Mapping[str, Array] | None = None,
    fresh: int | None = None,
) -> Target:
    """Run the steps and the model's own transformation. See `Workbench` for `known` and `fresh`."""
    form = raw_form(model, steps)
    if form.symmetric:
        raw = mirrored(raw)
    bench = Workbench(raw, known or {}, fresh)
    if not any(step.profile_distances for step in steps):
        model.check_array(raw)
    if fresh is None:
        require_observed(raw, paired=form.paired, diagonal=not form.symmetric)
    bench.run(steps)
    model.check_array(bench.array)
    target = model.target(bench)
    if fresh is None and not isinstance(raw.cells, Streamed):
        usable_total(0 if bench.vanished else bench.array.observed_squares)
    return target


def require_observed(array: LabelledArray, *, paired: bool, diagonal: bool = True) -> None:
    """Refuse a level of which nothing is known."""
    if not array.incomplete:
        return
    seen, ways = ~np.isnan(array.values), len(array.shape)
    if paired:
        seen = (seen | seen.mT) & (diagonal | ~np.eye(array.shape[-1], dtype=bool))
    for axis in range(ways - paired):
        if not (known := seen.any(axis=tuple(other for other in range(ways) if other != axis))).all():
            raise array.level_error(axis, int(known.argmin()), "has no observed cell. Fill some in, or remove it.")


def check(problem: Problem) -> None:
    """Refuse a problem that cannot be fitted."""
    for dimension in problem.dimensions:
        for axis in problem.own_axes:
            if problem.freedom(axis, dimension) == 0:
                key = dimension.constraints[axis].key if axis in dimension.constraints else ("preprocess",)
                mode = problem.data.modes[axis]
                raise InputError(
                    f"mode {mode!r} is centred, but allows only a constant. Add a term to its design.", key
                )
    problem.model.check(problem)
    alike = len(problem.dimensions) > 1 and all(problem.space(axis).shared for axis in problem.own_axes)
    if alike and problem.ways == 2 and problem.rank > (most := min(map(problem.room, problem.own_axes))):
        message = f"dimensions all have the same constraints, which allow {most} components and not {problem.rank}."
        raise InputError(f"{message} Lower their ranks, or give them different designs.", ("dimensions",))


def fit(problem: Problem, start: Solution | None = None) -> Solution:
    """From a `start`, the components keep its order and signs as far as the solver does, ready to be aligned."""
    solution = problem.model.solve(problem, start)
    if start is not None:
        return normalised(problem, solution)
    if _may_have_surplus(problem, solution):
        simpler = fit(problem.with_rank(problem.rank - 1))
        if simpler.ss_residual <= EXACT * simpler.ss_total:
            solution = replace(_padded(simpler), names=solution.names)
    return canonical(problem, replace(solution, search=solution.search.without_points()))


def _may_have_surplus(problem: Problem, solution: Solution) -> bool:
    """An exact fit by too many components is arbitrary, so the surplus ones are found and set to 0."""
    plain = not problem.ranks and len(problem.dimensions) == 1 and not problem.across and problem.rank > 1
    return plain and not solution.search.closed_form and solution.ss_residual <= EXACT * solution.ss_total


def _padded(solution: Solution) -> Solution:
    """With one more component, which is 0 throughout."""

    def wider(array: Array, axes: int = 1) -> Array:
        return np.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, 1)] * axes)

    loadings = {axis: wider(matrix) for axis, matrix in solution.loadings.items()}
    weights = None if solution.slice_weights is None else wider(solution.slice_weights)
    core = wider(solution.core, min(solution.core.ndim, 2))
    return replace(solution, core=core, loadings=loadings, slice_weights=weights)


def counted_cells(problem: Problem) -> int:
    """The data's degrees of freedom: the distinct cells that count, less those that centring fixes (Appendix B)."""
    data, target = problem.data, problem.target
    sizes = [size - (axis in target.centred) for axis, size in enumerate(data.shape)]
    slices, levels = int(np.prod(sizes[:-2])), data.shape[-1]
    diagonal = 0
    if data.incomplete and problem.paired:
        diagonal = int(np.isnan(np.einsum("...ii->...i", data.values)).sum())
    if problem.model.form.symmetric:
        pairs = 0 if target.missing_pairs is None else len(target.missing_pairs[0])
        return slices * sizes[-1] * (sizes[-1] + 1) // 2 - pairs - (data.missing + diagonal) // 2
    ignored = slices * levels - diagonal if target.ignore_diagonal else 0
    return slices * sizes[-2] * sizes[-1] - data.missing - ignored


@dataclass(frozen=True)
class Study:
    """A problem together with the raw data behind it, so that samples can be prepared anew."""

    raw: LabelledArray
    steps: Sequence[Step]
    problem: Problem

    def sample(self, axis: int, levels: Array) -> Problem:
        """The problem for these levels of one mode. Attributes and weights follow their levels."""
        problem = self.problem
        assert not isinstance(self.raw.cells, Sparse)
        raw = self.raw.take(self.raw.modes.index(problem.data.modes[axis]), levels)
        metrics = {n: metric[levels] if n == axis else metric for n, metric in problem.given_metrics.items()}
        sample = replace(problem, target=prepare(problem.model, raw, self.steps), given_metrics=metrics)
        sample = sample.with_constraints(lambda n, constraint: constraint.take(levels) if n == axis else constraint)
        check(sample)
        return sample

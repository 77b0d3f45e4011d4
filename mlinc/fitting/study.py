"""From the data as read to the array that a model approximates: for the whole, for samples and for folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import usable_total
from mlinc.data.array import Form, LabelledArray
from mlinc.errors import InputError
from mlinc.fitting.fit import check
from mlinc.fitting.model import Model
from mlinc.fitting.problem import Problem
from mlinc.fitting.specification import Target
from mlinc.job.steps import Step
from mlinc.prepare.distances import warn_of_raw_distances
from mlinc.prepare.empty import leave_out_unobserved, require_observed
from mlinc.prepare.proximities import mirrored
from mlinc.prepare.steps import require_possible, run_step
from mlinc.prepare.workbench import Workbench


def raw_form(model: Model, steps: Sequence[Step]) -> Form:
    """What is expected of the data before the steps."""
    if any(step.profile_distances for step in steps):
        return Form()
    symmetrized = any(step.symmetrize for step in steps)
    return replace(model.form, paired=model.form.paired or symmetrized)


def prepare(
    model: Model,
    raw: LabelledArray,
    steps: Sequence[Step],
    known: Mapping[str, Array] | None = None,
    fresh: int | None = None,
) -> Target:
    """Run the steps and the model's own transformation.

    To score new levels of the axis `fresh`, give the fit's statistics as `known`. The other axes must then have the
    levels that the fit's data had as read.
    """
    require_possible(raw, steps)
    bench = _workbench(model, raw, steps)
    bench.known, bench.fresh = known, fresh
    _run(bench, model, steps)
    target = _finish(bench, model)
    if fresh is None and not raw.cells.streamed:
        usable_total(0 if bench.vanished else bench.array.observed_squares)
    return target


def _workbench(model: Model, raw: LabelledArray, steps: Sequence[Step]) -> Workbench:
    if not any(step.profile_distances for step in steps):
        model.check_array(raw)
    form = raw_form(model, steps)
    bench = Workbench.of(mirrored(raw) if form.symmetric else raw, form)
    bench.missing = raw.missing
    if bench.form.ignore_diagonal:
        bench.ignore_diagonal()
    return bench


def _run(bench: Workbench, model: Model, steps: Sequence[Step], first: int = 0) -> None:
    """Run the steps from the one numbered `first`."""
    for index, step in enumerate(steps[first:], first):
        run_step(bench, index, step)
        if step.profile_distances and model.form.ignore_diagonal:
            bench.ignore_diagonal()
        elif step.profile_distances:
            warn_of_raw_distances(bench, steps[index + 1 :])


def _finish(bench: Workbench, model: Model) -> Target:
    model.check_array(bench.array)
    leave_out_unobserved(bench, ("data",))
    if not bench.deciding and bench.fresh is None and not bench.held:
        require_observed(bench)
    return replace(model.target(bench), history=bench.history)


@dataclass(frozen=True)
class Study:
    """A problem together with the raw data behind it, so that samples and folds can be prepared anew.

    They keep the levels that the main fit kept, whatever its conditions would say of them.
    """

    raw: LabelledArray
    steps: Sequence[Step]
    problem: Problem

    def sample(self, axis: int, levels: Array) -> Problem:
        """The problem for these levels of one mode of the prepared array. Attributes and weights follow them.

        The levels that a step removes, such as a blank, are all there until that step, as they were in the main fit.
        """
        problem, history, bench = self.problem, self.problem.target.history, self._workbench()
        source, kept = history.sources[axis], history.levels[axis]
        if history.sources.count(source) > 1:
            raise InputError(f"the levels of {problem.data.modes[axis]!r} have both a row and a column of distances.")
        bench.take(source, np.concatenate([kept[levels], np.setdiff1d(bench.levels[source], kept)]))
        _run(bench, problem.model, self.steps)
        target = _finish(bench, problem.model)
        usable_total(0 if bench.vanished else bench.array.observed_squares)
        sample = replace(problem, target=replace(target, loss=target.loss.for_sample(problem.loss, axis, levels)))
        sample = sample.with_constraints(lambda n, each: each.for_sample(levels) if n == axis else each)
        metrics = sample.metrics
        sample = sample.with_constraints(lambda n, constraint: constraint.in_metric(metrics.get(n)))
        check(sample)
        return sample

    def fold(self, held: Array) -> tuple[Problem, Array]:
        """The problem prepared without the `held` cells, and those cells on its scale, with NaN in all others.

        `held` has the shape of the prepared array. Of distances between profiles, it is the distances that are held
        out. A held cell that is no observation (it is missing, masked or filled) is NaN too.
        """
        problem, bench = self.problem, self._workbench()
        first = max((index + 1 for index, step in enumerate(self.steps) if step.profile_distances), default=0)
        _run(bench, problem.model, self.steps[:first])
        bench.hold_out(self._before_dropping(held, bench))
        _run(bench, problem.model, self.steps, first)
        target = _finish(bench, problem.model)
        loss = target.loss.for_sample(problem.loss, 0, np.arange(problem.data.shape[0]))
        assert bench.held is not None
        return replace(problem, target=replace(target, loss=loss)), np.where(
            bench.held.cells, bench.held.values, np.nan
        )

    def _workbench(self) -> Workbench:
        bench = _workbench(self.problem.model, self.raw, self.steps)
        bench.known = self.problem.target.statistics
        return bench

    def _before_dropping(self, held: Array, bench: Workbench) -> Array:
        """The held cells, among the levels that the workbench still has."""
        kept = zip(bench.levels, self.problem.target.history.levels)
        cells = np.zeros(bench.array.shape, dtype=bool)
        cells[np.ix_(*(np.searchsorted(present, levels) for present, levels in kept))] = held
        if bench.form.ignore_diagonal:
            cells &= ~np.eye(cells.shape[-1], dtype=bool)
        return cells | cells.mT if bench.form.symmetric else cells

"""From the data as read to the array that a model approximates, for the whole and for samples of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import usable_total
from mlinc.data.array import Form, LabelledArray
from mlinc.fitting.fit import check
from mlinc.fitting.model import Model
from mlinc.fitting.problem import Problem
from mlinc.fitting.specification import Target
from mlinc.job.steps import Step
from mlinc.prepare.proximities import mirrored
from mlinc.prepare.workbench import KEEP_ZEROS, Workbench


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
    if fresh is None and not raw.cells.streamed:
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


@dataclass(frozen=True)
class Study:
    """A problem together with the raw data behind it, so that samples can be prepared anew."""

    raw: LabelledArray
    steps: Sequence[Step]
    problem: Problem

    def sample(self, axis: int, levels: Array) -> Problem:
        """The problem for these levels of one mode. Attributes and weights follow their levels."""
        problem = self.problem
        raw = self.raw.take(self.raw.modes.index(problem.data.modes[axis]), levels)
        target = prepare(problem.model, raw, self.steps)
        sample = replace(problem, target=replace(target, loss=target.loss.for_sample(problem.loss, axis, levels)))
        sample = sample.with_constraints(lambda n, constraint: constraint.take(levels) if n == axis else constraint)
        metrics = sample.metrics
        sample = sample.with_constraints(lambda n, constraint: constraint.in_metric(metrics.get(n)))
        check(sample)
        return sample

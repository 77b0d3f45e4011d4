"""tests.csv: a permutation test of each term and of each design, one mode at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.streamed import Mapper
from mlinc.analysis.blocks import KEY, Scheme, read_schemes
from mlinc.analysis.permutations import ALIKE, in_batches
from mlinc.analysis.term_gaps import ByRegressions
from mlinc.analysis.term_refits import ByRefits
from mlinc.analysis.term_scatter import Scatter, view
from mlinc.analysis.term_statistics import ByGram, LinearModel
from mlinc.analysis.term_wide import ByProfiles
from mlinc.analysis.term_wording import DesignTests, Outcome, Route, Untested
from mlinc.analysis.terms import ALL, Frame, Hypothesis, frames
from mlinc.errors import InputError, dotted
from mlinc.fitting.problem import Problem
from mlinc.job.tests import Permutations

TIED = 1e-7  # values of F that differ by less than this share are equal but for rounding


def read_permutations(problem: Problem, asked: Permutations) -> dict[int, Scheme]:
    """Each tested mode's scheme. Blocks under which none of a mode's terms can move are refused."""
    schemes = read_schemes(problem, asked)
    for scheme in (scheme for scheme in schemes.values() if scheme.restricted):
        own = [each for frame in frames(problem) if frame.axis == scheme.axis for each in frame.hypotheses if each.df]
        if own and not any(hypothesis.can_move(scheme) for hypothesis in own):
            key = *KEY, "whole" if scheme.asked.whole else "within"
            raise InputError(
                f"{dotted(key)} leaves the design of {problem.data.modes[scheme.axis]!r} nothing to test: "
                f"{Untested.FIXED.in_words(scheme)}",
                key,
            )
    return schemes


def term_tests(
    problem: Problem, schemes: Mapping[int, Scheme], mapper: Mapper | None, *, with_losses: bool = False
) -> list[DesignTests]:
    """`with_losses` is for a problem that `permutations.rides_along`: the model's loss for each order comes too."""
    return [_test_design(frame, schemes[frame.axis], mapper, with_losses) for frame in frames(problem)]


def _test_design(frame: Frame, scheme: Scheme, mapper: Mapper | None, with_losses: bool) -> DesignTests:
    route, losses = _route(frame), None
    obstacles = {hypothesis: _obstacle(frame, hypothesis, scheme, route) for hypothesis in frame.hypotheses}
    outcomes = {each: Outcome(each, untested=obstacle) for each, obstacle in obstacles.items() if obstacle}
    if tested := [hypothesis for hypothesis in frame.hypotheses if hypothesis not in outcomes]:
        statistic = ByRefits(frame, tested) if route is Route.REFITS else _pseudo_f(frame, tested)
        if with_losses and isinstance(statistic, ByGram):
            statistic = replace(statistic, loadings=np.asarray(frame.constraint.basis), components=frame.problem.rank)
        work = partial(_of_orders, statistic, scheme)
        values = in_batches(f"Testing {frame.mode}", work, scheme.count, statistic.batch, mapper)
        losses = values[:, -1] if values.shape[1] > len(tested) else None
        tolerance = ALIKE if route is Route.REFITS else TIED
        outcomes |= {each: _outcome(each, column, tolerance) for each, column in zip(tested, values.T)}
    return DesignTests(frame, scheme, route, [outcomes[hypothesis] for hypothesis in frame.hypotheses], losses)


def _of_orders(statistic: Callable[[Array], Array], scheme: Scheme, numbers: range) -> Array:
    return statistic(scheme.orders(numbers))


def _route(frame: Frame) -> Route:
    """Regressions stand in for the model's own fit only under least squares, and with a full metric only
    where all cells count alike. They leave rank, signs and ridge aside, none of which the hypothesis is about.

    Slices with rows of their own differ cell by cell in ways that their loadings do not, so they are refitted too.
    """
    problem = frame.problem
    if problem.target.form.ragged and frame.axis == 0:
        return Route.REFITS
    gaps = not problem.loss.counts_all(problem.data) or problem.loss.weights is not None
    if not problem.loss.least_squares or (gaps and frame.root is not None and frame.root.ndim == 2):
        return Route.REFITS
    return Route.REGRESSIONS


def _pseudo_f(frame: Frame, tested: Sequence[Hypothesis]) -> ByGram | ByProfiles | ByRegressions:
    data = view(frame)
    if frame.wide and isinstance(data, Scatter) and data.profiles is not None:
        return ByProfiles.of(frame, tested, data.profiles)
    directions = [frame.directions(hypothesis.tested, hypothesis.held) for hypothesis in tested]
    model = LinearModel(frame.columns, frame.root, directions, frame.residual_df)
    return ByGram.of(model, data) if isinstance(data, Scatter) else ByRegressions(model, data)


def _obstacle(frame: Frame, hypothesis: Hypothesis, scheme: Scheme, route: Route) -> Untested | None:
    if not frame.terms:
        return Untested.NO_TERMS
    if not hypothesis.df:
        return Untested.ALIASED
    if frame.residual_df <= 0:
        return Untested.SATURATED
    if not hypothesis.can_move(scheme):
        return Untested.FIXED
    inside = hypothesis.term != ALL and any(frame.contains(other, hypothesis.term) for other in frame.terms)
    return Untested.MARGINAL if inside and route is Route.REFITS else None


def _outcome(hypothesis: Hypothesis, values: Array, tolerance: float) -> Outcome:
    """`values` has the statistic of each order, the observed one first."""
    observed = float(values[0])
    if np.isnan(observed):
        return Outcome(hypothesis, untested=Untested.EXACT)
    lower, higher = (observed * (1 + sign * np.copysign(tolerance, observed)) for sign in (-1, 1))
    values = values[~np.isnan(values)]  # an order that turns the term into what is held is no arrangement of it
    reached = values >= lower
    tied = reached & (values <= higher) if observed else reached[:1].sum() / len(values)
    return Outcome(hypothesis, observed, float(reached.mean()), float(np.mean(tied)))

"""How stable? Standard errors and intervals, from resampled levels or resampled residuals.

Only running sums are kept, so memory does not grow with the samples. An interval is therefore a centre plus or
minus a t quantile times a standard error.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.streamed import Mapper
from mlinc.analysis.bootstrap_samples import Outcome, Quantity, Resampler
from mlinc.analysis.request import Request
from mlinc.analysis.resampling import Noise
from mlinc.fitting.solution import Solution
from mlinc.fitting.study import Study
from mlinc.workers import batches

BATCH = 50  # samples that a worker takes at a time
LEVEL = 0.95
SMALLEST_SHARE = 1e-12  # keeps the logit of a perfect fit finite


@dataclass(frozen=True, eq=False)
class Interval:
    """Four arrays of one shape, named as the columns of the tables."""

    estimate: Array
    standard_error: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """With fewer than two good samples, there are no intervals.

    An interval of loadings is the estimate ± `quantile` × the standard error. The 95% region of a level in a plane
    of two components reaches `radius` standard deviations of its `covariances`.
    """

    samples: int
    failures: Mapping[str, int]  # by reason
    intervals: Mapping[Quantity, Interval] = field(default_factory=dict)
    covariances: Mapping[int, Array] = field(default_factory=dict)  # levels × components × components
    angles: Mapping[int, Array] = field(default_factory=dict)  # root mean square turn between two components, degrees
    freedom: float = 0.0
    quantile: float = 0.0
    radius: float = 0.0

    @property
    def failed(self) -> int:
        return sum(self.failures.values())


@dataclass(eq=False)
class Moments:
    """Running sums of the differences from an estimate. With `crossed`, also of their products within a row."""

    estimate: Array
    crossed: bool = False
    count: int = 0
    sums: Array = field(default_factory=lambda: np.zeros(()))
    squares: Array = field(default_factory=lambda: np.zeros(()))

    def add(self, value: Array) -> None:
        difference = value - self.estimate
        self.count += 1
        self.sums, self.squares = self.sums + difference, self.squares + self._squared(difference)

    def _squared(self, values: Array) -> Array:
        return values[:, :, None] * values[:, None] if self.crossed else values**2

    @property
    def bias(self) -> Array:
        return self.sums / self.count

    @property
    def spread(self) -> Array:
        """Variances, or with `crossed` a covariance matrix per row."""
        return (self.squares - self._squared(self.sums) / self.count) / (self.count - 1)


class Tally:
    """All that is kept of the samples."""

    def __init__(self, estimates: Mapping[Quantity, Array]) -> None:
        self.moments = {name: Moments(value, crossed=name[0] == "loadings") for name, value in estimates.items()}
        self.excess = Moments(np.zeros(1))  # of a sample's fit over its population's, in logits
        self.turns: dict[int, Array] = {}  # sums of squared angles

    def add(self, outcome: Outcome) -> None:
        for name, moments in self.moments.items():
            moments.add(outcome.quantities[name])
        self.excess.add(_logit(outcome.quantities["fit", 0]) - _logit(outcome.true_fit))
        for axis, mixing in outcome.mixing.items():
            self.turns[axis] = self.turns.get(axis, 0) + np.arctan2(np.abs(mixing), np.abs(np.diag(mixing))) ** 2


def bootstrap(study: Study, start: Solution, shown: Solution, request: Request, mapper: Mapper | None) -> Bootstrap:
    """`start` is the solution as it was fitted, and `shown` what rotation or alignment has made of it."""
    assert request.analysis.bootstrap is not None
    samples = request.analysis.bootstrap.samples
    noise = Noise.of(study.problem, start) if request.bootstrap_axis is None else None
    resampler = Resampler(study, start, shown, request, noise)
    tally, failures = Tally(resampler.quantities(shown)), Counter[str]()
    for outcome in batches("Bootstrapping", resampler, samples, BATCH, mapper):
        if isinstance(outcome, str):
            failures[outcome] += 1
        else:
            tally.add(outcome)
    if tally.excess.count < 2:
        return Bootstrap(samples, failures)
    return _summary(tally, resampler, Bootstrap(samples, failures))


def _freedom(resampler: Resampler) -> tuple[float, float]:
    """The degrees of freedom of a variance, and the factor by which drawn levels understate it."""
    problem, axis = resampler.study.problem, resampler.axis
    if axis is None:
        assert resampler.noise is not None
        return resampler.noise.freedom, 1.0
    levels = problem.data.shape[axis]
    spent = max(problem.room(axis, dimension) for dimension in problem.dimensions) if resampler.follows_design else 1
    freedom = max(levels - spent, 1)
    return freedom, levels / freedom


def _summary(tally: Tally, resampler: Resampler, counts: Bootstrap) -> Bootstrap:
    from scipy.special import fdtri, stdtrit

    (freedom, widening), count = _freedom(resampler), tally.excess.count
    freedom = 1 / (1 / freedom + 1 / (count - 1))  # few samples make a variance less certain still
    quantile, intervals, covariances = float(stdtrit(freedom, (1 + LEVEL) / 2)), {}, {}
    for (kind, axis), moments in tally.moments.items():
        estimate, variances = moments.estimate, widening * moments.spread
        if moments.crossed:
            covariances[axis], variances = variances, np.einsum("irr->ir", variances)
        error = np.sqrt(variances.clip(0))
        if kind == "fit":
            spread = np.sqrt(widening * tally.excess.spread.clip(0))
            lower, upper = map(_percent, corrected_limits(_logit(estimate), tally.excess.bias, spread, freedom))
            lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)  # whatever the logit's rounding
        elif kind in ("core", "common_core"):
            lower, upper = corrected_limits(estimate, moments.bias, error, freedom)
        else:
            lower, upper = estimate - quantile * error, estimate + quantile * error
        intervals[kind, axis] = Interval(estimate, error, lower, upper)
    angles = {axis: np.degrees(np.sqrt(widening * squares / count)) for axis, squares in tally.turns.items()}
    radius = float(np.sqrt(2 * fdtri(2, freedom, LEVEL)))
    return Bootstrap(counts.samples, counts.failures, intervals, covariances, angles, freedom, quantile, radius)


def corrected_limits(estimate: Array, bias: Array, error: Array, freedom: float) -> tuple[Array, Array]:
    """A t interval around `estimate` − `bias`, which always reaches the estimate.

    Where the bias is so large that equal tails would leave the estimate out, one limit is the estimate itself.
    Less than 2.5% lies beyond it, and the other tail takes the rest of the 5%.
    """
    from scipy.special import stdtr, stdtrit

    near = np.minimum(stdtr(freedom, -np.abs(bias) / error.clip(1e-150)), (1 - LEVEL) / 2)
    toward = np.maximum(stdtrit(freedom, (1 + LEVEL) / 2) * error - np.abs(bias), 0)
    away = np.abs(bias) + stdtrit(freedom, LEVEL + near) * error
    return estimate - np.where(bias > 0, away, toward), estimate + np.where(bias > 0, toward, away)


def _logit(percent: Array | float) -> Array:
    share = np.clip(percent / 100, SMALLEST_SHARE, 1 - SMALLEST_SHARE)
    return np.asarray(np.log(share / (1 - share)))


def _percent(logit: Array) -> Array:
    return np.asarray(50 * (1 + np.tanh(logit / 2)))

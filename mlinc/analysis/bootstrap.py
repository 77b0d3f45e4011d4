"""How stable? Standard errors and intervals, from resampled levels or resampled residuals.

Only running sums are kept, so memory does not grow with the samples. An interval is therefore a centre plus or
minus a t quantile times a standard error.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.streamed import Mapper
from mlinc.analysis.bootstrap_axes import Frames, angles
from mlinc.analysis.bootstrap_draws import Draws, LevelDraws, ResidualDraws
from mlinc.analysis.bootstrap_samples import Outcome, Quantity, Resampler
from mlinc.analysis.request import Request
from mlinc.fitting.solution import Solution
from mlinc.fitting.study import Study
from mlinc.workers import batches

TOLERANCE = 1e-6  # of a sample's fit: far below the variation between samples
BATCH_CELLS = 1 << 20  # of the samples that are held at once: 8 MB
LARGEST_BATCH = 100  # samples; more gain little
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
    """With fewer than two good samples, there are no intervals."""

    samples: int
    failures: Mapping[str, int]  # by reason
    intervals: Mapping[Quantity, Interval] = field(default_factory=dict)
    covariances: Mapping[int, Array] = field(default_factory=dict)  # levels × components × components
    angles: Mapping[int, Array] = field(default_factory=dict)  # the root mean square of `bootstrap_axes.angles`
    freedom: Mapping[Quantity, Array] = field(default_factory=dict)  # of each t quantile, in the estimate's shape

    @property
    def failed(self) -> int:
        return sum(self.failures.values())

    def quantiles(self, axis: int) -> Array:
        """The interval of each of this mode's loadings reaches so many standard errors from the estimate."""
        return _t_quantile(self.freedom["loadings", axis])

    def radii(self, axis: int) -> Array:
        """The 95% region of each level in a plane reaches so many standard deviations of its `covariances`."""
        from scipy.special import fdtri

        return np.asarray(np.sqrt(2 * fdtri(2, self.freedom["loadings", axis].min(axis=1), LEVEL)))


@dataclass(eq=False)
class Moments:
    """Running sums of the differences from an estimate. With `crossed`, also of their products within a row."""

    estimate: Array
    crossed: bool = False
    count: int = 0
    sums: Array = field(default_factory=lambda: np.zeros(()))
    squares: Array = field(default_factory=lambda: np.zeros(()))

    def add(self, values: Array) -> None:
        """`values` has the samples along its first axis."""
        differences = values - self.estimate
        self.count += len(values)
        self.sums, self.squares = self.sums + differences.sum(axis=0), self.squares + self._squares(differences)

    def _squares(self, values: Array) -> Array:
        return np.asarray(np.einsum("sir,siq->irq" if self.crossed else "s...,s...->...", values, values))

    @property
    def bias(self) -> Array:
        return self.sums / self.count

    @property
    def mean_squares(self) -> Array:
        """Like `spread`, but about the estimate and not about the samples' mean."""
        return self.squares / self.count

    @property
    def spread(self) -> Array:
        """Variances, or with `crossed` a covariance matrix per row."""
        return (self.squares - self._squares(self.sums[None]) / self.count) / (self.count - 1)


class Tally:
    """All that is kept of the samples."""

    def __init__(self, estimates: Mapping[Quantity, Array], true_fit: float) -> None:
        self.moments = {name: Moments(value, crossed=name[0] == "loadings") for name, value in estimates.items()}
        self.excess = Moments(_logit(true_fit))  # of a sample's fit over its population's, in logits
        self.turns: dict[int, Array] = {}  # sums of squared angles
        self.failures = Counter[str]()

    def add(self, results: Sequence[Outcome | str]) -> None:
        self.failures.update(result for result in results if isinstance(result, str))
        outcomes = [result for result in results if isinstance(result, Outcome)]
        if not outcomes:
            return
        for name, moments in self.moments.items():
            moments.add(np.array([outcome.quantities[name] for outcome in outcomes]))
        self.excess.add(_logit(np.array([outcome.quantities["fit", 0] for outcome in outcomes])))
        for axis in outcomes[0].mixing:
            turned = angles(np.array([outcome.mixing[axis] for outcome in outcomes]))
            self.turns[axis] = self.turns.get(axis, 0) + (turned**2).sum(axis=0)


def bootstrap(study: Study, start: Solution, shown: Solution, request: Request, mapper: Mapper | None) -> Bootstrap:
    """`start` is the solution as it was fitted, and `shown` what rotation or alignment has made of it."""
    assert request.analysis.bootstrap is not None
    samples, axis = request.analysis.bootstrap.samples, request.bootstrap_axis
    problem = study.problem.eased(TOLERANCE)
    draws: Draws
    if axis is None:
        draws = ResidualDraws.of(problem, start)
    else:
        plots = request.drawn_plots.plots if request.drawn_plots else (np.arange(problem.data.shape[axis])[:, None],)
        draws = LevelDraws(replace(study, problem=problem), start, axis, plots)
    resampler = Resampler(draws, shown, request, Frames.of(problem, shown))
    tally = Tally(resampler.quantities(shown), draws.true_fit)
    size = _batch_size(samples, problem.data.cells.size)
    results = batches("Bootstrapping", resampler, samples, size, mapper)
    while part := list(islice(results, size)):
        tally.add(part)
    if tally.excess.count < 2:
        return Bootstrap(samples, tally.failures)
    return _summary(tally, resampler, samples)


def _batch_size(samples: int, cells: int) -> int:
    """Large enough to share a solver's overhead, and small enough to leave ten batches for the workers."""
    return max(min(max(samples // 10, 4), LARGEST_BATCH, BATCH_CELLS // cells), 1)


def _summary(tally: Tally, resampler: Resampler, samples: int) -> Bootstrap:
    draws, count = resampler.draws, tally.excess.count
    intervals, covariances, freedoms = {}, {}, {}
    for (kind, axis), moments in tally.moments.items():
        of_mode = kind in ("loadings", "coefficients")
        freedom = _freedom(resampler, (kind, axis), count)
        freedoms[kind, axis] = np.broadcast_to(freedom, moments.estimate.shape)
        # Axes that turn move their loadings along an arc, to one side of the estimate. The interval must span that.
        variances = draws.widening * (moments.mean_squares if of_mode and resampler.own_axes else moments.spread)
        if moments.crossed:
            covariances[axis], variances = variances, np.einsum("irr->ir", variances)
        estimate, error = moments.estimate, np.sqrt(variances.clip(0))
        if of_mode:
            lower, upper = estimate - _t_quantile(freedom) * error, estimate + _t_quantile(freedom) * error
        elif kind == "fit":
            lower, upper = map(_percent, _unbiased(_logit(estimate), tally.excess, draws.widening, freedom))
            lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)  # whatever the logit's rounding
        else:
            lower, upper = _unbiased(estimate, moments, draws.widening, freedom)
        intervals[kind, axis] = Interval(estimate, error, lower, upper)
    turns = {axis: np.sqrt(draws.widening * squares / count) for axis, squares in tally.turns.items()}
    return Bootstrap(samples, tally.failures, intervals, covariances, turns, freedoms)


def _freedom(resampler: Resampler, quantity: Quantity, samples: int) -> Array | float:
    """The degrees of freedom of a variance: those of the data behind it, combined with those of the samples."""
    (kind, axis), shown = quantity, resampler.shown
    mode = axis if kind in ("loadings", "coefficients") else None
    if mode == 0 and (rows := resampler.draws.designed_rows):
        return 1 / (1 / (rows.of_loadings() if kind == "loadings" else rows.of_coefficients(shown)) + 1 / (samples - 1))
    if kind == "core":  # along a mode that is not reduced, a slice is as that level's loadings
        mode = next((axis for axis, factor in enumerate(shown.factors) if factor is None), None)
    return 1 / (1 / resampler.draws.freedom(mode) + 1 / (samples - 1))


def _t_quantile(freedom: Array | float) -> Array:
    from scipy.special import stdtrit

    return np.asarray(stdtrit(freedom, (1 + LEVEL) / 2))


def _unbiased(estimate: Array, moments: Moments, widening: float, freedom: Array | float) -> tuple[Array, Array]:
    """Limits that allow for the bias, and for the error with which the samples' mean gives it."""
    variances = widening * moments.spread.clip(0) * (1 + 1 / moments.count)
    return corrected_limits(estimate, moments.bias, np.sqrt(variances), freedom)


def corrected_limits(estimate: Array, bias: Array, error: Array, freedom: Array | float) -> tuple[Array, Array]:
    """A t interval around `estimate` − `bias`, which always reaches the estimate.

    Where the bias is so large that equal tails would leave the estimate out, one limit is the estimate itself.
    Less than 2.5% lies beyond it, and the other tail takes the rest of the 5%.
    """
    from scipy.special import stdtr, stdtrit

    near = np.minimum(stdtr(freedom, -np.abs(bias) / error.clip(1e-150)), (1 - LEVEL) / 2)
    toward = np.maximum(_t_quantile(freedom) * error - np.abs(bias), 0)
    away = np.abs(bias) + stdtrit(freedom, LEVEL + near) * error
    return estimate - np.where(bias > 0, away, toward), estimate + np.where(bias > 0, toward, away)


def _logit(percent: Array | float) -> Array:
    share = np.clip(percent / 100, SMALLEST_SHARE, 1 - SMALLEST_SHARE)
    return np.asarray(np.log(share / (1 - share)))


def _percent(logit: Array) -> Array:
    return np.asarray(50 * (1 + np.tanh(logit / 2)))

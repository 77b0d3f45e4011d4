"""What one more component would gain if all that a model leaves were noise.

Noise of the same shape is made by giving each residual a random sign. That breaks every pattern, and keeps the
missing cells, the unequal variances and the outliers as they are (sign-flip parallel analysis: Hong, Sheng and
Dobriban, 2020). One component of the job's own model, under its designs, is then fitted to several such arrays.

A step from one model to a richer one is measured by F, its gain per parameter over the loss that it leaves per
degree of freedom. F hardly depends on the noise's level or on how many components are out already. It does not
follow the F distribution, since a component seeks out the best direction: on noise it is near 2 for a square matrix,
and nearer 3 for a cube.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.tensor import Dense, Window
from mlinc.design.constraint import Constraint, Design
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.fit import fit
from mlinc.fitting.loss import Loss
from mlinc.fitting.misfit import counted
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.fitting.specification import Dimension
from mlinc.solvers.likelihoods import LeastSquares

LEVEL = 0.01  # the chance that one step on noise passes; a sweep takes several
DOUBT = 0.1  # a step that passes only at this level is worth a warning
SETTLED = 1e-4  # a step that passes even at this level needs no further draws
MARGIN = 1.1  # residuals understate the noisiest levels, and a further component can also split an earlier one
FEWEST_DRAWS = 5
MOST_DRAWS = 20
LARGE = 10**6  # cells, from which the draws differ so little that the fewest will do
SIGN_BITS = 20  # a table of at most 2²⁰ random signs serves an array of any size
FEWEST_UNCLIPPED = 0.5  # Huber's threshold clips less of noise than this; any more is signal
SPIKE_ROUNDS = 5  # of reweighting, after which a fit that holds a spike has nearly all its gain
EXACT = 1e-14  # a share of the total that is left only by rounding
STREAM = 12


@dataclass(frozen=True)
class Step:
    """From a simpler model to a richer one. `gain` and `left` are shares of the total; `freedom` belongs to `left`."""

    gain: float
    left: float
    parameters: int
    freedom: int

    @property
    def testable(self) -> bool:
        return self.parameters > 0 and self.freedom > 0

    @property
    def ratio(self) -> float:
        """F."""
        return (max(self.gain, EXACT**2) / self.parameters) / (max(self.left, EXACT) / self.freedom)

    def gain_at(self, ratio: float) -> float:
        """The gain with which this step would have that F."""
        odds = ratio * self.parameters / self.freedom
        return (self.gain + self.left) * odds / (1 + odds)

    def chance_ratio(self) -> float:
        """The F that so many linear parameters exceed by chance at `LEVEL`."""
        from scipy.special import fdtri

        return float(fdtri(self.parameters, self.freedom, 1 - LEVEL))


class Noise(ABC):
    """Draws of what a step gains on noise, made as they are needed."""

    def __init__(self, problem: Problem) -> None:
        self.settings, self.cells = problem.settings, problem.data.cells.size
        self.draws: list[Step] = []

    @abstractmethod
    def draw(self, generator: np.random.Generator) -> Step:
        """The step on one array of noise."""

    def actual(self) -> Step | None:
        """The same step on the residuals as they are, if it can be taken."""
        return None

    def limits(self, step: Step) -> tuple[float, float]:
        """The F above which `step` passes, and that above which it is in doubt.

        More noise is drawn only while the verdict is open.
        """
        most = FEWEST_DRAWS if self.cells > LARGE else MOST_DRAWS
        for count in range(FEWEST_DRAWS, most + 1):
            while len(self.draws) < count:
                self.draws.append(self.draw(self.settings.generator(STREAM, len(self.draws))))
            typical, doubt, limit, settled = _exceeded(step, self.draws[:count], [0.5, DOUBT, LEVEL, SETTLED])
            if not typical < step.ratio < settled:
                break
        return limit, doubt


class FlippedResiduals(Noise):
    """Noise like the residuals of `solution`, or like the data if that is None, and what `probe` gains on it."""

    def __init__(self, probe: Problem, solution: Solution | None) -> None:
        super().__init__(probe)
        if not probe.paired:
            probe = probe.with_cells(probe.data.cells.filled_if_small())
        self.solution = solution and replace(solution, search=solution.search.without_points())
        self.probe = probe.with_settings(starts=1, tolerance=1e-4, max_iterations=40).with_loss(ridge=0.0)

    def draw(self, generator: np.random.Generator) -> Step:
        return self._fitted(Signs.drawn(self.probe, generator))

    def actual(self) -> Step | None:
        """The residuals of a sparse array are too many to be formed."""
        return None if self.probe.data.cells.sparse else self._fitted(None)

    def _fitted(self, signs: "Signs | None") -> Step:
        problem = self._on_residuals(signs)
        parameters = problem.model.parameters(problem)
        if problem.loss.least_squares:
            found = problem.model.solve(problem, None)
            gain = 1 - found.ss_residual / found.ss_total
        else:
            gain = max(_robust_gain(problem), _gain_on_spikes(problem))
        return Step(gain, 1 - gain, parameters, counted_cells(problem) - parameters)

    def _on_residuals(self, signs: "Signs | None") -> Problem:
        """New signs undo any centring. A sparse array keeps its zeros, so only its listed cells have residuals."""
        probe, solution, cells = self.probe, self.solution, self.probe.data.cells
        if signs and cells.sparse:
            listed = cast(Sparse, cells)
            left = listed.values
            if solution is not None and solution.diagonal:
                left = left - listed.model_at_cells(solution.core, list(solution.loadings.values()))
            cells = replace(listed, values=left * signs.at(listed.cells))
        else:
            cells = probe.data.tensor if solution is None or solution.completed is None else Dense(solution.completed)
            cells = cells.mapped(partial(_flipped, probe.loss, solution and replace(solution, completed=None), signs))
        target = replace(probe.target, data=replace(probe.data, cells=cells), centred=frozenset())
        return replace(probe, target=target).with_loss(missing_pairs=None)


@dataclass(frozen=True)
class Signs:
    """A random sign for each cell, which does not depend on how the array is cut into blocks.

    Each level has a random key, and the sum of a cell's keys picks its sign from `table`. The two modes of a pair
    share their keys, so that a cell and its mirror image keep their relation. Their diagonal keeps its sign, as
    noise tends to add to it.
    """

    keys: list[Array]
    table: Array
    paired: bool

    @classmethod
    def drawn(cls, problem: Problem, generator: np.random.Generator) -> "Signs":
        size = 1 << min(SIGN_BITS, problem.data.cells.size.bit_length() + 1)
        keys = [generator.integers(size, size=levels, dtype=np.int32) for levels in problem.data.shape]
        if problem.paired:
            keys[-1] = keys[-2]
        return cls(keys, 2 * generator.integers(2, size=size, dtype=np.int8) - 1, problem.paired)

    def at(self, cells: tuple[Array, ...]) -> Array:
        """`cells` has the levels on each axis, as arrays that broadcast."""
        signs = self.table[sum(keys[levels] for keys, levels in zip(self.keys, cells)) % len(self.table)]
        return np.where(cells[-2] == cells[-1], 1, signs) if self.paired else np.asarray(signs)

    def of_block(self, where: Window) -> Array:
        return self.at(np.ix_(*(np.arange(len(keys))[part] for keys, part in zip(self.keys, where))))


def _exceeded(step: Step, draws: Sequence[Step], chances: Sequence[float]) -> list[float]:
    """The F that a further draw exceeds with each chance, by Student's prediction interval for log F.

    A step with fewer parameters or degrees of freedom than the probe varies more, as their F distributions do.
    """
    from scipy.special import stdtrit

    if not draws[0].testable:
        return [step.chance_ratio()] * len(chances)
    logs, count = np.log([draw.ratio for draw in draws]), len(draws)
    reach = -stdtrit(count - 1, chances) * logs.std(ddof=1) * (1 + 1 / count) ** 0.5
    widening = max(1.0, step.chance_ratio() / draws[0].chance_ratio())
    return list(MARGIN * widening * np.exp(np.minimum(logs.mean() + reach, 100)))


def _robust_gain(problem: Problem) -> float:
    """The share of Huber's loss that the probe gains, to second order, which takes one fit instead of many.

    That is its least-squares gain on the clipped residuals, over the share of the cells that were not clipped.
    """
    likelihood, (values, weights) = problem.loss.likelihood, problem.loss.as_cells(problem.data.values)
    nothing, counts = np.zeros_like(values), weights > 0
    slopes, curvatures = likelihood.derivatives(values, nothing, weights)
    clipped = np.divide(slopes, weights, out=np.full(values.shape, np.nan), where=counts)
    squares = problem.with_values(clipped).with_loss(likelihood=LeastSquares())
    found = squares.model.solve(squares, None)
    unclipped = max(float(np.mean(curvatures[counts] == weights[counts])), FEWEST_UNCLIPPED)
    return float((found.ss_total - found.ss_residual) / unclipped / likelihood.losses(values, nothing, weights).sum())


def _gain_on_spikes(problem: Problem) -> float:
    """The share of Huber's loss that the probe gains by going for the wildest cells, as least squares does.

    A spike's loss grows with its size, and in a small array a component can take all of it.
    """
    squares = problem.with_loss(likelihood=LeastSquares())
    found = fit(problem.with_settings(max_iterations=SPIKE_ROUNDS), squares.model.solve(squares, None))
    values, weights = problem.loss.as_cells(problem.data.values)
    return float(1 - found.ss_residual / problem.loss.likelihood.losses(values, np.zeros_like(values), weights).sum())


def _flipped(loss: Loss, solution: Solution | None, signs: Signs | None, block: Array, where: Window) -> Array:
    if solution is not None:
        block = counted(loss, solution, block, where) - solution.fitted(where)
    return block if signs is None else block * signs.of_block(where)


def one_component(problem: Problem, solution: Solution, held: Collection[int]) -> Problem:
    """The probe for a further component. It may take any sign, since it can be a correction to the others.

    Where each mode has its own rank, those that are `held` do not grow. There the probe has only the directions
    that `solution` has.
    """
    growing = [axis for axis in problem.ranks if axis not in held]
    single = replace(problem, across=None, nonnegative_core=False).with_rank(dict.fromkeys(growing, 1) or 1)
    constraints = {axis: Constraint(given.key, given.design, given.excluded) for axis, given in single.constraints}
    for axis in held:
        design = Design(solution.loadings[axis], solution.names[axis], solution.names[axis])
        constraints[axis] = Constraint(("rank",), design)
    linear = {axis: constraint for axis, constraint in constraints.items() if constraint.linear}
    return replace(single, dimensions=(Dimension("", 1, linear),))

"""PARAFAC2's inequalities, by the method of multipliers (Nocedal and Wright, 2006, chapter 17).

A column x, scaled to length 1, is to lie in a cone: non-negative, monotone, or rising and then falling. The loss gets

    μ (‖y − Π y‖² − ‖λ‖²),    y = x + λ,

where Π projects on the cone. That is smooth, so L-BFGS can minimise it. Whenever it nearly has, λ becomes y − Π y.
Once λ stops moving, x lies in the cone. Unlike a projection after each step, this leaves the cross-products of the
shifting mode exactly equal throughout.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlinc.algebra.products import Array
from mlinc.solvers.driver import LOSS_NOISE, Layout
from mlinc.solvers.quasi_newton import Evaluation, Objective, Preconditioner, QuasiNewton
from mlinc.solvers.shapes import Shape

PERIOD = 5  # steps between updates of λ, each of which costs an evaluation
SETTLED = 0.01  # λ is updated once a step gains less than this share of the violation
PROGRESS = 0.25  # a violation that falls by less than this from one update to the next calls for a stiffer penalty
FIRST_STIFFNESS = 4.0  # under a softer penalty, a start can give up its signs before λ has grown
STIFFENING = 2.0
SOFTENING = 0.8  # the most by which μ follows a shrinking component in one update, as λ grows in step
STIFFEST = 1e4  # μ over the component's sum of squares; beyond it the steps become too short
FAINTEST = 1e-8  # a share of the total, which a vanishing component is taken to have, so that its μ is not 0


@dataclass(frozen=True, eq=False)
class Cone:
    """Where the columns of a matrix may lie. A `shape` holds within each of the `runs`, which list rows in order."""

    nonnegative: bool
    shape: Shape | None = None
    runs: Sequence[Array] = ()

    @classmethod
    def along(cls, nonnegative: bool, shape: Shape | None, present: Array) -> "Cone":
        """For a stack of slices, of whose rows only those that are `present` (slices × rows) exist."""
        if shape is None:
            return cls(nonnegative)
        runs = [k * len(rows) + shape.order[rows[shape.order]] for k, rows in enumerate(present)]
        return cls(nonnegative, shape, runs)

    @cached_property
    def _places(self) -> tuple[Array, Array, Array]:
        """For all runs in turn: each row, its run, and its place in that run."""
        counts = [len(run) for run in self.runs]
        places = np.concatenate([np.arange(count) for count in counts])
        return np.concatenate(self.runs), np.repeat(np.arange(len(counts)), counts), places

    def rises(self, matrices: Array) -> Array:
        """Starts × runs × rank: over how many rows the nearest column of this shape rises before it falls."""
        rises = np.zeros((len(matrices), len(self.runs), matrices.shape[2]))
        if self.shape is None or self.shape.kind == "decreasing":
            return rises
        for start, run, r in np.ndindex(rises.shape):
            count = len(self.runs[run])
            if self.shape.kind == "unimodal":
                column, own = matrices[start, self.runs[run], r], Shape("unimodal", np.arange(count))
                count = int(own.nearest(column, np.ones(count), nonnegative=self.nonnegative).argmax()) + 1
            rises[start, run, r] = count
        return rises

    def nearest(self, matrices: Array, rises: Array) -> Array:
        """The projection of starts × rows × rank, whose entries are of order 1, with the peaks held in place."""
        if self.shape is not None:
            matrices = self._isotonic(np.nan_to_num(matrices, posinf=0, neginf=0), rises)
        return np.maximum(matrices, 0) if self.nonnegative else matrices

    def _isotonic(self, matrices: Array, rises: Array) -> Array:
        """One regression serves all: falling stretches are negated, and each is raised above the one before."""
        from scipy.optimize import isotonic_regression

        rows, runs, places = self._places
        falling = places >= rises.mT[:, :, runs]
        signs, columns = np.where(falling, -1.0, 1.0), matrices.mT[:, :, rows]
        stretches = 2 * (np.arange(columns[..., 0].size).reshape(*columns.shape[:2], 1) * len(self.runs) + runs)
        values = (signs * columns).ravel()
        blocks = isotonic_regression(values + (stretches + falling).ravel() * 3 * np.abs(values).max()).blocks
        counts = np.diff(blocks)
        means = np.repeat(np.add.reduceat(values, blocks[:-1]) / counts, counts)  # anew, as the raise cost digits
        fitted = matrices.copy()
        fitted.mT[:, :, rows] = signs * means.reshape(signs.shape)
        return fitted


class Pull(NamedTuple):
    """The state of one cone, per start: λ (rows × rank), μ (1 × rank), and `Cone.rises`."""

    shifts: Array
    weights: Array
    rises: Array


class Standing(NamedTuple):
    """How a point stands to its cones: per cone, y and y − Π y; and the components' sums of squares."""

    shifted: list[Array]
    excess: list[Array]
    sizes: Array  # starts × 1 × rank


Penalised = Callable[[Array, Sequence[Pull]], tuple[Evaluation, Standing]]


@dataclass(frozen=True, eq=False)
class Bounds:
    """The cones of a problem, and the rows of each. A point is its parameters, its stiffness, and each `Pull`."""

    cones: Sequence[Cone]
    rows: Sequence[int]
    rank: int
    parameters: int

    @cached_property
    def layout(self) -> Layout:
        heights = [height for cone, rows in zip(self.cones, self.rows) for height in (rows, 1, len(cone.runs))]
        return Layout([(self.parameters,), (), *((height, self.rank) for height in heights)])

    def points(self, parameters: Array, columns: Sequence[Array], sizes: Array) -> Array:
        """Points with no multipliers yet. `columns` has each cone's matrices."""
        pulls = [
            Pull(0 * each, FIRST_STIFFNESS * (sizes + FAINTEST), cone.rises(each))
            for cone, each in zip(self.cones, columns)
        ]
        return self.join(parameters, np.full(len(parameters), FIRST_STIFFNESS), pulls)

    @staticmethod
    def join(parameters: Array, stiffness: Array, pulls: Sequence[Pull]) -> Array:
        return Layout.join([parameters, stiffness, *(part for pull in pulls for part in pull)])

    def split(self, points: Array) -> tuple[Array, Array, list[Pull]]:
        parameters, stiffness, *parts = self.layout.split(points)
        return parameters, stiffness, [Pull(*parts[n : n + 3]) for n in range(0, len(parts), 3)]


class _Descent(QuasiNewton):
    """L-BFGS that uses one preconditioner `reuse` times, and whose loss may change."""

    def __init__(self, objective: Objective, points: Array, reuse: int) -> None:
        self.reuse, self.in_store = reuse, list[Preconditioner]()
        super().__init__(objective, points)

    def _direction(self, precondition: Preconditioner) -> Array:
        self.in_store = self.in_store or [precondition] * self.reuse
        return super()._direction(self.in_store.pop())

    def keep(self, starts: Array) -> None:
        super().keep(starts)
        self.in_store = []

    def renew(self, starts: Array) -> None:
        """Go on under a loss that has changed for these starts. Its curvature has not, so the memory is kept."""
        (loss, self.gradient, precondition), self.in_store = self.objective(self.point), []
        self.loss, self.length = np.where(starts, loss, self.loss), np.where(starts, 1.0, self.length)
        self.direction = np.where(starts[:, None], self._direction(precondition), self.direction)


class Multipliers:
    """A `Stepper` for a loss with cones. Its loss is the penalised one, which rises a little with each update of λ."""

    def __init__(self, penalised: Penalised, bounds: Bounds, reuse: int, points: Array) -> None:
        self.penalised, self.bounds, self.steps = penalised, bounds, 0
        parameters, self.stiffness, self.pulls = bounds.split(points.copy())
        self.violation, self.last_violation = np.zeros(len(points)), np.full(len(points), np.inf)
        self.descent = _Descent(self._objective, parameters, reuse)
        self._publish(np.ones(len(points), bool))

    def _objective(self, parameters: Array) -> Evaluation:
        evaluation, self.standing = self.penalised(parameters, self.pulls)
        return evaluation

    def _publish(self, current: Array) -> None:
        """`current` marks the starts whose last evaluation was at their point. The violation is μ ‖x − Π y‖².

        Far outside the cones the penalised loss can be anything, even negative, and must not pass for a good fit.
        """
        pairs = zip(self.pulls, self.standing.excess)
        parts = [(pull.weights * (excess - pull.shifts) ** 2).sum(axis=(1, 2)) for pull, excess in pairs]
        self.violation = np.where(current, np.sum(parts, axis=0), self.violation)
        self.point = self.bounds.join(self.descent.point, self.stiffness, self.pulls)
        self.loss = np.maximum(self.descent.loss, self.violation)

    def step(self, slack: Array | float = 0) -> Array:
        before = self.descent.point
        gain = self.descent.step(slack)
        self.steps += 1
        self._publish(moved := (self.descent.point != before).any(axis=1))
        violation = self.violation
        due = (gain < SETTLED * violation) & (moved | (gain < LOSS_NOISE))  # a failed trial says nothing of the point
        if self.steps % PERIOD == 0 and due.any():
            self._update(due)
            self.descent.renew(due)
            self._publish(due)
        return np.asarray(np.maximum(gain, violation))

    def _update(self, due: Array) -> None:
        stalled = due & (self.violation > PROGRESS * self.last_violation)
        self.stiffness[stalled] = np.minimum(STIFFENING * self.stiffness[stalled], STIFFEST)
        self.last_violation[due] = self.violation[due]
        shifted, excesses, sizes = self.standing
        wanted = self.stiffness[due, None, None] * (sizes[due] + FAINTEST)
        for cone, pull, columns, excess in zip(self.bounds.cones, self.pulls, shifted, excesses):
            weights = np.maximum(wanted, SOFTENING * pull.weights[due])
            pull.shifts[due] = excess[due] * pull.weights[due] / weights
            pull.weights[due], pull.rises[due] = weights, cone.rises(columns[due])

    def keep(self, starts: Array) -> None:
        self.descent.keep(starts)
        self.pulls = [Pull(*(part[starts] for part in pull)) for pull in self.pulls]
        for name in ("point", "loss", "stiffness", "violation", "last_violation"):
            setattr(self, name, getattr(self, name)[starts])

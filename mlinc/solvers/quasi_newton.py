"""Limited-memory BFGS on a batch of starts, with a model's least-squares step as its preconditioner.

SciPy's version takes neither a preconditioner nor a batch, and both matter here: the first step is
already the one that alternating least squares would take, and twenty small starts cost about two.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.solvers.driver import Method

MEMORY = 10

# Multiplies by an approximate inverse Hessian, whose range obeys the linear constraints.
Preconditioner = Callable[[Array], Array]
Evaluation = tuple[Array, Array, Preconditioner]  # with the losses and the gradients
Objective = Callable[[Array], Evaluation]


def quasi_newton(objective: Objective, cells: int, size: int) -> Method:
    return Method(partial(QuasiNewton, objective), cells, size)


def ridged(normal: Array, share: float = 1e-12) -> Array:
    """Normal matrices, made safe to invert."""
    size = normal.trace(0, -2, -1)[..., None, None]
    return np.asarray(normal + (share * size + 1e-100) * np.eye(normal.shape[-1]))


class QuasiNewton:
    """One evaluation a step: a start whose trial fails shortens it, while the others go on."""

    def __init__(self, objective: Objective, points: Array) -> None:
        self.objective, self.point = objective, points
        self.loss, self.gradient, precondition = objective(points)
        self.length = np.ones(len(points))
        self.pairs: list[tuple[Array, Array, Array]] = []  # move, change of gradient, 1 / their product
        self.direction = self._direction(precondition)

    def step(self, slack: Array | float = 0) -> Array:
        move = self.length[:, None] * self.direction
        slope = np.vecdot(move, self.gradient)
        loss, gradient, precondition = self.objective(self.point + move)
        better = (loss <= self.loss + slack + 1e-4 * np.minimum(slope, 0)) & np.isfinite(gradient).all(axis=1)
        gain: Array = np.where(better, np.maximum(self.loss - loss, -slope / 2), np.abs(slope))
        shorter = np.nan_to_num(slope / (2 * (slope + self.loss - loss))).clip(0.1, 0.5)
        self.length = np.where(better, 1.0, self.length * shorter)
        if not better.any():
            return gain
        taken = better[:, None]
        move, turn = np.where(taken, move, 0), np.where(taken, gradient - self.gradient, 0)
        curvature = np.vecdot(move, turn)
        convex = curvature > 1e-12 * np.abs(slope)
        self.pairs = [*self.pairs[1 - MEMORY :], (move, turn, np.where(convex, 1 / curvature, 0)[:, None])]
        self.point, self.loss = self.point + move, np.where(better, np.minimum(loss, self.loss), self.loss)
        self.gradient = np.where(taken, gradient, self.gradient)
        direction = self._direction(precondition)
        # Where the loss curves downward, the quadratic model says nothing: take a longer step than the last.
        longer = np.sqrt(4 * np.vecdot(move, move) / (np.vecdot(direction, direction) + 1e-300)).clip(1, 1e6)
        self.length = np.where(better & ~convex, longer, self.length)
        self.direction = np.where(taken, direction, self.direction)
        left = -np.vecdot(self.direction, self.gradient) / 2
        return np.where(better & convex & (left >= 0) & (1000 * left < gain), left, gain)  # saves a last evaluation

    def _direction(self, precondition: Preconditioner) -> Array:
        """The two-loop recursion, with a step no longer than the point itself."""
        vector, weights = -self.gradient, []
        for move, turn, inverse in reversed(self.pairs):
            weights.append(inverse * np.vecdot(move, vector)[:, None])
            vector -= weights[-1] * turn
        vector = precondition(vector)
        for (move, turn, inverse), weight in zip(self.pairs, reversed(weights)):
            vector += (weight - inverse * np.vecdot(turn, vector)[:, None]) * move
        excess = np.sqrt(np.vecdot(vector, vector) / (np.vecdot(self.point, self.point) + 1e-300))
        return np.asarray(vector / np.maximum(excess, 1)[:, None])

    def keep(self, starts: Array) -> None:
        for name in ("point", "loss", "gradient", "length", "direction"):
            setattr(self, name, getattr(self, name)[starts])
        self.pairs = [(move[starts], turn[starts], inverse[starts]) for move, turn, inverse in self.pairs]

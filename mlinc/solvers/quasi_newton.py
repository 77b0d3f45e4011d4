"""Limited-memory BFGS on a batch of starts (Nocedal and Wright, 2006, section 7.2).

The initial inverse Hessian is not a multiple of the identity, but the model's own least-squares step. SciPy's
version takes neither such a preconditioner nor a batch, and both matter here: the first step is already the one that
alternating least squares would take, and twenty small starts cost about two.

Points, gradients and directions are starts × parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mlinc.algebra.products import Array
from mlinc.solvers.driver import Method

MEMORY = 10  # pairs kept, within the 3 to 20 that Nocedal and Wright advise
SUFFICIENT_DECREASE = 1e-4  # their constant for the Armijo condition
VECTORS_HELD = 2 * MEMORY + 4  # per start, each as long as a point
SUPERLINEAR = 1000  # if the gain still to come is this much smaller than the last, it is trusted without a trial

# Multiplies by an approximate inverse Hessian, whose range obeys the linear constraints.
Preconditioner = Callable[[Array], Array]
Evaluation = tuple[Array, Array, Preconditioner]  # the losses, the gradients, and the preconditioner there
Objective = Callable[[Array], Evaluation]


def quasi_newton(objective: Objective, cells: int, size: int) -> Method:
    return Method(partial(QuasiNewton, objective), cells, size)


def ridged(normal: Array, share: float = 1e-12) -> Array:
    """Normal matrices with a `share` of their trace added to the diagonal, which makes them safe to invert."""
    size = normal.trace(0, -2, -1)[..., None, None]
    return np.asarray(normal + (share * size + 1e-100) * np.eye(normal.shape[-1]))


class Pair(NamedTuple):
    """A step s, the change y of the gradient, and ρ = 1 / s′y. A start that is to skip the pair has ρ = 0."""

    s: Array
    y: Array
    rho: Array


class QuasiNewton:
    """One evaluation a step: a start whose trial fails shortens it, while the others go on."""

    def __init__(self, objective: Objective, points: Array) -> None:
        self.objective, self.point = objective, points
        self.loss, self.gradient, precondition = objective(points)
        self.length = np.ones(len(points))
        self.pairs: list[Pair] = []
        self.direction = self._direction(precondition)

    def step(self, slack: Array | float = 0) -> Array:
        s = self.length[:, None] * self.direction
        slope = np.vecdot(s, self.gradient)
        loss, gradient, precondition = self.objective(self.point + s)
        accepted = loss <= self.loss + slack + SUFFICIENT_DECREASE * np.minimum(slope, 0)
        accepted &= np.isfinite(gradient).all(axis=1)
        gain: Array = np.where(accepted, np.maximum(self.loss - loss, -slope / 2), np.abs(slope))
        # Backtrack to the minimum of the parabola through both losses, within the usual safeguards.
        shorter = np.nan_to_num(slope / (2 * (slope + self.loss - loss))).clip(0.1, 0.5)
        self.length = np.where(accepted, 1.0, self.length * shorter)
        if not accepted.any():
            return gain

        rows = accepted[:, None]
        s, y = np.where(rows, s, 0), np.where(rows, gradient - self.gradient, 0)
        curvature = np.vecdot(s, y)
        convex = curvature > 1e-12 * np.abs(slope)
        self.pairs = [*self.pairs[1 - MEMORY :], Pair(s, y, np.where(convex, 1 / curvature, 0)[:, None])]
        self.point, self.loss = self.point + s, np.where(accepted, np.minimum(loss, self.loss), self.loss)
        self.gradient = np.where(rows, gradient, self.gradient)

        direction = self._direction(precondition)
        # Where the loss curves downward, the quadratic model says nothing: go at least twice as far as last time.
        longer = np.sqrt(4 * np.vecdot(s, s) / (np.vecdot(direction, direction) + 1e-300)).clip(1, 1e6)
        self.length = np.where(accepted & ~convex, longer, self.length)
        self.direction = np.where(rows, direction, self.direction)
        to_come = -np.vecdot(self.direction, self.gradient) / 2
        return np.where(accepted & convex & (to_come >= 0) & (SUPERLINEAR * to_come < gain), to_come, gain)

    def _direction(self, precondition: Preconditioner) -> Array:
        """The two-loop recursion (their algorithm 7.4), with a step no longer than the point itself."""
        vector, alphas = -self.gradient, []
        for s, y, rho in reversed(self.pairs):
            alphas.append(rho * np.vecdot(s, vector)[:, None])
            vector -= alphas[-1] * y
        vector = precondition(vector)
        for (s, y, rho), alpha in zip(self.pairs, reversed(alphas)):
            vector += (alpha - rho * np.vecdot(y, vector)[:, None]) * s
        excess = np.sqrt(np.vecdot(vector, vector) / (np.vecdot(self.point, self.point) + 1e-300))
        return np.asarray(vector / np.maximum(excess, 1)[:, None])

    def keep(self, starts: Array) -> None:
        for name in ("point", "loss", "gradient", "length", "direction"):
            setattr(self, name, getattr(self, name)[starts])
        self.pairs = [Pair(s[starts], y[starts], rho[starts]) for s, y, rho in self.pairs]

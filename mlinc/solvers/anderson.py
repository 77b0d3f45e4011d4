"""Anderson acceleration of alternating least squares (Anderson, 1965; in the form of Walker and Ni, 2011).

An ALS sweep is a map x → g(x) whose fixed points are the optima, and f(x) = g(x) − x is its residual. From the
last few differences ΔG of g and ΔF of f, the next sweep starts at

    g(x) − ΔG γ,    where γ minimises ‖f(x) − ΔF γ‖.

That point is kept only if the loss has not risen after its sweep, so the method is as safe as ALS itself.
"""

from collections.abc import Callable

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import solved

# Maps any points (starts × parameters) to feasible ones and their losses. From a feasible point, no loss rises.
Sweep = Callable[[Array], tuple[Array, Array]]

MEMORY = 6  # differences kept; older ones are nearly dependent on these, and only make γ ill-conditioned
RIDGE = 1e-10  # relative to the diagonal of ΔF′ΔF; enough to solve for γ when two differences coincide
LONGEST_EXTRAPOLATION = 2.0  # in units of the last move; longer ones are mostly rejected


class Anderson:
    """A batch of starts. `point` is starts × parameters, and the two histories are starts × MEMORY × parameters."""

    def __init__(self, sweep: Sweep, points: Array) -> None:
        self.sweep = sweep
        self.point, self.loss = sweep(points)
        self.residual = self.point - points
        self.trial = self.point
        self.restarted = np.ones(len(points), bool)  # whether the trial is the point itself, as in plain ALS
        self.extrapolation = np.ones(len(points))
        self.image_differences = np.zeros((len(points), MEMORY, points.shape[1]))
        self.residual_differences = np.zeros_like(self.image_differences)
        self.steps = 0

    def step(self, slack: Array | float = 0) -> Array:
        image, loss = self.sweep(self.trial)
        accepted = loss <= self.loss + slack
        # A plain sweep that gains nothing shows convergence. A failed acceleration shows nothing.
        gain = np.where(accepted, self.loss - loss, np.where(self.restarted, 0.0, np.nan))
        residual, move = image - self.trial, image - self.point
        oldest = self.steps % MEMORY
        self.image_differences[:, oldest] = move
        self.residual_differences[:, oldest] = residual - self.residual
        self.steps += 1
        self.restarted = rejected = ~accepted
        if rejected.any():  # forget the past, and go on from the best point
            self.image_differences[rejected] = self.residual_differences[rejected] = move[rejected] = 0
            image[rejected], residual[rejected] = self.point[rejected], self.residual[rejected]
            loss[rejected] = self.loss[rejected]
            self.extrapolation[rejected] = 1
        self.point, self.residual, self.loss = image, residual, np.minimum(loss, self.loss)
        self.trial = image + self._acceleration(move)
        return gain

    def _acceleration(self, move: Array) -> Array:
        """−ΔG γ, cut to the length of the point itself.

        It aims at any fixed point, saddles too. Where it would go against the sweep, the last `move` is
        extrapolated instead, by a length that grows while that succeeds (Bro's line search for PARAFAC).
        """
        normal = self.residual_differences @ self.residual_differences.mT
        diagonal = np.einsum("smm->sm", normal)
        diagonal += RIDGE * diagonal + 1e-300
        gamma = solved(normal, self.residual_differences @ self.residual[:, :, None])
        step = -(gamma.mT @ self.image_differences)[:, 0]
        backward = np.vecdot(step + self.residual, self.residual) < 0
        if backward.any():
            step[backward] = self.extrapolation[backward, None] * move[backward]
            self.extrapolation[backward] = np.minimum(LONGEST_EXTRAPOLATION, 1.2 * self.extrapolation[backward])
        excess = np.sqrt(np.vecdot(step, step) / np.vecdot(self.point, self.point))
        return np.where(np.isfinite(excess)[:, None], step / np.maximum(excess, 1)[:, None], 0)

    def keep(self, starts: Array) -> None:
        state = "point", "loss", "residual", "trial", "restarted", "extrapolation"
        for name in (*state, "image_differences", "residual_differences"):
            setattr(self, name, getattr(self, name)[starts])

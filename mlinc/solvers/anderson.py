"""Anderson acceleration of alternating least squares, under a guard that keeps the loss falling."""

from collections.abc import Callable

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import solved

# Maps any points to feasible ones and their losses. From a feasible point, the loss does not rise.
Sweep = Callable[[Array], tuple[Array, Array]]

MEMORY = 6


class Anderson:
    """Sweep from an extrapolated point; if that is worse, forget the past and sweep from the best point."""

    def __init__(self, sweep: Sweep, points: Array) -> None:
        self.sweep = sweep
        self.point, self.loss = sweep(points)
        self.change = self.point - points
        self.trial = self.point
        self.plain = np.ones(len(points), bool)
        self.stride = np.ones(len(points))
        self.moves = np.zeros((len(points), MEMORY, points.shape[1]))
        self.turns = np.zeros_like(self.moves)
        self.count = 0

    def step(self, slack: Array | float = 0) -> Array:
        image, loss = self.sweep(self.trial)
        better = loss <= self.loss + slack
        gain = np.where(better, self.loss - loss, np.where(self.plain, 0.0, np.nan))
        change, move = image - self.trial, image - self.point
        slot, self.count = self.count % MEMORY, self.count + 1
        self.moves[:, slot], self.turns[:, slot] = move, change - self.change
        if not better.all():
            worse = ~better
            self.moves[worse] = self.turns[worse] = move[worse] = 0
            image[worse], change[worse], loss[worse] = self.point[worse], self.change[worse], self.loss[worse]
            self.stride[worse] = np.maximum(1, self.stride[worse] / 4)
        self.point, self.change, self.loss, self.plain = image, change, np.minimum(loss, self.loss), ~better
        self.trial = image + self._jump(move)
        return gain

    def _jump(self, move: Array) -> Array:
        """The Anderson step. It aims at any fixed point, so when it heads back to a saddle, stride on instead."""
        inner = self.turns @ self.turns.mT
        diagonal = np.einsum("smm->sm", inner)
        diagonal += 1e-10 * diagonal + 1e-300
        weights = solved(inner, self.turns @ self.change[:, :, None])
        jump = -(weights.mT @ self.moves)[:, 0]
        backward = np.vecdot(jump + self.change, self.change) < 0
        if backward.any():
            jump[backward] = self.stride[backward, None] * move[backward]
            self.stride[backward] = np.minimum(2, 1.2 * self.stride[backward])
        excess = np.sqrt(np.vecdot(jump, jump) / np.vecdot(self.point, self.point))
        return np.where(np.isfinite(excess)[:, None], jump / np.maximum(excess, 1)[:, None], 0)

    def keep(self, starts: Array) -> None:
        for name in ("point", "loss", "change", "trial", "plain", "stride", "moves", "turns"):
            setattr(self, name, getattr(self, name)[starts])

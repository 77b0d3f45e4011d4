"""Two descent methods for ‖X − Σᵣ a₁ᵣ ∘ … ∘ aₙᵣ‖²: alternating least squares and damped Gauss–Newton."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import combinations

import numpy as np

from mlinc.algebra import products
from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import lengths, solved
from mlinc.algebra.tensor import NEAR_EXACT, Dense, Tensor
from mlinc.solvers.anderson import Anderson
from mlinc.solvers.driver import Layout, Method
from mlinc.solvers.spaces import Space
from mlinc.solvers.updates import Normal, update

LARGEST_SYSTEM = 700  # unknowns of the Gauss–Newton step, above which accelerated ALS is quicker


@dataclass(frozen=True)
class Cp:
    """A CP problem. Where `observed` is 0, `tensor` holds 0 and the cell does not count."""

    tensor: Tensor
    spaces: Sequence[Space]
    observed: Array | None = None

    @property
    def rank(self) -> int:
        return self.spaces[0].rank

    @cached_property
    def layout(self) -> Layout:
        return Layout([(space.levels, space.rank) for space in self.spaces])

    @property
    def cells(self) -> int:
        columns = self.rank if self.observed is None else self.rank * (self.rank + 3) // 2
        return columns * self.tensor.size // sorted(self.tensor.shape)[-2] + 16 * self.layout.ends[-1]

    def alternating(self) -> Method:
        return Method(partial(Anderson, self.sweep), self.cells, self.tensor.size)

    def quickest(self) -> Method:
        unknowns = len(self.spaces) * self.rank**2
        if self.observed is None and unknowns <= LARGEST_SYSTEM and all(space.free for space in self.spaces):
            return Method(partial(GaussNewton, self), self.cells + 3 * unknowns**2, self.tensor.size)
        return self.alternating()

    def sweep(self, points: Array) -> tuple[Array, Array]:
        """Update each mode in turn from its normal equations, which weigh the observed cells only."""
        factors = self.layout.split(points)
        grams = [factor.mT @ factor for factor in factors]
        weighted = self._weighted_grams(factors)
        for axis, right in self.tensor.mttkrps(factors):
            complete = hadamard(grams, axis)
            normal = Normal(complete[:, None] if self.observed is None else next(weighted), right, complete)
            factors[axis] = update(self.spaces[axis], normal, factors[axis])
            grams[axis] = factors[axis].mT @ factors[axis]
        loss = self.sharpened(self.tensor.total + normal.value(factors[axis]), factors)
        return Layout.join(balanced(factors)), loss

    def _weighted_grams(self, factors: list[Array]) -> Iterator[Array]:
        """Per level, the Gram matrix over observed cells: an MTTKRP of the mask with products of columns."""
        assert self.observed is not None
        first, second = np.triu_indices(self.rank)
        place = np.empty((self.rank, self.rank), int)
        place[first, second] = place[second, first] = np.arange(len(first))
        pairs = [factor[..., first] * factor[..., second] for factor in factors]
        for axis, sums in products.mttkrps(self.observed, pairs):
            yield sums[..., place]
            pairs[axis] = factors[axis][..., first] * factors[axis][..., second]

    def sharpened(self, loss: Array, factors: Sequence[Array]) -> Array:
        """Redo, cell by cell, each loss that subtraction has left with too few digits."""
        bulk = reduce(np.multiply, [np.einsum("sir,sir->sr", factor, factor) for factor in factors]).sum(axis=1)
        for start in np.flatnonzero(loss < NEAR_EXACT * np.maximum(1, bulk / 100)):
            model = np.ones(self.rank), [factor[start] for factor in factors]
            if self.observed is None:
                loss[start] = self.tensor.residual(*model)
            else:
                assert isinstance(self.tensor, Dense)
                difference = self.observed * products.rebuild(*model) - self.tensor.gain * self.tensor.values
                loss[start] = products.sum_of_squares(difference)
        return loss


def hadamard(grams: Sequence[Array], *left_out: int) -> Array:
    kept = [gram for axis, gram in enumerate(grams) if axis not in left_out]
    return reduce(np.multiply, kept) if kept else np.ones_like(grams[0])


def balanced(factors: Sequence[Array]) -> list[Array]:
    """The same model, with each component equally long in all modes."""
    norms = [lengths(factor) for factor in factors]
    common = reduce(np.multiply, norms) ** (1 / len(norms))
    return [factor * (common / norm) for factor, norm in zip(factors, norms)]


class GaussNewton:
    """Levenberg–Marquardt for a complete array with free modes.

    With Γₙ and Γₙₘ the Hadamard products of the Gram matrices of all other modes, the step Δ solves
    Δₙ (Γₙ + μ diag Γₙ) + Aₙ Σₘ Γₙₘ ∘ (Δₘ′Aₘ) = descentₙ. The rank × rank matrices Δₘ′Aₘ are found
    first, so the system's size does not grow with the array.
    """

    def __init__(self, problem: Cp, points: Array) -> None:
        self.problem, self.point = problem, points
        self.loss, self.descent = self._evaluate(points)
        self.damping = np.full(len(points), 1e-4)
        self.growth = np.full(len(points), 2.0)

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        factors = self.problem.layout.split(points)
        grams = [factor.mT @ factor for factor in factors]
        rights = dict(self.problem.tensor.mttkrps(factors, fixed=True))
        descent = [rights[axis] - factor @ hadamard(grams, axis) for axis, factor in enumerate(factors)]
        loss = self.problem.tensor.total - np.einsum("sir,sir->s", factors[0], rights[0] + descent[0])
        return self.problem.sharpened(loss, factors), Layout.join(descent)

    def _solve(self) -> tuple[list[Array], Array]:
        """The step, and the gain that the quadratic model predicts for it."""
        factors, descent = self.problem.layout.split(self.point), self.problem.layout.split(self.descent)
        ways, starts, rank = len(factors), len(self.point), self.problem.rank
        grams = [factor.mT @ factor for factor in factors]
        others = np.stack([hadamard(grams, axis) for axis in range(ways)], axis=1)
        diagonal = np.einsum("snrr->snr", others)
        ridge = self.damping[:, None, None] * (diagonal + 1e-6 * diagonal.max(axis=2, keepdims=True)) + 1e-100
        inverse = solved(others + ridge[..., None] * np.eye(rank), np.eye(rank))
        coupling = np.zeros((starts, ways, ways, rank, rank))
        for n, m in combinations(range(ways), 2):
            coupling[:, n, m] = coupling[:, m, n] = hadamard(grams, n, m)

        pattern = np.einsum("snad,sncb->snabcd", inverse, np.stack(grams, axis=1))
        system = (pattern[:, :, :, :, None] * coupling[:, :, None, None]).reshape(starts, ways * rank**2, -1)
        np.einsum("sii->si", system)[:] += 1
        right = inverse @ np.stack([slope.mT @ factor for slope, factor in zip(descent, factors)], axis=1)
        inner = solved(system, right.reshape(starts, -1, 1)).reshape(starts, 1, ways, rank, rank)
        pushes = (coupling * inner).sum(axis=2)
        step = [(descent[n] - factors[n] @ pushes[:, n]) @ inverse[:, n] for n in range(ways)]
        gains = [np.einsum("sir,sir->s", step[n], descent[n] + step[n] * ridge[:, n, None]) for n in range(ways)]
        return [factor + move for factor, move in zip(factors, step)], np.asarray(sum(gains))

    def step(self, slack: Array | float = 0) -> Array:
        factors, predicted = self._solve()
        trial = Layout.join(balanced(factors))
        loss, descent = self._evaluate(trial)
        gain = self.loss - loss
        better = gain >= -slack
        eased = np.maximum(0.2, 1 - (2 * (gain / (np.abs(predicted) + 1e-300)).clip(0, 1) - 1) ** 3)
        self.damping = (self.damping * np.where(better, np.where(slack, 0.2, eased), self.growth)).clip(1e-11, 1e20)
        self.growth = np.where(better, 3.0, 2 * self.growth)
        self.point = np.where(better[:, None], trial, self.point)
        self.descent = np.where(better[:, None], descent, self.descent)
        self.loss = np.where(better, np.minimum(loss, self.loss), self.loss)
        return np.asarray(np.fmax(gain, np.abs(predicted)))

    def keep(self, starts: Array) -> None:
        for name in ("point", "loss", "descent", "damping", "growth"):
            setattr(self, name, getattr(self, name)[starts])

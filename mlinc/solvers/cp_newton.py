"""Gauss–Newton steps for a CP problem with free modes.

ALS crawls through *swamps*, where components are nearly collinear. A Gauss–Newton step moves all modes at once, and
does not. Its system has as many unknowns as the loadings, but can be reduced to ways × rank² of them (Phan,
Tichavský and Cichocki, 2013). Points and descents are starts × parameters.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import solved
from mlinc.solvers.cp_als import Cp
from mlinc.solvers.driver import Layout, Method
from mlinc.solvers.quasi_newton import Evaluation, quasi_newton

LARGEST_SYSTEM = 700  # unknowns of the step, above which accelerated ALS is quicker
FEWEST_OBSERVED = 0.9  # the step takes the array for complete, which with fewer cells is worse than ALS
LIGHT_DAMPING = 1e-7  # just enough to invert a system that the freedom of scale makes singular
FIRST_DAMPING = 1e-4  # low, since the warm-up has brought each start near its valley


def unknowns(problem: Cp) -> int:
    """The size of the reduced system."""
    return len(problem.spaces) * problem.rank**2


def takes_newton(problem: Cp) -> bool:
    """Whether Gauss–Newton steps apply, and pay."""
    free = problem.ridge is None and all(space.free for space in problem.spaces)
    return (
        free and not problem.tensor.sparse and problem.share >= FEWEST_OBSERVED and unknowns(problem) <= LARGEST_SYSTEM
    )


def exploring(problem: Cp) -> Method:
    """For points that may be far from an optimum, or in a swamp."""
    if not takes_newton(problem):
        return problem.alternating()
    return Method(partial(Marquardt, problem), problem.cells + 3 * unknowns(problem) ** 2, problem.tensor.size)


def refining(problem: Cp) -> Method:
    """For points near an optimum. Gauss–Newton alone converges only linearly where the residuals are large."""
    if not takes_newton(problem):
        return problem.alternating()

    def evaluate(points: Array) -> Evaluation:
        loss, descent = _loss_and_descent(problem, points)
        return loss, -2 * descent, Curvature(problem, points).precondition

    return quasi_newton(evaluate, problem.cells + 3 * unknowns(problem) ** 2, problem.tensor.size)


@cache
def _kept(ways: int) -> Array:
    """Whether mode k is in the Hadamard product that leaves out modes n and m, as n × m × k × 1 × 1."""
    same = np.eye(ways, dtype=bool)
    return ~(same[:, None] | same[None])[..., None, None]


def _loss_and_descent(problem: Cp, points: Array) -> tuple[Array, Array]:
    """The loss, and minus half its gradient."""
    factors, ways = problem.layout.split(points), len(problem.spaces)
    grams = np.stack([factor.mT @ factor for factor in factors], axis=1)
    others = np.where(_kept(ways)[range(ways), range(ways)], grams[:, None], 1).prod(axis=2)
    rights = dict(problem.weighted.mttkrps(factors, fixed=True))
    if problem.weights is None:
        descent = [rights[axis] - factor @ others[:, axis] for axis, factor in enumerate(factors)]
    else:
        weighted = dict(problem.weighted_grams(factors))
        descent = [rights[axis] - np.vecdot(weighted[axis], factor[:, :, None]) for axis, factor in enumerate(factors)]
    loss = problem.total - (factors[0] * (rights[0] + descent[0])).sum(axis=(1, 2))
    return problem.resummed(loss, factors, others[:, 0] * grams[:, 0]), Layout.join(descent)


@dataclass(frozen=True)
class Curvature:
    """With Γₙ and Γₙₘ the Hadamard products of the Gram matrices of all other modes, the step Δ solves

        Δₙ (Γₙ + μ diag Γₙ) + Aₙ Σₘ Γₙₘ ∘ (Δₘ′Aₘ) = descentₙ.

    The rank × rank matrices Δₘ′Aₘ are found first, so the system's size does not grow with the array.
    """

    problem: Cp
    points: Array

    def precondition(self, vectors: Array) -> Array:
        """The step, once the part that only rescaling scale between modes, and has no curvature, is taken out."""
        factors, slopes = self.problem.layout.split(self.points), self.problem.layout.split(vectors / 2)
        along = np.array([np.vecdot(factor.mT, slope.mT) for factor, slope in zip(factors, slopes)])
        sizes = np.array([np.vecdot(factor.mT, factor.mT) for factor in factors]) + 1e-100
        rescaling = ((along - along.mean(axis=0)) / sizes)[:, :, None]
        return self.step(vectors / 2 - Layout.join([a * t for a, t in zip(factors, rescaling)]), LIGHT_DAMPING)[0]

    def step(self, descents: Array, damping: Array | float) -> tuple[Array, Array]:
        """The step, and the gain that the quadratic model predicts for it."""
        factors, descent = self.problem.layout.split(self.points), self.problem.layout.split(descents)
        ways, starts, rank = len(factors), len(descents), self.problem.rank
        # Γₙₘ as starts × ways × ways × rank × rank; its diagonal blocks are the Γₙ.
        grams, own = np.stack([factor.mT @ factor for factor in factors], axis=1), range(ways)
        coupling = np.where(_kept(ways), grams[:, None, None], 1).prod(axis=3)
        others, coupling[:, own, own] = coupling[:, own, own], 0
        diagonal = others.diagonal(0, 2, 3)
        ridge = np.reshape(damping, (-1, 1, 1)) * (diagonal + 1e-6 * diagonal.max(axis=2, keepdims=True)) + 1e-100
        inverse = solved(others + ridge[..., None] * np.eye(rank), np.eye(rank))

        # The unknowns are Zₙ = Δₙ′Aₙ. Multiplying the step's equation by Aₙ gives (I + system) Z = right.
        pattern = inverse[:, :, :, None, None, None, :] * grams.mT[:, :, None, :, None, :, None]
        system = (pattern * coupling[:, :, None, None]).reshape(starts, ways * rank**2, -1)
        system.reshape(starts, -1)[:, :: ways * rank**2 + 1] += 1
        right = inverse @ np.stack([slope.mT @ factor for slope, factor in zip(descent, factors)], axis=1)
        inner = solved(system, right.reshape(starts, -1, 1)).reshape(starts, 1, ways, rank, rank)

        # With the Zₘ known, each mode's step is an ALS step that allows for the other modes' moves.
        from_others = (coupling * inner).sum(axis=2)
        steps = [(descent[n] - factors[n] @ from_others[:, n]) @ inverse[:, n] for n in own]
        step = Layout.join(steps)
        return step, np.vecdot(step, descents + Layout.join([steps[n] * ridge[:, n, None] for n in own]))


class Marquardt:
    """Levenberg–Marquardt: each start eases or tightens its own damping, by the rule of Nielsen (1999).

    A swamp is a curved valley, which a straight step leaves. One ALS sweep brings the trial back to its floor.
    """

    def __init__(self, problem: Cp, points: Array) -> None:
        self.problem, self.point = problem, points
        self.loss, self.descent = _loss_and_descent(problem, points)
        self.damping = np.full(len(points), FIRST_DAMPING)
        self.growth = np.full(len(points), 2.0)

    def step(self, slack: Array | float = 0) -> Array:
        step, predicted = Curvature(self.problem, self.point).step(self.descent, self.damping)
        trial = self.problem.sweep(self.point + step)[0]
        loss, descent = _loss_and_descent(self.problem, trial)
        gain = self.loss - loss
        accepted = gain >= -slack
        gain_ratio = (gain / (np.abs(predicted) + 1e-300)).clip(0, 1)
        # While a point is polished its gain is rounding error, and the ratio says nothing.
        eased = np.where(slack, 0.2, np.maximum(0.1, 1 - (2 * gain_ratio - 1) ** 3))
        self.damping = (self.damping * np.where(accepted, eased, self.growth)).clip(1e-11, 1e20)
        self.growth = np.where(accepted, 3.0, 2 * self.growth)
        self.point = np.where(accepted[:, None], trial, self.point)
        self.descent = np.where(accepted[:, None], descent, self.descent)
        self.loss = np.where(accepted, np.minimum(loss, self.loss), self.loss)
        return np.asarray(np.fmax(gain, np.abs(predicted)))

    def keep(self, starts: Array) -> None:
        for name in ("point", "loss", "descent", "damping", "growth"):
            setattr(self, name, getattr(self, name)[starts])

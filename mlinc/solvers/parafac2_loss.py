"""The PARAFAC2 loss Σₖ ‖Xₖ − Bₖ diag(cₖ) A′‖², with its gradient and a preconditioner for L-BFGS.

Bₖ = Pₖ F, where Pₖ has orthonormal columns, so that Bₖ′Bₖ = F′F in every slice (Kiers, ten Berge and Bro, 1999). If all
cells weigh the same and Bₖ is otherwise free, the best Pₖ is the polar factor of Xₖ A diag(cₖ) F′, and the loss is one
of C, F and A alone. If not, Pₖ is the Q of a matrix Uₖ = Q R that joins the parameters.

All arrays have the starts as their first axis. C is slices × rank, A columns × rank, and B slices × rows × rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import lengths, polar, solved
from mlinc.algebra.tensor import too_few_digits
from mlinc.solvers.driver import Layout, Method
from mlinc.solvers.parafac2_bounds import Bounds, Cone, Multipliers, Pull, Standing
from mlinc.solvers.parafac2_steps import (
    Factors,
    JointStep,
    outers,
    pairs,
    quick_polar,
    row_steps,
    stacked,
    tangent_step,
)
from mlinc.solvers.quasi_newton import VECTORS_HELD, Evaluation, Preconditioner, ridged
from mlinc.solvers.spaces import Space

SLICES, SHIFTING, SHARED = range(3)
DAMPING = 1e-6  # of a mean slice's curvature; holds the profile of a component that a slice lacks
SLACK = 0.02  # the share of its penalty's curvature that a free entry of a profile gets, lest it leap past its bound
ROUGH = 1e-4  # a screen that has set aside this share of the total can do with a less exact polar factor
JOINT_REUSE = 6  # steps for which one joint step's factorisation serves
MOST_JOINT = 7  # components, beyond which the joint step costs more than it saves, as it grows with their 6th power


@dataclass(frozen=True, eq=False)
class Slices:
    """A PARAFAC2 problem. `values` is slices × rows × columns, and is 0 where a cell does not count.

    `present` (slices × rows) says which rows exist. `outside` is the sum of squares that compression has set aside.
    If `held`, A and F stay as they are given.
    """

    values: Array
    present: Array
    spaces: Sequence[Space]
    weights: Array | None = None
    ridge: float = 0.0
    outside: float = 0.0
    held: bool = False

    @property
    def rank(self) -> int:
        return self.spaces[SLICES].rank

    @cached_property
    def explicit(self) -> bool:
        """Whether the Pₖ have no closed form."""
        return self.weights is not None or bool(self.spaces[SHIFTING].signed)

    @cached_property
    def joint(self) -> bool:
        """Whether `JointStep` applies, and pays."""
        return not (self.explicit or self.held) and self.spaces[SLICES].designs is None and 1 < self.rank <= MOST_JOINT

    @cached_property
    def stack(self) -> Array:
        """The slices one below the other."""
        return self.values.reshape(-1, self.values.shape[2])

    @cached_property
    def total(self) -> float:
        weighted = self.values if self.weights is None else self.weights * self.values
        return float(np.vdot(weighted, self.values)) + self.outside

    @cached_property
    def layout(self) -> Layout:
        (slices, rows, columns), rank = self.values.shape, self.rank
        return Layout([(slices, rank), (rank, rank), (columns, rank), (slices, rows * self.explicit, rank)])

    @cached_property
    def cones(self) -> dict[int, Cone]:
        """By axis. That of the shifting mode is for the Bₖ one below the other."""
        cones = {}
        for axis, space in enumerate(self.spaces):
            present = self.present if axis == SHIFTING else np.ones((1, space.levels), bool)
            if space.signed:
                cones[axis] = Cone.along(bool(space.nonnegative), space.shapes.get(0), present)
        return cones

    @cached_property
    def bounds(self) -> Bounds:
        rows = len(self.values), *self.stack.shape
        return Bounds(list(self.cones.values()), [rows[axis] for axis in self.cones], self.rank, self.layout.ends[-1])

    def method(self) -> Method:
        cells = (VECTORS_HELD + 4) * self.layout.ends[-1] + len(self.stack) * self.rank * (6 + 3 * self.rank)
        cells += 4 * len(self.values) * self.rank**4 if self.joint else 0
        cells += 0 if self.weights is None else 2 * self.values.size
        return Method(
            partial(Multipliers, self.penalised, self.bounds, JOINT_REUSE if self.joint else 1), cells, self.values.size
        )

    def points(self, factors: Factors) -> Array:
        parameters = Layout.join([*factors[:3], factors.p if self.explicit else factors.p[:, :, :0]])
        columns = [matrix / self._lengths(axis, matrix) for axis, matrix in self.bound(factors).items()]
        return self.bounds.points(parameters, columns, factors.sizes)

    def bound(self, factors: Factors) -> dict[int, Array]:
        """The matrices that have cones, by axis."""
        return {axis: stacked(factors.b) if axis == SHIFTING else factors[:3][axis] for axis in self.cones}

    def factors(self, parameters: Array) -> tuple[Factors, Array | None]:
        """With Xₖ A, unless the cells have weights."""
        c, f, a, u = self.layout.split(parameters)
        projected = None if self.weights is not None else (self.stack @ a).reshape(*c.shape[:2], -1, self.rank)
        if projected is not None and not self.explicit:
            aims = np.nan_to_num(projected @ (f[:, None] * c[:, :, None]).mT)
            return Factors(c, f, a, quick_polar(aims) if self.outside > ROUGH else polar(aims)), projected
        triangles = np.linalg.cholesky(ridged(np.nan_to_num(u.mT @ u), 1e-15), upper=True)
        return Factors(c, f, a, u @ np.linalg.inv(triangles), triangles), projected

    def misfit(self, scores: Array, a: Array, projected: Array | None = None) -> tuple[Array, Array, Array]:
        """The loss of the model `scores` A′ for the stack, and half its gradients in the two."""
        if projected is None:
            residuals = scores @ a.mT
            residuals -= self.stack
            weighted = residuals if self.weights is None else residuals * self.weights.reshape(self.stack.shape)
            return self.outside + _inner(residuals, weighted), weighted @ a, weighted.mT @ scores
        fitted, cross = scores @ (a.mT @ a), scores.mT @ scores
        loss = self.total + _inner(scores, fitted - 2 * projected)
        if (close := too_few_digits(loss, (a.mT @ a * cross).trace(0, 1, 2))).any():
            loss[close] = self.misfit(scores[close], a[close])[0]
        return loss, fitted - projected, a @ cross - self.stack.T @ scores

    def penalised(self, parameters: Array, pulls: Sequence[Pull]) -> tuple[Evaluation, Standing]:
        """The loss with its ridge and its cones' penalties. Slopes and curvatures are halved until the end."""
        factors, projected = self.factors(parameters)
        (c, f, a, p, triangles), b, sizes = factors, factors.b, factors.sizes
        scores = stacked(b * c[:, :, None])
        loss, by_scores, by_a = self.misfit(scores, a, None if projected is None else stacked(projected))
        by_scores = by_scores.reshape(b.shape)
        slopes = [np.einsum("skjr,skjr->skr", by_scores, b), stacked(by_scores * c[:, :, None]), by_a]
        standing, springs = Standing([], [], sizes), {}
        for (axis, matrix), pull in zip(self.bound(factors).items(), pulls):
            penalty, slope, springs[axis] = self._penalty(axis, matrix, pull, standing)
            loss, slopes[axis] = loss + penalty, slopes[axis] + slope
        by_b = slopes[SHIFTING].reshape(b.shape)
        slopes[SHIFTING] = stacked(p).mT @ slopes[SHIFTING]
        if self.ridge:
            loss = loss + self.ridge * sizes.sum(axis=(1, 2))
            slopes = [slope + self.ridge * sizes * x / lengths(x) ** 2 for slope, x in zip(slopes, factors[:3])]
        by_u = p[:, :, :0] if triangles is None else _through_qr(by_b @ f.mT[:, None], p, triangles)
        return (loss, 2 * Layout.join([*slopes, by_u]), self._preconditioner(factors, springs)), standing

    def _lengths(self, axis: int, matrix: Array) -> Array:
        """What columns are divided by before they meet their cone, lest they shrink away from its penalty."""
        return np.ones((1, 1, 1)) if self.held and axis == SLICES else lengths(matrix)

    def _penalty(self, axis: int, matrix: Array, pull: Pull, standing: Standing) -> tuple[Array, Array, Array]:
        """One cone's penalty, and half its slope and curvature in each entry. It is added to the `standing`."""
        norms = self._lengths(axis, matrix)
        unit = matrix / norms
        shifted = unit + pull.shifts
        excess = shifted - self.cones[axis].nearest(shifted, pull.rises)
        standing.shifted.append(shifted)
        standing.excess.append(excess)
        slope = pull.weights * excess
        penalty = _inner(slope, excess) - _inner(pull.weights * pull.shifts, pull.shifts)
        if not (self.held and axis == SLICES):
            slope = slope - unit * np.einsum("sir,sir->sr", unit, slope)[:, None]
        engaged = np.where(excess != 0, 1, SLACK if axis == SHIFTING else 0)
        return penalty, slope / norms, engaged * pull.weights / norms**2

    def _preconditioner(self, factors: Factors, springs: dict[int, Array]) -> Preconditioner:
        """The joint step, unless A is at a bound; or the least-squares step in each of C, F, A and U on its own."""
        normals = cache(lambda: self._normals(factors, springs))
        joint = cache(lambda: JointStep(factors, normals()[0], normals()[2], self.ridge))

        def precondition(vectors: Array) -> Array:
            by_c, by_f, by_a, by_u = self.layout.split(vectors)
            (of_c, of_f, of_a, of_rows), shared = normals(), self.spaces[SHARED]
            if self.joint and of_a.shape[1] == 1:
                steps = joint()(by_c, by_f, shared.project(by_a))
                return Layout.join([*steps[:2], shared.project(steps[2]), by_u]) / 2
            steps = [row_steps(self.spaces[SLICES], of_c, by_c), 0 * by_f, 0 * by_a, by_u]
            if not self.held:
                steps[1:3] = solved(ridged(of_f), by_f.mT).mT, row_steps(shared, of_a, by_a)
            if of_rows is not None:
                steps[3] = tangent_step(factors, of_rows, by_u * self.present[:, :, None])
            return Layout.join(steps) / 2

        return precondition

    def _normals(self, factors: Factors, springs: dict[int, Array]) -> tuple[Array, Array, Array, Array | None]:
        """The normal matrices of the rows of C, of all of F, of the rows of A, and of the rows of each Bₖ."""
        (c, f, a, p, _), identity = factors, np.eye(self.rank)
        cc, ff, aa = (part.mT @ part for part in (c, f, a))
        of_c, of_f, of_a, of_scores = (ff * aa)[:, None], cc * aa, (cc * ff)[:, None], aa[:, None, None]
        if self.weights is not None:
            weights, b = self.weights.reshape(self.stack.shape), factors.b
            of_scores = (weights @ pairs(a)).reshape(*p.shape, self.rank)
            of_c = (of_scores * outers(b)).sum(axis=2)
            of_f = (of_scores.sum(axis=2) * outers(c) / self.present.sum(axis=1)[:, None, None]).sum(axis=1)
            of_a = (weights.T @ pairs(stacked(b * c[:, :, None]))).reshape(*a.shape, self.rank)
        of_c, of_a = (
            of_c + self.ridge * identity * (ff * aa)[:, None],
            of_a + self.ridge * identity * (cc * ff)[:, None],
        )
        of_c, of_a = _sprung(of_c, springs.get(SLICES)), _sprung(of_a, springs.get(SHARED))
        of_f = of_f + self.ridge * identity * cc * aa
        if not self.explicit:
            return of_c, of_f, of_a, None
        of_rows = of_scores * outers(c)[:, :, None] + (DAMPING / c.shape[1] * identity * of_f)[:, None, None]
        if SHIFTING in springs:
            of_rows = _sprung(of_rows, springs[SHIFTING].reshape(p.shape))
            leverages = np.vecdot(stacked(p), stacked(p))[:, None] / self.rank
            of_f = of_f + identity * (leverages @ springs[SHIFTING])
        return of_c, of_f, of_a, np.broadcast_to(of_rows, (*p.shape, self.rank))


def _inner(one: Array, other: Array) -> Array:
    return np.asarray(np.vecdot(one.reshape(len(one), -1), other.reshape(len(other), -1)))


def _sprung(normals: Array, springs: Array | None) -> Array:
    """Normal matrices with the penalty's curvature on their diagonals."""
    if springs is None or not springs.any():
        return normals
    normals = np.broadcast_to(normals, (*springs.shape, springs.shape[-1])).copy()
    np.einsum("...rr->...r", normals)[...] += springs
    return normals


def _through_qr(slopes: Array, p: Array, triangles: Array) -> Array:
    """A gradient in P as one in U = P R."""
    inner = p.mT @ slopes
    return np.asarray((slopes + p @ (np.tril(inner - inner.mT) - inner)) @ np.linalg.inv(triangles).mT)

"""The steps that precondition PARAFAC2's L-BFGS. Each solves normal equations for half a gradient.

All arrays have the starts as their first axis.
"""

from typing import NamedTuple

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import polar, solved
from mlinc.solvers.quasi_newton import ridged
from mlinc.solvers.spaces import Space

SAFE = 1e-11  # the share of its trace that makes the normal matrix of a row safe to invert
WORST_CONDITION = 1e3  # up to which `quick_polar` keeps ten digits
MARQUARDT = 0.04  # the share by which each factor's own curvature is raised; with less, steps leave the curved valley


class Factors(NamedTuple):
    c: Array
    f: Array
    a: Array
    p: Array
    triangles: Array | None = None  # the R of each Uₖ

    @property
    def b(self) -> Array:
        return np.asarray(self.p @ self.f[:, None])

    @property
    def sizes(self) -> Array:
        """Each component's sum of squares, as starts × 1 × rank."""
        return np.asarray(np.prod([(part**2).sum(axis=1, keepdims=True) for part in self[:3]], axis=0))


class JointStep:
    """The Gauss–Newton step of C, F and A together, while each Pₖ turns to suit them.

    Mixing the columns of A changes the fit little if F and the Pₖ follow, and a step in one factor at a time takes
    hundreds of rounds over it. With A = Q T, slice k in its own frame is Mₖ = F diag(cₖ) T′, and turning Pₖ adds
    Ωₖ Mₖ for a skew-symmetric Ωₖ. Each slice's cₖ and Ωₖ are eliminated, which leaves one system for F and T.
    Outside its own span, A moves on its own. `of_c` and `of_a` have the normal matrices of the rows of C and A.
    """

    def __init__(self, factors: Factors, of_c: Array, of_a: Array, ridge: float) -> None:
        (c, f, a, _, _), (starts, _, rank) = factors, factors.c.shape
        self.q, t = np.linalg.qr(a)
        identity, size = np.eye(rank), rank**2
        sides = [np.einsum("ai,sbr->sabir", identity, t), np.einsum("bi,sar->sabir", identity, f)]
        shared = np.concatenate([side.reshape(starts, size, size) for side in sides], axis=2)  # for a cₖ of ones
        amounts = np.tile(c, 2 * rank)
        system = (shared.mT @ shared) * (amounts.mT @ amounts)
        for part in slice(size), slice(size, None):
            system[:, part, part] *= 1 + MARQUARDT + ridge * np.eye(size)

        own = _own_derivatives(f, c, t)
        normals = own @ own.mT
        normals[:, :, :rank, :rank] = (1 + MARQUARDT) * of_c
        inverses = inverted(normals)
        crossed = (own.reshape(starts, -1, size) @ shared).reshape(*own.shape[:3], -1) * amounts[:, :, None]
        followed = inverses @ crossed
        self.system = ridged(system - stacked(crossed).mT @ stacked(followed))
        self.alone, self.followed = inverses[:, :, :rank, :rank], stacked(followed[:, :, :rank])
        self.beyond = inverted(of_a[:, 0])

    def __call__(self, by_c: Array, by_f: Array, by_a: Array) -> list[Array]:
        inside = self.q.mT @ by_a
        right = np.hstack([by_f, inside]).reshape(len(by_c), -1, 1) - self.followed.mT @ by_c.reshape(len(by_c), -1, 1)
        step = solved(self.system, right)
        in_c = np.einsum("skab,skb->ska", self.alone, by_c) - (self.followed @ step).reshape(by_c.shape)
        in_f, in_t = np.split(step.reshape(len(step), -1, by_f.shape[2]), 2, axis=1)
        return [in_c, in_f, self.q @ in_t + (by_a - self.q @ inside) @ self.beyond]


def _own_derivatives(f: Array, c: Array, t: Array) -> Array:
    """Starts × slices × parameters × rank²: how Mₖ moves with each entry of cₖ, and with each of Ωₖ."""
    (starts, slices, rank), (first, second) = c.shape, np.triu_indices(c.shape[2], 1)
    models, turns = (f[:, None] * c[:, :, None]) @ t.mT[:, None], rank + np.arange(len(first))
    own = np.zeros((starts, slices, rank + len(first), rank, rank))
    own[:, :, :rank] = np.einsum("sar,sbr->srab", f, t)[:, None]
    own[:, :, turns, first], own[:, :, turns, second] = models[:, :, second], -models[:, :, first]
    return own.reshape(*own.shape[:3], -1)


def row_steps(space: Space, normals: Array, slopes: Array) -> Array:
    """Each row of `slopes` over its normal matrix, or over the one that all share, within the design."""
    if normals.shape[1] == 1:
        return space.project(solved(ridged(normals[:, 0]), space.project(slopes).mT).mT)
    return space.project(np.einsum("siab,sib->sia", inverted(normals), space.project(slopes)))


def tangent_step(factors: Factors, normals: Array, slopes: Array) -> Array:
    """The least-squares step δ of each Pₖ, given that Pₖ′δ is skew-symmetric, as a step of Uₖ.

    Row j moves by Hⱼ⁻¹ (gⱼ − S pⱼ), and the symmetric multipliers S follow from that condition.
    """
    _, f, _, p, triangles = factors
    assert triangles is not None
    rank, (first, second) = p.shape[-1], np.triu_indices(p.shape[-1])
    normals = normals.reshape(len(f), -1, rank**2) @ np.einsum("sar,sbq->srqab", f, f).reshape(-1, rank**2, rank**2)
    inverses = inverted(normals.reshape(*p.shape, rank))
    units = np.eye(rank**2)[rank * first + second] + np.eye(rank**2)[rank * second + first]  # a basis for S
    crossed = (pairs(p).mT @ inverses.reshape(*p.shape[:3], -1)).reshape(-1, rank, rank, rank, rank)
    system = units @ crossed.swapaxes(2, 3).reshape(*p.shape[:2], rank**2, rank**2) @ units.T
    free = np.einsum("skjab,skjb->skja", inverses, slopes @ triangles.mT)
    multipliers = solved(ridged(system, 1e-15), units @ (p.mT @ free).reshape(*p.shape[:2], -1, 1))
    held = p @ (multipliers.mT @ units).reshape(triangles.shape)
    return np.asarray((free - np.einsum("skjab,skjb->skja", inverses, held)) @ triangles)


def inverted(normals: Array) -> Array:
    """Gauss–Jordan elimination on all the small normal matrices at once; LAPACK would take them one by one."""
    rank = normals.shape[-1]
    work = np.array(normals.reshape(-1, rank, rank).transpose(1, 2, 0), order="C")
    diagonal = np.einsum("rrn->rn", work)
    diagonal += SAFE * diagonal.sum(axis=0) + 1e-100
    for r in range(rank):
        column = work[:, r].copy()
        work[:, r], work[r, r] = 0, 1
        work[r] /= column[r]
        column[r] = 0
        work -= column[:, None] * work[r]
    return np.ascontiguousarray(work.transpose(2, 0, 1)).reshape(normals.shape)


def stacked(slices: Array) -> Array:
    return slices.reshape(len(slices), -1, slices.shape[-1])


def outers(rows: Array) -> Array:
    return np.asarray(rows[..., :, None] * rows[..., None, :])


def pairs(rows: Array) -> Array:
    return outers(rows).reshape(*rows.shape[:-1], -1)


def quick_polar(matrices: Array) -> Array:
    """`polar` from the eigenvectors of M′M, which is faster. That squares the condition, so a poor one is redone."""
    values, vectors = np.linalg.eigh(matrices.mT @ matrices)
    poor = values[..., 0] <= WORST_CONDITION**-2 * values[..., -1]
    values[poor] = 1
    frames = matrices @ (vectors / np.sqrt(values)[..., None, :] @ vectors.mT)
    if poor.any():
        frames[poor] = polar(matrices[poor])
    return np.asarray(frames)

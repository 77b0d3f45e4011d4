"""PARAFAC2's search: its starts, the smaller problems on which they are tried, and the finishing of the best."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import lengths, polar, solved, top_eigen
from mlinc.solvers.driver import Run, Screen, Search, Settings, descend, search
from mlinc.solvers.parafac2_bounds import Cone
from mlinc.solvers.parafac2_loss import SHARED, SHIFTING, SLICES, Slices
from mlinc.solvers.parafac2_steps import Factors
from mlinc.solvers.quasi_newton import ridged
from mlinc.solvers.spaces import Space
from mlinc.solvers.updates import nearest

SPARE_DIRECTIONS = 3  # of the shared mode, beyond the rank, on which the starts are screened
COMPLETING_SWEEPS = 12  # enough for a start, and too few for the values in gaps to diverge
WARM_UP = 40  # steps with the shifting mode left free, by which a start has roughly found its components
SCORING_STARTS = 6  # for the few amounts of one slice
TIE_BREAK = 1e-11  # the pull on a profile toward the typical one; it acts only where the data leave the profile open


class Components(NamedTuple):
    """C, the Bₖ (slices × rows × rank, with 0 in the rows that a slice lacks) and A."""

    c: Array
    b: Array
    a: Array


def fit_parafac2(slices: Slices, settings: Settings, start: Components | None) -> tuple[Components, Search]:
    """The losses of the search are shares of `slices.total`."""
    norm = slices.total**0.5
    slices = replace(slices, values=slices.values / norm)
    whole = slices if slices.explicit else _triangular(slices)
    if start is None:
        found = _searched(slices, whole, settings)
    else:
        found = search(whole.method(), whole.points(_restarted(start._replace(c=start.c / norm))), settings)
    (c, b, a), loss = _finished(slices, whole, found.best.point[None])
    found = found.improved(found.best.then(Run(found.best.point, np.array([loss]), found.best.converged)))
    return Components(norm * c, b, a), found


def score_slice(one: Slices, profiles: Array, a: Array) -> Array:
    """The c of one new slice, given A and the cross-products of `profiles`. NaN if its cells do not fix it."""
    weights = np.ones_like(one.stack) if one.weights is None else one.weights[0]
    if np.linalg.matrix_rank(a[weights.any(axis=0)]) < np.linalg.matrix_rank(a):
        return np.full(one.rank, np.nan)
    if not (norm := one.total**0.5):
        return np.zeros(one.rank)
    one, f = replace(one, values=one.values / norm, held=True), _root(profiles[None])
    scores, settings = regressed(one.stack, weights, a), Settings(starts=SCORING_STARTS)
    c = np.linalg.norm(scores, axis=0) * settings.generator().uniform(0, 2, (settings.starts, 1, one.rank))
    c[0] = np.linalg.norm(scores, axis=0)
    completed = replace(one, values=np.where(weights > 0, one.stack, scores @ a.T)[None])
    frames = np.array([_frames(completed, each, f, a) for each in c])
    points = one.points(Factors(c, np.array([f] * len(c)), np.array([a] * len(c)), frames))
    best = search(one.method(), points, settings).best.point
    return np.asarray(norm * _finished(one, one, best[None])[0].c[0])


def typical_profiles(c: Array, b: Array) -> Array:
    """The profiles with the slices' cross-products that are nearest to those of all slices, weighted by C²."""
    root = _root(b)
    return np.asarray(polar(np.einsum("kjr,kr->jr", b, (c / lengths(c)) ** 2) @ root.T) @ root)


def _root(b: Array) -> Array:
    """An F for these Bₖ."""
    return np.asarray(np.linalg.qr(b.reshape(-1, b.shape[2]), mode="r") / len(b) ** 0.5)


def _restarted(start: Components) -> Factors:
    root = _root(start.b)
    return _balanced(Factors(start.c[None], root[None], start.a[None], polar(start.b @ root.T)[None]))


def _balanced(factors: Factors) -> Factors:
    """With each component equally long in C, F and A."""
    common = factors.sizes ** (1 / 6)
    c, f, a = (part / lengths(part) * common for part in factors[:3])
    return Factors(c, f, a, factors.p)


# The search


def _searched(slices: Slices, whole: Slices, settings: Settings) -> Search:
    """Starts are tried where the Pₖ have a closed form: on complete slices, with the shifting mode free."""
    spaces = list(slices.spaces)
    spaces[SHIFTING] = Space(spaces[SHIFTING].levels, (None,) * slices.rank)
    mean_weight = 1.0 if slices.weights is None else float(slices.weights[slices.present].mean())
    plain = replace(slices, values=_completed(slices), weights=None, spaces=spaces, ridge=slices.ridge / mean_weight)
    small, basis = _compressed(plain)
    points = small.points(_starts(small, settings))
    lift = partial(_lifted, small, basis, plain if whole.explicit else whole, whole)
    if SHIFTING not in whole.cones:
        return search(whole.method(), points, settings, Screen(small.method(), lift, exact=slices.weights is None))
    warmed = descend(small.method(), points, settings.tolerance, WARM_UP)
    return search(whole.method(), lift(np.array([run.point for run in warmed])), settings)


def _triangular(slices: Slices) -> Slices:
    """Each tall slice as its triangular factor, which has the same cross-products and so the same loss."""
    if slices.values.shape[1] <= slices.values.shape[2]:
        return slices
    values = np.asarray(np.linalg.qr(slices.values, mode="r"))
    return replace(slices, values=values, present=np.ones(values.shape[:2], bool))


def _leading(slices: Slices, count: int) -> tuple[Array, Array]:
    """The stack's leading singular values and right singular vectors, within the shared mode's design."""
    basis = slices.spaces[SHARED].bases[0]
    stack = slices.stack if basis is None else slices.stack @ basis
    if len(stack) < stack.shape[1]:
        left = top_eigen(stack @ stack.T, count)[1]
        _, values, vectors = np.linalg.svd(left.T @ stack, full_matrices=False)
        squares, vectors = values**2, vectors.T
    else:
        squares, vectors = top_eigen(stack.T @ stack, count)
    return np.sqrt(squares.clip(1e-12 * squares[0] + 1e-100)), vectors if basis is None else basis @ vectors


def _compressed(slices: Slices) -> tuple[Slices, Array | None]:
    """The problem on the shared mode's leading directions, and their basis; inequalities on that mode forbid it."""
    if SHARED in slices.cones:
        return _triangular(slices), None
    basis = _leading(slices, slices.rank + SPARE_DIRECTIONS)[1]
    values, spaces = slices.values @ basis, [*slices.spaces[:SHARED], Space(basis.shape[1], (None,) * slices.rank)]
    outside = max(slices.total - float(np.vdot(values, values)), 0.0)
    return _triangular(replace(slices, values=values, spaces=spaces, outside=outside)), basis


def _completed(slices: Slices) -> Array:
    """The cells, each drawn toward a weighted fit of the stack by a matrix of the same rank, as far as it is light."""
    if slices.weights is None:
        return slices.values
    stack, weights = slices.stack, slices.weights.reshape(slices.stack.shape)
    a = _leading(replace(slices, values=slices.values * slices.weights), slices.rank)[1]
    for _ in range(COMPLETING_SWEEPS):
        a = np.linalg.qr(regressed(stack.T, weights.T, np.linalg.qr(regressed(stack, weights, a)).Q)).Q
    fitted = regressed(stack, weights, a) @ a.T
    return np.asarray((fitted + weights * (stack - fitted)).reshape(slices.values.shape))


def regressed(rows: Array, weights: Array, basis: Array) -> Array:
    """Each row's weighted coefficients on `basis`, with a slight ridge for the rows that have too few cells."""
    rank = basis.shape[1]
    normals = (weights @ (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)).reshape(-1, rank, rank)
    return solved(ridged(normals, 1e-4), ((weights * rows) @ basis)[..., None])[..., 0]


def _starts(slices: Slices, settings: Settings) -> Factors:
    """A is the stack's principal components, as they are and then turned at random. C and F suit its scores."""
    rank, (values, vectors) = slices.rank, _leading(slices, slices.rank)
    turns = [np.linalg.qr(settings.generator(n).standard_normal((rank, rank))).Q for n in range(1, settings.starts)]
    a = (vectors * np.sqrt(values)) @ np.array([np.eye(rank), *turns])
    if slices.spaces[SHARED].nonnegative:
        a[0] = _purest(slices.stack, vectors, values)
    if SHARED in slices.cones:
        a = a * _signs(slices.cones[SHARED], a)
    scores = slices.values @ np.linalg.pinv(a).mT[:, None]
    c = slices.spaces[SLICES].project(np.linalg.norm(scores, axis=2))
    f = np.broadcast_to(np.eye(rank), (len(a), rank, rank))
    return _balanced(Factors(c + 1e-8 * slices.spaces[SLICES].project(np.ones_like(c)), f, a, scores))


def _purest(stack: Array, vectors: Array, values: Array) -> Array:
    """The rows that differ most from each other, which tend to hold one component each (successive projections)."""
    scores = stack @ vectors
    left, chosen = scores / np.sqrt(values), []
    for _ in values:
        row = int(np.vecdot(left, left).argmax())
        left = left - np.outer(left @ left[row], left[row]) / max(left[row] @ left[row], 1e-300)
        chosen.append(row)
    return np.asarray(vectors @ (scores[chosen].T + 1e-6 * values[0] * np.eye(len(values))))


def _signs(cone: Cone, matrices: Array) -> Array:
    """Per start and component, the sign that leaves more of the column in the cone."""
    unit = matrices / lengths(matrices)
    upright, upturned = (cone.nearest(each, cone.rises(each)) for each in (unit, -unit))
    return np.where((upright**2 - upturned**2).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)


def _lifted(small: Slices, basis: Array | None, plain: Slices, whole: Slices, points: Array) -> Array:
    """Points of the `small` problem as points of the `whole`, whose slices, made complete, are those of `plain`."""
    c, f, a, _ = small.layout.split(small.bounds.split(points)[0])
    a = a if basis is None else basis @ a
    factors = Factors(c, f, a, np.array([_frames(plain, *each) for each in zip(c, f, a)]))
    if SHIFTING in whole.cones:
        factors = _near_cone(whole, factors)
    return whole.points(_balanced(factors))


def _near_cone(slices: Slices, factors: Factors) -> Factors:
    """With profiles that nearly obey their inequalities. One that is upside down could never turn over by itself."""
    (c, f, a, p, _), cone = factors, slices.cones[SHIFTING]
    unit = slices.bound(factors)[SHIFTING] / lengths(f)
    upright, upturned = (cone.nearest(each, cone.rises(each)).reshape(p.shape) for each in (unit, -unit))
    lean = (upright**2 - upturned**2).sum(axis=2, keepdims=True)
    b = np.where(lean < 0, upturned, upright) + TIE_BREAK**0.5 * p
    if SHARED not in slices.cones:
        a = a * np.where((lean[:, :, 0] * c**2).sum(axis=1, keepdims=True) < 0, -1, 1)
    roots = np.array([_root(each / lengths(each)) for each in b]) * lengths(f)
    return Factors(c, roots, a, polar(b @ roots.mT[:, None]) * slices.present[:, :, None])


def _frames(slices: Slices, c: Array, f: Array, a: Array) -> Array:
    """The best Pₖ for one start. The profile of a component that a slice lacks follows those of the other slices."""
    aims, present = np.nan_to_num(slices.values @ a * c[:, None] @ f.T), slices.present[:, :, None]
    usual = polar(aims.sum(axis=0)) + 1e-3 * np.random.default_rng(0).standard_normal(aims.shape[1:])
    sizes = np.abs(aims).max(axis=(1, 2), keepdims=True)
    frames = polar((aims + TIE_BREAK * np.where(sizes > 0, sizes, 1) * usual) * present)
    return np.asarray(polar(frames * present) * present)


def _finished(slices: Slices, whole: Slices, point: Array) -> tuple[Components, float]:
    """The components of one point, put exactly into their cones, and their loss."""
    parameters, _, pulls = whole.bounds.split(point)
    factors = whole.factors(parameters)[0]
    parts = {SLICES: factors.c, SHARED: factors.a}
    for (axis, matrix), pull in zip(whole.bound(factors).items(), pulls):
        norms, space = lengths(matrix), slices.spaces[axis]
        parts[axis] = norms * whole.cones[axis].nearest(matrix / norms + pull.shifts, pull.rises)
        if space.designs is not None:
            parts[axis] = nearest(space, matrix)
    c, f, a = parts[SLICES][0], factors.f[0], parts[SHARED][0]
    if SHIFTING in parts:
        b = parts[SHIFTING].reshape(factors.p.shape[1:])
    else:
        b = factors.b[0] if slices.explicit else _frames(slices, c, f, a) @ f
    loss = slices.misfit((b * c[:, None]).reshape(1, -1, slices.rank), a[None])[0][0]
    return Components(c, b, a), float(loss + slices.ridge * Factors(c[None], f[None], a[None], b).sizes.sum())

"""The least-squares update of one loadings matrix A, for each kind of constraint.

With the other modes fixed, the loss is Σᵢ aᵢ′ Gᵢ aᵢ − 2 aᵢ′ mᵢ plus a constant, over the rows aᵢ of A. Each update
lowers that, and returns a matrix that obeys the constraint. Loadings are starts × levels × rank.
"""

from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import lengths, polar, solved
from mlinc.solvers.spaces import Space

ANCHOR = 1e-14  # pull toward the current matrix, just above rounding; settles what the data leave open
MOST_SOLVED = 100  # columns of a design; with more, and cell weights, its system is too large to be formed
GRADIENT_STEPS = 50  # at most; gaps that fall at random need two to five
GRADIENT_GAIN = 1e-8  # of the squared gradient at the start, at which the steps end
FULL_EXCHANGES = 4  # rounds of block pivoting, within which nearly every row is solved


@dataclass(frozen=True)
class Normal:
    """The normal equations Gᵢ aᵢ = mᵢ.

    `gram` is starts × levels × rank × rank, or starts × 1 × rank × rank if all cells weigh the same. `right` holds
    the mᵢ. `complete` (starts × rank × rank) is what `gram` would be if every cell had a weight of 1.
    """

    gram: Array
    right: Array
    complete: Array

    def times(self, matrix: Array) -> Array:
        """Gᵢ aᵢ for each row."""
        if self.gram.shape[1] == 1:
            return np.asarray(matrix @ self.gram[:, 0])
        return np.asarray(np.einsum("sirq,siq->sir", self.gram, matrix))

    def value(self, matrix: Array) -> Array:
        """Per start, the loss less its constant."""
        return np.asarray(np.einsum("sir,sir->s", matrix, self.times(matrix) - 2 * self.right))

    def plus(self, penalty: Array) -> "Normal":
        """With Σᵢ aᵢ′ `penalty` aᵢ added to the loss. `penalty` is starts × rank × rank."""
        return Normal(self.gram + penalty[:, None], self.right, self.complete + penalty)

    def anchored(self, current: Array) -> "Normal":
        """With a faint pull toward `current`, so that a singular system still has one solution."""
        pull = ANCHOR * self.complete.trace(0, 1, 2)[:, None, None] + 1e-100
        ridge = pull * np.eye(current.shape[2])
        gram = self.gram.copy(order="K")
        np.einsum("sirr->sir", gram)[...] += pull
        return Normal(gram, self.right + pull * current, self.complete + ridge)


def update(space: Space, normal: Normal, current: Array) -> Array:
    """The update that suits the constraints of `space`."""
    normal = normal.anchored(current)
    if space.orthogonal:
        return _disjoint(normal) if space.nonnegative else _orthogonal(space, normal, current)
    if space.signed or not space.shared:
        return _by_column(space, normal, current)
    basis = space.bases[0]
    if basis is not None and basis.shape[1] > MOST_SOLVED and normal.gram.shape[1] > 1:
        return _by_gradients(space, normal, current)
    return _jointly(basis, normal)


def exact_update(space: Space, normal: Normal, current: Array) -> Array:
    """Like `update`, but with all non-negative columns at once, which pays where they are nearly collinear."""
    if len(space.nonnegative) < space.rank or space.shapes or space.orthogonal or not space.shared:
        return update(space, normal, current)
    normal, basis = normal.anchored(current), space.bases[0]
    if basis is None:
        return nonnegative_rows(normal.gram, normal.right)
    bounds = np.kron(basis, np.eye(space.rank))
    rows = [bounds @ in_cone(system, right, bounds) for system, right in zip(*_in_coefficients(basis, normal))]
    return np.maximum(np.reshape(rows, current.shape), 0)


def nearest(space: Space, matrices: Array) -> Array:
    """The nearest matrices that obey the inequalities of `space`, for matrices that obey its linear constraints."""
    if not space.shapes and not (matrices[..., sorted(space.nonnegative)] < 0).any():
        return matrices
    if space.designs is None and not space.shapes:
        return np.where(np.isin(np.arange(space.rank), list(space.nonnegative)), np.maximum(matrices, 0), matrices)
    identity = np.broadcast_to(np.eye(space.rank), (len(matrices), space.rank, space.rank))
    return exact_update(space, Normal(identity[:, None], matrices, identity), matrices)


def _in_coefficients(basis: Array, normal: Normal) -> tuple[Array, Array]:
    """Per start, one system and its right side for the T of A = `basis` T, with T read row by row."""
    starts, _, rank = normal.right.shape
    weighted = normal.gram.transpose(0, 2, 3, 1)[..., None] * basis
    system = (basis.T @ weighted).transpose(0, 3, 1, 4, 2).reshape(starts, basis.shape[1] * rank, -1)
    return system, (basis.T @ normal.right).reshape(starts, -1)


def _jointly(basis: Array | None, normal: Normal) -> Array:
    """The exact ALS step for A = `basis` T (with cell weights: Tomasi and Bro, 2005).

    With one G for all rows, that is the free solution projected on the basis. Otherwise T solves one system of
    (design columns × rank) unknowns.
    """
    if normal.gram.shape[1] == 1:
        rows = solved(normal.gram[:, 0], normal.right.mT).mT
        return rows if basis is None else basis @ (basis.T @ rows)
    if basis is None:
        return solved(normal.gram, normal.right[..., None])[..., 0]
    system, right = _in_coefficients(basis, normal)
    return np.asarray(basis @ solved(system, right[..., None]).reshape(len(right), basis.shape[1], -1))


def _by_gradients(space: Space, normal: Normal, current: Array) -> Array:
    """The same step by conjugate gradients, with the step for a complete array as preconditioner."""
    inverse = solved(normal.complete, np.eye(space.rank))
    matrix = space.project(current)
    descent = space.project(normal.right - normal.times(matrix))
    direction = descent @ inverse
    first = size = np.einsum("sir,sir->s", descent, direction)
    for _ in range(GRADIENT_STEPS):
        if not (going := size > GRADIENT_GAIN * first + 1e-100).any():
            break
        change = space.project(normal.times(direction))
        length = np.where(going, size / np.einsum("sir,sir->s", direction, change).clip(1e-300), 0)[:, None, None]
        matrix, descent = matrix + length * direction, descent - length * change
        scaled = descent @ inverse
        size, before = np.einsum("sir,sir->s", descent, scaled), size
        direction = scaled + (size / before.clip(1e-300))[:, None, None] * direction
    return matrix


def _by_column(space: Space, normal: Normal, current: Array) -> Array:
    """Hierarchical ALS (Cichocki and Phan, 2009): the best column given the others.

    A round costs little beside the normal equations, so there are two. The levels run innermost here.
    """
    columns, gram = current.mT.copy(), np.ascontiguousarray(normal.gram.transpose(0, 2, 3, 1))
    weights = np.einsum("srri->sri", gram)
    targets, pulls = normal.right.mT / weights, gram / weights[:, :, None]
    np.einsum("srri->sri", pulls)[...] = 0
    for r in [*range(space.rank)] * 2:
        weight, basis = weights[:, r], space.bases[r]
        column = targets[:, r] - np.einsum("sqi,sqi->si", pulls[:, r], columns)
        if r in space.shapes:
            column = _shaped_columns(space, r, np.broadcast_to(weight, column.shape), column, columns[:, r])
        elif basis is not None:
            column = _column_in_span(basis, weight, column, r in space.nonnegative)
        columns[:, r] = np.maximum(column, 0) if r in space.nonnegative else column
    return columns.mT


def _shaped_columns(space: Space, r: int, weights: Array, columns: Array, current: Array) -> Array:
    """For each start, the nearest column that has the shape of column r. All arrays are starts × levels."""
    shape, basis, nonnegative = space.shapes[r], space.bases[r], r in space.nonnegative
    if basis is None:
        return np.array([shape.nearest(*pair, nonnegative=nonnegative) for pair in zip(columns, weights)])
    nearest = []
    for weight, column, before in zip(weights, columns, current):
        system, right = basis.T @ (weight[:, None] * basis), (weight * column) @ basis
        cones = shape.bounds(basis, np.array([basis @ (basis.T @ column), before]))
        fits = np.array([in_cone(system, right, np.vstack([cone, basis]) if nonnegative else cone) for cone in cones])
        nearest.append(basis @ fits[np.vecdot(fits, fits @ system - 2 * right).argmin()])
    return np.array(nearest)


def _column_in_span(basis: Array, weight: Array, column: Array, nonnegative: bool) -> Array:
    """The vector in the span of `basis` that is nearest to `column` (starts × levels), by weighted least squares."""
    if weight.shape[1] == 1 and not nonnegative:
        return np.asarray(column @ basis @ basis.T)
    systems, rights = basis.T @ (weight[:, :, None] * basis), (weight * column) @ basis
    if nonnegative:
        return np.array([basis @ in_cone(system, right, basis) for system, right in zip(systems, rights)])
    return np.asarray(solved(systems, rights[..., None])[..., 0] @ basis.T)


def _orthogonal(space: Space, normal: Normal, current: Array) -> Array:
    """Procrustes for the directions, then their lengths. Missing cells are filled from the model."""
    right = space.project(normal.right + current @ normal.complete - normal.times(current))
    basis, scaled = space.bases[0], right * lengths(current)
    directions = polar(scaled) if basis is None else basis @ polar(basis.T @ scaled)
    sizes = np.einsum("sir,sir->sr", directions, right) / np.einsum("srr->sr", normal.complete)
    return np.asarray(directions * sizes[:, None])


def _disjoint(normal: Normal) -> Array:
    """Columns that are both orthogonal and non-negative share no level, so each level takes its best one."""
    rows = np.maximum(normal.right, 0) / np.einsum("sirr->sir", normal.gram)
    return np.asarray(rows * (np.arange(rows.shape[2]) == (rows * normal.right).argmax(axis=2)[..., None]))


def _definite(gram: Array) -> Array:
    """Enlarge each diagonal entry by its own rounding error. One ridge for all would bias the short columns."""
    identity = np.eye(gram.shape[-1])
    return np.asarray(gram * (1 + 1e-15 * len(identity) * identity) + 1e-100 * identity)


def in_cone(system: Array, right: Array, bounds: Array) -> Array:
    """Minimise t′ `system` t − 2 t′ `right` subject to `bounds` t ≥ 0.

    After whitening, this is a projection on a cone, whose dual is a non-negative least-squares problem
    (Lawson and Hanson, 1974, chapter 23).
    """
    if not (np.isfinite(system).all() and np.isfinite(right).all()):  # a trial that has overflowed
        return np.full(len(right), np.nan)
    whitening = np.linalg.inv(np.linalg.cholesky(_definite(system)))
    free, edges = whitening @ right, whitening @ bounds.T
    if (edges.T @ free).min() < 0:
        from scipy.optimize import nnls

        edges = edges / lengths(edges) * (np.abs(bounds).max(axis=1) > 1e-12)
        free = free + edges @ nnls(edges, -free, maxiter=50 * edges.shape[1] + 100)[0]
    return np.asarray(whitening.T @ free)


def nonnegative_rows(gram: Array, right: Array) -> Array:
    """Exact non-negative least squares for each row of `right`, by block principal pivoting (Kim and Park, 2011).

    The *passive* entries of a row are solved for, and the others held at 0. A passive entry that comes out
    negative, or a held one whose gradient is negative, changes sides, until none is left.
    `right` is starts × rows × rank. `gram` is starts × rows × rank × rank, or has one matrix for all rows.
    """
    gram, rank = _definite(gram), right.shape[2]
    rows = solved(gram[:, 0], right.mT).mT if gram.shape[1] == 1 else solved(gram, right[..., None])[..., 0]
    gram = np.broadcast_to(gram, (*right.shape, rank))
    start, row = np.nonzero((rows < 0).any(axis=2))
    passive = rows[start, row] > 0
    for attempt in range(10 + 2 ** min(rank, 10)):
        if not len(start):
            break
        systems, targets = gram[start, row], right[start, row]
        masked = np.where(passive[:, :, None] & passive[:, None, :], systems, np.eye(rank))
        rows[start, row] = trial = solved(masked, (targets * passive)[..., None])[..., 0]
        gradient = np.vecdot(systems, trial[:, None]) - targets
        infeasible = np.where(passive, trial < 0, gradient < -1e-13 * np.abs(targets).max(axis=1, keepdims=True))
        if attempt >= FULL_EXCHANGES:  # Murty's rule of one exchange at a time cannot cycle
            infeasible &= infeasible.cumsum(axis=1) == 1
        going = infeasible.any(axis=1)
        start, row, passive = start[going], row[going], (passive ^ infeasible)[going]
    return np.maximum(rows, 0)

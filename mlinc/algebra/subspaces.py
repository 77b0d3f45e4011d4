"""Orthonormal bases: of a matrix's columns, and of the leading directions of an array's modes."""

from collections.abc import Mapping

import numpy as np

from mlinc.algebra.products import Array, unfold
from mlinc.algebra.tensor import Dense, Tensor

RANK_TOLERANCE = 1e-10
LONGEST_EXACT = 1500  # the longest side whose Gram matrix is decomposed in full
CHEAP_GRAM = 3e8  # multiplications below which a Gram matrix beats subspace iteration
SMALL = 1 << 19  # cells that may always be held in memory


def lengths(matrix: Array) -> Array:
    """Column lengths of a matrix or a stack, shaped to divide it. A zero column counts as 1."""
    norms = np.sqrt(np.vecdot(matrix.mT, matrix.mT))[..., None, :]
    return np.where(norms > 0, norms, 1.0)


def column_basis(matrix: Array) -> Array:
    """A basis of the column space, whatever the columns' units and dependences."""
    left, values, _ = np.linalg.svd(matrix / lengths(matrix), full_matrices=False)
    return left[:, values > RANK_TOLERANCE * values.max(initial=0)]


def complement(basis: Array) -> Array:
    """A basis of all that is orthogonal to an orthonormal `basis`."""
    return np.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]


def contains(basis: Array | None, vectors: Array) -> bool:
    """Whether the columns of `vectors` lie in the span of `basis`; None spans everything."""
    if basis is None:
        return True
    unit = vectors / lengths(vectors)
    return bool(np.abs(unit - basis @ (basis.T @ unit)).max() < 1e-8)


def polar(matrix: Array) -> Array:
    """The nearest matrix with orthonormal columns, for a matrix or a stack."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(left @ right)


def solved(systems: Array, rights: Array) -> Array:
    """Solve a stack of systems; one that happens to be singular must not stop the others."""
    try:
        return np.linalg.solve(systems, rights)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.pinv(np.nan_to_num(systems, posinf=0, neginf=0)) @ rights)


def top_eigen(symmetric: Array, count: int) -> tuple[Array, Array]:
    """The `count` greatest eigenvalues and their vectors."""
    values, vectors = np.linalg.eigh(symmetric)
    return values[::-1][:count], np.ascontiguousarray(vectors[:, ::-1][:, :count])


def leading(tensor: Tensor, axis: int, count: int, *, exact: bool = False) -> Array:
    """The leading left singular vectors of an unfolding.

    They come from the Gram matrix of the short side. If that is dear and they need not be `exact`,
    another mode is first sketched by a random projection, or two steps of subspace iteration are taken.
    """
    length = tensor.shape[axis]
    rest = tensor.size // length
    if tensor.size <= SMALL and not isinstance(tensor, Dense):
        tensor = Dense(tensor.project({}))
    short = min(length, rest)
    cheap = short <= LONGEST_EXACT and (exact or tensor.size * short <= CHEAP_GRAM or short <= 6 * count)
    if cheap and rest < length and count <= rest and isinstance(tensor, Dense):
        flat = unfold(tensor.values, axis)
        return np.linalg.qr(flat @ top_eigen(flat.T @ flat, count)[1]).Q
    if cheap and length <= LONGEST_EXACT and (isinstance(tensor, Dense) or axis != tensor.cut):
        return top_eigen(tensor.gram(axis), count)[1]
    generator, others = np.random.default_rng(0), [other for other in range(len(tensor.shape)) if other != axis]
    other = max(others, key=lambda other: (tensor.shape[other], -other))
    if not exact and tensor.shape[other] > 4 * count and rest // tensor.shape[other] * count > 5 * length:
        return leading(tensor.shrink(other, generator.standard_normal((tensor.shape[other], count))), axis, count)
    probe = generator.standard_normal((length, min(length, count + 4)))
    probe = np.linalg.qr(tensor.gram(axis, probe)).Q
    return np.linalg.svd(tensor.gram(axis, probe), full_matrices=False).U[:, :count]


def truncate(tensor: Tensor, counts: Mapping[int, int], *, exact: bool = False) -> tuple[dict[int, Array], Tensor]:
    """Sequentially truncated HOSVD: a basis for each axis in `counts`, and the array in those bases.

    The axis that a stream is cut along comes last, when the array has become small.
    """
    bases, small = {}, tensor
    for axis in sorted(counts, key=lambda axis: (axis == tensor.cut, -axis)):
        bases[axis] = leading(small, axis, counts[axis], exact=exact)
        small = small.shrink(axis, bases[axis])
    if bases:
        small.outside = max(tensor.total - small.squares, 0.0)
    return bases, small

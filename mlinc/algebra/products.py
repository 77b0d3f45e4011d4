"""Products of arrays in memory. None of them copies an array to unfold it."""

from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlinc.algebra.threads import in_threads, pieces

Array = NDArray[Any]
Factors = Sequence[Array | None]

PIECE = 3 << 17  # cells that repay the hand-over to a thread


def matrix_product(left: Array, right: Array) -> Array:
    """`left @ right`, where `right` may be a stack, in threads if it is large."""
    count = max(left.size, right.size) // PIECE
    if count < 2:
        return np.asarray(left @ right)
    out = np.empty((*right.shape[:-2], left.shape[0], right.shape[-1]))
    if right.ndim == 3 and len(right) > 1:
        jobs = [(left, right[part], out[part]) for part in pieces(len(right), count)]
    elif left.size > right.size:
        jobs = [(left[part], right, out[..., part, :]) for part in pieces(len(left), count)]
    else:
        jobs = [(left, right[..., part], out[..., part]) for part in pieces(right.shape[-1], count)]
    list(in_threads(lambda job: np.matmul(job[0], job[1], out=job[2]), jobs))
    return out


def _as_cube(array: Array, axis: int) -> Array:
    return array.reshape(prod(array.shape[:axis]), array.shape[axis], -1)


def mode_product(array: Array, matrix: Array, axis: int) -> Array:
    """Contract `axis` with the rows of `matrix`, whose columns take its place."""
    cube = _as_cube(array, axis)
    out = matrix_product(cube[:, :, 0], matrix) if cube.shape[2] == 1 else matrix_product(matrix.T, cube)
    return out.reshape(*array.shape[:axis], matrix.shape[1], *array.shape[axis + 1 :])


def project(array: Array, matrices: Mapping[int, Array]) -> Array:
    """Mode products on several axes, those that shrink the array most coming first."""
    for axis in sorted(matrices, key=lambda axis: (matrices[axis].shape[1] / matrices[axis].shape[0], axis)):
        array = mode_product(array, matrices[axis], axis)
    return array


def project_each(arrays: Array, matrices: Mapping[int, Array]) -> Array:
    """Mode products of a stack of small arrays, or of one, with stacks of matrices, in the order given."""
    for axis, stack in matrices.items():
        before, (size, *after) = arrays.shape[1 : axis + 1], arrays.shape[axis + 1 :]
        if after:
            arrays = stack.mT[:, None] @ arrays.reshape(len(arrays), -1, size, prod(after))
        else:
            arrays = arrays.reshape(len(arrays), -1, size) @ stack
        arrays = arrays.reshape(len(stack), *before, stack.shape[2], *after)
    return arrays


def rebuild(core: Array, factors: Factors) -> Array:
    """Multiply a core by the loadings of each mode. A vector stands for a superdiagonal core."""
    present = {axis: factor for axis, factor in enumerate(factors) if factor is not None}
    if core.ndim > 1:
        return project(core, {axis: factor.T for axis, factor in present.items()})
    *leading, last = present.values()
    rows = core[None]
    for factor in leading:
        rows = (rows[:, None] * factor).reshape(-1, len(core))
    return np.asarray(rows @ last.T).reshape([len(factor) for factor in present.values()])


def superdiagonal(weights: Array, ways: int) -> Array:
    core = np.zeros((len(weights),) * ways)
    core[(np.arange(len(weights)),) * ways] = weights
    return core


def unfold(array: Array, axis: int) -> Array:
    """One row per level of `axis`. This may copy, so it is for small arrays."""
    return _as_cube(array, axis).swapaxes(0, 1).reshape(array.shape[axis], -1)


def sum_of_squares(array: Array) -> float:
    flat = array.reshape(-1)
    if flat.size < PIECE:
        return float(np.vdot(flat, flat))

    def squares(part: slice) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.dot(flat[part], flat[part]))

    return sum(in_threads(squares, pieces(flat.size, min(8, flat.size // PIECE))))


def margins(cells: Array, weighed: Array) -> list[Array]:
    """Sums of the cell-wise product for each level of each mode, without forming that product."""
    rows, last = np.vecdot(cells, weighed), cells.shape[-1]
    others = [tuple(other for other in range(rows.ndim) if other != axis) for axis in range(rows.ndim)]
    return [
        *(rows.sum(axis=axes) for axes in others),
        np.einsum("ij,ij->j", cells.reshape(-1, last), weighed.reshape(-1, last)),
    ]


def gram(array: Array, axis: int, probe: Array | None = None) -> Array:
    """X X′ for the unfolding X along `axis`, or X X′ `probe`."""
    cube = _as_cube(array, axis)
    count = min(16, array.size // PIECE)
    if cube.shape[0] == 1:
        parts = [cube[:, :, part] for part in pieces(cube.shape[2], count)]
    else:
        parts = [cube[part] for part in pieces(cube.shape[0], max(count, array.size // (4 * PIECE)))]

    def product(part: Array) -> Array:
        flat = unfold(part, 1)
        return np.asarray(flat @ (flat.T if probe is None else flat.T @ probe))

    return np.asarray(sum(in_threads(product, parts)))


def side_by_side(stack: Array) -> Array:
    """Turn starts × levels × rank into levels × (starts · rank), to share one large product."""
    return stack.swapaxes(0, 1).reshape(stack.shape[1], -1)


def sweep_order(shape: Sequence[int]) -> list[int]:
    """The axes from shortest to longest. Of equals, the outer ones come last, as their products are quickest."""
    return sorted(range(len(shape)), key=lambda axis: (shape[axis], axis in (0, len(shape) - 1)))


def mttkrps(array: Array, factors: Sequence[Array]) -> Iterator[tuple[int, Array]]:
    """Each mode's unfolding times the Khatri–Rao product of the other factors (starts × levels × rank).

    Two large products serve all modes. The caller may replace a mode's factor once that mode has been
    yielded, as alternating least squares does.
    """
    *others, longest = sweep_order(array.shape)
    second = others[-1]
    partial = _contract_first(array, factors[longest], longest)
    for axis in others:
        yield axis, _contract_rest(partial, factors, longest, axis)
    del partial
    yield longest, _contract_rest(_contract_first(array, factors[second], second), factors, second, longest)


def mttkrp(array: Array, factors: Sequence[Array], axis: int) -> Array:
    """The product of `mttkrps` for one mode."""
    *_, first = (other for other in sweep_order(array.shape) if other != axis)
    return _contract_rest(_contract_first(array, factors[first], first), factors, first, axis)


def _contract_first(array: Array, factor: Array, axis: int) -> Array:
    cube, rows = _as_cube(array, axis), factor.mT.reshape(-1, array.shape[axis])
    if cube.shape[2] == 1:
        return matrix_product(rows, cube[:, :, 0].T)
    return matrix_product(rows, cube).swapaxes(0, 1).reshape(len(rows), -1)


def _contract_rest(partial: Array, factors: Sequence[Array], done: int, kept: int) -> Array:
    columns = len(partial)
    for axis in range(kept):
        if axis != done:
            vectors = factors[axis].mT.reshape(columns, 1, -1)
            partial = vectors @ partial.reshape(columns, vectors.shape[2], -1)
    for axis in range(len(factors) - 1, kept, -1):
        if axis != done:
            vectors = factors[axis].mT.reshape(columns, -1, 1)
            partial = partial.reshape(columns, -1, vectors.shape[1]) @ vectors
    starts, levels, rank = factors[kept].shape
    return partial.reshape(starts, rank, levels).mT

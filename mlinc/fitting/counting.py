"""Degrees of freedom: of the data, and of a matrix model whose columns have their own constraints."""

from itertools import combinations
from math import prod

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import column_basis, complement, contains
from mlinc.fitting.specification import Specification
from mlinc.solvers.spaces import Space


def counted_cells(problem: Specification) -> int:
    """The distinct cells that count, less those that centring fixes (Appendix B of the CANDELINC paper)."""
    data, symmetric = problem.data, problem.target.form.symmetric
    sizes = [size - 1 if axis in problem.target.centred else size for axis, size in enumerate(data.shape)]
    per_slice = sizes[-1] * (sizes[-1] + 1) // 2 if symmetric else sizes[-2] * sizes[-1]
    fixed = 0 if symmetric else _joint_means(problem, sizes)
    return prod(sizes[:-2]) * per_slice - fixed - problem.loss.uncounted(data, symmetric=symmetric)


def _joint_means(problem: Specification, sizes: list[int]) -> int:
    """The distinct means that joint centring removed beyond those of single modes, by inclusion and exclusion."""
    joint = [axes for axes in problem.target.history.jointly_centred if problem.target.centred.isdisjoint(axes)]
    groups = (group for number in range(1, len(joint) + 1) for group in combinations(joint, number))
    return sum(
        (-1) ** (len(group) + 1) * prod(size for axis, size in enumerate(sizes) if all(axis not in s for s in group))
        for group in groups
    )


def matrix_parameters(problem: Specification) -> int:
    """The free parameters of U V′ or V V′.

    Which changes leave the product as it is depends on how the designs overlap. So the count is taken as
    the rank of the model's Jacobian at a random point, in coordinates that span the designs.
    """
    if len(problem.dimensions) == 1 and problem.across is None:
        sizes = [problem.freedom(axis) for axis in problem.own_axes[problem.ways - 2 :]]
        rank = min(problem.rank, *sizes)
        return rank * sum(sizes) - (rank * (rank - 1) // 2 if problem.paired else rank**2)
    generator = np.random.default_rng(0)
    spaces, spare = zip(*(_compact(problem, axis) for axis in problem.own_axes[problem.ways - 2 :]))
    points = [space.project(generator.standard_normal((space.levels, space.rank))) for space in spaces]
    count = _jacobian_rank(list(spaces), points)
    for space, directions, other in zip(spaces, spare, reversed(points)):
        free = [r for r, basis in enumerate(space.bases) if basis is None]
        count += directions * column_basis(other[:, free]).shape[1] if free else 0
    return count


def _compact(problem: Specification, axis: int) -> tuple[Space, int]:
    """The mode's space in few coordinates, and the number of directions left out, which no design touches."""
    space = problem.space(axis)
    centred = axis in problem.target.centred
    if space.designs is None and space.ties is None:
        size = min(space.rank, space.levels - centred)
        return Space(size, space.bases), space.levels - centred - size
    ones = np.full((space.levels, 1), space.levels**-0.5)
    bases: list[Array | None] = []
    for dimension in problem.dimensions:
        basis = dimension.basis(axis)
        if basis is not None and problem.freedom(axis, dimension) < basis.shape[1]:
            basis = basis @ complement(basis.T @ ones)
        bases += [basis] * dimension.rank
    ties = [] if space.ties is None else list(space.ties)
    named = [matrix for matrix in [*bases, *ties] if matrix is not None]
    frame = np.hstack([*named, np.random.default_rng(1).standard_normal((space.levels, space.rank))])
    if centred and all(np.abs(ones.T @ matrix).max(initial=0) < 1e-9 for matrix in named):
        frame = frame - ones @ (ones.T @ frame)
    frame = column_basis(frame * (np.abs(frame).max(axis=0) > 1e-12))
    spare = space.levels - frame.shape[1]
    if centred and not contains(frame, ones):
        spare -= 1
    small = Space(frame.shape[1], tuple(None if basis is None else frame.T @ basis for basis in bases))
    return small.tied(frame.T @ np.array(ties)) if ties else small, spare


def _jacobian_rank(spaces: list[Space], points: list[Array]) -> int:
    first, last = points[0], points[-1]
    cross = np.einsum("is,jr->irjs", first, last).reshape(first.size, last.size)
    normal = np.kron(np.eye(len(first)), last.T @ last)
    if len(points) == 1:
        normal = normal + cross
    else:
        normal = np.block([[normal, cross], [cross.T, np.kron(np.eye(len(last)), first.T @ first)]])
    projector, start = np.zeros_like(normal), 0
    for space, point, other in zip(spaces, points, reversed(spaces)):
        moves = space.project(np.eye(point.size).reshape(-1, *point.shape))
        if other is not space and other.ties is not None:  # these columns keep their length
            moves = moves - point * (moves * point).sum(axis=1, keepdims=True) / (point**2).sum(axis=0).clip(1e-300)
        projector[start : start + point.size, start : start + point.size] = moves.reshape(point.size, -1)
        start += point.size
    spectrum = np.linalg.eigvalsh(projector @ normal @ projector.T)
    return int((spectrum > 1e-11 * spectrum[-1]).sum())

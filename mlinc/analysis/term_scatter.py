"""The data as a test of one mode sees them: a profile per level, or only those profiles' scalar products.

The profiles Y are the array unfolded along the mode, in the loss's metrics, and projected on the other modes' designs.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from mlinc.algebra.products import Array, project, unfold
from mlinc.algebra.subspaces import column_basis
from mlinc.algebra.tensor import Tensor, Window, everything
from mlinc.analysis.terms import Frame
from mlinc.fitting.metrics import square_root, whitened
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import in_metric

LARGEST_GRAM = 4000  # levels, which take 128 MB
LARGEST_FILLED = 1 << 20  # cells up to which a sparse table is written out, and treated as any other


@dataclass(frozen=True, eq=False)
class Scatter:
    """The levels' Gram matrix G = Y Y′, which need not be stored: `times(V)` is V G, for V of rows × levels."""

    times: Callable[[Array], Array]
    trace: float
    rows_at_once: int | None = None  # for which there is room, where each product takes a pass over a stream
    profiles: Array | None = None  # Y, where it is in memory

    @classmethod
    def of_gram(cls, gram: Array) -> "Scatter":
        return cls(partial(_times_gram, gram), float(np.trace(gram)))

    @classmethod
    def of_profiles(cls, profiles: Array) -> "Scatter":
        if len(profiles) <= min(2 * profiles.shape[1], LARGEST_GRAM):
            return replace(cls.of_gram(profiles @ profiles.T), profiles=profiles)
        return cls(partial(_times_profiles, profiles), float(np.vdot(profiles, profiles)), profiles=profiles)


@dataclass(frozen=True, eq=False)
class Gappy:
    """Profiles with missing cells or cell `weights`, as levels × cells, which must be regressed cell by cell.

    `shape` folds them into an array again, with the levels first, to whose axes the `projections` apply.
    """

    profiles: Array
    shape: tuple[int, ...]
    projections: Mapping[int, Array]
    weights: Array | None


def view(frame: Frame) -> Scatter | Gappy:
    """The data for the tests of one design."""
    problem, axis = frame.problem, frame.axis
    if _is_its_own_gram(frame) and (scatter := _own_gram(frame)):
        return scatter
    projections = _projections(frame)
    if (cells := cells_in_memory(problem)) is None:
        square = problem.data.cells.sparse and problem.paired
        return _of_sparse(frame, projections) if square else _of_stream(frame, projections)
    cells, weights = _levels_first(frame, _weighed_cells(problem, cells)), problem.loss.weights
    projections = {other + (other < axis): matrix for other, matrix in projections.items()}
    for other, metric in problem.metrics.items():
        if other != axis and (place := other + (other < axis)) not in projections:
            cells = np.moveaxis(np.moveaxis(cells, place, -1) * np.sqrt(metric), -1, place)
    if weights is not None or np.isnan(cells).any():
        weights = None if weights is None else unfold(_levels_first(frame, weights), 0)
        return Gappy(unfold(cells, 0), cells.shape, projections, weights)
    profiles = in_metric(unfold(project(cells, projections), 0), frame.root)
    constant = column_basis(in_metric(np.ones((len(profiles), 1)), frame.root))
    return Scatter.of_profiles(profiles - constant @ (constant.T @ profiles))  # a large mean would cost G its digits


def _levels_first(frame: Frame, cells: Array) -> Array:
    """In a pair that is not symmetric, a level's profile is its row and its column."""
    cells = np.moveaxis(cells, frame.axis, 0)
    if _is_pair(frame) and not frame.problem.target.form.symmetric:
        return np.concatenate([cells, cells.swapaxes(0, -1)], axis=-1)
    return cells


def _is_pair(frame: Frame) -> bool:
    return frame.problem.paired and frame.axis == frame.problem.ways - 2


def cells_in_memory(problem: Problem) -> Array | None:
    """The whole array, unless it is streamed, or sparse and large."""
    stored: Any = problem.data.cells
    if stored.sparse and stored.size <= LARGEST_FILLED:
        return np.asarray(stored.dense())
    return problem.data.values if stored.in_memory else None


def _weighed_cells(problem: Problem, cells: Array) -> Array:
    """With their skew part weighed, and NaN in those that do not count."""
    cells = problem.loss.counted(cells, everything(problem.ways))
    if (weight := problem.loss.skew_weight) == 1:
        return cells
    return np.where(np.isnan(cells.mT), cells, (1 + weight) / 2 * cells + (1 - weight) / 2 * cells.mT)


def _projections(frame: Frame) -> dict[int, Array]:
    """For each other mode with a design or a full metric, the matrix that takes its cells to plain coordinates."""
    problem, found = frame.problem, {}
    dimensions = [each for each in problem.dimensions if each.constraints.get(frame.axis) is frame.constraint]
    for axis in set(range(problem.ways)) - {frame.axis}:
        owner, metric = min(axis, problem.own_axes[-1]), problem.metrics.get(axis)
        bases = [dimension.basis(owner) for dimension in dimensions]
        if owner != frame.axis and all(basis is not None for basis in bases):
            root = None if metric is None else square_root(metric)
            found[axis] = in_metric(column_basis(in_metric(np.hstack(list(map(np.asarray, bases))), root)), root)
        elif metric is not None and metric.ndim == 2:
            found[axis] = square_root(metric)
    return found


# One symmetric matrix


def _is_its_own_gram(frame: Frame) -> bool:
    """Covariances are the Gram matrix of their variables, and doubly centred distances that of their points."""
    problem = frame.problem
    single = problem.ways == 2 and problem.target.form.symmetric and not problem.data.incomplete
    return single and problem.loss.in_squares and (not problem.model.has_cells or problem.target.centred == {0, 1})


def _own_gram(frame: Frame) -> Scatter | None:
    """As in McArdle and Anderson (2001). None if the distances are so far from Euclidean that no residual is left."""
    tensor = whitened(frame.problem.data.tensor, {} if frame.root is None else {0: frame.root, 1: frame.root})
    trace = tensor.gain * float(tensor.fold(_trace, [None])[0])
    scatter = Scatter(partial(_times_symmetric, tensor), trace, _rows_at_once(tensor, tensor.shape[0]))
    residual = scatter.trace - np.vdot(scatter.times(frame.basis.T), frame.basis.T)
    return scatter if residual > 0 or not frame.problem.model.has_cells else None


def _trace(block: Array, where: Window) -> list[Array]:
    rows, columns = (part.start or 0 for part in where)
    return [np.asarray(np.trace(block, rows - columns))]


# Arrays that are not in memory


def _of_stream(frame: Frame, projections: Mapping[int, Array]) -> Scatter:
    """One pass if the Gram matrix or the projected array can be held, and else two for each batch of orders."""
    problem, axis, tensor = frame.problem, frame.axis, frame.problem.data.tensor
    tensor = whitened(tensor, {n: square_root(metric) for n, metric in problem.metrics.items() if n not in projections})
    for other, matrix in sorted(projections.items(), key=lambda pair: pair[0] == tensor.cut):
        tensor = tensor.shrink(other, matrix)
    levels = tensor.shape[axis]
    if tensor.in_memory or tensor.has_room_for(tensor.size):
        return Scatter.of_profiles(unfold(tensor.project({}), axis))
    if tensor.holds_whole(axis) and tensor.has_room_for(levels**2):
        return Scatter.of_gram(tensor.gram(axis))
    rows = _rows_at_once(tensor, max(levels, tensor.size // levels))
    return Scatter(partial(_times_stream, tensor, axis, rows), tensor.gain**2 * tensor.squares, rows)


def _rows_at_once(tensor: Tensor, length: int) -> int | None:
    if tensor.in_memory:
        return None
    rows = 1
    while tensor.has_room_for(2 * rows * length):
        rows *= 2
    return rows


def _of_sparse(frame: Frame, projections: Mapping[int, Array]) -> Scatter:
    """Square slices. An ignored diagonal counts as 0, like most of their cells."""
    from scipy.sparse import hstack, vstack

    problem, weight = frame.problem, frame.problem.loss.skew_weight
    stored: Any = problem.data.cells
    slices = (stored.without_diagonal() if problem.loss.ignore_diagonal else stored).slices
    slices = [(1 + weight) / 2 * each + (1 - weight) / 2 * each.T for each in slices]
    if _is_pair(frame):
        if 0 in projections:
            slices = [sum(share * each for share, each in zip(shares, slices)) for shares in projections[0].T]
        profiles = hstack([*slices, *(each.T for each in slices)], format="csr")
        return Scatter(partial(_times_profiles, profiles), float(profiles.multiply(profiles).sum()))
    if 1 in projections:
        return Scatter.of_profiles(np.array([(projections[1].T @ (each @ projections[2])).ravel() for each in slices]))
    profiles = vstack([each.reshape(1, prod(each.shape)) for each in slices], format="csr")
    listed = np.unique(profiles.indices, return_inverse=True)[1]  # cells that no slice lists would only take room
    profiles = type(profiles)((profiles.data, listed, profiles.indptr))
    return Scatter.of_gram((profiles @ profiles.T).toarray())


def _times_gram(gram: Array, rows: Array) -> Array:
    return np.asarray(rows @ gram)


def _times_profiles(profiles: Any, rows: Array) -> Array:
    return np.asarray((rows @ profiles) @ profiles.T)


def _times_symmetric(tensor: Tensor, rows: Array) -> Array:
    return tensor.project({0: np.ascontiguousarray(rows.T)})


def _times_stream(tensor: Tensor, axis: int, at_once: int | None, rows: Array) -> Array:
    step = at_once or len(rows)
    return np.vstack([tensor.gram(axis, rows[start : start + step].T.copy()).T for start in range(0, len(rows), step)])

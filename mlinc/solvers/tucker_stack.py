"""TUCKALS for many small, complete arrays of one shape at once, each from a start near its optimum."""

from functools import partial

import numpy as np

from mlinc.algebra.products import Array, project_each
from mlinc.solvers.anderson import Anderson
from mlinc.solvers.driver import Layout, Method, Run, Settings, descend

Stacks = dict[int, Array]  # per reduced axis, arrays × levels × components


def fit_tucker_stack(arrays: Array, starts: Stacks, settings: Settings) -> tuple[Array, Stacks, list[Run]]:
    """Return the cores, the loadings on their principal axes, and each array's run.

    `arrays` has the arrays along its first axis. Losses are found by subtraction, so one near 0 has few digits.
    """
    layout = Layout([matrix.shape[1:] for matrix in starts.values()])
    begin = partial(_Stepper, arrays, list(starts), layout)
    method = Method(begin, cells=1, size=arrays[0].size)  # the caller has chosen a stack that fits in memory
    runs = descend(method, Layout.join(list(starts.values())), settings.tolerance, settings.max_iterations)
    loadings = dict(zip(starts, layout.split(np.array([run.point for run in runs]))))
    cores = project_each(arrays, loadings)
    turns = {axis: _principal_axes(_unfolded(cores, axis), loadings[axis].mT @ starts[axis]) for axis in starts}
    return project_each(cores, turns), {axis: loadings[axis] @ turn for axis, turn in turns.items()}, runs


class _Stepper(Anderson):
    """Accelerated sweeps, in which each point has an array of its own."""

    def __init__(self, arrays: Array, axes: list[int], layout: Layout, points: Array) -> None:
        self.arrays, self.axes, self.layout, self.totals = arrays, axes, layout, _squares(arrays)
        super().__init__(self._sweep, points)

    def keep(self, starts: Array) -> None:
        super().keep(starts)
        self.arrays, self.totals = self.arrays[starts], self.totals[starts]

    def _sweep(self, points: Array) -> tuple[Array, Array]:
        """G ← an orthonormal basis of F F′ G per mode, where F is the array projected on the other modes."""
        loadings = dict(zip(self.axes, self.layout.split(points)))
        done = self.arrays  # projected on the modes that have had their step
        for place, axis in enumerate(self.axes):
            later = {other: loadings[other] for other in reversed(self.axes[place + 1 :])}
            flat = _unfolded(project_each(done, later), axis)
            loadings[axis] = _orthonormal(flat @ (flat.mT @ loadings[axis]))
            done = project_each(done, {axis: loadings[axis]})
        return Layout.join(list(loadings.values())), 1 - _squares(done) / self.totals


def _squares(arrays: Array) -> Array:
    cells = arrays.reshape(len(arrays), -1)
    return np.asarray(np.vecdot(cells, cells))


def _unfolded(arrays: Array, axis: int) -> Array:
    return arrays.swapaxes(1, axis + 1).reshape(len(arrays), arrays.shape[axis + 1], -1)


def _orthonormal(matrices: Array) -> Array:
    """Q of Q R with a positive diagonal of R, which moves smoothly with the matrix, as extrapolation needs."""
    q, r = np.linalg.qr(matrices)
    return np.asarray(q * np.where(np.diagonal(r, axis1=1, axis2=2) < 0, -1.0, 1.0)[:, None])


def _principal_axes(flat: Array, start: Array) -> Array:
    """The left singular vectors of each unfolded core, with the signs of the `start`'s columns."""
    turns = np.linalg.eigh(flat @ flat.mT).eigenvectors[:, :, ::-1]
    return np.asarray(turns * np.where((turns * start).sum(axis=1, keepdims=True) < 0, -1.0, 1.0))

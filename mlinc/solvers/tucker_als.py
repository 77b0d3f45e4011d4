"""The algorithm of Kroonenberg and de Leeuw (1980, sections 5 to 8), for cells that all weigh the same.

With orthonormal loadings, the best core is the array projected on them, and the loss is ‖X‖² − ‖C‖². Given the other
modes, the best G holds the leading eigenvectors of P = Y Y′, where Y is the array projected on those other modes and
unfolded. As in the paper, each sweep takes only one step toward them. The rational start is the sequentially
truncated HOSVD (Vannieuwenhoven, Vandebril and Meerbergen, 2012).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from mlinc.algebra.products import Array, project, project_each
from mlinc.algebra.subspaces import LONGEST_EXACT, polar, truncate
from mlinc.algebra.tensor import NEAR_EXACT, Tensor
from mlinc.solvers.anderson import Anderson
from mlinc.solvers.driver import BATCH_CELLS, Layout, Method, Screen, Search, Settings, closed_form, search
from mlinc.solvers.spaces import Space

Loadings = dict[int, Array]  # by axis: levels × rank, or for a batch starts × levels × rank

WORTH_COMPRESSING = 200_000  # cells; on fewer, all starts together cost less than the compression


def fit_complete(
    tensor: Tensor, spaces: Mapping[int, Space], settings: Settings, start: Loadings | None, unreduced: Loadings
) -> tuple[Array, Loadings, Search]:
    """Project the array on the designs, which leaves the optimum as it is, and fit it there without constraints."""
    bases = {axis: space.envelope for axis, space in spaces.items() if space.envelope is not None}
    small = tensor.reduced(bases | unreduced)
    problem = Complete(small.normalised(), {axis: space.rank for axis, space in spaces.items()})
    if start is not None:
        start = {axis: bases[axis].T @ matrix if axis in bases else matrix for axis, matrix in start.items()}
    loadings, found = problem.fit(settings, start)
    core = project(small.total**0.5 * problem.core(loadings), {axis: basis.T for axis, basis in unreduced.items()})
    return core, _expanded(bases, loadings), found


def _expanded(bases: Loadings, loadings: Loadings) -> Loadings:
    return {axis: bases[axis] @ matrix if axis in bases else matrix for axis, matrix in loadings.items()}


@dataclass(frozen=True)
class Complete:
    """The core is X projected on the loadings (equation 4), so only the loadings are iterated."""

    tensor: Tensor
    ranks: Mapping[int, int]
    latest: list[Array] = field(default_factory=list)  # the last sweep's point and core, which saves a pass

    def core(self, loadings: Loadings) -> Array:
        known = self.latest and np.array_equal(self.latest[0], self.pack(loadings))
        return self.latest[1] if known else self.tensor.project(loadings)

    @cached_property
    def axes(self) -> list[int]:
        """The reduced modes; last is the one whose product shrinks the array most."""
        return sorted(self.ranks, key=lambda axis: (self.tensor.shape[axis] / self.ranks[axis], axis))

    @cached_property
    def layout(self) -> Layout:
        return Layout([(self.tensor.shape[axis], self.ranks[axis]) for axis in self.axes])

    @property
    def method(self) -> Method:
        cells = self.tensor.size + 16 * self.layout.ends[-1] if self.batched else BATCH_CELLS
        return Method(partial(Anderson, self.sweep), cells, self.tensor.size)

    @property
    def batched(self) -> bool:
        """Whether the array is small enough to sweep many starts at once; otherwise they go one by one."""
        return self.tensor.in_memory and self.tensor.size <= WORTH_COMPRESSING and len(self.axes) > 1

    def unpack(self, point: Array) -> Loadings:
        return dict(zip(self.axes, self.layout.split(point)))

    def pack(self, loadings: Loadings) -> Array:
        return np.concatenate([loadings[axis].ravel() for axis in self.axes])

    def fit(self, settings: Settings, start: Loadings | None) -> tuple[Loadings, Search]:
        """A matrix has a closed form and no local optima. Any other array is searched from several starts."""
        shape = self.tensor.shape
        length = shape[self.axes[0]]
        matrix_case = len(self.axes) == 1 or len(shape) == 2
        if matrix_case and self._gram_is_exact(min(length, self.tensor.size // length)):
            points, loss = self.sweep(self.pack(truncate(self.tensor, self.ranks, exact=True)[0])[None])
            return self.unpack(points[0]), closed_form(max(loss[0], 0))
        if start is not None or matrix_case:
            found = search(self.method, self.pack(start or truncate(self.tensor, self.ranks)[0])[None], settings)
            return self.unpack(found.best.point), found
        # Twice the rank and a few more directions hold every good optimum well enough to rank them.
        counts = {axis: 2 * rank + 4 for axis, rank in self.ranks.items() if shape[axis] > 2 * rank + 8}
        bases, core = truncate(self.tensor, counts if self.tensor.size > WORTH_COMPRESSING else {})
        small = Complete(core, self.ranks)
        points = settings.generator(0).standard_normal((settings.starts, small.layout.ends[-1]))
        points[0] = small.pack(truncate(core, self.ranks)[0])

        def lift(points: Array) -> Array:
            return np.array([self.pack(_expanded(bases, small.unpack(point))) for point in points])

        found = search(self.method, points, settings, Screen(small.method, lift))
        return self.unpack(found.best.point), found

    def _gram_is_exact(self, short_side: int) -> bool:
        """Whether the closed form can be had from one Gram matrix, decomposed in full."""
        first = max(self.ranks, key=lambda axis: (axis != self.tensor.cut, axis))
        streamed_well = first != self.tensor.cut and self.tensor.shape[first] <= LONGEST_EXACT
        return short_side <= LONGEST_EXACT and (self.tensor.in_memory or streamed_well)

    def sweep(self, points: Array) -> tuple[Array, Array]:
        """One Bauer–Rutishauser step per mode (equations 17–22): G ← P G (G′P²G)^(−1/2).

        Two polar factors give the same span without forming P, which would square the rounding error.
        """
        loadings, last = self.unpack(points), self.axes[-1]
        if len(self.axes) == 1:  # X X′ G, without holding the unfolding
            loadings[last] = polar(self.tensor.gram(last, loadings[last][0]))[None]
            cores = self.tensor.project({last: loadings[last][0]})[None]
        else:
            for axis, shrunk in self._leaving_out(loadings):
                flat = shrunk.swapaxes(1, axis + 1).reshape(len(points), shrunk.shape[axis + 1], -1)
                loadings[axis] = polar(flat @ polar(flat.mT @ loadings[axis]))
            cores = project_each(shrunk, {last: loadings[last]})
        images, cells = Layout.join([loadings[axis] for axis in self.axes]), cores.reshape(len(points), -1)
        loss = self.tensor.total - np.vecdot(cells, cells)
        for start in np.flatnonzero(loss < NEAR_EXACT):
            factors = [loadings[axis][start] if axis in loadings else None for axis in range(cores.ndim - 1)]
            loss[start] = self.tensor.residual(cores[start], factors)
        self.latest[:] = images[-1].copy(), cores[-1]
        return images, loss

    def _leaving_out(self, loadings: Loadings) -> Iterator[tuple[int, Array]]:
        """For each mode in turn, the array projected on the others' current loadings, per start."""
        *early, last = self.axes
        if self.batched:
            whole = self.tensor.project({})[None]
            shared = project_each(whole, {last: loadings[last]})
            for axis in early:
                yield axis, project_each(shared, {other: loadings[other] for other in early if other != axis})
            yield last, project_each(whole, {other: loadings[other] for other in reversed(early)})
            return
        shrunk = self.tensor.shrink(last, loadings[last][0])
        for axis in self.axes:
            others = {other: loadings[other][0] for other in early if other != axis}
            yield axis, (self.tensor if axis == last else shrunk).project(others)[None]

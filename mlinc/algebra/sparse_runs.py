"""The listed cells of a sparse array, arranged so that sums over each level's cells are matrix products."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array, side_by_side

WIDTHS = 1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256
RUN_COST = 12  # what one more small matrix product costs, in cells
IN_CACHE = 1 << 15  # numbers that are gathered at a time


@dataclass(frozen=True, eq=False)
class Runs:
    """Each level of one axis has its cells in one or more *runs* of equal width. Its last is padded with zeros.

    `values` is runs × width, and so are the `cells` on each other axis. `levels` has each run's level, and `firsts`
    each level's first run.
    """

    values: Array
    cells: dict[int, Array]
    levels: Array
    firsts: Array

    @classmethod
    def of(cls, cells: Sequence[Array], values: Array, axis: int, length: int) -> "Runs":
        order, counts = np.argsort(cells[axis], kind="stable"), np.bincount(cells[axis], minlength=length)
        width = min(WIDTHS, key=lambda width: _runs_needed(counts, width).sum() * (width + RUN_COST))
        runs = _runs_needed(counts, width)
        firsts = runs.cumsum() - runs
        places = np.arange(len(order)) + np.repeat(firsts * width - (counts.cumsum() - counts), counts)

        def padded(listed: Array) -> Array:
            flat = np.zeros(runs.sum() * width, listed.dtype)
            flat[places] = listed[order]
            return flat.reshape(-1, width)

        others = {other: padded(index.astype(np.intp)) for other, index in enumerate(cells) if other != axis}
        return cls(padded(values), others, np.repeat(np.arange(length), runs), firsts)

    def regressors(self, factors: Sequence[Array], runs: slice = slice(None)) -> Array:
        """The cells' rows of the Khatri–Rao product of the other modes' factors: [starts ×] runs × width × rank."""
        gathered = (factors[axis].take(index[runs], axis=-2, mode="clip") for axis, index in self.cells.items())
        product = next(gathered)
        for rows in gathered:
            product *= rows
        return np.asarray(product)

    def mttkrp(self, factors: Sequence[Array]) -> Array:
        """See `products.mttkrp`."""
        (starts, _, rank), (runs, width) = factors[0].shape, self.values.shape
        wide = [np.ascontiguousarray(side_by_side(factor)) for factor in factors]
        sums, step = np.empty((runs, 1, starts * rank)), max(1, IN_CACHE // (width * starts * rank))
        for part in (slice(first, first + step) for first in range(0, runs, step)):
            np.matmul(self.values[part, None], self.regressors(wide, part), out=sums[part])
        return np.add.reduceat(sums, self.firsts).reshape(-1, starts, rank).swapaxes(0, 1)


def _runs_needed(counts: Array, width: int) -> Array:
    return np.asarray(np.maximum(1, -(-counts // width)))

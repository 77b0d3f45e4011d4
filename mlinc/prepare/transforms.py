"""The steps that need no statistic: `sqrt`, `log`, `log1p`, `add` and `symmetrize`."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.storage import Cellwise
from mlinc.algebra.tensor import Dense
from mlinc.data.array import LabelledArray
from mlinc.errors import Key, dotted
from mlinc.prepare.workbench import Workbench


@dataclass(frozen=True)
class Transform:
    """A function of each cell, which has no value where `undefined(cell, bound)`."""

    function: Cellwise
    undefined: Cellwise
    bound: float
    fault: str
    remedy: str
    words: str

    def __call__(self, bench: Workbench, wanted: bool, key: Key) -> None:
        if not bench.held:
            bench.apply(partial(self._checked, bench.names, key), *bench.indices)
        else:  # the statistics of a fold may move a cell out of range, which then does not count
            bench.apply(self._where_defined)
        bench.change_unit()
        bench.tell(key, self.words)

    def _checked(self, names: LabelledArray, key: Key, cells: Array, *indices: Array) -> Array:
        if (outside := self.undefined(cells, self.bound)).any():
            cell = [int(np.broadcast_to(index, cells.shape)[outside][0]) for index in indices]
            fault = "0" if cells[outside][0] == 0 else self.fault
            raise names.cell_error(cell, f"is {fault} when {dotted(key)} comes to it. {self.remedy}", key)
        return self.function(cells)

    def _where_defined(self, cells: Array) -> Array:
        return self.function(np.where(self.undefined(cells, self.bound), np.nan, cells))


_SHIFT = "Correct it, or add a number first."
_NO_LOGARITHM = 'Use log1p, add a number first, or hide such cells with `mask: "value <= 0"`.'

sqrt = Transform(np.sqrt, np.less, 0, "negative", _SHIFT, "square-root transformed")
log = Transform(np.log, np.less_equal, 0, "negative", _NO_LOGARITHM, "transformed by the natural logarithm")
log1p = Transform(np.log1p, np.less_equal, -1, "-1 or less", _SHIFT, "transformed by log(1 + x)")


def add(bench: Workbench, number: float, key: Key) -> None:
    bench.apply(np.add, np.full([1] * bench.ways, number))
    bench.entangle(*bench.sizes)
    bench.zero_sums.clear()
    bench.tell(key, f"shifted by {number}")


def symmetrize(bench: Workbench, wanted: bool, key: Key) -> None:
    """A held-out cell is averaged only with another one, and a training cell likewise."""
    bench.array, bench.owned = replace(bench.array, cells=bench.array.cells.symmetrized(key)), True
    if bench.held:
        bench.held = replace(bench.held, values=Dense(bench.held.values).symmetrized(key).values)
        bench.replace_values(bench.array.values)
    pair = {bench.ways - 2, bench.ways - 1}
    if not pair <= bench.centred:  # a sum over both of the pair, or over neither, stays as it was
        bench.zero_sums = {summed for summed in bench.zero_sums if len(pair.intersection(summed)) != 1}
    bench.sizes = {axis: size for axis, size in bench.sizes.items() if axis not in pair}
    bench.tell(key, "symmetrized")

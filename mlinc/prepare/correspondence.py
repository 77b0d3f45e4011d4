"""Counts as correspondence analysis sees them: departures from independence, weighed by the margins."""

from functools import partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.tensor import Window
from mlinc.data.array import LabelledArray, first_cell
from mlinc.errors import Key
from mlinc.prepare.empty import leave_out
from mlinc.prepare.workbench import Workbench

SWEEPS = 200  # of proportional fitting, which gains digits at about the rate of the share of missing cells


def correspondence(bench: Workbench, key: Key) -> dict[int, Array]:
    """Turn rows × columns of counts into K⁻¹PL⁻¹ − 1, and return the masses K and L.

    With cells missing, the masses are those of independence fitted to the observed cells.
    """
    bench.array.tensor.fold(partial(_require_counts, bench.names, key), [])
    sums = _sums_of_counted_levels(bench, key)
    margins = _independence(bench, *sums)
    masses = [bench.recorded((1 - axis,), margin / margin.sum()) for axis, margin in enumerate(margins)]
    if bench.fresh is None:
        bench.apply(np.divide, margins[0])
        bench.apply(np.divide, margins[1])
    else:
        known, seen = masses[1 - bench.fresh], ~np.isnan(bench.array.values)
        bench.apply(np.divide, sums[bench.fresh] * known / (known * seen).sum(axis=1 - bench.fresh, keepdims=True))
    bench.apply(np.subtract, np.ones((1, 1)))
    if bench.held:  # a level whose counts are all held out has no profile, so it gets the average one
        empty = (sums[0] == 0) | (sums[1] == 0)
        bench.discard_held(empty)
        bench.replace_values(np.where(empty, 0, bench.array.values))
    bench.change_unit()
    bench.zero_sums, bench.removed = {(0,), (1,)}, [np.ones((1, 1))]
    return {axis: mass.ravel() for axis, mass in enumerate(masses)}


def _sums_of_counted_levels(bench: Workbench, key: Key) -> list[Array]:
    """Leave out the levels with no counts, and return the sums of the rows and of the columns."""
    sums = [bench.moments((1 - axis,), (1,), key)[0] for axis in (0, 1)]
    left_out = [leave_out(bench, axis, (sums[axis].ravel() == 0).copy, "had no counts", key) for axis in (0, 1)]
    if any(left_out):
        sums = [bench.moments((1 - axis,), (1,), key)[0] for axis in (0, 1)]
    for axis, own in enumerate(sums):
        if bench.fresh in (None, axis) and not bench.held and not own.all():
            raise bench.array.level_error(axis, int(own.argmin()), "has no counts, and so no profile. Remove it.", key)
    return sums


def _independence(bench: Workbench, rows: Array, columns: Array) -> list[Array]:
    """A column and a row whose product has these sums over the observed cells. The row adds up to about 1."""
    if bench.held:  # so small a mass moves no other, but keeps the metric positive
        rows, columns = (np.where(sums > 0, sums, 1e-9 * sums.max()) for sums in (rows, columns))
    margins = [rows, columns / columns.sum()]
    if bench.array.incomplete and bench.fresh is None:
        gaps = np.isnan(bench.array.values)
        seen = ~gaps | gaps.all(axis=0) | gaps.all(axis=1, keepdims=True)  # a fold may hold out a whole level
        for _ in range(SWEEPS):
            margins[0] = rows / (seen @ margins[1].T)
            margins[1] = columns / (margins[0].T @ seen)
    return margins


def _require_counts(names: LabelledArray, key: Key, block: Array, where: Window) -> list[Array]:
    if (block < 0).any():
        raise names.cell_error(first_cell(block < 0, where), "is negative, which a count cannot be. Correct it.", key)
    return []

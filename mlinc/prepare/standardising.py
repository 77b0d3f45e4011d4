"""The steps that subtract a mean or divide by a size: `center`, `scale` and `proportions`.

For what centring across a mode and scaling within one do to a multilinear model, see Bro and Smilde (2003).
"""

from collections.abc import Sequence

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.array import first_cell
from mlinc.errors import InputError, Key, dotted
from mlinc.job.steps import Jointly
from mlinc.prepare.empty import leave_out
from mlinc.prepare.workbench import ROUNDING, Workbench


def center(bench: Workbench, modes: Sequence[str] | Jointly, key: Key) -> None:
    if isinstance(modes, Jointly):
        axes = tuple(sorted({bench.array.axis(mode, (*key, "across")) for mode in modes.across}))
        subtract_mean(bench, axes, key)
        bench.tell(key, f"centred across {' and '.join(modes.across)}{' jointly' if len(axes) > 1 else ''}")
        return
    for mode in modes:
        subtract_mean(bench, (bench.array.axis(mode, key),), key)
    bench.tell(key, f"centred across {' and then '.join(modes)}")


def subtract_mean(bench: Workbench, axes: tuple[int, ...], key: Key) -> None:
    count, (total,) = bench.observed(axes, key), bench.moments(axes, (1,), key)
    mean = bench.recorded(axes, total / np.where(count > 0, count, np.nan))
    bench.apply(np.subtract, mean)
    bench.entangle(*axes)
    bench.zero_sums.add(axes)
    bench.removed.append(np.abs(np.nan_to_num(mean)))


def scale(bench: Workbench, modes: Sequence[str], key: Key) -> None:
    for mode in modes:
        _scale_within(bench, bench.array.axis(mode, key), key)
    bench.tell(key, f"scaled to a root mean square of 1 within {' and then '.join(modes)}")


def _scale_within(bench: Workbench, axis: int, key: Key) -> None:
    """A level with nothing to scale is left out of the main fit. In a sample or a fold, it stays at 0."""
    others, known = bench.others(axis), list[Array]()

    def moments() -> list[Array]:
        """Each level's count, sum and root mean square. A stream is read for them just once."""
        if not known:
            count, (sums, squares) = bench.observed(others, key), bench.moments(others, (1, 2), key)
            known.extend([count, sums, np.sqrt(squares / np.maximum(count, 1))])
        return known

    def unobserved() -> Array:
        return np.broadcast_to(moments()[0] == 0, moments()[1].shape).ravel()

    def flat() -> Array:
        return _is_flat(bench, axis, moments()[2]).ravel()

    if len(bench.sharing(axis)) == 1 and leave_out(bench, axis, unobserved, "had no observed cell", (*key, "empty")):
        known.clear()
    while leave_out(bench, axis, flat, f"had only zeros when {dotted(key)} came to divide by its size", key):
        known.clear()  # a level of a pair takes its column with it, which may empty another row
        bench.uncentre(*bench.sharing(axis))
    count, sums, size = moments()
    empty = _is_flat(bench, axis, size)
    if (constant := (np.abs(sums) >= count * size * (1 - 1e-15)) & ~empty).any():
        level = f"{bench.array.modes[axis]} {bench.array.labels[axis][int(constant.argmax())]!r}"
        bench.warn("constant", f"{level} is constant, so it is scaled to all 1. Consider removing it.")
    bench.discard_held(empty)
    size = bench.recorded(others, np.where(empty, 1.0, size))
    _divide_levels(bench, axis, size)
    bench.sizes[axis] = bench.sizes.get(axis, 1.0) * size.ravel()


def _is_flat(bench: Workbench, axis: int, size: Array) -> Array:
    """Whether a level's size is no more than the rounding error of the means that were subtracted."""
    means = (mean.max(axis=bench.others(axis), keepdims=True) for mean in bench.removed)
    return np.asarray(size <= ROUNDING * sum(means, np.zeros(1)))


def _divide_levels(bench: Workbench, axis: int, size: Array) -> None:
    bench.apply(np.divide, size)
    bench.uncentre(axis)
    bench.removed = [mean / size.mean() for mean in bench.removed]


def normalise(bench: Workbench, axis: int, key: Key, fault: str) -> None:
    """Give each level a sum of squares of 1. `fault` says what it means if a level has none."""
    others = bench.others(axis)
    size = bench.recorded(others, np.sqrt(bench.moments(others, (2,), key)[0]))
    if bench.fresh not in others and (flat := _is_flat(bench, axis, size)).any():
        raise bench.array.level_error(axis, int(flat.argmax()), fault, key)
    _divide_levels(bench, axis, size)


def proportions(bench: Workbench, modes: Sequence[str], key: Key) -> None:
    for mode in modes:
        _divide_by_sum(bench, bench.array.axis(mode, key), key)
    bench.tell(key, f"turned into proportions across {' and then '.join(modes)}")


def _divide_by_sum(bench: Workbench, axis: int, key: Key) -> None:
    count, (total, squares) = bench.observed((axis,), key), bench.moments((axis,), (1, 2), key)
    total = bench.recorded((axis,), np.where(count > 0, total, np.nan))
    empty = np.abs(total) <= ROUNDING * np.sqrt(squares)
    if bench.held:  # the cells that made up the sum may be the ones that are held out
        total = np.where(empty, np.nan, total)
    elif empty.any():
        parts = zip(bench.array.modes, bench.array.labels, first_cell(empty))
        names = ", ".join(f"{mode} {labels[n]!r}" for other, (mode, labels, n) in enumerate(parts) if other != axis)
        message = f"{dotted(key)} would divide by 0, the sum for {names}. Drop that level first, or remove this step."
        raise InputError(message, key)
    bench.apply(np.divide, total)
    bench.change_unit()

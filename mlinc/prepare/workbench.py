"""The steps of `preprocess`, written once for arrays in memory, streamed or sparse."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod

import numpy as np

from mlinc.algebra import tensor as blocks
from mlinc.algebra.products import Array
from mlinc.algebra.sparse import Sparse
from mlinc.algebra.storage import unstreamable
from mlinc.algebra.tensor import Dense, Tensor, Window, part_of
from mlinc.data.array import LabelledArray, Origin, first_cell
from mlinc.errors import InputError, Key, Notice, dotted
from mlinc.job.steps import Profiles, Step

ROUNDING = 1e-13  # of what centring removed, below which what is left counts as 0
KEEP_ZEROS = ("sqrt", "log1p", "scale", "symmetrize")


@dataclass
class Workbench:
    """An array on its way through the steps.

    `statistics` records each mean, root mean square and sum, shaped to broadcast against the array. When
    new levels of the axis `fresh` are scored, those that were pooled over it are taken from `known`.
    """

    array: LabelledArray
    known: Mapping[str, Array] = field(default_factory=dict)
    fresh: int | None = None
    statistics: dict[str, Array] = field(default_factory=dict)
    centred: set[int] = field(default_factory=set)
    removed: list[Array] = field(default_factory=list)
    owned: bool = False  # whether the cells are a private copy, which may be overwritten

    def apply(self, step: blocks.Step) -> None:
        cells = self.array.tensor
        changed = cells.overwritten(step) if self.owned and isinstance(cells, Dense) else cells.mapped(step)
        self.array, self.owned = replace(self.array, cells=changed), True

    def replace_values(self, values: Array) -> None:
        self.array, self.owned = self.array.holding(values), True

    def moments(self, axes: tuple[int, ...], powers: tuple[int, ...], key: Key) -> list[Array]:
        """Sums over `axes` of each power of the observed cells; power 0 counts them."""
        cells = self.array.cells
        shape = [1 if axis in axes else size for axis, size in enumerate(cells.shape)]
        if isinstance(cells, Sparse):
            (kept,) = set(range(len(shape))) - set(axes)
            sums = [cells.level_sums(cells.values**power, kept).reshape(shape) for power in powers]
            return [np.full(shape, cells.size / shape[kept]) if power == 0 else s for power, s in zip(powers, sums)]
        if not cells.has_room_for(prod(shape)):
            raise InputError(f"{dotted(key)} needs more statistics than fit in memory. Raise solver.memory_limit.", key)
        kernel = partial(
            _moments, axes, [power for power in powers if power or self.array.incomplete], self.array.incomplete
        )
        sums = cells.fold(kernel, [None if cells.cut in axes else cells.cut] * len(kernel.args[1]))
        return sums if len(sums) == len(powers) else [np.full([1] * len(shape), cells.size / prod(shape)), *sums]

    def recorded(self, axes: tuple[int, ...], value: Array) -> Array:
        name = f"statistic{len(self.statistics)}"
        self.statistics[name] = self.known[name] if self.fresh in axes else value
        return self.statistics[name]

    def center(self, axis: int, key: Key) -> None:
        count, total = self.moments((axis,), (0, 1), key)
        mean = self.recorded((axis,), total / np.where(count > 0, count, np.nan))
        self.apply(partial(_combine, np.subtract, mean))
        self.centred.add(axis)
        self.removed.append(np.abs(np.nan_to_num(mean)))

    def scale(self, axis: int, key: Key, fault: str = "", *, total: bool = False) -> None:
        """Give each level a root mean square of 1, or with `total` a sum of squares of 1."""
        others = tuple(other for other in range(len(self.array.shape)) if other != axis)
        count, sums, squares = self.moments(others, (0, 1, 2), key)
        size = self.recorded(others, np.sqrt(squares if total else squares / np.maximum(count, 1)))
        if self.fresh not in others:
            floor = sum((ROUNDING * mean.max(axis=others, keepdims=True) for mean in self.removed), np.zeros(1))
            if (flat := (size <= floor).ravel()).any():
                fault = (
                    fault or f"is constant, and 0 when {dotted(key)} comes to divide by its size. Remove that level."
                )
                raise self.array.level_error(axis, int(flat.argmax()), fault, key)
            if not fault and (flat := (sums**2 >= count * squares * (1 - 1e-15)).ravel()).any():
                label = self.array.labels[axis][int(flat.argmax())]
                message = (
                    f"{self.array.modes[axis]} {label!r} is constant, so it is scaled to all 1. Consider removing it."
                )
                self.array = self.array.noting(Notice("constant", message))
        self.divide(size)
        self.centred.discard(axis)
        self.removed = [mean / size.mean() for mean in self.removed]

    def divide(self, divisor: Array) -> None:
        cells = self.array.cells
        if isinstance(cells, Sparse):
            values = cells.values / np.broadcast_to(divisor, cells.shape)[cells.cells]
            self.array = replace(self.array, cells=replace(cells, values=values))
        else:
            self.apply(partial(_combine, np.divide, divisor))

    def proportions(self, axis: int, key: Key) -> None:
        count, total, squares = self.moments((axis,), (0, 1, 2), key)
        total = self.recorded((axis,), np.where(count > 0, total, np.nan))
        if (empty := np.abs(total) <= ROUNDING * np.sqrt(squares)).any():
            cell = first_cell(empty)
            parts = zip(self.array.modes, self.array.labels, cell)
            names = ", ".join(f"{mode} {labels[n]!r}" for other, (mode, labels, n) in enumerate(parts) if other != axis)
            message = f"{dotted(key)} would divide by 0, the sum for {names}. Remove that level, or this step."
            raise InputError(message, key)
        self.divide(total)
        self.centred, self.removed = set(), []

    def correspondence(self, key: Key) -> dict[int, Array]:
        """Turn counts into K⁻¹PL⁻¹ − 1, and return the masses K and L.

        With cells missing, the masses are those of independence fitted to the observed cells.
        """
        names = replace(self.array, cells=Dense(np.empty(0)))
        self.array.tensor.fold(partial(_require_counts, names, key), [])
        rows, columns = (self.moments((1 - axis,), (1,), key)[0] for axis in (0, 1))
        for axis, sums in enumerate((rows, columns)):
            if self.fresh in (None, axis) and not sums.all():
                raise self.array.level_error(
                    axis, int(sums.argmin()), "has no counts, and so no profile. Remove it.", key
                )
        margins = [rows, columns / columns.sum()]
        if self.array.incomplete and self.fresh is None:
            seen = ~np.isnan(self.array.values)
            for _ in range(200):
                margins[0] = rows / (seen @ margins[1].T)
                margins[1] = columns / (margins[0].T @ seen)
        masses = [self.recorded((1 - axis,), margin / margin.sum()) for axis, margin in enumerate(margins)]
        if self.fresh is None:
            self.divide(margins[0])
            self.divide(margins[1])
        else:
            known, own = masses[1 - self.fresh], (rows, columns)[self.fresh]
            self.divide(own * known / (known * ~np.isnan(self.array.values)).sum(axis=1 - self.fresh, keepdims=True))
        self.apply(partial(_combine, np.subtract, np.ones((1, 1))))
        self.centred, self.removed = {0, 1}, [np.ones((1, 1))]
        return {axis: mass.ravel() for axis, mass in enumerate(masses)}

    def pointwise(self, name: str, key: Key) -> None:
        cells, names = self.array.cells, replace(self.array, cells=Dense(np.empty(0)))
        if isinstance(cells, Sparse):
            if (outside := _outside_domain(name, cells.values)).any():
                raise _domain_error(name, names, [index[outside.argmax()] for index in cells.cells], key)
            self.array = replace(self.array, cells=cells.mapped(getattr(np, name)))
        else:
            self.apply(partial(_pointwise, name, names, key))
        self.centred, self.removed = set(), []

    def symmetrize(self, key: Key) -> None:
        cells = self.array.cells
        if isinstance(cells, Sparse):
            self.array = replace(self.array, cells=cells.symmetrized())
        elif isinstance(cells, Dense):
            self.replace_values(_symmetrized(cells.values, ()))
        elif cells.cut < len(cells.shape) - 2:
            self.apply(_symmetrized)
        else:
            raise unstreamable(key)
        if len(self.centred & set(pair := [len(cells.shape) - 2, len(cells.shape) - 1])) == 1:
            self.centred -= set(pair)

    def profile_distances(self, profiles: Profiles, key: Key) -> None:
        """Euclidean distances between profiles. Where ratings are missing, the rest count for proportionally more."""
        array = self.array
        between, over = array.axis(profiles.between, (*key, "between")), array.axis(profiles.over, (*key, "over"))
        if len(array.shape) != 3 or between == over:
            raise InputError(f"{dotted(key)} needs three modes, with between and over naming two. Correct it.", key)
        array.cells.require_in_memory(key)
        from scipy.spatial.distance import cdist

        third, distances = 3 - between - over, []
        for ratings in array.values.transpose(third, between, over):
            if not np.isnan(ratings).any():
                distances.append(cdist(ratings, ratings))
                continue
            squares = [(ratings - row) ** 2 for row in ratings]
            shared = np.array([(~np.isnan(row)).sum(axis=1) for row in squares]) / ratings.shape[1]
            distances.append(np.sqrt([np.nansum(row, axis=1) for row in squares] / np.where(shared, shared, np.nan)))
        modes = array.modes[third], array.modes[between], f"other_{array.modes[between]}"
        labels = array.labels[third], array.labels[between], array.labels[between]
        self.array = replace(array, modes=modes, labels=labels, origin=Origin(array.origin.name))
        self.replace_values(np.array(distances))
        self.centred, self.removed, self.fresh = set(), [], 0 if self.fresh == third else None

    def run(self, steps: Sequence[Step]) -> None:
        for index, step in enumerate(steps):
            name = step.name
            key, argument = ("preprocess", index, name), getattr(step, name)
            if name in ("center", "scale", "proportions"):
                for mode in argument:
                    getattr(self, name)(self.array.axis(mode, key), key)
            elif name == "add":
                self.apply(partial(_combine, np.add, np.full([1] * len(self.array.shape), argument)))
                self.centred = set()
            elif name == "profile_distances":
                self.profile_distances(argument, key)
            elif name == "symmetrize" and argument:
                self.symmetrize(key)
            elif argument:
                self.pointwise(name, key)

    @property
    def vanished(self) -> bool:
        """Whether nothing but rounding error is left of an array in memory."""
        array = self.array
        return array.observed_squares <= sum(
            ROUNDING**2 * array.cells.size * float((mean**2).mean()) for mean in self.removed
        )


def _moments(axes: tuple[int, ...], powers: Sequence[int], gaps: bool, block: Array, where: Window) -> list[Array]:
    observed = np.nan_to_num(block) if gaps else block
    terms = (~np.isnan(block) if power == 0 else observed if power == 1 else observed**power for power in powers)
    return [term.sum(axis=axes, keepdims=True, dtype=float) for term in terms]


def _combine(operation: np.ufunc, other: Array, block: Array, where: Window) -> Array:
    return np.asarray(operation(block, part_of(other, where)))


def _outside_domain(name: str, values: Array) -> Array:
    return values < 0 if name == "sqrt" else values <= -1


def _domain_error(name: str, names: LabelledArray, cell: Sequence[int], key: Key) -> InputError:
    fault = "negative" if name == "sqrt" else "-1 or less"
    return names.cell_error(cell, f"is {fault} when {dotted(key)} comes to it. Correct it, or add a number first.", key)


def _pointwise(name: str, names: LabelledArray, key: Key, block: Array, where: Window) -> Array:
    if (outside := _outside_domain(name, block)).any():
        raise _domain_error(name, names, first_cell(outside, where), key)
    return np.asarray(getattr(np, name)(block))


def _require_counts(names: LabelledArray, key: Key, block: Array, where: Window) -> list[Array]:
    if (block < 0).any():
        raise names.cell_error(first_cell(block < 0, where), "is negative, which a count cannot be. Correct it.", key)
    return []


def _symmetrized(block: Array, where: Window) -> Array:
    """The mean of each cell and its mirror image, or whichever of them is there."""
    return np.where(np.isnan(block), block.mT, np.where(np.isnan(block.mT), block, (block + block.mT) / 2))


def multiplied(cells: Tensor, factor: Array) -> Tensor:
    """The array times a factor that broadcasts against it."""
    return cells.mapped(partial(_combine, np.multiply, factor))

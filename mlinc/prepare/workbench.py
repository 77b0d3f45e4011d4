"""An array on its way through the steps, and the few operations that all steps are made of.

The steps run in four settings, and the workbench hides the difference from them:

- The main fit decides which levels go, and records that with every statistic.
- A sample of levels (bootstrap, split-half) repeats those decisions, and takes its statistics anew.
- A fold does the same with some cells held out. They are missing to every statistic, but are transformed alongside.
- New levels of one mode, the `fresh` axis, repeat the decisions and reuse whatever was pooled over that axis.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from math import prod
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.storage import Cellwise
from mlinc.algebra.subspaces import SMALL
from mlinc.algebra.tensor import Dense
from mlinc.data.array import Form, LabelledArray
from mlinc.errors import InputError, Key, Notice, dotted
from mlinc.prepare.history import Deed, History

ROUNDING = 1e-13  # of what centring removed, below which what is left counts as 0


@dataclass(frozen=True, eq=False)
class HeldOut:
    """`cells` is true for the cells that are held out, and `values` has them. Both have the array's shape."""

    cells: Array
    values: Array


@dataclass
class Workbench:
    """`form` says what the last two modes now are. An ignored diagonal holds 0, and no step reads or counts it.

    `statistics` records each mean, size and sum, shaped to broadcast against the array, and each decision.
    `known` has those of the main fit, and is None in the main fit itself.
    """

    raw: LabelledArray
    array: LabelledArray
    form: Form
    sources: list[int]  # per axis, that of the raw array
    levels: list[Array]  # per axis, the raw index of each level
    known: Mapping[str, Array] | None = None
    fresh: int | None = None
    held: HeldOut | None = None
    statistics: dict[str, Array] = field(default_factory=dict)
    zero_sums: set[tuple[int, ...]] = field(default_factory=set)  # the sets of axes over which the cells add up to 0
    removed: list[Array] = field(default_factory=list)  # the size of each mean that was subtracted
    sizes: dict[int, Array] = field(default_factory=dict)
    scaled_early: set[str] = field(default_factory=set)  # the modes whose `scale` cannot be undone
    deeds: list[Deed] = field(default_factory=list)
    missing: int = 0
    owned: bool = False  # whether the cells are a private copy, which may be overwritten

    @classmethod
    def of(cls, raw: LabelledArray, form: Form) -> "Workbench":
        levels = [np.arange(size) for size in raw.shape]
        return cls(raw, raw, form, list(range(len(levels))), levels)

    @property
    def ways(self) -> int:
        return len(self.array.shape)

    @property
    def deciding(self) -> bool:
        """Whether this is the main fit, which alone chooses levels and warns."""
        return self.known is None

    def sharing(self, axis: int) -> tuple[int, ...]:
        """The axes that have this one's levels: itself, or both of a pair."""
        return (self.ways - 2, self.ways - 1) if self.form.paired and axis >= self.ways - 2 else (axis,)

    def others(self, axis: int) -> tuple[int, ...]:
        return tuple(other for other in range(self.ways) if other != axis)

    def along(self, axis: int, values: Array) -> Array:
        """One value per level, shaped to broadcast against the array."""
        return values.reshape([-1 if other == axis else 1 for other in range(self.ways)])

    @property
    def indices(self) -> list[Array]:
        """Operands that tell a cellwise function which cell it has."""
        return [self.along(axis, np.arange(size)) for axis, size in enumerate(self.array.shape)]

    @property
    def names(self) -> LabelledArray:
        """The labels alone, light enough to send to a worker."""
        return replace(self.array, cells=Dense(np.empty(0)), tables=())

    # Changing cells

    def apply(self, function: Cellwise, *operands: Array) -> None:
        """Replace each cell that counts by `function(cell, *operands)`."""
        if self.form.ignore_diagonal:
            function, operands = partial(_off_diagonal, function), (*self.indices[-2:], *operands)
        if self.held:
            self.held = replace(self.held, values=function(self.held.values, *operands))
        cells = self.array.cells.cellwise(function, *operands, overwrite=self.owned)
        self.array, self.owned = replace(self.array, cells=cells), True

    def ignore_diagonal(self) -> None:
        """Overwrite the diagonal with 0, so that nothing can depend on what it held."""
        self.form = replace(self.form, ignore_diagonal=False)
        if isinstance(self.array.cells, Dense):  # no need to visit every cell
            values = self.array.values.copy()
            np.einsum("...ii->...i", values)[:] = 0
            self.replace_values(values)
        else:
            self.apply(_without_diagonal, *self.indices[-2:])
        self.form = replace(self.form, ignore_diagonal=True)

    def replace_values(self, values: Array) -> None:
        """Put other cells in place of those in memory. Held-out cells stay missing."""
        if self.held:
            values = np.where(self.held.cells, np.nan, values)
        self.array, self.owned = self.array.holding(values), True

    def hold_out(self, cells: Array) -> None:
        self.held = HeldOut(cells, np.where(cells, self.array.values, np.nan))
        self.replace_values(self.array.values)

    def discard_held(self, cells: Array) -> None:
        """Give up held-out cells that the training cells cannot put on their scale."""
        if self.held:
            self.held = replace(self.held, values=np.where(cells, np.nan, self.held.values))

    def change_unit(self) -> None:
        """After a step that is not linear, the means and sizes of earlier steps say nothing of the cells."""
        self.entangle(*self.sizes)
        self.zero_sums, self.removed, self.sizes = set(), [], {}

    def entangle(self, *axes: int) -> None:
        """Note that multiplying these axes' levels by their sizes would no longer undo an earlier `scale`."""
        self.scaled_early |= {self.array.modes[axis] for axis in axes if axis in self.sizes}

    def uncentre(self, *axes: int) -> None:
        """Note that sums over any of these axes are no longer 0."""
        self.zero_sums = {summed for summed in self.zero_sums if set(summed).isdisjoint(axes)}

    @property
    def centred(self) -> set[int]:
        """The axes over each of which the cells add up to 0."""
        return {summed[0] for summed in self.zero_sums if len(summed) == 1}

    # Changing levels

    def take(self, axis: int, levels: Array) -> None:
        """The one place where levels go. Whatever has a value per level or per cell must follow them here."""
        for own in self.sharing(axis):
            self.array, self.levels[own] = taken(self.array, own, levels), self.levels[own][levels]
            self.removed = [mean.take(levels, own) if mean.shape[own] > 1 else mean for mean in self.removed]
            if own in self.sizes:
                self.sizes[own] = self.sizes[own][levels]
            if self.held:
                self.held = HeldOut(self.held.cells.take(levels, own), self.held.values.take(levels, own))
        self.owned = True

    def remove(self, axis: int, choose: Callable[[], Array], occasion: Key) -> list[str]:
        """Remove the levels for which `choose()` is true, or else those that the main fit removed on this occasion.

        Return their labels. The fresh axis keeps all its levels.
        """
        name = f"statistic_removed_{dotted(occasion)}_{axis}"
        if self.known is None:
            going = choose()
        elif name in self.known and axis != self.fresh:
            going = np.isin(self.levels[axis], self.known[name])
        else:
            return []
        labels = [self.array.labels[axis][level] for level in np.flatnonzero(going).tolist()]
        if labels:
            self.statistics[name] = np.append(self.statistics.get(name, []), self.levels[axis][going]).astype(int)
            self.take(axis, np.flatnonzero(~going))
            self.missing = self.array.missing
        return labels

    def as_read(self) -> "Workbench":
        """The raw array, with the levels that are still kept."""
        array = self.raw
        for source, levels in dict(zip(self.sources, self.levels)).items():
            if len(levels) < array.shape[source]:
                array = taken(array, source, levels)
        return Workbench.of(array, self.form if array.modes == self.array.modes else Form())

    # Statistics

    def sums(self, axes: tuple[int, ...], functions: Sequence[Cellwise], key: Key) -> list[Array]:
        cells = self.array.cells
        results = cells.size // prod(cells.shape[axis] for axis in axes)
        if results > SMALL and not cells.has_room_for(results):
            raise InputError(f"{dotted(key)} needs more statistics than fit in memory. Raise solver.memory_limit.", key)
        return cells.sums(axes, functions)

    def places(self, axes: tuple[int, ...]) -> Array:
        """How many cells that count lie in each sum over `axes`, be they missing or not."""
        shape, pair = self.array.shape, {self.ways - 2, self.ways - 1}
        places = np.full([1] * self.ways, float(prod(shape[axis] for axis in axes)))
        if not self.form.ignore_diagonal:
            return places
        if pair & set(axes):
            return np.asarray(places - places // shape[-1])
        return np.where(self.indices[-2] == self.indices[-1], 0, places)

    def observed(self, axes: tuple[int, ...], key: Key) -> Array:
        """How many observed cells lie in each sum over `axes`."""
        return self.places(axes) - self.sums(axes, [np.isnan], key)[0] if self.array.incomplete else self.places(axes)

    def moments(self, axes: tuple[int, ...], powers: tuple[int, ...], key: Key) -> list[Array]:
        """Sums over `axes` of each power of the observed cells."""
        return self.sums(axes, [partial(_power, power, self.array.incomplete) for power in powers], key)

    def recorded(self, axes: tuple[int, ...], value: Array) -> Array:
        """A statistic over `axes`: this `value`, or for new levels of one of them, the main fit's."""
        name = next(name for n in count() if (name := f"statistic{n}") not in self.statistics)
        self.statistics[name] = self.known[name] if self.known is not None and self.fresh in axes else value
        return self.statistics[name]

    @property
    def vanished(self) -> bool:
        """Whether nothing but rounding error is left of an array in memory."""
        array = self.array
        return array.observed_squares <= sum(
            ROUNDING**2 * array.cells.size * float((mean**2).mean()) for mean in self.removed
        )

    # Telling

    def tell(self, step: Key, words: str, **facts: Any) -> None:
        self.deeds.append(Deed(dotted(step), words, facts))

    def warn(self, code: str, message: str) -> None:
        if self.deciding:
            self.array = self.array.noting(Notice(code, message))

    @property
    def history(self) -> History:
        jointly = tuple(sorted(summed for summed in self.zero_sums if len(summed) > 1))
        return History(
            deeds=tuple(self.deeds),
            sources=tuple(self.sources),
            levels=tuple(self.levels),
            sizes=self.sizes,
            missing=self.missing,
            jointly_centred=jointly,
            scaled_early=frozenset(self.scaled_early),
        )


def taken(array: LabelledArray, axis: int, levels: Array) -> LabelledArray:
    """Some levels of an array of any kind, with its warnings and the lines on which the levels stand."""
    labels = (*array.labels[:axis], [array.labels[axis][level] for level in levels], *array.labels[axis + 1 :])
    lines, rows = list(array.origin.lines), array.origin.row_lines
    if axis < len(lines) and (own := lines[axis]) is not None:
        lines[axis] = np.asarray(own)[levels[levels < len(own)]]
    if rows is not None and axis < rows.ndim:
        rows = rows.take(levels, axis)
    origin = replace(array.origin, lines=lines, row_lines=rows)
    return replace(array, cells=array.cells.take(axis, levels), labels=labels, origin=origin)


def _without_diagonal(cells: Array, rows: Array, columns: Array) -> Array:
    return np.where(rows == columns, 0.0, cells)


def _off_diagonal(function: Cellwise, cells: Array, rows: Array, columns: Array, *operands: Array) -> Array:
    diagonal = rows == columns
    return np.where(diagonal, 0.0, function(np.where(diagonal, np.nan, cells), *operands))


def _power(power: int, gaps: bool, cells: Array) -> Array:
    observed = np.where(np.isnan(cells), 0, cells) if gaps else cells
    return observed if power == 1 else observed**power

"""Which levels of a mode may change places: all of them, those of one block, or whole plots.

Free shuffling is the case of one block whose plots hold one level each, so a single mechanism serves all three.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.labels import match
from mlinc.errors import InputError, Key, counted, dotted, suggestion
from mlinc.fitting.problem import Problem
from mlinc.job.tests import Permutations
from mlinc.solvers.driver import Settings

STREAM = 10
KEY = ("analysis", "permutations")
COUNTLESS = 10**18  # more orders than anyone could ask for; counting stops here
DRAWN_AT_ONCE = 1 << 15  # places per random generator: enough to hide the cost of seeding it


@dataclass(frozen=True, eq=False)
class Scheme:
    """The orders of one mode's levels that a test compares.

    Each of `layouts` holds levels as blocks × plots × places, for the blocks of one shape. An order exchanges the
    plots of each block, and leaves every level at its place in its plot.
    """

    axis: int
    layouts: tuple[Array, ...]
    asked: Permutations  # with only the attributes that this mode has
    settings: Settings

    @property
    def levels(self) -> int:
        return sum(layout.size for layout in self.layouts)

    @property
    def restricted(self) -> bool:
        return bool(self.asked.within or self.asked.whole)

    @cached_property
    def possible(self) -> int:
        """The number of orders, the observed one included."""
        count = 1
        for blocks, plots, _ in (layout.shape for layout in self.layouts):
            count = min(count * factorial(min(plots, 20)) ** min(blocks, 60), COUNTLESS)  # 20! and 2⁶⁰ are past it
        return count

    @property
    def exhaustive(self) -> bool:
        """Whether there are so few orders that each is taken once, which leaves no Monte Carlo error."""
        return self.possible <= self.asked.samples + 1

    @property
    def count(self) -> int:
        """The orders that are compared, the observed one included."""
        return min(self.possible, self.asked.samples + 1)

    def orders(self, numbers: range) -> Array:
        """A row of levels for each number, which depends on that number alone. Number 0 is the observed order."""
        return self._listed(numbers) if self.exhaustive else self.drawn(numbers)

    def drawn(self, numbers: range) -> Array:
        """Like `orders`, but at random however few there are."""
        size = min(max(DRAWN_AT_ONCE // self.levels, 1), 50)
        first, last = numbers.start // size, (numbers.stop - 1) // size
        orders = np.concatenate([self._draw(lot, size) for lot in range(first, last + 1)])
        if first == 0:
            orders[0] = np.arange(self.levels)
        return orders[numbers.start - first * size : numbers.stop - first * size]

    def _draw(self, lot: int, size: int) -> Array:
        generator = self.settings.generator(STREAM, self.axis, lot)
        return self._moved([generator.permuted(plots, axis=-1) for plots in self._unmoved(size)])

    def _listed(self, numbers: range) -> Array:
        """Fisher and Yates's shuffle, with the digits of each number in place of its random choices."""
        left, rows, moves = np.array(numbers), np.arange(len(numbers)), self._unmoved(len(numbers))
        for plots in (block for move in moves for block in move.swapaxes(0, 1)):
            for place in range(plots.shape[1] - 1):
                left, digit = np.divmod(left, plots.shape[1] - place)
                plots[rows, place], plots[rows, place + digit] = plots[rows, place + digit], plots[rows, place]
        return self._moved(moves)

    def _unmoved(self, count: int) -> list[Array]:
        """Per layout, the plots' numbers as orders × blocks × plots."""
        return [np.tile(np.arange(layout.shape[1]), (count, len(layout), 1)) for layout in self.layouts]

    def _moved(self, moves: list[Array]) -> Array:
        orders = np.empty((len(moves[0]), self.levels), dtype=int)
        for layout, move in zip(self.layouts, moves):
            blocks, plots, places = layout.shape
            taken = layout.reshape(-1, places).take(move + plots * np.arange(blocks)[:, None], axis=0)
            orders[:, layout.ravel()] = taken.reshape(len(orders), -1)
        return orders

    def movable(self, columns: Array) -> Array:
        """What shuffling can change of levels × columns: their departures from the mean of the exchangeable levels."""
        return self._centred(columns, 1)

    def within_plots(self, columns: Array) -> Array:
        """The departures of levels × columns from their plot's mean."""
        return self._centred(columns, 2)

    def _centred(self, columns: Array, axis: int) -> Array:
        centred = np.empty_like(columns)
        for layout in self.layouts:
            centred[layout] = columns[layout] - columns[layout].mean(axis=axis, keepdims=True)
        return centred

    @property
    def plots(self) -> tuple[Array, ...]:
        """The levels as plots × places, for each size of plot."""
        sizes = sorted({layout.shape[2] for layout in self.layouts})
        return tuple(np.vstack([each.reshape(-1, n) for each in self.layouts if each.shape[2] == n]) for n in sizes)

    def in_words(self) -> str:
        """What follows the words "permutations of MODE"."""
        plots = f", moving each {self.asked.whole} whole" if self.asked.whole else ""
        return plots + (f" within each {self.asked.within}" if self.asked.within else "")


def read_schemes(problem: Problem, asked: Permutations) -> dict[int, Scheme]:
    """A scheme for each mode with a linear constraint. `within` and `whole` bind the modes that have that attribute."""
    data = problem.data
    axes = sorted({axis for axis, constraint in problem.constraints if constraint.linear})
    if not axes:
        raise InputError("analysis.permutations has no design to shuffle. Add one, or remove it.", KEY)
    names = {axis: [*data.attribute_names(axis), data.modes[axis]] for axis in axes}
    found: dict[int, dict[str, str]] = {axis: {} for axis in axes}
    for role, name in (("within", asked.within), ("whole", asked.whole)):
        for axis in _axes_with(name, names, (*KEY, role)) if name else ():
            found[axis][role] = str(name)
    return {axis: _scheme(problem, axis, Permutations(samples=asked.samples, **found[axis])) for axis in axes}


def _axes_with(name: str, names: Mapping[int, list[str]], key: Key) -> list[int]:
    if axes := [axis for axis, offered in names.items() if match([name], offered)[0] >= 0]:
        return axes
    known = [each for offered in names.values() for each in offered[:-1]]
    hint = suggestion(name, known) if known else "Give the table that holds it under attributes."
    raise InputError(f"{dotted(key)} is {name!r}, but no mode with a design has such an attribute. {hint}", key)


def _scheme(problem: Problem, axis: int, asked: Permutations) -> Scheme:
    levels, mode = problem.data.shape[axis], problem.data.modes[axis]
    if not (asked.within or asked.whole):
        return Scheme(axis, (np.arange(levels).reshape(1, -1, 1),), asked, problem.settings)
    blocks = _categories(problem, axis, asked.within, "within") if asked.within else [""] * levels
    plots = _categories(problem, axis, asked.whole, "whole") if asked.whole else list(map(str, range(levels)))
    members: dict[str, dict[str, list[int]]] = {}
    for level, (block, plot) in enumerate(zip(blocks, plots)):  # so plot 1 of one block is not plot 1 of the next
        members.setdefault(block, {}).setdefault(plot, []).append(level)
    shapes: dict[tuple[int, ...], list[Array]] = {}
    for own_plots in members.values():
        _require_alike(own_plots, asked, mode)
        layout = np.array(list(own_plots.values()))
        shapes.setdefault(layout.shape, []).append(layout)
    scheme = Scheme(axis, tuple(map(np.array, shapes.values())), asked, problem.settings)
    if scheme.possible == 1:
        raise _nothing_moves(asked, mode)
    return scheme


def _categories(problem: Problem, axis: int, name: str, role: str) -> list[str]:
    return [str(value) for value in problem.data.attribute(axis, name, (*KEY, role), categorical=True).values]


def _require_alike(plots: Mapping[str, list[int]], asked: Permutations, mode: str) -> None:
    smallest, largest = (pick(plots, key=lambda plot: len(plots[plot])) for pick in (min, max))
    if len(plots[smallest]) < len(plots[largest]):
        raise InputError(
            f"analysis.permutations.whole is {asked.whole!r}, but {asked.whole} {largest!r} has "
            f"{counted(len(plots[largest]), 'level')} of {mode!r} and {smallest!r} has {len(plots[smallest])}. Plots "
            "of unequal size cannot be exchanged. Keep equally many of each, or give one row of means per plot.",
            (*KEY, "whole"),
        )


def _nothing_moves(asked: Permutations, mode: str) -> InputError:
    if not asked.within:
        message = f"analysis.permutations.whole is {asked.whole!r}, which puts all of {mode!r} in one plot"
        return InputError(f"{message}, so no permutation is possible. Name another attribute.", (*KEY, "whole"))
    unit = asked.whole or f"level of {mode!r}"
    message = f"analysis.permutations.within is {asked.within!r}, but each of its blocks holds only one {unit}"
    return InputError(f"{message}, so no permutation is possible. Name larger blocks.", (*KEY, "within"))

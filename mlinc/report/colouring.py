"""A mode's levels, in colours and markers by one attribute."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.attributes import Attribute
from mlinc.report.drawing.axis import Axis
from mlinc.report.drawing.colours import BLUE, COLOURS, FAINT, GREY, Shading
from mlinc.report.drawing.figure import Key
from mlinc.report.drawing.lettering import short
from mlinc.report.drawing.panel import ColourBar
from mlinc.report.drawing.shapes import MARKERS, Dots, at

SHADES = 32  # of a number; the eye tells no more apart on small dots
MOST_KINDS = len(COLOURS)
PALEST = 0.92  # of the rising colours, whose end is too faint on white for a legend's few dots


@dataclass(frozen=True, eq=False)
class Group:
    """`members` are indices of levels. A group without a text has no place in the legend."""

    members: Array
    text: str = ""
    colour: str = BLUE
    marker: str = "circle"


@dataclass(frozen=True, eq=False)
class Colouring:
    groups: Sequence[Group]
    name: str = ""
    bar: ColourBar | None = None

    @classmethod
    def plain(cls, count: int, colour: str = BLUE, marker: str = "circle") -> "Colouring":
        return cls([Group(np.arange(count), "", colour, marker)])

    @classmethod
    def by(cls, attribute: Attribute) -> "Colouring":
        """A legend for categories and for a few distinct numbers; a colour bar for more, and for dates."""
        values, bar = attribute.values, None
        blank = np.array([value is None for value in values]) if attribute.kind == "factor" else ~np.isfinite(values)
        if attribute.kind in ("factor", "logical"):
            groups = _categories(attribute)
        elif (attribute.kind == "number" and len(np.unique(values[~blank])) <= MOST_KINDS) or blank.all():
            groups = _few_numbers(attribute)
        else:
            shading = Shading(values[~blank].min(), values[~blank].max() + (np.ptp(values[~blank]) == 0))
            bar = ColourBar(shading, Axis(short(attribute.name), kind="date" if attribute.kind == "date" else "number"))
            groups = _shades(values, shading)
        unknown = [Group(np.flatnonzero(blank), "not known", FAINT)] if blank.any() else []
        return cls([*groups, *unknown], attribute.name, bar)

    @classmethod
    def by_design(cls, variables: Iterable[Attribute], count: int) -> "Colouring":
        """By the first of a design's variables that has few values, with categories before numbers."""
        for variable in sorted(variables, key=lambda variable: variable.kind != "factor"):
            if 1 < len(set(variable.values.tolist())) <= min(MOST_KINDS, count / 2):
                return cls.by(variable)
        return cls.plain(count)

    @property
    def legend(self) -> dict[str, Key]:
        keys: dict[str, Key] = {}
        for group in (group for group in self.groups if group.text):
            text = f"{group.text} ({len(keys) + 1})" if group.text in keys else group.text
            keys[text] = Dots(at(), group.colour, group.marker)
        return keys

    @property
    def in_words(self) -> str:
        return f"Colours show {self.name}." if self.name else ""

    def colour_of(self, level: int) -> str:
        return next(group.colour for group in self.groups if level in group.members)

    def dots(self, points: Array) -> list[Dots]:
        """Smaller and fainter as they crowd. Large groups go first, so that they hide no small one."""
        count = len(points)
        size, opacity = (6, 1.0) if count <= 100 else (4.2, 0.75) if count <= 1500 else (2.2, 0.4)
        groups = sorted(self.groups, key=lambda group: -len(group.members))
        return [Dots(points[group.members], group.colour, group.marker, size, opacity) for group in groups]


def _categories(attribute: Attribute) -> list[Group]:
    """Of more than there are colours, the rarest are pooled."""
    name, values = short(attribute.name, 16), attribute.values
    if attribute.kind == "logical":
        kinds = [(f"not {name}", np.flatnonzero(values == 0)), (name, np.flatnonzero(values == 1))]
    else:
        members: dict[str, list[int]] = {category: [] for category in attribute.categories}
        for level, value in enumerate(values):
            if value is not None:
                members.setdefault(value, []).append(level)
        numbered = all(category[:1].isdigit() for category in members)  # "3" alone would say nothing
        kinds = [(f"{name} {short(kind)}" if numbered else short(kind), np.array(own)) for kind, own in members.items()]
    kinds, others = [kind for kind in kinds if len(kind[1])], []
    if len(kinds) > MOST_KINDS:
        order = np.argsort([-len(own) for _, own in kinds], kind="stable")
        rare = [kinds[place][1] for place in order[MOST_KINDS - 1 :]]
        others = [Group(np.concatenate(rare), f"{len(rare):,} others", GREY, "star")]
        kinds = [kinds[place] for place in sorted(order[: MOST_KINDS - 1])]
    return [Group(own, text, colour, marker) for (text, own), colour, marker in zip(kinds, COLOURS, MARKERS)] + others


def _few_numbers(attribute: Attribute) -> list[Group]:
    """Colours rise by rank, since doses and the like are seldom evenly spaced."""
    name, values = short(attribute.name, 16), attribute.values
    numbers = np.unique(values[np.isfinite(values)])
    shading = Shading(0, (len(numbers) - 1) / PALEST)
    return [
        Group(np.flatnonzero(values == number), f"{name} {number:g}", shading.colour(rank), marker)
        for rank, (number, marker) in enumerate(zip(numbers, MARKERS))
    ]


def _shades(values: Array, shading: Shading) -> list[Group]:
    step = (shading.high - shading.low) / (SHADES - 1)
    shades = np.round((values - shading.low) / step)
    return [
        Group(np.flatnonzero(shades == shade), colour=shading.colour(shading.low + shade * step))
        for shade in np.unique(shades[np.isfinite(shades)])
    ]

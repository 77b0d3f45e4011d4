"""What preparation did to an array: for the user to read, and for samples and folds to repeat."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mlinc.algebra.products import Array


@dataclass(frozen=True)
class Deed:
    """What one step did. `words` follow "It was", and `facts` go into run.json."""

    step: str
    words: str
    facts: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class History:
    """All fields go by the axes of the prepared array.

    `sources` has the axis of the raw array that each came from, and `levels` the raw index of each level.
    `sizes` has what `scale` divided each level by, unless a later step changed the unit of the cells.
    `missing` counts the missing cells as read, or as the last step that drops, masks or fills left them.
    """

    deeds: tuple[Deed, ...] = ()
    sources: tuple[int, ...] = ()
    levels: tuple[Array, ...] = ()
    sizes: Mapping[int, Array] = field(default_factory=dict)
    missing: int = 0
    jointly_centred: tuple[tuple[int, ...], ...] = ()  # sets of two or more axes over which the cells add up to 0
    scaled_early: frozenset[str] = frozenset()  # modes that were scaled before a step that keeps it from being undone

    def dropped(self, mode: str) -> set[str]:
        """The labels that a mode has lost, even if it is itself gone from the prepared array."""
        own = (deed.facts for deed in self.deeds if deed.facts.get("mode") == mode)
        return {label for facts in own for label in facts["dropped"]}

"""What is known of a mode's levels: one typed value per level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.numbers import Numerals

Kind = Literal["number", "factor", "logical", "date"]


@dataclass(frozen=True, eq=False)
class Attribute:
    """`values` has one entry per level.

    They are floats, with NaN for a blank: a logical is 0 or 1, and a date counts days since 1970-01-01.
    A factor's are text objects, with None for a blank, and `categories` has those that occur, in their order.
    """

    name: str
    kind: Kind
    values: Array
    categories: tuple[str, ...] = ()


def of_labels(name: str, labels: Sequence[str], *, categorical: bool = False) -> Attribute:
    """A mode's labels, as numbers if they all are."""
    for decimal in () if categorical else ".,":
        if np.isfinite(numbers := Numerals(decimal).many(labels)).all():
            return Attribute(name, "number", numbers)
    return Attribute(name, "factor", np.array(labels, dtype=object), tuple(sorted(set(labels))))

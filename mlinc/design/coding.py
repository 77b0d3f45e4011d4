"""From terms to columns: which factors get an indicator per category, and which leave out their baseline.

The span is that of R's `model.matrix` (Chambers and Hastie, 1992, section 2.4.1). Where R would give a term
columns that earlier terms already span, as for a:b beside an intercept, those are left out.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from mlinc.algebra.products import Array
from mlinc.design.constraint import INTERCEPT, Design
from mlinc.design.terms import Term
from mlinc.design.variables import Factor, Numbers
from mlinc.design.wide import from_entries, side_by_side
from mlinc.expressions.syntax import Fault

MOST_COLUMNS = 5000
MOST_FACTORS = 10  # in one term, whose coding looks at every subset of them

Values = Mapping[str, Numbers | Factor]
Piece = dict[str, bool]  # a product of variables, each with whether it keeps all of its columns


@dataclass(frozen=True)
class _Block:
    """Columns by their entries: row i has `values[i]` in the columns `places[i]` (both levels × entries)."""

    places: Array
    values: Array
    names: Sequence[str]

    def times(self, other: "_Block") -> "_Block":
        """Every product of a column of each, with this block's running fastest."""
        places = self.places[:, None, :] + len(self.names) * other.places[:, :, None]
        values = self.values[:, None, :] * other.values[:, :, None]
        names = [f"{one}:{two}" for two in other.names for one in self.names]
        return _Block(places.reshape(len(places), -1), values.reshape(len(values), -1), names)


def coded(terms: Sequence[Term], values: Values, count: int, *, intercept: bool) -> Design:
    """The design for `count` levels."""
    matrices, columns = [np.ones((count, int(intercept)))], [INTERCEPT] * intercept
    owners = list(columns)
    for term, piece in _pieces(terms, values, intercept=intercept):
        first, *others = blocks = [_block(name, values[name], full=full) for name, full in piece.items()]
        require_few(len(columns) + prod(len(block.names) for block in blocks))
        for block in others:
            first = first.times(block)
        if first.names:
            matrices.append(from_entries(first.places, first.values, len(first.names)))
            columns += first.names
            owners += [":".join(term)] * len(first.names)
    sets = {":".join(term): frozenset(term) for term in terms}
    marginal = {name for name, own in sets.items() if any(own < other for other in sets.values())}
    return Design(side_by_side(*matrices), columns, owners, marginal=marginal)


def require_few(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise Fault(f"would give more than {MOST_COLUMNS} columns. Is one of its factors an identifier?")


def _pieces(terms: Sequence[Term], values: Values, *, intercept: bool) -> Iterator[tuple[Term, Piece]]:
    """A factor's indicators span a constant and its contrasts. So a term spans one product of contrasts for each
    subset of its fully coded factors that is left out, and it takes those products that no earlier term has."""
    taken = {frozenset[str]()} if intercept else set()
    for term, full in zip(terms, _fully_coded(terms, values, intercept=intercept)):
        if len(full) > MOST_FACTORS:
            raise Fault(f"crosses more than {MOST_FACTORS} factors in one term. List those that matter.")
        choices = product(*(((name,), ()) if name in full else ((name,),) for name in term))
        products = [names for choice in choices if frozenset(names := sum(choice, ())) not in taken]
        taken.update(map(frozenset, products))
        pieces = [{name: isinstance(values[name], Numbers) for name in names} for names in products]
        alone = values[term[0]]
        if intercept and len(term) == 1 and isinstance(alone, Numbers) and alone.sums_to_one:
            pieces = [{term[0]: False}]
        yield from ((term, piece) for piece in _merged(pieces))


def _fully_coded(terms: Sequence[Term], values: Values, *, intercept: bool) -> list[set[str]]:
    """R's rule: a factor has contrasts if an earlier term holds the rest of its term, and otherwise indicators.

    Without an intercept, the first factor of all has indicators.
    """
    sets, codings, constant = list(map(frozenset, terms)), [], intercept
    for place, term in enumerate(terms):
        factors = [name for name in values if name in term and isinstance(values[name], Factor)]
        rests = {name: sets[place] - {name} for name in factors}
        full = {name for name, rest in rests.items() if rest and not any(rest <= other for other in sets[:place])}
        if factors and not constant:
            full.add(factors[0])
            constant = True
        codings.append(full)
    return codings


def _merged(pieces: list[Piece]) -> list[Piece]:
    """Join p and p × (contrasts of f) into p × (indicators of f), as long as there are such pairs."""
    merged: list[Piece] = []
    for piece in sorted(pieces, key=len):
        for smaller in merged:
            extra = [name for name in piece if name not in smaller]
            if len(extra) == 1 and not piece[extra[0]] and smaller.items() <= piece.items():
                merged = _merged([*(other for other in merged if other is not smaller), {**piece, extra[0]: True}])
                break
        else:
            merged.append(piece)
    return merged


def _block(name: str, variable: Numbers | Factor, *, full: bool) -> _Block:
    first = 0 if full else 1
    if isinstance(variable, Numbers):
        values = variable.values[:, first:]
        places = np.broadcast_to(np.arange(values.shape[1]), values.shape)
        return _Block(places, values, [name + suffix for suffix in variable.suffixes[first:]])
    names = [f"{name}[{'' if full else 'T.'}{category}]" for category in variable.categories[first:]]
    places = variable.codes[:, None] - first
    return _Block(places.clip(0), (places >= 0).astype(float), [name] if variable.condition and not full else names)

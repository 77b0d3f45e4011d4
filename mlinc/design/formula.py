"""Designs from formulas, which mean what they mean in R, and in vegan where they have Condition().

Jobs get passed around, so a formula is never handed to Python: it is read by `mlinc.expressions`.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.attributes import Attribute
from mlinc.data.labels import match
from mlinc.design.coding import coded, require_few
from mlinc.design.constraint import INTERCEPT, Design
from mlinc.design.terms import Term, Terms
from mlinc.design.variables import Factor, Numbers, Variables, standard
from mlinc.errors import InputError, Key
from mlinc.expressions.evaluation import refusal
from mlinc.expressions.syntax import Fault, Node, parse


class NoValue(Exception):
    """A variable is not finite for a level, or has a category there that the fit has not seen."""

    def __init__(self, variable: str, level: int) -> None:
        self.variable, self.level = variable, level


class Formula:
    """A checked formula. `columns` are the attributes on offer to its `.`."""

    def __init__(self, text: str, key: Key, columns: Sequence[str] = ()) -> None:
        self.text, self.key = text, key
        with self._refusing():
            tree = parse(text)
            left, right = (tree.parts[:-1], tree.parts[-1]) if tree.is_operator("~") else ((), tree)
            if any(node.is_operator("~") for node in left):
                raise Fault("has more than one '~'. Write terms only, such as 'a + C(b) + a:b'.")
            conditions = [part for node in right.walk() if node.is_call("Condition") for part in node.parts]
            self.has_dot = "." in right.names
            self.dot = _dot(columns, right.names, [name for node in (*left, *conditions) for name in node.names])
            self._expand(right)

    def _expand(self, right: Node) -> None:
        main, given = Terms(self.dot), Terms(self.dot)
        terms = main.of(right)
        conditions = [term for term in terms if len(term) == 1 and main.variables[term[0]].is_call("Condition")]
        self.terms, self.intercept = [term for term in terms if term not in conditions], main.intercept
        self.covariates = _covariates([main.variables[name] for (name,) in conditions], given)
        used = {name for term in (*self.terms, *self.covariates) for name in term}
        written = main.variables | given.variables
        self.nodes = {name: standard(node) for name, node in written.items() if name in used}
        self.removed = [node.value for name, node in written.items() if name not in used and node.kind == "name"]

    def refuse(self, fault: str) -> InputError:
        return refusal(self.text, self.key, fault)

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except Fault as fault:
            raise self.refuse(str(fault)) from None

    @property
    def variables(self) -> list[str]:
        """The attributes that its terms use."""
        return list(dict.fromkeys(name for node in self.nodes.values() for name in node.names))

    @property
    def _parts(self) -> list[Node]:
        return [part for node in self.nodes.values() for part in node.walk()]

    @property
    def quotes(self) -> bool:
        """Whether it holds quoted text, with which a variable may be compared."""
        return any(part.kind == "text" for part in self._parts)

    @property
    def wrapped(self) -> Counter[str]:
        """The attributes that it uses as C(x), and how often."""
        calls = [part for part in self._parts if part.is_call("C", "relevel")]
        return Counter(call.parts[0].value for call in calls if call.parts[0].kind == "name")

    @cached_property
    def categorical(self) -> set[str]:
        """The attributes that it uses only as C(x)."""
        uses = Counter(part.value for part in self._parts if part.kind == "name")
        return {name for name, count in self.wrapped.items() if count == uses[name]}

    def designs(
        self, attributes: Mapping[str, Attribute], count: int, known: int | None = None
    ) -> tuple[Design | None, Design | None]:
        """The design and the covariates, for `count` levels of which the first `known` fix the coding.

        The covariates always have the constant, and the design then has none. Raises `NoValue`.
        """
        with self._refusing():
            values = self._values(Variables(attributes, count, known or count))
            design = coded(self.terms, values, count, intercept=self.intercept)
            covariates = coded(self.covariates, values, count, intercept=True)
        design = replace(design, formula=self.text, variables=attributes, dot=self.dot)
        if not self.covariates:
            return design, None
        columns, terms = (
            [INTERCEPT, *map(_conditioned, names[1:])] for names in (covariates.columns, covariates.terms)
        )
        covariates = replace(design, matrix=covariates.matrix, columns=columns, terms=terms)
        return design.without(INTERCEPT) if self.terms else None, covariates

    def _values(self, variables: Variables) -> dict[str, Numbers | Factor]:
        values, width = {}, 0
        for name, node in self.nodes.items():
            values[name] = variable = _complete(name, variables.variable(node))
            width += len(variable.suffixes) if isinstance(variable, Numbers) else 0
            require_few(width)
        return values

    def regressors(self, attributes: Mapping[str, Attribute], count: int, known: int) -> Array:
        """The columns of `Constraint.regressors`."""
        design, covariates = self.designs(attributes, count, known)
        assert design is not None
        return (covariates.beside(design) if covariates else design).matrix


def _dot(columns: Sequence[str], written: Sequence[str], taken: Sequence[str]) -> list[str]:
    """All columns but those on the left side or in Condition(), each as the formula spells it if it does."""
    if "." not in written:
        return []
    spellings, elsewhere = dict(zip(match(written, columns).tolist(), written)), match(taken, columns).tolist()
    return [spellings.get(place, name) for place, name in enumerate(columns) if place not in elsewhere]


def _covariates(conditions: Sequence[Node], expansion: Terms) -> list[Term]:
    terms: list[Term] = []
    for call in conditions:
        if len(call.parts) != 1 or call.options or not (own := expansion.of(call.parts[0])):
            raise Fault(f"has {call.source}, which needs terms. Write them as in Condition(block + depth).")
        terms = expansion.combine("+", terms, own)
    return sorted(terms, key=len)


def _conditioned(name: str) -> str:
    return f"Condition({name})"


def _complete(name: str, variable: Numbers | Factor) -> Numbers | Factor:
    lacking = variable.codes < 0 if isinstance(variable, Factor) else ~np.isfinite(variable.values).all(axis=1)
    if lacking.any():
        raise NoValue(name, int(lacking.argmax()))
    return variable

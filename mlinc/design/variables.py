"""The variables of a formula, such as x, C(dose) and bs(week, df=5): their checks and their values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.attributes import Attribute
from mlinc.data.labels import match
from mlinc.design import curves
from mlinc.design.terms import function_name
from mlinc.errors import quoted, suggestion
from mlinc.expressions.evaluation import Evaluator, check, is_condition
from mlinc.expressions.syntax import Fault, Node

MOST_DEGREES = 200  # of freedom, of one polynomial or spline

_SUMMARIES: dict[str, Callable[[Array], Any]] = {
    **{name: getattr(np, name) for name in ("mean", "median", "min", "max")},
    "sd": lambda values: np.std(values, ddof=1),
}
_BOUNDS = ("Boundary.knots", "lower_bound", "upper_bound")
# Each function's options. The first may be given without its name.
OPTIONS: dict[str, tuple[str, ...]] = {
    "C": ("levels",),
    "relevel": ("ref",),
    "cut": ("breaks", "right", "include.lowest"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "intercept", "include_intercept", *_BOUNDS),
    "ns": ("df", "knots", "intercept", *_BOUNDS),
    "cr": ("df", "knots", *_BOUNDS),
    "scale": ("center", "scale"),
    "center": (),
    **dict.fromkeys(_SUMMARIES, ()),
}


@dataclass(frozen=True)
class Numbers:
    """Levels × columns, and what follows the variable's name in the name of each column."""

    values: Array
    suffixes: Sequence[str] = ("",)
    sums_to_one: bool = False  # so that the first column is left out beside an intercept


@dataclass(frozen=True)
class Factor:
    """Per level, the place of its category, or -1 if it has none."""

    codes: Array
    categories: Sequence[str]
    condition: bool = False  # as I(x > 5) is, whose one contrast needs no further name


def standard(node: Node) -> Node:
    """A checked variable, with one name for each function, and a name for each of its options."""
    node = _standard(node)
    check(node, OPTIONS)
    for call in (part for part in node.walk() if part.is_call(*OPTIONS)):
        check(call.parts[0], OPTIONS)
        for _, option in call.options:
            for item in _items(option):
                check(item, OPTIONS)
    return node


def _standard(node: Node) -> Node:
    parts, options = tuple(map(_standard, node.parts)), tuple((name, _option(value)) for name, value in node.options)
    if node.is_call("Condition"):
        raise Fault("has Condition() inside a term. Add it on its own, as in 'a + Condition(b + c)'.")
    if node.kind != "call" or (function := function_name(node)) not in OPTIONS:
        return replace(node, parts=parts, options=options)
    offered = OPTIONS[function]
    if len(parts) == 2 and offered and offered[0] not in dict(options):
        options, parts = ((offered[0], _option(parts[1])), *options), parts[:1]
    if len(parts) != 1:
        raise Fault(f"gives {function} {len(parts)} arguments. Give it one variable, and name its options.")
    if unknown := [name for name, _ in options if name not in offered]:
        raise Fault(f"gives {function} the unknown option {unknown[0]!r}. {suggestion(unknown[0], offered)}")
    return replace(node, value=function, parts=parts, options=options)


def _option(node: Node) -> Node:
    if node.kind == "name" and node.value in ("T", "F"):
        return replace(node, kind="truth", value=str(node.value == "T"))
    return _standard(node)


def _items(node: Node) -> Sequence[Node]:
    return node.parts if node.is_call("c") else [node]


def category_text(value: str | float) -> str:
    return value if isinstance(value, str) else repr(float(value) + 0).removesuffix(".0")


class Variables(Evaluator):
    """Evaluates standard variables for `count` levels.

    The first `known` are those of the fit. They alone fix categories, means and knots, so that any further
    levels are coded as the fit's were.
    """

    def __init__(self, attributes: Mapping[str, Attribute], count: int, known: int) -> None:
        super().__init__(lambda name: attributes[name].values)
        self.attributes, self.count, self.known = attributes, count, known

    def variable(self, node: Node) -> Numbers | Factor:
        if node.is_call("poly", "bs", "ns", "cr"):
            return self.curve(node)
        if node.is_call("C", "relevel", "cut") or self.kind(node) in ("factor", "logical"):
            return self.factor(node)
        values = self.value(node)
        if values.dtype == object:
            return self.factor(node)
        if self.is_condition(node):
            return replace(self.factor(node), condition=True)
        if values.ndim == 2:
            return Numbers(values.T, [f"[{column}]" for column in range(len(values))])
        return Numbers(self.each(values)[:, None])

    def kind(self, node: Node) -> str | None:
        return self.attributes[node.value].kind if node.kind == "name" else None

    def is_condition(self, node: Node) -> bool:
        return is_condition(node, [name for name, known in self.attributes.items() if known.kind == "logical"])

    def each(self, values: Array) -> Array:
        """One value per level."""
        if values.ndim > 1:
            raise Fault("uses a polynomial or spline where one value per level belongs. Make it a term of its own.")
        return np.broadcast_to(values, self.count)

    def call(self, node: Node) -> Array:
        """Inside arithmetic, a curve is columns × levels, so that it broadcasts with other variables."""
        inner = node.parts[0]
        if node.is_call("as.numeric", "as.integer") and (self.kind(inner) == "factor" or inner.is_call("C", "cut")):
            codes = self.factor(inner).codes
            return np.where(codes < 0, np.nan, codes + 1)
        if not node.is_call(*OPTIONS):
            return super().call(node)
        if node.is_call("C", "relevel", "cut"):
            factor = self.factor(node)
            return np.array([*factor.categories, None], dtype=object)[factor.codes]
        if node.is_call("scale", "center"):
            return self.scaled(node)
        if node.value in _SUMMARIES:
            return np.asarray(_SUMMARIES[node.value](self.each(self.number(node.parts[0]))[: self.known]))
        return self.curve(node).values.T

    def value(self, node: Node) -> Array:
        try:
            return super().value(node)
        except ValueError:  # of broadcasting, the one thing that the values of a checked tree can fail in
            raise Fault(f"combines curves of different sizes in {node.source}. Make each a term of its own.") from None

    def factor(self, node: Node) -> Factor:
        if node.is_call("C", "relevel"):
            return self.reordered(self.factor(node.parts[0]), node)
        if node.is_call("cut"):
            return self.intervals(node)
        values = self.each(self.value(node))
        declared = self.attributes[node.value].categories if node.kind == "name" else ()
        if self.is_condition(node):
            spellings = ("FALSE", "TRUE") if node.kind == "name" else ("False", "True")
            return Factor(np.nan_to_num(values, nan=-1).astype(int), declared if len(declared) == 2 else spellings)
        seen = {value for value in values[: self.known].tolist() if value is not None and value == value}
        order = [category for category in declared if category in seen] or sorted(seen)
        places = {category: place for place, category in enumerate(order)}
        return Factor(np.array([places.get(value, -1) for value in values.tolist()]), list(map(category_text, order)))

    def intervals(self, call: Node) -> Factor:
        """R's `cut`, without the intervals in which none of the fit's levels lies."""
        x, right = self.each(self.number(call.parts[0])), self.option(call, "right", True)
        breaks = self.breaks(call, x[: self.known])
        places = np.searchsorted(breaks, x, "left" if right else "right") - 1
        if self.option(call, "include.lowest", False):
            places[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
        seen = [place for place in np.unique(places[: self.known]).tolist() if 0 <= place < len(breaks) - 1]
        names = [("({:g},{:g}]" if right else "[{:g},{:g})").format(*breaks[place : place + 2]) for place in seen]
        return Factor(np.where(np.isin(places, seen), np.searchsorted(seen, places), -1), names)

    def breaks(self, call: Node, x: Array) -> Array:
        """A single number asks for that many equal intervals. R moves their ends out by a thousandth of the range."""
        if (node := dict(call.options).get("breaks")) is None:
            raise Fault("gives cut no breaks. Write it as in cut(x, 3) or cut(x, c(0, 5, 10)).")
        if len(given := self.numbers(node)) != 1:
            breaks = np.unique(given)
        else:
            breaks = np.linspace(x.min(), x.max(), self.whole(call, "breaks", 2, least=2) + 1)
            breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000
        if len(breaks) < 2 or breaks[0] == breaks[-1]:
            raise Fault(f"has {call.source}, whose values or breaks do not differ. Drop it.")
        return breaks

    def reordered(self, factor: Factor, call: Node) -> Factor:
        """After the `levels` of C, or the `ref` of relevel."""
        if not call.options:
            if call.is_call("relevel"):
                raise Fault("gives relevel no baseline. Write it as in relevel(group, ref='control').")
            return factor
        wanted = [category_text(self.constant(item).item()) for item in _items(call.options[0][1])]
        places = match(wanted, factor.categories).tolist()
        order = list(dict.fromkeys(place for place in places if place >= 0))
        others = [place for place in range(len(factor.categories)) if place not in order]
        if call.is_call("relevel") and not order:
            raise Fault(f"names the baseline {quoted(wanted)}, but the categories are {quoted(factor.categories)}.")
        if call.is_call("C") and others:
            raise Fault(f"leaves {factor.categories[others[0]]!r} out of the levels of {call.source}. Add it.")
        codes = np.r_[np.argsort(order + others), -1][factor.codes]
        return Factor(codes, [factor.categories[place] for place in order + others])

    def constant(self, node: Node) -> Array:
        if (value := self.value(node)).ndim:
            raise Fault(f"has {node.source!r} where one value belongs. Write the value out.")
        return value

    def numbers(self, node: Node) -> Array:
        """Of an option, which may be a list."""
        values = [self.number(item) for item in _items(node)]
        if any(value.ndim or not np.isfinite(value) for value in values):
            raise Fault(f"has {node.source!r} where numbers belong. Write them out.")
        return np.array(values)

    def option(self, call: Node, name: str, default: float) -> float:
        if (node := dict(call.options).get(name)) is None:
            return default
        if len(values := self.numbers(node)) != 1:
            raise Fault(f"has {node.source!r} for {name}. Give one value.")
        return float(values[0])

    def whole(self, call: Node, name: str, default: int, least: int) -> int:
        value = float(self.option(call, name, default))
        if not (value.is_integer() and least <= value <= MOST_DEGREES):
            raise Fault(f"has {name}={value:g} in {call.source}. Give a whole number from {least} to {MOST_DEGREES}.")
        return int(value)

    def scaled(self, call: Node) -> Array:
        """R's `scale`. Each option is true, false, or the number to use."""
        values, options = self.number(call.parts[0]), dict(call.options)
        values = values if values.ndim else self.each(values)
        if "center" in options and options["center"].kind != "truth":
            values = values - self.option(call, "center", 0)
        elif self.option(call, "center", True):
            values = values - values[..., : self.known].mean(axis=-1, keepdims=True)
        if "scale" in options and options["scale"].kind != "truth":
            return values / self.option(call, "scale", 1)
        if self.option(call, "scale", call.value == "scale"):
            values = values / np.sqrt((values[..., : self.known] ** 2).sum(axis=-1, keepdims=True) / (self.known - 1))
        return values

    def curve(self, call: Node) -> Numbers:
        x = self.each(self.number(call.parts[0]))
        if not np.isfinite(x[: self.known]).all():  # the caller names the level
            return Numbers(x[:, None])
        if call.value == "poly":
            degree = self.whole(call, "degree", 1, least=1)
            if self.option(call, "raw", False):
                return _numbered(x[:, None] ** np.arange(1, degree + 1), 0)
            return _numbered(curves.polynomials(x, self.known, degree), 1)
        if call.value == "cr":
            return _numbered(curves.cardinal_splines(x, self.knots(call, np.unique(x[: self.known]), 2)), 1)
        droppable = bool(self.option(call, "include_intercept", False))
        intercept = droppable or bool(self.option(call, "intercept", False))
        if call.value == "ns":
            knots = self.knots(call, x[: self.known], 1 + intercept)
            return _numbered(curves.natural_splines(x, knots, intercept=intercept), 1)
        degree = self.whole(call, "degree", 3, least=0)
        columns = curves.b_splines(x, self.knots(call, x[: self.known], degree + intercept), degree)
        return replace(_numbered(columns, 0), sums_to_one=droppable) if intercept else _numbered(columns[:, 1:], 1)

    def knots(self, call: Node, x: Array, least: int) -> curves.Knots:
        """`least` is the spline's number of columns when it has no inner knot."""
        options = dict(call.options)
        bounds = self.numbers(options["Boundary.knots"]) if "Boundary.knots" in options else x
        lower = self.option(call, "lower_bound", bounds.min(initial=np.inf))
        upper = self.option(call, "upper_bound", bounds.max(initial=-np.inf))
        if lower >= upper:
            raise Fault(f"has {call.source}, whose values or bounds do not differ. Drop it.")
        if "knots" not in options:
            return curves.Knots.at_quantiles(x, self.whole(call, "df", least, least) - least, lower, upper)
        inner = np.sort(self.numbers(options["knots"]))
        if "df" in options:
            raise Fault(f"gives both df and knots in {call.source}. Keep one.")
        if ((inner < lower) | (inner > upper)).any():
            raise Fault(f"has a knot outside {lower:g} to {upper:g} in {call.source}. Move it.")
        return curves.Knots(lower, inner, upper)


def _numbered(columns: Array, first: int) -> Numbers:
    return Numbers(columns, [f"[{first + column}]" for column in range(columns.shape[1])])

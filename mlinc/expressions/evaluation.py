"""The value of an expression, for whole arrays at once, with R's logic of missing values.

Numbers are floats, with NaN where one is missing. True and false are 1 and 0, and NaN where it is not known.
A date is its number of days since 1970-01-01. Text is an array of objects, with None where it is missing.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import reduce

import numpy as np

from mlinc.algebra.products import Array
from mlinc.errors import InputError, Key, dotted, quoted
from mlinc.expressions.syntax import COMPARISONS, Fault, Node, parse, require_shallow

Lookup = Callable[[str], Array]

_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_ARITHMETIC |= {"%": np.mod, "%%": np.mod, "%/%": np.floor_divide}
_ORDER = dict(zip(COMPARISONS, (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal)))
_MEMBERSHIP = ("in", "%in%", "not in")
_MATHS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tan", "floor", "round", "sign")
_OF_NUMBERS: dict[str, Callable[..., Array]] = {name: getattr(np, name) for name in _MATHS}
_OF_NUMBERS |= {"ceiling": np.ceil, "pmin": np.minimum, "pmax": np.maximum, "I": np.asarray, "as.numeric": np.asarray}
_OF_NUMBERS |= {"as.integer": np.trunc}
_ARGUMENTS = dict.fromkeys((*_OF_NUMBERS, "is_missing"), 1) | {"pmin": 2, "pmax": 2, "ifelse": 3}
_SYNONYMS = {"is.na": "is_missing", "as.Date": "as.numeric", "ceil": "ceiling"}


class Expression:
    """Arithmetic or a condition on named arrays, which broadcast. `key` is its place in the job."""

    def __init__(self, text: str, key: Key) -> None:
        self.text, self.key = text, key
        try:
            self.tree = parse(text)
            require_shallow(self.tree)
            check(self.tree)
        except Fault as fault:
            raise self.refuse(str(fault)) from None

    def refuse(self, fault: str) -> InputError:
        return refusal(self.text, self.key, fault)

    @property
    def names(self) -> list[str]:
        """The names that it looks up, in the order in which they appear."""
        return self.tree.names

    @property
    def mentions(self) -> list[tuple[str, str]]:
        """Each name with a text that it is tested to equal, as in `group == 'a'`, so that a slip can be reported."""
        pairs = []
        for node in self.tree.walk():
            if node.is_operator("==", "!=", *_MEMBERSHIP):
                sides = [item.bare for part in node.parts for item in _items(part)]
                names = [side.value for side in sides if side.kind == "name"]
                pairs += [(name, side.value) for name in names for side in sides if side.kind == "text"]
        return pairs

    def evaluate(self, lookup: Lookup) -> Array:
        """Its value, in the forms that this module's docstring gives. `lookup` may also give bools and datetime64."""
        try:
            return Evaluator(lookup).value(self.tree)
        except Fault as fault:
            raise self.refuse(str(fault)) from None

    def holds(self, lookup: Lookup) -> Array:
        """Where the condition is true, as bools. Where that is not known it does not hold, as in R's `subset`."""
        values = self.evaluate(lookup)
        flag = self.tree.bare.kind == "name" and values.dtype != object and _is_truth(values)
        if not (flag or is_condition(self.tree)):
            raise self.refuse("is not true or false. Compare it with something, as in `depth > 10` or `site == 'a'`.")
        return np.asarray(values == 1)


def refusal(text: str, key: Key, fault: str) -> InputError:
    shown = text if len(text) <= 200 else f"{text[:200]}..."
    return InputError(f"{dotted(key)} is {shown!r}, which {fault}", key)


def function_of(node: Node) -> str:
    name = node.value.removeprefix("np.")
    return _SYNONYMS.get(name, name)


def is_condition(node: Node, logicals: Collection[str] = ()) -> bool:
    """Whether its value is true or false, if that of the names in `logicals` is."""
    if node.is_operator("(") or node.is_call("I"):
        return is_condition(node.parts[0], logicals)
    if node.is_call("ifelse"):
        return all(is_condition(part, logicals) for part in node.parts[1:])
    if node.kind == "call":
        return function_of(node) == "is_missing"
    if node.kind == "name":
        return node.value in logicals
    return node.kind == "truth" or node.is_operator("&", "|", "!", *COMPARISONS, *_MEMBERSHIP)


def check(node: Node, others: Collection[str] = ()) -> None:
    """Refuse what has no value whatever the data. The caller answers for the functions in `others`."""
    if node.is_operator("~", ":"):
        raise Fault(f"has {node.value!r} in {node.source!r}. Write a range as in `x >= 1 and x <= 5`.")
    if node.is_call(*others):
        return
    if node.kind == "call":
        _check_call(node, others)
    parts = (node.parts[0], *_items(node.parts[1])) if node.is_operator(*_MEMBERSHIP) else node.children
    for part in parts:
        check(part, others)


def _check_call(node: Node, others: Collection[str]) -> None:
    function = function_of(node)
    if function == "c":
        raise Fault(f"has the list {node.source!r} where one value belongs. Write `x in {node.source}`.")
    if function not in _ARGUMENTS:
        offered = quoted([*others, *_ARGUMENTS], 99)
        raise Fault(f"calls {node.value!r}. A job cannot run code; the functions are {offered}.")
    if _has_base(node):
        return
    if node.options:
        raise Fault(f"gives {function} the unknown option {node.options[0][0]!r}. To compare, write ==.")
    if len(node.parts) != _ARGUMENTS[function]:
        raise Fault(f"gives {function} {len(node.parts)} argument(s). Give it {_ARGUMENTS[function]}.")


def _has_base(node: Node) -> bool:
    """Whether it is log(x, 2) or log(x, base=2)."""
    return function_of(node) == "log" and len(node.children) == 2 and [*dict(node.options)] in ([], ["base"])


def _items(node: Node) -> tuple[Node, ...]:
    return node.parts if node.is_call("c") and not node.options else (node,)


@dataclass
class Evaluator:
    """Walks a checked tree. A subclass may add functions by overriding `call`."""

    lookup: Lookup

    def value(self, node: Node) -> Array:
        if node.kind == "name":
            return self.named(node.value)
        if node.kind == "text":
            return np.array(node.value, dtype=object)
        if node.kind == "number":
            return np.array(math.pi if node.value == "pi" else float(node.value))
        if node.kind == "truth":
            return np.array(float(node.value == "True"))
        with np.errstate(all="ignore"):
            return np.asarray(self.call(node) if node.kind == "call" else self.operate(node))

    def named(self, name: str) -> Array:
        values = np.asarray(self.lookup(name))
        if values.dtype.kind == "M":
            return np.asarray((values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"))
        return values.astype(object if values.dtype.kind in "OU" else float, copy=False)

    def number(self, node: Node) -> Array:
        """The value where a number belongs. A quoted number or date is one too."""
        values = self.value(node)
        if values.dtype != object:
            return values
        if values.ndim == 0 and not math.isnan(number := _as_number(values.item())):
            return np.array(number)
        raise Fault(f"does arithmetic on the text {node.source}. Compare it instead, as in `group == 'a'`.")

    def truth(self, node: Node) -> Array:
        values = self.value(node)
        if values.dtype == object or not (is_condition(node) or _is_truth(values)):
            raise Fault(f"joins {node.source!r}, which is not true or false. Compare it with something.")
        return values

    def call(self, node: Node) -> Array:
        function = function_of(node)
        if function == "I":
            return self.value(node.parts[0])
        if _has_base(node):
            value, base = map(self.number, node.children)
            return np.asarray(np.log(value) / np.log(base))
        if function == "is_missing":
            return _missing(self.value(node.parts[0])).astype(float)
        if function == "ifelse":
            test, yes, no = self.truth(node.parts[0]), *map(self.value, node.parts[1:])
            if (yes.dtype == object) != (no.dtype == object):
                raise Fault(f"mixes text and numbers in {node.source!r}. Use one kind.")
            blank = np.array(None if yes.dtype == object else np.nan)
            return np.where(np.isnan(test), blank, np.where(test == 1, yes, no))
        return _OF_NUMBERS[function](*map(self.number, node.parts))

    def operate(self, node: Node) -> Array:
        sign, first = node.value, node.parts[0]
        if sign == "(":
            return self.value(first)
        if sign == "!":
            return 1 - self.truth(first)
        if len(node.parts) == 1:
            return -self.number(first) if sign == "-" else self.number(first)
        second = node.parts[1]
        if sign in _ARITHMETIC:
            return np.asarray(_ARITHMETIC[sign](self.number(first), self.number(second)))
        if sign in ("&", "|"):
            return (_both if sign == "&" else _either)(self.truth(first), self.truth(second))
        if sign in _MEMBERSHIP:
            return self.member(node)
        if first.is_operator(*COMPARISONS):  # a < b < c, as in mathematics
            return _both(self.value(first), self.compare(sign, first.parts[1], second))
        return self.compare(sign, first, second)

    def member(self, node: Node) -> Array:
        """As with R's %in%, a missing value is in no list."""
        items = _items(node.parts[1])
        if not items or any(item.names for item in items):
            raise Fault(f"has {node.parts[1].source!r} where a list of values belongs, such as ['a', 'b'].")
        left = self.value(node.parts[0])
        found = reduce(np.logical_or, (_compare("==", left, self.value(item), node.source) == 1 for item in items))
        return np.asarray(~found if node.value == "not in" else found, dtype=float)

    def compare(self, sign: str, left: Node, right: Node) -> Array:
        source = f"{left.source} {sign} {right.source}"
        return _compare(sign, self.value(left), self.value(right), source)


def _compare(sign: str, left: Array, right: Array, source: str) -> Array:
    unknown = _missing(left) | _missing(right)
    texts = [side for side in (left, right) if side.dtype == object]
    if sign not in ("==", "!=") and (len(texts) == 2 or any(side.ndim for side in texts)):
        raise Fault(f"orders text in {source!r}. Use ==, != or a list, as in `group in ['a', 'b']`.")
    if len(texts) == 1:
        numbers = np.array([_as_number(text) for text in texts[0].ravel()]).reshape(texts[0].shape)
        if np.isnan(numbers).all() and not _missing(texts[0]).all():
            raise Fault(f"compares a number with text in {source!r}. Quote a label, and write a date as '2024-03-31'.")
        left, right = (numbers, right) if left.dtype == object else (left, numbers)
    return np.where(unknown, np.nan, np.asarray(_ORDER[sign](left, right), dtype=bool))


def _as_number(text: str | None) -> float:
    """The number, the truth or the ISO date that a text spells, or else NaN."""
    if text in ("TRUE", "FALSE"):
        return float(text == "TRUE")
    try:
        return float(text or "")
    except ValueError:
        pass
    try:
        return (datetime.fromisoformat(text or "").replace(tzinfo=None) - datetime(1970, 1, 1)) / timedelta(days=1)
    except ValueError:
        return math.nan


def _missing(values: Array) -> Array:
    if values.dtype == object:
        return np.array([text is None for text in values.ravel()], dtype=bool).reshape(values.shape)
    return np.asarray(np.isnan(values))


def _is_truth(values: Array) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def _both(left: Array, right: Array) -> Array:
    """False if either is false, even where the other is not known."""
    return np.where((left == 0) | (right == 0), 0.0, np.minimum(left, right))


def _either(left: Array, right: Array) -> Array:
    """True if either is true, even where the other is not known."""
    return np.where((left == 1) | (right == 1), 1.0, np.maximum(left, right))

"""From a formula's syntax tree to its terms, by the rules of R's `terms` (Wilkinson and Rogers, 1973)."""

import ast
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain

from mlinc.expressions.syntax import Fault, Node, require_shallow

MOST_TERMS = 2000
MOST_PRODUCTS = 200_000  # of two terms, in all: a fraction of a second

Term = tuple[str, ...]  # the names of the variables that are multiplied

_SYNONYMS = dict.fromkeys(("factor", "as.character", "as.factor", "ordered", "as.ordered"), "C")
_ARITHMETIC = {"+": ast.Add, "-": ast.Sub, "*": ast.Mult, "/": ast.Div, "^": ast.Pow, "%": ast.Mod, "%%": ast.Mod}
_ARITHMETIC |= {"%/%": ast.FloorDiv}
_COMPARISONS = {"==": ast.Eq, "!=": ast.NotEq, "<": ast.Lt, "<=": ast.LtE, ">": ast.Gt, ">=": ast.GtE}
_COMPARISONS |= {"in": ast.In, "%in%": ast.In, "not in": ast.NotIn}


@dataclass
class Terms:
    """Expands a formula. A variable is a name or a call, such as log(x); `dot` has the names that `.` stands for."""

    dot: Sequence[str]
    variables: dict[str, Node] = field(default_factory=dict)
    intercept: bool = True
    products: int = 0

    def of(self, node: Node) -> list[Term]:
        """Main effects first, then pairs, and so on."""
        return sorted(self.expand(node, adding=True), key=len)

    def expand(self, node: Node, *, adding: bool) -> list[Term]:
        """A chain such as a + b + c leans to the left, and is followed by a loop, as it may be very long."""
        steps = []
        while node.is_operator("+", "-", ":", "*", "/", "%in%") and len(node.parts) == 2:
            steps.append((node.value, node.parts[1]))
            node = node.parts[0]
        terms = self.operand(node, adding=adding)
        for sign, right in reversed(steps):
            terms = self.combine(sign, terms, self.expand(right, adding=adding != (sign == "-")))
        return terms

    def operand(self, node: Node, *, adding: bool) -> list[Term]:
        if node.kind == "number" and float(node.value) in (0, 1):
            self.intercept = bool(float(node.value)) == adding
            return []
        if node.kind in ("number", "text", "truth"):
            raise Fault(f"has {node.source} where a term belongs. Put arithmetic inside I(), as in I(2 * x).")
        if node.kind == "name" and node.value == ".":
            return [self.variable(Node("name", name, source=name)) for name in self.dot]
        if node.is_operator("^"):
            return self.power(self.expand(node.parts[0], adding=adding), node.parts[1].bare)
        if node.is_operator("(", "+", "-"):
            return self.combine(node.value, [], self.expand(node.parts[0], adding=adding != (node.value == "-")))
        return [self.variable(node)]

    def combine(self, sign: str, left: list[Term], right: list[Term]) -> list[Term]:
        if sign == "-":
            removed = set(map(frozenset, right))
            return [term for term in left if frozenset(term) not in removed]
        if sign == ":":
            return self.crossed(left, right)
        if sign == "*":
            return _distinct([*left, *right, *self.crossed(left, right)])
        if sign == "/":
            return _distinct([*left, *self.crossed([_joined(left)], right)])
        if sign == "%in%":
            return self.crossed(left, [_joined(right)])
        return _distinct([*left, *right])

    def crossed(self, left: list[Term], right: list[Term]) -> list[Term]:
        self.products += len(left) * len(right)
        if self.products > MOST_PRODUCTS:
            raise Fault("expands to too many terms. List those that matter.")
        return _distinct(_joined([one, other]) for one in left for other in right)

    def power(self, base: list[Term], exponent: Node) -> list[Term]:
        if exponent.kind != "number" or not float(exponent.value).is_integer() or float(exponent.value) < 1:
            raise Fault(f"raises terms to the power {exponent.source}. For arithmetic, write I(x^{exponent.source}).")
        terms = base
        for _ in range(min(int(float(exponent.value)), len(base)) - 1):
            terms = self.crossed(base, terms)
        return terms

    def variable(self, node: Node) -> Term:
        if node.kind == "operator" and node.value in ("~", "|"):
            raise Fault(f"holds {node.value!r} among its terms. Write terms only, such as 'a + C(b) + a:b'.")
        name = node.source if node.is_call("Condition") else spelled(node)
        self.variables.setdefault(name, node)
        return (name,)


def _joined(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(chain(*terms)))


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """Each term once, as it was first written: b:a is a:b."""
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
        if len(first) > MOST_TERMS:
            raise Fault("expands to too many terms. List those that matter.")
    return list(first.values())


def function_name(node: Node) -> str:
    name = node.value.removeprefix("np.")
    return _SYNONYMS.get(name, name)


def spelled(node: Node) -> str:
    """A variable's name in the results: one spelling, Python's, however it was spaced and bracketed."""
    require_shallow(node)
    braces = node.is_call("I") and node.source.startswith("{") and len(node.parts) == 1
    return ast.unparse(_python(node.parts[0] if braces else node))


def _python(node: Node) -> ast.expr:
    """The same tree in Python's classes, only to be printed."""
    parts = [_python(part) for part in node.parts]
    if node.is_call("c"):
        return ast.List(parts, ast.Load())
    if node.kind == "call":
        options = [ast.keyword(name, _python(option)) for name, option in node.options]
        return ast.Call(ast.Name(function_name(node), ast.Load()), parts, options)
    if node.kind == "operator":
        return _python_operator(node, parts)
    if node.kind == "number" and not node.value.isdigit() and node.value != "pi":
        return ast.Constant(float(node.value))
    return ast.Constant(node.value) if node.kind == "text" else ast.Name(node.value, ast.Load())


def _python_operator(node: Node, parts: list[ast.expr]) -> ast.expr:
    sign = node.value
    if sign in ("~", ":"):
        raise Fault(f"has {sign!r} inside a function, in {node.source!r}. List the values, as in c(1, 2, 3).")
    if len(parts) == 1:
        return parts[0] if sign == "(" else ast.UnaryOp({"!": ast.Not, "-": ast.USub, "+": ast.UAdd}[sign](), parts[0])
    if sign in _ARITHMETIC:
        return ast.BinOp(parts[0], _ARITHMETIC[sign](), parts[1])
    if sign in _COMPARISONS:
        return ast.Compare(parts[0], [_COMPARISONS[sign]()], parts[1:])
    return ast.BoolOp(ast.And() if sign == "&" else ast.Or(), parts)

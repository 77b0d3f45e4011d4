"""From text to a syntax tree, by precedence climbing, with R's operators and Python's spellings of them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

MOST_CHARACTERS = 4000  # with no loops in the language, the length bounds the work
MOST_DEPTH = 120  # of one expression; at up to five calls a step, well inside Python's limit on recursion
MOST_NESTING = 40  # each bracket that is open may hold an array in memory

# How tightly each operator binds, as in R's ?Syntax. Python's % stands beside * and /.
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_INFIX = {"~": 1, "|": 2, "&": 3, **dict.fromkeys((*COMPARISONS, "in", "not in"), 5), "+": 6, "-": 6}
_INFIX |= {"*": 7, "/": 7, "%": 7, "%%": 8, "%/%": 8, "%in%": 8, ":": 9, "^": 11}
_PREFIX = {"~": 1, "!": 4, "+": 10, "-": 10}
_SPELLINGS = {"or": "|", "||": "|", "and": "&", "&&": "&", "not": "!", "**": "^"}
_TRUTHS = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+[.]?[0-9]*|[.][0-9]+)(?:[eE][+-]?[0-9]+)?)L?(?![\w.])
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<quoted>`[^`]+`)
      | (?P<word>(?:[^\W\d]|[.])[\w.]*)
      | (?P<sign>%in%|%/%|%%|\*\*|&&|\|\||[=!<>]=|[-+*/%^:~&|!<>=(),\[\]{}])
    )""",
    re.VERBOSE,
)


class Fault(Exception):
    """What is wrong with an expression, worded to follow "<key> is <text>, which"."""


@dataclass(frozen=True)
class Node:
    """A constant, a name, or an operator or function (`value`) applied to `parts` and to named `options`.

    Brackets are the operator "(", and [a, b] is the call c(a, b).
    """

    kind: Literal["number", "text", "truth", "name", "operator", "call"]
    value: str
    parts: tuple["Node", ...] = ()
    options: tuple[tuple[str, "Node"], ...] = ()
    source: str = field(default="", compare=False)

    def is_operator(self, *signs: str) -> bool:
        return self.kind == "operator" and self.value in signs

    def is_call(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    @property
    def children(self) -> tuple["Node", ...]:
        return (*self.parts, *(option for _, option in self.options))

    @property
    def bare(self) -> "Node":
        """Without the brackets around it."""
        return self.parts[0].bare if self.is_operator("(") else self

    def walk(self) -> Iterator["Node"]:
        """This node and all below it, from left to right."""
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting.extend(reversed(node.children))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "name"))


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    start: int
    end: int


def parse(text: str) -> Node:
    if len(text) > MOST_CHARACTERS:
        raise Fault(f"is longer than {MOST_CHARACTERS:,} characters. Shorten it.")
    parser = _Parser(text, list(_tokens(text)))
    tree = parser.expression(0)
    parser.expect("")
    return tree


def require_shallow(tree: Node) -> None:
    """Refuse a tree that is too deep to be walked by recursion."""
    level = [tree]
    for _ in range(MOST_DEPTH):
        level = [child for node in level for child in node.children]
    if level:
        raise Fault(f"chains more than {MOST_DEPTH} operations. Shorten it.")


def _tokens(text: str) -> Iterator[_Token]:
    place, end = 0, len(text.rstrip())
    while place < end:
        found = _TOKEN.match(text, place)
        if not found or not found.lastgroup:
            raise _unreadable(text[place:].strip())
        kind, word = found.lastgroup, found[found.lastgroup]
        if kind in ("word", "sign") and (word in _SPELLINGS or word == "in"):
            kind, word = "sign", _SPELLINGS.get(word, word)
        yield _Token(kind, word, found.start(found.lastgroup), found.end())
        place = found.end()
    yield _Token("sign", "", end, end)


def _unreadable(rest: str) -> Fault:
    if rest[0] in "'\"`":
        return Fault(f"opens a quote at {rest[:20]!r} that is empty or never closed. Correct it.")
    return Fault(f"cannot be read from {rest[:20]!r} on. Put text in quotes, and an unusual name in `backticks`.")


@dataclass
class _Parser:
    text: str
    tokens: list[_Token]
    place: int = 0
    nesting: int = 0
    in_angle: bool = False  # only there is `pi` the number, as it also names a measure of diversity

    def sign(self, ahead: int = 0) -> str | None:
        """The operator or bracket that comes next, or "" at the end."""
        token = self.tokens[min(self.place + ahead, len(self.tokens) - 1)]
        return token.text if token.kind == "sign" else None

    def take(self, sign: str) -> bool:
        found = self.sign() == sign
        if found:
            self.place += 1
        return found

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            raise self.unexpected()

    def unexpected(self) -> Fault:
        if self.sign() == "":
            return Fault("ends too soon. Complete it, and close every bracket.")
        if self.sign() == "=":
            return Fault("has a single '='. Write == to compare.")
        rest = self.text[self.tokens[self.place].start :]
        return Fault(f"cannot be read from {rest[:20]!r} on. Correct it; a name with spaces goes in `backticks`.")

    def since(self, first: int) -> str:
        return self.text[self.tokens[first].start : self.tokens[self.place - 1].end]

    def expression(self, floor: int) -> Node:
        """All that binds more tightly than `floor`."""
        self.nesting += 1
        if self.nesting > MOST_NESTING:
            raise Fault("is nested too deeply. Simplify it.")
        first, left = self.place, self.operand()
        while (sign := self.infix()) in _INFIX and _INFIX[sign] > floor:
            self.place += len(sign.split())
            right = self.expression(_INFIX[sign] - 1 if sign == "^" else _INFIX[sign])
            left = Node("operator", sign, (left, right), source=self.since(first))
        self.nesting -= 1
        return left

    def infix(self) -> str:
        return "not in" if (self.sign(), self.sign(1)) == ("!", "in") else self.sign() or ""

    def operand(self) -> Node:
        first, token = self.place, self.tokens[self.place]
        if token.kind == "sign" and (word := self.text[token.start : token.end]) in ("in", "and", "or"):
            token = _Token("word", word, token.start, token.end)  # no operator can stand here, so it is a name
        if token.kind == "sign" and token.text not in (*_PREFIX, "(", "[", "{"):
            raise self.unexpected()
        self.place += 1
        if token.kind == "sign":
            return self.opened(token.text, first)
        if token.kind == "word" and self.take("("):
            return self.call(token.text, ")", first)
        if token.kind == "word" and token.text in _TRUTHS:
            return Node("truth", str(_TRUTHS[token.text]), source=token.text)
        if token.kind == "number" or (token.text == "pi" and self.in_angle):
            return Node("number", token.text, source=token.text)
        word = token.text if token.kind == "word" else token.text[1:-1]
        return Node("text" if token.kind == "text" else "name", word, source=token.text)

    def opened(self, sign: str, first: int) -> Node:
        """What follows a prefix operator or an opening bracket."""
        if sign == "[":
            return self.call("c", "]", first)
        if sign == "{":
            return self.call("I", "}", first)
        inner = self.expression(_PREFIX.get(sign, 0))
        if sign == "(":
            self.expect(")")
        return Node("operator", sign, (inner,), source=self.since(first))

    def call(self, function: str, closing: str, first: int) -> Node:
        outside = self.in_angle
        self.in_angle = outside or function.removeprefix("np.") in ("sin", "cos", "tan")
        parts, options = self.arguments(closing)
        self.in_angle = outside
        return Node("call", function, parts, options, self.since(first))

    def arguments(self, closing: str) -> tuple[tuple[Node, ...], tuple[tuple[str, Node], ...]]:
        parts, options = list[Node](), dict[str, Node]()
        while not self.take(closing):
            token = self.tokens[self.place]
            if token.kind == "word" and self.sign(1) == "=":
                if token.text in options:
                    raise Fault(f"gives the option {token.text!r} twice. Keep one.")
                self.place += 2
                options[token.text] = self.expression(0)
            else:
                parts.append(self.expression(0))
            if self.sign() != closing:
                self.expect(",")
        return tuple(parts), tuple(options.items())

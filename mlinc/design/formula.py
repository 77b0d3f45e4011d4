"""Design matrices from formulas.

formulaic evaluates each factor as Python, and jobs get passed around. So every factor's syntax tree is
checked against a short list of functions before anything is evaluated.
"""

import ast
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.labels import match
from mlinc.design.constraint import Attributes, Design
from mlinc.errors import InputError, Key, dotted, quoted, suggestion

MOST_TERMS = 2000
MOST_COLUMNS = 5000
MOST_POWER = 20

_FUNCTIONS = {name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")}
_TRANSFORMS = ("C", "I", "poly", "bs", "cr", "center", "scale")
_KEYWORDS = {"df", "degree", "raw", "knots", "include_intercept", "lower_bound", "upper_bound", "center", "scale"}
_OPERATORS = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.Mod | ast.Pow | ast.USub | ast.UAdd
_COMPARISONS = ast.Compare | ast.Eq | ast.NotEq | ast.Lt | ast.LtE | ast.Gt | ast.GtE
_TOKEN = re.compile(r"""`([^`]+)`|("[^"`\\]*"|'[^'`\\]*')|((?<![\w.])[^\W\d][\w.]*)(\s*[(]|\s*=(?!=))?""")


@dataclass(frozen=True)
class Formula:
    """A checked formula. Inside, each variable goes by an alias, so no column name can be taken for code."""

    text: str
    key: Key

    def refuse(self, fault: str) -> InputError:
        return InputError(f"{dotted(self.key)} is {self.text!r}, which {fault}", self.key)

    @cached_property
    def _rewritten(self) -> tuple[str, dict[str, str]]:
        aliases: dict[str, str] = {}

        def rewrite(token: re.Match[str]) -> str:
            name = token[1] or token[3]
            if token[2] or token[4] or token[3] in ("True", "False", "TRUE", "FALSE"):
                return token[0] if token[2] else _from_r(token[3]) + (token[4] or "")
            return aliases.setdefault(name, f"_v{len(aliases)}_")

        source = _TOKEN.sub(rewrite, self.text.strip().removeprefix("~").replace("\n", " "))
        return source.replace("^", "**"), {alias: name for name, alias in aliases.items()}

    @property
    def variables(self) -> list[str]:
        _ = self._parsed
        return list(self._rewritten[1].values())

    @property
    def categorical(self) -> set[str]:
        """The variables that appear in C(...)."""
        return {name for alias, name in self._rewritten[1].items() if re.search(rf"C\( *{alias}", self._rewritten[0])}

    @cached_property
    def _parsed(self) -> Any:
        import formulaic

        source = self._rewritten[0]
        bare = re.sub(r"\"[^\"]*\"|'[^']*'", "", source)
        if stray := re.search(r"[`\\~|;@$&#]|(?<![\w.])[.](?![0-9])", bare):
            raise self.refuse(f"holds {stray[0]!r}. Write terms only, such as 'a + C(b) + a:b'.")
        count = len(re.findall(r"_v[0-9]+_", bare))
        powers = [int(power[:9]) for power in re.findall(r"\) *\*\* *([0-9]+)", bare)]
        crossings = len(re.findall(r"(?<!\*)\*(?!\*)", bare))
        if (
            crossings > 10
            or bare.count(":") > 200
            or any(count ** min(p, 99) > 10**5 or p > MOST_POWER for p in powers)
        ):
            raise self.refuse("expands to too many terms. List those that matter.")
        try:
            parsed = formulaic.Formula(source)
            factors = [factor for term in parsed for factor in term.factors]
        except Exception as error:  # formulaic raises its own errors, Python's syntax errors, and others
            raise self.refuse(f"cannot be read ({self._plain(error)}). Correct it.") from None
        if len(parsed) > MOST_TERMS:
            raise self.refuse("expands to too many terms. List those that matter.")
        for factor in factors:
            try:
                self._check(ast.parse(factor.expr.strip(), mode="eval").body)
            except (SyntaxError, RecursionError, ValueError):
                raise self.refuse(f"has the unreadable term {self._plain(factor.expr)!r}. Correct it.") from None
        return parsed

    def _check(self, node: ast.AST, *, option: bool = False) -> None:
        allowed = [*_TRANSFORMS, *_FUNCTIONS]
        if isinstance(node, ast.Call):
            name = self._plain(ast.unparse(node.func))
            if not isinstance(node.func, ast.Name) or name not in allowed:
                raise self.refuse(
                    f"calls {name!r}. A formula cannot run code; its functions are {quoted(allowed, 99)}."
                )
            if unknown := [keyword.arg for keyword in node.keywords if keyword.arg not in _KEYWORDS]:
                raise self.refuse(f"gives {name} the unknown option {unknown[0]!r}. Remove it.")
            if len(node.args) != 1 and not (name in ("poly", "bs", "cr") and len(node.args) == 2):
                raise self.refuse(f"gives {name} {len(node.args)} arguments. Give it one variable.")
            self._check(node.args[0])
            for argument in node.args[1:]:
                self._check_small(argument, 200)
            for keyword in node.keywords:
                if keyword.arg in ("df", "degree"):
                    self._check_small(keyword.value, 200)
                self._check(keyword.value, option=True)
            return
        if isinstance(node, ast.BinOp):
            if not any(isinstance(part, ast.Name) for part in ast.walk(node.left)) and isinstance(node.op, ast.Pow):
                raise self.refuse("raises a constant to a power. Write the number out, or use exp.")
            if any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in (node.left, node.right)):
                raise self.refuse("does arithmetic on text. Compare it instead, as in I(group == 'a').")
        plain = isinstance(node, ast.BinOp | ast.UnaryOp | ast.Load | ast.Constant | _OPERATORS | _COMPARISONS)
        known = isinstance(node, ast.Name) and node.id in self._rewritten[1]
        if not (plain or known or (option and isinstance(node, ast.List | ast.Tuple))):
            raise self.refuse("holds more than arithmetic on its variables. A formula cannot run code; simplify it.")
        for child in ast.iter_child_nodes(node):
            self._check(child)

    def _check_small(self, node: ast.AST, most: int) -> None:
        if not (isinstance(node, ast.Constant) and isinstance(node.value, int) and 0 <= node.value <= most):
            raise self.refuse(f"has {self._plain(ast.unparse(node))!r} where a whole number up to {most} belongs.")

    def _plain(self, text: object) -> str:
        """Put the user's names back."""
        line = str(text).split("\n")[0]
        return re.sub(r"_v[0-9]+_", lambda alias: self._rewritten[1].get(alias[0], alias[0]), line)

    def find(self, columns: Collection[str], where: str) -> dict[str, int]:
        """The place of each variable among a table's columns."""
        places = {name: int(match([name], list(columns))[0]) for name in self.variables}
        for name, place in places.items():
            if place < 0:
                hint = suggestion(name, filter(None, columns))
                raise self.refuse(f"uses {name!r}, but {where} has no such column. {hint}")
        return places

    def _frame(self, attributes: Attributes, count: int) -> Any:
        import pandas as pd

        columns = {alias: attributes[name] for alias, name in self._rewritten[1].items()}
        typed = {alias: pd.Categorical(v) if v.dtype == object else v for alias, v in columns.items()}
        return pd.DataFrame(typed, index=range(count))

    def _evaluate(self, builder: Any, attributes: Attributes, count: int) -> Any:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                return builder.get_model_matrix(self._frame(attributes, count), context=_FUNCTIONS)
        except Exception as error:  # whatever a transform raises on unsuitable values
            raise self.refuse(f"cannot be computed ({self._plain(error)}). Check it against the values.") from None

    def _fitted(self, attributes: Attributes, count: int) -> Any:
        from formulaic import ModelSpec

        aliases, factors = self._rewritten[1], self.categorical
        sizes = {
            alias: len(set(attributes[name].tolist())) if attributes[name].dtype == object or name in factors else 1
            for alias, name in aliases.items()
        }
        widths = [np.prod([float(sizes[a]) for a in set(re.findall(r"_v[0-9]+_", str(t)))]) for t in self._parsed]
        if sum(widths) > MOST_COLUMNS:
            raise self.refuse(f"would give more than {MOST_COLUMNS} columns. Is one of its factors an identifier?")
        return self._evaluate(ModelSpec(self._parsed, na_action="ignore", output="numpy"), attributes, count)

    def design(self, attributes: Attributes, count: int) -> Design:
        built = self._fitted(attributes, count)
        columns = [self._plain(name).replace(".0]", "]") for name in built.model_spec.column_names]
        terms = [""] * len(columns)
        for term, places in built.model_spec.term_indices.items():
            for place in places:
                terms[place] = "Intercept" if str(term) == "1" else self._plain(term)
        return Design(np.array(built, dtype=float).reshape(count, len(columns)), columns, terms, self.text, attributes)

    def extend(self, attributes: Attributes, count: int, new: Attributes, new_count: int) -> Array:
        """Rows of the design for new levels, with the codings and knots that `attributes` gave."""
        spec = self._fitted(attributes, count).model_spec
        return np.array(self._evaluate(spec, new, new_count), dtype=float).reshape(new_count, -1)


def _from_r(name: str) -> str:
    return {"factor": "C", "as.factor": "C", "TRUE": "True", "FALSE": "False"}.get(name, name.removeprefix("np."))

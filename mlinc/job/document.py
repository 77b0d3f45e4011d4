"""YAML in which every scalar is text.

YAML's own typing reads `no` as false, `010` as 8 and `1e-10` as text. Here the schema decides what a
scalar means, so labels stay labels and numbers are numbers.
"""

import codecs
from dataclasses import dataclass, field
from typing import Any

import yaml

from mlinc.errors import InputError, Key, dotted

MOST_BYTES = 1 << 20
MOST_DEPTH = 30
MOST_NODES = 100_000  # after aliases are expanded

_NULLS = {"", "~", "null", "Null", "NULL"}


@dataclass
class Document:
    """Plain data, and the line of each key."""

    name: str
    content: Any = None
    lines: dict[Key, int] = field(default_factory=dict)

    def place(self, key: Key) -> str:
        """The file and line of `key`, or of the nearest key above it."""
        for length in range(len(key), 0, -1):
            if (line := self.lines.get(key[:length])) is not None:
                return f"{self.name}:{line}" if line else f"{self.name} (--set)"
        return self.name


def parse(source: bytes, name: str) -> Document:
    if len(source) > MOST_BYTES:
        raise InputError("the file is over 1 MB, too large for a job. Give the job file, not the data.", place=name)
    try:
        text = _decode(source, name)
        _limit_depth(text, name)
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise _syntax_error(error, name) from None
    builder = _Builder(Document(name))
    builder.document.content = None if root is None else builder.build(root, ())
    return builder.document


def _decode(source: bytes, name: str) -> str:
    marked = source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = source.decode("utf-16" if marked else "utf-8-sig")
    except UnicodeDecodeError:
        try:
            text = source.decode("cp1252")
        except UnicodeDecodeError:
            raise InputError("the file is not text. Save the job as UTF-8.", place=name) from None
    # Word processors and web pages leave no-break spaces; editors leave tabs and DOS an end mark.
    return "\n".join(line.rstrip(" \t\x1a") for line in text.replace("\xa0", " ").splitlines())


def _limit_depth(text: str, name: str) -> None:
    """Count the nesting on the event stream, before anything recurses into it."""
    depth = 0
    for event in yaml.parse(text, yaml.BaseLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MOST_DEPTH:
            place = f"{name}:{event.start_mark.line + 1 if event.start_mark else 1}"
            raise InputError(f"the job is nested more than {MOST_DEPTH} deep. Flatten it.", place=place)


def _syntax_error(error: yaml.YAMLError, name: str) -> InputError:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return InputError("the file holds characters that YAML forbids. Save the job as UTF-8 text.", place=name)
    cause = ", ".join(filter(None, [error.context, error.problem]))
    remedy = "Indent with spaces." if "'\\t'" in cause else "Check the indentation, brackets and quotes up to there."
    return InputError(f"this is not valid YAML ({cause}). {remedy}", place=f"{name}:{error.problem_mark.line + 1}")


@dataclass
class _Builder:
    document: Document
    nodes: int = 0

    def fail(self, node: yaml.Node, message: str) -> InputError:
        return InputError(message, place=f"{self.document.name}:{node.start_mark.line + 1}")

    def build(self, node: yaml.Node, key: Key, depth: int = 0) -> Any:
        self.nodes += 1
        if self.nodes > MOST_NODES or depth > MOST_DEPTH:
            limits = f"{MOST_NODES:,} values or {MOST_DEPTH} levels"
            raise self.fail(node, f"with its aliases expanded, the job has more than {limits}. Use fewer aliases.")
        if node.tag.rpartition(":")[2] not in ("str", "seq", "map", "int", "float", "bool"):
            raise self.fail(node, f"the tag {node.tag!r} means nothing in a job. Remove it, or quote the text.")
        if isinstance(node, yaml.ScalarNode):
            return None if node.style is None and node.value in _NULLS else node.value
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, key, depth)
        for index, item in enumerate(node.value):
            self.document.lines[*key, index] = item.start_mark.line + 1
        return [self.build(item, (*key, index), depth + 1) for index, item in enumerate(node.value)]

    def mapping(self, node: yaml.MappingNode, key: Key, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for name_node, value in node.value:
            if not isinstance(name_node, yaml.ScalarNode):
                raise self.fail(name_node, "a key must be a plain name, not a list or mapping. Quote it.")
            name = name_node.value
            if name == "<<" and name_node.style is None:
                for part in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(part, yaml.MappingNode):
                        raise self.fail(name_node, "'<<' merges mappings only. Point it at one.")
                    merged = self.build(part, key, depth + 1) | merged
            elif name in own:
                first = self.document.lines[*key, name]
                raise self.fail(name_node, f"{dotted((*key, name))} is repeated (first on line {first}). Keep one.")
            else:
                self.document.lines[*key, name] = name_node.start_mark.line + 1
                own[name] = self.build(value, (*key, name), depth + 1)
        return merged | own

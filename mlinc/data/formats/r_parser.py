"""R's serialisation as a tree of plain nodes, by way of rdata's parser. Nothing in a file is evaluated."""

import bz2
import gzip
import lzma
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectType, parse_data
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

from mlinc.data.formats.contents import decoded, label_texts

_UNPACKERS = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_NUMBERS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.CPLX)

# Codes of R's serialize.c, for things that rdata does not parse, or not in any length.
_PAIRLIST, _WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 2, 23, 24, 247, 248, 250, 252
_BYTE_CODE = (2, 6, 21, 239, 240, 243, 244)  # among its constants, these are written in a way of their own


@dataclass(frozen=True)
class Node:
    """`value` is an array for an atomic vector (masked or None where NA), a list of nodes, or None for all else."""

    value: Any = None
    attributes: dict[str, "Node"] = field(default_factory=dict)

    def __getitem__(self, attribute: str) -> "Node":
        return self.attributes.get(attribute) or Node()

    def texts(self) -> list[str] | None:
        return label_texts(self.value) if isinstance(self.value, np.ndarray) else None

    def inherits(self, *classes: str) -> bool:
        return bool(set(classes) & set(self["class"].texts() or ()))


class _Parser(ParserXDR):
    """Also passes over what a workspace may hold beside its data, and takes any number of objects."""

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        if info_int is not None and info_int in _BYTE_CODE:
            return self._byte_code(references, bytecode_rep_list, info_int)
        flags = self.parse_int()
        kind = flags & 0xFF
        if kind == _PAIRLIST:
            return self._pairlist(flags, references)
        if kind in (_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND):
            return self._passed_over(flags, references)
        self.file.seek(-4, 1)
        return super().parse_R_object(references)

    def _byte_code(self, references: list[RObject], repeats: Any, kind: int) -> RObject:
        if kind == RObjectType.BCODE.value:
            self._parse_bytecode(references, repeats)
        elif kind == RObjectType.BCREPREF.value:
            self.parse_int()
        else:
            if kind == RObjectType.BCREPDEF.value:
                _, kind = self.parse_int(), self.parse_int()
            if kind in (RObjectType.ATTRLIST.value, RObjectType.ATTRLANG.value):
                self.parse_R_object(references)
            self.parse_R_object(references)  # the tag
            for _ in ("head", "tail"):
                self.parse_R_object(references, repeats, self.parse_int())
        return _nothing()

    def _pairlist(self, flags: int, references: list[RObject]) -> RObject:
        """In a loop, since recursion would stop at a few hundred items."""
        links = []
        while flags & 0xFF == _PAIRLIST:
            info = parse_r_object_info(flags)
            attributes = self.parse_R_object(references) if info.attributes else None
            tag = self.parse_R_object(references) if info.tag else None
            links.append(RObject(info, self.parse_R_object(references), attributes, tag))
            flags = self.parse_int()
        self.file.seek(-4, 1)
        rest = self.parse_R_object(references)
        for link in reversed(links):
            link.value, rest = (link.value, rest), link
        return rest

    def _passed_over(self, flags: int, references: list[RObject]) -> RObject:
        kind = flags & 0xFF
        if kind == _RAW:
            self.parse_string(self.parse_int())
        if kind in (_PACKAGE, _PERSISTENT):
            self.parse_int()
            self._parse_vector_value(references)
        if kind in (_WEAK_REFERENCE, _PACKAGE, _PERSISTENT):
            references.append(_nothing())
        if kind in (_RAW, _WEAK_REFERENCE) and flags & 0x200:  # it has attributes
            self.parse_R_object(references)
        return _nothing()


def _nothing() -> RObject:
    return RObject(parse_r_object_info(RObjectType.NILVALUE.value), None, None)


def _deferred_text(state: RObject) -> tuple[Any, Any]:
    """Numbers that R has yet to turn into text, as after `rownames(x) <- seq(0, 1, 0.1)`."""
    char = replace(parse_r_object_info(RObjectType.CHAR.value), gp=CharFlags.ASCII)
    cells = [RObject(char, text.encode() or None, None) for text in label_texts(state.value[0].value)]
    return parse_r_object_info(RObjectType.STR.value), cells


_ALTREP = {**DEFAULT_ALTREP_MAP, b"deferred_string": _deferred_text, b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"]}


def parse(content: bytes) -> tuple[Node, bool]:
    """The file's object, and whether it is a workspace, which is a named list of objects."""
    content = next((unpack(content) for magic, unpack in _UNPACKERS.items() if content.startswith(magic)), content)
    workspace = content.startswith(b"RD")
    body = memoryview(content)[5 * workspace :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the file's ending, which does not matter
        if bytes(body[:2]) == b"X\n":
            parsed = _Parser(body[2:], expand_altrep=True, altrep_constructor_dict=_ALTREP).parse_all()
        else:
            parsed = parse_data(content, altrep_constructor_dict=_ALTREP)
    return _node(parsed.object, parsed.extra.encoding), workspace


def _node(item: RObject, encoding: str | None) -> Node:
    kind = item.info.type
    if kind == RObjectType.LIST:
        pairs = list(_pairs(item, encoding))
        return Node([node for _, node in pairs], {"names": Node(np.array([name for name, _ in pairs], object))})
    if kind in _NUMBERS:
        value = item.value
    elif kind == RObjectType.STR:
        value = np.array([_text(cell, encoding) for cell in item.value], object)
    elif kind == RObjectType.VEC:
        value = [_node(inner, encoding) for inner in item.value]
    elif kind == RObjectType.S4:
        value = None
    else:
        return Node()
    return Node(value, dict(_pairs(item.attributes, encoding)))


def _pairs(link: RObject | None, encoding: str | None) -> Iterator[tuple[str, Node]]:
    while link is not None and link.info.type == RObjectType.LIST:
        symbol = link.tag and (link.tag.referenced_object or link.tag)
        yield (symbol and _text(symbol.value, encoding)) or "", _node(link.value[0], encoding)
        link = link.value[1]


def _text(cell: RObject, native: str | None) -> str | None:
    if cell.value is None:
        return None
    encoding = "utf-8" if cell.info.gp & CharFlags.UTF8 else "cp1252" if cell.info.gp & CharFlags.LATIN1 else native
    try:
        return str(cell.value.decode(encoding or "utf-8"))
    except (UnicodeDecodeError, LookupError):
        return decoded(cell.value)

"""How a job says where its data and tables are, and how they are written."""

import codecs
import re
from os import PathLike, fspath
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from mlinc.job.section import Caseless, Count, Markers, Name, Names, Section, refuse, shorthand

MOST_MODES = 16

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}


def _is_false(value: Any) -> bool:
    return value is False or (isinstance(value, str) and value.lower() in ("false", "no", "off"))


def _header_lines(value: Any) -> Any:
    if value is None or _is_false(value):
        return None if value is None else False
    lines = list(value) if isinstance(value, list | tuple) else [value]
    if not lines or not all(re.fullmatch("[1-9][0-9]{0,8}", str(line)) for line in lines):
        raise refuse(f"is {value!r}, but must be false, a line number, or a list of line numbers such as [1, 2].")
    numbers = [int(line) for line in lines]
    if numbers != sorted(set(numbers)):
        raise refuse(f"is {numbers}, but its lines must go down the file. Put them in order, each once.")
    return numbers


def _false_or_mapping(value: Any) -> Any:
    if value is None or _is_false(value):
        return None if value is None else False
    if not isinstance(value, dict) or not all(isinstance(name, str | PathLike) and name for name in value.values()):
        raise refuse(f"is {value!r}, but must be false, or a mapping from each mode to a variable or a file.")
    return {str(mode): fspath(name) for mode, name in value.items()}


class Reading(Section):
    """How a table is written. Whatever is left out is detected."""

    short: ClassVar[str | None] = "path"

    sheet: Name | None = Field(default=None, description="The sheet of a workbook; `all` stacks every sheet.")
    variable: Name | None = Field(default=None, description="Picks one of a file's objects; DS.X is in a struct.")
    encoding: Name | None = Field(default=None, description="Such as utf-8, cp1252 or shift_jis.")
    separator: Name | None = Field(default=None, description="One character, `tab` or `whitespace`.")
    decimal: Literal[".", ","] | None = None
    missing: Markers = Field(default=[], description="More markers of a missing cell, such as -999.")
    header: Annotated[Literal[False] | list[int] | None, shorthand(_header_lines, bool | int | list[int])] = Field(
        default=None, description="The line of the header, a list of lines (one per column mode), or false for none."
    )
    below_limit: Annotated[Literal["half", "limit", "zero", "missing"] | None, Caseless] = Field(
        default=None, description="What a cell such as <0.05 counts as."
    )

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str) -> str:
        try:
            b"".decode(name), b"0000".decode(name, "ignore")
        except (LookupError, ValueError):
            raise refuse(f"is {name!r}, which is not an encoding. Try utf-8, utf-16 or cp1252.") from None
        return codecs.lookup(name).name

    @field_validator("separator")
    @classmethod
    def _one_character(cls, name: str) -> str:
        separator = _SEPARATORS.get(name.lower(), name)
        if len(separator) != 1 or separator in '"\r\n\0':
            raise refuse(f"is {name!r}, but must be one character, 'tab' or 'whitespace'.")
        return separator


class TableFile(Reading):
    path: Name


class Data(Reading):
    path: Names = Field(description="A file, or a list or glob of files with one slice each.")
    modes: Annotated[Names, Field(min_length=2, max_length=MOST_MODES)] | None = None
    value: Name | None = Field(default=None, description="The column that holds the numbers of a long table.")
    shape: Annotated[list[Count], Field(min_length=2, max_length=MOST_MODES)] | None = None
    columns: Names | None = Field(default=None, description="The measurements of a wide table; first..last is a run.")
    ignore: Names | None = Field(default=None, description="The columns of a wide table that are no measurements.")
    labels: Annotated[Literal[False] | dict[str, str] | None, BeforeValidator(_false_or_mapping)] = Field(
        default=None, description="False if no column holds labels. For an array, a variable or a file per mode."
    )
    duplicates: Annotated[Literal["error", "mean", "sum"], Caseless] = "error"
    absent: Annotated[Literal["missing", "zero"], Caseless] = "missing"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for index, mode in enumerate(self.modes or []):
            if mode.casefold() in [other.casefold() for other in (self.modes or [])[:index]]:
                raise refuse(f"names {mode!r} twice (case aside). Give each mode its own name.", "modes")
        if self.value and not self.modes:
            raise refuse("needs data.modes to name the columns that hold the labels. Add it.", "value")
        if self.value and self.shape:
            raise refuse("is for bare numbers, and data.value is for a long table. Keep one.", "shape")
        if self.shape and self.modes and len(self.shape) != len(self.modes):
            raise refuse(f"has {len(self.shape)} sizes for {len(self.modes)} modes. Give one for each.", "shape")
        return self

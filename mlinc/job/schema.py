"""Every key of a job. Checks that need the model or the data come later."""

import codecs
import re
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_serializer, model_validator

from mlinc.errors import Key
from mlinc.job.section import Caseless, Count, Markers, Name, Names, Number, Section, refuse, shorthand

MOST_MODES = 16
MOST_RANK = 1000

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


class Reading(Section):
    """How a table is written. Whatever is left out is detected."""

    short: ClassVar[str | None] = "path"

    sheet: Name | None = Field(default=None, description="The sheet of a workbook; `all` stacks every sheet.")
    encoding: Name | None = Field(default=None, description="Such as utf-8, cp1252 or shift_jis.")
    separator: Name | None = Field(default=None, description="One character, `tab` or `whitespace`.")
    decimal: Literal[".", ","] | None = None
    missing: Markers = Field(default=[], description="More markers of a missing cell, such as -999.")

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
    variable: Name | None = Field(default=None, description="Picks one of the arrays in a file.")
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


class Profiles(Section):
    between: Name
    over: Name


class Step(Section):
    """One step of preprocessing."""

    center: Names | None = Field(default=None, description="Subtract the mean across the levels of these modes.")
    scale: Names | None = Field(default=None, description="Give each level of these modes a root mean square of 1.")
    proportions: Names | None = Field(default=None, description="Divide by the sum across the levels of these modes.")
    sqrt: bool | None = None
    log1p: bool | None = None
    add: Number | None = None
    symmetrize: bool | None = None
    profile_distances: Profiles | None = None

    synonyms: ClassVar[dict[str, str]] = {"centre": "center", "symmetrise": "symmetrize"}

    @model_validator(mode="after")
    def _one_step(self) -> Self:
        if len(self.model_dump()) != 1:
            raise refuse("must hold exactly one step, such as '- center: MODE'. Put each on its own line.")
        return self

    @model_serializer(mode="wrap")
    def _only_the_step(self, dump: Any) -> dict[str, Any]:
        return {name: value for name, value in dump(self).items() if value is not None}

    @property
    def name(self) -> str:
        return next(iter(self.model_dump()))


def _step(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if Step.synonyms.get(value, value) in ("center", "scale", "proportions", "add", "profile_distances"):
        raise refuse(f"is {value!r} alone. Say what it applies to, as in 'center: MODE' or 'add: 1'.")
    return {value: True}


Steps = list[Annotated[Step, shorthand(_step, Step | Literal["sqrt", "log1p", "symmetrize"])]]


class Constraint(Section):
    design: TableFile | None = Field(
        default=None, description="The loadings are X T, with X this file's numeric columns."
    )
    attributes: TableFile | None = Field(default=None, description="The variables of the formula, one row per level.")
    formula: Annotated[Name, Field(max_length=2000)] | None = None
    orthogonal_to: TableFile | None = None
    nonnegative: bool = False
    orthogonal: bool = False

    @model_validator(mode="after")
    def _one_design(self) -> Self:
        if self.design and (self.formula or self.attributes):
            raise refuse("cannot stand beside attributes or a formula. Keep one way to give the design.", "design")
        if self.attributes and not self.formula:
            raise refuse("needs a formula that says which columns to use. Add one, or use design.", "attributes")
        return self


def _whole(value: Any, *key: str | int) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]{0,5}(\.0*)?", str(value).strip()):
        raise refuse(f"is {str(value)[:40]!r}, but must be a whole number from 1 up, or a sweep such as 1..5.", *key)
    if float(value) > MOST_RANK:
        raise refuse(f"is {value}, above the limit of {MOST_RANK}. Use a lower rank.", *key)
    return int(float(value))


def _one_rank(value: Any, *key: str | int) -> int | str:
    low, dots, high = str(value).partition("..")
    if not dots:
        return _whole(value, *key)
    if _whole(low, *key) > _whole(high, *key):
        raise refuse(f"is {value!r}, which runs downward. Write {high.strip()}..{low.strip()}.", *key)
    return f"{_whole(low)}..{_whole(high)}"


def _ranks(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(mode): _one_rank(rank, str(mode)) for mode, rank in value.items()}
    if isinstance(value, list | tuple):
        return [_one_rank(rank, index) for index, rank in enumerate(value)]
    return _one_rank(value)


def _dimension_rank(value: Any) -> Any:
    if ".." in str(value):
        raise refuse("is a sweep, which dimensions do not offer. Give a number or 'full'.")
    return "full" if str(value).lower() == "full" else _whole(value)


def swept(rank: int | str) -> range:
    low, _, high = str(rank).partition("..")
    return range(int(low), int(high or low) + 1)


OneRank = int | str
Ranks = OneRank | list[OneRank] | dict[str, OneRank]


class Dimension(Section):
    rank: Annotated[int | Literal["full"], shorthand(_dimension_rank, int | Literal["full"])] = 1
    constraints: dict[str, Constraint] = Field(default_factory=dict)


class Across(Section):
    mode: Name
    equations: Annotated[list[dict[str, dict[str, Number]]], Field(min_length=1)] | None = None
    matrix: TableFile | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.equations is None) == (self.matrix is None):
            raise refuse("needs either equations or a matrix. Give exactly one.")
        return self


class Rotate(Section):
    short: ClassVar[str | None] = "method"
    synonyms: ClassVar[dict[str, str]] = {"mode": "modes"}

    method: Annotated[Literal["varimax", "oblimin", "promax", "target", "simplicity", "diagonal"], Caseless]
    modes: Names | None = Field(default=None, description="The modes whose loadings are rotated.")
    target: TableFile | None = Field(default=None, description="Loadings to rotate toward; a blank cell is left free.")
    oblique: bool = Field(default=False, description="Allow any non-singular transformation (target, diagonal).")
    normalize: bool = Field(
        default=False, description="Weigh the rows equally (Kaiser) in varimax, oblimin and promax."
    )
    weight: Annotated[Number, Field(ge=0)] | None = Field(
        default=None, description="Of loadings against core (simplicity)."
    )

    @model_validator(mode="before")
    @classmethod
    def _target_implies_method(cls, value: Any) -> Any:
        return {"method": "target", **value} if isinstance(value, dict) and "target" in value else value

    @model_validator(mode="after")
    def _keys_suit_the_method(self) -> Self:
        if self.method == "target" and self.target is None:
            raise refuse("needs a file of target loadings. Write {method: target, target: FILE}.")
        uses = {
            "target": (self.target is not None, ["target"]),
            "oblique": (self.oblique, ["target", "diagonal", "oblimin", "promax"]),
            "normalize": (self.normalize, ["varimax", "oblimin", "promax"]),
            "weight": (self.weight is not None, ["simplicity"]),
        }
        for name, (given, methods) in uses.items():
            if given and self.method not in methods:
                raise refuse(f"is for {' and '.join(methods)}, not for {self.method}. Remove it.", name)
        return self


class Bootstrap(Section):
    short: ClassVar[str | None] = "samples"

    mode: Name | None = Field(
        default=None, description="The mode whose levels are resampled; without it, residuals are."
    )
    samples: Annotated[int, Field(ge=2, le=10**6)] = 1000


class SplitHalf(Section):
    short: ClassVar[str | None] = "mode"

    mode: Name
    splits: Annotated[Count, Field(le=10**4)] = 10


class CrossValidate(Section):
    short: ClassVar[str | None] = "folds"

    folds: Annotated[int, Field(ge=2, le=1000)] = 10


class Analysis(Section):
    compare: bool | None = Field(
        default=None, description="Also fit without the constraints; the default if there are any."
    )
    permutations: Annotated[int, Field(ge=0, le=10**6)] = 0
    bootstrap: Bootstrap | None = None
    split_half: SplitHalf | None = None
    cross_validate: CrossValidate | None = None
    residual_components: Annotated[int, Field(ge=0)] = 0


def _bytes(value: Any) -> int:
    match = re.fullmatch(r"([0-9]{1,15}\.?[0-9]*) *(|[kmgt]i?)b?", str(value).strip().lower())
    if not match or float(match[1]) * _UNITS[match[2]] < 1000:
        raise refuse(f"is {str(value)[:40]!r}, but must be a size of 1KB or more, such as 512MB or 4GB.")
    return int(float(match[1]) * _UNITS[match[2]])


class Solver(Section):
    starts: Annotated[Count, Field(le=10**4)] = Field(default=20, description="The rational start and the random ones.")
    seed: Annotated[int, Field(ge=0)] = 0
    tolerance: Annotated[Number, Field(ge=0, lt=1)] = Field(
        default=1e-10, description="Relative fall in the loss per step."
    )
    max_iterations: Count = 5000
    memory_limit: Annotated[int, shorthand(_bytes, str | int)] | None = Field(default=None, description="Such as 4GB.")


class Output(Section):
    short: ClassVar[str | None] = "path"

    path: Name | None = None
    report: bool = True
    figures: Annotated[Literal["svg", "png", "pdf"], Caseless] | None = None
    fitted: bool = False
    residuals: bool = False
    escape_formulas: bool = True


def _or_empty(value: Any) -> Any:
    return {} if value is None else value


def _steps(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


class Recipe(Section):
    """All of a job but its data."""

    synonyms: ClassVar[dict[str, str]] = {"ranks": "rank"}

    model: Annotated[Name, Caseless]
    preprocess: Annotated[Steps, shorthand(_steps, Steps)] = Field(default_factory=list)
    rank: Annotated[Ranks, shorthand(_ranks, Ranks)] | None = Field(
        default=None, description="A number, or a sweep: 1..5."
    )
    dimensions: dict[Name, Annotated[Dimension, shorthand(_or_empty, Dimension | None)]] | None = None
    constraints: dict[str, Constraint] = Field(default_factory=dict)
    across: Across | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    rotate: Rotate | None = None
    align_to: Name | None = Field(
        default=None, description="A result folder whose order, signs and rotation to follow."
    )
    analysis: Analysis = Field(default_factory=Analysis)
    solver: Solver = Field(default_factory=Solver)
    output: Output = Field(default_factory=Output)

    @model_validator(mode="after")
    def _rank_or_dimensions(self) -> Self:
        if self.rank is not None and self.dimensions is not None:
            raise refuse("replaces rank, which is also given. Keep one.", "dimensions")
        if self.rank is None and not self.dimensions:
            raise refuse("is required (or dimensions, in its place). Add, for example, 'rank: 2'.", "rank")
        if self.rotate and self.align_to:
            raise refuse("takes its rotation from the earlier result, so rotate cannot apply. Keep one.", "align_to")
        return self


class Job(Recipe):
    """A job for mlinc."""

    data: Data


def table_files(part: Any, key: Key = ()) -> Iterator[tuple[Key, TableFile]]:
    """Every table that a part of a job names, with its key."""
    if isinstance(part, TableFile):
        yield key, part
    elif isinstance(part, Section | dict):
        for name, value in dict(part).items():
            yield from table_files(value, (*key, name))

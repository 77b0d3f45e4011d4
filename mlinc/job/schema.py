"""The top level of a job. Checks that need the model or the data come later."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from mlinc.errors import Key
from mlinc.job.analyses import Analysis
from mlinc.job.constraints import Constraint
from mlinc.job.reading import Data, TableFile
from mlinc.job.rotation import Rotations
from mlinc.job.section import Caseless, Count, Name, Number, Section, refuse, shorthand
from mlinc.job.steps import Steps
from mlinc.job.weights import Weights

MOST_RANK = 1000

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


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
    colour: dict[str, Name] = Field(default_factory=dict, description="Per mode, the attribute that colours it.")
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
    attributes: dict[str, TableFile] = Field(
        default_factory=dict, description="Per mode, a table with a row per level."
    )
    preprocess: Annotated[Steps, shorthand(_steps, Steps)] = Field(default_factory=list)
    rank: Annotated[Ranks, shorthand(_ranks, Ranks)] | None = Field(
        default=None, description="A number, or a sweep: 1..5."
    )
    dimensions: dict[Name, Annotated[Dimension, shorthand(_or_empty, Dimension | None)]] | None = None
    constraints: dict[str, Constraint] = Field(default_factory=dict)
    nonnegative: bool = Field(default=False, description="All loadings, and the core.")
    weights: Weights | None = Field(default=None, description="A table like data, with a weight for each cell.")
    loss: Annotated[Literal["squares", "huber", "poisson"], Caseless] = "squares"
    ridge: Annotated[Number, Field(ge=0, le=1e6)] = Field(default=0, description="Times the core's sum of squares.")
    across: Across | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    rotate: Rotations | None = None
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
    elif isinstance(part, list):
        for index, value in enumerate(part):
            yield from table_files(value, (*key, index))

"""The steps of `preprocess`, as a job writes them."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator, model_serializer, model_validator

from mlinc.job.section import Caseless, Name, Names, Number, Section, refuse, shorthand

Metric = Literal["euclidean", "bray_curtis", "jaccard", "manhattan"]
Choice = list[Name] | Name  # of a mode's levels: their labels, or a condition
Choices = Annotated[dict[str, Choice], Field(min_length=1)]

# How each step that takes an argument is written, for messages.
EXAMPLES = {
    "center": "center: MODE",
    "scale": "scale: MODE",
    "proportions": "proportions: MODE",
    "add": "add: 1",
    "profile_distances": "profile_distances: {between: MODE, over: MODE}",
    "keep": "keep: {MODE: [a, b]}' or 'keep: {MODE: \"depth > 10\"}",
    "drop": "drop: {MODE: [a, b]}' or 'drop: {MODE: \"depth > 10\"}",
    "mask": 'mask: "value > 1000"',
    "fill": "fill: 0",
    "subtract": "subtract: {MODE: LABEL}",
}


class Profiles(Section):
    between: Name
    over: Name
    metric: Annotated[Metric, Caseless] = "euclidean"


class Jointly(Section):
    across: Names = Field(description="Subtract one mean over all these modes together.")


class Step(Section):
    """One step of preprocessing."""

    keep: Choices | None = Field(default=None, description="Per mode, the labels to keep, or a condition.")
    drop: Choices | None = Field(default=None, description="Per mode, the labels to drop, or a condition.")
    mask: Name | None = Field(default=None, description="The cells where this condition holds become missing.")
    fill: Number | None = Field(default=None, description="Give the missing cells this value.")
    subtract: Annotated[dict[str, Name], Field(min_length=1)] | None = Field(
        default=None, description="Per mode, a level (a blank) that is subtracted from the others, and dropped."
    )
    center: Names | Jointly | None = Field(
        default=None, description="Subtract the mean across the levels of these modes."
    )
    scale: Names | None = Field(default=None, description="Give each level of these modes a root mean square of 1.")
    proportions: Names | None = Field(default=None, description="Divide by the sum across the levels of these modes.")
    sqrt: bool | None = None
    log: bool | None = None
    log1p: bool | None = None
    add: Number | None = None
    symmetrize: bool | None = None
    profile_distances: Profiles | None = None

    synonyms: ClassVar[dict[str, str]] = {"centre": "center", "symmetrise": "symmetrize"}

    @field_validator("center", "keep", "drop", "subtract", mode="wrap")
    @classmethod
    def _one_message(cls, value: Any, read: ValidatorFunctionWrapHandler, info: Any) -> Any:
        """These steps have several forms. Show them, in place of a complaint about each that did not fit."""
        try:
            return read(value)
        except ValueError:
            jointly = "' or 'center: {across: [MODE, MODE]}" if info.field_name == "center" else ""
            raise refuse(f"is {str(value)[:80]}. Write it as in '{EXAMPLES[info.field_name]}{jointly}'.") from None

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
        return next(name for name, value in self if value is not None)

    @property
    def argument(self) -> Any:
        """What follows the name. False stands for a step that is switched off."""
        return getattr(self, self.name)


def _step(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if value in ("ln", "log2", "log10"):
        raise refuse(
            f"is {value!r}, which is no step. Use 'log', the natural logarithm: any other is a multiple of it."
        )
    if example := EXAMPLES.get(Step.synonyms.get(value, value)):
        raise refuse(f"is {value!r} alone. Say what it applies to, as in '{example}'.")
    return {value: True}


Steps = list[Annotated[Step, shorthand(_step, Step | Literal["sqrt", "log", "log1p", "symmetrize"])]]

"""The steps of `preprocess`, as a job writes them."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_serializer, model_validator

from mlinc.job.section import Name, Names, Number, Section, refuse, shorthand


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

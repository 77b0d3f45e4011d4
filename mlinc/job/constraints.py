"""What a job asks of a mode's loadings."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mlinc.job.reading import TableFile
from mlinc.job.section import Caseless, Name, Section, refuse


class Constraint(Section):
    design: TableFile | None = Field(
        default=None, description="The loadings are X T, with X this file's numeric columns."
    )
    attributes: TableFile | None = Field(default=None, description="The variables of the formula, one row per level.")
    formula: Annotated[Name, Field(max_length=2000)] | None = Field(
        default=None, description="As in R, on the mode's attributes, such as `group * age + Condition(block)`."
    )
    orthogonal_to: TableFile | None = None
    nonnegative: bool = False
    orthogonal: bool = False
    unimodal: bool = Field(default=False, description="Each column of loadings has one peak along the levels.")
    monotone: Annotated[Literal["increasing", "decreasing"], Caseless] | None = None

    @model_validator(mode="after")
    def _one_design(self) -> Self:
        if self.design and (self.formula or self.attributes):
            raise refuse("cannot stand beside attributes or a formula. Keep one way to give the design.", "design")
        if self.attributes and not self.formula:
            raise refuse("needs a formula that says which columns to use. Add one, or use design.", "attributes")
        if self.unimodal and self.monotone:
            raise refuse("cannot stand beside monotone, which already allows one peak only. Keep one.", "unimodal")
        if self.orthogonal and (self.unimodal or self.monotone):
            raise refuse("cannot go with unimodal or monotone on the same mode. Keep one.", "orthogonal")
        return self

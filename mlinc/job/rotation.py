"""How a job asks for a rotation."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, TypeAdapter, model_validator

from mlinc.job.reading import TableFile
from mlinc.job.section import Caseless, Names, Number, Section, refuse, shorthand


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


def _one_or_several(value: Any) -> Rotate | list[Rotate]:
    """Decide by the value's form, so that an error speaks of the form that was meant."""
    if not isinstance(value, list | tuple):
        return Rotate.model_validate(value)
    if not value:
        raise refuse("is an empty list. Name a rotation, such as varimax, or remove it.")
    return TypeAdapter(list[Rotate]).validate_python(value)


Rotations = Annotated[Rotate | list[Rotate], shorthand(_one_or_several, Rotate | list[Rotate])]

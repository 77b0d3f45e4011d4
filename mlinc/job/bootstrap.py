"""How a job asks for intervals."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from mlinc.job.section import Caseless, Name, Section


class Bootstrap(Section):
    short: ClassVar[str | None] = "samples"

    mode: Name | None = Field(
        default=None, description="The mode whose levels are resampled; without it, residuals are."
    )
    samples: Annotated[int, Field(ge=2, le=10**6)] = 1000
    match: Annotated[Literal["axes", "subspace"], Caseless] = Field(
        default="axes",
        description="`axes` includes the uncertainty of the axes' direction; `subspace` turns samples to the estimate.",
    )

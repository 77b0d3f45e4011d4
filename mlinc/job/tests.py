"""The keys of the permutation tests."""

from typing import Annotated, ClassVar

from pydantic import Field

from mlinc.job.section import Name, Section

Samples = Annotated[int, Field(ge=0, le=10**6)]


class Permutations(Section):
    short: ClassVar[str | None] = "samples"

    samples: Samples = 999
    within: Name | None = Field(default=None, description="An attribute; levels are shuffled only within its blocks.")
    whole: Name | None = Field(default=None, description="An attribute that names plots, which are moved whole.")

    def __bool__(self) -> bool:
        """`permutations: 0` asks for none."""
        return self.samples > 0

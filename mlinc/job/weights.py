"""How a job names the table of its cell weights."""

from typing import Self

from pydantic import model_validator

from mlinc.job.reading import Data
from mlinc.job.section import refuse


class Weights(Data):
    """A table like the data, whose modes it has unless it names them."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.value and self.shape:
            raise refuse("is for bare numbers, and weights.value is for a long table. Keep one.", "shape")
        return self

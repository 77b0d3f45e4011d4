"""The keys under `analysis`."""

from typing import Annotated, ClassVar

from pydantic import Field

from mlinc.job.bootstrap import Bootstrap
from mlinc.job.calibration import Calibrate
from mlinc.job.section import Count, Name, Section
from mlinc.job.tests import Permutations, Samples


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
    permutations: Permutations | None = None
    lack_of_fit: Samples = Field(default=0, description="The samples for a test that the constraints are true.")
    bootstrap: Bootstrap | None = None
    split_half: SplitHalf | None = None
    cross_validate: CrossValidate | None = None
    calibrate: Calibrate | None = None
    residual_components: Annotated[int, Field(ge=0)] = 0

"""`analysis.calibrate`, as a job writes it."""

from pydantic import Field

from mlinc.job.reading import TableFile
from mlinc.job.section import Name, Section


class Calibrate(Section):
    mode: Name = Field(description="The mode of the samples.")
    known: TableFile = Field(description="A row per sample and a column per substance. A blank is an unknown amount.")

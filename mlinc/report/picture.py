"""What a figure is drawn from, and what it becomes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from mlinc.analysis.findings import Findings
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.report.drawing.figure import Figure, Sheet
from mlinc.report.drawing.painting import painted
from mlinc.report.drawing.svg import DECLARATION, svg_element
from mlinc.report.request import colour_attributes
from mlinc.report.view import View
from mlinc.table import Table, file_safe


@dataclass(frozen=True)
class Results:
    """`tables` go by file name without `.csv`, and `colour` is the job's `output.colour`."""

    findings: Findings
    tables: Mapping[str, Table]
    colour: Mapping[str, str]

    @property
    def problem(self) -> Problem:
        return self.findings.problem

    @property
    def solution(self) -> Solution:
        return self.findings.solution

    @cached_property
    def views(self) -> dict[int, View]:
        """By axis, for each mode with a row of loadings per level."""
        colours, shape = colour_attributes(self.problem, self.colour), self.problem.data.shape
        axes = [axis for axis in self.solution.loadings if len(self.solution.listed(axis)) == shape[axis]]
        return {axis: View.of(self.findings, axis, colours.get(axis)) for axis in axes}

    def of_mode(self, stem: str, axis: int) -> Table | None:
        """The table `<stem>_<mode>.csv`, if there is one."""
        return self.tables.get(f"{stem}_{file_safe(self.problem.data.modes[axis])}")


@dataclass(frozen=True)
class Picture:
    """`name` is that of its file, after `figure_`."""

    name: str
    title: str
    caption: str
    figure: Figure

    @cached_property
    def sheet(self) -> Sheet:
        return self.figure.laid_out()

    @cached_property
    def svg(self) -> str:
        return svg_element(self.sheet)

    def saved(self, kind: str) -> bytes:
        return (DECLARATION + self.svg).encode() if kind == "svg" else painted(self.sheet, kind)


def caption(*sentences: str) -> str:
    """The sentences that are not empty."""
    return " ".join(filter(None, sentences))

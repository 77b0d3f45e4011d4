"""TUCKALS3, TUCKALS2 and TUCKALS1: a core array, with orthonormal loadings for all modes, for two, or for one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field

from mlinc.algebra.products import Array, project
from mlinc.algebra.tensor import NEAR_EXACT
from mlinc.data.array import LabelledArray
from mlinc.errors import InputError, Key, Notice
from mlinc.fitting.canonical import principal_core
from mlinc.fitting.cones import check_signs, core_space, review_cones, with_simplest_loadings
from mlinc.fitting.model import Model, require_product, require_room
from mlinc.fitting.solution import Block, Solution
from mlinc.fitting.specification import Specification
from mlinc.job.reading import MOST_MODES
from mlinc.job.section import Names, Section
from mlinc.solvers.cores import FreeCore
from mlinc.solvers.driver import Search
from mlinc.solvers.nonnegative import Nonnegative, fit_nonnegative
from mlinc.solvers.spaces import Space
from mlinc.solvers.tucker import fit_tucker
from mlinc.solvers.tucker_stack import fit_tucker_stack
from mlinc.table import Table

PLANES = ("options", "planes")
LARGEST_AVERAGE = 250_000  # cells of the average matrix and of the joint plots, above which they are not written


@dataclass(frozen=True, eq=False)
class TuckerSolution(Solution):
    paired_axes: Sequence[int] = ()  # the two whose planes of the core were rotated toward diagonal
    chosen_axes: Sequence[int] = ()  # the two that options.planes names

    def with_planes(self, axes: Sequence[int]) -> Self:
        return replace(self, paired_axes=axes)

    @property
    def plane_axes(self) -> tuple[int, int]:
        first, second, *_ = self.chosen_axes or self.paired_axes or self.loadings
        return first, second


class TuckalsOptions(Section):
    planes: Annotated[Names, Field(min_length=2, max_length=2)] | None = Field(
        None, description="The two modes of the core's planes, the joint plots and the average."
    )


class Tuckals3(Model):
    name = "tuckals3"
    purpose = "components for each mode, and a core that links them"
    synonyms: ClassVar[tuple[str, ...]] = ("tucker3", "tucker")
    citation = (
        "Kroonenberg, P. M., & de Leeuw, J. (1980). Principal component analysis of three-mode data by means of "
        "alternating least squares algorithms. Psychometrika, 45, 69–97."
    )
    reduced_modes: ClassVar[int | None] = None
    offers = frozenset({"nonnegative", "weights", "huber", "poisson", "ridge"})
    pictures = ("core_planes",)
    Options = TuckalsOptions

    options: TuckalsOptions

    def check_array(self, array: LabelledArray) -> None:
        self.require_ways(
            array, range(3, MOST_MODES + 1), "Name three or more in data.modes; for a matrix, use candelinc."
        )

    def check(self, problem: Specification) -> None:
        keys: dict[int, Key] = {axis: ("rank", problem.data.modes[axis]) for axis in problem.ranks}
        sizes = {axis: problem.ranks.get(axis, problem.room(axis)) for axis in problem.own_axes}
        for axis, rank in problem.ranks.items():
            require_room(problem, axis, rank, keys[axis])
        for axis, rank in problem.ranks.items():
            require_product(problem, rank, {n: size for n, size in sizes.items() if n != axis}, keys[axis])
        check_signs(problem, problem.ranks)
        axes = self.plane_axes(problem)
        if len(set(axes)) < len(axes) or not set(axes) <= set(problem.ranks):
            message = "options.planes must name two different modes that each have a rank. Correct it."
            raise InputError(message, PLANES)
        core = prod(problem.ranks.get(axis, size) for axis, size in enumerate(problem.data.shape))
        problem.data.cells.require_room_for(core, ("rank",), f"a core of {core:,} cells")

    def solve(self, problem: Specification, start: Solution | None) -> Solution:
        spaces = {axis: problem.space(axis) for axis in sorted(problem.ranks)}
        signed = [axis for axis in spaces if problem.signed(axis)]
        solver = _fit_nonnegative if signed else _fit_least_squares
        core, loadings, search, total = solver(problem, spaces, start)
        names = {axis: [f"dim{r + 1}" for r in range(space.rank)] for axis, space in spaces.items()}
        solution = TuckerSolution(core, loadings, names, False, search, total, total, total * search.best.loss)
        solution = replace(solution, chosen_axes=self.plane_axes(problem))
        if start and not signed and problem.loss.counts_all(problem.data) and problem.loss.weights is None:
            return solution  # orthonormal already, and about to be aligned
        return principal_core(with_simplest_loadings(problem, solution), signed)

    def solve_many(self, problems: Sequence[Specification], starts: Sequence[Solution]) -> list[Solution]:
        if _can_be_stacked(problems, starts[0]):
            solutions = _solved_as_stack(problems, starts)
            if all(solution.search.best.loss > NEAR_EXACT for solution in solutions):
                return solutions
        signed = [axis for axis in problems[0].ranks if problems[0].signed(axis)]
        return [principal_core(solution, signed) for solution in super().solve_many(problems, starts)]

    def blocks(self, problem: Specification) -> tuple[Block, ...]:
        ranks = sorted(problem.ranks.items())
        return tuple(Block((axis,), tuple(range(rank)), turns=not problem.signed(axis)) for axis, rank in ranks)

    def plane_axes(self, problem: Specification) -> Sequence[int]:
        return [problem.data.axis(mode, PLANES) for mode in self.options.planes or ()]

    def why_fixed(self, problem: Specification) -> str:
        if any(map(problem.signed, problem.ranks)):
            return "a rotation would make non-negative loadings negative"
        return "a single component cannot turn"

    def parameters(self, problem: Specification) -> int:
        sizes = {axis: problem.freedom(axis) for axis in problem.own_axes}
        ranks = {axis: min(problem.ranks.get(axis, size), size) for axis, size in sizes.items()}
        return prod(ranks.values()) + sum(rank * (sizes[axis] - rank) for axis, rank in ranks.items())

    def describe(self, problem: Specification) -> str:
        ranks = ", ".join(f"{rank} for {problem.data.modes[axis]}" for axis, rank in sorted(problem.ranks.items()))
        return f"the array by a core array and components ({ranks})"

    def review(self, problem: Specification, solution: Solution) -> list[Notice]:
        return review_cones(problem, solution)

    def fit_columns(self, problem: Specification, solution: Solution) -> dict[str, Any]:
        if len(solution.loadings) < 2:
            return {}
        planes = solution.planes(*solution.plane_axes)
        return {"diagonality_percent": diagonality(planes)} if planes.shape[1] == planes.shape[2] else {}

    def tables(self, problem: Specification, solution: Solution) -> dict[str, Table]:
        if len(solution.loadings) < 2:
            return {}
        (first, second), data = solution.plane_axes, problem.data
        planes, rows, columns = (
            solution.planes(first, second),
            solution.loadings[first],
            solution.loadings[second],
        )
        tables = {}
        if len(rows) * len(columns) <= LARGEST_AVERAGE:
            means = {n: m.mean(axis=0)[:, None] for n, m in solution.loadings.items() if n not in (first, second)}
            average = np.moveaxis(project(solution.core, means), (first, second), (-2, -1)).reshape(
                -1, *planes.shape[1:]
            )
            matrix = rows @ average.mean(axis=0) @ columns.T
            tables["average"] = Table.of_matrix(data.modes[first], data.labels[first], data.labels[second], matrix)
        if len(planes) * (len(rows) + len(columns)) <= LARGEST_AVERAGE:
            tables["joint_plot"] = _joint_plot_table(problem, solution)
        return tables


class Tuckals2(Tuckals3):
    name = "tuckals2"
    purpose = "components for two modes, linked anew for each level of the rest"
    synonyms = ("tucker2",)
    reduced_modes = 2


class Tuckals1(Tuckals3):
    name = "tuckals1"
    purpose = "components for one mode"
    synonyms = ("tucker1",)
    reduced_modes = 1

    def check_array(self, array: LabelledArray) -> None:
        """Any array will do."""


def _can_be_stacked(problems: Sequence[Specification], start: Solution) -> bool:
    """Whether these are plain least squares, and need iterations."""
    first = problems[0]
    plain = len(problems) > 1 and len(first.ranks) > 1 and not (first.constrained or first.signed_core)
    inexact = start.ss_residual > NEAR_EXACT * start.ss_total
    return plain and inexact and all(problem.loss.plain and not problem.data.incomplete for problem in problems)


def _solved_as_stack(problems: Sequence[Specification], starts: Sequence[Solution]) -> list[Solution]:
    totals = np.array([problem.data.observed_squares for problem in problems])
    unit = float(totals.max()) ** 0.5  # keeps products of squares within the range of floats
    arrays = np.array([problem.data.values for problem in problems])
    arrays /= unit
    first = {axis: np.array([start.loadings[axis] for start in starts]) for axis in starts[0].loadings}
    cores, loadings, runs = fit_tucker_stack(arrays, first, problems[0].settings)
    solutions: list[Solution] = []
    for n, (run, total) in enumerate(zip(runs, totals.tolist())):
        own, sums = {axis: stack[n] for axis, stack in loadings.items()}, (total, total, total * run.loss)
        solutions.append(TuckerSolution(unit * cores[n], own, starts[n].names, False, Search((run,)), *sums))
    return solutions


# The core, the loadings, the search, and the total of which its losses are shares.
Fit = tuple[Array, dict[int, Array], Search, float]


def _fit_least_squares(problem: Specification, spaces: Mapping[int, Space], start: Solution | None) -> Fit:
    unreduced = {n: c.basis for n, c in problem.constraints if n not in spaces and c.basis is not None}
    cells, first = problem.loss.as_weighted(problem.data.tensor), (start.core, dict(start.loadings)) if start else None
    core, loadings, search = fit_tucker(cells, spaces, problem.settings, first, unreduced)
    return core, {axis: loadings[axis] for axis in spaces}, search, cells.unit


def _fit_nonnegative(problem: Specification, spaces: Mapping[int, Space], start: Solution | None) -> Fit:
    unreduced = [axis for axis in problem.own_axes if axis not in spaces]
    loss, space = problem.loss.as_cell_loss(problem.data), core_space(problem, unreduced, prod(problem.ranks.values()))
    first = None
    if start is not None:
        first = [*start.loadings.values(), start.core.transpose([*unreduced, *spaces]).reshape(space.levels, -1)]
    blocks, search = fit_nonnegative(Nonnegative(loss, spaces, FreeCore([space])), problem.settings, first)
    return blocks.core, blocks.loadings, search, loss.unit


def diagonality(planes: Array) -> float:
    """The share of the planes' sum of squares that lies on their diagonals."""
    return float(100 * (np.diagonal(planes, axis1=1, axis2=2) ** 2).sum() / max((planes**2).sum(), 1e-300))


def _joint_plot_table(problem: Specification, solution: Solution) -> Table:
    axes, data = solution.plane_axes, problem.data
    points = np.vstack([side for plane in solution.planes(*axes) for side in solution.joint_plot(axes, plane)])
    levels = [(data.modes[axis], label) for axis in axes for label in data.labels[axis]]
    plane, mode, label = zip(*((name, *level) for name in solution.plane_names(axes, data.labels) for level in levels))
    axes_columns = {f"axis{r + 1}": column for r, column in enumerate(points.T)}
    return Table({"plane": plane, "mode": mode, "label": label, **axes_columns})

"""What every model provides, and the checks that they share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import Any, ClassVar, NamedTuple

from mlinc.algebra.products import Array
from mlinc.data.array import Form, LabelledArray
from mlinc.errors import InputError, Key, Notice, dotted
from mlinc.fitting.loss import Loss
from mlinc.fitting.solution import Block, Solution
from mlinc.fitting.specification import Dimension, Specification, Target
from mlinc.job.section import Section
from mlinc.prepare.workbench import Workbench
from mlinc.solvers.driver import Search
from mlinc.table import Table


class NoOptions(Section):
    """This model has no options."""


class Clash(NamedTuple):
    """An option, as a job writes it, that rules out some features, and why."""

    option: str
    features: Sequence[str]
    reason: str


class Model(ABC):
    """A model together with its options."""

    name: ClassVar[str]
    synonyms: ClassVar[tuple[str, ...]] = ()
    purpose: ClassVar[str]  # what it finds, in one line
    citation: ClassVar[str]
    Options: ClassVar[type[Section]] = NoOptions

    offers: ClassVar[frozenset[str]] = frozenset()  # the features that it takes; see `combinations.py`
    reduced_modes: ClassVar[int | None] = 0  # how many ranks it takes: 0 for a single number, None for one per mode
    streams: ClassVar[bool] = True
    has_amounts: ClassVar[bool] = False  # whether components are parts that add up, each with `Solution.peaks`
    pictures: ClassVar[tuple[str, ...]] = ()  # the report's figures that suit it, beyond those of every model

    form: Form = Form()
    has_cells: bool = True  # false where the data are a summary, whose cells cannot be resampled or held out

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options: Any = self.Options.read(options, ("options",))

    def clashes(self) -> Iterator[Clash]:
        """The features that it offers, but not with the options that it was given."""
        return iter(())

    @abstractmethod
    def check_array(self, array: LabelledArray) -> None:
        """Refuse an array of a form that the model cannot fit."""

    def target(self, bench: Workbench) -> Target:
        """Finish the preprocessed array into the one that is approximated."""
        return Target(bench.array, self.form, Loss(), frozenset(bench.centred), bench.statistics)

    @abstractmethod
    def check(self, problem: Specification) -> None:
        """Refuse ranks and constraints that cannot go together."""

    @abstractmethod
    def solve(self, problem: Specification, start: Solution | None) -> Solution:
        """Fit from the usual starts, or from `start` alone."""

    def solve_many(self, problems: Sequence[Specification], starts: Sequence[Solution]) -> list[Solution]:
        """Fit samples of one problem, each from its start, on the axes that a fresh fit would give them.

        A model may do this in one batch. Order, signs and lengths are left to the caller.
        """
        return [self.solve(problem, start) for problem, start in zip(problems, starts)]

    @abstractmethod
    def parameters(self, problem: Specification) -> int:
        """Free parameters, as the papers count them."""

    @abstractmethod
    def describe(self, problem: Specification) -> str:
        """What is approximated by what, to follow the word "approximating" in a methods paragraph."""

    def blocks(self, problem: Specification) -> tuple[Block, ...]:
        """The freedom that the model leaves: by default, only the order within each dimension."""
        return tuple(Block(tuple(problem.own_axes), columns, turns=False) for columns in problem.columns)

    def nonnegative(self, problem: Specification, axis: int) -> list[int]:
        """The components whose loadings on this mode cannot be negative."""
        return sorted(problem.space(axis).nonnegative) if problem.signed(axis) else []

    def plane_axes(self, problem: Specification) -> Sequence[int]:
        """The two modes that the job has chosen for the planes of the core, if it has."""
        return ()

    def why_fixed(self, problem: Specification) -> str:
        """Why rotation is not free, where it is not."""
        return "its axes are fixed by the fit"

    def weighs(self, axis: int) -> bool:
        """Whether this mode's loadings are read as weights, with the size of the core taken into them."""
        return False

    def divergence(self, problem: Specification, solution: Solution) -> str | None:
        """In words, how a part that only this family has is diverging, if it is."""
        return None

    def restored(self, solution: Solution, extras: Mapping[str, Any]) -> Solution:
        """A stored solution as the family's own type again, from what `Solution.extras` gave."""
        return solution

    def review(self, problem: Specification, solution: Solution) -> list[Notice]:
        """Warnings that only this family can give."""
        return []

    def fit_columns(self, problem: Specification, solution: Solution) -> dict[str, Any]:
        """More columns for fit.csv."""
        return {}

    def remarks(self, fit: Mapping[str, Any]) -> Sequence[str]:
        """More sentences for the summary, from the row of fit.csv."""
        return ()

    def tables(self, problem: Specification, solution: Solution) -> dict[str, Table]:
        """More tables, by file name without `.csv`."""
        return {}

    def require_ways(self, array: LabelledArray, allowed: Sequence[int], remedy: str) -> None:
        if len(array.shape) not in allowed:
            raise InputError(f"{self.name} cannot fit data with {len(array.shape)} modes. {remedy}", ("model",))


def require_room(problem: Specification, axis: int, rank: int, key: Key, dimension: Dimension | None = None) -> None:
    """A rank cannot exceed a mode's levels, or the rank of its design."""
    room, mode = problem.room(axis, dimension), problem.data.modes[axis]
    if rank > room:
        free = room == problem.data.shape[axis]
        limit = f"mode {mode!r} has {room} levels" if free else f"the design of mode {mode!r} has rank {room}"
        raise InputError(f"{dotted(key)} is {rank}, but {limit}. Use {room} or fewer.", key)


def require_product(problem: Specification, rank: int, sizes: Mapping[int, int], key: Key) -> None:
    """No array needs more components in a mode than the other modes have combinations."""
    if rank > (most := prod(sizes.values())):
        factors = " × ".join(f"{size} ({problem.data.modes[axis]})" for axis, size in sizes.items())
        raise InputError(f"{dotted(key)} is {rank}, but {factors} allows at most {most}. Use {most} or fewer.", key)


def outer_products(
    problem: Specification, weights: Array, loadings: Sequence[Array], search: Search, unit: float
) -> Solution:
    """A solution with a superdiagonal core."""
    names = dict.fromkeys(range(len(loadings)), problem.components)
    return Solution(
        weights, dict(enumerate(loadings)), names, problem.paired, search, unit, unit, unit * search.best.loss
    )


def weighted_factors(start: Solution | None) -> list[Array] | None:
    """The factors of a superdiagonal solution, with the core taken into the first."""
    if start is None:
        return None
    first, *others = start.loadings.values()
    return [first * start.core, *others]

"""What is to be fitted: a prepared array, and the ranks and constraints of a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import contains
from mlinc.algebra.tensor import Tensor
from mlinc.data.array import Form, LabelledArray
from mlinc.design.constraint import Constraint
from mlinc.errors import InputError, Key, dotted
from mlinc.fitting.loss import Loss
from mlinc.prepare.history import History
from mlinc.solvers.driver import Settings
from mlinc.solvers.shapes import Shape
from mlinc.solvers.spaces import Space


@dataclass(frozen=True, eq=False)
class Target:
    """The array that a model approximates, and what its preparation has left to be known."""

    data: LabelledArray
    form: Form
    loss: Loss = field(default_factory=Loss)
    centred: frozenset[int] = frozenset()  # the axes over which the cells add up to 0
    statistics: Mapping[str, Array] = field(default_factory=dict)  # the steps' means and sizes, for new data
    history: History = field(default_factory=History)


@dataclass(frozen=True)
class Dimension:
    """Components that share their constraints. A job with a plain rank has one, without a name."""

    name: str
    rank: int
    constraints: Mapping[int, Constraint] = field(default_factory=dict)

    @property
    def key(self) -> Key:
        return ("dimensions", self.name, "rank") if self.name else ("rank",)

    @property
    def components(self) -> list[str]:
        if self.name and self.rank == 1:
            return [self.name]
        return [f"{self.name}_{n}" if self.name else f"dim{n}" for n in range(1, self.rank + 1)]

    def basis(self, axis: int) -> Array | None:
        return self.constraints[axis].basis if axis in self.constraints else None


@dataclass(frozen=True, eq=False)
class Across:
    axis: int
    equations: Array  # equations × levels × components


@dataclass(frozen=True, eq=False)
class Specification:
    """All that a model is told. `Problem` adds the model itself."""

    target: Target
    dimensions: tuple[Dimension, ...]
    ranks: Mapping[int, int] = field(default_factory=dict)  # for a model with a rank per mode
    across: Across | None = None
    settings: Settings = field(default_factory=Settings)
    nonnegative_core: bool = False

    @property
    def data(self) -> LabelledArray:
        return self.target.data

    @property
    def ways(self) -> int:
        return len(self.data.shape)

    @property
    def paired(self) -> bool:
        return self.target.form.paired

    @property
    def own_axes(self) -> range:
        """The axes, without the second of a pair."""
        return range(self.ways - 1 if self.paired else self.ways)

    @property
    def loss(self) -> Loss:
        return self.target.loss

    @property
    def metrics(self) -> Mapping[int, Array]:
        """Per axis, a vector of weights or a matrix."""
        return self.loss.metrics

    @property
    def rank(self) -> int:
        return sum(dimension.rank for dimension in self.dimensions)

    @property
    def rank_text(self) -> str:
        return "x".join(str(self.ranks[axis]) for axis in sorted(self.ranks)) if self.ranks else str(self.rank)

    @property
    def components(self) -> list[str]:
        return [name for dimension in self.dimensions for name in dimension.components]

    @cached_property
    def columns(self) -> list[tuple[int, ...]]:
        """The components of each dimension."""
        ends = np.cumsum([0, *(dimension.rank for dimension in self.dimensions)])
        return [tuple(range(start, end)) for start, end in pairwise(ends)]

    @property
    def constraints(self) -> list[tuple[int, Constraint]]:
        """Each distinct constraint, with its axis."""
        pairs = (pair for dimension in self.dimensions for pair in dimension.constraints.items())
        return list(dict.fromkeys(pairs))

    @property
    def constrained(self) -> bool:
        return bool(self.constraints or self.across)

    def space(self, axis: int) -> Space:
        bases: list[Array | None] = []
        nonnegative, orthogonal = set[int](), False
        shapes: dict[int, Shape] = {}
        for dimension in self.dimensions:
            rank, constraint = self.ranks.get(axis, dimension.rank), dimension.constraints.get(axis)
            columns = range(len(bases), len(bases) + rank)
            if self.loss.likelihood.nonnegative or (constraint and constraint.nonnegative):
                nonnegative.update(columns)
            if constraint and constraint.shape:
                shapes |= dict.fromkeys(columns, constraint.shape)
            orthogonal |= bool(constraint and constraint.orthogonal)
            bases += [dimension.basis(axis)] * rank
        space = Space(self.data.shape[axis], tuple(bases), frozenset(nonnegative), orthogonal, shapes=shapes)
        return space.tied(self.across.equations) if self.across and self.across.axis == axis else space

    @property
    def signed_core(self) -> bool:
        """Whether the core must be non-negative, for the job's sake or the likelihood's."""
        return self.nonnegative_core or self.loss.likelihood.nonnegative

    def signed(self, axis: int) -> bool:
        """Whether inequalities bind this mode's loadings, which rules out rotating them."""
        bound = (each for own, each in self.constraints if own == axis)
        return self.loss.likelihood.nonnegative or any(each.nonnegative or each.shape for each in bound)

    def room(self, axis: int, dimension: Dimension | None = None) -> int:
        """The rank of the mode's design, or else its number of levels."""
        basis = (dimension or self.dimensions[0]).basis(axis)
        return self.data.shape[axis] if basis is None else basis.shape[1]

    def freedom(self, axis: int, dimension: Dimension | None = None) -> int:
        """The free parameters of one column of loadings: `room`, less a constant that centring has removed."""
        basis = (dimension or self.dimensions[0]).basis(axis)
        sharing = {axis, axis + 1} if self.paired and axis == self.ways - 2 else {axis}
        if sharing <= self.target.centred and contains(basis, np.ones((self.data.shape[axis], 1))):
            return self.room(axis, dimension) - 1
        return self.room(axis, dimension)

    def with_rank(self, rank: int | Mapping[int, int]) -> Self:
        if isinstance(rank, int):
            return replace(self, dimensions=(replace(self.dimensions[0], rank=rank),))
        return replace(self, ranks=rank)

    def with_constraints(self, change: Callable[[int, Constraint], Constraint]) -> Self:
        """Change each constraint once, so that dimensions which shared one still do."""
        changed = {pair: change(*pair) for pair in self.constraints}
        dimensions = [
            replace(dimension, constraints={pair[0]: changed[pair] for pair in dimension.constraints.items()})
            for dimension in self.dimensions
        ]
        return replace(self, dimensions=tuple(dimensions))

    def with_values(self, values: Array) -> Self:
        """The same problem on other cells of the prepared scale."""
        return replace(self, target=replace(self.target, data=self.data.holding(values))).with_loss(missing_pairs=None)

    def with_cells(self, cells: Tensor) -> Self:
        """The same problem on cells of any kind, with none missing that was not."""
        return replace(self, target=replace(self.target, data=replace(self.data, cells=cells)))

    def with_loss(self, **changes: Any) -> Self:
        return replace(self, target=replace(self.target, loss=replace(self.loss, **changes)))

    def with_settings(self, **changes: float) -> Self:
        return replace(self, settings=replace(self.settings, **changes))  # type: ignore[arg-type]

    def eased(self, tolerance: float, *, starts: float = np.inf, iterations: float = np.inf) -> Self:
        """With at most this much effort. A setting that already asks for less stays as it is."""
        return self.with_settings(
            tolerance=max(self.settings.tolerance, tolerance),
            starts=min(self.settings.starts, starts),
            max_iterations=min(self.settings.max_iterations, iterations),
        )

    def pooled(self, constraints: Mapping[int, Constraint]) -> Self:
        """One set of constraints for all components, of which there are no more than a matrix allows."""
        problem = replace(
            self, dimensions=(Dimension("", self.rank, constraints),), across=None, nonnegative_core=False
        )
        if self.ways == 2:
            return problem.with_rank(min(self.rank, *(problem.room(axis) for axis in self.own_axes)))
        return problem

    def own_axis(self, mode: str, key: Key) -> int:
        axis = self.data.axis(mode, key)
        if axis not in self.own_axes:
            first = self.data.modes[axis - 1]
            raise InputError(
                f"{dotted(key)} names {mode!r}, which shares the loadings of {first!r}. Name {first!r}.", key
            )
        return axis

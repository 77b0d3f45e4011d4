"""PARAFAC2: slice k as Bₖ diag(cₖ) A′, where the profiles Bₖ may shift as long as Bₖ′Bₖ stays the same."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import polar
from mlinc.algebra.tensor import Dense, Tensor, Window, everything
from mlinc.data.array import Form, LabelledArray, existing_rows
from mlinc.design.read import order_of_levels
from mlinc.errors import InputError, Notice, counted, dotted
from mlinc.fitting.loss import Loss
from mlinc.fitting.model import Clash, Model, outer_products, require_room
from mlinc.fitting.solution import Solution, farthest_from_zero
from mlinc.fitting.specification import Specification, Target
from mlinc.prepare.workbench import Workbench
from mlinc.solvers.parafac2 import Components, fit_parafac2, score_slice, typical_profiles
from mlinc.solvers.parafac2_loss import SHARED, SHIFTING, SLICES, Slices
from mlinc.solvers.shapes import Kind, Shape
from mlinc.solvers.spaces import Space
from mlinc.solvers.updates import nearest
from mlinc.table import Table, file_safe

FEWEST_SLICES = 4  # with which two or more components are unique (ten Berge and Kiers, 1996)
DOMINANT = 2  # the ratio of a profile's two extremes, above which it is a peak and no swing


@dataclass(frozen=True, eq=False)
class Shifting(Solution):
    """`profiles` (slices × rows × rank) has the Bₖ, with 0 in the rows that are not `present` (slices × rows).

    The loadings of the shifting mode are the typical profiles. They have the cross-products of every Bₖ, so sizes,
    congruences and signs can be read from them as from any loadings.
    """

    profiles: Array = field(kw_only=True)
    present: Array = field(kw_only=True)
    nonnegative_profiles: bool = False
    profile_shape: Kind | None = None

    def extras(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in EXTRAS}

    def fitted(self, where: Window | None = None) -> Array:
        slices, rows, columns = where or everything(3)
        scores = self.profiles[slices, rows] * (self.loadings[SLICES][slices] * self.core)[:, None]
        return np.asarray(scores @ self.loadings[SHARED][columns].T)

    def listed(self, axis: int) -> Array:
        return self.profiles[self.present] if axis == SHIFTING else self.loadings[axis]

    def registered(self, cells: Tensor) -> Tensor:
        """Each slice turned from its own profiles to the typical ones (Kamstrup-Nielsen, Johnsen and Bro, 2013)."""
        basis, root = np.linalg.qr(self.loadings[SHIFTING])
        return Dense(basis @ (polar(self.profiles @ root.T).mT @ cells.project({})))

    def rescaled(self, axis: int, factors: Array) -> Self:
        scaled = super().rescaled(axis, factors)
        return replace(scaled, profiles=self.profiles * factors) if axis == SHIFTING else scaled

    def reordered(self, axes: Sequence[int], order: Array) -> Self:
        return replace(super().reordered(axes, order), profiles=self.profiles[:, :, order])

    def taken(self, axis: int, levels: Array) -> Self:
        part = super().taken(axis, levels)
        if axis == SHARED:
            return part
        return replace(part, profiles=self.profiles.take(levels, axis), present=self.present.take(levels, axis))

    def padded(self) -> Self:
        return replace(super().padded(), profiles=np.pad(self.profiles, [(0, 0), (0, 0), (0, 1)]))

    def peaks(self, axis: int, sizes: Mapping[int, Array]) -> Array:
        slices, rows, columns = (np.reshape(sizes.get(each, 1.0), (-1, 1)) for each in range(3))
        scores = self.profiles * rows * (self.loadings[SLICES] * slices * self.core)[:, None]
        shared = self.loadings[SHARED] * columns
        if axis == SHARED:
            return np.asarray(shared * farthest_from_zero(scores.reshape(-1, len(self.core))))
        heights = _heights(scores) if axis == SLICES else np.array(list(map(farthest_from_zero, scores.swapaxes(0, 1))))
        return np.asarray(heights * farthest_from_zero(shared))

    def new_scores(self, axis: int, data: LabelledArray, loss: Loss, weight: float) -> Array | None:
        """A new slice gets profiles of its own, with the cross-products and the constraints of the fit's."""
        if axis == SHARED:
            return None
        if axis == SHIFTING:
            raise InputError(
                f"mode {data.modes[axis]!r} shifts, so a level of it has other loadings in every slice. "
                f"Score whole new levels of {data.modes[SLICES]!r}, or fit again with it."
            )
        rank, present = len(self.core), existing_rows(data)
        _require_rows(data, rank, "Give more of it.")
        shape = self.profile_shape and Shape(self.profile_shape, order_of_levels(data, SHIFTING))
        spaces = [
            _space(1, rank, nonnegative=True),
            _space(data.shape[SHIFTING], rank, nonnegative=self.nonnegative_profiles, shape=shape),
            _space(data.shape[SHARED], rank, nonnegative=False),
        ]
        scores = []
        for cells, rows in zip(data.values[:, None], present[:, None]):
            own = Slices(
                np.nan_to_num(cells), rows, spaces, _weights(1.0 * ~np.isnan(cells), rows), loss.ridge / weight
            )
            scores.append(score_slice(own, self.loadings[SHIFTING], self.loadings[SHARED]))
        return np.asarray(np.array(scores) / np.where(self.core > 0, self.core, np.inf))


EXTRAS = "profiles", "present", "nonnegative_profiles", "profile_shape"


class Parafac2(Model):
    name = "parafac2"
    purpose = "components whose profiles shift from slice to slice, in slices of any length"
    citation = (
        "Kiers, H. A. L., ten Berge, J. M. F., & Bro, R. (1999). PARAFAC2—Part I. A direct fitting algorithm for the "
        "PARAFAC2 model. Journal of Chemometrics, 13, 275–294."
    )
    offers = frozenset({"weights", "ridge", "nonnegative", "unimodal", "monotone"})
    streams = False
    has_amounts = True
    pictures = ("profiles",)
    form = Form(ragged=True)

    def clashes(self) -> Iterator[Clash]:
        yield Clash("model: parafac2", ["profile_distances"], "a table of distances has no mode that could shift")

    def check_array(self, array: LabelledArray) -> None:
        self.require_ways(array, [3], "Give three: the slices, the mode that shifts, and the one that they share.")

    def target(self, bench: Workbench) -> Target:
        """The cells of a row that does not exist are not missing ones."""
        absent = int((~existing_rows(bench.array)).sum()) * bench.array.shape[SHARED]
        bench.missing = bench.array.missing - absent
        return super().target(bench)

    def check(self, problem: Specification) -> None:
        modes = problem.data.modes
        for axis, constraint in problem.constraints:
            if axis == SHIFTING and constraint.linear:
                raise InputError(
                    f"{dotted(constraint.key)} is a design for {modes[axis]!r}, whose profiles parafac2 lets shift. "
                    f"Put designs on {modes[SLICES]!r} and {modes[SHARED]!r}, or use candelinc.",
                    constraint.key,
                )
            if axis == SLICES and constraint.linear and not _allows_amounts(problem):
                cause = "has Condition(), whose loadings add up to 0" if constraint.covariates else "forces both signs"
                remedy = "Make the covariate a term." if constraint.covariates else "Add an intercept."
                message = f"{dotted(constraint.key)} {cause}, but the slices' loadings in parafac2 cannot be negative."
                raise InputError(f"{message} {remedy}", constraint.key)
        require_room(problem, SHARED, problem.rank, ("rank",))
        _require_rows(problem.data, problem.rank, "Lower the rank, or drop that slice.")

    def solve(self, problem: Specification, start: Solution | None) -> Solution:
        cells, present = problem.loss.as_weighted(problem.data.tensor), existing_rows(problem.data)
        spaces = [problem.space(axis) for axis in problem.own_axes]
        spaces[SLICES] = replace(spaces[SLICES], nonnegative=frozenset(range(problem.rank)))
        slices = Slices(cells.tensor.project({}), present, spaces, _weights(cells.weights, present), cells.ridge)
        first = None
        if isinstance(start, Shifting):
            first = Components(start.loadings[SLICES] * start.core, start.profiles, start.loadings[SHARED])
        (c, b, a), search = fit_parafac2(slices, problem.settings, first)
        shape = spaces[SHIFTING].shapes.get(0)
        return outer_products(
            problem, np.ones(problem.rank), [c, typical_profiles(c, b), a], search, cells.unit
        ).as_type(
            Shifting,
            profiles=b,
            present=present,
            nonnegative_profiles=bool(spaces[SHIFTING].nonnegative),
            profile_shape=shape and shape.kind,
        )

    def parameters(self, problem: Specification) -> int:
        """The profiles, less their tied cross-products; or, with few slices, those of any matrix of this rank."""
        rank, slices, shared = problem.rank, problem.data.shape[SLICES], problem.freedom(SHARED)
        rows = int(existing_rows(problem.data).sum()) - slices * (SHIFTING in problem.target.centred)
        tied = (slices - 1) * rank * (rank + 1) // 2
        return min(rank * (problem.room(SLICES) + rows + shared - 2) - tied, rank * (rows + shared - rank))

    def describe(self, problem: Specification) -> str:
        slices, shifting, shared = problem.data.modes
        return (
            f"each level of {slices} by {counted(problem.rank, 'component')} with non-negative amounts, common "
            f"loadings of {shared}, and profiles along {shifting} that may differ while their cross-products do not"
        )

    def nonnegative(self, problem: Specification, axis: int) -> list[int]:
        return list(range(problem.rank)) if axis == SLICES else super().nonnegative(problem, axis)

    def why_fixed(self, problem: Specification) -> str:
        return "rotating the components would change the fit"

    def restored(self, solution: Solution, extras: Mapping[str, Any]) -> Solution:
        return solution.as_type(Shifting, **{name: extras[name] for name in EXTRAS})

    def review(self, problem: Specification, solution: Solution) -> list[Notice]:
        """The slices' cross-products are quadratic in cₖ, so a design of two columns leaves only three of them free."""
        slices, room = problem.data.shape[SLICES], problem.room(SLICES)
        if problem.rank == 1 or min(slices, room * (room + 1) // 2) >= FEWEST_SLICES:
            return []
        few = counted(slices, "level") if slices < FEWEST_SLICES else f"a design of rank {room}"
        message = (
            f"Mode {problem.data.modes[SLICES]!r} has only {few}, too little to fix the components of parafac2. "
            "Other loadings may fit equally well: compare seeds, or add slices that differ in their amounts."
        )
        return [Notice("not_unique", message)]

    def tables(self, problem: Specification, solution: Solution) -> dict[str, Table]:
        data, places = problem.data, np.argwhere(existing_rows(problem.data)).T.tolist()
        labels = {data.modes[axis]: [data.labels[axis][level] for level in places[axis]] for axis in (SLICES, SHIFTING)}
        profiles = dict(zip(solution.names[SHIFTING], solution.listed(SHIFTING).T))
        return {f"loadings_{file_safe(data.modes[SHIFTING])}": Table.labelled(labels, profiles)}


def _heights(scores: Array) -> Array:
    """Slices × rank: each profile's peak, on the side of 0 to which its component mostly goes.

    A derivative has two lobes of like size, between which the farthest value would jump from slice to slice. So the
    other side counts only where it clearly dominates, as in a slice whose peak really is negative.
    """
    up, down = scores.max(axis=1).clip(0), scores.min(axis=1).clip(None, 0)
    usual, other = np.where((up + down).sum(axis=0) >= 0, [up, down], [down, up])
    return np.asarray(np.where(np.abs(other) > DOMINANT * np.abs(usual), other, usual))


def _weights(weights: Array | None, present: Array) -> Array | None:
    """None if they are 1 in every row that exists."""
    return None if weights is None or (weights[present] == 1).all() else weights


def _space(levels: int, rank: int, *, nonnegative: bool, shape: Shape | None = None) -> Space:
    shapes = dict.fromkeys(range(rank), shape) if shape else {}
    return Space(levels, (None,) * rank, frozenset(range(rank) if nonnegative else ()), shapes=shapes)


def _allows_amounts(problem: Specification) -> bool:
    """Whether the slices' design spans any non-negative column but 0. The one nearest to a constant then is not 0."""
    space = Space(problem.data.shape[SLICES], problem.space(SLICES).bases[:1], frozenset({0}))
    return bool(nearest(space, space.project(np.ones((1, space.levels, 1)))).max() > 1e-6)


def _require_rows(data: LabelledArray, rank: int, remedy: str) -> None:
    counts = existing_rows(data).sum(axis=1)
    if counts.min() < rank:
        fault = f"has only {counted(int(counts.min()), 'level')} of {data.modes[SHIFTING]}, but the rank is {rank}."
        raise data.level_error(SLICES, int(counts.argmin()), f"{fault} {remedy}", ("rank",))

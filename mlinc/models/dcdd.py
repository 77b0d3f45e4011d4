"""DCDD: a matrix as a sum of terms Gᵢ Mᵢ Hᵢ′, each with its own constraints. CPCA is the case of one term."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import LONGEST_EXACT, top_eigen
from mlinc.algebra.tensor import Dense, Tensor, usable_total
from mlinc.data.array import Form, LabelledArray, first_cell
from mlinc.errors import InputError, Notice, counted
from mlinc.fitting import constants
from mlinc.fitting.canonical import principal_terms
from mlinc.fitting.counting import matrix_parameters
from mlinc.fitting.loss import Loss
from mlinc.fitting.metrics import Whitening, square_root, square_roots, whitened
from mlinc.fitting.misfit import recounted
from mlinc.fitting.model import Clash, Model, outer_products, require_room, weighted_factors
from mlinc.fitting.solution import Block, Solution, in_metric
from mlinc.fitting.specification import Specification, Target
from mlinc.fitting.uniqueness import review_dimensions, uniqueness
from mlinc.job.reading import TableFile
from mlinc.job.section import Caseless, Section
from mlinc.prepare.correspondence import correspondence
from mlinc.prepare.proximities import KEY, as_scalar_products, check_symmetric
from mlinc.prepare.workbench import Workbench
from mlinc.solvers.cells import WeightedCells
from mlinc.solvers.dcdd import fit_dcdd
from mlinc.solvers.driver import Search, closed_form
from mlinc.solvers.gaps import Gaps
from mlinc.solvers.indscal import Indscal, fit_indscal
from mlinc.solvers.spaces import Space
from mlinc.table import Table

Inputs = Literal["table", "dissimilarities", "similarities", "scalar_products", "covariances", "counts"]


class DcddOptions(Section):
    input: Annotated[Inputs, Caseless] = "table"
    additive_constant: bool = Field(False, description="Fit a constant that makes the dissimilarities distances.")
    metrics: dict[str, TableFile] = Field({}, description="Per mode, a file with weights or a full matrix.")


@dataclass(frozen=True)
class Ties:
    """The mode that `across` binds, and the sets of components that can change sign only together."""

    axis: int
    sets: tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class DcddSolution(Solution):
    """A solution with ties between its dimensions, or of covariances."""

    ties: Ties | None = None
    table: tuple[Array, Array] | None = None  # a table with the given covariances, and its residuals

    def stand_in(self) -> tuple[Array, Array] | None:
        return self.table

    def with_own_scale(self) -> Self:
        """The tied mode carries the size, so that its equations hold as they were written."""
        if self.ties is None:
            return self
        axis = self.ties.axis
        if not self.diagonal:  # covariances, whose core becomes the correlations of the components
            return self.rescaled(axis, np.sqrt(np.diag(self.core)).clip(1e-150))
        scale = np.sqrt(self.core.clip(0)) if self.paired else self.core
        return replace(self.with_loadings(axis, self.loadings[axis] * scale), core=np.ones(len(scale)))

    def free_signs(self, axis: int, signs: Array) -> Array:
        if self.ties is None or axis != self.ties.axis:
            return signs
        signs = signs.copy()
        for members in self.ties.sets:
            signs[list(members)] = signs[members[0]]
        return signs

    def flips_alone(self, axis: int) -> bool:
        return super().flips_alone(axis) and (self.ties is None or axis != self.ties.axis)


class Dcdd(Model):
    name = "dcdd"
    purpose = "components of a matrix, each of which can have its own constraints"
    synonyms = ("cpca",)
    citation = (
        "Takane, Y., Kiers, H. A. L., & de Leeuw, J. (1995). Component analysis with different sets of constraints "
        "on different dimensions. Psychometrika, 60, 259–280."
    )
    Options = DcddOptions
    offers = frozenset({"dimensions", "across", "weights", "huber"})

    options: DcddOptions

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        square = self.options.input not in ("table", "counts")
        self.form = Form(paired=square, symmetric=square, ignore_diagonal=self.options.input == "dissimilarities")
        self.has_cells = self.options.input != "covariances"
        if self.options.additive_constant:
            constants.require_ratings(self.options.input)
        if self.options.input == "counts" and self.options.metrics:
            message = "options.metrics cannot go with input: counts, whose margins are its metrics. Remove one."
            raise InputError(message, ("options", "metrics"))

    def clashes(self) -> Iterator[Clash]:
        if self.options.additive_constant:
            yield from constants.constant_clashes()
        if self.options.input == "covariances":
            yield Clash("options.input: covariances", ["weights", "huber"], "the loss is that of the table behind them")

    def check_array(self, array: LabelledArray) -> None:
        self.require_ways(array, [2], "For more modes, use dimensions in candelinc or lincinds.")

    def target(self, bench: Workbench) -> Target:
        kind = self.options.input
        if kind == "counts":
            masses = correspondence(bench, KEY)
            return replace(super().target(bench), loss=Loss(masses))
        if kind == "covariances":
            _check_covariances(bench.array)
        elif kind != "table":
            pairs = as_scalar_products(bench, kind, constant=self.options.additive_constant)
            return replace(super().target(bench), loss=Loss(missing_pairs=pairs))
        return super().target(bench)

    def check(self, problem: Specification) -> None:
        if self.options.additive_constant:
            constants.check_constants(problem)
        for dimension in problem.dimensions:
            for axis in problem.own_axes:
                require_room(problem, axis, dimension.rank, dimension.key, dimension)
        for axis, metric in problem.metrics.items():
            key = "options", "metrics", problem.data.modes[min(axis, problem.own_axes[-1])]
            if metric.ndim == 2 and not problem.loss.in_squares:
                cause = "weights" if problem.loss.least_squares else "loss: huber"
                message = f"{cause} cannot go with the full metric of {key[-1]!r}, which mixes the cells."
                raise InputError(f"{message} Give that metric as one weight per level, or remove one of the two.", key)
            if metric.ndim == 2:
                problem.data.cells.require_in_memory(key, "a full metric")
            elif metric.min() >= 1e-13 * metric.max():
                continue  # every level has weight, and so has every part of a design
            for basis in (dimension.basis(axis) for dimension in problem.dimensions):
                if basis is not None and np.linalg.svdvals(in_metric(basis, metric))[-1] < 1e-13 * np.abs(metric).max():
                    raise InputError(
                        f"the metric of {key[-1]!r} gives part of its design no weight. Drop that part.", key
                    )
        if problem.across:
            space = problem.space(problem.across.axis)
            left = space.project(np.random.default_rng(0).standard_normal((space.levels, space.rank)))
            if (lost := np.abs(left).max(axis=0) < 1e-9).any():
                name = problem.components[lost.argmax()]
                raise InputError(
                    f"across leaves the dimension {name!r} no coordinates but 0. Drop an equation.", ("across",)
                )

    def solve(self, problem: Specification, start: Solution | None) -> Solution:
        if self.options.additive_constant:
            return constants.solve_with_constants(problem, start, self._solve_table, normalize=False)
        return self._solve_table(problem, start)

    def _solve_table(self, problem: Specification, start: Solution | None) -> Solution:
        roots = square_roots(problem.metrics)
        sides = [Whitening(problem.space(axis), roots.get(axis)) for axis in problem.own_axes]
        if self.options.input == "covariances":
            solution = _of_covariances(problem, sides[0])
        elif self.form.symmetric:
            solution = _symmetric(problem, sides[0], start)
        else:
            solution = _rectangular(problem, sides, start)
        if problem.across is None:
            return solution
        ties = Ties(problem.across.axis, _tied_sets(problem))
        return solution.as_type(DcddSolution, ties=ties, table=solution.stand_in())

    def blocks(self, problem: Specification) -> tuple[Block, ...]:
        return tuple(Block(tuple(problem.own_axes), term, turns=True) for term in _terms(problem))

    def parameters(self, problem: Specification) -> int:
        if self.has_cells:
            return matrix_parameters(problem) + (1 if self.options.additive_constant else 0)
        # What the fit has of the rows is fixed by the loadings, so only the columns' side and the sizes count.
        ties = 0 if not problem.across else len(problem.space(0).ties)  # type: ignore[arg-type]
        return sum(d.rank * problem.freedom(0, d) - d.rank * (d.rank - 1) // 2 for d in problem.dimensions) - ties

    def describe(self, problem: Specification) -> str:
        sets = "with separate constraints" if len(problem.dimensions) > 1 else "(constrained principal components)"
        what = {
            "table": "the table",
            "counts": "the table's departure from independence, in the metrics of correspondence analysis,",
            "covariances": "the data behind the covariances",
            "scalar_products": "the scalar products",
        }.get(self.options.input, f"the scalar products that double centring derives from the {self.options.input}")
        if self.options.additive_constant:
            what += ", after a fitted constant was added to them,"
        weighted = " in the given metrics" if self.options.metrics else ""
        return f"{what}{weighted} by {counted(problem.rank, 'dimension')} {sets}"

    def why_fixed(self, problem: Specification) -> str:
        return (
            "each dimension is held by its own constraints. Only a dimension of rank 2 or more, with no tie, can turn"
        )

    def review(self, problem: Specification, solution: Solution) -> list[Notice]:
        return review_dimensions(problem, solution)

    def divergence(self, problem: Specification, solution: Solution) -> str | None:
        return constants.trivial_constants(problem, solution) if self.options.additive_constant else None

    def fit_columns(self, problem: Specification, solution: Solution) -> dict[str, Any]:
        return {"unique": all(row["unique"] for row in uniqueness(problem, solution))}

    def tables(self, problem: Specification, solution: Solution) -> dict[str, Table]:
        tables = {"uniqueness": Table.of_rows(uniqueness(problem, solution))}
        if self.options.additive_constant:
            tables["constants"] = constants.constants_table(problem, solution)
        return tables


def _check_covariances(array: LabelledArray) -> None:
    array.cells.require_in_memory(KEY)
    if array.incomplete:
        raise array.cell_error(
            first_cell(np.isnan(array.values)), "is missing, which a covariance cannot be. Fill it in."
        )
    check_symmetric(array, "covariances")
    spectrum = np.linalg.eigvalsh(array.values)
    if spectrum[0] < -1e-6 * spectrum[-1]:
        message = f"the table has the negative eigenvalue {spectrum[0]:.3g}, so no data have these covariances."
        raise InputError(f"{message} Correct it, or use options.input: scalar_products.", KEY, array.origin.name)


def _tied_sets(problem: Specification) -> tuple[tuple[int, ...], ...]:
    assert problem.across is not None
    sets: list[set[int]] = []
    for equation in problem.across.equations:
        members = set(np.flatnonzero(equation.any(axis=0)).tolist())
        sets = [*(old for old in sets if not old & members), members.union(*(old for old in sets if old & members))]
    return tuple(tuple(sorted(members)) for members in sets)


def _terms(problem: Specification) -> list[tuple[int, ...]]:
    """The components of each dimension; one that `across` names stands on its own."""
    tied = {r for members in _tied_sets(problem) for r in members} if problem.across else set()
    rest = [tuple(r for r in columns if r not in tied) for columns in problem.columns]
    return [*filter(None, rest), *((r,) for r in sorted(tied))]


def _assembled(
    problem: Specification, sides: list[Whitening], factors: list[Array], search: Search, unit: float
) -> Solution:
    untied = [term for term in _terms(problem) if len(term) > 1 or not problem.across]
    weights, factors = principal_terms(factors, [side.space.bases for side in sides], untied)
    loadings = [side.backward(factor) for side, factor in zip(sides, factors)]
    return outer_products(problem, weights, loadings, search, unit)


def _rectangular(problem: Specification, sides: list[Whitening], start: Solution | None) -> Solution:
    data, gaps = problem.data, None
    roots = {axis: side.root for axis, side in enumerate(sides) if side.root is not None}
    full = any(root.ndim == 2 for root in roots.values())
    if data.incomplete and full:
        frames = [None if side.root is None else side.forward(np.eye(side.plain.levels)) for side in sides]
        gaps = Gaps(data.shape, np.nonzero(np.isnan(data.values)), frames[0], frames[1])
    tensor = whitened(Dense(np.nan_to_num(data.values)) if gaps else data.tensor, roots)
    first = weighted_factors(start)
    first = first and [side.forward(factor) for side, factor in zip(sides, first)]
    cells = problem.loss.as_weighted(tensor)
    fit = fit_dcdd(cells, [side.space for side in sides], _terms(problem), problem.settings, first, gaps)
    solution = _assembled(problem, sides, fit.factors, fit.search, cells.unit)
    if gaps is None or fit.fills is None:
        return solution
    return recounted(problem, replace(solution, completed=_completed(data.values, gaps, fit.fills) if full else None))


def _completed(values: Array, gaps: Gaps, fills: Array) -> Array:
    """The data with the fitted values in their gaps, outside any metric."""
    return np.asarray(np.nan_to_num(values) + replace(gaps, left=None, right=None).change(fills[None])[0])


def _symmetric(problem: Specification, side: Whitening, start: Solution | None) -> Solution:
    plain, gaps = problem.loss.as_symmetric(problem.data)
    tensor, space = whitened(plain, {} if side.root is None else {0: side.root, 1: side.root}), side.space
    if (
        gaps is None
        and problem.loss.weights is None
        and space.shared
        and space.ties is None
        and problem.room(0) <= LONGEST_EXACT
    ):
        return _assembled(problem, [side], *_by_eigenvectors(tensor, space), tensor.total)
    framed = gaps
    if gaps and side.root is not None:
        frame = side.forward(np.eye(space.levels) if gaps.left is None else gaps.left)
        framed = replace(gaps, left=frame, right=frame)
    first = side.forward(start.loadings[0] * np.sqrt(start.core.clip(1e-12 * start.core.max()))) if start else None
    indscal = Indscal(tensor, space, Space(1, (None,) * space.rank), framed, problem.loss.weights)
    fit = fit_indscal(indscal, problem.settings, first)
    solution = _assembled(problem, [side], [fit.stimuli * np.sqrt(fit.weights[0])], fit.search, indscal.total)
    if gaps is None:
        return solution
    needed = gaps.left is not None or (side.root is not None and side.root.ndim == 2)
    completed = plain.project({}) + gaps.change(fit.fills[None])[0] if needed else None
    return recounted(problem, replace(solution, completed=completed))


def _by_eigenvectors(tensor: Tensor, space: Space) -> tuple[list[Array], Search]:
    """Symmetric CPCA: the leading eigenvectors of P S P, as far as their eigenvalues are positive."""
    basis = space.envelope
    small = tensor.reduced({} if basis is None else {0: basis, 1: basis})
    values, vectors = top_eigen(small.project({}), space.rank)
    loss = small.residual(values.clip(0), [vectors, vectors]) / usable_total(small.total)
    return [(vectors if basis is None else basis @ vectors) * np.sqrt(values.clip(0))], closed_form(loss)


def _of_covariances(problem: Specification, side: Whitening) -> Solution:
    """Section 2.3: fit a square root of the covariances as if it were the data, and keep the columns' side."""
    root = side.forward(square_root(problem.data.values)).T
    rows = Whitening(Space(len(root), (None,) * problem.rank), None)
    fit = fit_dcdd(WeightedCells(Dense(root)), [rows.space, side.space], _terms(problem), problem.settings)
    both = _assembled(problem, [rows, side], fit.factors, fit.search, float((root**2).sum()))
    both = replace(both, paired=False)
    scores = both.loadings[0] * both.core
    residual = root - side.forward(both.fitted().T).T
    core = np.diag(scores.T @ scores) if len(problem.dimensions) == 1 and not problem.across else scores.T @ scores
    loadings, names = {0: both.loadings[1]}, {0: both.names[1]}
    columns_side = replace(both, core=core, loadings=loadings, names=names, paired=True)
    return columns_side.as_type(DcddSolution, table=(root, residual))

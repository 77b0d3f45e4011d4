"""DEDICOM: a square table of directed relations, or a stack of them, as A R A′."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import lengths
from mlinc.algebra.tensor import Window, everything
from mlinc.data.array import Form, LabelledArray
from mlinc.errors import InputError, Notice, counted
from mlinc.fitting.canonical import principal_core
from mlinc.fitting.cones import check_signs, core_space, review_cones, with_simplest_loadings
from mlinc.fitting.loss import Loss
from mlinc.fitting.misfit import recounted
from mlinc.fitting.model import Clash, Model, require_room
from mlinc.fitting.ridge import ridge_remedy
from mlinc.fitting.solution import Block, Solution
from mlinc.fitting.specification import Specification, Target
from mlinc.job.section import Caseless, Section, refuse, shorthand
from mlinc.prepare.workbench import Workbench
from mlinc.solvers import dedicom as solver
from mlinc.solvers.cores import Core, FreeCore, WeightedSlices
from mlinc.solvers.likelihoods import LeastSquares
from mlinc.solvers.nonnegative import Nonnegative, fit_nonnegative
from mlinc.table import Table

Biases = Literal["none", "row", "column", "both", "adjusted_row", "adjusted_column", "adjusted_both"]


# The model's largest value in a cell that does not count, over the largest cell that does.
IMPLAUSIBLE = 10  # degenerate in any case
SUSPECT = 3  # degenerate if those cells also hold more than all the others together
COLLINEAR = 1e-3  # the least eigenvalue of A′A for loadings of length 1: a cosine of 0.999 between two of them
LONG_DRIFT = 1000  # iterations; biases on the data that have an optimum reach it in a few hundred


def _skew_weight(value: Any) -> float | str:
    if str(value).lower() == "balanced":
        return "balanced"
    try:
        if 0 <= float(value) <= 1e6:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise refuse(f"is {str(value)[:40]!r}, but must be 'balanced' or a number from 0 to 1e6.")


class DedicomOptions(Section):
    diagonal: Annotated[Literal["fit", "ignore"], Caseless] = "fit"
    skew_weight: Annotated[float | Literal["balanced"], shorthand(_skew_weight, float | Literal["balanced"])] = 1.0
    bias: Annotated[Biases, Caseless] = Field("none", description="In the model, or (adjusted_…) on the data.")
    slices: Annotated[Literal["free", "weighted"], Caseless] = "free"


@dataclass(frozen=True, eq=False)
class Bias:
    """Factors for the rows and the columns: of the model, or if `on_data` of the data."""

    rows: Array
    columns: Array
    on_data: bool

    def cells(self, where: Window) -> Array:
        return np.outer(self.rows[where[-2]], self.columns[where[-1]])


@dataclass(frozen=True, eq=False)
class DedicomSolution(Solution):
    """With `slice_weights`, which are the diagonals of the Dₖ as slices × types, the core holds Dₖ R Dₖ."""

    bias: Bias | None = None
    slice_weights: Array | None = None

    @property
    def relations(self) -> Array:
        """The R that the slices weigh."""
        assert self.slice_weights is not None
        pairs = self.slice_weights[:, :, None] * self.slice_weights[:, None]
        return np.asarray((self.core * pairs).sum(axis=0) / (pairs**2).sum(axis=0).clip(1e-300))

    @property
    def multilinear(self) -> bool:
        return self.bias is None

    def extras(self) -> dict[str, Any]:
        extras: dict[str, Any] = {"bias_on_data": bool(self.bias and self.bias.on_data)}
        if self.bias:
            extras["bias"] = np.array([self.bias.rows, self.bias.columns])
        if self.slice_weights is not None:
            extras["slice_weights"] = self.slice_weights
        return extras

    def fitted(self, where: Window | None = None) -> Array:
        cells = super().fitted(where)
        if self.bias and not self.bias.on_data:
            return np.asarray(cells * self.bias.cells(where or everything(self.ways)))
        return cells

    def data_factors(self, where: Window) -> Array | None:
        return self.bias.cells(where) if self.bias and self.bias.on_data else None

    def reordered(self, axes: Sequence[int], order: Array) -> Self:
        moved = super().reordered(axes, order)
        return moved if self.slice_weights is None else replace(moved, slice_weights=self.slice_weights[:, order])

    def taken(self, axis: int, levels: Array) -> Self:
        sample = super().taken(axis, levels)
        return sample if self.slice_weights is None else replace(sample, slice_weights=self.slice_weights[levels])

    def padded(self) -> Self:
        if self.slice_weights is None:
            return super().padded()
        return replace(super().padded(), slice_weights=np.pad(self.slice_weights, [(0, 0), (0, 1)]))

    def common_core(self, axis: int) -> Array:
        return super().common_core(axis) if self.slice_weights is None else self.relations[None]

    def scores(self, axis: int, labels: Sequence[Sequence[str]]) -> tuple[Array, list[str]]:
        if axis in self.loadings or self.slice_weights is None:
            return super().scores(axis, labels)
        return self.slice_weights, list(self.names[1])

    def with_scores(self, axis: int, scores: Array) -> Self:
        if axis in self.loadings or self.slice_weights is None:
            return super().with_scores(axis, scores)
        return replace(self, core=self.relations * scores[:, :, None] * scores[:, None], slice_weights=scores)

    def scores_from_core(self, system: Array, right: Array) -> Array | None:
        return None if self.slice_weights is None else _slice_weights(self, system, right)


class Dedicom(Model):
    name = "dedicom"
    purpose = "a few latent types, and the directed relations between them"
    citation = (
        "Harshman, R. A. (1981). Alternating least squares estimation for the single domain DEDICOM model. "
        "Technical memorandum, Bell Laboratories, Murray Hill, NJ."
    )
    Options = DedicomOptions
    streams = False
    offers = frozenset({"nonnegative", "weights", "huber", "poisson", "ridge"})
    pictures = ("relations",)

    options: DedicomOptions

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self.form = Form(
            paired=True, sparse=self.options.bias == "none", ignore_diagonal=self.options.diagonal == "ignore"
        )

    def clashes(self) -> Iterator[Clash]:
        bias = f"options.bias: {self.options.bias}"
        if self.options.bias != "none":
            yield Clash(bias, ["nonnegative", "poisson"], "the non-negative solver fits no biases")
        if self.options.bias.startswith("adjusted"):
            yield Clash(bias, ["huber"], "such biases change the scale by which outliers are told")
        if self.options.skew_weight != 1:
            yield Clash(
                "options.skew_weight", ["huber", "poisson"], "only squares split into a symmetric and a skew part"
            )

    def check_array(self, array: LabelledArray) -> None:
        self.require_ways(array, [2, 3], "Give one square table, or a stack of them with the slices' mode first.")
        if self.options.slices == "weighted" and len(array.shape) == 2:
            message = "options.slices is 'weighted', but the data are a single table. Remove it, or give a stack."
            raise InputError(message, ("options", "slices"))

    def target(self, bench: Workbench) -> Target:
        ignore, weight = self.options.diagonal == "ignore", self.options.skew_weight
        if isinstance(weight, str):
            symmetric, skew = Loss(ignore_diagonal=ignore).as_squares(bench.array).parts()
            if min(symmetric, skew) <= 1e-12 * max(symmetric, skew):
                message = (
                    "options.skew_weight is 'balanced', "
                    f"but the data have no {'skew' if skew < symmetric else 'symmetric'} part."
                )
                raise InputError(f"{message} Give a number instead.", ("options", "skew_weight"))
            weight = (symmetric / skew) ** 0.5
        return replace(super().target(bench), loss=Loss(skew_weight=weight, ignore_diagonal=ignore))

    def check(self, problem: Specification) -> None:
        require_room(problem, problem.ways - 2, problem.rank, ("rank",))
        check_signs(problem, [problem.ways - 2])

    def _variant(self, problem: Specification) -> solver.Variant:
        bias = self.options.bias
        columns = bias.endswith(("column", "both")) and not self._bias_can_move(problem)
        return solver.Variant(
            bias.endswith(("row", "both")), columns, bias.startswith("adj"), self.options.slices == "weighted"
        )

    def _bias_can_move(self, problem: Specification) -> bool:
        """Free loadings can absorb any factor that rows and columns share, so only their ratio is fitted."""
        free = not problem.loss.ridge  # which sees the lengths of the loadings
        return self.options.bias == "both" and free and problem.room(problem.ways - 2) == problem.data.shape[-1]

    def solve(self, problem: Specification, start: Solution | None) -> Solution:
        if problem.signed(problem.ways - 2):
            return self._solve_nonnegative(problem, _own(start) if start else None)
        loss, axis, variant = problem.loss, problem.ways - 2, self._variant(problem)
        squares = loss.as_squares(problem.data)
        slice_basis = problem.dimensions[0].basis(0) if axis else None
        dedicom = solver.Dedicom(squares, problem.space(axis), variant, slice_basis, loss.ridge)
        parts, search = solver.fit_dedicom(
            dedicom, problem.settings, _as_parts(_own(start), variant) if start else None
        )
        loadings, cores, bias = parts.loadings, parts.cores, None
        if variant.biased:
            rows, columns = (
                np.exp(b) if b.size else np.ones(len(loadings)) for b in (parts.row_bias, parts.column_bias)
            )
            if self._bias_can_move(problem):
                rows, columns, loadings = rows**0.5, rows**-0.5, loadings * rows[:, None] ** 0.5
            bias = Bias(rows, columns, variant.on_data)
        elif loss.skew_weight == 0 and squares.roots is None:  # the loss then says nothing of the skew part
            cores = (cores + cores.mT) / 2
        sums = squares.total, squares.total, squares.total * search.best.loss
        core = cores if axis else cores[0]
        solution: Solution = DedicomSolution(
            core, {axis: loadings}, {axis: problem.components}, True, search, *sums, bias=bias
        )
        if variant.weighted_slices:
            solution = replace(
                _own(solution), slice_weights=_standard_weights(parts.slice_weights, signs=slice_basis is None)
            )
        else:
            solution = principal_core(solution)
        return recounted(problem, solution) if variant.on_data else solution

    def _solve_nonnegative(self, problem: Specification, start: DedicomSolution | None) -> Solution:
        axis, rank, weighted = problem.ways - 2, problem.rank, self.options.slices == "weighted"
        core: Core = FreeCore([core_space(problem, range(axis), rank**2)])
        if weighted:
            core = WeightedSlices([core_space(problem, [], rank**2), core_space(problem, [0], rank)])
        first = None
        if start is not None and start.slice_weights is not None:
            first = [start.loadings[axis], start.relations.reshape(1, -1), start.slice_weights]
        elif start is not None:
            first = [start.loadings[axis], start.core.reshape(-1, rank**2)]
        loss = problem.loss.as_cell_loss(problem.data)
        nonnegative = Nonnegative(loss, {axis: problem.space(axis)}, core, paired=True)
        blocks, search = fit_nonnegative(nonnegative, problem.settings, first)
        sums, weights = (loss.unit, loss.unit, loss.unit * search.best.loss), None
        if weighted:
            weights = _standard_weights(blocks.parts[1], signs=False)
        names = {axis: problem.components}
        solution = DedicomSolution(blocks.core, blocks.loadings, names, True, search, *sums, slice_weights=weights)
        return solution if weighted else with_simplest_loadings(problem, solution)

    def parameters(self, problem: Specification) -> int:
        variant, levels = self._variant(problem), problem.freedom(problem.ways - 2)
        rank, slices = min(problem.rank, levels), problem.freedom(0) if problem.ways == 3 else 1
        relations = rank**2 if problem.loss.skew_weight else rank * (rank + 1) // 2
        count = levels * rank - rank**2 + slices * relations
        if variant.weighted_slices:
            count = min(count, levels * rank + relations + slices * rank - 2 * rank)
        return count + [variant.row_bias, variant.column_bias].count(True) * (problem.data.shape[-1] - 1)

    def describe(self, problem: Specification) -> str:
        options = self.options
        notes = [f"the relations by A R A′ with {counted(problem.rank, 'latent type')}"]
        if options.diagonal == "ignore":
            notes.append("ignoring the diagonal")
        if options.skew_weight != 1:
            notes.append(f"weighting the skew-symmetric residuals by {problem.loss.skew_weight:.3g}")
        if options.slices == "weighted":
            notes.append("with one R that each slice weights")
        if options.bias != "none":
            sides = options.bias.removeprefix("adjusted_").replace("both", "row and column")
            notes.append(f"with {sides} biases on the {'data' if options.bias.startswith('adjusted') else 'model'}")
        return ", ".join(notes)

    def blocks(self, problem: Specification) -> tuple[Block, ...]:
        axis = problem.ways - 2
        return (Block((axis,), problem.columns[0], turns=self.options.slices == "free" and not problem.signed(axis)),)

    def why_fixed(self, problem: Specification) -> str:
        if problem.signed(problem.ways - 2):
            return "a rotation would make non-negative loadings negative"
        return "with slices: weighted, each slice weighs these very axes. Use slices: free to rotate"

    def restored(self, solution: Solution, extras: Mapping[str, Any]) -> Solution:
        bias = Bias(extras["bias"][0], extras["bias"][1], extras["bias_on_data"]) if "bias" in extras else None
        return solution.as_type(DedicomSolution, bias=bias, slice_weights=extras.get("slice_weights"))

    def divergence(self, problem: Specification, solution: Solution) -> str | None:
        solution = _own(solution)
        return (
            self._diverging_biases(solution)
            or _diverging_weights(problem, solution)
            or _diverging_unseen(problem, solution)
        )

    def _diverging_biases(self, solution: DedicomSolution) -> str | None:
        bias, best = solution.bias, solution.search.best
        limit = solver.RUNAWAY / 2 if self.options.bias == "both" else solver.RUNAWAY
        if bias and np.abs(np.log([bias.rows, bias.columns])).max() > limit:
            return (
                "a bias is diverging toward 0 or infinity. "
                "Look for a row or column that is nearly empty, or drop the bias."
            )
        if bias and bias.on_data and not best.converged and best.iterations > LONG_DRIFT:
            return (
                "the biases on the data are diverging: they keep shifting weight to a few levels that can be fitted "
                "exactly. Lower the rank, adjust one side only, or put the bias in the model."
            )
        return None

    def review(self, problem: Specification, solution: Solution) -> list[Notice]:
        return review_cones(problem, solution) if self.options.slices == "free" else []

    def fit_columns(self, problem: Specification, solution: Solution) -> dict[str, Any]:
        """The unweighted fit of the symmetric part and of the skew part."""
        symmetric, whole = (
            recounted(problem.with_loss(skew_weight=weight, likelihood=LeastSquares()), solution) for weight in (0, 1)
        )
        parts = {
            "symmetric": (symmetric.ss_total, symmetric.ss_residual),
            "skew": (max(whole.ss_total - symmetric.ss_total, 0), max(whole.ss_residual - symmetric.ss_residual, 0)),
        }
        figures: dict[str, Any] = {"skew_weight": problem.loss.skew_weight}
        for name, (total, residual) in parts.items():
            figures |= {f"ss_total_{name}": total, f"ss_residual_{name}": residual}
            figures[f"fit_percent_{name}"] = 100 * (1 - residual / total) if total > 1e-13 * whole.ss_total else None
        return figures

    def tables(self, problem: Specification, solution: Solution) -> dict[str, Table]:
        solution = _own(solution)
        data, names, axis = problem.data, list(solution.names[problem.ways - 2]), problem.ways - 2
        relations, labels, tables = solution.core, {data.modes[axis]: names}, {}
        if solution.slice_weights is not None:
            relations = solution.relations
            tables["slice_weights"] = Table.of_matrix(data.modes[0], data.labels[0], names, solution.slice_weights)
        elif axis:
            labels = {
                data.modes[0]: [label for label in data.labels[0] for _ in names],
                data.modes[1]: names * data.shape[0],
            }
        parts = {"": relations, "_symmetric": (relations + relations.mT) / 2, "_skew": (relations - relations.mT) / 2}
        for suffix, part in parts.items():
            tables[f"relations{suffix}"] = Table.labelled(labels, dict(zip(names, part.reshape(-1, len(names)).T)))
        if solution.bias:
            biases = {"row_bias": solution.bias.rows, "column_bias": solution.bias.columns}
            tables["bias"] = Table.labelled({data.modes[axis]: data.labels[axis]}, biases)
        return tables


def _diverging_unseen(problem: Specification, solution: DedicomSolution) -> str | None:
    """Whether the model runs away in the cells that do not count. An exact fit vouches for itself."""
    if problem.loss.counts_all(problem.data) or solution.ss_residual < 1e-12 * solution.ss_total:
        return None
    for unseen, seen in _on_each_scale(problem, solution):
        excess = np.abs(unseen).max() / np.abs(seen).max()
        if excess > IMPLAUSIBLE or (excess > SUSPECT and (unseen**2).sum() > (seen**2).sum()):
            where = "missing or ignored cells" if problem.data.incomplete else "ignored diagonal"
            ridge = ridge_remedy(problem).capitalize()
            if solution.bias and not solution.bias.on_data:  # which could grow to make up for a shrunken core
                ridge += " and drop the bias"
            return (
                f"the fitted values are diverging in the {where}, where nothing holds them: they reach {excess:.0f} "
                f"times the largest cell that counts, so a type stands for a single level. {ridge}."
            )
    return None


def _on_each_scale(problem: Specification, solution: DedicomSolution) -> Iterator[tuple[Array, Array]]:
    """The model in the cells that do not count, and the data in the others: as A R A′, and with any biases."""
    if not (solution.bias or problem.data.incomplete):  # the diagonal alone, which a sparse table can afford
        loadings = solution.loadings[problem.ways - 2]
        yield np.vecdot(loadings @ solution.core, loadings), problem.loss.as_squares(problem.data).listed
        return
    where = everything(problem.ways)
    data, model = problem.loss.counted(problem.data.values, where), replace(solution, bias=None).fitted()
    unseen, factors = np.isnan(data), np.ones(1)
    if solution.bias:
        factors = solution.bias.cells(where) ** (-1 if solution.bias.on_data else 1)
        yield (model * factors)[unseen], data[~unseen]
    yield model[unseen], (data / factors)[~unseen]


def _diverging_weights(problem: Specification, solution: DedicomSolution) -> str | None:
    if solution.slice_weights is None:
        return None
    gram = solution.grams(problem.metrics)[1]
    if np.linalg.eigvalsh(gram)[(np.diag(gram) == 0).sum()] < COLLINEAR:
        return "the types' loadings are diverging toward each other. Lower the rank, or use slices: free."
    if not solution.search.best.converged and np.abs(solution.relations).max() > 10 * np.abs(solution.core).max():
        return "a relation is diverging while its types' weights vanish in turn. Lower the rank, or use slices: free."
    return None


def _standard_weights(weights: Array, *, signs: bool) -> Array:
    """Columns with a root mean square of 1 that, like the rows if their `signs` are free, lean positive."""
    weights = weights / lengths(weights) * len(weights) ** 0.5
    if signs:
        weights = weights * np.where(np.linalg.svd(weights, full_matrices=False).U[:, :1] < 0, -1, 1)
    return np.asarray(weights * np.where(weights.sum(axis=0) < 0, -1, 1))


def _own(solution: Solution) -> DedicomSolution:
    assert isinstance(solution, DedicomSolution)
    return solution


def _as_parts(start: DedicomSolution, variant: solver.Variant) -> solver.Parts:
    loadings, empty = start.loadings[start.ways - 2], np.empty(0)
    rows, columns = (np.log(start.bias.rows), np.log(start.bias.columns)) if start.bias else (empty, empty)
    if variant.row_bias and not variant.column_bias:  # undo the even split of `both`
        loadings, rows = loadings * np.exp(columns)[:, None], rows - columns
    biases = rows if variant.row_bias else empty, columns if variant.column_bias else empty
    if start.slice_weights is None:
        return solver.Parts(loadings, start.core, empty, *biases)
    return solver.Parts(loadings, start.relations, start.slice_weights, *biases)


def _slice_weights(solution: DedicomSolution, system: Array, right: Array) -> Array:
    """The D of D R D, from the normal equations for a free core, tried from each fitted slice's weights."""
    from scipy.optimize import minimize

    assert solution.slice_weights is not None
    relations = solution.relations
    unit = float(relations.ravel() @ system @ relations.ravel())

    def misfit(weights: Array) -> tuple[float, Array]:
        core = (relations * np.outer(weights, weights)).ravel()
        pull = 2 * (system @ core - right).reshape(relations.shape) * relations
        return float(core @ (system @ core - 2 * right)) / unit, (pull + pull.T) @ weights / unit

    fits = [minimize(misfit, start, jac=True, options={"gtol": 1e-12}) for start in solution.slice_weights[:20]]
    best = min(fits, key=lambda fit: fit.fun).x
    return np.asarray(best if best @ solution.slice_weights.mean(axis=0) >= 0 else -best)

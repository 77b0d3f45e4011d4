"""The options of DEDICOM, the choice of its solver, and its tables."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import lengths
from mlinc.data.array import Form, LabelledArray
from mlinc.errors import InputError, Notice, counted
from mlinc.fitting.canonical import principal_core
from mlinc.fitting.cones import check_signs, core_space, review_cones, with_simplest_loadings
from mlinc.fitting.loss import Loss
from mlinc.fitting.misfit import recounted
from mlinc.fitting.model import Clash, Model, require_room
from mlinc.fitting.solution import Block, Solution
from mlinc.fitting.specification import Specification, Target
from mlinc.job.section import Caseless, Section, refuse, shorthand
from mlinc.models.dedicom.divergence import divergence
from mlinc.models.dedicom.solution import Bias, DedicomSolution
from mlinc.prepare.workbench import Workbench
from mlinc.solvers import dedicom as solver
from mlinc.solvers.cores import Core, FreeCore, WeightedSlices
from mlinc.solvers.likelihoods import LeastSquares
from mlinc.solvers.nonnegative import Nonnegative, fit_nonnegative
from mlinc.table import Table

Biases = Literal["none", "row", "column", "both", "adjusted_row", "adjusted_column", "adjusted_both"]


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
        return divergence(problem, _own(solution), split_bias=self.options.bias == "both")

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

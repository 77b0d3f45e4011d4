"""LINCINDS: each subject's scalar products as A diag(w) A′, with one stimulus space and weights w ≥ 0."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, field_validator

from mlinc.data.array import Form, LabelledArray
from mlinc.errors import InputError, Notice
from mlinc.fitting import constants
from mlinc.fitting.counting import matrix_parameters
from mlinc.fitting.loss import Loss
from mlinc.fitting.misfit import recounted
from mlinc.fitting.model import Clash, Model, outer_products, require_room
from mlinc.fitting.solution import Solution
from mlinc.fitting.specification import Specification, Target
from mlinc.job.section import Caseless, Section, refuse
from mlinc.models.candelinc import CARROLL
from mlinc.prepare.proximities import as_scalar_products
from mlinc.prepare.standardising import normalise
from mlinc.prepare.workbench import Workbench
from mlinc.solvers.indscal import Indscal, fit_indscal, internal_designs
from mlinc.table import Table


class LincindsOptions(Section):
    input: Annotated[Literal["dissimilarities", "similarities", "scalar_products"], Caseless] = "dissimilarities"
    normalize: bool = Field(True, description="Give each subject's scalar products a sum of squares of 1.")
    additive_constant: bool = Field(False, description="Fit, per subject, a constant that makes its ratings distances.")
    approximate: bool = Field(False, description="Stop at the rapid approximation.")
    internal_design: Annotated[Literal["stimuli", "both"], Caseless] = Field(
        "stimuli", description="With approximate: `both` also takes a design for the subjects from the data."
    )

    @field_validator("internal_design")
    @classmethod
    def _needs_approximate(cls, value: str, info: Any) -> str:
        if value == "both" and not info.data.get("approximate"):
            raise refuse("applies to the rapid approximation only. Set options.approximate to true, or remove it.")
        return value


class Lincinds(Model):
    name = "lincinds"
    purpose = "one map of the stimuli, whose axes each subject weighs differently"
    synonyms: ClassVar[tuple[str, ...]] = ("indscal",)
    citation = CARROLL
    Options = LincindsOptions
    offers = frozenset({"dimensions", "weights"})

    options: LincindsOptions

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self.form = Form(paired=True, symmetric=True, ignore_diagonal=self.options.input == "dissimilarities")
        if self.options.additive_constant:
            constants.require_ratings(self.options.input)
        if self.options.additive_constant and self.options.approximate:
            message = "options.approximate takes its space from the ratings as they are, so it cannot fit a constant."
            raise InputError(f"{message} Remove it, or options.additive_constant.", ("options", "approximate"))

    def clashes(self) -> Iterator[Clash]:
        if self.options.additive_constant:
            yield from constants.constant_clashes()

    def check_array(self, array: LabelledArray) -> None:
        remedy = "Give [subject, stimulus, other]; for one matrix, use dcdd with options.input: dissimilarities."
        self.require_ways(array, [3], remedy)

    def target(self, bench: Workbench) -> Target:
        pairs = as_scalar_products(bench, self.options.input, constant=self.options.additive_constant)
        if self.options.normalize:
            normalise(bench, 0, ("options", "normalize"), "sees no difference between any stimuli. Drop that subject.")
        return replace(super().target(bench), loss=Loss(missing_pairs=pairs))

    def check(self, problem: Specification) -> None:
        for dimension in problem.dimensions:
            require_room(problem, 1, dimension.rank, dimension.key, dimension)
        if self.options.additive_constant:
            constants.check_constants(problem)
        if self.options.approximate and len(problem.dimensions) > 1:
            message = (
                "options.approximate takes one space for all dimensions from the data, so it cannot keep them apart."
            )
            raise InputError(
                f"{message} Use rank in place of dimensions, or the exact fit.", ("options", "approximate")
            )

    def solve(self, problem: Specification, start: Solution | None) -> Solution:
        if self.options.additive_constant:
            return constants.solve_with_constants(problem, start, self.solve_tables, normalize=self.options.normalize)
        return self.solve_tables(problem, start)

    def solve_tables(self, problem: Specification, start: Solution | None) -> Solution:
        """Fit the scalar products as they stand."""
        tensor, gaps = problem.loss.as_symmetric(problem.data)
        indscal = Indscal(tensor, problem.space(1), problem.space(0), gaps, problem.loss.weights)
        if self.options.approximate:
            indscal = internal_designs(indscal, subjects_too=self.options.internal_design == "both")
        fit = fit_indscal(indscal, problem.settings, start.loadings[1] if start else None)
        loadings = [fit.weights, fit.stimuli]
        solution = outer_products(problem, np.ones(problem.rank), loadings, fit.search, indscal.total)
        if gaps is None:
            return solution
        completed = None if problem.loss.missing_pairs is None else tensor.project({}) + gaps.change(fit.fills[None])[0]
        return recounted(problem, replace(solution, completed=completed))

    def parameters(self, problem: Specification) -> int:
        return self.free_parameters(problem) + (problem.data.shape[0] if self.options.additive_constant else 0)

    def free_parameters(self, problem: Specification) -> int:
        """Those of the map and of the subjects' weights."""
        if all(problem.freedom(0, dimension) == 1 for dimension in problem.dimensions) and problem.space(0).shared:
            return matrix_parameters(problem)  # with one pattern of weights, the axes turn freely
        return sum(d.rank * (problem.freedom(0, d) + problem.freedom(1, d) - 1) for d in problem.dimensions)

    def describe(self, problem: Specification) -> str:
        source = "" if self.options.input == "scalar_products" else " (the doubly centred, squared dissimilarities)"
        if self.options.additive_constant:
            source = source.replace(")", ", after a fitted constant was added to them)")
        scaled = ", scaled to a sum of squares of 1," if self.options.normalize else ""
        rapid = ", in the rapid approximation" if self.options.approximate else ""
        return (
            f"each subject's scalar products{source}{scaled} by one "
            f"{problem.rank}-dimensional stimulus space with {self.subjects_in_words()}{rapid}"
        )

    def subjects_in_words(self) -> str:
        return "non-negative subject weights"

    def nonnegative(self, problem: Specification, axis: int) -> list[int]:
        return list(range(problem.rank)) if axis == 0 else []

    def weighs(self, axis: int) -> bool:
        return axis == 0

    def why_fixed(self, problem: Specification) -> str:
        return "the subjects weigh these very axes, so rotating them would change the fit"

    def review(self, problem: Specification, solution: Solution) -> list[Notice]:
        if not any(axis == 0 for axis, _ in problem.constraints):
            return []
        message = (
            f"The weights of {problem.data.modes[0]!r} are constrained. Carroll, Pruzansky and Kruskal advise against "
            "this: a weight vector's length only reflects how well that subject is fitted, and a linear constraint "
            "depends on those lengths, which can distort the stimulus space. Compare with the unconstrained fit."
        )
        return [Notice("subject_constraints", message)]

    def divergence(self, problem: Specification, solution: Solution) -> str | None:
        return constants.trivial_constants(problem, solution) if self.options.additive_constant else None

    def tables(self, problem: Specification, solution: Solution) -> dict[str, Table]:
        tables = self.subject_tables(problem, solution)
        if self.options.additive_constant:
            tables["constants"] = constants.constants_table(problem, solution)
        return tables

    def subject_tables(self, problem: Specification, solution: Solution) -> dict[str, Table]:
        weights = solution.loadings[0] * solution.core
        return {
            "subject_weights": Table.of_matrix(
                problem.data.modes[0], problem.data.labels[0], solution.names[0], weights
            )
        }

"""What is drawn of one mode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.findings import Findings
from mlinc.analysis.rotation import configuration
from mlinc.data.attributes import Attribute
from mlinc.design.constraint import Design
from mlinc.fitting.solution import Solution
from mlinc.report.colouring import Colouring
from mlinc.report.drawing.lettering import short
from mlinc.report.ordering import Ordering, ordering_of
from mlinc.table import file_safe

MOST_COMPONENTS = 8  # as many as there are colours


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """From the bootstrap. `covariances` is levels × components × components, on the scale of the points."""

    covariances: Array
    quantiles: Array  # levels × components
    radii: Array

    def margins(self, component: int) -> Array:
        """Half the width of each level's 95% interval, as in the bootstrap's table."""
        return np.asarray(self.quantiles[:, component] * np.sqrt(self.covariances[:, component, component].clip(0)))


@dataclass(frozen=True, eq=False)
class View:
    """`points` is levels × components, and `unconstrained` the same without constraints. `names` may be fewer."""

    mode: str
    labels: Sequence[str]
    names: Sequence[str]
    points: Array
    unconstrained: Array | None
    free_degenerate: bool  # then `unconstrained` is None: it has no meaning, and would set the scale
    uncertainty: Uncertainty | None
    designs: Sequence[Design]
    ordering: Ordering | None
    colouring: Colouring
    coloured: bool  # by the job, and not merely after a design
    weights: bool
    weighting: Array | None  # of the levels, in the mode's metric

    @classmethod
    def of(cls, findings: Findings, axis: int, colour: Attribute | None) -> "View":
        problem, solution = findings.problem, findings.solution
        mode, labels, weights = problem.data.modes[axis], list(problem.data.labels[axis]), problem.model.weighs(axis)
        constraints = [constraint for n, constraint in problem.constraints if n == axis]
        designs = [constraint.design for constraint in constraints if constraint.design]
        free = findings.comparison.unconstrained if constraints and findings.comparison else None
        degenerate = free is not None and _free_is_degenerate(findings)
        points, variables, metric = _points(solution, axis, weights), _variables(designs), problem.metrics.get(axis)
        in_formula = mode in variables and variables[mode].kind != "factor"
        stimuli = len(solution.sharing(axis)) > 1  # a pair is read as a map, whatever its labels
        return cls(
            mode=mode,
            labels=labels,
            names=[short(name) for name in solution.names[axis][:MOST_COMPONENTS]],
            points=points,
            unconstrained=_points(free, axis, weights) if free and not degenerate else None,
            free_degenerate=degenerate,
            uncertainty=_uncertainty(findings, axis, points),
            designs=designs,
            ordering=None if stimuli else ordering_of(mode, labels, points, in_formula=in_formula),
            colouring=Colouring.by(colour) if colour else Colouring.by_design(variables.values(), len(labels)),
            coloured=colour is not None,
            weights=weights,
            weighting=metric if metric is not None and metric.ndim == 1 else None,
        )

    @property
    def suffix(self) -> str:
        return file_safe(self.mode)

    @property
    def variables(self) -> dict[str, Attribute]:
        return _variables(self.designs)

    @property
    def sides(self) -> dict[str, Array]:
        """The points by a panel's title."""
        if self.unconstrained is None:
            return {"": self.points}
        return {"Constrained": self.points, "Unconstrained": self.unconstrained}

    @property
    def omitted(self) -> str:
        """A sentence for a caption, if not all components are drawn."""
        count = self.points.shape[1]
        return f"These are the first {len(self.names)} of {count} components." if count > len(self.names) else ""


def _free_is_degenerate(findings: Findings) -> bool:
    rows = findings.comparison.answer.tables["comparison"].rows() if findings.comparison else ()
    return any(row["solution"] == "unconstrained" and row["degenerate"] for row in rows)


def _variables(designs: Sequence[Design]) -> dict[str, Attribute]:
    return {name: variable for design in designs for name, variable in design.variables.items()}


def _points(solution: Solution, axis: int, weights: bool) -> Array:
    return solution.loadings[axis] * solution.core if weights else configuration(solution, axis)


def _uncertainty(findings: Findings, axis: int, points: Array) -> Uncertainty | None:
    if not (bootstrap := findings.bootstrap) or axis not in bootstrap.covariances:
        return None
    scale = np.linalg.norm(points, axis=0) / np.linalg.norm(findings.solution.loadings[axis], axis=0).clip(1e-300)
    covariances = bootstrap.covariances[axis] * np.outer(scale, scale)
    return Uncertainty(covariances, bootstrap.quantiles(axis), bootstrap.radii(axis))

"""From components to concentrations: match each substance to a component, fit a line, and read the unknowns off it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.amounts import amounts_of
from mlinc.analysis.answer import Answer
from mlinc.analysis.calibration_line import LEVEL, Line
from mlinc.analysis.calibration_request import Standards
from mlinc.errors import Notice, counted, quoted
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.table import Table

MATCH = 0.9  # below this correlation, a fifth of the component's variance is not the substance's
CONFOUNDED = 0.999  # known amounts that correlate so well are one dilution series, which cannot tell two apart
ROUNDING = 1e-6  # of the calibrated range, by which an exact estimate may overstep its end


@dataclass(frozen=True, eq=False)
class Substance:
    """`known` and the component's `amounts` have a value per level. With no component, the amounts are NaN."""

    name: str
    known: Array
    component: str | None
    amounts: Array

    @property
    def line(self) -> Line:
        return _line(self.known, self.amounts)

    @property
    def matched(self) -> bool:
        return self.component is not None and abs(self.line.correlation) >= MATCH and self.line.significant

    @property
    def outside(self) -> Array:
        """Per level, whether it is an unknown whose estimate lies beyond the standards."""
        line = self.line
        estimates, slack = line.estimate(self.amounts), ROUNDING * np.ptp(line.known)
        beyond = (estimates < line.known.min() - slack) | (estimates > line.known.max() + slack)
        return np.asarray(beyond & np.isnan(self.known))


def calibrate(problem: Problem, solution: Solution, standards: Standards) -> Answer:
    axis = standards.axis
    mode, labels = problem.data.modes[axis], problem.data.labels[axis]
    substances = _assigned(standards, amounts_of(problem, solution, axis), solution.names[axis])
    parts = [_estimates(substance) for substance in substances]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    names = [substance.name for substance in substances for _ in labels]
    tables = {
        "calibration": Table.of_rows([_summary(substance) for substance in substances]),
        "concentrations": Table.labelled({mode: list(labels) * len(parts)}, {"substance": names, **columns}),
    }
    notices = [notice for substance in substances for notice in _cautions(substance, mode, labels)]
    if mode in problem.target.history.scaled_early:
        message = (
            f"{mode} was scaled before a step that mixes its levels or changes their unit, so the scaling cannot be "
            f"undone, and the estimates are biased. Put `scale: {mode}` last."
        )
        notices.insert(0, Notice("scaled_early", message))
    methods = (
        f"We matched components to {counted(len(substances), 'substance')} by correlation, regressed each component's "
        f"amounts on the known ones, and inverted the lines, with {LEVEL:.0%} intervals by Fieller's theorem. "
        "The error of calibration is from leaving out one standard at a time."
    )
    sentences = [_in_words(substance) for substance in substances if substance.matched]
    return Answer(tables, [*notices, *_confounded(substances)], sentences, [methods])


def _line(known: Array, amounts: Array) -> Line:
    return Line(known[~np.isnan(known)], amounts[~np.isnan(known)])


def _assigned(standards: Standards, amounts: Array, components: Sequence[str]) -> list[Substance]:
    """Give each substance its own component, so that the product of the shares left unexplained is least.

    A sum of correlations would give up one near-perfect match for two middling ones.
    """
    from scipy.optimize import linear_sum_assignment

    correlations = np.array([[_line(known, own).correlation for own in amounts.T] for known in standards.known.T])
    rows, columns = linear_sum_assignment(np.log((1 - correlations**2).clip(1e-16)))
    pairs = dict(zip(rows.tolist(), columns.tolist()))
    substances = []
    for row, (name, known) in enumerate(zip(standards.substances, standards.known.T)):
        if row in pairs and correlations[row, pairs[row]]:
            substances.append(Substance(name, known, components[pairs[row]], amounts[:, pairs[row]]))
        else:
            substances.append(Substance(name, known, None, np.full(len(known), np.nan)))
    return substances


def _summary(substance: Substance) -> dict[str, Any]:
    line = substance.line
    figures = {
        "slope": line.slope,
        "intercept": line.intercept,
        "correlation": line.correlation,
        "leave_one_out_error": line.leave_one_out_error(),
    }
    return {
        "substance": substance.name,
        "component": substance.component,
        **figures,
        "standards": len(line.known),
        "lowest": float(line.known.min()),
        "highest": float(line.known.max()),
        "matched": substance.matched,
    }


def _estimates(substance: Substance) -> dict[str, Array]:
    lower, upper = substance.line.interval(substance.amounts)
    return {
        "estimate": substance.line.estimate(substance.amounts),
        "lower": lower,
        "upper": upper,
        "known": substance.known,
        "amount": substance.amounts,
        "outside_range": substance.outside,
    }


def _in_words(substance: Substance) -> str:
    line = substance.line
    return (
        f"{substance.component} follows {substance.name} with a correlation of {line.correlation:.4f}, "
        f"and a leave-one-out error of {line.leave_one_out_error():.3g}."
    )


def _cautions(substance: Substance, mode: str, labels: Sequence[str]) -> list[Notice]:
    line, start = substance.line, f"No component matches {substance.name!r}"
    if substance.component is None:
        return [Notice("no_component", f"{start}: none is left for it, so it has no estimates. Try a higher rank.")]
    if not substance.matched:
        return [
            Notice(
                "no_component",
                f"{start}: the best that is left, {substance.component}, correlates {line.correlation:.3f} with it "
                f"over {len(line.known)} standards. Do not trust its estimates; try another rank, or more standards.",
            )
        ]
    if beyond := [label for label, outside in zip(labels, substance.outside) if outside]:
        return [
            Notice(
                "outside_range",
                f"The estimate of {substance.name!r} for {mode} {quoted(beyond, 5)} lies outside the calibrated range, "
                f"{line.known.min():g} to {line.known.max():g}, where the line may not hold. Add a standard beyond it.",
            )
        ]
    return []


def _confounded(substances: Sequence[Substance]) -> list[Notice]:
    notices = []
    for one, other in combinations(substances, 2):
        same_standards = np.array_equal(np.isnan(one.known), np.isnan(other.known))
        if same_standards and abs(_line(one.known, other.known).correlation) > CONFOUNDED:
            message = (
                f"The known amounts of {one.name!r} and {other.name!r} rise and fall together, so their components "
                "may be swapped. Check the loadings, or add a standard with just one of them."
            )
            notices.append(Notice("confounded", message))
    return notices

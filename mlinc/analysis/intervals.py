"""The bootstrap as tables and sentences."""

from collections.abc import Mapping, Sequence
from itertools import combinations, combinations_with_replacement

from mlinc.algebra.products import Array
from mlinc.analysis.answer import Answer
from mlinc.analysis.bootstrap import Bootstrap
from mlinc.analysis.bootstrap_departures import departures
from mlinc.analysis.coefficients import coefficient_matrix, regressions
from mlinc.analysis.request import Request
from mlinc.analysis.rotation import turning_blocks
from mlinc.analysis.terms import frames
from mlinc.errors import Notice
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.solvers.likelihoods import Poisson
from mlinc.table import Table, crossed, file_safe

CLOSE_ANGLE = 14  # degrees; two principal axes turn about this much when their sizes just differ at the 5% level


def intervals(problem: Problem, solution: Solution, bootstrap: Bootstrap, request: Request) -> Answer:
    notices = [*_failures(bootstrap), *_close_axes(problem, solution, bootstrap), *_ignored(problem, request)]
    if request.bootstrap_axis is None:
        notices += departures(problem, solution)
    columns = {"bootstrap_samples": bootstrap.samples, "bootstrap_failed": bootstrap.failed}
    if not bootstrap.intervals:
        return Answer(notices=notices, fit_columns=columns)
    fit = bootstrap.intervals["fit", 0]
    sentence = (
        f"From {bootstrap.samples - bootstrap.failed:,} bootstrap samples, the 95% interval of the fit is "
        f"{fit.lower[0]:.2f}% to {fit.upper[0]:.2f}%, allowing for the bias of a fit to its own sample."
    )
    methods = [_scheme(problem, bootstrap, request), _matching(problem, request), _kind(bootstrap)]
    return Answer(_bootstrap_tables(problem, solution, bootstrap), notices, [sentence], methods, columns)


def _scheme(problem: Problem, bootstrap: Bootstrap, request: Request) -> str:
    if request.bootstrap_axis is not None:
        unit = f"levels of {problem.data.modes[request.bootstrap_axis]}, each preprocessed anew"
        if request.drawn_plots:
            unit += f", with every {request.drawn_plots.asked.whole} drawn whole"
    elif isinstance(problem.loss.likelihood, Poisson):
        unit = "counts, drawn around the fitted means with the overdispersion that the residuals show"
    elif problem.paired:
        unit = "residuals, with one random sign for a cell and its mirror image"
    else:
        unit = f"residuals, with one random sign for each row of cells along {problem.data.modes[-1]}"
    return (
        f"Standard errors come from {bootstrap.samples:,} bootstrap samples of the {unit} ({bootstrap.failed} failed)."
    )


def _matching(problem: Problem, request: Request) -> str:
    assert request.analysis.bootstrap is not None
    if not turning_blocks(problem):
        return "Each sample was matched to the estimate by order and sign."
    if request.analysis.bootstrap.match == "subspace":
        return "Each sample was rotated to the estimate, so the intervals leave out the uncertainty of the axes."
    treatment = "put on its principal axes"
    if request.rotation:
        treatment = "rotated as the data were"
    elif request.reference:
        treatment = "aligned to the earlier result"
    return f"Each sample was {treatment}, and then matched to the estimate by order and sign only."


def _kind(bootstrap: Bootstrap) -> str:
    values = sorted(end for each in bootstrap.freedom.values() for end in (each.min(), each.max()))
    freedom = " to ".join(dict.fromkeys(f"{value:.1f}" for value in (values[0], values[-1])))
    return (
        f"The 95% intervals are Student's t intervals ({freedom} degrees of freedom), each for one value at a time. "
        "Those of the core and the fit are corrected for the bootstrap's estimate of bias, and that of the fit is "
        "formed on the logit scale."
    )


def _failures(bootstrap: Bootstrap) -> list[Notice]:
    if not bootstrap.failed:
        return []
    reasons = ", ".join(f"{number} {reason}" for reason, number in bootstrap.failures.items())
    effect = "The intervals rest on the others, and may be too narrow."
    message = f"{bootstrap.failed} of {bootstrap.samples} bootstrap samples failed: {reasons}."
    return [Notice("bootstrap_failed", f"{message} {effect if bootstrap.intervals else 'There are no intervals.'}")]


def _ignored(problem: Problem, request: Request) -> list[Notice]:
    """Groups that the permutations name, and whose levels the bootstrap takes as independent all the same."""
    notices = []
    for axis, scheme in (request.schemes or {}).items():
        mode, whole, within = problem.data.modes[axis], scheme.asked.whole, scheme.asked.within
        if request.bootstrap_axis not in (None, axis):
            continue
        if whole and not request.drawn_plots:
            remedy = f"Set analysis.bootstrap.mode to {mode}, which draws each {whole} whole."
        elif within and not all(frame.holds_blocks(scheme) for frame in frames(problem) if frame.axis == axis):
            whole, remedy = None, f"Add Condition(C({within})) to the formula."
        else:
            continue
        message = (
            f"The bootstrap takes the levels of {mode} in one {whole or within} as independent. If they are alike, "
            f"its intervals are too narrow. {remedy}"
        )
        notices.append(Notice("blocks_ignored", message))
    return notices


def _close_axes(problem: Problem, solution: Solution, bootstrap: Bootstrap) -> list[Notice]:
    inner, outer = _close_pairs(problem, solution, bootstrap.angles) if bootstrap.angles else ({}, {})
    if not inner and not outer:
        return []
    message = (
        f"These axes are too close to tell apart: {'; '.join([*inner, *outer])}. From sample to sample they turn into "
        f"each other, by up to about {max((inner | outer).values()):.0f}°, so their intervals may be too narrow."
    )
    if inner:
        message += " Read such a pair as one plane."
    if inner and turning_blocks(problem):
        message += " For intervals of the plane alone, set analysis.bootstrap.match to subspace."
    if outer:
        message += " Try a rank that keeps both the last axis and the next, or neither."
    return [Notice("close_axes", message)]


def _close_pairs(
    problem: Problem, solution: Solution, angles: Mapping[int, Array]
) -> tuple[dict[str, float], dict[str, float]]:
    """In words and with their angles: close pairs of components, and components close to the axis left out.

    Two components count as close only if the samples mix them in every mode that they share.
    """
    inner, outer = {}, {}
    for block in problem.model.blocks(problem):
        names, turns = solution.names[block.axes[0]], [angles[axis] for axis in block.axes]
        mode = f" of {problem.data.modes[block.axes[0]]!r}" if problem.ranks else ""
        for r, s in combinations(block.columns, 2):
            if (angle := min(max(turn[r, s], turn[s, r]) for turn in turns)) > CLOSE_ANGLE:
                inner[f"{names[r]!r} and {names[s]!r}{mode}"] = angle
        for r in block.columns:
            if (angle := min(turn[len(names) :, r].max(initial=0) for turn in turns)) > CLOSE_ANGLE:
                outer[f"{names[r]!r}{mode} and the first axis that was left out"] = angle
    return inner, outer


def _bootstrap_tables(problem: Problem, solution: Solution, bootstrap: Bootstrap) -> dict[str, Table]:
    tables, data = {}, problem.data
    for (kind, axis), interval in bootstrap.intervals.items():
        figures = {name: values.ravel() for name, values in vars(interval).items()}
        mode, suffix = data.modes[axis], file_safe(data.modes[axis])
        if kind == "loadings":
            names = solution.names[axis]
            tables[f"bootstrap_{suffix}"] = _by_component(mode, data.labels[axis], {"component": names}, figures)
            first, second = map(list, zip(*combinations_with_replacement(range(len(names)), 2)))
            pairs = {"component": [names[r] for r in first], "other_component": [names[r] for r in second]}
            values = {"covariance": bootstrap.covariances[axis][:, first, second].ravel()}
            tables[f"covariances_{suffix}"] = _by_component(mode, data.labels[axis], pairs, values)
        elif kind == "coefficients":
            terms, names, _ = coefficient_matrix(regressions(problem, solution, axis))
            tables[f"intervals_coefficients_{suffix}"] = _by_component("term", terms, {"component": names}, figures)
        elif kind == "fit":
            tables["intervals_fit"] = Table({"quantity": ["fit_percent"], **figures})
        elif kind == "core":
            tables["intervals_core"] = Table.labelled(solution.core_cells(data.modes, data.labels), figures)
        else:  # the slices were resampled, and only what they have in common is estimated
            entries = {name: solution.entries(n, data.labels) for n, name in enumerate(data.modes) if n != axis}
            tables["intervals_core"] = Table.labelled(crossed(entries), figures)
    return tables


def _by_component(
    mode: str, labels: Sequence[str], names: Mapping[str, Sequence[str]], values: Mapping[str, Array]
) -> Table:
    repeated = {header: list(column) * len(labels) for header, column in names.items()}
    count = len(next(iter(names.values())))
    return Table.labelled({mode: [label for label in labels for _ in range(count)]}, repeated | dict(values))

"""The tests of terms as a table, and in words that claim only what was tested."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

from mlinc.algebra.products import Array
from mlinc.analysis.answer import Answer
from mlinc.analysis.blocks import Scheme
from mlinc.analysis.terms import ALL, Frame, Hypothesis
from mlinc.errors import Notice, quoted
from mlinc.table import Table

LEVEL = 0.05
MOST_NAMED = 8  # terms in one sentence


class Route(Enum):
    """How the statistic is found."""

    REGRESSIONS = "regressions"
    REFITS = "refits"


class Untested(Enum):
    """Why a row has no p value."""

    NO_TERMS = "the constraint has no term beyond a constant, covariates and orthogonal_to. Add one to test it."
    ALIASED = "what is held (a constant, covariates, other terms and designs) already accounts for it. Drop one."
    SATURATED = "the design spans every level, so no residual is left to compare it with. Use fewer terms."
    EXACT = "nothing is left to explain once the rest is held."
    MARGINAL = "an interaction contains it, and this model needs refits. Test it in a formula without the interaction."
    FIXED = "no permutation changes it"

    def in_words(self, scheme: Scheme) -> str:
        if self is not Untested.FIXED:
            return str(self.value)
        within, whole = scheme.asked.within, scheme.asked.whole
        if not whole:
            remedy = f"To compare those, use whole: {within} in place of within."
            return f"{self.value}, as it is constant within each {within}. {remedy}"
        block = f" of one {within}" if within else ""
        remedy = f"To test what varies inside them, use within: {whole} in place of whole."
        return f"{self.value}, as it is the same in each {whole}{block}. {remedy}"


@dataclass(frozen=True)
class Outcome:
    """`tied` is the share of orders with just the observed statistic, below which no data could bring p."""

    hypothesis: Hypothesis
    statistic: float | None = None
    p_value: float | None = None
    tied: float = 0.0
    untested: Untested | None = None

    @property
    def term(self) -> str:
        return self.hypothesis.term


@dataclass(frozen=True)
class DesignTests:
    """The outcomes of one design's terms, and last that of the whole. `losses` are the model's, by order."""

    frame: Frame
    scheme: Scheme
    route: Route
    outcomes: Sequence[Outcome]
    losses: Array | None = None

    @property
    def name(self) -> str:
        dimensions = self.frame.dimensions
        return self.frame.mode + (f" (dimension {', '.join(dimensions)})" if dimensions else "")

    @property
    def tested(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.p_value is not None]


def in_words(designs: Sequence[DesignTests]) -> Answer:
    checks = _untested, _too_few, _inside_plots, _confounded
    return Answer(
        {"tests": Table.of_rows([_row(design, outcome) for design in designs for outcome in design.outcomes])},
        [notice for design in designs for check in checks for notice in check(design)],
        [sentence for design in designs for sentence in _sentences(design)],
        list(dict.fromkeys(_method(design) for design in designs if design.tested)),
    )


def _row(design: DesignTests, outcome: Outcome) -> dict[str, Any]:
    return {
        "mode": design.frame.mode,
        "dimension": ", ".join(design.frame.dimensions) or None,
        "term": outcome.term,
        "df": outcome.hypothesis.df,
        "statistic": outcome.statistic,
        "p_value": outcome.p_value,
    }


def _sentences(design: DesignTests) -> list[str]:
    *terms, whole = design.outcomes
    sentences, given = [], _given(design.frame)
    if whole.p_value is not None:
        what = terms[0].term if len(terms) == 1 else "the design as a whole"
        evidence = "evidence" if whole.p_value <= LEVEL else "no evidence"
        rest = f", given {' and '.join(given)}" if given else ""
        sentences.append(
            f"For {design.name}, there is {evidence} of an effect of {what}{rest} {_figures(design, whole)}."
        )
    ordered = sorted((each for each in terms if each.p_value is not None), key=lambda each: each.p_value or 0)
    found = [each for each in ordered if (each.p_value or 0) <= LEVEL]
    for evidence, group in (("evidence", found), ("no evidence", ordered[len(found) :])) if len(terms) > 1 else ():
        named = [f"{each.term} {_figures(design, each)}" for each in group[:MOST_NAMED]]
        named += [f"{len(group) - MOST_NAMED} more in tests.csv"] if len(group) > MOST_NAMED else []
        if named:
            listed = _listed(named, "and" if group is found else "or")
            sentences.append(f"For {design.name}, given the other terms, there is {evidence} of an effect of {listed}.")
    return sentences


def _given(frame: Frame) -> list[str]:
    """What every test of this design holds, on its own mode."""
    covariates = frame.constraint.covariates
    given = list(dict.fromkeys(covariates.terms))[1:] if covariates else []
    if frame.constraint.excluded is not None:
        given.append("the columns of orthogonal_to")
    return [*given, "the other dimensions' designs"] if frame.others else given


def _figures(design: DesignTests, outcome: Outcome) -> str:
    statistic = "" if design.route is Route.REFITS else f"F = {outcome.statistic:.2f}, "
    return f"({statistic}p = {outcome.p_value:.3g})"


def _listed(items: Sequence[str], word: str) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} {word} {items[-1]}"


def _method(design: DesignTests) -> str:
    frame, scheme = design.frame, design.scheme
    count = f"all {scheme.count:,} possible" if scheme.exhaustive else f"{scheme.count - 1:,} random"
    orders = f"{count} permutations of {frame.mode}{scheme.in_words()}"
    start = f"The design of {design.name}, and each of its terms given those that do not contain it, was tested"
    if design.route is Route.REFITS:
        return f"{start} by the model's fit, refitted for {orders}, applied to the term's residuals on what was held."
    others = any(axis != frame.axis and each.linear for axis, each in frame.problem.constraints)
    held = ", within the designs of the other modes" if others else ""
    gaps = " and the observed cells" if frame.problem.data.incomplete else ""
    gaps += "" if frame.problem.loss.weights is None else ", with the cells' weights"
    return (
        f"{start} by its pseudo-F over all constrained axes{gaps}{held}, against {orders}, applied to its residuals "
        "on what was held (ter Braak & te Beest, 2022). The p values are not adjusted for multiple tests."
    )


def _untested(design: DesignTests) -> list[Notice]:
    notices = []
    for reason in dict.fromkeys(
        each.untested for each in design.outcomes if each.untested and not _usual(design, each)
    ):
        terms = [outcome.term for outcome in design.outcomes if outcome.untested is reason]
        what = "the design" if ALL in terms else quoted(terms)
        message = f"For {design.name}, tests.csv has no p value for {what}: {reason.in_words(design.scheme)}"
        notices.append(Notice("not_tested", message))
    return notices


def _usual(design: DesignTests, outcome: Outcome) -> bool:
    """Whether a blank is no cause for a warning: a design file may well hold an indicator for every category."""
    own = design.frame.constraint.design
    return outcome.untested is Untested.ALIASED and outcome.term != ALL and own is not None and not own.formula


def _too_few(design: DesignTests) -> list[Notice]:
    scheme = design.scheme
    stuck = [outcome for outcome in design.tested if outcome.tied > LEVEL]
    if not stuck:
        return []
    if scheme.count * LEVEL < 1 and not scheme.exhaustive:
        cause, remedy = f"analysis.permutations asks for only {scheme.count - 1}", "Ask for 999."
    else:
        cause = f"the permutations of {design.frame.mode}{scheme.in_words()} give too few distinct arrangements"
        remedy = "That takes more replicates, not more permutations."
    what = "the design" if len(stuck) == len(design.tested) else quoted(outcome.term for outcome in stuck)
    least = min(outcome.tied for outcome in stuck)
    message = (
        f"For {design.name}, p cannot reach 0.05 for {what}, whatever the effect: {cause}, so it is at least "
        f"{least:.3g}. {remedy}"
    )
    return [Notice("few_permutations", message)]


def _confounded(design: DesignTests) -> list[Notice]:
    scheme, within = design.scheme, design.scheme.asked.within
    if not within or design.frame.holds_blocks(scheme):
        return []
    terms = [each.term for each in design.tested if each.hypothesis.confounded(scheme)]
    if not terms:
        return []
    message = (
        f"For {design.name}, p may be too small for {quoted(terms)}: the differences between one {within} and the next "
        f"are not held, and pass for an effect inside them. Add Condition(C({within})) to the formula."
    )
    return [Notice("blocks_ignored", message)]


def _inside_plots(design: DesignTests) -> list[Notice]:
    """Moving plots whole is a valid test of such a term, but seldom the one that is meant."""
    scheme, whole = design.scheme, design.scheme.asked.whole
    tested = (each.hypothesis for each in design.tested if whole and each.term != ALL)
    terms = [hypothesis.term for hypothesis in tested if hypothesis.varies_within_plots(scheme)]
    if not terms:
        return []
    message = (
        f"For {design.name}, {quoted(terms)} varies within each {whole}, where nothing was shuffled. Its p value comes "
        f"from exchanging whole plots, row for row in the data's order. To shuffle inside them, use within: {whole}."
    )
    return [Notice("varies_within_plots", message)]

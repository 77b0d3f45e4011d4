"""Which rank? The largest sound model whose components stand above the noise, or the best on held-out cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.storage import Mapper
from mlinc.analysis.answer import Answer
from mlinc.analysis.cross_validation import Validation, cross_validate
from mlinc.analysis.diagnostics import core_consistency, degeneracy
from mlinc.analysis.noise import EXACT, LEVEL
from mlinc.analysis.sweep import Evidence, Sweep
from mlinc.errors import Notice
from mlinc.fitting.counting import counted_cells
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.fitting.study import Study
from mlinc.table import Table

CONSISTENT = 50  # Bro and Kiers (2003) call a core consistency near 50% problematic, and one near 0 invalid
ELBOW = 10  # a scree ratio: what follows is an order of magnitude smaller


@dataclass(frozen=True)
class Selection:
    """`rule` completes the words "this one has"."""

    problem: Problem
    solution: Solution
    table: Table
    rule: str
    answer: Answer


@dataclass(frozen=True)
class Choice:
    index: int
    rule: str
    notices: list[Notice] = field(default_factory=list)


@dataclass(frozen=True)
class Ranking:
    """A sweep, with what else is known of each model."""

    sweep: Sweep
    degenerate: Array
    excused: Array  # degenerate, but not for having too many components
    consistency: list[float | None]

    @classmethod
    def of(cls, sweep: Sweep) -> "Ranking":
        pairs = list(zip(sweep.candidates, sweep.solutions))
        degenerate = np.array([degeneracy(*pair) is not None for pair in pairs])
        consistency = [core_consistency(*pair) for pair in pairs]
        excused = np.zeros_like(degenerate)
        for index in np.flatnonzero(degenerate):
            excused[index] = (consistency[index] or 0) >= CONSISTENT and _diverges_only_in_gaps(*pairs[index])
        return cls(sweep, degenerate, excused, consistency)

    @property
    def usable(self) -> Array:
        """Degenerate models are passed over, unless all are."""
        return np.asarray(~self.degenerate | self.excused | self.degenerate.all())

    @property
    def sound(self) -> Array:
        return np.asarray(self.usable & [percent is None or percent >= CONSISTENT for percent in self.consistency])

    @property
    def simplest(self) -> int:
        return self.sweep.hull(self.usable)[0]

    def scree_ratios(self) -> dict[int, float]:
        """For each inner point of the hull, the gain per parameter before it over that after it."""
        hull = self.sweep.hull(self.usable)
        slopes = [self.sweep.slope(*pair) for pair in pairwise(hull)]
        return {index: before / after for index, (before, after) in zip(hull[1:], pairwise(slopes))}

    def overlaps(self, top: int) -> bool:
        """Whether this model's low consistency may come from components that overlap, and not from too many.

        It is then usable, leaves only noise, and gains far more than a further component would.
        """
        sweep, hull = self.sweep, self.sweep.hull()
        if not (self.usable[top] and 0 < (self.consistency[top] or 0) < CONSISTENT):
            return False
        if top == hull[0] or not (beyond := sweep.beyond(top)) or beyond.passes:
            return False
        return sweep.slope(hull[hull.index(top) - 1], top) >= ELBOW * beyond.step.gain / beyond.step.parameters

    def name(self, index: int) -> str:
        return self.sweep.candidates[index].rank_text


def _diverges_only_in_gaps(problem: Problem, solution: Solution) -> bool:
    """As a real component does whose peak lies under a mask."""
    if not problem.data.incomplete:
        return False
    return degeneracy(problem.with_values(np.nan_to_num(problem.data.values)), solution) is None


def select(study: Study, candidates: Sequence[Problem], folds: int, mapper: Mapper | None) -> Selection:
    sweep = Sweep(candidates, mapper)
    ranking, validation = Ranking.of(sweep), None
    if folds:
        validation = cross_validate(study, _for_folds(sweep), folds, mapper)
        choice = _by_held_out(ranking, validation)
    else:
        choice = _by_noise(ranking) if sweep.judged else _by_scree(ranking)
    if not sweep.in_full[choice.index]:
        sweep.finish([choice.index])
        ranking = Ranking.of(sweep)
    table = _table(ranking, choice.index, validation)
    notices = [*_about_sweep(sweep, choice.index), *choice.notices]
    answer = Answer({"selection": table}, notices, *_in_words(sweep, choice, validation))
    return Selection(candidates[choice.index], sweep.solutions[choice.index], table, choice.rule, answer)


# The rules


def _by_noise(ranking: Ranking) -> Choice:
    sweep = ranking.sweep
    if sweep.top is None:
        return Choice(ranking.simplest, "the fewest parameters, as none gains more than it would on noise")
    eligible = sweep.hull(sweep.above_noise & ranking.sound)
    if not eligible:
        rule = "the fewest parameters, as all that gain more than noise would are degenerate or inconsistent"
        return Choice(ranking.simplest, rule, [_structure_left(ranking, ranking.simplest, sweep.top)])
    largest = eligible[-1]
    beyond = sweep.beyond(largest) if largest == sweep.hull()[-1] else None
    if largest == sweep.top and not (beyond and beyond.passes):
        return Choice(largest, "the most components that each gain more than noise would", _doubts(ranking, largest))
    if ranking.overlaps(sweep.top):
        rule = "the last gain that is more than noise would give, and ten times the next"
        return Choice(sweep.top, rule, [_inconsistent(ranking, sweep.top, largest)])
    ratios = ranking.scree_ratios()
    if beyond and len(eligible) > 1:
        ratios[largest] = sweep.slope(*eligible[-2:]) * beyond.step.parameters / beyond.step.gain
    if elbows := [index for index in eligible if ratios.get(index, 0) >= ELBOW]:
        rule = "the last large gain: later components gain more than noise would, but at most a tenth as much"
        return Choice(elbows[-1], rule, [_structure_left(ranking, elbows[-1], sweep.top)])
    if largest == sweep.top:
        return Choice(largest, "the most components that each gain more than noise would")
    rule = "the most components that gain more than noise would, short of degeneracy or a low core consistency"
    return Choice(largest, rule, [_structure_left(ranking, largest, sweep.top)])


def _by_scree(ranking: Ranking) -> Choice:
    """For covariances, which do not say how much noise is in them, and for counts that are too many to be drawn."""
    sweep = ranking.sweep
    hull = sweep.hull(ranking.usable)
    first, last = hull[0], hull[-1]
    spare = counted_cells(sweep.candidates[last]) - sweep.sizes[last]
    slopes = [(1 - sweep.losses[first]) / sweep.sizes[first], *(sweep.slope(*pair) for pair in pairwise(hull))]
    slopes += [max(sweep.losses[last], EXACT) / spare] if spare > 0 else []
    ratios = {index: before / after for index, (before, after) in zip(hull, pairwise(slopes))} or {first: 1.0}
    reason = "(these data cannot be compared with noise)"
    if elbows := [index for index, ratio in ratios.items() if ratio >= ELBOW]:
        return Choice(elbows[-1], f"the last gain that is ten times the next {reason}")
    return Choice(max(ratios, key=lambda index: ratios[index]), f"the highest scree ratio {reason}")


def _by_held_out(ranking: Ranking, validation: Validation) -> Choice:
    errors, sizes, top = validation.mean, ranking.sweep.sizes, ranking.sweep.top

    def simplest_close(eligible: Array) -> int:
        best = np.flatnonzero(eligible)[errors[eligible].argmin()]
        close = np.flatnonzero(eligible & (errors <= errors[best] + validation.standard_error[best] + 1e-9))
        return int(min(close, key=lambda index: (sizes[index], errors[index])))

    rule = "the fewest parameters within one standard error of the lowest error on held-out cells"
    chosen = simplest_close(ranking.sound if ranking.sound.any() else ranking.usable)
    of_all = simplest_close(np.isfinite(errors))
    if of_all == chosen:
        return Choice(chosen, rule, _unconfirmed(ranking, chosen))
    if of_all == top and ranking.overlaps(top):
        return Choice(top, rule, [_inconsistent(ranking, top, chosen)])
    rule += ", among the ranks that are neither degenerate nor of low core consistency"
    if sizes[of_all] < sizes[chosen] or ranking.sound[of_all]:
        return Choice(chosen, rule, _unconfirmed(ranking, chosen))
    better = f"predicts held-out cells better (an error of {errors[of_all]:.3g}% against {errors[chosen]:.3g}%)"
    return Choice(chosen, rule, [_structure_left(ranking, chosen, of_all, better)])


def _for_folds(sweep: Sweep) -> list[Problem]:
    """A fold needs its error to a few digits only. More steps on components of noise would only raise it."""
    problems = []
    for problem, real in zip(sweep.candidates, sweep.above_noise | (not sweep.judged)):
        starts, tolerance, iterations = (5, 1e-6, 200) if real else (1, 1e-4, 20)
        starts = min(starts, problem.settings.starts)
        problems.append(problem.with_settings(starts=starts, tolerance=tolerance, max_iterations=iterations))
    return problems


# What is said of the choice


def _about_sweep(sweep: Sweep, chosen: int) -> list[Notice]:
    if sweep.judged and sweep.top is None:
        message = (
            "Not even the smallest model fits the data better than it fits noise of the same shape, so there is no "
            "evidence of any component. Do not interpret the loadings. Many components of one size can hide each "
            "other; if you expect more than the sweep has, widen it."
        )
        return [Notice("no_structure", message)]
    if len(sweep.sizes) > 1 and sweep.sizes[chosen] == sweep.sizes.max() and sweep.losses[chosen] > EXACT:
        return [Notice("sweep_edge", "The largest model of the sweep was selected. Widen it to see what lies beyond.")]
    problem = sweep.candidates[chosen]
    fewest = min(problem.ranks.values(), default=problem.rank)
    if len(sweep.sizes) > 1 and sweep.sizes[chosen] == sweep.sizes.min() and fewest > 1:
        message = (
            "The smallest model of the sweep was selected, and its components were judged only together. Some may be "
            "noise; start the sweep at 1 to find out."
        )
        return [Notice("sweep_edge", message)]
    return []


def _structure_left(
    ranking: Ranking, chosen: int, top: int, merit: str = "still gains more than noise would"
) -> Notice:
    message = f"What rank {ranking.name(chosen)} leaves is more than noise"
    if top != chosen:
        message += f": rank {ranking.name(top)} {merit}"
    if ranking.degenerate[top]:
        message += ", but is degenerate"
    elif not ranking.sound[top]:
        message += f", but has a core consistency of {ranking.consistency[top]:,.0f}"
    others = "on either side" if top == chosen else f"up to {ranking.name(top)}"
    remedy = f"The choice is then a matter of judgement: look at the residuals, and at the ranks {others}."
    return Notice("structure_left", f"{message}. {remedy}")


def _inconsistent(ranking: Ranking, chosen: int, consistent: int) -> Notice:
    message = (
        f"Rank {ranking.name(chosen)} leaves only noise, but its core consistency is "
        f"{ranking.consistency[chosen]:.0f}. Components that overlap strongly cause that, and so do data that are not "
        f"trilinear. Look at rank {ranking.name(consistent)} too, and see whether split_half bears the components out."
    )
    return Notice("rank_uncertain", message)


def _unconfirmed(ranking: Ranking, chosen: int) -> list[Notice]:
    """A warning if the held-out cells pass over a sound model that the comparison with noise accepts."""
    top = ranking.sweep.top
    if top is None or not ranking.sound[top] or ranking.sweep.sizes[top] <= ranking.sweep.sizes[chosen]:
        return []
    message = (
        f"Rank {ranking.name(top)} gains more than noise would, but does not predict held-out cells clearly better "
        f"than rank {ranking.name(chosen)}. Its further components may be real but poorly determined. Look at it too."
    )
    return [Notice("rank_uncertain", message)]


def _doubts(ranking: Ranking, chosen: int) -> list[Notice]:
    """A warning if the next step only just failed."""
    hull = ranking.sweep.hull()
    for index in hull[hull.index(chosen) + 1 :][:1]:
        if (evidence := ranking.sweep.evidence(index, hull)) and evidence.in_doubt:
            message = (
                f"Rank {ranking.name(index)} gains {100 * evidence.step.gain:.3g}%, which is more than noise usually "
                f"does, but short of the {100 * evidence.step.gain_at(evidence.limit):.3g}% that would show it to be "
                "real. Look at that rank too."
            )
            return [Notice("rank_uncertain", message)]
    return []


def _in_words(sweep: Sweep, choice: Choice, validation: Validation | None) -> tuple[list[str], list[str]]:
    """The sentences of the finding, and those of the methods."""
    sentences, methods, count = [], [], len(sweep.sizes)
    if count > 1:
        sentences.append(f"Of {count} ranks, this one has {choice.rule}.")
        methods.append(f"Of {count} ranks, we kept the one with {choice.rule}.")
    if sweep.judged:
        noise = "what a component gains on the residuals of the model before it, with their signs flipped at random"
        if sweep.counts:
            noise = "its gain on counts drawn from the model before it, overdispersed as far as the residuals were"
        methods.append(f"Each model's gain was compared, at the {LEVEL:.0%} level, with {noise}.")
    if validation:
        error, baseline = validation.mean[choice.index], validation.baseline.mean()
        if validation.beats_mean(choice.index):
            sentences.append(f"On held-out cells it explains {100 - error:.2f}%.")
        else:
            verdict = "it predicts no better than the mean"
            if error < baseline:
                verdict = "its lead is within one standard error, so it may be no better than the mean"
            sentences.append(
                f"On held-out cells {verdict}: its error is {error:.2f}% of their total, "
                f"and the mean's {baseline:.2f}%."
            )
        folds = len(validation.baseline)
        methods.append(f"The cells were cross-validated in {folds} folds, with the preprocessing redone in each.")
    return sentences, methods


def _table(ranking: Ranking, chosen: int, validation: Validation | None) -> Table:
    sweep, ratios = ranking.sweep, ranking.scree_ratios()
    candidates, places = sweep.candidates, range(len(sweep.sizes))
    modes = candidates[0].data.modes
    columns: dict[str, Any] = {
        "rank": [problem.rank_text if problem.ranks else problem.rank for problem in candidates],
        "fit_percent": [solution.fit_percent for solution in sweep.solutions],
        "parameters": sweep.sizes,
        "selected": np.equal(places, chosen),
        **{f"rank_{modes[axis]}": [problem.ranks[axis] for problem in candidates] for axis in candidates[0].ranks},
        "on_hull": np.isin(places, sweep.hull(ranking.usable)),
        "scree_ratio": [ratios.get(index) for index in places],
        "core_consistency": ranking.consistency,
        "degenerate": ranking.degenerate,
        "converged": [solution.search.best.converged for solution in sweep.solutions],
    }
    if validation:
        columns |= {"cv_error_percent": validation.mean, "cv_standard_error": validation.standard_error}
        columns["cv_mean_error_percent"] = np.full(len(places), validation.baseline.mean())
    if sweep.judged:
        hull = sweep.hull()
        shown = (
            hull if candidates[0].ranks else places
        )  # a grid has many models below the hull, each with its own noise
        rows = [_evidence_row(ranking, sweep.evidence(index, hull) if index in shown else None) for index in places]
        columns |= dict(zip(("compared_with", "gain_percent", "noise_gain_percent"), zip(*rows)))
        columns |= {"above_noise": sweep.above_noise, "fitted_in_full": sweep.in_full}
    return Table(columns)


def _evidence_row(ranking: Ranking, evidence: Evidence | None) -> tuple[str | None, float | None, float | None]:
    if evidence is None:
        return None, None, None
    base = "0" if evidence.base is None else ranking.name(evidence.base)
    return base, 100 * evidence.step.gain, 100 * evidence.step.gain_at(evidence.limit)

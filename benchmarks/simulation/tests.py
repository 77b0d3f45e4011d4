"""The level and the power of the tests of terms and of lack of fit: the tables of docs/tests.md.

Each test is at level 5% with 19 permutations or samples, where it rejects if none reaches the observed statistic.
Its level is then that of any larger number, and its power a little lower.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.simulation.runner import percent, rates, rows
from benchmarks.simulation.worlds import EVERY_SETTING, LOSS_SETTINGS, Sample, World
from mlinc.algebra.products import Array
from mlinc.algebra.streamed import Mapper
from mlinc.analysis.lack_of_fit import Costs
from mlinc.analysis.permutations import ALIKE
from mlinc.analysis.term_refits import ByRefits
from mlinc.analysis.term_tests import read_permutations, term_tests
from mlinc.analysis.term_wording import in_words
from mlinc.analysis.terms import frames
from mlinc.design.constraint import Constraint, Design
from mlinc.fitting.problem import Problem
from mlinc.job.tests import Permutations

SAMPLES = 19
# Data sets per row for the terms, for true constraints and for false ones: fewer where the tests take longer.
PLAIN, BY_CELL, REFITTED = (20, 30, 2), (6, 20, 1), (1, 10, 1)
WITH_LOSSES = ("candelinc", "dcdd")  # the families that are also run under the other losses, whose fits are slow
STRANGERS = 10  # unrelated columns per data set, each tested on its own
CORRELATION = 0.6  # of such a column with a real one, which is the hard case for a test of one term given the others
STRAY = 0.3  # the size of a false design's error, beside that of its columns


def terms(family: str, setting: str, generator: np.random.Generator) -> dict[str, float]:
    """The true design on `a`, with a further column that has no effect."""
    world = World.drawn(family, setting, generator)
    sample = world.sample(generator)
    problem = _fitted(world, sample, world.constraints(sample), max_iterations=1).problem
    problem = problem.with_settings(max_iterations=300)
    axis, reports = world.family.modes.index("a"), []
    for number in range(STRANGERS):
        stranger = CORRELATION * world.a[:, 0] / world.a[:, 0].std()
        stranger = stranger + (1 - CORRELATION**2) ** 0.5 * generator.standard_normal(len(stranger))
        tested = _with_column(problem, axis, stranger).with_settings(seed=number)
        if not problem.loss.least_squares:
            reports.append(_refitted(tested, axis, ("stranger", "(all)", "x1")[: 1 if number else 3]))
            continue
        answer = in_words(term_tests(tested, read_permutations(tested, Permutations(samples=SAMPLES)), None))
        found = {row["term"]: row["p_value"] <= 0.05 for row in answer.tables["tests"].rows() if row["mode"] == "a"}
        reports.append(found | {"warns": bool(answer.notices)})
    return {name: float(np.mean([each[name] for each in reports if name in each])) for name in reports[0]}


def _refitted(problem: Problem, axis: int, names: Sequence[str]) -> dict[str, bool]:
    """Refits are dear, so only these hypotheses are tested, each until an order reaches its statistic."""
    (frame,) = (frame for frame in frames(problem) if frame.axis == axis)
    orders, found = read_permutations(problem, Permutations(samples=SAMPLES))[axis].orders(range(SAMPLES + 1)), {}
    for hypothesis in (hypothesis for hypothesis in frame.hypotheses if hypothesis.term in names):
        values = (ByRefits(frame, [hypothesis])(order[None]).item() for order in orders)
        observed = next(values)
        found[hypothesis.term] = all(value < observed * (1 - ALIKE) for value in values)
    return found


def true(family: str, setting: str, generator: np.random.Generator) -> dict[str, float]:
    world = World.drawn(family, setting, generator)
    return _lack_of_fit(world, world.sample(generator), generator)


def false(family: str, setting: str, generator: np.random.Generator) -> dict[str, float]:
    """The design that is tested is the true one plus noise."""
    world = World.drawn(family, setting, generator)
    wrong = replace(world, design=world.design + STRAY * generator.standard_normal(world.design.shape))
    return _lack_of_fit(wrong, world.sample(generator), generator)


def _lack_of_fit(world: World, sample: Sample, generator: np.random.Generator) -> dict[str, float]:
    """The first sample that reaches the observed cost settles the matter, so the rest are not drawn."""
    findings = _fitted(world, sample, world.constraints(sample), seed=int(generator.integers(2**31)))
    costs = Costs.of(findings.problem, findings.solution)
    rejects = all(costs(number) < costs.observed for number in range(SAMPLES))
    return {"rejects": rejects, "warns": bool(findings.notices)}


def _fitted(world: World, sample: Sample, constraints: dict[str, Any], **solver: int) -> Any:
    return world.fit(
        sample.array, constraints=constraints, weights=sample.weights, solver={"starts": 1, "tolerance": 1e-7, **solver}
    )._findings


def _with_column(problem: Problem, axis: int, column: Array) -> Problem:
    def widened(own_axis: int, constraint: Constraint) -> Constraint:
        if own_axis != axis or constraint.design is None:
            return constraint
        return replace(constraint, design=constraint.design.beside(Design(column[:, None], ["stranger"], ["stranger"])))

    return problem.with_constraints(widened)


def run(words: Sequence[str], times: int, mapper: Mapper | None) -> None:
    """The means over rows have far less error than one row."""
    print("| Family | Setting | Null term | Real term | Real design | True constraints | False constraints | Warns |")
    print("|---|---|---|---|---|---|---|---|")
    table = {}
    for row in rows(words, EVERY_SETTING):
        if row[1] in LOSS_SETTINGS and row[0] not in WITH_LOSSES:
            continue
        table[row] = _figures(*row, times, mapper)
        print(f"| {' | '.join([*row, *map(percent, table[row])])} |", flush=True)
    for side in 0, 1:
        for name in dict.fromkeys(row[side] for row in table):
            means = np.mean([figures for row, figures in table.items() if row[side] == name], axis=0)
            labels = (name, "all") if side == 0 else ("all", name)
            print(f"| {' | '.join([*labels, *(f'{mean:.1f}%' for mean in means)])} |")


def _figures(family: str, setting: str, times: int, mapper: Mapper | None) -> list[float]:
    kind = EVERY_SETTING[setting]
    counts = REFITTED if kind.loss != "squares" else BY_CELL if kind.missing or kind.weighted else PLAIN
    term, right, wrong = (
        rates(trial, family, setting, times * count, mapper) for trial, count in zip((terms, true, false), counts)
    )
    warns = max(term.get("warns", 0), right["warns"])
    return [term["stranger"], term["x1"], term["(all)"], right["rejects"], wrong["rejects"], warns]


def small() -> dict[str, tuple[float, float, float]]:
    """The bounds allow for the error of so few data sets."""
    term = rates(terms, "dcdd", "unequal levels, heavy tails", 30)
    right, wrong = rates(true, "dcdd", "plain", 100), rates(false, "dcdd", "plain", 10)
    return {
        "null term": (term["stranger"], 1.5, 9),
        "real design": (term["(all)"], 90, 100),
        "true constraints": (right["rejects"], 1, 11),
        "false constraints": (wrong["rejects"], 90, 100),
    }

"""Do two halves of the levels give the same components?"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.streamed import Mapper
from mlinc.analysis.alignment import Reference, agreement, align, lowest_congruence
from mlinc.analysis.answer import Answer
from mlinc.errors import InputError, Notice
from mlinc.fitting.fit import fit
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.fitting.study import Study
from mlinc.table import Table, file_safe
from mlinc.workers import replicates

STREAM = 13
SPLITS_KEPT = 3  # whose loadings are written; more curves than six hide each other in a figure


@dataclass(frozen=True)
class Split:
    """How well two halves agree, and each half's loadings by axis, in the order and the signs of the whole."""

    agreement: Table
    halves: tuple[dict[int, Array], ...]


def split_half(study: Study, solution: Solution, axis: int, splits: int, mapper: Mapper | None) -> Answer:
    results = list(replicates("Fitting halves", partial(_one_split, study, solution, axis), splits, mapper))
    fitted, notices = [result for result in results if isinstance(result, Split)], []
    if len(fitted) < splits:
        reason = next(result for result in results if isinstance(result, str))
        notices.append(
            Notice("split_failed", f"{splits - len(fitted)} of {splits} splits could not be fitted: {reason}")
        )
    if not fitted:
        return Answer(notices=notices)
    table = _summary([split.agreement for split in fitted])
    tables = {"split_half": table, **_loadings(study.problem, solution, fitted[:SPLITS_KEPT])}
    return Answer(tables, notices, [f"Between halves of the data, {lowest_congruence(table)}"])


def _summary(tables: list[Table]) -> Table:
    values = np.array([table["congruence"] for table in tables])
    names = {"mode": tables[0]["mode"], "component": tables[0]["component"]}
    figures = {
        "congruence": values.mean(axis=0),
        "lowest": values.min(axis=0),
        "splits": [len(tables)] * values.shape[1],
    }
    return Table(names | figures)


def _loadings(problem: Problem, solution: Solution, splits: list[Split]) -> dict[str, Table]:
    """Per mode that was not halved, the loadings of each half, one below the other."""
    tables, halves = {}, [half for split in splits for half in split.halves]
    for axis in halves[0]:
        mode, labels = problem.data.modes[axis], list(problem.data.labels[axis])
        split, half = np.divmod(np.repeat(np.arange(len(halves)), len(labels)), 2)
        components = dict(zip(solution.names[axis], np.vstack([loadings[axis] for loadings in halves]).T))
        numbers = Table.labelled({"split": split + 1, "half": half + 1}, components).columns
        tables[f"split_half_{file_safe(mode)}"] = Table.labelled({mode: labels * len(halves)}, numbers)
    return tables


def _one_split(study: Study, solution: Solution, axis: int, number: int) -> Split | str:
    """Each half is prepared and fitted from scratch. The whole only lends the first half its order."""
    order = study.problem.settings.generator(STREAM, number).permutation(study.problem.data.shape[axis])
    try:
        first, second = (study.sample(axis, np.sort(order[half::2])) for half in (0, 1))
        one = align(first, fit(first), Reference.of(study.problem, solution, axis))
        reference = Reference.of(first, one, axis)
        other = align(second, fit(second), reference)
    except InputError as error:
        return f"in a half, {error.message}"
    halves = ({n: matrix for n, matrix in half.loadings.items() if n != axis} for half in (one, other))
    return Split(agreement(second, other, reference), tuple(halves))

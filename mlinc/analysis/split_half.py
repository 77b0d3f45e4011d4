"""Do two halves of the levels give the same components?"""

from functools import partial

import numpy as np

from mlinc.algebra.streamed import Mapper
from mlinc.analysis.alignment import Reference, agreement, align, lowest_congruence
from mlinc.analysis.answer import Answer
from mlinc.errors import InputError, Notice
from mlinc.fitting.fit import fit
from mlinc.fitting.solution import Solution
from mlinc.fitting.study import Study
from mlinc.table import Table
from mlinc.workers import replicates

STREAM = 13


def split_half(study: Study, solution: Solution, axis: int, splits: int, mapper: Mapper | None) -> Answer:
    results = list(replicates("Fitting halves", partial(_one_split, study, solution, axis), splits, mapper))
    tables, notices = [result for result in results if isinstance(result, Table)], []
    if len(tables) < splits:
        reason = next(result for result in results if isinstance(result, str))
        notices.append(
            Notice("split_failed", f"{splits - len(tables)} of {splits} splits could not be fitted: {reason}")
        )
    if not tables:
        return Answer(notices=notices)
    values = np.array([table["congruence"] for table in tables])
    names = {"mode": tables[0]["mode"], "component": tables[0]["component"]}
    figures = {
        "congruence": values.mean(axis=0),
        "lowest": values.min(axis=0),
        "splits": [len(tables)] * values.shape[1],
    }
    table = Table(names | figures)
    return Answer({"split_half": table}, notices, [f"Between halves of the data, {lowest_congruence(table)}"])


def _one_split(study: Study, solution: Solution, axis: int, number: int) -> Table | str:
    """Each half is prepared and fitted from scratch. The whole only lends the first half its order."""
    order = study.problem.settings.generator(STREAM, number).permutation(study.problem.data.shape[axis])
    try:
        first, second = (study.sample(axis, np.sort(order[half::2])) for half in (0, 1))
        reference = Reference.of(first, align(first, fit(first), Reference.of(study.problem, solution, axis)), axis)
        return agreement(second, align(second, fit(second), reference), reference)
    except InputError as error:
        return f"in a half, {error.message}"

"""The known amounts that `analysis.calibrate` names, read and checked before anything is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.labels import match
from mlinc.data.levels import LevelTable
from mlinc.design.read import Tables
from mlinc.errors import InputError, Notice, counted, quoted
from mlinc.fitting.study import Study
from mlinc.job.calibration import Calibrate

KEY = ("analysis", "calibrate")
FEWEST_STANDARDS = 3  # two fix a line, and leave nothing to judge it by


@dataclass(frozen=True, eq=False)
class Standards:
    """`known` is levels × substances, with NaN where the amount is not known."""

    axis: int
    substances: Sequence[str]
    known: Array


def read_standards(spec: Calibrate, study: Study, tables: Tables) -> Standards:
    """A level with no row is unknown, like one whose cells are blank."""
    problem, key = study.problem, (*KEY, "known")
    if not problem.model.has_amounts:
        message = f"analysis.calibrate needs amounts per component, which {problem.model.name} does not give."
        raise InputError(f"{message} Use the model parafac, or remove it.", KEY)
    axis = problem.own_axis(spec.mode, (*KEY, "mode"))
    mode, labels = problem.data.modes[axis], problem.data.labels[axis]
    as_read = study.raw.labels[problem.target.history.sources[axis]]
    whole = LevelTable.whole(tables.sheet(spec.known, key, mode), mode, as_read)
    listed = _listed(whole, mode, labels, as_read)
    values, substances = whole.at(mode, [labels[level] for level in listed]).matrix(blanks=True)
    known = np.full((len(labels), len(substances)), np.nan)
    known[listed] = values
    for substance, column in zip(substances, known.T):
        given = column[~np.isnan(column)]
        if len(given) < FEWEST_STANDARDS or not np.ptp(given):
            raise InputError(
                f"{substance!r} is known for {counted(len(given), 'level')} of {mode} that the fit keeps, but a line "
                f"needs {FEWEST_STANDARDS} or more, with different amounts. Add standards, or remove the column.",
                key,
                whole.sheet.name,
            )
    return Standards(axis, substances, known)


def _listed(table: LevelTable, mode: str, labels: Sequence[str], as_read: Sequence[str]) -> list[int]:
    """The levels that have a row. A row that fits no level, beside a level with no row, may be a slip."""
    rows, sheet = match(labels, table.labels), table.sheet
    if rows.max() < 0:
        message = f"its labels are {quoted(table.labels, 5)}, but those of {mode} are {quoted(labels, 5)}."
        raise InputError(f"{message} Put the same labels in its first column.", sheet.key, sheet.name)
    stray = [label for label, place in zip(table.labels, match(table.labels, as_read)) if place < 0]
    if stray and rows.min() < 0:
        unknown = quoted((label for label, row in zip(labels, rows) if row < 0), 5)
        message = f"{sheet.name}: {quoted(stray, 5)} is no level of {mode}, and is not used; {unknown} has no row."
        sheet.notices.append(Notice("labels", f"{message} If they are the same, spell them alike."))
    return [level for level, row in enumerate(rows) if row >= 0]

"""The cells that Huber's loss has down-weighted most."""

import numpy as np

from mlinc.analysis.answer import Answer
from mlinc.errors import counted
from mlinc.fitting.misfit import compared
from mlinc.fitting.problem import Problem
from mlinc.fitting.robust import TUNING
from mlinc.fitting.solution import Solution
from mlinc.solvers.likelihoods import Huber
from mlinc.table import Table

OUTLYING = 3.5  # robust standard deviations, which normal noise passes in one cell of 2,000


def outlying_cells(problem: Problem, solution: Solution) -> Answer:
    """`outliers.csv`, with the lowest weight first. Any other loss has nothing to say."""
    huber, data = problem.loss.likelihood, problem.data
    if not isinstance(huber, Huber):
        return Answer()
    (values, weights), fitted = problem.loss.as_cells(compared(problem, solution)), solution.fitted()
    shrinkage = huber.shrinkage(values, fitted, weights)
    outlying, counting = shrinkage < TUNING / OUTLYING, weights > 0
    if problem.target.form.symmetric:
        outlying, counting = np.triu(outlying), np.triu(counting)
    order = np.argsort(shrinkage[outlying], kind="stable")
    cells = tuple(index[order] for index in np.nonzero(outlying))
    labels = {mode: [levels[n] for n in index] for mode, levels, index in zip(data.modes, data.labels, cells)}
    columns = {"value": values, "fitted": fitted, "residual": values - fitted, "weight": shrinkage}
    table = Table.labelled(labels, {name: column[cells] for name, column in columns.items()})
    sentence = (
        f"Of {counted(int(counting.sum()), 'cell')}, {len(order):,} lie more than {OUTLYING} robust standard "
        "deviations from the fit, and count for little (outliers.csv)."
    )
    return Answer({"outliers": table}, sentences=[sentence], fit_columns={"huber_threshold": huber.threshold})

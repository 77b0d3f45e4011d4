"""Scores for the new levels of a sparse table, under a sum of outer products.

A level's unlisted cells enter the loss only through the sum of their regressors (Poisson) or the regressors' Gram
matrix (least squares). A few cells of 0 that have the same sum or Gram matrix therefore stand in for them all.
"""

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.sparse import Sparse
from mlinc.analysis.scoring import Scorer


def listed_scores(scorer: Scorer, cells: Sparse) -> Array:
    """`Scorer.scores`, from the listed cells alone."""
    solution, axis, rows = scorer.solution, scorer.axis, []
    others = {other: matrix for other, matrix in solution.loadings.items() if other != axis}
    sums = solution.core * np.prod([matrix.sum(axis=0) for matrix in others.values()], axis=0)
    gram = np.outer(solution.core, solution.core) * np.prod([matrix.T @ matrix for matrix in others.values()], axis=0)
    settings = {each.name: getattr(scorer, each.name) for each in fields(Scorer)}
    ends = np.bincount(cells.cells[axis], minlength=cells.shape[axis]).cumsum()
    for own in np.split(np.argsort(cells.cells[axis], kind="stable"), ends[:-1]):
        listed = solution.core * np.prod([matrix[cells.cells[n][own]] for n, matrix in others.items()], axis=0)
        if scorer.loss.least_squares:
            values, vectors = np.linalg.eigh(gram - listed.T @ listed)
            zeros = (vectors * np.sqrt(values.clip(0))).T
        else:  # in many parts, as the steps give each cell of 0 a curvature that grows with its square
            zeros = np.tile((sums - listed.sum(axis=0)).clip(0) / (len(own) + 1), (len(own) + 1, 1))
        few = _OnFewCells(**settings, given=np.vstack([listed, zeros]).T)
        rows.append(few.of_level(np.pad(cells.values[own], (0, len(zeros))), few.regressors))
    scores, bounded = np.array(rows), list(scorer.nonnegative)
    scores[:, bounded] = scores[:, bounded].clip(0)
    return scores


@dataclass(frozen=True)
class _OnFewCells(Scorer):
    """`given` has the regressors, as components × cells."""

    given: Array = field(kw_only=True)

    @cached_property
    def regressors(self) -> Array:
        return self.given

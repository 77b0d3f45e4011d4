"""Tests of terms where the loss is no plain sum of squares: the model itself is fitted again for each order.

As in `term_statistics`, the data stay where they are, and the term's residuals on the held columns are shuffled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.subspaces import RANK_TOLERANCE
from mlinc.analysis.permutations import lost_share, quick
from mlinc.analysis.terms import ALL, Frame, Hypothesis, span
from mlinc.design.constraint import INTERCEPT


@dataclass(frozen=True, eq=False)
class ByRefits:
    frame: Frame
    hypotheses: Sequence[Hypothesis]

    batch = 1

    def __call__(self, orders: Array) -> Array:
        """Orders × hypotheses: what the model explains over what it leaves."""
        lost = np.array([[self._lost(hypothesis, order) for hypothesis in self.hypotheses] for order in orders])
        return np.asarray((1 - lost) / lost.clip(1e-12))

    def _lost(self, hypothesis: Hypothesis, order: Array) -> float:
        constraint, design = self.frame.constraint, self.frame.constraint.design
        assert design is not None
        own = ~design.of_term(INTERCEPT) if hypothesis.term == ALL else design.of_term(hypothesis.term)
        matrix, held = np.array(design.matrix), span(np.asarray(hypothesis.held), RANK_TOLERANCE)
        added = matrix[:, own] - held @ (held.T @ matrix[:, own])
        matrix[:, own] += added[order] - added
        shuffled = replace(constraint, design=replace(design, matrix=matrix))
        problem = self.frame.problem.with_constraints(lambda _, each: shuffled if each is constraint else each)
        return lost_share(quick(problem))

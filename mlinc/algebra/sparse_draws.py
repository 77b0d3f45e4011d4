"""Random counts around a non-negative sum of outer products, made without visiting the cells that stay 0."""

from collections.abc import Sequence

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.sparse import Sparse

EVENTS_AT_ONCE = 1 << 20
MOST_EVENTS = 50_000_000  # each takes its time, and so many take about ten seconds


def drawn_counts(weights: Array, factors: Sequence[Array], alpha: float, generator: np.random.Generator) -> Sparse:
    """Negative binomial counts with the model's means m and the variances m + α m².

    Each component scatters a Poisson number of events, whose levels are independent. That gives Poisson counts. A
    negative binomial count is the sum of Poisson(log(1 + α m) / α) logarithmic ones (Quenouille, 1949), so with α > 0
    the events are thinned to that rate, and each is given such a size.
    """
    shape = tuple(len(factor) for factor in factors)
    sums = np.array([factor.sum(axis=0) for factor in factors])
    places: Array = np.empty(0, np.int64)
    counts: Array = np.empty(0)
    for r, total in enumerate(generator.poisson(weights * sums.prod(axis=0))):
        for first in range(0, total, EVENTS_AT_ONCE):
            sizes = np.ones(min(EVENTS_AT_ONCE, total - first))
            cells = tuple(generator.choice(len(f), len(sizes), p=f[:, r] / own[r]) for f, own in zip(factors, sums))
            if alpha > 0:
                excess = alpha * Sparse(shape, cells, sizes).model_at_cells(weights, factors)
                kept = generator.random(len(sizes)) * excess < np.log1p(excess)
                sizes *= kept * generator.logseries(np.minimum(excess / (1 + excess), 1 - 1e-15))
            events = np.ravel_multi_index(cells, shape)[sizes > 0]
            places, group = np.unique(np.concatenate([places, events]), return_inverse=True)
            counts = np.bincount(group, np.concatenate([counts, sizes[sizes > 0]]))
    return Sparse(shape, np.unravel_index(places, shape), counts)

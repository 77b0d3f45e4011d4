"""What the model has left: the principal components of its residuals."""

import numpy as np

from mlinc.algebra.products import Array, sum_of_squares
from mlinc.algebra.subspaces import leading
from mlinc.algebra.tensor import Dense
from mlinc.fitting.canonical import leaning
from mlinc.fitting.metrics import Whitening, square_roots, whitened
from mlinc.fitting.misfit import residuals
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Solution
from mlinc.solvers.spaces import Space
from mlinc.table import Table, file_safe


def residual_components(problem: Problem, solution: Solution, count: int) -> dict[str, Table]:
    """Per mode, the leading singular vectors of the unfolded residuals, in the model's metrics."""
    roots = square_roots(problem.metrics)
    if (stand_in := solution.stand_in()) is None:
        tensor = whitened(Dense(np.nan_to_num(residuals(problem, solution))), roots)
    else:
        tensor = Dense(stand_in[1].T)
    names, tables, rows = [f"residual{r + 1}" for r in range(count)], {}, []
    partner: Array | None = None
    for axis in problem.own_axes:
        mode, labels = problem.data.modes[axis], problem.data.labels[axis]
        vectors = leading(tensor, axis, count, exact=True)
        side = Whitening(Space(len(labels), (None,) * count), roots.get(axis))
        lean = leaning(side.backward(vectors), labels) if partner is None else np.einsum("rj,jr->r", partner, vectors)
        vectors = vectors * np.where(lean < 0, -1, 1)
        scores = np.moveaxis(tensor.project({axis: vectors}), axis, 0)
        partner = scores if problem.ways == 2 else None  # the two sides of a matrix take matching signs
        tables[f"residual_loadings_{file_safe(mode)}"] = Table.of_matrix(mode, labels, names, side.backward(vectors))
        for name, squares in zip(names, map(sum_of_squares, scores)):
            shares = {"share_percent": 100 * squares / solution.ss_total}
            shares["residual_percent"] = 100 * squares / max(tensor.squares, 1e-300)
            rows.append({"component": name, "mode": mode, "size": squares**0.5, **shares})
    return tables | {"residual_components": Table.of_rows(rows)}

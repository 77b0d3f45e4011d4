"""TUCKALS (Kroonenberg and de Leeuw, 1980): minimise ‖X − C ×₁ G₁ … ×ₙ Gₙ‖² over a core C and loadings Gₙ.

If all cells weigh the same, the paper's algorithm applies (`tucker_als`). Otherwise core and loadings descend
together (`tucker_weighted`).
"""

from collections.abc import Mapping

from mlinc.algebra.products import Array
from mlinc.solvers.cells import WeightedCells
from mlinc.solvers.driver import Search, Settings
from mlinc.solvers.spaces import Space
from mlinc.solvers.tucker_als import Loadings, fit_complete
from mlinc.solvers.tucker_weighted import fit_weighted


def fit_tucker(
    cells: WeightedCells,
    spaces: Mapping[int, Space],
    settings: Settings,
    start: tuple[Array, Loadings] | None = None,
    unreduced: Loadings | None = None,
) -> tuple[Array, Loadings, Search]:
    """Return the core, the loadings of the modes in `spaces`, and the search.

    A `start` is a core and its loadings. `unreduced` has the bases of other modes, along which
    the core itself is constrained.
    """
    if cells.weights is None:
        core, loadings, found = fit_complete(
            cells.tensor, spaces, settings, start[1] if start else None, unreduced or {}
        )
        if not cells.ridge:
            return core, loadings, found
        # With orthonormal loadings, a ridge leaves them as they are and only shrinks the core.
        return (
            core / (1 + cells.ridge),
            loadings,
            found.rescaled(1 / (1 + cells.ridge), cells.ridge / (1 + cells.ridge)),
        )
    return fit_weighted(cells, spaces, settings, start, unreduced or {})

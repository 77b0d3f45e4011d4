"""One start of each peer, as a function of a seed and an iteration limit that returns the fitted model.

The model is returned unbuilt, so that building it is not timed.
"""

import contextlib
import io
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pyttb
import tensorly
from pyttb.gcp.handles import Objectives
from pyttb.gcp.optimizers import LBFGSB
from tensorly import decomposition

from mlinc.algebra.products import Array

TOLERANCE = 1e-9

Fitted = Callable[[], Array]
Start = Callable[[int, int], Fitted]


def cp(array: Array, rank: int) -> dict[str, Start]:
    mask = ~np.isnan(array) * 1.0 if np.isnan(array).any() else None
    filled = np.nan_to_num(array)
    theirs = pyttb.tensor(filled)

    def with_tensorly(linesearch: bool, seed: int, iterations: int) -> Fitted:
        options = {"init": "random", "random_state": seed, "mask": mask, "linesearch": linesearch}
        return partial(tensorly.cp_to_tensor, decomposition.parafac(filled, rank, iterations, tol=TOLERANCE, **options))

    def with_pyttb(seed: int, iterations: int) -> Fitted:
        generator = np.random.default_rng(seed)
        first = pyttb.ktensor([generator.random((levels, rank)) for levels in array.shape])
        if mask is None:
            return pyttb.cp_als(theirs, rank, TOLERANCE, iterations, init=first, printitn=0)[0].double
        norm = theirs.norm()  # its stopping rule is relative only for a loss above 1
        optimizer = LBFGSB(factr=TOLERANCE / np.finfo(float).eps, pgtol=0, maxiter=iterations)
        model = pyttb.gcp_opt(
            theirs * (1e3 / norm), rank, Objectives.GAUSSIAN, optimizer, first, pyttb.tensor(mask), printitn=0
        )[0]
        return lambda: model.double() * norm / 1e3

    return {
        "TensorLy": partial(with_tensorly, False),
        "TensorLy, line search": partial(with_tensorly, True),
        "pyttb": with_pyttb,
    }


def nonnegative_cp(array: Array, rank: int) -> dict[str, Start]:
    def hals(seed: int, iterations: int) -> Fitted:
        model = decomposition.non_negative_parafac_hals(
            array, rank, iterations, "random", tol=TOLERANCE, random_state=seed
        )
        return partial(tensorly.cp_to_tensor, model)

    return {"TensorLy, HALS": hals}


def tucker(array: Array, ranks: Sequence[int]) -> dict[str, Start]:
    theirs = pyttb.tensor(array)

    def with_tensorly(seed: int, iterations: int) -> Fitted:
        return partial(
            tensorly.tucker_to_tensor, decomposition.tucker(array, ranks, n_iter_max=iterations, tol=TOLERANCE)
        )

    def with_pyttb(seed: int, iterations: int) -> Fitted:
        first = [np.random.default_rng(seed).random(shape) for shape in zip(array.shape, ranks)]
        with contextlib.redirect_stdout(io.StringIO()):
            return pyttb.tucker_als(theirs, ranks, TOLERANCE, iterations, init=first, printitn=0)[0].double

    return {"TensorLy": with_tensorly, "pyttb": with_pyttb}


def harshman(array: Array, rank: int) -> dict[str, Start]:
    """The DEDICOM paper's two-matrix ALS, which replaces the diagonal by its fitted values in each cycle."""

    def start(seed: int, iterations: int) -> Fitted:
        data, last = array.copy(), np.inf
        left = right = np.random.default_rng(seed).standard_normal((len(data), rank))
        for _ in range(iterations):
            relations = np.linalg.pinv(left) @ data @ np.linalg.pinv(right).T
            model = left @ relations @ right.T
            np.fill_diagonal(data, np.diag(model))
            loss = ((data - model) ** 2).sum()
            if abs(last - loss) <= TOLERANCE * loss:
                break
            parts, cores, last = (
                [(data + data.T) / 2, (data - data.T) / 2],
                [(relations + relations.T) / 2, (relations - relations.T) / 2],
                loss,
            )
            right = (np.linalg.pinv(np.vstack([left @ core for core in cores])) @ np.vstack(parts)).T
            left = np.hstack(parts) @ np.linalg.pinv(np.hstack([core @ right.T for core in cores]))
            left, right = np.linalg.qr(left).Q, np.linalg.qr(right).Q
            right = right @ (right.T @ left)  # the same coordinates on both sides
        projector = left @ left.T
        return lambda: projector @ data @ projector

    return {"the paper's ALS": start}


def takane(array: Array, designs: Sequence[Array]) -> dict[str, Start]:
    """Steps 1 to 4 of the DCDD paper, with constraints on the columns."""
    projectors = [design @ np.linalg.pinv(design) for design in designs]

    def start(seed: int, iterations: int) -> Fitted:
        rows, last = np.zeros((len(array), len(designs))), np.inf
        columns = np.random.default_rng(seed).standard_normal((array.shape[1], len(designs)))
        for _ in range(iterations):
            for k, projector in enumerate(projectors):
                rest = array - np.delete(rows, k, 1) @ np.delete(columns, k, 1).T
                scores = rest @ columns[:, k]
                scores /= np.linalg.norm(scores)
                loadings = projector @ (rest.T @ scores)
                rows[:, k], columns[:, k] = scores * np.linalg.norm(loadings), loadings / np.linalg.norm(loadings)
            loss = ((array - rows @ columns.T) ** 2).sum()
            if last - loss <= TOLERANCE * loss:
                break
            last = loss
        return lambda: rows @ columns.T

    return {"the paper's ALS": start}

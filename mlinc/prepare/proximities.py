"""Symmetric tables: their checks, and the step from dissimilarities to scalar products."""

from dataclasses import replace
from functools import partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.storage import unstreamable
from mlinc.algebra.tensor import Dense, Window
from mlinc.data.array import LabelledArray, first_cell
from mlinc.errors import InputError, Notice
from mlinc.prepare.workbench import Workbench

KEY = ("options", "input")


def mirrored(array: LabelledArray) -> LabelledArray:
    """Fill each missing cell from its mirror image."""
    return array.holding(np.where(np.isnan(array.values), array.values.mT, array.values)) if array.incomplete else array


def check_symmetric(array: LabelledArray, kind: str) -> None:
    cells, names = array.tensor, _names(array)
    if cells.cut < len(cells.shape) - 2:
        cells.fold(partial(_check_symmetric, names, kind), [])
    elif isinstance(cells, Dense):
        _check_symmetric(names, kind, cells.values, ())
    else:  # no block holds a cell and its mirror image, so compare X v with X′ v
        probe = np.random.default_rng(0).standard_normal((cells.shape[-1], 1))
        right, left = (cells.project({len(cells.shape) - back: probe}).squeeze(-back) for back in (1, 2))
        if np.abs(right - left).max() > 1e-7 * np.abs(right).max():
            raise InputError(f"the {kind} are not symmetric. Average the two triangles first.", KEY, array.origin.name)


def _names(array: LabelledArray) -> LabelledArray:
    """The labels alone, light enough to send to a worker."""
    return replace(array, cells=Dense(np.empty(0)))


def _check_symmetric(names: LabelledArray, kind: str, block: Array, where: Window) -> list[Array]:
    if (block == block.mT).all():
        return []
    size = np.fmax.reduce(np.abs(block), axis=(-2, -1), keepdims=True)
    if (uneven := np.abs(block - block.mT) > 1e-6 * size).any():
        local = tuple(first_cell(uneven))
        raise names.cell_error(
            first_cell(uneven, where),
            f"is {block[local]:g}, but its mirror image is {block.mT[local]:g}, and {kind} must be symmetric. "
            "Correct it, leave one triangle blank, or add the preprocess step symmetrize.",
        )
    return []


def _on_diagonal(block: Array, where: Window, levels: int) -> Array:
    index = np.arange(levels)
    return np.asarray(index[where[-2], None] == index[where[-1]])


def _survey(names: LabelledArray, negatives: bool, block: Array, where: Window) -> list[Array]:
    """Sums and counts of the diagonal and of the other cells."""
    diagonal = _on_diagonal(block, where, len(names.labels[-1]))
    if not negatives and (negative := (block < 0) & ~diagonal).any():
        fault = f"is {block[negative][0]:g}, but a dissimilarity cannot be negative."
        remedy = "Correct it, add a constant with the preprocess step add, or set options.input."
        raise names.cell_error(first_cell(negative, where), f"{fault} {remedy}")
    own, seen = block[..., diagonal], ~np.isnan(block)
    sums = np.array([np.nansum(own), np.sum(block, where=seen), (~np.isnan(own)).sum(), seen.sum()])
    return [sums - [0, sums[0], 0, sums[2]]]


def as_scalar_products(bench: Workbench, kind: str) -> tuple[Array, ...] | None:
    """Check a symmetric input and convert it. Return the missing pairs of dissimilarities."""
    check_symmetric(bench.array, kind.replace("_", " "))
    return None if kind == "scalar_products" else to_scalar_products(bench, kind)


def to_scalar_products(bench: Workbench, kind: str) -> tuple[Array, ...] | None:
    """Replace the array by −½ J D² J, and return the pairs that were missing, each once.

    Similarities become D by subtraction from the matrix's greatest. A missing pair starts at its matrix's
    mean square; the solver then fits it.
    """
    array = bench.array
    ways, levels = len(array.shape), array.shape[-1]
    (sums,) = array.tensor.fold(partial(_survey, _names(array), kind == "similarities"), [None])
    _compare_diagonal(bench, kind, sums[0] / max(sums[2], 1), sums[1] / max(sums[3], 1), seen=sums[2] > 0)
    if kind == "similarities":
        if array.in_memory:
            bench.replace_values(_reversed(array.values, ()))
        elif array.tensor.cut < ways - 2:
            bench.apply(_reversed)
        else:
            raise unstreamable(KEY)
    bench.apply(partial(_halved_squares, levels))
    pairs = None
    if bench.array.incomplete:
        values = bench.array.values
        pairs = np.nonzero(np.triu(np.isnan(values)))
        mean = np.nansum(values, (-2, -1), keepdims=True) / ((~np.isnan(values)).sum((-2, -1), keepdims=True) - levels)
        bench.replace_values(np.where(np.isnan(values), mean, values))
    bench.centred, bench.removed = set(), []
    bench.center(ways - 2, KEY)
    bench.center(ways - 1, KEY)
    return pairs


def _compare_diagonal(bench: Workbench, kind: str, own: float, other: float, *, seen: bool) -> None:
    name = bench.array.origin.name
    if kind == "dissimilarities" and own > other:
        raise InputError(
            f"the data look like similarities: the diagonal averages {own:.3g} and the other cells {other:.3g}. "
            "Say so under options.input, or blank the diagonal if they are dissimilarities after all.",
            KEY,
            name,
        )
    if kind == "dissimilarities" and own > 0:
        message = f"The diagonal of {name} is not all 0. An object does not differ from itself, so it is taken as 0."
        bench.array = bench.array.noting(Notice("diagonal", message))
    if kind == "similarities" and seen and own < other:
        message = f"The diagonal of {name} is lower than its other cells, as in dissimilarities. Check options.input."
        bench.array = bench.array.noting(Notice("diagonal", message))


def _reversed(block: Array, where: Window) -> Array:
    return np.asarray(np.fmax.reduce(block, axis=(-2, -1), keepdims=True) - block)


def _halved_squares(levels: int, block: Array, where: Window) -> Array:
    squares: Array = -0.5 * block**2
    squares[..., _on_diagonal(block, where, levels)] = 0
    return squares

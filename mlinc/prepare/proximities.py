"""Symmetric tables: their checks, and the step from dissimilarities to scalar products."""

from dataclasses import replace
from functools import partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.storage import unstreamable
from mlinc.algebra.tensor import Dense, Window
from mlinc.data.array import LabelledArray, first_cell
from mlinc.errors import InputError
from mlinc.prepare.standardising import subtract_mean
from mlinc.prepare.workbench import Workbench

KEY = ("options", "input")
RANGES = "statistic_ranges"  # of each table's ratings, the lowest and the highest, for fitting an additive constant


def mirrored(array: LabelledArray) -> LabelledArray:
    """Fill each missing cell from its mirror image."""
    return array.holding(np.where(np.isnan(array.values), array.values.mT, array.values)) if array.incomplete else array


def check_symmetric(array: LabelledArray, kind: str) -> None:
    cells, names = array.tensor, _names(array)
    if cells.cut < len(cells.shape) - 2:
        cells.fold(partial(_check_symmetric, names, kind), [])
    elif cells.in_memory:
        _check_symmetric(names, kind, array.values, ())
    else:  # no block holds a cell and its mirror image, so compare X v with X′ v
        probe = np.random.default_rng(0).standard_normal((cells.shape[-1], 1))
        right, left = (cells.project({len(cells.shape) - back: probe}).squeeze(-back) for back in (1, 2))
        if np.abs(right - left).max() > 1e-7 * np.abs(right).max():
            raise InputError(f"the {kind} are not symmetric. Average the two triangles first.", KEY, array.origin.name)


def _names(array: LabelledArray) -> LabelledArray:
    """The labels alone, light enough to send to a worker."""
    return replace(array, cells=Dense(np.empty(0)), tables=())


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


def as_scalar_products(bench: Workbench, kind: str, *, constant: bool = False) -> tuple[Array, ...] | None:
    """Check a symmetric input and convert it. Return the missing pairs of dissimilarities.

    If an additive `constant` is to be fitted, the dissimilarities may be negative.
    """
    check_symmetric(bench.array, kind.replace("_", " "))
    return None if kind == "scalar_products" else to_scalar_products(bench, kind, constant)


def to_scalar_products(bench: Workbench, kind: str, constant: bool) -> tuple[Array, ...] | None:
    """Replace the array by −½ J D² J (Torgerson, 1952), and return the pairs that were missing, each once.

    Similarities become D by subtraction from the matrix's greatest. A missing pair starts at its matrix's
    mean square; the solver then fits it.
    """
    if bench.deciding or bench.fresh is not None:
        _compare_diagonal(bench, kind)
    if kind == "similarities":
        _reverse(bench)
    if not bench.form.ignore_diagonal:
        bench.ignore_diagonal()
    if constant:
        _shift_to_zero(bench)
    bench.form = replace(bench.form, ignore_diagonal=False)  # it is 0 now, and that of scalar products counts
    bench.apply(partial(_halved_squares, bench.names), *bench.indices)
    bench.change_unit()
    pairs = None
    if bench.array.incomplete:  # held-out pairs are among them, so this is the one place that fills their cells
        pairs = np.nonzero(np.triu(np.isnan(bench.array.values)))
        bench.array = bench.array.holding(_completed(bench.array.values))
    subtract_mean(bench, (bench.ways - 2,), KEY)
    subtract_mean(bench, (bench.ways - 1,), KEY)
    return pairs


def _shift_to_zero(bench: Workbench) -> None:
    key = ("options", "additive_constant")
    if bench.fresh is not None:
        message = "a new subject cannot be scored from its data, since its additive constant is fitted with the map."
        raise InputError(f"{message} Fit again with that subject.", key)
    bench.array.cells.require_in_memory(key)
    pairs = bench.array.values[..., ~np.eye(bench.array.shape[-1], dtype=bool)]
    lowest, highest = np.fmin.reduce(pairs, axis=-1), np.fmax.reduce(pairs, axis=-1)
    bench.statistics[RANGES] = np.array([lowest, highest]).reshape(2, -1)
    bench.apply(np.subtract, np.minimum(lowest, 0)[..., None, None])


def _completed(tables: Array) -> Array:
    """Each missing cell gets the mean of the other cells off the diagonal of its table."""
    pairs = (~np.isnan(tables)).sum((-2, -1), keepdims=True) - tables.shape[-1]
    return np.where(np.isnan(tables), np.nansum(tables, (-2, -1), keepdims=True) / pairs.clip(1), tables)


def _reverse(bench: Workbench) -> None:
    array = bench.array
    if array.in_memory:
        bench.apply(_subtracted_from, np.fmax.reduce(array.values, axis=(-2, -1), keepdims=True))
    elif array.tensor.cut < bench.ways - 2:
        bench.array = replace(array, cells=array.tensor.mapped(_reversed))
    else:
        raise unstreamable(KEY)


def _subtracted_from(cells: Array, greatest: Array) -> Array:
    return np.asarray((greatest - cells).clip(0))  # only a held-out cell can exceed the greatest


def _reversed(block: Array, where: Window) -> Array:
    return _subtracted_from(block, block.max(axis=(-2, -1), keepdims=True))


def _halved_squares(names: LabelledArray, cells: Array, *indices: Array) -> Array:
    if (negative := cells < 0).any():
        fault = f"is {cells[negative][0]:g}, but a dissimilarity cannot be negative."
        remedy = "Correct it, set options.input, or add a constant: options.additive_constant, or the step add."
        cell = [int(np.broadcast_to(index, cells.shape)[negative][0]) for index in indices]
        raise names.cell_error(cell, f"{fault} {remedy}")
    return np.asarray(-0.5 * cells**2)


def _compare_diagonal(bench: Workbench, kind: str) -> None:
    """The diagonal tells similarities from dissimilarities. Of the latter, only the data as read still have it."""
    array = bench.array
    if kind == "dissimilarities":
        if array.modes != bench.raw.modes:  # profile_distances made them
            return
        array = bench.as_read().array if bench.deciding else bench.raw
    ((own, other, on_diagonal, off_diagonal),) = array.tensor.fold(partial(_survey, array.shape[-1]), [None])
    own, other, name = own / max(on_diagonal, 1), other / max(off_diagonal, 1), array.origin.name
    if kind == "dissimilarities" and own > max(other, 0):
        raise InputError(
            f"the data look like similarities: the diagonal averages {own:.3g} and the other cells {other:.3g}. "
            "Say so under options.input, or blank the diagonal if they are dissimilarities after all.",
            KEY,
            name,
        )
    if kind == "dissimilarities" and own > 0:
        message = f"The diagonal of {name} is not all 0. An object does not differ from itself, so it is taken as 0."
        bench.warn("diagonal", message)
    if kind == "similarities" and on_diagonal and own < other:
        message = f"The diagonal of {name} is lower than its other cells, as in dissimilarities. Check options.input."
        bench.warn("diagonal", message)


def _survey(levels: int, block: Array, where: Window) -> list[Array]:
    """The sums of the diagonal and of the other cells, and then their counts."""
    index = np.arange(levels)
    own, seen = block[..., index[where[-2], None] == index[where[-1]]], ~np.isnan(block)
    sums = np.array([np.nansum(own), np.sum(block, where=seen), (~np.isnan(own)).sum(), seen.sum()])
    return [sums - [0, sums[0], 0, sums[2]]]

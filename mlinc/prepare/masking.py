"""The steps that make cells missing, and that give missing cells a value: `mask` and `fill`."""

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.array import existing_rows
from mlinc.errors import InputError, Key, counted, dotted
from mlinc.prepare.conditions import cells_where
from mlinc.prepare.empty import unobserved
from mlinc.prepare.workbench import Workbench


def mask(bench: Workbench, condition: str, key: Key) -> None:
    """In a symmetric table, a cell takes its mirror image with it."""
    values, before = bench.array.values, bench.array.missing
    if bench.held:
        values = np.where(bench.held.cells, bench.held.values, values)
    masked = cells_where(bench, condition, key, values)
    if bench.form.ignore_diagonal:
        masked = masked & ~np.eye(values.shape[-1], dtype=bool)
    if bench.form.symmetric:
        masked = masked | masked.mT
    if not masked.any():
        bench.warn("no_match", f"{dotted(key)} matches no cell, so it masks nothing. Check it.")
    bench.apply(_masked, masked)
    bench.missing = bench.array.missing
    if bench.deciding and not bench.observed(tuple(range(bench.ways)), key).any():
        raise InputError(f"{dotted(key)} leaves no observed cell. It says which cells to hide; correct it.", key)
    if number := bench.missing - before:
        bench.zero_sums.clear()
    bench.tell(key, f"masked where {condition} ({counted(number, 'cell')})", masked=number)


def _masked(cells: Array, masked: Array) -> Array:
    return np.where(masked, np.nan, cells)


def fill(bench: Workbench, value: float, key: Key) -> None:
    """A held-out cell stays missing, and a filled one is no observation to test a fit on."""
    array, number = bench.array, bench.array.missing
    gaps = np.isnan(array.values) if number else np.zeros((), dtype=bool)
    if number and bench.form.ragged:  # a row that a slice lacks is not there to be filled
        gaps &= existing_rows(bench.as_read().array)[..., None]
        number = int(gaps.sum())
    words = f"completed with {value:g} in its {counted(number, 'missing cell')}"
    for axis in range(bench.ways - bench.form.paired):
        if empty := int(unobserved(bench, axis).sum()):
            words += f", which made up all of {counted(empty, 'level')} of {array.modes[axis]}"
    if number:
        bench.replace_values(np.where(gaps, value, array.values))
    else:
        bench.warn("no_match", f"{dotted(key)} finds no missing cell, so it fills nothing. Check it.")
    if number and value:
        bench.zero_sums.clear()
    bench.missing = 0
    bench.tell(key, words, filled=number)

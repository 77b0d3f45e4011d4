"""Levels that are the sum or the mean of the others, found by arithmetic."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.array import LabelledArray, LevelNotice
from mlinc.data.labels import as_list
from mlinc.errors import Notice

PROBES = 200  # fibres that are looked at first; only a level that passes on them is checked on all
PROBED_CELLS = 20_000
SUMMARIES = 4  # rows such as total, mean, SD and n that may stand together at either end
MOST_CHANCE = 1e-4  # that an ordinary level agrees as closely; one that is called a total needs less evidence

_NAME = re.compile(r"(?:grand |sub|row |col(?:umn)? )?(?:totals?|sum|mean|average)|all|overall|avg", re.IGNORECASE)
_SUBTOTAL = re.compile(r"\b(?:sub)?(?:totals?|sum)\b", re.IGNORECASE)
_PLAINLY = ("total", "totals", "sum", "grand total", "mean", "average")


def summary_notices(array: LabelledArray, axes: int, *, arithmetic: bool) -> Iterator[Notice]:
    """For each of the first `axes` modes. Without `arithmetic`, only a last level's name is looked at."""
    for axis, (mode, levels) in enumerate(list(zip(array.modes, array.labels))[:axes]):
        if found := arithmetic and (_summary if array.in_memory else _listed_sum)(array, axis):
            level, kind = found
            message = f"{mode} {levels[level]!r} is the {kind}, but is fitted like one of them."
            place = array.origin.of_level(axis, level)
            remedy = f"{_removal(array, mode, levels[level])}, and do likewise with any other summary beside it."
            yield LevelNotice("totals", f"{place}: {message} {remedy}", mode, levels[level])
        elif levels[-1].lower() in _PLAINLY:
            message = f"{mode} {levels[-1]!r} is fitted like any other level. If it sums up the rest, remove it."
            yield LevelNotice("labels", message, mode, levels[-1])


def _removal(array: LabelledArray, mode: str, label: str) -> str:
    if mode in array.detected.get("header_modes", ()):
        return f"Add `ignore: {as_list([label])}` under data"
    return f"Put `drop: {{{as_list([mode])[1:-1]}: {as_list([label])}}}` first under preprocess"


def _listed_sum(array: LabelledArray, axis: int) -> tuple[int, str] | None:
    """In a sparse array, a level that holds half of the total and leaves 0 when the others are taken from it."""
    cells = array.cells
    if not cells.sparse:
        return None
    sums = cells.sums(tuple(n for n in range(len(cells.shape)) if n != axis), [np.positive])[0].ravel()
    level = int(np.abs(2 * sums - sums.sum()).argmin())
    if np.count_nonzero(sums) < 3 or not np.isclose(2 * sums[level], sums.sum(), 1e-7, 0):
        return None
    signs = np.where(np.arange(len(sums)) == level, 1.0, -1.0)
    balanced = cells.shrink(axis, signs[:, None]).squares < 1e-14 * cells.squares
    return (level, "sum of the other levels") if balanced else None


def _summary(array: LabelledArray, axis: int) -> tuple[int, str] | None:
    cube, size = np.moveaxis(array.values, axis, 0), array.shape[axis]
    count = cube.size // size
    if size < 3 or count < 2:
        return None
    probes = np.linspace(0, count - 1, min(count, PROBES, max(8, PROBED_CELLS // size))).round().astype(int)
    fibres = np.moveaxis(cube, 0, -1)[np.unravel_index(probes, cube.shape[1:])].T  # levels × probes
    if not np.nanmax(np.abs(np.nan_to_num(fibres))) < 1e150:
        return None
    finest, labels = _last_digit(fibres), array.labels[axis]
    for level, others, kind in chain(_candidates(fibres, finest), _subtotals(labels)):
        named = bool(_NAME.fullmatch(labels[level]) or _SUBTOTAL.search(labels[level]))
        rest, unit = others[others != level], _unit(fibres[level], kind, finest)
        if len(rest) < (2 if kind == "sum" or named else 3):
            continue
        chance = _chance(fibres[level], fibres[rest], kind, unit)
        if chance < (0.05 if named else MOST_CHANCE) and _agrees(cube[level], cube[rest], kind, unit).all():
            some = f"{labels[rest[0]]!r} to {labels[rest[-1]]!r}"
            return level, f"{kind} of {'the other levels' if len(rest) == size - 1 else some}"
    return None


def _subtotals(labels: Sequence[str]) -> Iterator[tuple[int, Array, str]]:
    """Levels with names such as `North total`, each with the levels since the last one like it."""
    if not any(map("\n".join(labels).lower().count, ("total", "sum"))):  # quicker than a search of each label
        return
    ends = [level for level, label in enumerate(labels) if _SUBTOTAL.search(label)]
    for before, level in pairwise([-1, *ends]):
        yield level, np.arange(before + 1, level), "sum"


def _unit(level: Array, kind: str, finest: float) -> float:
    """A mean may be written with fewer digits than the data."""
    return max(finest, _last_digit(level)) if kind == "mean" else finest


def _last_digit(values: Array) -> float:
    """The unit to which the values were rounded."""
    values = values[np.isfinite(values)][:2000]
    return next((10.0**-n for n in range(9) if np.abs(np.round(values, n) - values).max(initial=0) < 1e-10), 0.0)


def _candidates(fibres: Array, unit: float) -> Iterator[tuple[int, Array, str]]:
    """Levels to try, each with the levels that it may sum up: any level as a sum, and those at the ends as either."""
    size, known = len(fibres), np.nan_to_num(fibres)
    given = ~np.isnan(fibres)
    totals, counts = known.sum(axis=0), given.sum(axis=0)
    near = np.abs(2 * known - totals) <= _tolerance(size, "sum", unit, totals)
    for level in np.flatnonzero((near | ~given).all(axis=1) & known.any(axis=1))[:3].tolist():
        yield level, np.arange(size), "sum"
    for count in range(1, min(SUMMARIES, size - 2) + 1):
        for ends, others in (range(size - count, size), slice(size - count)), (range(count), slice(count, size)):
            sums, seen = totals - known[ends].sum(axis=0), np.maximum(counts - given[ends].sum(axis=0), 1)
            for kind, value in ("sum", sums), ("mean", sums / seen):
                for level in ends:
                    tolerance = _tolerance(size, kind, _unit(fibres[level], kind, unit), value)
                    if ((np.abs(known[level] - value) <= tolerance) | ~given[level]).all():
                        yield level, np.arange(size)[others], kind


def _tolerance(count: int, kind: str, unit: float, value: Array) -> Array:
    """Whole numbers add up exactly. The roundings of others add up like a random walk."""
    rounding = unit * (0.75 if kind == "mean" else 0 if unit == 1 else 0.5 + np.sqrt(count))
    return np.asarray(rounding + 1e-7 * np.abs(value))


def _agrees(level: Array, others: Array, kind: str, unit: float) -> Array:
    counts, sums = (~np.isnan(others)).sum(axis=0), np.nansum(others, axis=0)
    value = sums if kind == "sum" else sums / np.maximum(counts, 1)
    return np.asarray(
        (np.abs(level - value) <= _tolerance(len(others), kind, unit, value)) | np.isnan(level) | (counts == 0)
    )


def _chance(level: Array, others: Array, kind: str, unit: float) -> float:
    """Roughly the chance that a level like the others would agree as closely in every fibre; 1 if it does not agree."""
    seen = ~np.isnan(level) & ((~np.isnan(others)).sum(axis=0) > 1)
    level, others = level[seen], others[:, seen]
    if len(level) < 2 or (kind == "mean" and not np.ptp(level)) or not _agrees(level, others, kind, unit).all():
        return 1.0
    width = np.maximum(2 * _tolerance(len(others), kind, unit, level), unit)
    spread = np.fmax(np.nanmax(others, axis=0), level) - np.fmin(np.nanmin(others, axis=0), level)
    as_close = (np.abs(others - level) <= width / 2).mean(axis=0)
    if (as_close > 0.5).mean() > 0.8:  # it is like most of the others, as in a table of mostly zeros
        return 1.0
    return float(np.prod(np.maximum(as_close, width / np.maximum(spread + width, 1e-300))))

"""What a table's columns are for: which name the modes, which describe their levels, and which are measurements."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.numbers import is_number

MOST_NUMERIC_KEYS = 4
# The least share of the combinations of labels that must have a row. Visits that were missed leave a third or so;
# a measurement mistaken for a mode leaves less. Words cannot be measurements, and lists of species are far emptier.
FILL_OF_NUMBERS, FILL_OF_WORDS = 0.25, 0.001

IDENTIFIER = "id|no|nr|subj|subject|sample|participant|respondent|person|patient|judge|assessor|site|plot|batch|case"
OCCASION = "time|day|week|month|year|visit|wave|session|trial|step|run|rep|replicate|item|wavelength|emission|nm"
SPREAD = "se|sd|sem|stdev|stderr"
_TRAIT = "sex|gender|age|group|treatment|condition|class|block|cohort|lat|latitude|lon|longitude"


@dataclass(frozen=True, eq=False)
class Column:
    """`values` has a float per row: the number, or a code for a word. A blank is NaN."""

    name: str
    values: Array
    numeric: bool
    words: Sequence[str] = ()  # by their codes

    @cached_property
    def codes(self) -> Array:
        return np.asarray(np.unique(self.values, return_inverse=True)[1])

    @cached_property
    def levels(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def complete(self) -> bool:
        return bool(np.isfinite(self.values).all())

    @cached_property
    def whole(self) -> bool:
        return self.complete and bool((self.values == np.round(self.values)).all())

    def is_called(self, *patterns: str) -> bool:
        """Whether its name is one of these words, or ends in `_id`, if `id` is among them."""
        words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+|\d+", self.name)
        wanted = words[-1:] if words and words[-1].lower() in ("id", "no", "nr") else ["".join(words)]
        return any(re.fullmatch(pattern, "".join(wanted), re.IGNORECASE) for pattern in patterns)


@dataclass(frozen=True)
class Roles:
    keys: list[Column]  # which name the modes; none if the rows have no labels
    attributes: list[Column]
    measurements: list[Column]
    repeated: bool  # some rows have the same labels


def roles_of(columns: Sequence[Column]) -> Roles:
    columns = _value_last(columns)
    keys = _keys(columns)
    keys = [] if _are_classes(keys) else keys
    rest = [column for column in columns if column not in keys]
    repeated = bool(keys) and not _is_unique(keys)
    numbers = [column for column in rest if column.numeric and (column.name or column is not columns[0])]
    # Attributes stand before or after the measurements. Among them, a rare species may well depend on the site alone.
    while len(numbers) > 1 and _is_attribute(numbers[0], keys, columns):
        numbers.pop(0)
    while 1 < len(numbers) <= 12 and _is_determined(numbers[-1], keys):
        numbers.pop()
    return Roles(keys, [column for column in rest if column not in numbers], numbers, repeated)


def _value_last(columns: Sequence[Column]) -> Sequence[Column]:
    """A long table may begin with its measurement, before columns that are fully crossed and so must be labels."""
    if len(columns) < 3:
        return columns
    first, *rest = columns
    if not first.numeric or first.whole or all(column.numeric for column in rest):
        return columns
    crossed = all(column.complete and column.levels > 1 for column in rest) and _is_unique(rest) and fill(rest) > 0.9
    return [*rest, first] if crossed else columns


def _are_classes(keys: Sequence[Column]) -> bool:
    """Whether they only sort many unnamed rows into a few classes, such as sex, whose means would hide the data."""
    if not keys or any(key.is_called(IDENTIFIER) for key in keys):
        return False
    return len(keys[0].values) >= 6 * _combinations(keys) and _combinations(keys) <= 6


def _groups(columns: Sequence[Column]) -> Array:
    """A code per row for its combination of these columns' levels."""
    codes = columns[0].codes
    for column in columns[1:]:
        codes = np.unique(codes * column.levels + column.codes, return_inverse=True)[1]
    return codes


def _combinations(columns: Sequence[Column]) -> int:
    return int(_groups(columns).max()) + 1


def _is_unique(keys: Sequence[Column]) -> bool:
    return bool(keys) and _combinations(keys) == len(keys[0].values)


def fill(keys: Sequence[Column]) -> float:
    """The share of all combinations of levels that have a row."""
    return _combinations(keys) / prod(key.levels for key in keys)


def _determines(key: Column, column: Column) -> bool:
    return key.levels >= column.levels and _combinations([key, column]) == key.levels


def _is_determined(column: Column, keys: Sequence[Column]) -> bool:
    """Whether it varies, but never within a level of a key whose levels have two rows or more, by and large."""
    return column.levels > 1 and any(1.4 * key.levels <= len(key.values) and _determines(key, column) for key in keys)


def _is_attribute(column: Column, keys: Sequence[Column], columns: Sequence[Column]) -> bool:
    """With a row per level, the identifier determines everything, so only a column's name or place can tell."""
    if _is_determined(column, keys):
        return bool(np.count_nonzero(column.values) > len(column.values) / 4 or len(columns) <= 20)
    later = columns[columns.index(column) + 1 :]
    last_word = max((place for place, other in enumerate(later) if not other.numeric and other.complete), default=-1)
    leads_words = 0 <= last_word < (len(later) - 1) / 2
    if all(other.is_called(SPREAD) for other in later if other.numeric):
        return False
    return leads_words or (len(keys) <= 1 and column.is_called(IDENTIFIER, OCCASION, _TRAIT))


def _could_identify(column: Column) -> bool:
    """A measurement whose values all differ determines every other column too, but identifies nothing."""
    counts = column.whole and bool((np.diff(column.values) == 1).all())
    return counts or column.is_called(IDENTIFIER) or (column.whole and 2 * column.levels <= len(column.values))


def _keys(columns: Sequence[Column]) -> list[Column]:
    """The first columns that tell the rows apart. Numbers count only if they behave like labels."""
    last_number = next((column for column in reversed(columns) if column.numeric), None)
    usable = [column for column in columns if column.complete and column is not last_number and column.levels > 1]
    if len(usable) > 1 and not usable[0].name and usable[0].numeric and _is_unique(usable[:1]):
        others = _keys([column for column in columns if column is not usable[0]])  # row numbers, as R writes them
        if _is_unique(others) and (len(others) > 1 or not others[0].numeric):
            return others
    refused: list[Column] = []
    while True:
        keys = _crossed([column for column in usable if column not in refused], MOST_NUMERIC_KEYS - len(refused))
        doubtful = [key for key in keys if key.numeric and not _behaves_like_labels(key, keys, columns)]
        if not doubtful:
            return keys
        refused.append(doubtful[-1])


def _crossed(columns: Sequence[Column], most_numbers: int) -> list[Column]:
    """Take columns in turn, until they tell the rows apart. Of two that are nested, the finer is the key."""
    keys: list[Column] = []
    for column in columns:
        if _is_unique(keys):
            break
        if column.numeric and sum(key.numeric for key in keys) >= most_numbers:
            continue
        if any(_determines(key, column) for key in keys):
            continue
        trial = [*(key for key in keys if not _determines(column, key)), column]
        if column.numeric and len(trial) <= len(keys) and not _could_identify(column):
            most_numbers -= 1
        elif fill(trial) >= FILL_OF_WORDS or len(trial) <= 2:
            keys = trial
    return keys


def _behaves_like_labels(column: Column, keys: Sequence[Column], columns: Sequence[Column]) -> bool:
    others = [key for key in keys if key is not column]
    named = not column.name or column.is_called(IDENTIFIER, OCCASION)
    if not others:
        steps = np.diff(column.values)
        spectra = all(is_number(other.name) for other in columns[1:3])
        regular = column.whole or spectra or (len(steps) >= 10 and np.allclose(steps, steps[0], rtol=0.05))
        ordered = regular and ((steps > 0).all() or (steps < 0).all())
        first = next(other for other in columns if other.numeric)
        return bool(column is first and (ordered or column.is_called(IDENTIFIER) or (named and _is_unique(keys))))
    if column.is_called(IDENTIFIER) or (column.whole and _is_paired_with(column, others)):
        return True
    if fill(keys) < FILL_OF_NUMBERS * fill(others):
        return False
    words = [key for key in others if not key.numeric]
    leads_words = any(columns.index(key) > columns.index(column) for key in words) and column.whole
    balanced = fill(keys) > 0.9 and np.ptp(np.bincount(_groups(keys))) == 0
    return named or leads_words or balanced or (_is_unique(keys) and _is_no_accident(column, others))


def _is_paired_with(column: Column, others: Sequence[Column]) -> bool:
    """Whether it and another column list the two ends of a network's edges, which leave most pairs out."""
    shared = (len(np.intersect1d(column.values, other.values)) for other in others if other.numeric)
    return (
        _is_unique([column, *others]) and column.is_called("from|to|source|target|i|j") and max(shared, default=0) > 1
    )


def _is_no_accident(column: Column, others: Sequence[Column]) -> bool:
    """Whether a measurement would hardly tell apart the rows of each combination of the other keys, as this does.

    Either it is in order within each, as ages and wavelengths are listed, or chance would have repeated many values.
    """
    groups = _groups(others)
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    steps = np.diff(column.values[order])[np.diff(groups[order]) == 0]
    in_order = len(steps) >= 8 and ((steps > 0).all() or (steps < 0).all())  # by chance, once in 128 or less
    repeats = (sizes * (sizes - 1) / 2).sum() / column.levels
    return bool(in_order or repeats > 7)  # none of 7 expected repeats: once in 1,000

"""What each column of a wide table is: the labels of a mode, a measurement, or an attribute."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from mlinc.data.labels import as_list, match, name_words, seem_swapped
from mlinc.data.margins import HEAD, is_monotonic
from mlinc.data.numbers import is_number
from mlinc.data.sheet import Sheet
from mlinc.errors import InputError, Key, dotted, quoted, suggestion
from mlinc.job.reading import Data

KEY = ("data",)

# Names that no measurement has, unlike `age` or `depth`.
_IDENTIFIER = re.compile(
    r"(?:subject|subj|sample|participant|respondent|person|patient|judge|site|plot|case)(?: (?:no|nr|number))?"
    r"|(?:.* )?id|index|year|wavelength|wavenumber"
)
LEAST_COUNTED = 10  # rows that a column must count through before that is unlikely of a measurement


@dataclass(frozen=True)
class Roles:
    """Modes go by their place in the job. A mode whose column is None has a level per row, numbered."""

    columns: dict[int, int | None]  # the label column of each mode that runs down the table
    header_modes: list[int]  # the mode of each row of the header
    guessed: list[int]  # the label columns that were taken by position
    candidates: list[int]  # the measurements, and any columns of text among them
    aside: list[int]  # the columns that the job or the file declares to be no measurements


def find_roles(sheet: Sheet, modes: Sequence[str], data: Data, in_use: Collection[str]) -> Roles:
    """Names beat positions: only a mode that the file does not name is given the first place that is left."""
    header, declared = sheet.header, sheet.grid.declared
    count = len(modes) - len(sheet.heading.levels)
    _check_size(sheet, modes, data, count)
    chosen = _listed(sheet, data.columns, (*KEY, "columns")) if data.columns else None
    aside = _listed(sheet, data.ignore or [], (*KEY, "ignore"))
    aside |= {n for n in match([name for name in in_use if match([name], modes)[0] < 0], header).tolist() if n >= 0}
    rows = _named_rows(sheet, modes, count) if data.modes else {}
    named = {} if data.labels is False else _named_columns(sheet, modes, data, rows, aside)
    unnamed = [axis for axis in range(len(modes)) if axis not in named and axis not in rows.values()]
    down, across = unnamed[: count - len(named)], iter(unnamed[count - len(named) :])
    header_modes = [rows[row] if row in rows else next(across) for row in range(len(sheet.heading.levels))]
    free = [n for n in range(len(header)) if n not in named.values() and n not in (chosen or ())]
    spare = _spare_columns(sheet, data, [*named.values()], free, aside, len(down))
    columns: dict[int, int | None] = dict(sorted({**named, **dict(zip(down, spare))}.items()))
    own = [(modes[axis], header[n]) for axis, n in zip(down, spare) if n is not None]
    own += [(modes[axis], name) for axis, name in zip(header_modes, corner_names(sheet, count))]
    if data.modes and (named or rows or seem_swapped(own)):
        _warn_of_other_names(sheet, [(mode, name) for mode, name in own if name and match([name], modes)[0] < 0])
    if spare == [None] and data.labels is None and not chosen and 0 not in aside:
        _warn_of_row_numbers(sheet)
    row_numbers = [] if header[0] or (chosen and 0 in chosen) else [0]  # as R and pandas write them
    taken = {*columns.values(), *row_numbers, *sheet.heading.echoes}
    rest = [n for n in range(len(header)) if n not in taken]
    aside |= set(range(declared.index_columns if declared else 0))
    aside |= {n for n in rest if (n not in chosen if chosen else sheet.categories(n) is not None)}
    guessed = [n for n in spare if n is not None]
    return Roles(columns, header_modes, guessed, [n for n in rest if n not in aside], [n for n in rest if n in aside])


def _check_size(sheet: Sheet, modes: Sequence[str], data: Data, count: int) -> None:
    header, rows = sheet.header, len(sheet.heading.levels)
    if count < 1:
        raise sheet.error(
            sheet.header_line,
            f"the header has {rows} rows, each a mode, so data.modes needs at least {rows + 1} names. "
            "Add the rest, or name the one line of the header under data.header.",
        )
    if data.labels is False and count > 1:
        message = f"data.labels is false, so the rows can be one mode only, but data.modes leaves {count} for them."
        raise InputError(f"{message} Remove a mode, or give data.shape.", (*KEY, "labels"))
    if len(header) <= count and data.labels is not False:
        raise sheet.error(
            sheet.header_line,
            f"the table has {len(header)} column(s), but {len(modes)} modes need {count} of labels and then numbers. "
            "Check data.modes and data.separator; a long table needs data.value.",
        )
    if all(map(is_number, header)) and not sheet.reading.header and not sheet.grid.declared:
        raise sheet.error(
            sheet.header_line,
            "the table starts with numbers, not a header. For bare numbers, add `header: false` and `labels: false` "
            f"under data, or give data.shape. If these are the columns' labels, add `header: {sheet.header_line}`.",
        )


def _listed(sheet: Sheet, names: Sequence[str], key: Key) -> set[int]:
    """The columns of these names. `first..last` is a run of them."""
    columns: set[int] = set()
    for name in names:
        if own := _called(sheet, name):
            columns.update(own)
            continue
        cuts = [(name[:at].strip(), name[at + 2 :].strip()) for at in range(len(name)) if name.startswith("..", at)]
        ends = [(_called(sheet, first), _called(sheet, last)) for first, last in cuts]
        run = next((range(first[0], last[-1] + 1) for first, last in ends if first and last), None)
        if run is None:
            wrong = next(end for end in cuts[0] if not _called(sheet, end)) if cuts else name
            hint = suggestion(wrong, filter(None, sheet.header))
            raise InputError(f"{dotted(key)} names {wrong!r}, but {sheet.name} has no such column. {hint}", key)
        if not run:
            raise InputError(f"{dotted(key)} has the run {name!r}, whose last column comes first. Turn it round.", key)
        columns.update(run)
    return columns


def _called(sheet: Sheet, name: str) -> list[int]:
    """The columns that have this name in any row of the header. Without a header, 3 will do for V3."""
    for names in [sheet.header, *sheet.heading.levels] if name else ():
        (place,) = match([name if sheet.heading.lines or not name.isdecimal() else f"V{name}"], names)
        if place >= 0:
            return [column for column, other in enumerate(names) if other == names[place]]
    return []


def corner_names(sheet: Sheet, count: int) -> list[str]:
    """What each row of a header calls itself, in the last of `count` label columns."""
    levels = sheet.heading.levels
    if sheet.grid.declared:
        return list(sheet.grid.declared.header_names)
    return [names[min(count, len(names)) - 1] for names in levels] if len(levels) > 1 else [""]


def _named_rows(sheet: Sheet, modes: Sequence[str], count: int) -> dict[int, int]:
    """The mode of each header row that has a mode's name."""
    corners = corner_names(sheet, count)
    found = {row: int(axis) for row, axis in enumerate(match(corners, modes)) if axis >= 0}
    if sheet.grid.declared or sheet.heading.names_rows:
        return found
    if len(set(corners)) < len(corners):  # one merged cell names the label column
        return {}
    # The lowest name may be the label column's instead, and only the job's order can tell.
    return {row: axis for row, axis in found.items() if axis >= count or corners[row] != sheet.header[count - 1]}


def _named_columns(
    sheet: Sheet, modes: Sequence[str], data: Data, rows: dict[int, int], aside: set[int]
) -> dict[int, int]:
    """The column of each mode that has one of its name, unless that name is merely one of the header's levels."""
    header, count = sheet.header, len(modes) - len(sheet.heading.levels)
    axes = [axis for axis in range(len(modes) if data.modes else count) if axis not in rows.values()]
    # In mlinc's own tables, a mode that shares its name with a level is written with a `_`.
    escaped = match([f"{modes[axis]}_" for axis in axes], header[:count])
    places = match([modes[axis] for axis in axes], header)
    found = {axis: int(own if own >= 0 else n) for axis, own, n in zip(axes, escaped, places) if max(own, n) >= 0}
    front = count + (not header[0] and sheet.kind(0) == "number")
    unsure = [axis for axis, column in found.items() if column >= front and sheet.kind(column) in ("number", "blank")]
    for axis in reversed(unsure):
        spare = [n for n in range(len(header)) if n not in found.values() and n not in aside]
        if len(found) <= count and axis < count and _holds_labels(sheet, found[axis], [*found.values()], spare, count):
            continue
        column = found.pop(axis)
        if axis == len(modes) - 1 and len(header) <= count + 3 and not _tell_rows_apart(sheet, range(count)):
            raise _is_long(sheet, header[column])
        cells = [cells[column].strip() for _, cells in sheet.head]
        if axis < count and header[0] and all(map(str.isdecimal, cells)) and is_monotonic(cells):
            message = f"column {header[column]!r} has a mode's name, but is taken as a measurement, since {header[0]!r}"
            remedy = f"If it holds that mode's labels, add `ignore: {as_list(header[:1])}`; if not, rename the mode."
            sheet.warn("labels", sheet.header_line, f"{message} can hold the labels. {remedy}")
    if len(found) > count:
        raise _is_long(sheet, header[max(found.values())])
    return found


def _holds_labels(sheet: Sheet, column: int, named: list[int], spare: list[int], count: int) -> bool:
    """Whether a column of numbers that has a mode's name, but is not at the front, holds that mode's labels.

    It does if no text leads the table, or if it tells the rows apart where the leading columns do not.
    """
    cells = [cells[column].strip() for _, cells in sheet.head]
    whole = all(map(str.isdecimal, cells))
    if spare[:1] == [0] and sheet.kind(0) != "number":
        own = [*named, *spare[: count - len(named)]]
        crossed = whole or len(set(cells)) < len(cells)
        return crossed and _tell_rows_apart(sheet, own) and not _tell_rows_apart(sheet, range(count))
    repeats = count == 1 or whole or len(set(cells)) < len(cells) or len(cells) >= HEAD // 2
    return repeats and not sheet.blanks.is_missing(cells[0])


def _is_long(sheet: Sheet, name: str) -> InputError:
    return sheet.error(
        sheet.header_line,
        f"the column {name!r} has a mode's name, but no mode is left for the header. "
        "If each row is one cell, name its column of numbers under data.value; if not, add a mode to data.modes.",
    )


def _tell_rows_apart(sheet: Sheet, columns: Sequence[int]) -> bool:
    return len({tuple(cells[n] for n in columns) for _, cells in sheet.head}) == len(sheet.head)


def _spare_columns(
    sheet: Sheet, data: Data, named: list[int], free: list[int], aside: set[int], count: int
) -> Sequence[int | None]:
    """The label columns for `count` modes that no column is named after: as a rule, the first that are free."""
    if not count or data.labels is False:
        return [None] * count
    declared = sheet.grid.declared
    if declared and not data.columns:  # a data frame loses no measurement to labels
        leading = declared.index_columns or int(_is_identifier(sheet, repeats=count + len(named) > 1))
        free = [n for n in free if n < leading or sheet.kind(n) in ("text", "date")]
    plain, wanted = free[:count], [n for n in free if n not in aside][:count]
    worded = len(wanted) == count and all(sheet.kind(n) != "number" for n in wanted)
    choices = [wanted, plain] if worded else [plain, wanted]
    counted = free[:1] == [0] and not sheet.header[0] and sheet.kind(0) == "number"
    if counted and (declared or count + len(named) > 1):  # row numbers, if columns of text follow them
        choices.insert(
            0, [n for n in range(1, count + 1) if n in free and n not in aside and sheet.kind(n) != "number"]
        )
    choices = [choice for choice in choices if len(choice) == count]
    if apart := next((choice for choice in choices if _tell_rows_apart(sheet, [*named, *choice])), None):
        return apart
    unlabelled = not choices or (declared and not declared.index_columns and data.duplicates == "error")
    if unlabelled and count == 1 and not named:
        return [None]
    if not choices:
        message = "too few columns are left to hold the labels. Name the modes after their columns under data.modes."
        raise sheet.error(sheet.header_line, message)
    return wanted if len(wanted) == count else plain


def _is_identifier(sheet: Sheet, *, repeats: bool) -> bool:
    """Whether a data frame's first column is labels by its name, and by its cells, which differ unless it `repeats`."""
    return bool(_IDENTIFIER.fullmatch(name_words(sheet.header[0]))) and (repeats or _tell_rows_apart(sheet, [0]))


def _warn_of_row_numbers(sheet: Sheet) -> None:
    cells = [cells[0].strip() for _, cells in sheet.head]
    if len(cells) < LEAST_COUNTED or sheet.kind(0) != "number" or not all(map(str.isdecimal, cells)):
        return
    if is_monotonic(cells) and int(cells[-1]) - int(cells[0]) == len(cells) - 1:
        name = sheet.header[0]
        message = f"column {name!r} counts the rows, but is taken as a measurement. If it holds labels, name that mode"
        sheet.warn("labels", None, f"{message} {name!r} under data.modes; if not, add `labels: false` under data.")


def _warn_of_other_names(sheet: Sheet, taken: Sequence[tuple[str, str]]) -> None:
    if renamed := [f"{mode!r} is taken to be its {name!r}" for mode, name in taken]:
        message = f"not all of data.modes are named in this table, so by position {' and '.join(renamed)}."
        sheet.warn("labels", sheet.header_line, f"{message} Use its own names to be sure.")


def require_names(sheet: Sheet, columns: Sequence[int]) -> None:
    """Each measurement needs a label of its own."""
    seen: set[tuple[str, ...]] = set()
    for column in columns:
        names = tuple(level[column] for level in sheet.heading.levels)
        if not all(names) or names in seen:
            fault = f"repeats the label {quoted(names)}" if all(names) else "has no label"
            numeric = all(is_number(sheet.header[n]) for n in columns if sheet.header[n])
            remedy = ", or if this line is no header, add `header: false` under data" if numeric else ""
            if any(names) and not all(names):  # beside a header of several rows, as a total or an attribute stands
                remedy = f", or add `ignore: {as_list([sheet.header[column]])}` under data"
                fault = f"is called {sheet.header[column]!r}, but lacks a label in another row of the header"
            raise sheet.error(sheet.header_line, f"column {column + 1} {fault}. Give each column its own{remedy}.")
        seen.add(names)

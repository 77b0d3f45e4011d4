"""What the names in a condition stand for: labels, attributes, a level's shares, or a cell's value."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.attributes import Attribute
from mlinc.data.labels import match
from mlinc.errors import InputError, Key, dotted, suggestion
from mlinc.expressions import Expression, Lookup
from mlinc.expressions.syntax import COMPARISONS, Node
from mlinc.job.steps import Step
from mlinc.prepare.workbench import Workbench

VALUE = "value"
SHARES = ("share_zero", "share_missing")


def attribute_names(steps: Sequence[Step]) -> list[str]:
    """The names of modes and attributes that the steps' conditions use."""
    texts = [step.mask for step in steps if step.mask]
    texts += [text for step in steps for text in (step.keep or step.drop or {}).values() if isinstance(text, str)]
    names = []
    for text in texts:
        try:
            found = Expression(text, ()).names
        except InputError:  # a single label, or a fault that the step itself will report
            continue
        names += found if found != [text] else []  # a word alone may be a label, such as that of a column
    return [name for name in dict.fromkeys(names) if name not in (VALUE, *SHARES)]


def levels_where(bench: Workbench, axis: int, text: str, key: Key) -> Array:
    """Per level of one mode, whether the condition holds."""
    condition = Expression(text, key)
    holds = _holds(bench, condition, partial(_of_level, bench, axis, condition))
    return np.broadcast_to(holds, bench.array.shape[axis])


def cells_where(bench: Workbench, text: str, key: Key, values: Array) -> Array:
    """Per cell, whether the condition holds, if the cells have these `values`."""
    condition = Expression(text, key)
    holds = _holds(bench, condition, lambda name: values if name == VALUE else _of_cells(bench, condition, name))
    return np.broadcast_to(holds, values.shape)


def _holds(bench: Workbench, condition: Expression, lookup: Lookup) -> Array:
    """Evaluate, and warn of a category that no level has, which is most often a slip."""
    found = {name: lookup(name) for name in condition.names}
    for name, text in condition.mentions:
        if found[name].dtype == object and text not in (categories := set(found[name].flat) - {None}):
            message = f"{dotted(condition.key)} compares {name} with {text!r}, which no level that is still kept has."
            bench.warn("no_match", f"{message} {suggestion(text, sorted(categories))}")
    return condition.holds(found.__getitem__)


def _of_level(bench: Workbench, axis: int, condition: Expression, name: str) -> Array:
    if name in SHARES:
        _refuse_percentages(condition, name)
        return _share(bench, axis, name, condition.key)
    array, own = bench.array, bench.sharing(axis)
    if not (owners := [other for other in own if _has(bench, other, name)]):
        offered = [array.modes[axis], *array.attribute_names(own[0]), *SHARES]
        raise condition.refuse(
            f"uses {name!r}, but mode {array.modes[axis]!r} has no such attribute. {suggestion(name, offered)}"
        )
    return _values(array.attribute(owners[0], name, condition.key, blanks=True), condition, name)


def _numbers_against(condition: Expression, name: str) -> Iterator[Node]:
    """What the name is compared with, where that is made of numbers alone."""
    for node in condition.tree.walk():
        if node.is_operator(*COMPARISONS):
            left, right = node.parts
            left = left.parts[1] if left.is_operator(*COMPARISONS) else left  # a < b < c
            for own, other in (left.bare, right.bare), (right.bare, left.bare):
                only_numbers = all(part.kind in ("number", "operator") for part in other.walk())
                if own.kind == "name" and own.value == name and only_numbers:
                    yield other


def _refuse_percentages(condition: Expression, share: str) -> None:
    for number in _numbers_against(condition, share):
        if number.kind == "number" and float(number.value) > 1:
            raise condition.refuse(
                f"compares {share} with {number.value}, but a share lies between 0 and 1. For 90%, write 0.9."
            )


def _values(attribute: Attribute, condition: Expression, name: str) -> Array:
    """Without its quotes, 2024-03-31 is the number 1990, and every day since 1975 would lie after it."""
    if attribute.kind == "date" and (number := next(_numbers_against(condition, name), None)):
        raise condition.refuse(
            f"compares the dates of {name} with {number.source}, which is read as a number. "
            "Write a whole date in quotes, as in '2024-03-31'."
        )
    return attribute.values


def _has(bench: Workbench, axis: int, name: str) -> bool:
    return bool(match([name], [bench.array.modes[axis], *bench.array.attribute_names(axis)])[0] >= 0)


def _share(bench: Workbench, axis: int, name: str, key: Key) -> Array:
    """Of a level's cells as read, the share that is missing; or of its observed cells, the share that is 0.

    A level of a pair has both its row and its column.
    """
    read = bench.as_read()
    if read.form.ignore_diagonal:
        read.ignore_diagonal()
    counts = np.zeros((3, bench.array.shape[axis]))
    for own in read.sharing(bench.sources[axis]):
        others = read.others(own)
        parts = read.places(others), read.observed(others, key), read.sums(others, [_is_nonzero], key)[0]
        counts += np.broadcast_arrays(*(part.ravel() for part in parts))
    places, observed, nonzero = counts
    with np.errstate(invalid="ignore"):
        return np.asarray((observed - nonzero) / observed if name == "share_zero" else (places - observed) / places)


def _is_nonzero(cells: Array) -> Array:
    return np.abs(cells) > 0


def _of_cells(bench: Workbench, condition: Expression, name: str) -> Array:
    """A label or attribute, shaped to broadcast.

    The main fit records it, because new data come without its tables, and a sample's labels may look like numbers
    when those of the whole do not.
    """
    entry = f"statistic_{dotted(condition.key)}_{condition.names.index(name)}"
    if bench.known is None:
        axis, holder, column = _owner(bench, condition, name)
        values = _values(bench.array.attribute(holder, column, condition.key, blanks=True), condition, name)
        bench.statistics[entry] = np.array([text or "" for text in values]) if values.dtype == object else values
        bench.statistics |= {f"{entry}_axis": np.array(axis), f"{entry}_levels": bench.levels[axis]}
        return bench.along(axis, values)
    axis, recorded = int(bench.known[f"{entry}_axis"]), bench.known[entry]
    is_text = recorded.dtype.kind == "U"
    if axis == bench.fresh:
        return bench.along(axis, _of_new_levels(bench, axis, condition, name, categorical=is_text))
    values = recorded[np.searchsorted(bench.known[f"{entry}_levels"], bench.levels[axis])]
    return bench.along(axis, np.array([text or None for text in values.tolist()], object) if is_text else values)


def _of_new_levels(bench: Workbench, axis: int, condition: Expression, name: str, *, categorical: bool) -> Array:
    column = name if _has(bench, axis, name) else name.removeprefix(f"{bench.array.modes[axis]}.")
    if not _has(bench, axis, column):
        raise condition.refuse(f"needs {column!r} for the new levels too. Give it as a column of the new table.")
    return bench.array.attribute(axis, column, condition.key, categorical=categorical, blanks=True).values


def _owner(bench: Workbench, condition: Expression, name: str) -> tuple[int, int, str]:
    """The axis along which a name varies, the axis whose tables hold it, and its name there.

    `site.depth` is the depth of the mode `site`. The second mode of a pair shares the tables of the first.
    """
    modes = bench.array.modes
    if (axis := int(match([name], modes)[0])) >= 0:
        return axis, axis, name
    owners = [axis for axis in range(bench.ways) if _has(bench, axis, name)]
    if owners and set(owners) <= set(bench.sharing(owners[0])):
        return owners[0], owners[0], name
    if owners:
        choices = " or ".join(f"`{modes[axis]}.{name}`" for axis in owners)
        raise condition.refuse(f"uses {name!r}, which is an attribute of more than one mode. Write {choices}.")
    for axis, mode in enumerate(modes):
        column = name.removeprefix(f"{mode}.")
        if holders := [own for own in bench.sharing(axis) if column != name and _has(bench, own, column)]:
            return axis, holders[0], column
    offered = [VALUE, *modes, *(column for axis in range(bench.ways) for column in bench.array.attribute_names(axis))]
    raise condition.refuse(f"uses {name!r}, which is no mode or attribute. {suggestion(name, offered)}")

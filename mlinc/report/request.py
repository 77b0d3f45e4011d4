"""What a job asks of its report, checked before anything is fitted."""

from collections.abc import Mapping

from mlinc.data.attributes import Attribute
from mlinc.errors import InputError, dotted, quoted
from mlinc.fitting.problem import Problem


def colour_attributes(problem: Problem, wanted: Mapping[str, str]) -> dict[int, Attribute]:
    """`output.colour` by axis. A level with a blank is allowed, and is drawn in grey."""
    data, attributes = problem.data, {}
    drawn = sorted({axis for block in problem.model.blocks(problem) for axis in block.axes})
    if problem.target.form.ragged:  # the rows have a profile per slice, which takes that slice's colour
        drawn = [axis for axis in drawn if axis != 1]
    for mode, name in wanted.items():
        key = ("output", "colour", mode)
        axis = problem.own_axis(mode, key)
        if axis not in drawn:
            others = quoted(data.modes[other] for other in drawn)
            raise InputError(f"{dotted(key)} names a mode that has no points to colour. Name one of {others}.", key)
        attributes[axis] = data.attribute(axis, name, key, blanks=True)
    return attributes

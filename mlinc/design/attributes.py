"""Where a job's attributes come from: its tables of attributes, or else columns of the data's own table."""

from collections.abc import Iterator, Sequence
from itertools import product

from mlinc.data.array import LabelledArray
from mlinc.data.labels import folded
from mlinc.design.formula import Formula
from mlinc.design.tables import Tables
from mlinc.errors import Key
from mlinc.job.constraints import Constraint as ConstraintSpec
from mlinc.job.reading import TableFile
from mlinc.job.schema import Recipe
from mlinc.prepare.conditions import attribute_names

ANY_MODE = ""  # of a name in a mask or a permutation block, which may be an attribute of any mode


def constraint_specs(recipe: Recipe) -> Iterator[tuple[str, Key, ConstraintSpec]]:
    """Every constraint of a job, with its mode and its key."""
    for mode, spec in recipe.constraints.items():
        yield mode, ("constraints", mode), spec
    for name, dimension in (recipe.dimensions or {}).items():
        for mode, spec in dimension.constraints.items():
            yield mode, ("dimensions", name, "constraints", mode), spec


def _files(recipe: Recipe, tables: Tables) -> list[tuple[str, Key, TableFile]]:
    """The tables of attributes other than the data's own. The top-level ones come last, so that their columns count."""
    files = [(mode, (*key, "attributes"), spec.attributes) for mode, key, spec in constraint_specs(recipe)]
    files += [(mode, ("attributes", mode), file) for mode, file in recipe.attributes.items()]
    return [(mode, key, file) for mode, key, file in files if file and not tables.is_data(file, key)]


def attached(raw: LabelledArray, recipe: Recipe, tables: Tables) -> LabelledArray:
    """The array with all the job's attributes."""
    for mode in recipe.attributes:
        raw.axis(mode, ("attributes", mode))
    for mode, key, file in _files(recipe, tables):
        if (axis := raw.find_axis(mode)) >= 0:  # a constraint may name a mode that only preprocessing makes
            raw = raw.with_attributes(axis, tables.sheet(file, key, raw.modes[axis]))
    return raw


def names_in_use(recipe: Recipe, tables: Tables, modes: Sequence[str] = ()) -> dict[str, set[str]]:
    """Per mode, the attributes that the job uses and that no table of attributes has.

    If the data's own table has such a column, it is not a measurement. "." stands for a formula's dot.
    `modes` are needed only where the job has no `data` that names them.
    """
    modes = modes or (tables.data and tables.data.modes) or ("row", "column")
    offered = {(folded(mode), folded(name)) for mode in (ANY_MODE, *modes) for name in modes}  # these stand for labels
    for mode, key, file in _files(recipe, tables):
        header = tables.header(file, key)
        offered.update((folded(own), folded(name)) for own in (mode, ANY_MODE) for name in header)
    in_use: dict[str, set[str]] = {}
    for mode, name in names_used(recipe, tables):
        if (folded(mode), folded(name)) not in offered:
            for own in modes if mode == ANY_MODE else [mode]:
                in_use.setdefault(own, set()).add(name)
    return in_use


def names_used(recipe: Recipe, tables: Tables | None = None) -> Iterator[tuple[str, str]]:
    """Each attribute that the job uses, with its mode. With `tables`, not those of a formula with its own table."""
    for mode, key, spec in constraint_specs(recipe):
        elsewhere = tables and spec.attributes and not tables.is_data(spec.attributes, (*key, "attributes"))
        if spec.formula and not elsewhere:
            formula = Formula(spec.formula, (*key, "formula"))
            yield from (
                (mode, name) for name in [*formula.variables, *formula.removed, *(["."] if formula.has_dot else [])]
            )
    for step in recipe.preprocess:
        yield from product(step.keep or step.drop or [ANY_MODE], attribute_names([step]))
    if permutations := recipe.analysis.permutations:
        yield from ((ANY_MODE, name) for name in (permutations.within, permutations.whole) if name)
    yield from recipe.output.colour.items()

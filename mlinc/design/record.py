"""A design as model.npz and run.json keep it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.attributes import Attribute
from mlinc.design.constraint import Design
from mlinc.design.variables import Variables
from mlinc.expressions.syntax import Node


def recorded(design: Design) -> tuple[dict[str, Any], Array]:
    """What JSON can hold, and the matrix. A formula's is left out, as its attributes rebuild it."""
    entry = {
        "columns": list(design.columns),
        "formula": design.formula,
        "attributes": {name: values.tolist() for name, values in design.attributes.items()},
        "kinds": {name: [known.kind, known.categories] for name, known in design.variables.items()},
        "dot": list(design.dot),
    }
    return entry, np.zeros((len(design.matrix), 0)) if design.formula else design.matrix


def restored(entry: Mapping[str, Any], matrix: Array) -> Design:
    """Folders of the first release have a formula's matrix too, and no kinds of attribute but numbers and text."""
    variables = {}
    for name, values in entry["attributes"].items():
        text = isinstance(values[0], str)
        kind, categories = entry.get("kinds", {}).get(name, ("factor" if text else "number", ()))
        variables[name] = Attribute(name, kind, np.array(values, object if text else float), tuple(categories))
    return Design(matrix, entry["columns"], entry["columns"], entry["formula"], variables, entry.get("dot", ()))


def entered(design: Design) -> dict[str, str | list[str]]:
    """How each attribute entered the formula: as a "number", or with its categories, the baseline first."""
    variables = Variables(design.variables, len(design.matrix), len(design.matrix))
    return {
        name: "number" if known.kind in ("number", "date") else list(variables.factor(Node("name", name)).categories)
        for name, known in design.variables.items()
    }

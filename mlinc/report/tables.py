"""The result tables on the page. All are there: a summary is open, and a list of levels or cells is folded away."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlinc.output.wording import cell_text
from mlinc.table import Table

MOST_ROWS = 30
MOST_COLUMNS = 20  # a sweep's evidence has about so many

# In the order of the page. A name that ends in `_` is followed by a mode's. Any other table goes by its file's name.
_TITLES = {
    "tests": "Tests of the terms",
    "comparison": "What the constraints cost",
    "comparison_components": "How alike the components are",
    "selection": "The evidence for each rank",
    "calibration": "Calibration",
    "concentrations": "Concentrations",
    "coefficients_": "Coefficients",
    "attribute_fit_": "Attributes against the loadings",
    "components": "Components",
    "split_half": "Split-half congruence",
    "alignment": "Congruence with the earlier result",
    "outliers": "Cells that were down-weighted",
    "fit": "The fit",
}
_WORKINGS = ("history", "starts", "joint_plot")  # lists that no mode leads, and that figures show


@dataclass(frozen=True)
class Shown:
    """The first rows and columns of a table, as text."""

    title: str
    file: str
    header: Sequence[str]
    numeric: Sequence[bool]
    rows: Sequence[Sequence[str]]
    cut: bool
    folded: bool


def shown_tables(tables: Mapping[str, Table], modes: Sequence[str]) -> list[Shown]:
    stems = {name: next((stem for stem in _TITLES if _belongs(name, stem)), None) for name in tables}
    places = {stem: place for place, stem in enumerate([*_TITLES, None])}
    shown = []
    for name in sorted(tables, key=lambda name: places[stems[name]]):
        table, title = tables[name], _TITLES.get(stems[name] or "", "")
        listing = name in _WORKINGS or next(iter(table.columns), "").rstrip("_") in modes
        folded = name == "fit" or (not title and (listing or len(table) > MOST_ROWS))
        shown += [_shown(name, _on_end(table) if name == "fit" else table, title, folded)] if len(table) else []
    return shown


def _belongs(name: str, stem: str) -> bool:
    return name.startswith(stem) if stem.endswith("_") else name == stem


def _on_end(table: Table) -> Table:
    return Table({"figure": list(table.columns), "value": [column[0] for column in table.columns.values()]})


def _shown(name: str, table: Table, title: str, folded: bool) -> Shown:
    """Columns that say nothing are left out."""
    cells = {header: table[header][:MOST_ROWS] for header in list(table.columns)[:MOST_COLUMNS]}
    texts = {header: list(map(cell_text, column)) for header, column in cells.items()}
    header = [header for header, column in texts.items() if set(column) - {"", "all"}]
    numeric = [any(_is_number(cell) for cell in cells[name]) for name in header]
    cut = len(table) > MOST_ROWS or len(table.columns) > MOST_COLUMNS
    return Shown(title, f"{name}.csv", header, numeric, list(zip(*(texts[name] for name in header))), cut, folded)


def _is_number(cell: object) -> bool:
    return isinstance(cell, int | float | np.number) and not isinstance(cell, bool)

"""Figures that suit only some models.

Each name in `Model.pictures` is a module here, with one function: `pictures(results: Results) -> Iterator[Picture]`.
It draws from `results.tables` and from the general methods of a solution, and imports nothing from `models/`.
"""

"""`python -m benchmarks.simulation [WORDS]`: print the tables of docs/rank.md, docs/tests.md and docs/intervals.md.

Each other module of this package that has a function `run(words, times, mapper)` is a part. Words that name parts
pick those parts, a word such as `x4` multiplies the runs, and the other words pick rows.
"""

import re
import sys
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

from mlinc.workers import open_workers


def main(words: list[str]) -> None:
    names = [module.name for module in iter_modules([str(Path(__file__).parent)]) if not module.name.startswith("_")]
    modules = {name: import_module(f"benchmarks.simulation.{name}") for name in names}
    parts = {name: module for name, module in modules.items() if hasattr(module, "run")}
    multiples = {word: int(word[1:]) for word in words if re.fullmatch(r"x\d+", word)}
    picking = [word for word in words if word not in (*parts, *multiples, "serial")]
    with open_workers(1 if "serial" in words else 2) as mapper:
        for name in [name for name in parts if name in words] or parts:
            parts[name].run(picking, max(multiples.values(), default=1), mapper)


if __name__ == "__main__":
    main(sys.argv[1:])

"""Whole jobs, as people run them: tests, the bootstrap, a wide factor, a process with its report, and a second core."""

import compileall
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

import mlinc
from benchmarks import arrays
from benchmarks.measure import chosen, header, in_turns, peak_bytes, row
from mlinc.algebra.products import Array

ROOT = Path(__file__).parents[1]
Work = Callable[[], object]
Row = tuple[object, ...]

VEGAN = """
suppressMessages(library(vegan))
y <- as.matrix(read.csv("y.csv", header = FALSE)); x <- as.matrix(read.csv("x.csv", header = FALSE))
cat(median(replicate(3, system.time(anova(rda(y ~ x), permutations = 999))[["elapsed"]])))
"""


def _against(name: str, ours: float, base: float, target: str) -> Row:
    ratio = f"{base / ours:.1f}× as fast" if "fast" in target else f"{ours / base:.2f}×"
    return name, f"{ours:.3g}", f"{base:.3g}", ratio, target


def _growth(name: str, small: Work, large: Work) -> Row:
    """Time and memory for ten times the cells."""
    times, memory = in_turns(small, large, rounds=3), [peak_bytes(work) / 1e6 for work in (small, large)]
    sizes = f"memory {memory[1]:.3g} MB to {memory[0]:.3g} MB: {memory[1] / memory[0]:.1f}×"
    return f"{name}, ten times the cells", f"{times[1]:.3g}", f"{times[0]:.3g}", f"{times[1] / times[0]:.1f}×", sizes


def _tables(array: Array, *arguments: Any, **keys: Any) -> Work:
    return lambda: mlinc.fit(array, *arguments, **keys).tables


def permutations() -> Iterator[Row]:
    generator = np.random.default_rng(0)
    design = generator.standard_normal((200, 5))
    small, large = (
        0.1 * design @ generator.standard_normal((5, size)) + generator.standard_normal((200, size))
        for size in (300, 3000)
    )
    keys = {"preprocess": [{"center": "row"}], "constraints": {"row": {"design": design}}}
    ours, larger = (_tables(each, "cp", 5, analysis={"permutations": 999}, **keys) for each in (small, large))
    name = "999 permutations of five columns on 200 × 300"
    with tempfile.TemporaryDirectory() as scratch:
        for file, matrix in ("y.csv", small), ("x.csv", design):
            np.savetxt(Path(scratch) / file, matrix, delimiter=",")
        try:
            vegan = subprocess.run(["Rscript", "-e", VEGAN], cwd=scratch, capture_output=True, check=True)
            yield _against(f"{name}, to vegan", in_turns(ours)[0], float(vegan.stdout), "20× as fast")
        except (FileNotFoundError, subprocess.CalledProcessError):
            yield name, "skipped: R with vegan is absent"
    yield _growth(name, ours, larger)


def bootstrap() -> Iterator[Row]:
    name = "1,000 bootstrap samples of TUCKALS3 on the TV ratings"
    if not arrays.SHARED.is_dir():
        yield name, "skipped: the shared data are absent"
        return
    job = yaml.safe_load((arrays.SHARED / "acceptance/jobs/tuckals3_tv.yaml").read_text())
    job["data"]["path"] = arrays.SHARED / "data/tv.csv"
    analysis = {"bootstrap": {"mode": "student", "samples": 1000}}
    ours, one = (partial(mlinc.run, each, write=False) for each in (job | {"analysis": analysis}, job))
    yield _against(f"{name}, to one fit", *in_turns(ours, one), "At most 30×")
    ratings = pd.read_csv(job["data"]["path"], index_col=[0, 1])
    ratings = ratings.to_numpy(float).reshape(len(ratings.index.levels[0]), -1, ratings.shape[1])  # type: ignore[attr-defined]
    more = np.tile(ratings, (10, 1, 1)) + np.random.default_rng(0).standard_normal(
        (10 * len(ratings), *ratings.shape[1:])
    )
    keys = {"modes": job["data"]["modes"], "preprocess": job["preprocess"], "analysis": analysis}
    yield _growth(name, *(_tables(each, "tucker", job["rank"], **keys) for each in (ratings, more)))


def factor() -> Iterator[Row]:
    def work(rows: int, categories: int, **analysis: object) -> Work:
        generator = np.random.default_rng(0)
        groups = np.arange(rows) % categories
        signal = generator.standard_normal((categories, 3))[groups] @ generator.standard_normal((3, 50))
        constraint = {"attributes": pd.DataFrame({"group": [f"g{group}" for group in groups]}), "formula": "group"}
        array = arrays.with_noise(generator, signal, 0.5)
        return _tables(array, "cp", 3, constraints={"row": constraint}, analysis={"compare": True, **analysis})

    name, wide = "20,000 × 50 with a factor of 2,000 categories", work(20_000, 2000)
    yield _against(f"{name}, to one of 200", *in_turns(wide, work(20_000, 200)), "At most 3×")
    yield _growth(name, wide, work(200_000, 2000))
    tested = (work(20_000, categories, permutations=199) for categories in (2000, 200))
    yield _against(f"{name} and 199 permutations, to one of 200", *in_turns(*tested), "At most 3×")


def _process(*command: object) -> Work:
    return partial(subprocess.run, [sys.executable, *map(str, command)], check=True, capture_output=True)


def cores() -> Iterator[Row]:
    """Work that is long enough for a second process to be started."""
    jobs = {
        "2,000 bootstrap samples of CP": {"rank": 3, "analysis": {"bootstrap": {"mode": "a", "samples": 2000}}},
        "Sweep 1..8 in 10 folds": {"rank": "1..8", "analysis": {"cross_validate": 10}},
    }
    with tempfile.TemporaryDirectory() as scratch:
        np.save(Path(scratch) / "array.npy", arrays.cp((50, 40, 30), 3, 0.3, 0.3))
        for name, keys in jobs.items():
            job = {"model": "cp", "data": {"path": "array.npy", "modes": ["a", "b", "c"]}, **keys}
            (path := Path(scratch) / "job.yaml").write_text(yaml.safe_dump(job))
            both = (_process("-m", "mlinc", "run", path, *flags) for flags in ([], ["--jobs", 1]))
            yield _against(f"{name} on 50 × 40 × 30 as a process, to `--jobs 1`", *in_turns(*both), "Over 1× as fast")


def report() -> Iterator[Row]:
    compileall.compile_dir(Path(mlinc.__file__).parent, quiet=2)  # as pip does when it installs
    with tempfile.TemporaryDirectory() as scratch:
        jobs = []
        for copies in 1, 10:
            folder = Path(scratch) / str(copies)
            shutil.copytree(ROOT / "sample_data", folder / "sample_data")
            (folder / "configs").mkdir()
            jobs.append(shutil.copy(ROOT / "configs" / "tuckals3_pyrifos.yaml", folder / "configs"))
            table = pd.read_csv(path := folder / "sample_data" / "pyrifos.csv", index_col=[0, 1])
            pd.concat([table.add_suffix(f"_{copy}") for copy in range(copies)], axis=1).to_csv(path)
        name, imports = "`tuckals3_pyrifos` as a process, with its report", "import numpy, scipy.linalg, pandas"
        ours, base = in_turns(_process("-m", "mlinc", "run", jobs[0]), _process("-c", imports))
        yield _against(f"{name}, to the imports", ours, base, "At most 2.5×")
        yield _growth(f"{name} (in one process)", *(partial(mlinc.run, job) for job in jobs))


def run(words: Sequence[str]) -> None:
    parts = [
        part for part in (permutations, bootstrap, factor, report, cores) if chosen(f"jobs {part.__name__}", words)
    ]
    if parts:
        header("Work", "mlinc, s", "Base, s", "Ratio", "Target")
    for part in parts:
        for cells in part():
            row(*cells)

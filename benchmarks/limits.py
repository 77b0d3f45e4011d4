"""mlinc against what the machine allows: one product, one copy, one import, one read."""

import compileall
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mlinc
from benchmarks import arrays
from benchmarks.measure import chosen, header, in_turns, peak_bytes, row
from mlinc.algebra.threads import steady_threads
from mlinc.data.array import Form
from mlinc.data.read import read_data
from mlinc.job.reading import Data
from mlinc.job.source import Folder

Ratio = tuple[str, float, float, str, float]  # what, mlinc's figure, the base, their unit, the most allowed

SAMPLES = Path(__file__).parents[1] / "sample_data"


def cube() -> Iterator[Ratio]:
    generator = np.random.default_rng(1)
    designs = [generator.standard_normal((400, 10)) for _ in range(3)]
    factors = [design @ generator.standard_normal((10, 3)) for design in designs]
    array = arrays.with_noise(generator, np.einsum("ir,jr,kr->ijk", *factors, optimize=True), 0.3)
    constraints = {f"mode{n + 1}": {"design": design} for n, design in enumerate(designs)}
    ours, *products = in_turns(
        lambda: mlinc.fit(array, "cp", 3, constraints=constraints),
        lambda: array.reshape(-1, 400) @ designs[2],
        lambda: designs[0].T @ array.reshape(400, -1),
    )
    yield "CANDELINC on 400³, to one product", ours, min(products), "s", 3
    for model, rank in ("cp", 3), ("tucker", [3, 3, 3]):
        for steps, most in ([], 1.5), ([{"center": "mode1"}, {"scale": "mode2"}], 2.5):
            extra = peak_bytes(lambda: mlinc.fit(array, model, rank, preprocess=steps).tables)  # noqa: B023
            name = f"Peak memory of {model} on 400³{' with preprocessing' * bool(steps)}, to the array"
            yield name, (array.nbytes + extra) / 1e6, array.nbytes / 1e6, "MB", most


def scaling() -> Iterator[Ratio]:
    """A run of 40 iterations less one of 20. With a tolerance of 0 and too high a rank, every one is spent."""
    cubes = [arrays.cp([size] * 3, 3, 0.3, 0.3) for size in (400, 186)]
    for model, rank in ("cp", 5), ("tucker", [5, 5, 5]):
        fits = [
            partial(mlinc.fit, array, model, rank, solver={"starts": 1, "tolerance": 0, "max_iterations": n})
            for array in cubes
            for n in (20, 40)
        ]
        times, steps = np.array(in_turns(*fits)), np.array([fit().tables["fit"]["iterations"][0] for fit in fits])
        time, base_time = 1e3 * (times[1::2] - times[::2]) / (steps[1::2] - steps[::2])
        memory, base_memory = ((array.nbytes + peak_bytes(fit)) / 1e6 for array, fit in zip(cubes, fits[::2]))
        yield f"Time per iteration of {model}, 400³ to 186³", time, base_time, "ms", 12
        yield f"Memory of {model}, 400³ to 186³", memory, base_memory, "MB", 12


def processes() -> Iterator[Ratio]:
    def process(*command: object) -> Callable[[], object]:
        return partial(subprocess.run, [sys.executable, *map(str, command)], check=True, capture_output=True)

    compileall.compile_dir(Path(mlinc.__file__).parent, quiet=2)  # as pip does when it installs
    jobs = {
        "two-way CANDELINC": "model: cp\ndata: dune.csv\nrank: 2",
        "TUCKALS3": (
            "model: tucker\ndata: {path: meaudret.csv, modes: [season, site, variable]}\nrank: [2, 2, "
            "2]\npreprocess: [center: site, scale: variable]"
        ),
    }
    for name, job in jobs.items():
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(shutil.copytree(SAMPLES, Path(scratch) / "jobs"))
            for number in range(100):
                (folder / f"{number}.yaml").write_text(f"{job}\noutput: {{report: false}}")
            imports, one, all_jobs = in_turns(
                process("-c", "import numpy, scipy.linalg, pandas"),
                process("-m", "mlinc", "run", folder / "0.yaml"),
                process("-m", "mlinc", "run", folder),
            )
            yield f"A small {name} job as a process, to the imports", one, imports, "s", 1.5
            yield "100 such jobs in one call, to one", all_jobs, one, "s", 10


def reading() -> Iterator[Ratio]:
    values = np.random.default_rng(0).standard_normal((100_000, 100)).round(4)
    index = pd.MultiIndex.from_product(
        [[f"a{n}" for n in range(1000)], [f"b{n}" for n in range(100)]], names=["a", "b"]
    )
    wide = pd.DataFrame(values, index, pd.Index([f"c{n}" for n in range(100)], name="c"))
    with tempfile.TemporaryDirectory() as scratch:
        for name, table, keys in ("wide", wide, {}), ("long", wide.stack().rename("v"), {"value": "v"}):
            table.to_csv(path := Path(scratch) / "data.csv")
            data = Data.read({"path": path, "modes": ["a", "b", "c"], **keys})
            with steady_threads():
                ours, base = in_turns(
                    partial(read_data, data, Folder(Path()), Form(), 10**10), partial(pd.read_csv, path)
                )
            yield f"Loading a {name} CSV of 10 million cells, to pandas.read_csv", ours, base, "s", 2


def run(words: Sequence[str]) -> None:
    parts: list[Callable[[], Iterator[Ratio]]] = [cube, scaling, processes, reading]
    if parts := [part for part in parts if chosen(f"limits {part.__name__}", words)]:
        header("Work", "mlinc", "Base", "Ratio", "Most allowed")
    for part in parts:
        for name, ours, base, unit, most in part():
            row(name, f"{ours:.4g} {unit}", f"{base:.4g} {unit}", f"{ours / base:.2f}×", f"{most}×")

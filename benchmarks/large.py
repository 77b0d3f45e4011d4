"""`make bench-large`: an 8 GB array within 1 GB of memory, a sparse network of 100,000 nodes, and a sparse table.

A word picks one part: `streamed`, `sparse` for the network, or `listed` for CANDELINC on the table.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from benchmarks.arrays import with_noise
from benchmarks.measure import chosen, header, in_turns, machine, row
from benchmarks.poisson import Table
from mlinc.algebra.threads import steady_threads
from mlinc.fitting.fit import fit
from mlinc.inputs import read_inputs
from mlinc.job.source import load

SIDE = 1000
NODES = 100_000
TABLE_SIDE = 3000

# A process inherits its parent's peak memory, so a small go-between starts the job and reports its peak.
_GO_BETWEEN = (
    "import os, sys; "
    "_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.executable, [sys.executable, *sys.argv[1:]]), 0); "
    "print(usage.ru_maxrss); sys.exit(status != 0)"
)


def run_job(folder: Path, **job: Any) -> tuple[float, float, Any]:
    """The whole process's seconds and peak resident megabytes, and its row of fit.csv."""
    (folder / "job.yaml").write_text(yaml.safe_dump({"output": {"report": False}} | job))
    start = time.perf_counter()
    command = [sys.executable, "-c", _GO_BETWEEN, "-m", "mlinc", "run", "--quiet", str(folder / "job.yaml")]
    kilobytes = int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return time.perf_counter() - start, kilobytes * 1024 / 1e6, pd.read_csv(folder / "results/job/fit.csv").iloc[0]


def write_cube(folder: Path) -> dict[str, Any]:
    """A CP model of rank 3 within ten-column designs, plus 30% noise. Returns the constraints."""
    generator = np.random.default_rng(0)
    designs = generator.standard_normal((3, SIDE, 10))
    first, second, third = designs @ generator.standard_normal((3, 10, 3))
    with (folder / "cube.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (SIDE,) * 3})
        for weights in first:
            with_noise(generator, second * weights @ third.T, 0.3).tofile(file)
        os.fsync(file.fileno())
    for index, design in enumerate(designs, 1):
        pd.DataFrame(design, range(1, SIDE + 1)).add_prefix("x").to_csv(folder / f"design{index}.csv")
    return {f"mode{index}": {"design": f"design{index}.csv"} for index in (1, 2, 3)}


def plain_read(path: Path) -> float:
    start, buffer = time.perf_counter(), bytearray(1 << 23)
    with path.open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
    return time.perf_counter() - start


def evict(path: Path) -> None:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def streamed(folder: Path) -> None:
    constraints, cube = write_cube(folder), folder / "cube.npy"
    common = {"data": "cube.npy", "solver": {"memory_limit": "1GB"}}
    held = {"constraints": constraints, "analysis": {"compare": False}}
    jobs: dict[str, dict[str, Any]] = {
        "CANDELINC, constrained": {"model": "cp", "rank": 3, **held},
        "TUCKALS3, constrained": {"model": "tucker", "rank": [3, 3, 3], **held},
        "TUCKALS3, unconstrained": {"model": "tucker", "rank": [3, 3, 3]},
        "CANDELINC, unconstrained, centred and scaled": {
            "model": "cp",
            "rank": 3,
            "preprocess": [{"center": "mode1"}, {"scale": "mode2"}],
        },
    }
    states: dict[str, Callable[[Path], object]] = {"on disk": evict, "in the page cache": plain_read}
    header("Job on 8 GB", "File", "Seconds", "One plain read, s", "Ratio", "Peak resident MB", "Fit %")
    for name, job in jobs.items():
        for state, prepare in list(states.items())["constraints" not in job :]:
            reads, runs = [], []
            for _ in range(3 if "constraints" in job else 1):
                prepare(cube)
                reads.append(plain_read(cube))
                prepare(cube)
                runs.append(run_job(folder, **common, **job))
            read, (seconds, memory, result) = (
                statistics.median(reads),
                sorted(runs, key=lambda run: run[0])[len(runs) // 2],
            )
            row(
                name,
                state,
                f"{seconds:.2f}",
                f"{read:.2f}",
                f"{seconds / read:.2f}×",
                f"{memory:.0f}",
                f"{result.fit_percent:.4f}",
            )


def write_edges(folder: Path, count: int) -> None:
    """Ten groups, each of which links to itself and to the next, between nodes of uneven activity."""
    generator = np.random.default_rng(0)
    groups = generator.integers(10, size=count)
    targets = (groups + (generator.random(count) < 0.3)) % 10
    members = (NODES // 10 * generator.random((2, count)) ** 1.3).astype(int)
    members[0, :NODES], groups[:NODES] = np.divmod(np.arange(NODES), 10)  # every node has an edge
    edges = {
        "source": 10 * members[0] + groups,
        "target": 10 * members[1] + targets,
        "weight": 1 + generator.poisson(1, count),
    }
    table = pd.DataFrame(edges).drop_duplicates(["source", "target"])
    table.head(count * 10 // 11).to_csv(folder / "edges.csv", index=False)


def per_iteration(folder: Path, job: dict[str, Any], *limits: int) -> float:
    """The seconds that one start takes between two limits on its iterations, per iteration."""
    (folder / "job.yaml").write_text(yaml.safe_dump(job))
    with steady_threads():
        problem = read_inputs(load(folder / "job.yaml")).study.problem
        fits = [partial(fit, problem.with_settings(starts=1, tolerance=0, max_iterations=n)) for n in limits]
        steps = np.diff([work().search.best.iterations for work in fits])
        return float((np.diff(in_turns(*fits, rounds=3)) / steps)[0])


def sparse(folder: Path) -> None:
    data = {"path": "edges.csv", "modes": ["source", "target"], "value": "weight", "absent": "zero"}
    job = {"model": "dedicom", "data": data, "rank": 10, "options": {"diagonal": "ignore"}}
    header("Edges on 100,000 nodes", "Per iteration, ms")
    for count in 1, 2, 4, 8:
        write_edges(folder, count * 1_100_000)
        row(f"{count * 10**6:,}", f"{1e3 * per_iteration(folder, job, 10, 50):.0f}")
    write_edges(folder, 2_200_000)
    seconds, memory, result = run_job(folder, **job)
    print(
        f"\nThe whole job on 2,000,000 edges: {seconds:.0f} s, {result.iterations} iterations, {memory:.0f} MB at peak"
    )


def write_cells(folder: Path, count: int) -> None:
    """So many cells of a table of rank 3. The first of them give every level a count."""
    counts = Table((TABLE_SIDE,) * 3, 3, count + count // 10, 0.1).counts()
    generator = np.random.default_rng(0)
    singles = pd.DataFrame({mode: generator.permutation(TABLE_SIDE) for mode in "abc"}).assign(n=1)
    drawn = pd.DataFrame(dict(zip("abc", counts.cells)) | {"n": counts.values.astype(int)})
    table = pd.concat([singles, drawn.sample(frac=1, random_state=0)]).drop_duplicates(list("abc"))
    table.head(count).to_csv(folder / "cells.csv", index=False)


def listed(folder: Path) -> None:
    data = {"path": "cells.csv", "modes": list("abc"), "value": "n", "absent": "zero"}
    jobs = {loss: {"model": "candelinc", "data": data, "rank": 3, "loss": loss} for loss in ("squares", "poisson")}
    header("Listed cells of 3,000³", "Least squares, ms per iteration", "Poisson, ms per iteration")
    for count in 75_000, 150_000, 300_000, 600_000:
        write_cells(folder, count)
        row(f"{count:,}", *(f"{1e3 * per_iteration(folder, job, 1, 11):.0f}" for job in jobs.values()))
    write_cells(folder, 300_000)
    header("The whole job on 300,000 cells, with its report", "Seconds", "Peak resident MB", "Fit %")
    for loss, job in jobs.items():
        seconds, memory, result = run_job(folder, **job, output={"report": True})
        row(f"loss: {loss}", f"{seconds:.0f}", f"{memory:.0f}", f"{result.fit_percent:.4f}")


if __name__ == "__main__":
    print(machine())
    for part in streamed, sparse, listed:
        if chosen(part.__name__, sys.argv[1:]):
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))

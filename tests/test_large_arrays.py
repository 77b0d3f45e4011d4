"""Streamed, sparse and cluster results against those in memory."""

import contextlib
import json
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import zarr
from distributed import Client

from mlinc.algebra.streamed import Streamed
from mlinc.data.formats.numpy import NpyStore
from tests.planted import CASES
from tests.support import MLINC, SAMPLES, Results, assert_same_tables, distances, noisy

TINY = {"memory_limit": "1KB"}
STREAMING = {name: case for name, case in CASES.items() if case.model != "dedicom"}


def streamed_job(here, case, constrained=True, path="x.npy", order="C"):
    array = np.asarray(noisy(case.array, 0.2, symmetric=case.symmetric), order=order)
    np.save("x.npy", array)
    zarr.create_array("x.zarr", data=array, chunks=[5] * array.ndim, overwrite=True)
    here.wide("design.csv", case.design, ["a", "x"], [[str(n + 1) for n in range(12)], list("pqrst")])
    steps = (
        [{"center": ["a", "b"]}]
        if case.symmetric
        else [{"center": case.modes[0]}, {"scale": ["a", "b"]}, {"center": "b"}]
    )
    job = {
        "model": case.model,
        "data": {"path": path, "modes": case.modes},
        "rank": case.rank,
        "options": case.options,
        "preprocess": steps,
    }
    return job | {"constraints": {"a": {"design": "design.csv"}} if constrained else {}}


@pytest.mark.parametrize("case", STREAMING.values(), ids=STREAMING)
@pytest.mark.parametrize(
    ("constrained", "path", "order"), [(True, "x.npy", "F"), (False, "x.npy", "C"), (True, "x.zarr", "C")]
)
def test_streamed_equals_in_memory(here, case, constrained, path, order):
    job = streamed_job(here, case, constrained, path, order) | {"analysis": {"compare": False}}
    assert "streamed" in here.mlinc("check", here.job(**job, solver=TINY)).stdout
    assert_same_tables(
        here.run("streamed", **job, solver=TINY | {"starts": 2}), here.run("whole", **job, solver={"starts": 2})
    )


@pytest.mark.parametrize("name", ["candelinc-3", "tuckals3", "tuckals1", "dcdd", "lincinds"])
def test_streamed_with_nothing_held_in_memory(here, name, monkeypatch):
    """With no allowance for small arrays, partial products stay lazy and subspaces are iterated."""
    job = streamed_job(here, CASES[name], False) | {"solver": {"starts": 2}}
    whole = here.run("whole", **job)
    for module in "streamed", "subspaces":
        monkeypatch.setattr(f"mlinc.algebra.{module}.SMALL", 0)
    monkeypatch.setattr(Streamed, "require_room_for", lambda *_: None)  # the core is the result, and must be held
    assert_same_tables(here.run("streamed", **job | {"solver": TINY | {"starts": 2}}), whole)


@pytest.mark.parametrize(
    ("model", "kind", "layer"),
    [("lincinds", "dissimilarities", slice(None)), ("dcdd", "dissimilarities", 0), ("dcdd", "counts", 0)],
)
def test_streamed_inputs_are_converted_block_by_block(here, model, kind, layer):
    np.save(
        "x.npy",
        distances(np.random.default_rng(0).standard_normal((12, 3)) * np.random.default_rng(1).random((5, 1, 3)))[
            layer
        ],
    )
    job = {"model": model, "data": "x.npy", "rank": 2, "options": {"input": kind}}
    assert_same_tables(here.run("streamed", **job, solver=TINY), here.run("whole", **job))


@pytest.mark.parametrize("name", ["candelinc-2", "candelinc-3", "tuckals3", "tuckals2", "lincinds"])
def test_constrained_job_reads_the_array_once(here, name, monkeypatch):
    job = streamed_job(here, CASES[name]) | {"preprocess": [], "analysis": {"compare": False}}
    job["constraints"] |= {} if name == "lincinds" else {"b": {"formula": "poly(b, 4)"}}
    reads, read = [], NpyStore.read
    whole = here.run("whole", **job)
    monkeypatch.setattr(NpyStore, "read", lambda store, where: reads.append(where[0].start) or read(store, where))
    assert_same_tables(here.run("streamed", **job, solver=TINY), whole)
    assert reads.count(0) == (2 if name == "lincinds" else 1)  # its symmetry is checked first


def test_streamed_dimensions(here):
    generator = np.random.default_rng(0)
    np.save("x.npy", generator.standard_normal((200, 12)) @ generator.standard_normal((12, 12)))
    labels = [[str(n + 1) for n in range(12)], list("pqr")]
    files = {
        name: here.wide(f"{name}.csv", generator.standard_normal((12, 3)), ["column", "x"], labels)["path"]
        for name in "uv"
    }
    job = {
        "model": "dcdd",
        "data": "x.npy",
        "dimensions": {name: {"constraints": {"column": {"design": file}}} for name, file in files.items()},
    }
    assert_same_tables(here.run("streamed", **job, solver=TINY), here.run("whole", **job))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "dedicom"}, "dedicom on a dense array needs the whole array in memory"),
        ({"analysis": {"bootstrap": 10}}, "analysis.bootstrap needs the whole array"),
        ({"output": {"residuals": True}}, "output.residuals needs the whole array"),
        ({}, "the cell [3, 2, 1] (counting from 1) is missing or infinite"),
        ({"data": str(SAMPLES / "dune.csv")}, "save the array as .npy or Zarr"),
    ],
)
def test_what_cannot_be_streamed_is_refused(here, keys, message):
    array = np.ones((6, 5, 5))
    array[2, 1, 0] = np.nan
    np.save("x.npy", array)
    assert message in here.refusal(**{"model": "cp", "data": "x.npy", "rank": 1, "solver": TINY} | keys)


def edges(slices, nodes=40):
    generator = np.random.default_rng(0)
    groups = np.arange(nodes) % 3
    chances = np.array([[0.7, 0.3, 0.05], [0.05, 0.6, 0.3], [0.1, 0.05, 0.5]])[np.ix_(groups, groups)]
    weights = 1 + 2 * generator.random((slices, 3))[:, groups]
    return generator.poisson(chances * weights[:, :, None] * weights[:, None])


@pytest.mark.parametrize(
    ("slices", "nodes", "options"),
    [
        (1, 40, {}),
        (1, 40, {"diagonal": "ignore", "skew_weight": "balanced"}),
        (6, 40, {"slices": "weighted", "skew_weight": 2}),
        (1, 310, {"skew_weight": 2}),
        (2, 310, {"diagonal": "ignore"}),
    ],
)
def test_sparse_equals_dense(here, slices, options, nodes):
    array = edges(slices, nodes)
    pd.DataFrame(np.argwhere(array), columns=["s", "a", "b"]).assign(n=array[array > 0]).to_csv(
        "edges.csv", index=False
    )
    data = {"path": "edges.csv", "modes": ["s", "a", "b"][slices == 1 :], "value": "n", "absent": "zero"}
    job = {
        "model": "dedicom",
        "data": data,
        "rank": 3,
        "options": options,
        "preprocess": ["sqrt", {"scale": data["modes"][0]}],
    }
    assert "kept sparse" in here.mlinc("check", here.job(**job, solver=TINY)).stdout
    assert_same_tables(
        here.run("sparse", **job, solver=TINY | {"starts": 2}), here.run("dense", **job, solver={"starts": 2})
    )


def test_matrix_market_files(here):
    array = edges(2)
    np.save("x.npy", array), np.save("x1.npy", array[0])
    for index, layer in enumerate(array, 1):
        scipy.io.mmwrite(f"{index}.mtx", scipy.sparse.coo_array(layer))
    job = {"model": "dedicom", "rank": 3, "preprocess": ["symmetrize"]}
    assert_same_tables(here.run("sparse", **job, data="1.mtx", solver=TINY), here.run("dense", **job, data="x1.npy"))
    both = [{"path": path, "modes": ["s", "a", "b"]} for path in ("*.mtx", "x.npy")]
    assert_same_tables(here.run("stack", **job, data=both[0], solver=TINY), here.run("array", **job, data=both[1]))


@contextlib.contextmanager
def process(*arguments):
    with subprocess.Popen(
        [sys.executable, "-m", "dask", *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as child:
        try:
            yield child
        finally:
            child.kill()


@pytest.fixture
def cluster(here):
    """A scheduler and two workers, as real processes on loopback."""
    shared, local = (
        ["--scheduler-file", "scheduler.json"],
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    with contextlib.ExitStack() as stack:
        stack.enter_context(process("scheduler", "--port", "0", *shared, *local))
        workers = [
            stack.enter_context(process("worker", "--nthreads", "1", "--no-nanny", *shared, *local)) for _ in range(2)
        ]
        client = stack.enter_context(Client(scheduler_file="scheduler.json", timeout=60))
        client.wait_for_workers(2, timeout=60)
        yield client, workers


def tasks_done(client):
    return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)


def test_cluster_runs_jobs_blocks_and_replicates_and_survives_a_killed_worker(here, cluster):
    client, workers = cluster
    remote = ["--scheduler", client.scheduler.address]
    blocks = here.job("blocks", **streamed_job(here, CASES["tuckals3"]), solver=TINY | {"starts": 1})
    data = {"path": str(SAMPLES / "meaudret.csv"), "modes": ["season", "site", "variable"]}
    sampled = here.job(
        "sampled", model="tucker", data=data, rank=[2, 2, "2..3"], analysis={"bootstrap": {"samples": 400}}
    )
    assert here.mlinc("run", blocks, sampled, "-o", "local").exit_code == 0
    for arguments in [blocks, sampled, "-o", "batch"], [blocks, "-o", "single/blocks"]:
        before = tasks_done(client)
        assert here.process("run", *arguments, *remote).returncode == 0
        assert tasks_done(client) >= before + 2
    before = tasks_done(client)
    with subprocess.Popen([*MLINC, "run", sampled, "-o", "single/sampled", *remote], stdout=subprocess.DEVNULL) as run:
        while tasks_done(client) < before + 10 and run.poll() is None:
            time.sleep(0.01)
        workers[0].kill()
        assert run.poll() is None
        assert run.wait(200) == 0
    for name in "blocks", "sampled":
        expected = Results(here.path / "local" / name).files()
        assert Results(here.path / "batch" / name).files() == Results(here.path / "single" / name).files() == expected


def test_local_cluster(here):
    job = here.job(model="cp", data=str(SAMPLES / "dune.csv"), rank="1..3")
    outcome = here.process("run", job, "--scheduler", "local", "--quiet", "--json")
    assert (outcome.returncode, outcome.stderr) == (0, "")
    assert json.loads(outcome.stdout)["status"] == "done"


def test_unreachable_scheduler_and_missing_extra(here, monkeypatch):
    job = here.job(model="cp", data=str(SAMPLES / "dune.csv"), rank=1)
    monkeypatch.setattr("mlinc.workers.CONNECT_SECONDS", 0.5)
    with socket.socket() as silent:  # our own port, on which nothing listens
        silent.bind(("127.0.0.1", 0))
        outcome = here.mlinc("run", job, "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert (outcome.exit_code, "no Dask scheduler answered" in outcome.stderr) == (1, True)
    monkeypatch.setitem(sys.modules, "distributed", None)
    outcome = here.mlinc("run", job, "--scheduler", "local")
    assert (outcome.exit_code, "mlinc[dask]" in outcome.stderr) == (2, True)
    assert here.mlinc("run", job).exit_code == 0

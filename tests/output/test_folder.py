"""A result folder is whole or untouched, under real signals in real processes."""

import contextlib
import hashlib
import json
import resource
import signal
import subprocess
import sys
import time

import pytest

from tests.support import MLINC, SAMPLES, Results

JOB = {"model": "cp", "data": str(SAMPLES / "dune.csv"), "rank": 2}
ENDLESS = ["--set", "analysis.bootstrap=1000000"]

# A shell ignores Ctrl-C for its background jobs, and the processes that are started here would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Runs the command, but sends itself a signal just before its nth change to the file system.
STRIKE = """
import os, sys
from mlinc.cli.main import main
number, left = int(sys.argv[1]), int(sys.argv[2])
def hook(event, arguments):
    global left
    writes = event == "open" and "mlinc-" in str(arguments[0]) and "w" in str(arguments[1])
    if writes or event in ("os.rename", "os.remove", "os.rmdir", "os.link", "os.mkdir", "ctypes.dlsym"):
        left -= 1
        if left == 0:
            os.kill(os.getpid(), number)
import mlinc.batch, filelock
sys.addaudithook(hook)
main(sys.argv[3:])
"""


def is_whole(folder):
    listed = json.loads((folder / "run.json").read_text())["files"]
    return all(hashlib.sha256((folder / name).read_bytes()).hexdigest() == value for name, value in listed.items())


@pytest.fixture
def earlier(here):
    results = here.run(**JOB, output={"fitted": True})
    here.write("results/job/notes.txt", "mine")
    here.write("results/job/plots/mine.csv", "mine too")
    return results


def assert_mine_survive(folder):
    assert (folder / "notes.txt").read_text() == "mine"
    assert (folder / "plots" / "mine.csv").read_text() == "mine too"


@contextlib.contextmanager
def running(here, *arguments):
    with subprocess.Popen([*MLINC, "run", *arguments], stderr=subprocess.PIPE, text=True) as process:
        try:
            deadline = time.monotonic() + 60
            while not list(here.path.glob("results/.*lock")) and time.monotonic() < deadline:
                time.sleep(0.02)
            time.sleep(0.3)
            yield process
        finally:
            process.kill()


def test_stale_files_go_and_others_stay(here, earlier):
    later = here.run(**JOB)
    assert not (later.path / "fitted.csv").exists()
    assert_mine_survive(later.path)
    assert [path.name for path in later.path.parent.iterdir()] == ["job"]


@pytest.mark.parametrize("name", ["fit.csv", "run.json"])
def test_someone_else_s_file_is_never_overwritten(here, name):
    here.write(f"out/{name}", "mine")
    outcome = here.mlinc("run", here.job(**JOB), "--output", "out")
    assert outcome.exit_code == 2
    assert f"{name} is in the way" in outcome.stderr
    assert Results(here.path / "out").files("*") == {name: b"mine"}


def test_manifest_cannot_make_mlinc_delete_elsewhere(here, earlier):
    outsider = here.write("results/keep.txt", "keep")
    here.write(
        "results/job/run.json",
        json.dumps(earlier.manifest | {"files": earlier.manifest["files"] | {"../keep.txt": "", "plots": ""}}),
    )
    assert_mine_survive(here.run(**JOB).path)
    assert outsider.exists()


def test_results_never_replace_the_job_s_input(here, earlier):
    outcome = here.mlinc("run", here.job(**JOB | {"data": "results/job/fitted.csv"}))
    assert outcome.exit_code == 2
    assert (earlier.path / "fitted.csv").exists()


@pytest.mark.parametrize(
    ("number", "inside"), [(signal.SIGKILL, False), (signal.SIGINT, False), (signal.SIGKILL, True)]
)
def test_signal_at_any_step(here, earlier, number, inside):
    """From inside the folder it cannot be exchanged, so there only the next run makes it whole."""
    job, ranks = str(here.path / "job.yaml"), set()
    for step in range(1, 200, 1 if number == signal.SIGKILL and not inside else 3):
        command = [
            sys.executable,
            "-c",
            STRIKE,
            str(number),
            str(step),
            "run",
            job,
            "--set",
            "rank=1",
            "--set",
            "output.fitted=false",
        ]
        struck = subprocess.run(command, capture_output=True, text=True, cwd=earlier.path if inside else None)
        assert "Traceback" not in struck.stderr
        assert_mine_survive(earlier.path)
        if not inside:
            assert is_whole(earlier.path)
            assert (earlier.path / "fitted.csv").exists() == (earlier.fit["rank"] == 2)
        ranks.add(earlier.fit["rank"])
        assert here.mlinc("run", job).exit_code == 0
        assert is_whole(earlier.path)
        assert [path.name for path in earlier.path.parent.iterdir()] == ["job"]
        if struck.returncode == 0:
            break
        assert struck.returncode == (130 if number == signal.SIGINT else -9)
    assert ranks == {1, 2}


def test_full_disk_leaves_the_earlier_results(here, earlier):
    before = earlier.files("*.*")
    outcome = here.process(
        "run", "job.yaml", "--set", "rank=1", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
    )
    assert outcome.returncode == 1
    assert len(outcome.stderr.splitlines()) == 1
    assert earlier.files("*.*") == before
    assert [path.name for path in earlier.path.parent.iterdir()] == ["job"]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM])
def test_overlapping_run_exits_4_and_a_dead_one_leaves_no_lock(here, earlier, number):
    with running(here, "job.yaml", *ENDLESS) as first:
        second = here.process("run", "job.yaml")
        assert (second.returncode, "another run holds" in second.stderr) == (4, True)
        first.send_signal(number)
        assert "Traceback" not in first.communicate(timeout=60)[1]
    assert is_whole(earlier.path)
    assert here.mlinc("run", "job.yaml").exit_code == 0


def test_workers_die_with_their_parent(here):
    jobs = [here.job(name, **JOB) for name in ("one", "two")]
    with running(here, *jobs, "--jobs", "2", *ENDLESS) as first:
        first.kill()
        first.communicate(timeout=60)  # returns once the workers have let go of stderr
    assert here.mlinc("run", *jobs).exit_code == 0


def test_working_directory_can_be_the_output(here):
    job, inode = here.job(**JOB, output={"path": "."}), here.path.stat().st_ino
    assert [here.mlinc("run", job, "--set", f"output.fitted={flag}").exit_code for flag in ("true", "false")] == [0, 0]
    assert is_whole(here.path)
    assert here.path.stat().st_ino == inode
    assert not [*here.path.glob("fitted.csv"), *here.path.glob(".mlinc*")]

"""What a job meets on its second night, and on systems that are simulated here."""

import errno
import json
import os
from pathlib import Path

import pytest

import mlinc
from mlinc.job.source import load
from mlinc.output import folder
from tests.support import SAMPLES, Results

JOB = {"model": "cp", "data": str(SAMPLES / "dune.csv"), "rank": 2}
RIVER = {"path": str(SAMPLES / "meaudret.csv"), "modes": ["season", "site", "variable"]}


def test_strict_stays_3_while_the_flawed_fit_is_skipped(here):
    flawed = here.job(**JOB | {"data": RIVER}, solver={"max_iterations": 1})
    nights = [here.mlinc("run", flawed, "--strict", "--if-changed", "--json", "--quiet") for _ in range(2)]
    assert [(night.exit_code, json.loads(night.stdout)["status"]) for night in nights] == [(3, "done"), (3, "skipped")]
    assert "did not converge" in nights[1].stderr
    assert nights[0].stderr == nights[1].stderr
    assert here.mlinc("run", flawed, "--if-changed").exit_code == 0


def test_strict_stays_0_while_a_sound_fit_is_skipped(here):
    nights = [here.mlinc("run", here.job(**JOB), "--strict", "--if-changed", "--quiet") for _ in range(2)]
    assert [(night.exit_code, night.output) for night in nights] == [(0, "")] * 2


def write_slice(here, name, corner):
    here.write(name, f"row,x,y\na,{corner},2\nb,3,5\nc,4,9\n")


def slices_job(here, pattern, **output):
    write_slice(here, "data/one.csv", 1), write_slice(here, "data/two.csv", 7)
    return here.job(model="cp", data={"path": pattern, "modes": ["day", "row", "column"]}, rank=1, output=output)


@pytest.mark.parametrize("by_flag", [False, True])
@pytest.mark.parametrize(
    ("pattern", "output"),
    [
        ("data/*.csv", "data"),
        ("data/*", "data"),
        ("data/*", "data/results/job"),
        ("**/*.csv", "results"),
        ("**/*.csv", "."),
        ("data/**/*.csv", "data/deep/down"),
    ],
)
def test_glob_passes_over_the_job_s_own_results(here, pattern, output, by_flag):
    job = slices_job(here, pattern) if by_flag else slices_job(here, pattern, path=output)
    command = ["run", job, "--json", "--summary", "data/all.csv", *(["--output", output] if by_flag else [])]
    runs = [here.mlinc(*command), here.mlinc(*command), here.mlinc(*command, "--if-changed")]
    assert [json.loads(run.stdout)["status"] for run in runs] == ["done", "done", "skipped"]
    assert Results(here.path / output).manifest["modes"]["day"] == 2


def test_glob_passes_over_the_output_that_python_names(here):
    job = slices_job(here, "data/*.csv")
    assert [len(mlinc.run(job, output="data").labels["day"]) for _ in range(2)] == [2, 2]


def test_glob_reads_the_user_s_files_among_the_results(here):
    job = slices_job(here, "data/*.csv", path="data")
    assert here.mlinc("run", job).exit_code == 0
    write_slice(here, "data/fit_of_mine.csv", 4)
    assert [here.mlinc(command, job).exit_code for command in ("check", "run")] == [0, 0]
    assert Results(here.path / "data").manifest["modes"]["day"] == 3

    write_slice(here, "data/core.csv", 5)  # saved over a result
    refused = here.mlinc("run", job)
    assert (refused.exit_code, "core.csv, which this job reads" in refused.stderr) == (2, True)
    assert (here.path / "data/core.csv").read_text().startswith("row,x,y")


def test_glob_reads_the_results_of_other_jobs(here):
    for rank in 1, 2:
        here.run(f"rank{rank}", **JOB | {"rank": rank})
    source = load(here.job(**JOB))
    assert [path.parent.name for path in source.folder.files(["results/*/fit.csv"], ())] == ["rank1", "rank2"]


@pytest.fixture
def case_ignored(monkeypatch):
    """Look names up as macOS and Windows do."""

    def lexists(path):
        path = Path(path)
        return path.parent.is_dir() and path.name.lower() in [entry.name.lower() for entry in path.parent.iterdir()]

    monkeypatch.setattr(os.path, "lexists", lexists)


@pytest.mark.parametrize("name", ["Fit.csv", "RUN.json"])
def test_file_that_differs_from_a_result_only_in_case_is_kept(here, case_ignored, name):
    here.write(f"out/{name}", "mine")
    outcome = here.mlinc("run", here.job(**JOB), "--output", "out")
    assert (outcome.exit_code, f"{name.lower()} is in the way" in outcome.stderr.lower()) == (2, True)
    assert Results(here.path / "out").files("*") == {name: b"mine"}


@pytest.mark.parametrize("second", ["out", "OUT/inner"])
def test_outputs_that_differ_only_in_case_are_refused(here, case_ignored, second):
    jobs = here.job("a", **JOB, output={"path": "Out"}), here.job("b", **JOB, output={"path": second})
    outcome = here.mlinc("run", *jobs)
    assert (outcome.exit_code, outcome.stderr.count("would both write")) == (2, 2)
    assert sorted(path.name for path in here.path.iterdir()) == list(jobs)


def test_where_case_counts_such_names_are_free(here):
    mine = here.write("out/Fit.csv", "mine")
    if (here.path / "OUT").exists():
        pytest.skip("this file system ignores case")
    jobs = here.job("a", **JOB, output={"path": "Out"}), here.job("b", **JOB, output={"path": "out"})
    assert here.mlinc("run", *jobs).exit_code == 0
    assert mine.read_text() == "mine"


def hold_open(patch, locked):
    """As on Windows: folders cannot be exchanged, and an open file cannot be renamed, replaced or deleted."""

    def guarded(call):
        def refuse(*paths, **options):
            if locked in map(Path, paths):
                raise PermissionError(errno.EACCES, "Access is denied", str(paths[0]))
            return call(*paths, **options)

        return refuse

    patch.setattr(folder, "_exchange", lambda one, other: False)
    for name in "rename", "replace", "unlink":
        patch.setattr(os, name, guarded(getattr(os, name)))


@pytest.mark.parametrize("name", ["core.csv", "fitted.csv", "loadings_row.csv", "run.json"])
def test_result_that_is_open_elsewhere_leaves_the_old_folder_whole(here, monkeypatch, name):
    earlier = here.run(**JOB, output={"fitted": True})
    here.write("results/job/notes.txt", "mine")
    before, job = earlier.files("*"), here.job(**JOB | {"rank": 1}, output={"residuals": True})
    with monkeypatch.context() as patch:
        hold_open(patch, earlier.path / name)
        outcome = here.mlinc("run", job)
    assert outcome.exit_code == 1
    assert f"{name} cannot be replaced, probably because another program has it open" in outcome.stderr
    assert earlier.files("*") == before
    assert [path.name for path in earlier.path.parent.iterdir()] == ["job"]
    assert (here.mlinc("run", job).exit_code, earlier.fit["rank"]) == (0, 1)

import json
import os
import pty
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml
from rich.console import Console

import mlinc
from mlinc.output.wording import cell_text
from tests.support import MLINC, ROOT, SAMPLES, Results

DUNE = {"model": "cp", "data": str(SAMPLES / "dune.csv"), "rank": 2}
RIVER = {
    "model": "cp",
    "data": {"path": str(SAMPLES / "meaudret.csv"), "modes": ["season", "site", "variable"]},
    "rank": 2,
    "preprocess": [{"center": "site"}, {"scale": "variable"}],
}


def test_help_is_light_and_shows_examples(here):
    script = (
        "import sys; from mlinc.cli.main import main; main(['--help'], standalone_mode=False); "
        "print(sorted(sys.modules))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "mlinc run job.yaml" in output
    assert not any(f"'{name}'" in output for name in ("numpy", "scipy", "pandas"))
    assert mlinc.__version__ in here.mlinc("--version").stdout


def test_shell_completion():
    environment = os.environ | {
        "_MLINC_COMPLETE": "bash_complete",
        "COMP_WORDS": "mlinc example linc",
        "COMP_CWORD": "2",
    }
    assert "lincinds_kinship" in subprocess.run(MLINC, env=environment, capture_output=True, text=True).stdout


def test_check_tells_what_it_read_and_writes_nothing(here):
    here.write("data.csv", "Title\nx;a;b\np;1,5;\nq;2;3\nr;4;1\n")
    here.write("sites.csv", "x,u,v\np,1,2\nq,2,4\nr,5,10\n")
    outcome = here.mlinc(
        "check", here.job(model="cp", data="data.csv", rank=1, constraints={"row": {"design": "sites.csv"}})
    )
    for part in "Missing cells: 1 of 6", "design rank 1", "split at semicolons", "decimal commas", "1 row above":
        assert part in outcome.stdout
    assert not (here.path / "results").exists()


def test_one_bad_job_does_not_stop_the_others(here):
    here.job("jobs/a", **DUNE), here.job("jobs/b", **DUNE | {"rank": 99}), here.job("jobs/c", **RIVER)
    outcome = here.mlinc("run", "jobs", "--output", "out", "--json", "--summary", "all.csv")
    assert outcome.exit_code == 2
    records = [json.loads(line) for line in outcome.stdout.splitlines()]
    assert [record["status"] for record in records] == list(pd.read_csv("all.csv").status) == ["done", "failed", "done"]
    assert records[2]["fit_percent"] == pytest.approx(Results(here.path / "out" / "c").fit.fit_percent, rel=1e-15)
    assert sorted(path.name for path in (here.path / "out").iterdir()) == ["a", "c"]


def test_summary_replaces_only_a_summary(here):
    job = here.job(**DUNE)
    assert [here.mlinc("run", job, "--summary", name).exit_code for name in ("all.csv", "all.csv", job)] == [0, 0, 2]


@pytest.mark.parametrize("second", ["out", "./out/", "out/inner"])
def test_two_jobs_with_one_output_are_refused(here, second):
    here.job("a", **DUNE, output={"path": "out"}), here.job("b", **DUNE, output={"path": second})
    outcome = here.mlinc("run", "*.yaml")
    assert (outcome.exit_code, outcome.stderr.count("would both write")) == (2, 2)
    assert not (here.path / "out").exists()


def test_processes_give_the_same_bytes(here):
    analysis = {
        "bootstrap": {"mode": "variable", "samples": 20},
        "split_half": {"mode": "variable", "splits": 2},
        "cross_validate": 3,
    }
    jobs = here.job("a", **RIVER | {"rank": "1..2"}, analysis=analysis), here.job("b", **DUNE)
    assert here.mlinc("run", *jobs, "-o", "serial").exit_code == 0
    assert here.process("run", *jobs, "-o", "jobs", "--jobs", 2).returncode == 0
    assert here.process("run", jobs[0], "-o", "replicates", "--jobs", 2).returncode == 0
    expected = Results(here.path / "serial" / "a").files()
    assert Results(here.path / "jobs" / "a").files() == Results(here.path / "replicates").files() == expected


def test_strict_exits_3_and_still_writes(here):
    job = here.job(**RIVER, solver={"max_iterations": 1})
    relaxed, strict = here.mlinc("run", job), here.mlinc("run", job, "--strict", "--quiet")
    assert (relaxed.exit_code, strict.exit_code, strict.stdout) == (0, 3, "")
    assert "did not converge" in relaxed.stderr
    assert "did not converge" in strict.stderr
    assert not Results(here.path / "results" / "job").fit.converged


def test_if_changed(here, monkeypatch):
    shutil.copy(SAMPLES / "dune.csv", "dune.csv"), shutil.copy(SAMPLES / "dune_sites.csv", "sites.csv")
    job = here.job(
        **DUNE | {"data": "dune.csv"}, constraints={"row": {"attributes": "sites.csv", "formula": "management"}}
    )

    def status(*flags):
        return json.loads(here.mlinc("run", job, "--if-changed", "--json", *flags).stdout)["status"]

    def edit(name):
        here.write(
            name,
            (here.path / name).read_text().replace("1", "2", 1)
            if name.startswith("results")
            else (here.path / name).read_text() + "\n",
        )

    assert [status(), status()] == ["done", "skipped"]
    os.utime("dune.csv")
    assert status() == "skipped"
    for name in "dune.csv", "sites.csv", "results/job/fit.csv":
        edit(name)
        assert [status(), status()] == ["done", "skipped"]
    (here.path / "results/job/core.csv").unlink()
    assert [status(), status("--set", "rank=1"), status()] == ["done"] * 3
    monkeypatch.setattr("mlinc.output.manifest.__version__", "99")
    assert status() == "done"


def test_cron_has_no_home_no_locale_and_gets_no_mail(here):
    here.write("données.csv", "x,é,ü\nRhône,1,2\nAin,3,5\n東京,4,4\n")
    job = here.path / here.job(
        model="cp", data={"path": "données.csv", "modes": ["rivière", "v"]}, rank=1, output={"report": True}
    )
    bare = {
        "env": {"LANG": "C", "PATH": "/usr/bin:/bin", "MPLCONFIGDIR": "/dev/null/none"},
        "cwd": "/",
        "stdin": subprocess.DEVNULL,
    }
    quiet = here.process("run", job, "--quiet", **bare)
    assert (quiet.returncode, quiet.stdout, quiet.stderr) == (0, "", "")
    assert "東京" in (here.path / "results/job/report.html").read_text(encoding="utf-8")
    bare["env"]["PYTHONIOENCODING"] = "ascii"
    assert [here.process(command, job, **bare).returncode for command in ("run", "check")] == [0, 0]


@pytest.mark.parametrize("no_colour", [False, True])
def test_terminal_gets_progress_and_colour(here, no_colour):
    screen, terminal = pty.openpty()
    environment = {"TERM": "xterm"} | ({"NO_COLOR": "1"} if no_colour else {})
    with subprocess.Popen(
        [*MLINC, "run", here.job(**DUNE, analysis={"bootstrap": 400})],
        stdout=terminal,
        stderr=terminal,
        env=environment,
    ):
        os.close(terminal)
        shown = b""
        while b"Results" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert b"Bootstrapping" in shown
    assert b" left" in shown
    assert (b"\x1b[32m" in shown) != no_colour


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_example_is_copied_and_runs_without_a_warning(here, path):
    assert path.stem in here.mlinc("example").stdout
    assert here.mlinc("example", path.stem, "demo").exit_code == 0
    outcome = here.mlinc("run", f"demo/{path.name}", "--strict")
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    assert (here.path / "demo" / "results" / path.stem / "report.html").exists()


def test_example_overwrites_nothing(here):
    here.write("dune.csv", "mine")
    assert here.mlinc("example", "dcdd_dune").exit_code == 2
    assert [path.name for path in here.path.iterdir()] == ["dune.csv"]


@pytest.mark.parametrize(
    ("name", "model", "modes"),
    [
        ("dune.csv", "candelinc", ["site", "column"]),
        ("friendship.csv", "dedicom", ["occupation", "other_occupation"]),
        ("kinship.csv", "lincinds", ["subject", "term", "other_term"]),
        ("meaudret.csv", "tuckals3", ["season", "site", "column"]),
        ("mobility.csv", "dedicom", ["country", "origin", "destination"]),
        ("pyrifos.csv", "tuckals3", ["ditch", "week", "column"]),
        ("triangle.txt", "dcdd", ["row", "other_row"]),
        ("no: #1.npy", "tuckals3", ["mode1", "mode2", "mode3"]),
        ("bare.txt", "candelinc", ["row", "column"]),
        ("book.xlsx", "tuckals3", ["slice", "row", "column"]),
    ],
)
def test_init_prints_a_job_that_runs(here, name, model, modes):
    shutil.copytree(SAMPLES, ".", dirs_exist_ok=True)
    array = np.random.default_rng(0).random((3, 5, 4))
    np.save("no: #1.npy", array), np.savetxt("bare.txt", array[0])
    here.write("triangle.txt", "a b c\nb 1\nc 2 2.5\nd 3 3 2")
    with pd.ExcelWriter("book.xlsx") as book:
        for index, values in enumerate(array):
            pd.DataFrame(values, list("pqrst"), list("wxyz")).to_excel(book, sheet_name=f"day {index}")
    text = here.mlinc("init", name).stdout
    assert (yaml.safe_load(text)["model"], yaml.safe_load(text)["data"]["modes"]) == (model, modes)
    assert here.mlinc("run", here.write("job.yaml", text), "--set", "output.report=false").exit_code == 0


def test_init_takes_a_model_or_says_why_not(here):
    assert "model: tuckals2" in here.mlinc("init", SAMPLES / "meaudret.csv", "--model", "Tucker2").stdout
    refused = here.mlinc("init", SAMPLES / "dune.csv", "--model", "dedicom")
    assert (refused.exit_code, refused.stdout) == (2, "")


def test_python_interface_runs_a_path_or_a_mapping(here):
    from_file, from_mapping = mlinc.run(here.job(**DUNE), output="out"), mlinc.run(DUNE, write=False)
    assert (
        from_file.fit_percent
        == from_mapping.fit_percent
        == pytest.approx(Results(here.path / "out").fit.fit_percent, rel=1e-15)
    )
    assert not (here.path / "results").exists()
    with pytest.raises(mlinc.InputError, match="Did you mean 'rank'"):
        mlinc.run(DUNE | {"rnak": 2})


@pytest.mark.parametrize("width", [60, 80, 120])
def test_no_number_of_a_wide_table_is_folded(here, monkeypatch, width):
    monkeypatch.setattr("mlinc.cli.console._console", lambda: Console(width=width))
    job = here.job(**RIVER | {"rank": "1..4", "analysis": {"cross_validate": 3}})
    lines = here.mlinc("run", job).stdout.splitlines()
    first = next(number for number, line in enumerate(lines) if "───" in line) + 1
    table = pd.read_csv(next(here.path.rglob("selection.csv")))
    for line, row in zip(lines[first:], table.itertuples()):
        assert line.split()[:2] == [str(row.rank), f"{row.fit_percent:.3f}"]
        assert set(line.split()) <= set(map(cell_text, row))
        assert width < 80 or cell_text(row.cv_error_percent) in line.split()
        assert len(line) <= width

"""The jobs, commands and output that the docs show."""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mlinc import api
from tests.support import ROOT, SAMPLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BIN = Path(sys.executable).parent


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def shell(command, **environment):
    environment = environment or {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["/bin/sh", "-ec", command], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, f"{command}\n{done.stderr}"
    return done


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_page_runs_as_shown(page, here):
    shutil.copytree(SAMPLES, here.path, dirs_exist_ok=True)
    commands, printed = "".join(code for kind, code in blocks(page) if kind == "sh"), ""
    for kind, code in blocks(page):
        if kind in ("yaml", "csv"):
            name, content = code.removeprefix("# ").split("\n", 1)
            here.write(name, content)
            if kind == "yaml" and f"run {name}" not in commands:
                assert here.mlinc("run", name, "--strict", "--set", "output.report=false").exit_code == 0
        elif kind == "sh":
            printed = shell(code).stdout
        elif kind == "text":
            assert [line for line in map(str.strip, code.splitlines()) if line not in printed] == []
        elif kind == "python":
            exec(code, {})


def test_crontab_line_runs_and_is_silent(here):
    (line,) = (code for kind, code in blocks(ROOT / "docs" / "unattended.md") if kind == "cron")
    here.mlinc("example", "tuckals1_meaudret", "jobs")
    command = line.split(maxsplit=5)[5].replace("/opt/mlinc/.venv/bin", str(BIN)).replace("/srv/study", str(here.path))
    for status in "done", "skipped":
        done = shell(command, PATH="/usr/bin:/bin")
        assert done.stdout + done.stderr == ""
        assert status in (here.path / "all.csv").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_docstring_examples():
    assert tuple(doctest.testmod(api)) == (0, 3)

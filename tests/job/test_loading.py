import json

import jsonschema
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import mlinc
from mlinc.job.document import parse
from mlinc.job.source import load
from tests.support import ROOT, SAMPLES

JOB = """\
model: tuckals3
data:
  path: meaudret.csv
  modes: [season, site, variable]
preprocess:
  - center: site
rank: {season: 2, site: 2, variable: 2}
solver:
  starts: 2
output: {report: false}
"""


@pytest.fixture
def here(here):
    here.write("meaudret.csv", (SAMPLES / "meaudret.csv").read_bytes())
    return here


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tuckals3", "tukals3", "job.yaml:1: model is 'tukals3', which is not a model. Did you mean 'tuckals3'?"),
        ("  starts", "  strats", "job.yaml:9: solver.strats is not a known key. Did you mean 'starts'?"),
        (
            "center: site",
            "center: sit",
            "job.yaml:6: preprocess.0.center names 'sit', which is not a mode. Did you mean 'site'?",
        ),
        ("center: site", "centr: site", "job.yaml:6: preprocess.0.centr is not a known key. Did you mean 'center'?"),
        ("solver:", "constraints: {site: C(kind)}\nsolver:", "Its keys are design, attributes, formula,"),
        ("center: site", "center", "job.yaml:6: preprocess.0 is 'center' alone"),
        ("site: 2", "site: 12", "job.yaml:7: rank.site is 12, but mode 'site' has 5 levels. Use 5 or fewer."),
        (
            "rank: {season: 2, site: 2",
            "ranks: {season: 2, site: 0",
            "job.yaml:7: rank.site is '0', but must be a whole number",
        ),
        ("site: 2", "site: 3..1", "runs downward. Write 1..3."),
        ("starts: 2", "starts: many", "job.yaml:9: solver.starts is 'many', but must be a whole number."),
        ("starts: 2", "starts: 2\n  starts: 3", "job.yaml:10: solver.starts is repeated (first on line 9)"),
        ("starts: 2", "memory_limit: lots", "such as 512MB or 4GB"),
        (
            "meaudret.csv",
            "meadret.csv",
            "job.yaml:3: data.path names 'meadret.csv', which does not exist. Did you mean 'meaudret.csv'?",
        ),
        ("  path", "\tpath", "job.yaml:3: this is not valid YAML"),
        ("model: tuckals3\n", "", "job.yaml: model is required"),
        ("tuckals3", "!!python/object/apply:os.getcwd []", "job.yaml:1: the tag"),
        ("season, site", "site, Site", "job.yaml:4: data.modes names 'Site' twice"),
        ("  modes", "  variable: x\n  modes", "job.yaml:4: data.variable does not apply to meaudret.csv, which"),
        ("report: false", "figures: svgg", "output.figures is 'svgg', which is not offered. Did you mean 'svg'?"),
    ],
)
def test_wrong_job_gets_its_line_and_key(here, old, new, message):
    here.write("job.yaml", JOB.replace(old, new))
    assert message in here.refusal_of("job.yaml")


def test_scalars_mean_what_users_mean(here):
    job = load(
        here.write(
            "job.yaml",
            "model: CP\ndata: {path: x, modes: [no, on, 010, 1:2]}\nranks: 2\nsolver: {tolerance: 1e-8, "
            "memory_limit: 1.5GB}",
        )
    ).job
    assert (job.model, job.data.modes, job.rank) == ("cp", ["no", "on", "010", "1:2"], 2)
    assert (job.solver.tolerance, job.solver.memory_limit) == (1e-8, 1_500_000_000)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_job_as_windows_saves_it(here, encoding):
    saved = here.write("saved.yaml", ("# Rivière\n" + JOB).replace("\n", "\r\n").encode(encoding))
    assert load(saved).job == load(here.write("plain.yaml", JOB)).job


def test_aliases_and_merges_work():
    assert parse(b"a: &x {p: 1, q: 2}\nb: {<<: *x, q: 3}", "job").content["b"] == {"p": "1", "q": "3"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12)),
            "more than 100,000 values",
        ),
        ("a: &a [*a]", "30 levels"),
        ("a: " + "[" * 5000 + "]" * 5000, "nested more than 30 deep"),
        ("#" * 2_000_000, "over 1 MB"),
    ],
    ids=["aliases", "cycle", "nesting", "size"],
)
def test_limits(text, message):
    with pytest.raises(mlinc.InputError, match=message):
        parse(text.encode(), "job")


def test_set_overrides_keys(here):
    path = here.write("job.yaml", JOB.replace("output: {report: false}", "output: out"))
    job = load(path, ["rank.site=3", "output.fitted=true", "preprocess.0.center=season", "analysis.permutations=9"]).job
    assert (job.rank["site"], job.output.path, job.output.fitted) == (3, "out", True)
    assert (job.preprocess[0].center, job.analysis.permutations.samples) == (["season"], 9)
    with pytest.raises(mlinc.InputError, match=r"\(--set\): solver.sed is not a known key"):
        load(path, ["solver.sed=1"])


def test_job_in_run_json_runs_again(here):
    first = here.run(**yaml.safe_load(JOB))
    assert first.manifest["format"] == 1
    assert first.manifest["job"]["solver"]["tolerance"] == 1e-10
    assert here.run("again", **first.manifest["job"]).files() == first.files()


def test_schema_accepts_the_examples_and_catches_slips(here):
    validator = jsonschema.Draft202012Validator(json.loads(here.mlinc("schema").stdout))
    for path in (ROOT / "configs").glob("*.yaml"):
        validator.validate(yaml.safe_load(path.read_text()))
    good = {"model": "dedicom", "data": "x.csv", "ranks": "1..3", "output": "out", "options": {"bias": "row"}}
    validator.validate(good)
    for slip in {"modle": 1}, {"options": {"bias": "rows"}}, {"model": "cpp"}, {"solver": {"starts": "x"}}:
        assert not validator.is_valid(good | slip)


PIECES = [
    *JOB.split(),
    "\n",
    "\n  ",
    ": ",
    "- ",
    "[",
    "]",
    "{",
    "}",
    "&a ",
    "*a",
    "<<: ",
    "'",
    "\0",
    "?",
    "!!int ",
    "1e999",
    "-1",
    "~",
    "..",
    "é",
]
KEYS = [
    "rotate",
    "dimensions",
    "across",
    "analysis",
    "bootstrap",
    "constraints",
    "options",
    "site",
    "mode",
    "formula",
    "design",
    "equations",
    "rank",
    "data",
    "path",
    "solver",
    "model",
    "output",
    "preprocess",
    "shape",
    "align_to",
]
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-1, 3)
    | st.floats()
    | st.sampled_from(["site", "cp", "full", "varimax", "meaudret.csv", "", "*"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3),
    max_leaves=6,
)


@given(
    st.lists(st.tuples(st.integers(0, len(JOB)), st.integers(0, 6), st.sampled_from(PIECES)), min_size=1, max_size=3)
)
def test_fuzzed_text_is_read_or_refused(here, edits):
    text = JOB
    for place, length, piece in edits:
        text = text[:place] + piece + text[place + length :]
    outcome = here.mlinc("check", here.write("job.yaml", text))
    assert outcome.exit_code in (0, 2), outcome.stderr


@given(st.dictionaries(st.sampled_from(KEYS), VALUES, min_size=1, max_size=2))
def test_fuzzed_structure_is_read_or_refused(here, changes):
    outcome = here.mlinc("check", here.write("job.yaml", yaml.safe_dump(yaml.safe_load(JOB) | changes)))
    assert outcome.exit_code in (0, 2), outcome.stderr

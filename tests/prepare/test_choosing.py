"""Steps that choose levels and cells, against the same done by hand."""

import numpy as np
import pytest

from mlinc.job.steps import Step
from mlinc.prepare.conditions import attribute_names
from tests.prepare.studies import CUBE, EM, EX, LABELS, MODES, cube_job, inputs_of, prepared, scaled, warnings_of

SAMPLES = "sample,depth,site\nblank,,lab\ns1,1,a\ns2,5,a\ns3,9,b\ns4,2,\ns5,7,b\n"


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([{"keep": {"sample": ["s3", "s1"]}}], CUBE[[1, 3]]),
        ([{"drop": {"sample": "blank", "em": [300.0, 340]}}], CUBE[1:, 1:4]),
        ([{"keep": {"em": "310 <= em < 340", "ex": "not ex == 300"}}], CUBE[:, 1:4][:, :, [0, 2, 3]]),
        ([{"drop": {"sample": "sample in ['s1', 's2']"}}], CUBE[[0, 3, 4, 5]]),
        ([{"mask": "em < ex - 15"}, {"fill": 7}], np.where(EM < EX - 15, 7, CUBE)),
        (
            [{"mask": "value > 1 and sample != 's2'"}],
            np.where((CUBE > 1) & (np.arange(6) != 2)[:, None, None], np.nan, CUBE),
        ),
        ([{"subtract": {"sample": "blank"}}], CUBE[1:] - CUBE[0]),
        ([{"subtract": {"ex": 320}}], CUBE[:, :, [0, 1, 3]] - CUBE[:, :, [2]]),
        (["log"], np.log(CUBE)),
        ([{"center": {"across": ["em", "ex"]}}], CUBE - CUBE.mean((1, 2), keepdims=True)),
        ([{"center": "em"}, {"drop": {"em": [300]}}], (CUBE - CUBE.mean(1, keepdims=True))[:, 1:]),
    ],
)
def test_step_does_what_it_says(here, steps, expected):
    np.testing.assert_allclose(prepared(here, *steps).values, expected, atol=1e-14)


@pytest.mark.parametrize(
    ("step", "kept"),
    [
        ({"keep": {"sample": "depth > 1.5"}}, ["s2", "s3", "s4", "s5"]),
        ({"drop": {"sample": "depth > 1.5"}}, ["blank", "s1"]),
        ({"drop": {"sample": "is_missing(depth) or is_missing(site)"}}, ["s1", "s2", "s3", "s5"]),
        ({"mask": "site == 'b'"}, ["blank", "s1", "s2", "s4"]),
    ],
)
def test_conditions_use_attributes_whose_blanks_match_nothing(here, step, kept):
    here.write("samples.csv", SAMPLES)
    assert list(prepared(here, step, attributes={"sample": "samples.csv"}).labels[0]) == kept


def test_attribute_of_two_modes_must_name_its_mode(here):
    here.write("samples.csv", SAMPLES)
    here.write("ex.csv", "ex,depth\n280,1\n300,2\n320,3\n340,4\n")
    tables = {"sample": "samples.csv", "ex": "ex.csv"}
    assert "`sample.depth` or `ex.depth`" in here.refusal(**cube_job(here, {"mask": "depth > 3"}, attributes=tables))
    masked = prepared(here, {"mask": "ex.depth > sample.depth"}, attributes=tables)
    assert np.isnan(masked.values[:, 0]).sum(axis=1).tolist() == [0, 3, 0, 0, 2, 0]


def test_shares_are_of_the_data_as_read_over_the_levels_still_kept(here):
    array = CUBE.copy()
    array[1:, 0], array[1:4, 1], array[4:, 1], array[:3, 2] = 0, 0, np.nan, np.nan
    first = [{"center": "em"}, {"drop": {"sample": ["blank"]}}]
    assert prepared(here, *first, {"keep": {"em": "share_zero < 1"}}, array=array).labels[1] == LABELS[1][2:]
    assert prepared(here, *first, {"keep": {"em": "share_missing == 0.4"}}, array=array).labels[1] == ["310", "320"]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ({"drop": {"sample": ["s1", "blanc"]}}, "'blanc', which is not a level of 'sample'. Did you mean 'blank'?"),
        ({"drop": {"sample": "blanc"}}, "'blanc', which is not a level"),
        ({"drop": {"sample": "2024-03-02"}}, "'2024-03-02', which is not a level"),
        ({"subtract": {"sample": "blanc"}}, "'blanc', which is not a level"),
        ({"keep": {"em": ["em > 300"]}}, "without the [brackets]"),
        ({"keep": {"emm": [300]}}, "'emm', which is not a mode"),
        ({"keep": {"em": "em + 1"}}, "is not true or false"),
        ({"keep": {"em": "ex > 1"}}, "mode 'em' has no such attribute"),
        ({"mask": "emm > 1"}, "no mode or attribute. Did you mean 'em'?"),
        ({"mask": "__import__('os')"}, "cannot run code"),
        ({"keep": {"em": "em > 900"}}, "leaves no level of 'em'"),
        ({"drop": {"em": "em > 0"}}, "leaves no level of 'em'"),
        ({"mask": "value > 0"}, "leaves no observed cell"),
        ({"keep": "em > 300"}, "Write it as in 'keep: {MODE: [a, b]}'"),
        ({"center": {"over": ["em"]}}, "center: {across: [MODE, MODE]}"),
        ("fill", "as in 'fill: 0'"),
    ],
)
def test_faulty_step_gets_one_message_with_its_line(here, step, message):
    refusal = here.refusal(**cube_job(here, step))
    assert message in refusal
    assert "job.yaml:" in refusal


@pytest.mark.parametrize(
    "step",
    [{"drop": {"em": "em > 900"}}, {"mask": "em > 900"}, {"fill": 0}, {"drop": {"sample": "sample in ['s1', 'S9']"}}],
)
def test_step_that_matches_nothing_is_warned_of(here, step):
    assert "preprocess.0" in warnings_of(here, step)["no_match"]


def test_every_account_says_what_each_step_did(here):
    steps = (
        {"drop": {"sample": ["s4"]}},
        {"subtract": {"sample": "blank"}},
        {"mask": "em < ex"},
        {"drop": {"em": [300]}},
    )
    job = cube_job(here, *steps, output={"report": True})
    results = here.run(**job)
    records = results.manifest["steps"]
    assert [record.get("dropped") for record in records] == [["s4"], ["blank"], None, ["300"]]
    assert (records[2]["masked"], results.fit["missing_cells"]) == (4 * (EM < EX).sum(), 4 * (EM < EX)[1:].sum())
    for text in here.mlinc("check", here.job(**job)).stdout, (results.path / "report.html").read_text("utf-8"):
        assert "ex (24 cells)" in text
        assert "reduced by 1 level of sample" in text


def test_design_and_the_other_half_of_a_pair_follow_a_dropped_level(here):
    table, labels = np.random.default_rng(1).random((6, 6)), list("abcdef")
    here.write("x.csv", "from,x,y\nf,1,2\na,0,1\nb,3,1\nd,2,2\ne,5,0\n")
    job = {"model": "dedicom", "rank": 1, "constraints": {"from": {"design": "x.csv"}}}
    whole = here.wide("whole.csv", table, ["from", "to"], [labels] * 2)
    part = here.wide("part.csv", np.delete(np.delete(table, 2, 0), 2, 1), ["from", "to"], [list("abdef")] * 2)
    dropped = here.run("dropped", data=whole, preprocess=[{"drop": {"to": ["c"]}}], **job)
    assert dropped.files() == here.run("part", data=part, **job).files()


def test_names_that_conditions_use():
    steps = [{"keep": {"a": "depth > share_zero", "b": "Achimill", "c": ["x"]}}, {"mask": "value > `top limit`"}]
    assert set(attribute_names([Step.read(step) for step in steps])) == {"depth", "top limit"}


@pytest.mark.parametrize(
    ("cells", "steps", "expected"),
    [
        (np.nan, [], CUBE[:, [0, 2, 3, 4]]),
        (np.nan, [{"scale": "em"}], scaled(CUBE[:, [0, 2, 3, 4]], 1)),
        (9, [{"mask": "value == 9"}], CUBE[:, [0, 2, 3, 4]]),
        (0, [{"scale": "em"}], scaled(CUBE[:, [0, 2, 3, 4]], 1)),
        (0.1, [{"center": "sample"}, {"scale": "em"}], scaled((CUBE - CUBE.mean(0))[:, [0, 2, 3, 4]], 1)),
    ],
)
def test_level_that_carries_nothing_is_left_out(here, cells, steps, expected):
    array = CUBE.copy()
    array[:, 1] = cells
    np.testing.assert_allclose(prepared(here, *steps, array=array).values, expected, atol=1e-13)
    assert "em '310'" in warnings_of(here, *steps, array=array)["left_out"]
    assert "left_out" not in warnings_of(here, {"drop": {"em": [310]}}, *steps, array=array)


def test_other_levels_of_zeros_stay(here):
    array = CUBE * (EM != 310)
    assert prepared(here, {"scale": "sample"}, array=array).shape == CUBE.shape


def test_counts_leave_out_an_empty_row_and_column(here):
    counts = np.random.default_rng(0).poisson(4, (5, 4)).astype(float)
    padded = np.pad(counts, [(0, 1), (0, 1)])
    job = {"model": "dcdd", "rank": 2, "options": {"input": "counts"}}
    found = here.run("padded", data=here.wide("padded.csv", padded, "ab"), **job)
    assert found.manifest["warning_codes"].count("left_out") == 2
    assert found.files() == here.run("plain", data=here.wide("plain.csv", counts, "ab"), **job).files()


def test_array_with_nothing_left_is_refused(here):
    data = here.wide("zeros.csv", np.zeros(CUBE.shape), MODES)
    with pytest.raises(Exception, match="nothing to fit"):
        inputs_of(here, model="parafac", data=data, rank=1, preprocess=[{"scale": "em"}])


VISITS = "sample,day,site\n" + "".join(
    f"{label},2024-0{n + 1}-15,{'ab'[n % 2]}{'xy'[n % 2]}z\n" for n, label in enumerate(LABELS[0])
)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ({"keep": {"sample": "day > 2024-03-31"}}, "with 2024-03-31, which is read as a number"),
        ({"drop": {"sample": "'2024-02-01' < day < 2025"}}, "with 2025, which is read as a number"),
        ({"mask": "31/3/2024 < day and em == 300"}, "Write a whole date in quotes"),
        ({"keep": {"em": "share_zero < 90"}}, "a share lies between 0 and 1"),
        ({"keep": {"sample": "site == 'axzz'"}}, "Did you mean 'axz'?"),
        ({"keep": {"em": "310..330"}}, '"310 <= em <= 330"'),
        ("log10", "Use 'log'"),
    ],
)
def test_common_slips_are_refused_with_their_remedy(here, step, words):
    here.write("visits.csv", VISITS)
    assert words in here.refusal(**cube_job(here, step, attributes={"sample": "visits.csv"}))


@pytest.mark.parametrize("condition", ["day > '2024-03-31'", "day - '2024-03-01' > 30", "day > '2024-03-01' + 30"])
def test_dates_in_quotes_can_be_reckoned_with(here, condition):
    here.write("visits.csv", VISITS)
    kept = prepared(here, {"keep": {"sample": condition}}, attributes={"sample": "visits.csv"})
    assert list(kept.labels[0]) == ["s3", "s4", "s5"]

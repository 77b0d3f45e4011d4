import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mlinc
from mlinc.analysis.calibration_line import Line
from tests.support import codes, frame, noisy, outer

GENERATOR = np.random.default_rng(0)
TRUTH = GENERATOR.uniform(1, 9, (12, 2))
TRUTH[:2] = [[0, 10], [10, 0]]
SPECTRA = [GENERATOR.random((size, 2)) ** 3 for size in (9, 7)]
NAMES = [f"s{n}" for n in range(12)]


def calibrated(known, truth=TRUTH, rank=2, noise=0.0, model="parafac", **keys):
    array, analysis = noisy(outer(truth, *SPECTRA), noise), {"calibrate": {"mode": "sample", "known": known}}
    return mlinc.fit(
        array, model, rank, modes=["sample", "em", "ex"], labels={"sample": NAMES}, analysis=analysis, **keys
    )


def standards(count=8):
    return pd.DataFrame(TRUTH[:count], index=NAMES[:count], columns=["tyrosine", "dopa"])


def test_unknowns_are_recovered_though_the_samples_were_scaled():
    known = standards()
    known.loc["s5", "dopa"] = np.nan
    result = calibrated(known.iloc[::-1], preprocess=[{"scale": "sample"}, {"drop": {"sample": ["s3"]}}])
    table = frame(result, "concentrations").pivot(index="sample", columns="substance", values="estimate")
    np.testing.assert_allclose(table.loc[np.delete(NAMES, 3), ["tyrosine", "dopa"]], np.delete(TRUTH, 3, 0), atol=1e-6)
    summary = frame(result, "calibration")
    np.testing.assert_allclose(summary["slope"], SPECTRA[0].max(0) * SPECTRA[1].max(0), rtol=1e-6)
    assert (summary["standards"].tolist(), codes(result)) == ([7, 6], [])


def test_line_and_its_error_equal_scipy_s():
    result = calibrated(standards(), noise=0.05)
    row = frame(result, "calibration").iloc[0]
    known, signal = TRUTH[:8, 0], frame(result, "amounts_sample")[row["component"]].to_numpy()[:8]
    line = stats.linregress(known, signal)
    others = [stats.linregress(np.delete(known, n), np.delete(signal, n)) for n in range(8)]
    errors = [(y - other.intercept) / other.slope - x for x, y, other in zip(known, signal, others)]
    found = row[["slope", "intercept", "correlation", "leave_one_out_error"]].astype(float)
    np.testing.assert_allclose(found, [line.slope, line.intercept, line.rvalue, np.sqrt(np.mean(np.square(errors)))])


@pytest.mark.parametrize("slope", [2, -2])
def test_interval_ends_where_the_prediction_band_meets_the_signal(slope):
    known = np.arange(6.0)
    signal = 1 + slope * known + np.random.default_rng(1).normal(size=6)
    design, new = np.vander(known, 2), np.array([-9.0, 0, 4, 20])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, signal)
    ends = Line(known, signal).interval(new)
    for end in ends:
        rows = np.vander(end, 2)
        variance = squares / 4 * (1 + np.vecdot(rows @ np.linalg.inv(design.T @ design), rows))
        np.testing.assert_allclose(np.abs(new - rows @ coefficients), stats.t.ppf(0.975, 4) * np.sqrt(variance))
    assert (ends[0] < ends[1]).all()


def test_intervals_cover_95_percent():
    generator, known, covered = np.random.default_rng(2), np.linspace(0, 10, 5), []
    for noise in generator.normal(size=(2000, 6)):
        lower, upper = Line(known, 3 * known + noise[:5]).interval(3 * 9 + noise[5:])
        covered.append(lower[0] <= 9 <= upper[0])
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)


def test_line_that_may_be_flat_gives_no_interval():
    assert np.isnan(Line(np.arange(4.0), np.array([0, 3, -1, 2.0])).interval(np.ones(1))).all()


@pytest.mark.parametrize("rank", [2, 3])
def test_substance_that_no_component_follows_is_warned_of(rank):
    result = calibrated(standards(12).assign(absent=np.tile([1, 2], 6)), TRUTH, rank, noise=0.01, solver={"starts": 2})
    assert ["'absent'" in str(notice) for notice in result.warnings if notice.code == "no_component"] == [True]
    assert frame(result, "calibration")["matched"].tolist() == [True, True, False]


def test_estimate_beyond_the_standards_is_warned_of():
    result = calibrated(standards(), np.vstack([TRUTH[:-1], [30, 5]]))
    assert codes(result) == ["outside_range"]
    assert frame(result, "concentrations").query("outside_range")[["sample", "substance"]].values.tolist() == [
        ["s11", "tyrosine"]
    ]


def test_one_dilution_series_cannot_tell_substances_apart():
    truth = np.vstack([np.outer(np.arange(1, 6), [1, 2]), TRUTH[5:]])
    assert "confounded" in codes(calibrated(pd.DataFrame(truth[:5], NAMES[:5], ["p", "q"]), truth))


def test_misspelt_label_is_warned_of():
    assert "labels" in codes(calibrated(standards().rename({"s4": "s04"})))


@pytest.mark.parametrize(
    ("known", "keys", "message"),
    [
        (standards(2), {}, "'tyrosine' is known for 2 levels"),
        (standards().assign(dopa=1), {}, "with different amounts"),
        (standards().rename(lambda label: f"x{label}"), {}, "its labels are 'xs0'"),
        (standards(), {"model": "tucker3", "rank": [2, 2, 2]}, "which tuckals3 does not give"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(known, keys, message):
    with pytest.raises(mlinc.InputError, match=message):
        calibrated(known, **keys)


@pytest.mark.parametrize(
    ("step", "spoils"),
    [({"center": "sample"}, True), ({"subtract": {"sample": "s11"}}, True), ("sqrt", True), ({"center": "em"}, False)],
)
def test_scaling_that_cannot_be_undone_gets_a_warning(step, spoils):
    job = {"known": standards(), "solver": {"starts": 2}}
    assert ("scaled_early" in codes(calibrated(**job, preprocess=[{"scale": "sample"}, step]))) == spoils
    assert "scaled_early" not in codes(calibrated(**job, preprocess=[step, {"scale": "sample"}]))

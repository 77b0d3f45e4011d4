"""PARAFAC2 as a whole job: ragged files, its tables, each analysis, prediction, and what is refused."""

import io

import numpy as np
import pandas as pd
import pytest

import mlinc
from tests.models.test_parafac2 import MODES, fit, planted
from tests.support import codes, congruence, figure, frame, noisy

CLEAN, C, B, A = planted(8)
ARRAY = noisy(CLEAN, 0.03)
ARRAY[0, -3:] = ARRAY[3, :3] = np.nan
RUNS = [f"r{k}" for k in range(8)]
INDEX = pd.MultiIndex.from_product([RUNS, range(14)], names=MODES[:2])
TABLE = pd.DataFrame(ARRAY.reshape(-1, 6), INDEX, list("abcdef")).dropna()
JOB = {"model": "parafac2", "rank": 2, "solver": {"starts": 3}}
DATA = {"path": "data.csv", "modes": MODES}


def run(here, name="job", table=TABLE, **keys):
    table.to_csv(here.path / "data.csv")
    return here.run(name, **{**JOB, "data": DATA, **keys})


def predicted(here, table, *flags, mode="run"):
    table.to_csv(here.path / "new.csv")
    outcome = here.mlinc("predict", "results/job", "new.csv", "--mode", mode, *flags)
    assert outcome.exit_code == 0, outcome.stderr
    return pd.read_csv(io.StringIO(outcome.stdout), index_col=0).to_numpy()


def test_files_rebuild_the_fit_and_have_no_row_that_a_slice_lacks(here):
    results = run(here, output={"fitted": True, "residuals": True})
    profiles = results["loadings_time"].set_index(MODES[:2])
    assert list(profiles.index) == list(TABLE.index)
    scores = profiles.mul(results["loadings_run"].set_index("run"), level="run") * results["core"]["value"].to_numpy()
    fitted = scores.to_numpy() @ results.matrix("loadings_channel").T
    np.testing.assert_allclose(results["fitted"].iloc[:, 2:], fitted, atol=1e-12)
    np.testing.assert_allclose(results["residuals"].iloc[:, 2:], TABLE - fitted, atol=1e-12)
    assert (results.fit.missing_cells, results.manifest["warning_codes"]) == (0, [])
    assert results.fit.core_consistency > 99


def test_wide_long_and_a_file_per_slice_agree(here):
    wide = run(here)
    long = run(
        here, "long", TABLE.rename_axis(columns="channel").stack().rename("value"), data={**DATA, "value": "value"}
    )
    for name, part in TABLE.groupby("run"):
        here.write(f"runs/{name}.csv", part.droplevel("run").to_csv())
    files = here.run("files", **JOB, data={"path": "runs/*.csv", "modes": MODES})
    for other in long, files:
        assert other.manifest["warning_codes"] == []
        pd.testing.assert_frame_equal(other["loadings_time"], wide["loadings_time"], atol=1e-7)


def test_slices_with_no_row_in_common_look_no_worse(here):
    own = TABLE.reset_index().assign(time=range(len(TABLE))).set_index(MODES[:2])
    results = run(here, table=own)
    assert results.manifest["warning_codes"] == []
    for column in "fit_percent", "parameters", "degrees_of_freedom", "missing_cells", "core_consistency":
        assert results.fit[column] == pytest.approx(run(here, "usual").fit[column], abs=1e-4)


def test_fill_leaves_out_the_rows_that_do_not_exist():
    array = ARRAY.copy()
    array[1, 2, 3] = np.nan
    assert figure(fit(array), "missing_cells") == 1
    filled = fit(array, preprocess=[{"fill": 0}])
    assert (figure(filled, "missing_cells"), len(filled.loadings["time"])) == (0, len(TABLE))


def test_amounts_are_the_heights_of_the_peaks_and_calibrate():
    known = pd.DataFrame(C, [str(k + 1) for k in range(8)], ["x", "y"])
    result = fit(CLEAN, preprocess=[{"scale": "run"}], analysis={"calibrate": {"mode": "run", "known": known}})
    order = np.abs(np.corrcoef(A.T, result.loadings["channel"].T)[:2, 2:]).argmax(axis=1)
    cells = np.einsum("kr,kjr,ir->kjir", C, B, A)
    for mode, others in zip(MODES, [(1, 2), (0, 2), (0, 1)]):
        amounts = frame(result, f"amounts_{mode}").iloc[:, 1:].to_numpy()[:, order]
        np.testing.assert_allclose(amounts, cells.max(axis=others), atol=1e-6)
    np.testing.assert_allclose(result.tables["calibration"]["slope"], B.max(axis=(0, 1)) * A.max(axis=0), rtol=1e-5)


@pytest.mark.parametrize("analysis", [{}, {"cross_validate": {"folds": 3}}])
def test_sweep_finds_the_planted_rank(analysis):
    array = noisy(planted(8, 14, 20)[0], 0.1)
    array[0, -3:] = np.nan
    assert figure(fit(array, "1..3", analysis=analysis), "rank") == 2


@pytest.mark.parametrize("mode", [None, "run", "channel"])
def test_bootstrap_finds_small_errors_in_clear_data(mode):
    array = noisy(planted(12, 14, 12)[0], 0.03)
    array[0, -3:] = np.nan
    result = fit(array, analysis={"bootstrap": {"samples": 6, "mode": mode}})
    assert figure(result, "bootstrap_failed") == 0
    errors = result.tables["bootstrap_run" if mode == "channel" else "bootstrap_channel"]["standard_error"]
    assert 1e-4 < np.mean(errors) < 0.02


def test_halves_agree():
    result = fit(noisy(planted(16)[0], 0.01), analysis={"split_half": {"mode": "run", "splits": 1}})
    table = frame(result, "split_half")
    assert table[table["mode"] == "channel"].congruence.min() > 0.99


def test_a_term_that_only_shifts_the_peaks_is_not_significant():
    _, _, b, a = planted(12, rank=1)
    attributes = pd.DataFrame({"dose": np.arange(12) // 4, "delay": np.arange(12) % 4})
    array = noisy(b * (1 + attributes.dose.to_numpy())[:, None, None] @ a.T, 0.05)
    constraints = {"run": {"attributes": attributes, "formula": "dose + delay"}}
    tests = frame(fit(array, 1, 1, constraints=constraints, analysis={"permutations": 19}), "tests").set_index("term")
    assert tests.p_value["dose"] == 0.05
    assert tests.p_value["delay"] > 0.1


def test_align_to_takes_the_earlier_order(here):
    first = run(here, "first")
    larger = int(np.corrcoef(C.T, first.matrix("loadings_run")[:, 0])[2, :2].argmax())
    array = noisy(B * (C * np.where(np.arange(2) == larger, 0.3, 1))[:, None] @ A.T, 0.01)
    second = run(here, "second", pd.DataFrame(array.reshape(-1, 6), INDEX, list("abcdef")), align_to="results/first")
    assert second["core"]["value"].is_monotonic_increasing
    assert second["alignment"].congruence.min() > 0.98


@pytest.mark.parametrize("keys", [{}, {"nonnegative": True, "ridge": 0.01, "preprocess": [{"scale": "channel"}]}])
def test_new_slices_of_any_length_get_the_scores_of_their_twins(here, keys):
    table = TABLE.copy()
    table.iloc[20, 2] = np.nan
    scores = run(here, table=table, **keys).matrix("loadings_run")
    new = table.loc[["r0", "r1"]].rename(lambda time: time + 100.5, level="time")
    new.loc[("r1", 200), :] = new.loc[("r1", 201), :] = 0
    np.testing.assert_allclose(predicted(here, new, "--data"), scores[:2], atol=2e-3)
    np.testing.assert_allclose(predicted(here, table.loc[["r1", "r3"]], "--data"), scores[[1, 3]], atol=1e-5)


def test_new_channels_are_scored_and_new_times_refused(here):
    loadings = run(here).matrix("loadings_channel")
    new = TABLE[["b", "c"]].add_prefix("new_")
    np.testing.assert_allclose(predicted(here, new, "--data", mode="channel"), loadings[1:3], atol=1e-7)
    assert "'time' shifts" in here.mlinc("predict", "results/job", "data.csv", "--mode", "time", "--data").stderr
    TABLE.iloc[:1].to_csv(here.path / "short.csv")
    assert "only 1 level of time" in here.mlinc("predict", "results/job", "short.csv", "--mode", "run", "--data").stderr


def test_a_design_places_new_slices(here):
    attributes = pd.DataFrame(C, pd.Index(RUNS, name="run"), ["x", "y"])
    attributes.to_csv(here.path / "runs.csv")
    results = run(here, constraints={"run": {"attributes": "runs.csv", "formula": "x + y"}})
    assert congruence(results.matrix("loadings_run"), C) > 0.999
    assert results["comparison"].fit_percent.is_monotonic_increasing
    np.testing.assert_allclose(predicted(here, attributes), results.matrix("loadings_run"), atol=1e-10)


def test_components_of_residuals_and_covariates_on_the_shared_mode():
    constraint = {"attributes": pd.DataFrame({"z": [0, 1, 0, 1, 1, 0.0]}), "formula": "Condition(z)"}
    result = fit(ARRAY, constraints={"channel": constraint}, analysis={"residual_components": 1})
    assert np.abs(constraint["attributes"].z @ result.loadings["channel"]).max() < 1e-10
    assert result.fit_percent + figure(result, "conditioned_percent") > 99.8
    assert "degenerate" not in codes(result)


X = pd.DataFrame({"x": np.arange(8.0) - 3.5, "z": np.arange(8) % 2})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"array": ARRAY[0], "modes": MODES[1:]}, "parafac2 cannot fit data with 2 modes"),
        ({"rank": 7}, "rank is 7, but mode 'channel' has 6 levels"),
        ({"array": np.where(np.arange(14)[:, None] < 4, ARRAY, np.nan)}, "run '4' has only 1 level of time"),
        ({"constraints": {"time": {"design": np.vander(np.arange(14.0), 3)}}}, "constraints.time is a design"),
        ({"constraints": {"run": {"attributes": X, "formula": "x + Condition(z)"}}}, "constraints.run has Condition"),
        ({"constraints": {"run": {"attributes": X, "formula": "0 + x"}}}, "constraints.run forces both signs"),
        ({"constraints": {"channel": {"orthogonal": True}}}, "orthogonal is offered for"),
        ({"loss": "huber"}, "loss: huber is offered for"),
        ({"loss": "poisson"}, "loss: poisson is offered for"),
        ({"rank": None, "dimensions": {"one": {}, "other": {}}}, "dimensions is offered for"),
        ({"rotate": "varimax"}, "would change the fit"),
        ({"analysis": {"bootstrap": {"mode": "time"}}}, "'time', which shifts"),
        ({"analysis": {"split_half": {"mode": "time"}}}, "'time', which shifts"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(mlinc.InputError, match=words):
        mlinc.fit(**{"array": ARRAY, "model": "parafac2", "rank": 2, "modes": MODES, **keys})


@pytest.mark.parametrize("upside_down", [None, 2])
def test_amounts_keep_their_sign_where_a_profile_swings_both_ways(upside_down):
    generator = np.random.default_rng(0)
    amounts, spectrum = generator.uniform(1, 2, 12), generator.uniform(0.5, 1, 6)
    steps = np.arange(30) - generator.uniform(12, 18, (12, 1))
    profiles = np.exp(-(steps**2) / 18) * (steps if upside_down is None else 1)
    if upside_down is not None:
        amounts[upside_down] *= -1
    array = noisy(np.einsum("k,kj,i->kji", amounts, profiles, spectrum), 0.01)
    found = frame(fit(array, 1), "amounts_run").iloc[:, 1].to_numpy()
    expected = amounts * np.abs(profiles).max(axis=1) * spectrum.max()
    np.testing.assert_allclose(found * np.sign(found[0]), expected, rtol=0.03)

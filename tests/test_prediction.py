import io
import shutil

import numpy as np
import pandas as pd
import pytest

from mlinc import InputError
from mlinc.data.files import open_sheet
from mlinc.data.levels import LevelTable
from mlinc.design.placing import placed
from mlinc.design.record import restored
from mlinc.job.reading import Reading
from mlinc.output.stored import read_stored
from tests.planted import CASES
from tests.support import SAMPLES, distances, gappy, noisy, outer


def predicted(here, new, mode, *flags):
    outcome = here.mlinc("predict", "results/job", new, "--mode", mode, *flags)
    assert outcome.exit_code == 0, outcome.stderr
    return pd.read_csv(io.StringIO(outcome.stdout), index_col=0)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_training_levels_get_their_own_loadings_from_their_design(case, here):
    results = here.run(**case.job(here, noisy(case.array, 0.2, symmetric=case.symmetric)))
    np.testing.assert_allclose(predicted(here, "design.csv", "a"), results.matrix("loadings_a"), atol=1e-12)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not case.paired or case.array.ndim == 3])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_training_slices_get_their_own_scores(name, gaps, here):
    case = CASES[name]
    array = gappy(noisy(case.array, 0.2, symmetric=case.symmetric), gaps, symmetric=case.symmetric)
    mode = case.modes[0 if case.paired else -1]
    steps = [{"scale": mode}] if case.paired else [{"center": mode}, {"scale": "a"}, {"scale": mode}]
    results = here.run(**case.job(here, array, preprocess=steps))
    table = pd.read_csv("data.csv")
    (table.iloc[:24] if case.paired else table.iloc[::-1, : array.ndim + 1]).to_csv("new.csv", index=False)
    if (results.path / f"loadings_{mode}.csv").exists():
        expected = results.matrix(f"loadings_{mode}")
    elif name == "dedicom-weighted":
        expected = results.matrix("slice_weights")
    else:
        expected = np.array([cells.value for _, cells in results["core"].groupby(mode, sort=False)])
    np.testing.assert_allclose(predicted(here, "new.csv", mode, "--data"), expected[:2], atol=1e-7)


def test_subject_with_missing_pairs_gets_its_own_weights(here):
    generator = np.random.default_rng(0)
    data = distances(
        generator.standard_normal((8, 2)) * generator.random((5, 1, 2)) + 0.1 * generator.standard_normal((5, 8, 2))
    )
    labels = [list("vwxyz"), list("abcdefgh"), list("abcdefgh")]
    results = here.run(
        model="lincinds", rank=2, data=here.wide("data.csv", gappy(data, 0.1, symmetric=True), "sab", labels)
    )
    np.testing.assert_allclose(predicted(here, "data.csv", "s", "--data"), results.matrix("loadings_s"), atol=1e-7)


@pytest.mark.parametrize("mode", ["row", "column"])
def test_counts_are_scored_as_supplementary_profiles(here, mode):
    results = here.run(model="dcdd", rank=2, data=str(SAMPLES / "dune.csv"), options={"input": "counts"})
    table = 3 * pd.read_csv(SAMPLES / "dune.csv", index_col=0)
    (table.iloc[:2] if mode == "row" else table.iloc[:, :2]).to_csv("new.csv")
    np.testing.assert_allclose(
        predicted(here, "new.csv", mode, "--data"), results.matrix(f"loadings_{mode}")[:2], atol=1e-10
    )


@pytest.fixture
def meadows(here):
    for name in "dune.csv", "dune_sites.csv":
        shutil.copy(SAMPLES / name, name)
    constraint = {
        "attributes": "dune_sites.csv",
        "formula": "management + C(moisture) + bs(soil_depth, df=4) + poly(manure, 2)",
    }
    results = here.run(
        model="cp", rank=2, data={"path": "dune.csv", "modes": ["site", "species"]}, constraints={"site": constraint}
    )
    for name in "dune.csv", "dune_sites.csv", "job.yaml":
        (here.path / name).unlink()
    return results


NEW = "site,manure,management,moisture,soil_depth\n=new,2,bf,1,3.5\n"


def test_codings_and_knots_are_those_of_the_fit(here, meadows):
    table = predicted(here, here.write("new.csv", NEW), "site")
    assert list(table.index) == ["'=new"]
    np.testing.assert_allclose(table, meadows.matrix("loadings_site")[[1]], atol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "mode", "message"),
    [
        (
            "bf",
            "organic",
            "site",
            "new.csv:2: '=new' has the management 'organic', a category that the fit has not seen",
        ),
        (",1,", ",3,", "site", "the moisture '3', a category"),
        ("3.5", "99", "site", "cannot be computed"),
        ("manure", "dung", "site", "uses 'manure'"),
        ("", "", "species", "has no design"),
        ("", "", "sites", "Did you mean 'site'?"),
    ],
)
def test_what_cannot_be_placed_is_named(here, meadows, old, new, mode, message):
    outcome = here.mlinc("predict", "results/job", here.write("new.csv", NEW.replace(old, new)), "--mode", mode)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr


def test_new_week_lies_on_the_fitted_curve(here):
    data = here.wide("data.csv", np.outer([1, 2, 3], np.arange(5.0) ** 2), ["a", "week"], [list("xyz"), list("01234")])
    results = here.run(model="cp", rank=1, data=data, constraints={"week": {"formula": "poly(week, 2)"}})
    value = predicted(here, here.write("new.csv", "week\n2.5\n"), "week").iloc[0, 0]
    assert value == pytest.approx(2.5**2 * results.matrix("loadings_week")[1, 0])


def test_a_species_that_new_sites_lack_is_zero_if_the_job_says_so(here):
    cells = pd.read_csv(SAMPLES / "dune.csv").melt("site", var_name="species", value_name="n").query("n > 0")
    cells.to_csv("long.csv", index=False)
    cells.query("site == 'site01'").to_csv("new.csv", index=False)
    data = {"path": "long.csv", "modes": ["site", "species"], "value": "n", "absent": "zero"}
    loadings = here.run(model="dcdd", rank=2, data=data, options={"input": "counts"})["loadings_site"]
    expected = loadings.set_index("site").loc[["site01"]]
    np.testing.assert_allclose(predicted(here, "new.csv", "site", "--data"), expected, atol=1e-10)


@pytest.fixture
def slices(here):
    """Ratings that are also labels of the rows, so that a slice can be mistaken for a table with two label columns."""
    array = np.random.default_rng(0).integers(1, 6, (4, 5, 4)).astype(float)
    array[2, :, 0] = [3, 1, 2, 5, 4]
    labels = [list("wxyz"), list("12345"), list("pqrs")]
    for name, cells in zip(labels[0], array):
        here.wide(f"in_{name}.csv", cells, ["item", "scale"], labels[1:])
    here.wide("whole.csv", array, ["judge", "item", "scale"], labels)
    data = {"path": "in_*.csv", "modes": ["judge", "item", "scale"]}
    return here.run(model="cp", rank=1, data=data).matrix("loadings_judge")


@pytest.mark.parametrize(
    ("new", "labels", "levels"),
    [("in_y.csv", ["in_y"], [2]), ("in_[xz].csv", ["in_x", "in_z"], [1, 3]), ("whole.csv", list("wxyz"), range(4))],
)
def test_new_data_may_be_one_slice_or_several_or_a_whole_table(here, slices, new, labels, levels):
    table = predicted(here, new, "judge", "--data")
    assert list(table.index) == labels
    np.testing.assert_allclose(table, slices[levels], atol=1e-7)


def test_a_faulty_slice_is_judged_as_a_slice(here, slices):
    new = here.write("new.csv", "item,p,q,r,t\n1,0.5,2,3,4\n2,1.5,2,3,4\n")
    outcome = here.mlinc("predict", "results/job", new, "--mode", "judge", "--data")
    assert "scale 't' is not a level of the fit" in outcome.stderr


def test_folder_whose_formula_had_other_columns_predicts_as_it_did(here):
    """The first release took a condition as one column of 0 and 1 in an interaction, where R has two."""
    x, wet = np.array([1.0, 2, 4, 6, 7, 9]), np.array([0.0, 0, 1, 0, 1, 1])
    entry = {"columns": ["I(wet > 0):x"], "formula": "I(wet > 0):x - 1", "attributes": {"x": list(x), "wet": list(wet)}}
    sheet = open_sheet(here.write("new.csv", "id,x,wet\na,3,1\nb,5,0\n"), Reading(), (), 10**6)
    table = LevelTable.of(sheet, "id")
    found = placed(restored(entry, (wet * x)[:, None]), np.array([[2.0]]), table, "id")
    np.testing.assert_allclose(found, [[6], [0]], atol=1e-12)
    with pytest.raises(InputError, match="otherwise than R does"):
        placed(restored(entry, (wet * x**2)[:, None]), np.array([[2.0]]), table, "id")


SHEET = "id,age,batch,p,q,r\na,31,1,1,2,<4\nb,45,1,3,1,2\nc,52,2,0,5,1\nd,38,2,2,2,7\n"


@pytest.mark.parametrize("columns", [{"ignore": ["batch"]}, {"columns": ["p..r"]}])
@pytest.mark.parametrize(
    "new",
    ["Exported 2024\n1,2,3,4,5,6\n" + SHEET, SHEET, "id,r,p,q\na,<4,1,2\nb,2,3,1\nc,1,0,5\nd,7,2,2\n"],
    ids=["as the fit's", "no preamble", "measurements alone"],
)
def test_new_data_are_read_with_the_fit_s_keys_where_they_apply(here, columns, new):
    here.write("data.csv", "Exported 2024\n1,2,3,4,5,6\n" + SHEET)
    data = {"path": "data.csv", "modes": ["id", "v"], "header": 3, "below_limit": "half", **columns}
    results = here.run(model="cp", rank=1, data=data, constraints={"id": {"formula": "age"}})
    cells, weights = np.array([[1, 2, 2], [3, 1, 2], [0, 5, 1], [2, 2, 7]]), results.matrix("loadings_v")
    expected = cells @ weights / results["core"].value[0]
    np.testing.assert_allclose(predicted(here, here.write("new.csv", new), "id", "--data"), expected, atol=1e-12)
    np.testing.assert_allclose(predicted(here, "data.csv", "id"), results.matrix("loadings_id"), atol=1e-12)


MODELS = {
    "cp": {"model": "cp", "rank": 2},
    "matrix": {"model": "cp", "rank": 2},
    "tuckals3": {"model": "tuckals3", "rank": [2, 2, 2]},
    "tuckals2": {"model": "tuckals2", "rank": {"b": 2, "c": 2}},
    "dedicom": {"model": "dedicom", "rank": 2},
    "weighted dedicom": {"model": "dedicom", "rank": 2, "options": {"slices": "weighted"}},
}
LOSSES = {
    "huber": {"loss": "huber"},
    "poisson": {"loss": "poisson"},
    "ridge": {"ridge": 0.3},
    "nonnegative ridge": {"ridge": 0.3, "nonnegative": True},
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("loss", LOSSES)
def test_training_slices_get_their_own_scores_under_any_loss(here, model, loss):
    """At the fit's optimum, each level's scores are the best for its own slice."""
    generator = np.random.default_rng(3)
    weights, types = generator.uniform(0.5, 2, (5, 2)), np.repeat([[3, 0.3], [0.3, 3]], 3, axis=0)
    array = generator.poisson(
        outer(weights**2, types, types) + outer(weights.prod(1)[:, None], types[:, :1], types[:, 1:]) / 3
    )
    array = array.astype(float)
    array[1, 2, 3] += 25
    array[2, 1, 4] = np.nan
    labels = [list("vwxyz"), list("pqrstu"), list("pqrstu")]
    data = here.wide("data.csv", array.reshape(5, -1), "ab") if model == "matrix" else None
    data = data or here.wide("data.csv", array, "abc", labels)
    results = here.run(**MODELS[model], **LOSSES[loss], data=data, solver={"starts": 1, "tolerance": 1e-11})
    stored = read_stored(results.path)
    expected = stored.solution.scores(0, stored.labels)[0]
    np.testing.assert_allclose(predicted(here, "data.csv", "a", "--data"), expected, atol=1e-4 * np.abs(expected).max())


def test_new_cells_get_the_mean_weight_beside_a_ridge(here):
    array = np.random.default_rng(0).standard_normal((5, 4)) + 2
    keys = {
        "data": here.wide("data.csv", array, "ab"),
        "weights": here.wide("weights.csv", 0 * array + 50, "ab")["path"],
    }
    results = here.run(model="cp", rank=1, ridge=10, **keys)
    np.testing.assert_allclose(predicted(here, "data.csv", "a", "--data"), results.matrix("loadings_a"), atol=1e-6)


def test_poisson_score_of_one_component_is_the_slice_s_share_of_the_counts(here):
    counts = np.array([[4.0, 0, 2], [1, 3, 9], [5, 5, 1]])
    results = here.run(model="cp", rank=1, loss="poisson", data=here.wide("data.csv", counts, "ab"))
    here.wide("new.csv", np.array([[0, 0, 12.0], [0, 0, 0]]), "ab")
    expected = [[2 * results.matrix("loadings_a")[0, 0]], [0]]
    np.testing.assert_allclose(predicted(here, "new.csv", "a", "--data"), expected, atol=1e-6)
    here.wide("new.csv", np.array([[1, -2, 3.0]]), "ab")
    assert "a count cannot be" in here.mlinc("predict", "results/job", "new.csv", "--mode", "a", "--data").stderr

"""Samples, folds and new data repeat the main fit's steps, and nothing leaks into them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlinc
from tests.prepare.studies import CUBE, EM, EX, LABELS, MODES, cube_job, inputs_of, scaled, study_of
from tests.support import distances

STEPS = [
    {"drop": {"sample": ["s2"]}},
    {"keep": {"em": "em > 300 and share_missing < 1"}},
    {"mask": "em < ex - 15"},
    {"fill": 0.5},
    {"center": {"across": ["em", "ex"]}},
    {"center": "sample"},
    {"scale": "em"},
    {"scale": "sample"},
    {"subtract": {"sample": "blank"}},
    {"subtract": {"ex": "280"}},
]
recipes = st.tuples(st.sampled_from([[], ["log"], [{"proportions": "em"}]]), st.permutations(STEPS), st.integers(1, 7))


@settings(max_examples=20)
@given(recipes)
def test_whole_sample_is_the_main_problem_and_held_cells_inform_nothing(here, recipe):
    steps = recipe[0] + recipe[1][: recipe[2]]
    study = study_of(here, *steps)
    data, history = study.problem.data, study.problem.target.history
    for axis, size in enumerate(data.shape):
        np.testing.assert_allclose(study.sample(axis, np.arange(size)).data.values, data.values, atol=1e-12)
    held = np.random.default_rng(0).random(data.shape) < 0.2
    changed = CUBE.copy()
    changed[np.ix_(*history.levels)] *= np.where(held, 5, 1)
    (training, held_out), (other, _) = study.fold(held), study_of(here, *steps, array=changed).fold(held)
    np.testing.assert_array_equal(training.data.values, other.data.values)
    assert np.isnan(training.data.values[held]).all()
    assert np.isnan(held_out[~held]).all()


@settings(max_examples=10)
@given(recipes)
def test_the_fit_s_own_data_score_as_its_loadings(here, recipe):
    steps = recipe[0] + recipe[1][: recipe[2]]
    loadings = (results := here.run(**cube_job(here, *steps, solver={"starts": 1})))["loadings_sample"]
    scores = mlinc.predict(results.path, "data.csv", "sample", data=True).to_pandas().set_index("sample")
    np.testing.assert_allclose(scores.loc[loadings["sample"], "dim1"], loadings["dim1"], atol=1e-4)


def test_new_sample_gets_the_fit_s_blank_levels_attributes_and_sizes(here):
    here.write("ex.csv", "ex,lamp\n280,old\n300,new\n320,\n340,new\n")
    steps = (
        {"subtract": {"sample": "blank"}},
        {"keep": {"em": "share_zero < 0.5"}},
        {"mask": "lamp == 'old' and em > 320"},
    )
    array = CUBE * (EM != 310)
    results = here.run(**cube_job(here, *steps, {"scale": "em"}, array=array, attributes={"ex": "ex.csv"}))
    new = array[[3]] + 9 * (EM == 310) + 9 * ((EM > 320) & (EX == 280))
    here.wide("new.csv", new, MODES, [["new"], *LABELS[1:]])
    (here.path / "ex.csv").unlink()
    score = mlinc.predict(results.path, "new.csv", "sample", data=True)["dim1"]
    np.testing.assert_allclose(score, results["loadings_sample"]["dim1"][2], atol=1e-6)


def test_sample_keeps_the_blank_and_the_main_fit_s_levels(here):
    array = CUBE.copy()
    array[:5, 0], array[:, 1] = 0, 0
    steps = {"keep": {"em": "share_zero < 1"}}, {"drop": {"sample": ["s1"]}}, {"subtract": {"sample": "blank"}}
    sample = study_of(here, *steps, {"scale": "em"}, array=array).sample(0, np.array([0, 0, 2])).data
    assert (sample.labels[0], sample.labels[1]) == (["s2", "s2", "s4"], ["300", "320", "330", "340"])
    np.testing.assert_allclose(sample.values[:, 1:], scaled((array[[2, 2, 4]] - array[0])[:, 2:], 1))
    assert not sample.values[:, 0].any()


def test_held_cells_get_the_training_statistics_and_filled_ones_are_not_tested(here):
    held, masked = np.random.default_rng(1).random((5, 5, 4)) < 0.25, EM < EX - 15
    steps = (
        {"drop": {"sample": ["blank"]}},
        {"mask": "em < ex - 15"},
        {"center": "sample"},
        {"scale": "em"},
        {"fill": 0},
    )
    training, held_out = study_of(here, *steps).fold(held)
    cells = np.where(masked, np.nan, CUBE[1:])
    cells = cells - np.ma.masked_invalid(np.where(held, np.nan, cells)).mean(axis=0).filled(np.nan)
    cells /= np.sqrt(np.nanmean(np.where(held, np.nan, cells) ** 2, (0, 2), keepdims=True))
    np.testing.assert_allclose(held_out, np.where(held, cells, np.nan))
    np.testing.assert_allclose(training.data.values, np.where(held, np.nan, np.nan_to_num(cells)))


POINTS = np.random.default_rng(2).random((3, 6, 2))


@pytest.mark.parametrize(
    ("array", "job"),
    [
        (distances(POINTS), {"model": "lincinds"}),
        (2 - distances(POINTS), {"model": "lincinds", "options": {"input": "similarities"}}),
        (distances(POINTS[0]), {"model": "dcdd", "options": {"input": "dissimilarities"}}),
        (CUBE[:, :, 0], {"model": "dcdd", "options": {"input": "counts"}}),
        (CUBE[:5, :, 0], {"model": "dedicom", "preprocess": ["symmetrize"], "options": {"diagonal": "ignore"}}),
        (CUBE[:5, :, 0], {"model": "dedicom", "options": {"skew_weight": "balanced"}}),
    ],
)
def test_held_cells_do_not_inform_a_model_s_own_transformation(here, array, job):
    held = np.zeros(array.shape, dtype=bool)
    held[..., 1, 3] = held[..., 3, 1] = True
    folds = []
    for factor in 1, 0.5:
        np.save("x.npy", array * np.where(held, factor, 1))
        folds.append(inputs_of(here, data="x.npy", rank=1, **job).study.fold(held))
    (first, held_out), (second, other) = folds
    np.testing.assert_array_equal(first.data.values, second.data.values)
    assert first.loss.skew_weight == second.loss.skew_weight
    assert (np.isfinite(held_out) == held).all()
    assert (held_out[held] != other[held]).all()


def test_fold_that_holds_out_a_species_only_count(here):
    counts = np.array([[3.0, 1, 0], [2, 2, 0], [1, 4, 5], [2, 1, 0]])
    np.save("x.npy", counts)
    study = inputs_of(here, model="dcdd", data="x.npy", rank=1, options={"input": "counts"}).study
    training, held_out = study.fold(counts == 5)
    assert np.isnan(held_out).all()
    assert np.nansum(np.abs(training.data.values[:, 2])) == 0


def test_sample_reads_labels_as_the_main_fit_did(here):
    data = here.wide("data.csv", CUBE, MODES, [["x", *"12345"], *LABELS[1:]])
    steps = [{"mask": "sample in ['x', '2'] and em == 300"}]
    sample = inputs_of(here, model="parafac", data=data, rank=1, preprocess=steps).study.sample(0, np.array([1, 2, 2]))
    assert np.isnan(sample.data.values[:, 0, 0]).tolist() == [False, True, True]


def test_mask_on_an_attribute_of_the_scored_mode_takes_it_from_the_new_table(here):
    here.write("data.csv", "sample,a,b,c\np,1,2,4\nq,2,4,8\nr,3,6,99\n")
    here.write("samples.csv", "sample,limit\np,50\nq,50\nr,20\n")
    data, steps = {"path": "data.csv", "modes": ["sample", "band"]}, [{"mask": "value > limit"}]
    results = here.run(model="parafac", data=data, rank=1, preprocess=steps, attributes={"sample": "samples.csv"})
    with pytest.raises(mlinc.InputError, match="needs 'limit' for the new levels too"):
        mlinc.predict(results.path, "data.csv", "sample", data=True)
    here.write("new.csv", "sample,limit,a,b,c\nnew,10,2,4,15\n")
    score = mlinc.predict(results.path, "new.csv", "sample", data=True)["dim1"]
    np.testing.assert_allclose(score, results["loadings_sample"]["dim1"][1], atol=1e-6)

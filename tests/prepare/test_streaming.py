"""The steps on an array that is read block by block."""

import numpy as np
import pytest

from tests.prepare.studies import inputs_of

ARRAY = np.random.default_rng(0).random((14, 6, 5)) + 0.1
ARRAY[:, 1] = 0


def job_for(steps, array=ARRAY, order="C", memory="3KB"):
    np.save("x.npy", np.asarray(array, order=order))
    data = {"path": "x.npy", "modes": list("abc")}
    return {"model": "parafac", "data": data, "rank": 1, "preprocess": steps, "solver": {"memory_limit": memory}}


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "steps",
    [
        [{"keep": {"a": "a % 3 != 0", "c": [1, 2, 5]}}],
        [{"center": "a"}, {"drop": {"a": [1, 7]}}, {"scale": "b"}, {"drop": {"c": "c == 2"}}, {"center": "c"}],
        [{"keep": {"b": "share_zero < 1"}}, "log", {"center": {"across": ["b", "c"]}}, {"subtract": {"a": 4}}],
    ],
)
def test_streamed_equals_in_memory(here, steps, order):
    streamed, whole = (
        inputs_of(here, **job_for(steps, order=order, memory=m)).study.problem.data for m in ("3KB", "1GB")
    )
    assert streamed.cells.streamed
    assert [list(labels) for labels in streamed.labels] == [list(labels) for labels in whole.labels]
    np.testing.assert_allclose(streamed.tensor.project({}), whole.values, atol=1e-13)


def test_only_the_levels_that_are_kept_must_be_complete(here):
    array = ARRAY.copy()
    array[2], array[:, :, 0] = np.nan, np.nan
    steps = [{"drop": {"a": [3], "c": [1]}}]
    found = here.run(**job_for(steps, array))
    assert found.fit["ss_total"] == pytest.approx(np.nansum(array**2))
    array[9, 3, 2] = np.nan
    assert "the cell [10, 4, 3]" in here.mlinc("run", here.job(**job_for(steps, array))).stderr


@pytest.mark.parametrize("step", [{"mask": "a > b"}, {"fill": 0}, {"profile_distances": {"between": "b", "over": "c"}}])
def test_step_that_cannot_stream_is_refused_before_any_work(here, step):
    refusal = here.refusal(**job_for(["log", {"center": "a"}, step]))  # any work would stumble on log 0
    assert f"preprocess.2.{next(iter(step))} needs the whole array in memory" in refusal

import numpy as np
import pytest

import mlinc
from mlinc.fitting.counting import counted_cells
from tests.prepare.studies import inputs_of
from tests.support import codes, gappy

DATA = np.random.default_rng(0).random((5, 4, 4)) + 0.1


def prepared(data, *steps):
    result = mlinc.fit(data, "tucker1", {"a": 1}, modes="abc", preprocess=list(steps), output={"residuals": True})
    return result.fitted() + result.tables["residuals"].to_pandas().iloc[:, 2:].to_numpy().reshape(data.shape)


def centred(data, axis):
    return data - np.nanmean(data, axis, keepdims=True)


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([{"center": ["a", "c"]}], lambda x: centred(centred(x, 0), 2)),
        ([{"scale": "b"}], lambda x: x / np.sqrt(np.nanmean(x**2, (0, 2), keepdims=True))),
        ([{"proportions": "c"}], lambda x: x / np.nansum(x, 2, keepdims=True)),
        ([{"add": 2}, "sqrt", "log1p"], lambda x: np.log1p(np.sqrt(x + 2))),
        (["symmetrize"], lambda x: np.ma.masked_invalid([x, x.mT]).mean(axis=0).filled(np.nan)),
    ],
)
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_steps_ignore_missing_cells_and_leave_the_input_alone(steps, expected, gaps):
    data = gappy(DATA, gaps)
    np.testing.assert_allclose(prepared(data, *steps), expected(data), atol=1e-12)
    np.testing.assert_array_equal(data, gappy(DATA, gaps))


@pytest.mark.parametrize(
    ("row", "steps", "message"),
    [
        ("q,1,0,3", ["log"], "data.csv:3: the cell of row 'q', column 'b' is 0 when preprocess.0.log comes"),
        ("q,1,-2,3", ["sqrt"], "data.csv:3: the cell of row 'q', column 'b' is negative"),
        ("q,1,-1,0", [{"proportions": "column"}], "would divide by 0, the sum for row 'q'"),
    ],
)
def test_faulty_level_is_named(here, row, steps, message):
    here.write("data.csv", f",a,b,c\np,1,2,4\n{row}\nr,3,1,2\n")
    assert message in here.refusal(model="cp", data="data.csv", rank=1, preprocess=steps)


def test_constant_level_that_can_be_scaled_is_warned_of():
    assert "constant" in codes(mlinc.fit(np.vstack([DATA[0], [2] * 4]), "cp", 1, preprocess=[{"scale": "row"}]))


def test_array_that_centring_empties_is_refused():
    with pytest.raises(mlinc.InputError, match="nothing to fit"):
        mlinc.fit(np.full((3, 7), 0.1), "cp", 1, preprocess=[{"center": "column"}])


@pytest.mark.parametrize(
    "steps",
    [
        [{"center": {"across": ["a", "b"]}}],
        [{"center": {"across": ["a", "b"]}}, {"center": "a"}],
        [{"center": {"across": ["a", "b"]}}, {"center": "c"}, {"center": {"across": ["b", "c"]}}],
        [{"center": {"across": ["a", "b"]}}, {"center": {"across": ["b", "c"]}}],
        [{"center": ["a", "b"]}, {"drop": {"a": [1]}}],
        [{"center": ["a", "b"]}, {"subtract": {"a": 1}}],
    ],
)
def test_degrees_of_freedom_are_the_dimension_of_what_the_steps_can_give(here, steps):
    generator, arrays = np.random.default_rng(0), []
    for _ in range(19):
        np.save("x.npy", generator.random((3, 2, 3)))
        job = {"model": "cp", "data": {"path": "x.npy", "modes": list("abc")}, "rank": 1, "preprocess": steps}
        arrays.append((problem := inputs_of(here, **job).study.problem).data.values.ravel())
    assert counted_cells(problem) == np.linalg.matrix_rank(arrays, 1e-10)

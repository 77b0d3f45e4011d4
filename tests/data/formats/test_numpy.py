"""NumPy's files, and the rules that hold for every array: markers, labels from files, names before positions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlinc.data.formats.contents import Contents
from mlinc.data.named import in_order
from mlinc.errors import InputError
from tests.data.formats.support import read

MATRIX = np.arange(6.0).reshape(3, 2)


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f4", "f8"])
@pytest.mark.parametrize(("name", "save"), [("x.npy", np.save), ("x.npz", np.savez)])
def test_a_marker_matches_in_the_precision_of_the_array(here, name, save, dtype):
    values = np.array([[-999.9, 1], [2, np.nextafter(np.dtype(dtype).type(-999.9), 0)]], dtype)
    save(name, values)
    for keys in {}, {"shape": [2, 2]}:
        assert np.isnan(read(name, missing=[-999.9, 1e300], **keys).values).tolist() == [[True, False], [False, False]]


def test_a_fraction_marks_no_whole_number(here):
    np.save("x.npy", MATRIX.astype("i1"))
    assert read("x.npy", missing=[1.5, 256, 4]).missing == 1


@pytest.mark.parametrize(
    "text", ["a b\nc\n007\n", "name\na b\nc\n007\n", "a b,c,007\n", "name,size\na b,1\nc,2\n007,3\n"]
)
def test_labels_from_a_text_file(here, text):
    np.save("x.npy", MATRIX)
    here.write("names.csv", text)
    assert read("x.npy", labels={"row": "names.csv"}).labels[0] == ["a b", "c", "007"]


def test_labels_from_the_archive_and_from_another_array(here):
    np.savez("x.npz", x=MATRIX, days=np.array(["2024-02-28", "2024-02-29", "2024-03-01"], "datetime64[D]"))
    np.save("waves.npy", np.array([[0.1, 300]], "f4"))
    array = read("x.npz", labels={"row": "days", "column": "waves.npy"})
    assert array.labels == (["2024-02-28", "2024-02-29", "2024-03-01"], ["0.1", "300"])


def test_an_archive_is_not_unpacked_beyond_the_memory_limit(here):
    np.savez_compressed("x.npz", x=np.zeros((100, 100)))
    with pytest.raises(InputError, match="memory limit"):
        read("x.npz", memory=1000)


@given(st.permutations(range(4)), st.sets(st.integers(0, 3), max_size=3))
def test_a_matching_name_always_gets_its_own_axis(order, renamed):
    own = ["a", "b", "c", "d"]
    modes = [f"other{axis}" if axis in renamed else own[axis] for axis in order]
    found = in_order(Contents(np.empty((2, 3, 4, 5)), own), "x", modes)
    axes = [size - 2 for size in found.values.shape]
    assert all(axis == wanted for axis, wanted in zip(axes, order) if wanted not in renamed)
    assert [axis for axis in axes if axis in renamed] == sorted(renamed)
    assert all(
        f"'other{axis}'" in found.notices[0].message and f"'{own[axis]}'" in found.notices[0].message
        for axis in renamed
    )
    assert bool(found.notices) == bool(renamed)

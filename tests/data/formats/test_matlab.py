"""MATLAB's structs and cell arrays, and the choice among a file's variables."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from mlinc.errors import InputError
from tests.data.formats.support import read
from tests.support import SHARED, needs_shared

CUBE = np.arange(24.0).reshape(2, 3, 4)
MODES = ["sample", "emission", "excitation"]


def cells(*items):
    array = np.empty((1, len(items)), object)
    for place, item in enumerate(items):
        array[0, place] = item
    return array


def put(group, name, value):
    """Lay a value out as MATLAB does in version 7.3."""
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            put(node, field, item)
    elif scipy.sparse.issparse(value):
        node, kind = group.create_group(name), "double"
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["data"], node["ir"], node["jc"] = value.data, value.indices.astype("u8"), value.indptr.astype("u8")
    elif isinstance(value, str) or value.dtype.kind == "U":
        rows = [value] if isinstance(value, str) else value
        node, kind = group.create_dataset(name, data=np.array([list(map(ord, row)) for row in rows], "u2").T), "char"
    elif value.dtype == object:
        pool = group.file.require_group("#refs#")
        links = [put(pool, str(len(pool)), item).ref for item in value[0]]
        node, kind = group.create_dataset(name, data=np.array(links, h5py.ref_dtype)[:, None]), "cell"
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def save_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=[scipy.io.savemat, save_73], ids=["5", "7.3"])
def saved(request, here):
    return lambda **variables: request.param("x.mat", variables) or "x.mat"


def test_a_struct_with_its_labels(saved):
    struct = {"X": CUBE, "Em": np.array([300.0, 302.5, 305]), "names": cells("tea", "café")}
    path = saved(DS=struct, Ex=np.array(["a  ", "bb ", "ccc", "d  "]))
    array = read(path, modes=MODES, labels={"sample": "DS.names", "emission": "Em", "excitation": "Ex"})
    np.testing.assert_array_equal(array.values, CUBE)
    assert array.labels == (["tea", "café"], ["300", "302.5", "305"], ["a", "bb", "ccc", "d"])
    assert array.detected["variable"] == "DS.X"


def test_a_cell_array_of_matrices_is_slices(saved):
    np.testing.assert_array_equal(read(saved(runs=cells(*CUBE))).values, CUBE)
    np.testing.assert_array_equal(read("x.mat", variable="runs.2").values, CUBE[1])


def test_a_sparse_matrix(saved):
    np.testing.assert_array_equal(read(saved(s=scipy.sparse.csc_array(CUBE[0]))).values, CUBE[0])


def test_the_plain_candidate_is_taken_and_the_others_are_named(saved):
    detected = read(saved(y=CUBE[0], DS={"X": CUBE})).detected
    assert (detected["variable"], detected["passed_over"]) == ("DS.X", ["y"])
    assert read("x.mat", modes=["a", "b"]).detected["variable"] == "y"
    assert read(saved(y=CUBE[0], options={"start": np.eye(2)})).detected["variable"] == "y"


@pytest.mark.parametrize(
    "variables", [{"X": CUBE, "DS": {"X": -CUBE}}, {"X": CUBE, "Y": CUBE[:, :2]}, {"X": CUBE, "Y": np.ones((9, 9))}]
)
def test_a_choice_that_is_not_plain_is_refused_with_a_remedy_that_works(saved, variables):
    with pytest.raises(InputError, match=r"'X' \(2 × 3 × 4\).* Name one under data.variable"):
        read(saved(**variables))
    np.testing.assert_array_equal(read("x.mat", variable="X").values, CUBE)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variable": "X"}, "Did you mean 'DS.X'"),
        ({"labels": {"emission": "Emm"}}, "With 3 entries there is 'DS.Em'"),
        ({"labels": {"sample": "Em"}}, "gives 3 labels, but the array is 2 sample × 3 emission"),
        ({"labels": {"emision": "Em"}}, "Did you mean 'emission'"),
        ({"labels": {"sample": "X"}}, "one row or column"),
        ({"columns": ["a"]}, "data.columns does not apply"),
    ],
)
def test_refusals(saved, keys, message):
    with pytest.raises(InputError, match=message):
        read(saved(DS={"X": CUBE, "Em": np.arange(3.0)}), modes=MODES, **keys)


@needs_shared
def test_the_amino_acids_as_shipped():
    array = read(SHARED / "data/as_shipped/claus.mat", modes=MODES, labels={"emission": "EmAx", "excitation": "ExAx"})
    assert (array.shape, array.labels[1][0], array.labels[2][-1]) == ((5, 201, 61), "250", "300")

"""NetCDF and Zarr: named dimensions, coordinates and packed values, in memory and streamed."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import xarray
import zarr

import mlinc
from mlinc.errors import InputError
from tests.data.formats.support import FROM_R, named, read

pytestmark = [
    pytest.mark.filterwarnings("ignore:numpy.ndarray size"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]

CUBE = np.random.default_rng(0).integers(0, 200, (6, 4, 3)) / 4 + 100
DIMS = ["site", "day", "depth"]
PACKED = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 100.0, "_FillValue": -999}
WRITERS = {
    "x.nc": lambda data, encoding: data.to_netcdf("x.nc", engine="netcdf4", encoding=encoding),
    "x3.nc": lambda data, encoding: data.to_netcdf("x3.nc", engine="scipy", encoding=encoding),
    "x2.zarr": lambda data, encoding: data.to_zarr("x2.zarr", zarr_format=2, encoding=encoding),
    "x3.zarr": lambda data, encoding: data.to_zarr("x3.zarr", zarr_format=3, encoding=encoding),
}


def save(name, values=CUBE, encoding=PACKED):
    coords = {
        "site": list("abcdeé"),
        "day": pd.date_range("2024-02-28", periods=4),
        "depth": np.array([0.1, 1, 2.5], "f4"),
        "height": ("site", [3.0, 1, 4, 1, 5, 9]),
        "area": (("site", "day"), np.ones((6, 4))),
    }
    WRITERS[name](xarray.Dataset({"heat": (DIMS, values)}, coords), {"heat": encoding})
    return name


@pytest.mark.parametrize("encoding", [PACKED, {"dtype": "float32", "_FillValue": -999.9}, {}])
@pytest.mark.parametrize("name", WRITERS)
def test_what_xarray_wrote_comes_back(here, name, encoding):
    values = np.where(np.arange(72).reshape(CUBE.shape) == 7, np.nan, CUBE)
    array = read(save(name, values, encoding))
    np.testing.assert_array_equal(array.values, values)
    days = ["2024-02-28", "2024-02-29", "2024-03-01", "2024-03-02"]
    assert named(array) == {"site": list("abcdeé"), "day": days, "depth": ["0.1", "1", "2.5"]}
    assert array.detected["variable"] == "heat"
    assert list(array.attribute(0, "height", ()).values) == [3, 1, 4, 1, 5, 9]


def test_classic_netcdf_from_r():
    array = read(FROM_R / "classic.nc", modes=["site", "depth", "time"], labels={"site": "name"})
    np.testing.assert_array_equal(array.values.ravel("F"), 270 + np.array([np.nan, *range(2, 25)]) / 2)
    assert (array.labels[0], array.labels[2][1]) == (["north", "bay"], "2024-02-29")
    never_written = read(FROM_R / "classic.nc", variable="salt").values
    np.testing.assert_array_equal(never_written.ravel(), [*range(1, 10), *[np.nan] * 3])


@pytest.mark.parametrize("order", list(permutations(range(3))))
@pytest.mark.parametrize("name", ["x.nc", "x3.zarr"])
def test_modes_are_picked_by_name_whether_streamed_or_not(here, name, order):
    data = {"path": save(name), "modes": [DIMS[axis] for axis in order]}
    np.testing.assert_array_equal(read(**data).values, CUBE.transpose(order))
    streamed = read(**data, memory=1000)
    assert not streamed.in_memory
    np.testing.assert_array_equal(streamed.tensor.project({}), CUBE.transpose(order))


@pytest.mark.parametrize(
    "job",
    [
        {"model": "tuckals3", "rank": [2, 2, 2], "preprocess": [{"center": "b"}, {"scale": "a"}]},
        {"model": "candelinc", "rank": 1},
        {"model": "lincinds", "rank": 1, "options": {"input": "scalar_products"}},
    ],
    ids=lambda job: job["model"],
)
def test_a_fit_streamed_along_the_middle_mode_is_the_fit_in_memory(here, job):
    generator = np.random.default_rng(0)
    points, weights = generator.standard_normal((5, 2)) * [3, 1], generator.random((3, 2))
    xarray.Dataset({"x": (["a", "b", "s"], np.einsum("ar,br,sr->abs", points, points, weights))}).to_netcdf("x.nc")
    job = job | {"data": {"path": "x.nc", "modes": ["s", "a", "b"]}}
    whole = mlinc.run(job | {"solver": {"starts": 1}}, write=False)
    streamed = mlinc.run(job | {"solver": {"starts": 1, "memory_limit": "1KB"}}, write=False)
    np.testing.assert_allclose(streamed.fitted(), whole.fitted(), atol=1e-5)


def test_partly_matching_names_are_used_and_the_rest_is_told(here):
    array = read(save("x.nc"), modes=["Depth", "station", "day"])
    np.testing.assert_array_equal(array.values, CUBE.transpose(2, 0, 1))
    assert "'station' is taken to be its 'site'" in array.notices[0].message
    assert not read("x.nc", modes=["a", "b", "c"]).notices


def test_a_streamed_fill_value_is_refused_not_fitted(here):
    job = {"model": "cp", "data": save("x.nc", np.where(CUBE.max() == CUBE, np.nan, CUBE)), "rank": 1}
    with pytest.raises(InputError, match="must be complete"):
        mlinc.run(job | {"solver": {"memory_limit": "1KB"}}, write=False)


def test_an_array_inside_a_group_keeps_its_coordinates(here):
    assert named(read(f"{save('x3.zarr')}/heat")) == named(read("x3.zarr"))


@pytest.mark.parametrize("version", [2, 3])
def test_zeros_of_a_bare_zarr_array_are_not_missing(here, version):
    zarr.create_array("x.zarr", data=np.eye(4), chunks=(2, 2), fill_value=0, zarr_format=version)
    np.testing.assert_array_equal(read("x.zarr").values, np.eye(4))


def test_groups_valid_ranges_and_markers_of_packed_cells(here):
    cells = np.array([[1, 2, 300], [-9999, 5, 7]], "i2")
    attrs = {"scale_factor": 0.1, "valid_max": np.int16(100)}
    xarray.Dataset({"x": (["a", "b"], cells, attrs)}).to_netcdf("x.nc", group="run/one", engine="netcdf4")
    array = read("x.nc", variable="run/one/x", missing=[-999.9, 0.7])
    np.testing.assert_allclose(array.values, [[0.1, 0.2, np.nan], [np.nan, 0.5, np.nan]])


def test_a_job_may_call_the_modes_by_their_usual_names(here):
    here.write("sites.csv", "site,wet\n" + "".join(f"{site},{n % 2}\n" for n, site in enumerate("abcdeé")))
    job = {"model": "cp", "data": save("x.nc"), "rank": 1}
    fits = [
        mlinc.run(job | {"constraints": {mode: {"attributes": "sites.csv", "formula": "wet"}}}, write=False).fit_percent
        for mode in ("site", "mode1")
    ]
    assert fits[0] == fits[1]

"""Names beat positions."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import xarray

from mlinc import InputError
from tests.data.reading import codes, level_table, read

CUBE = np.random.default_rng(0).integers(1, 99, (2, 3, 4)).astype(float)
MODES = ["season", "site", "variable"]


@pytest.mark.parametrize("order", list(permutations(range(3))), ids=str)
def test_modes_are_picked_by_name_in_any_order(here, order):
    here.wide("wide.csv", CUBE, MODES)
    for name, layer in zip(["season1", "season2"], CUBE):
        here.wide(f"{name}.csv", layer, MODES[1:])
    modes = [MODES[axis] for axis in order]
    array = read("wide.csv", modes=modes)
    np.testing.assert_array_equal(array.values, CUBE.transpose(order))
    assert [levels[0] for levels in array.labels] == [f"{mode}1" for mode in modes]
    assert not array.notices
    if modes.index("season") < modes.index("variable"):  # the files name neither, so these two go by position
        np.testing.assert_array_equal(read("season*.csv", modes=modes).values, CUBE.transpose(order))


def test_header_of_a_matrix_may_be_the_first_mode(here):
    here.wide("wide.csv", CUBE[0], ["site", "species"])
    np.testing.assert_array_equal(read("wide.csv", modes=["Species", "Site"]).values, CUBE[0].T)


def test_partial_match_warns_with_both_words(here):
    here.wide("wide.csv", CUBE, MODES)
    array = read("wide.csv", modes=["site", "time", "variable"])
    np.testing.assert_array_equal(array.values, CUBE.transpose(1, 0, 2))
    assert "'time' is taken to be its 'season'" in array.notices[0].message
    assert not read("wide.csv", modes=["i", "j", "k"]).notices


@pytest.mark.parametrize("corner", ["site", ""])
@pytest.mark.parametrize("modes", [["site", "pH"], ["pH", "variable"], ["site", "flow"], ["flow", "pH"]])
def test_level_that_equals_a_mode_is_no_column_of_labels(here, corner, modes):
    array = read(here.write("x.csv", f"{corner},pH,flow\na,7,2\nb,6,5\nc,8,1\n"), modes=modes)
    assert list(array.labels) == [list("abc"), ["pH", "flow"]]


def test_rows_of_a_header_are_picked_by_name(here):
    columns = pd.MultiIndex.from_product([list("abc"), list("wxyz")], names=MODES[1:])
    frame = pd.DataFrame(CUBE.reshape(2, 12), pd.Index(["p", "q"], name="season"), columns)
    frame.to_csv("x.csv")
    frame.to_parquet("x.parquet")
    for order in permutations(range(3)):
        for name in "x.csv", "x.parquet":
            array = read(name, modes=[MODES[axis] for axis in order])
            np.testing.assert_array_equal(array.values, CUBE.transpose(order), f"{name} {order}")
    assert read("x.csv").modes == tuple(MODES)


def test_spellings_of_a_number_are_one_level_unless_they_share_a_cell(here):
    keys = {"modes": ["who", "nm"], "value": "v"}
    array = read(here.write("x.csv", "who,nm,v\na,300,1\na,310,2\nb,300.0,3\nb,3.1e+02,4\n"), **keys)
    assert (array.labels[1], array.values.tolist()) == (["300", "310"], [[1, 2], [3, 4]])
    items = here.write("x.csv", "who,nm,v\na,1.1,1\na,1.10,2\na,2,7\nb,1.1,3\nb,1.10,4\nb,2.0,5\n")
    assert read(items, **keys).labels[1] == ["1.1", "1.10", "2"]
    assert codes(read(items, duplicates="mean", **keys)) == ["labels"]


def test_spellings_of_a_number_match_across_files(here):
    here.write("s1.csv", "em,240,250\n300,1,2\n310,3,4\n")
    here.write("s2.csv", "em;250,0;240,0\n310,0;8,5;7\n300,0;6;5\n")
    assert read("s*.csv").values[1].tolist() == [[5, 6], [7, 8.5]]
    assert level_table(here.write("a.csv", "site,x\n2.0,5\n1.0,7\n"), ["1", "2"]).typed("x").values.tolist() == [7, 5]


def test_labels_that_do_not_match_are_shown_for_both_sides(here):
    with pytest.raises(InputError, match=r"no row for site 'X1.A', 'X2.A'. Its other rows are for '1-A', '2-A'"):
        level_table(here.write("a.csv", "site,x\n1-A,5\n2-A,7\n"), ["X1.A", "X2.A"])


def test_numbered_labels_are_found_behind_a_column_of_text(here):
    path = here.write("x.csv", "sex,who,week,x,y\nf,1,1,1,2\nf,1,2,4,9\nm,2,1,3,3\nm,2,2,7,1\n")
    assert read(path, modes=["who", "week", "item"]).values[1].tolist() == [[3, 3], [7, 1]]
    path = here.write("x.csv", "name,id,x,y\nann,101,1,2\nbob,102,4,9\ncem,105,3,3\n")
    assert "`ignore: [name]`" in read(path, modes=["id", "item"]).notices[0].message
    assert list(read(path, modes=["id", "item"], ignore=["name"]).labels) == [["101", "102", "105"], ["x", "y"]]


def test_attributes_go_to_a_named_dimension_by_its_usual_name(here):
    xarray.DataArray(CUBE, dims=MODES, name="x").to_netcdf("x.nc", engine="scipy")
    here.write("a.csv", "level,depth\n1,5\n2,7\n3,4\n")
    job = here.job(
        model="cp", rank=1, data="x.nc", attributes={"mode2": "a.csv"}, constraints={"site": {"formula": "depth"}}
    )
    assert "'depth' entered as a number" in here.mlinc("check", job).stdout

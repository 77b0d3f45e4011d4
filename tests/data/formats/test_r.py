"""R's objects, as R itself saved them. made_by_r/make.R says what each holds."""

import numpy as np
import pandas as pd
import pytest

from mlinc.data.array import Form
from mlinc.errors import InputError
from tests.data.formats.support import FROM_R, contents, named, read
from tests.support import SHARED, needs_shared

OBJECTS = FROM_R / "objects.rda"
CUBE = np.arange(1.5, 25).reshape((2, 3, 4), order="F")
WIDE = np.array([[1, 3, 5], [2, 4, 6]])
DISTANCES = np.array([[0, 3, 5, 8], [3, 0, 4, 73**0.5], [5, 4, 0, 5], [8, 73**0.5, 5, 0]])
ABCD, XYZ, NAN = list("abcd"), list("xyz"), np.nan


@pytest.mark.parametrize(
    ("variable", "values", "labels"),
    [
        ("named", CUBE, {"site": ["Åre", "Zoë"], "mode2": ["1", "2", "3"], "dose": ["0", "0.1", "0.2", "0.3"]}),
        ("counts", [[1, 1], [0, 1], [0, 1]], {"row": ["p", "q", "<NA>"], "column": ["s", "t"]}),
        ("flat", [[[1, 0], [1, 1]]], {"w": ["m"], "v": ["s", "t"], "u": ["p", "q"]}),
        ("series", WIDE.T, {"row": ["2000.25", "2000.5", "2000.75"], "column": ["r1", "r2"]}),
        ("daily", WIDE, {"row": ["2024-02-29", "2024-03-01"], "column": XYZ}),
        ("extensible", WIDE, {"row": ["2024-02-29", "2024-03-01"], "column": ["1", "2", "3"]}),
        ("gaps", [[1, 3], [NAN, 4]], None),
        ("flags", [[1, 0], [NAN, 1]], None),
        ("real_gaps", [[1.5, NAN], [NAN, 4]], None),
        ("distances", DISTANCES, {"row": ABCD, "column": ABCD}),
        ("judges", [DISTANCES, 2 * DISTANCES], {"mode1": ["ann", "bob"], "mode2": ABCD, "mode3": ABCD}),
        ("judges$bob", 2 * DISTANCES[::-1, ::-1], None),
        ("frames", [WIDE, 2 * WIDE], {"mode1": ["one", "two"], "mode2": ["r1", "r2"], "mode3": XYZ}),
        ("study.raw.cube", CUBE, None),
        ("study.raw", CUBE, None),
        ("sparse", WIDE * [[1], [0]], {"row": ["r1", "r2"], "column": XYZ}),
        ("symmetric", DISTANCES, None),
    ],
)
def test_objects(variable, values, labels):
    array = read(OBJECTS, variable=variable)
    np.testing.assert_allclose(array.values, values, rtol=1e-15)
    assert labels is None or named(array) == labels
    assert not array.notices


@pytest.mark.parametrize("name", ["text.rds", "version2.rds", "workspace.RData"])
def test_every_serialisation_and_a_workspace_full_of_other_things(name):
    np.testing.assert_array_equal(read(FROM_R / name).values, WIDE)


def test_a_function_is_refused_as_such():
    with pytest.raises(InputError, match="'compiled' is a function"):
        read(FROM_R / "workspace.RData", variable="compiled")


def test_distances_have_no_diagonal_to_contradict_similarities():
    values = read(OBJECTS, Form(paired=True, symmetric=True), variable="distances").values
    np.testing.assert_array_equal(np.isnan(values), np.eye(4))


@pytest.mark.parametrize("modes", [["judge", "item", "other"], ["judge", "other", "item"], ["judge", "item", "item2"]])
def test_a_repeated_name_never_transposes_the_pair(modes):
    array = read(OBJECTS, variable="repeated", modes=modes)
    np.testing.assert_array_equal(array.values, np.arange(1, 19).reshape(2, 3, 3).mT)
    assert not array.notices
    assert read(OBJECTS, variable="repeated").modes == ("item", "item2", "judge")


def test_slices_are_matched_by_label_and_what_one_lacks_is_told():
    array = read(OBJECTS, variable="unequal")
    np.testing.assert_array_equal(array.values, [WIDE, [WIDE[0], [NAN] * 3]])
    assert "'2' lack" in array.notices[0].message
    assert not read(OBJECTS, variable="unequal", absent="zero").missing


def test_unrelated_matrices_are_not_stacked():
    with pytest.raises(InputError, match=r"'unrelated.x' \(2 × 3\), 'unrelated.y' \(4 × 2\)"):
        read(OBJECTS, variable="unrelated")


def test_labels_from_other_members():
    labels = {"week": "weeks", "taxon": "study.taxa.id"}
    array = read(OBJECTS, variable="study.raw.cube", modes=["site", "taxon", "week"], labels=labels)
    assert array.labels[1:] == (["t1", "t2", "t3"], ["1", "2", "4", "8"])


def test_a_data_frame_keeps_its_types():
    frame = contents(OBJECTS, variable="typed").values
    assert isinstance(frame.index, pd.RangeIndex)
    assert (list(frame.dose.cat.categories), list(frame.dose.cat.codes)) == (["10", "5", "1"], [0, 1, -1])
    assert frame.wet.tolist() == [True, pd.NA, False]
    assert frame.day.tolist() == [pd.Timestamp("2024-02-28"), pd.NaT, pd.Timestamp("2024-03-01")]
    assert frame.time[2] == pd.Timestamp("2024-07-01 12:30:02")
    assert (frame.note[0], frame.note.isna()[1]) == ("é", True)
    numbers = frame[["n", "big", "nir.900", "nir.902"]]
    np.testing.assert_array_equal(numbers, [[1, 5, 1, 4], [NAN, NAN, 2, 5], [3, 7, 3, 6]])


def test_whole_numbers_as_row_names_are_labels():
    index = contents(OBJECTS, variable="years").values.index
    assert list(index) == [2001, 2002]
    assert not isinstance(index, pd.RangeIndex)


@needs_shared
@pytest.mark.parametrize(
    ("name", "shape", "variable"),
    [
        ("helm", (16, 10, 10), "helm"),
        ("ekman", (14, 14), "ekman"),
        ("perception", (2, 16, 16), "perception"),
        ("Fujita2023", (8, 28, 110), "Fujita2023.data"),
    ],
)
def test_files_of_r_packages(name, shape, variable):
    array = read(SHARED / "data" / "as_shipped" / f"{name}.rda")
    assert (array.shape, array.detected["variable"]) == (shape, variable)

"""Files in which a column, a row or a name could be taken for something else."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mlinc
from mlinc.errors import InputError
from tests.data.reading import SYMMETRIC, codes, level_table, read

VALUES = np.random.default_rng(3).uniform(1, 20, (12, 4)).round(2)


def lines(values, labels, separator=","):
    return "".join(separator.join(map(str, [*label, *row])) + "\n" for label, row in zip(labels, values.tolist()))


def sites(count):
    return [[f"s{n}"] for n in range(count)]


def frame_led_by(name, cells):
    pd.DataFrame({name: cells} | dict(zip("abcd", VALUES.T))).to_stata("x.dta", write_index=False)
    return "x.dta"


@pytest.mark.parametrize("name", ["id", "SampleID", "subject_no", "year"])
def test_a_frame_s_identifier_is_no_measurement(here, name):
    array = read(frame_led_by(name, 2030 - 3 * np.arange(12)))
    np.testing.assert_array_equal(array.values, VALUES)
    assert array.labels[0][:2] == ["2030", "2027"]
    assert not array.notices


@pytest.mark.parametrize(("name", "cells"), [("age", 20 + np.arange(12) ** 2), ("year", [2001, 2002] * 6)])
def test_a_frame_keeps_its_first_measurement(here, name, cells):
    array = read(frame_led_by(name, cells))
    assert (array.shape, codes(array)) == ((12, 5), [])


def test_a_measurement_that_counts_the_rows_is_warned_of(here):
    path = frame_led_by("Probe", np.arange(1, 13))
    assert "counts the rows" in read(path).notices[0].message
    for keys, width in ({"modes": ["Probe", "variable"]}, 4), ({"labels": False}, 5):
        assert (read(path, **keys).shape, codes(read(path, **keys))) == ((12, width), [])


def test_modes_that_resemble_other_columns_are_warned_of(here):
    here.write("x.csv", "Days,Sites,a,b,c,d\n" + lines(VALUES, [[f"d{n // 4}", f"s{n % 4}"] for n in range(12)]))
    xr.DataArray(VALUES.reshape(3, 4, 4), dims=["Days", "Sites", "v"]).to_netcdf("x.nc")
    for path in "x.csv", "x.nc":
        assert "'site' is taken to be its 'Days'" in read(path, modes=["site", "day", "kind"]).notices[0].message
        assert not read(path, modes=["day", "site", "kind"]).notices


def attribute(here, cells):
    table = level_table(here.write("a.csv", "site,x\n" + lines(np.array(cells)[:, None], sites(len(cells)))))
    return table.typed("x", blanks=True), table.sheet.notices


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        (["2020-01-01", "2020-01-09", "unknown", "2020-02-01"], "unknown"),
        (["2020-01-01", "2020-01-09", "2020-13-45", "2020-02-01"], "2020-13-45"),
        (["2020-01", "2020-02", "2020-07"], "2020-01"),
        (["10:30", "11:00", "14:15"], "10:30"),
    ],
)
def test_times_do_not_become_categories_in_silence(here, cells, named):
    (notice,) = attribute(here, cells)[1]
    assert f"{named!r} is not a date" in notice.message
    table = level_table("a.csv")
    table.typed("x", categorical=True)
    assert not table.sheet.notices


def test_twelve_hour_clocks_and_durations_count_in_days(here):
    found, _ = attribute(here, ["1/13/1970 6:00 AM", "1/14/1970 6:00:00 PM", "1/15/1970 12:00 AM"])
    np.testing.assert_allclose(found.values, [12.25, 13.75, 14])
    found, _ = attribute(here, [*map(str, pd.to_timedelta([1.5, -0.25, 30], "D")), ""])
    np.testing.assert_allclose(found.values, [1.5, -0.25, 30, np.nan])


def test_text_coordinates_of_netcdf_3_are_text(here):
    coordinates = {"group": ("site", list("ab") * 6)}
    xr.DataArray(VALUES, coordinates, ["site", "v"]).to_netcdf("x.nc", engine="scipy")
    assert read("x.nc").attribute(0, "group", ()).categories == ("a", "b")


def test_subtotals_are_found(here):
    north, south = VALUES[:5], VALUES[5:]
    values = np.vstack([north, north.sum(axis=0), south, south.sum(axis=0), VALUES.sum(axis=0)]).round(2)
    labels = [*sites(5), ["North Total"], *sites(12)[5:], ["South Total"], ["All"]]
    (notice,) = read(here.write("x.csv", "site,a,b,c,d\n" + lines(values, labels))).notices
    assert "'North Total' is the sum of 's0' to 's4'" in notice.message
    labels[5] = ["Total nitrogen"]
    assert not read(here.write("x.csv", "site,a,b,c,d\n" + lines(VALUES, labels))).notices


def test_a_mean_with_fewer_digits_is_found(here):
    values = np.vstack([VALUES, VALUES.mean(axis=0).round(1)])
    assert codes(read(here.write("x.csv", "site,a,b,c,d\n" + lines(values, [*sites(12), ["Mittel"]])))) == ["totals"]


@pytest.mark.parametrize("count", [20, 21_000])
def test_lookalike_labels_are_warned_of_at_any_size(here, count):
    values = np.random.default_rng(0).random((count + 1, 2)).round(3)
    (notice,) = read(here.write("x.csv", "site,a,b\n" + lines(values, [*sites(count), ["S3"]]))).notices
    assert "'s3' and 'S3'" in notice.message


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("# a b c d\n" + lines(VALUES, [[]] * 12, " "), {"labels": False}),
        ("site,a,b,c,d\n,1,mg/l,%,ppm\n" + lines(VALUES, sites(12)), {}),
        ("site,a,b,c,d\n" + lines(VALUES, sites(12)) + "\x1a", {}),
    ],
    ids=["NumPy's header", "the unit 1", "the end mark of DOS"],
)
def test_headers_and_ends(here, text, keys):
    array = read(here.write("x.txt", text), **keys)
    np.testing.assert_array_equal(array.values, VALUES)
    assert (array.labels[1], codes(array)) == (list("abcd"), [])


def test_labelled_triangles_under_numbered_titles(here):
    array = read(here.write("x.txt", "Judge 1\np 0\nq 3 0\nr 4 5 0\nJudge 2\np 0\nq 6 0\nr 7 8 0\n"), SYMMETRIC)
    assert array.labels[:2] == (["Judge 1", "Judge 2"], ["p", "q", "r"])
    np.testing.assert_array_equal(array.values[:, 2], [[4, 5, 0], [7, 8, 0]])


def test_refusals_name_the_cause(here):
    with pytest.raises(InputError, match="repeats the header"):
        read(here.write("x.csv", "site,a,b\np,1,2\nq,3,5\nsite,a,b\nr,5,6\ns,7,9\n"))
    path = here.write("x.csv", ",d1,,d2,,Total\nsite,a,b,a,b,\n" + lines(np.c_[VALUES, VALUES.sum(axis=1)], sites(12)))
    with pytest.raises(InputError, match=r"`ignore: \[Total\]`"):
        read(path)
    assert read(path, ignore=["Total"]).shape == (12, 2, 2)
    with pytest.raises(InputError, match="from a file"):
        mlinc.predict("results", pd.DataFrame(VALUES), "site")


def test_digits_that_a_frame_holds_as_text_are_warned_of():
    frame = pd.DataFrame(VALUES).assign(block=list("123") * 4, dose=[1, 2, 3] * 4)
    for formula, count in ("block + dose", 1), ("C(block) + dose", 0):
        constraint = {"formula": formula}
        for data, own in (frame, constraint), (VALUES, constraint | {"attributes": frame}):
            warnings = mlinc.fit(data, "cp", 1, constraints={"row": own}).warnings
            assert sum("digits as text" in warning.message for warning in warnings) == count


def test_a_marker_that_was_exported_from_single_precision(here):
    path = here.write("x.csv", f"site,a,b\np,{float(np.float32(-99.9))},2\nq,-99.9,5\nr,-99.90001,4\n")
    np.testing.assert_array_equal(read(path, missing=-99.9).values[:, 0], [np.nan, np.nan, -99.90001])


def test_a_long_table_that_runs_along_its_diagonal_is_not_taken_for_spectra(here):
    path = here.write("x.csv", "a,b,c,n\n" + "".join(f"{n},{n},{n},{n + 5}\n" for n in range(6)))
    values = read(path, modes=["a", "b", "c"], value="n", absent="zero").values
    assert values.shape == (6, 6, 6)
    np.testing.assert_array_equal(np.einsum("iii->i", values), np.arange(5, 11))

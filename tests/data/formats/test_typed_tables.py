"""Stata, SPSS and Parquet: the types that a file declares are kept."""

import datetime
import decimal
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from mlinc.errors import InputError
from tests.data.formats.support import FROM_R, contents


@pytest.mark.parametrize("name", ["survey.dta", "survey.sav", "survey.rds"])
def test_value_labels_dates_and_user_missing_values(name):
    found = contents(FROM_R / name)
    frame = found.values
    assert isinstance(frame.index, pd.RangeIndex)
    assert list(frame.group) == ["control", "treated", "control", "other"]
    assert list(frame.group.cat.categories) == ["treated", "control", "other"]
    assert frame.attrs["codes"] == {"group": [1, 2, 3]}
    assert frame.day[1] == pd.Timestamp("2024-02-29")
    np.testing.assert_array_equal(frame.score, [1.5, np.nan, 3, np.nan])
    assert list(frame.age) == [30, 41, 90, 52]
    assert "only some values of 'age' have a label" in found.notices[0].message


def test_two_codes_with_one_label_stay_apart(here):
    pd.DataFrame({"q": [1, 2, 3]}).to_stata("x.dta", value_labels={"q": {1: "no", 2: "no", 3: "yes"}})
    assert list(contents("x.dta").values.q) == ["1 no", "2 no", "3 yes"]


def test_categories_that_are_numbers_stay_categories(here):
    pd.DataFrame({"dose": pd.Categorical([10, 2, None, 10]), "x": range(4)}).to_parquet("x.parquet")
    frame = contents("x.parquet").values
    assert (list(frame.dose.cat.categories), list(frame.dose.cat.codes)) == ([2, 10], [1, 0, -1, 1])


def test_arrow_types(here):
    columns = {
        "wet": [True, None],
        "day": [datetime.date(2024, 2, 29), None],
        "price": [decimal.Decimal("1.250"), None],
        "dose": pa.DictionaryArray.from_arrays([1, 0], ["50", "10"]),
    }
    parquet.write_table(pa.table(columns), "no_ending")
    frame = contents("no_ending").values
    assert [dtype.kind for dtype in frame.dtypes[:3]] == ["b", "M", "f"]
    assert (frame.price[0], list(frame.dose.cat.categories)) == (1.25, ["50", "10"])


@pytest.mark.parametrize(
    ("index", "labels"), [(pd.RangeIndex(2), False), (pd.RangeIndex(1, 3), True), (pd.RangeIndex(2, name="id"), True)]
)
def test_only_a_count_of_the_rows_is_no_labels(here, index, labels):
    pd.DataFrame({"x": [1, 2], "y": [3, 4]}, index).to_parquet("x.parquet")
    assert isinstance(contents("x.parquet").values.index, pd.RangeIndex) != labels


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("survey.sav", "pyreadstat", "spss"), ("classic.nc", "netCDF4", "netcdf")]
)
def test_a_missing_extra_is_named(monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"mlinc\[{extra}\]"):
        contents(FROM_R / name)


@pytest.mark.parametrize("name", ["survey.dta", "survey.sav", "survey.rds", "objects.rda", "classic.nc"])
def test_a_file_cut_short_is_refused(here, name):
    whole = (FROM_R / name).read_bytes()
    with pytest.raises(InputError, match="cut short"):
        contents(here.write(name, whole[: len(whole) * 19 // 20 if name == "classic.nc" else 150]))

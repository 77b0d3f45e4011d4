"""`mlinc.fit` keeps the labels and types of pandas and xarray objects, and matches by label."""

import numpy as np
import pandas as pd
import pytest
import xarray

import mlinc
from tests.support import SAMPLES

QUICK = {"solver": {"starts": 2}}
SITES = [f"s{number}" for number in range(8)]
VALUES = np.random.default_rng(0).random((8, 5))
DOSE = np.array([3.0, 1, 4, 1, 5, 9, 2, 6])
FRAME = pd.DataFrame(VALUES, SITES, list("abcde"))
SQUARE = pd.DataFrame(VALUES[:5], list("abcde"), list("abcde"))
SHUFFLE = [5, 2, 7, 0, 3, 6, 1, 4]


def codes(result):
    return [notice.code for notice in result.warnings if notice.code == "labels"]


def explained(design, values=VALUES):
    """The share of the first principal component of the values' projection on the design, in percent."""
    projected = design @ np.linalg.lstsq(design, values, rcond=None)[0]
    return pytest.approx(100 * np.linalg.norm(projected, 2) ** 2 / np.sum(values**2))


def constrained(data, table, **keys):
    return mlinc.fit(data, "candelinc", 1, constraints={"row": {"design": table}}, **QUICK, **keys)


def test_a_frame_gives_what_its_file_gives_in_any_order_of_columns():
    path, frame = SAMPLES / "friendship.csv", pd.read_csv(SAMPLES / "friendship.csv", index_col=0)
    filed = mlinc.run({"model": "dedicom", "data": str(path), "rank": 2, **QUICK}, write=False)
    given = mlinc.fit(frame.iloc[:, ::-1], "dedicom", 2, **QUICK)
    assert (given.fit_percent, given.labels) == (pytest.approx(filed.fit_percent), filed.labels)


def test_default_numbers_stay_1_2_3_and_still_pair_the_columns():
    frame = pd.DataFrame(VALUES[:5])
    plain = mlinc.fit(VALUES[:5], "dedicom", 2, **QUICK)
    for given in frame, frame.iloc[:, ::-1], frame.iloc[::-1]:
        result = mlinc.fit(given, "dedicom", 2, **QUICK)
        assert (result.fit_percent, result.labels["row"]) == (pytest.approx(plain.fit_percent), list("12345"))


def test_a_pair_without_common_labels_goes_by_position_with_a_warning():
    assert codes(mlinc.fit(SQUARE.add_prefix("to_"), "dedicom", 1, **QUICK)) == ["labels"]
    with pytest.raises(mlinc.InputError, match="'z'"):
        mlinc.fit(SQUARE.iloc[:, ::-1].rename(columns={"a": "z"}), "dedicom", 1)


@pytest.mark.parametrize(
    ("index", "labels"),
    [
        (pd.RangeIndex(2001, 2009), ["2001", "2002"]),
        (pd.date_range("2024-02-29", periods=8), ["2024-02-29", "2024-03-01"]),
        (pd.Index(np.arange(8, dtype="f4") / 10), ["0", "0.1"]),
        (pd.MultiIndex.from_product([["p", "q"], range(4)]), ["p_0", "p_1"]),
    ],
)
def test_an_index_is_labels(index, labels):
    assert mlinc.fit(FRAME.set_axis(index), "cp", 1, **QUICK).labels["row"][:2] == labels


def test_an_index_with_repeats_gives_way_to_numbers():
    result = mlinc.fit(FRAME.set_axis(list("aabbccdd")), "cp", 1, **QUICK)
    assert (result.labels["row"][:2], codes(result)) == (["1", "2"], ["labels"])


@pytest.mark.parametrize(
    ("data", "table", "warned"),
    [
        (FRAME, pd.Series(DOSE, SITES).iloc[SHUFFLE], False),
        (FRAME, pd.DataFrame({"row": SITES, "dose": DOSE}).iloc[SHUFFLE].reset_index(drop=True), False),
        (FRAME, xarray.DataArray(DOSE, {"row": SITES})[SHUFFLE], False),
        (FRAME, DOSE, False),
        (FRAME, pd.Series(DOSE, range(1, 9)), True),
        (FRAME, pd.Series(DOSE, range(1, 9)).iloc[SHUFFLE], True),
        (FRAME, pd.Series(DOSE), True),
        (FRAME.set_axis(range(2, 10)), pd.Series(DOSE, range(1, 9)), True),
        (FRAME.set_axis(range(1, 9)).iloc[SHUFFLE], pd.Series(DOSE, range(1, 9)), False),
        (pd.DataFrame(VALUES), pd.Series(DOSE), False),
        (pd.DataFrame(VALUES), pd.Series(DOSE, range(1, 9)).iloc[SHUFFLE], False),
        (VALUES, pd.Series(DOSE, range(10, 18)), False),
    ],
)
def test_a_design_is_matched_by_label_or_else_by_position(data, table, warned):
    result = constrained(data, table)
    assert (result.fit_percent, bool(codes(result))) == (explained(DOSE[:, None]), warned)


def test_other_labels_are_refused():
    with pytest.raises(mlinc.InputError, match="s0"):
        constrained(FRAME, pd.Series(DOSE, list("stuvwxyz")))


def test_given_labels_replace_a_frames_own():
    result = constrained(FRAME, pd.Series(DOSE, list("stuvwxyz")), labels={"row": list("stuvwxyz")})
    assert result.fit_percent == explained(DOSE[:, None])


def test_nullable_columns():
    frame = FRAME.astype("Float64").mask(VALUES[0, 0] == FRAME).assign(flag=DOSE > 3)
    assert mlinc.fit(frame, "cp", 1, **QUICK).tables["fit"]["missing_cells"][0] == 1


def test_the_names_of_index_and_columns_pick_the_modes():
    frame = FRAME.rename_axis(index="site", columns="species")
    assert mlinc.fit(frame, "cp", 1, modes=["species", "site"], **QUICK).labels["site"] == SITES
    assert list(mlinc.fit(frame, "cp", 1, **QUICK).labels) == ["row", "column"]


def test_xarray_dimensions_and_coordinates():
    array = xarray.DataArray(VALUES, {"site": SITES}, ["site", "species"])
    assert mlinc.fit(array, "cp", 1, **QUICK).labels == {"site": SITES, "species": list("12345")}
    turned = mlinc.fit(array.to_dataset(name="x"), "cp", 1, modes=["taxon", "site"], **QUICK)
    assert (turned.fitted().shape, codes(turned)) == ((5, 8), ["labels"])
    assert list(mlinc.fit(xarray.DataArray(VALUES), "cp", 1, **QUICK).labels) == ["row", "column"]


def test_the_usual_names_of_modes_still_do_for_named_dimensions():
    array = xarray.DataArray(VALUES, {"site": SITES}, ["site", "species"])
    assert constrained(array, DOSE).fit_percent == explained(DOSE[:, None])
    assert mlinc.fit(array, "cp", 1, **QUICK).loadings["column"].shape == (5, 1)


def test_coordinates_are_attributes():
    array = xarray.DataArray(VALUES, {"dose": ("site", DOSE)}, ["site", "species"])
    result = mlinc.fit(array, "cp", 1, constraints={"site": {"formula": "dose - 1"}}, **QUICK)
    assert result.fit_percent == explained(DOSE[:, None])


def test_top_level_attributes_follow_kept_levels():
    keys = {"attributes": {"row": pd.Series(DOSE, SITES, name="dose").iloc[SHUFFLE]}, **QUICK}
    keys |= {"preprocess": [{"keep": {"row": FRAME.index[:6]}}], "constraints": {"row": {"formula": "dose - 1"}}}
    assert mlinc.fit(FRAME, "cp", 1, **keys).fit_percent == explained(DOSE[:6, None], VALUES[:6])


def test_a_list_of_frames_is_stacked_by_label():
    result = mlinc.fit([FRAME, 2 * FRAME.iloc[SHUFFLE, ::-1]], "tuckals1", {"mode1": 1}, **QUICK)
    np.testing.assert_allclose(result.fitted(), [VALUES, 2 * VALUES])


def test_keys_of_data_apply_and_leave_the_callers_array_alone():
    values = np.where(VALUES[0, 0] == VALUES, -999.9, VALUES).astype("f4")
    assert mlinc.fit(values, "cp", 1, data={"missing": -999.9}, **QUICK).tables["fit"]["missing_cells"][0] == 1
    assert not np.isnan(values).any()
    for data, message in ({"path": "x.csv"}, "mlinc.run"), ({"value": "y"}, "data.value does not apply"):
        with pytest.raises(mlinc.InputError, match=message):
            mlinc.fit(values, "cp", 1, modes=["a", "b"], data=data)


def test_a_frames_own_columns_are_attributes_and_keep_their_types():
    frame = FRAME.assign(dose=DOSE, plot=pd.Categorical([1, 2, 3, 1, 2, 3, 1, 2]))
    result = mlinc.fit(frame, "cp", 1, constraints={"row": {"formula": "dose + plot"}}, **QUICK)
    assert result.fit_percent == explained(np.column_stack([DOSE, np.eye(3)[np.arange(8) % 3]]))
    result = mlinc.fit(FRAME.assign(dose=DOSE), "cp", 1, constraints={"row": {"formula": "dose - 1"}}, **QUICK)
    assert result.fit_percent == explained(DOSE[:, None])


def test_a_given_table_of_attributes_keeps_its_types_and_takes_no_measurement():
    table = pd.DataFrame({"a": pd.Categorical([1, 2, 3, 1, 2, 3, 1, 2])}, SITES).iloc[SHUFFLE]
    expected = explained(np.eye(3)[np.arange(8) % 3])
    own = mlinc.fit(FRAME, "cp", 1, constraints={"row": {"attributes": table, "formula": "a"}}, **QUICK)
    shared = mlinc.fit(FRAME, "cp", 1, attributes={"row": table}, constraints={"row": {"formula": "a"}}, **QUICK)
    assert (own.fit_percent, shared.fit_percent) == (expected, expected)


def test_long_wide_and_indexed_tables_agree_with_the_array():
    modes = ["site", "day", "species"]
    cube = xarray.DataArray(
        VALUES.reshape(4, 2, 5), {"site": list("pqrs"), "day": [1, 7], "species": list("abcde")}, modes
    )
    series = cube.to_series()
    expected = mlinc.fit(cube, "cp", 1, **QUICK)
    for table, keys in [
        (series, {}),
        (series.unstack(), {"modes": modes}),
        (series.unstack().reset_index(), {"modes": modes}),
        (series.reset_index(name="y"), {"modes": modes, "data": {"value": "y"}}),
    ]:
        result = mlinc.fit(table, "cp", 1, **keys, **QUICK)
        assert (result.fit_percent, result.labels) == (pytest.approx(expected.fit_percent), expected.labels)


def test_weights_are_matched_by_label():
    weights = 1 + VALUES[::-1]
    expected = mlinc.fit(VALUES, "cp", 1, weights=weights, **QUICK).fit_percent
    shuffled = pd.DataFrame(weights, SITES, FRAME.columns).iloc[SHUFFLE, ::-1]
    assert mlinc.fit(FRAME, "cp", 1, weights=shuffled, **QUICK).fit_percent == pytest.approx(expected)

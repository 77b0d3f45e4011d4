"""The language of conditions and of I(...). Expected values are R's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlinc.errors import InputError
from mlinc.expressions import Expression

NA = np.nan
VALUES = {
    "x": np.array([1.0, 2.0, NA, 4.0]),
    "group": np.array(["a", "b", "a", None], dtype=object),
    "dose": np.array(["control", "10", "50", "10.0"], dtype=object),
    "wet": np.array([True, False, False, True]),
    "day": np.array([19722.0, 19723.0, 19724.0, NA]),
    "when": np.array(["2023-12-31", "2024-01-01", "2024-01-02", "NaT"], dtype="datetime64[D]"),
    "soil depth": np.array([3, 2, 1, 0]),
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2 + 2^-1 + 2**3^2", 508.5),
        ("1 - 2 - 3 * 4 / 8", -2.5),
        ("2 * 7 %% 4 + -7 %/% 2", 2),
        ("2 * 7 % 4", 2),
        ("x > 1", [0, 1, NA, 1]),
        ("!x > 1", [1, 0, NA, 0]),
        ("x > 1 & wet", [0, 0, 0, 1]),
        ("x > 1 or not wet", [0, 1, 1, 1]),
        ("x > 1 | wet & FALSE", [0, 1, NA, 1]),
        ("1 < x <= 2", [0, 1, NA, 0]),
        ("is_missing(x) | is.na(group)", [0, 0, 1, 1]),
        ("group != 'a'", [0, 1, 0, NA]),
        ("group %in% c('a', \"z\")", [1, 0, 1, 0]),
        ("x not in [1, 4]", [0, 1, 1, 0]),
        ("dose == 10", [0, 1, 0, 1]),
        ("x == '2'", [0, 1, NA, 0]),
        ("day >= '2024-01-01'", [0, 1, 1, NA]),
        ("when - '2024-01-01'", [-1, 0, 1, NA]),
        ("when < as.Date('2024-01-01T12:00')", [1, 1, 0, NA]),
        ("`soil depth` * wet + TRUE", [4, 1, 1, 1]),
        ("ifelse(x > 1, pmin(x, 3), abs(-5))", [5, 2, NA, 3]),
        ("9^9^9^9", np.inf),
    ],
)
def test_values(text, expected):
    np.testing.assert_array_equal(Expression(text, ("k",)).evaluate(VALUES.__getitem__), expected)


def test_a_condition_broadcasts_and_does_not_hold_where_it_is_unknown():
    arrays = {"em": np.array([[250.0], [300.0], [NA]]), "ex": np.array([[245.0, 295.0]])}
    condition = Expression("abs(em - ex) < 10", ("mask",))
    assert condition.names == ["em", "ex"]
    assert condition.holds(arrays.__getitem__).tolist() == [[True, False], [False, True], [False, False]]
    assert Expression("wet", ("keep",)).holds(VALUES.__getitem__).tolist() == [True, False, False, True]


def test_mentions_pair_names_with_texts():
    assert Expression("'a' == g or h in ['b', 'c']", ("k",)).mentions == [("g", "a"), ("h", "b"), ("h", "c")]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("x + 1", "is not true or false"),
        ("x", "is not true or false"),
        ("x and wet", "joins 'x'"),
        ("x = 1", "Write =="),
        ("x >", "ends too soon"),
        ("soil depth > 1", "backticks"),
        ("group == 'a", "never closed"),
        ("group > 'a'", "orders text"),
        ("group * 2 > 1", "arithmetic on the text"),
        ("x == 'a'", "compares a number with text"),
        ("day > '31/12/2023'", "write a date as"),
        ("x == [1, 2]", "where one value belongs"),
        ("x in day", "list of values"),
        ("x in 1:3", "Write a range"),
        ("open('f') > 1", "cannot run code"),
        ("exp(x, 2) > 1", "Give it 1"),
        ("(" * 500 + "x" + ")" * 500, "nested too deeply"),
        ("x" + "+x" * 1500, "chains more than"),
        ("x " * 3000, "longer than"),
    ],
)
def test_refusals(text, said):
    with pytest.raises(InputError, match=said) as caught:
        Expression(text, ("preprocess", 0, "mask")).holds(VALUES.__getitem__)
    assert caught.value.key == ("preprocess", 0, "mask")


def test_the_longest_chain_has_a_value():
    assert Expression("1" + "+1" * 119, ("k",)).evaluate(VALUES.__getitem__) == 120


WORDS = [*"()[],+-*/^<&|!~:=", "==", "%in%", "in", "not", "x", "group", "wet", "2", "'a'", "log(", "ifelse(", "c("]


@given(st.lists(st.sampled_from(WORDS), max_size=9))
def test_any_text_has_a_value_or_one_message(words):
    try:
        value = Expression(" ".join(words), ("k",)).evaluate(VALUES.__getitem__)
    except InputError as error:
        assert str(error).startswith("k is ")
    else:
        assert value.shape in ((), (4,))

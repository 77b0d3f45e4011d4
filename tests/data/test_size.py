"""Size never changes a result: a table that is split in bulk, in many runs, is the one that is read row by row."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mlinc import InputError
from mlinc.data.array import Form
from mlinc.data.formats import delimited
from tests.data.reading import read


def outcome(path, form=None, **keys):
    try:
        array = read(path, form, **keys)
    except InputError as error:
        return str(error)
    assert not np.isinf(array.values).any()
    lines = [list(lines) for lines in array.origin.lines if lines is not None]
    return array.labels, (array.values + 0.0).tobytes(), array.notices, array.detected, lines


def both_ways(monkeypatch, path, form=None, **keys):
    monkeypatch.setattr(delimited, "RUN_BYTES", 150)
    monkeypatch.setattr(delimited, "END_BYTES", 20)
    outcomes = []
    for large in 10**9, 0:
        monkeypatch.setattr(delimited, "LARGE", large)
        outcomes.append(outcome(path, form, **keys))
    return outcomes


ODD_CELLS = [
    *["", " ", "NA", "n/a", "-", "-999", "1.234", "1,234", "2,5", "2.5", " 7 ", "+3", "1e3", "1E-400", "1e999", "inf"],
    *["35%", "<0.05", "TRUE", "false", "x", "007", "0.1234567890123456789", "12345678901234567890123", "1 200", "−4"],
    *['"5"', '"a\nb"', '"', '5"', "#DIV/0!", "2024-03-01", "\xa0", "1;2", "1\t2", "\r", "\n"],
]
edits = st.lists(st.tuples(st.integers(0, 23), st.integers(0, 4), st.sampled_from(ODD_CELLS)), max_size=3)


@settings(max_examples=settings().max_examples * 2)
@example([(8, 0, '5"'), (10, 0, '"a' + "\n" * 200 + 'b"')], ",", "\n", "", {})
@given(
    edits,
    st.sampled_from(",;\t "),
    st.sampled_from(["\n", "\r\n", "\r\r\n", "\n\n", ",\n"]),
    st.sampled_from(["", "\nSource: a field book\n", "\n\n"]),
    st.sampled_from([{}, {"value": "x"}, {"missing": [-999, "x"], "below_limit": "half"}, {"ignore": ["z"]}]),
)
def test_habits_are_read_alike_in_bulk_and_by_row(here, monkeypatch, edits, separator, end, footer, keys):
    rows = [[f"a{n // 4}", str(n % 4), str(n * n % 17), str(n * 7 % 11), str(n * 5 % 13)] for n in range(24)]
    for row, column, cell in edits:
        rows[row][column] = cell
    text = end.join(map(separator.join, [["a", "b", "x", "y", "z"], *rows])) + footer
    modes = ["a", "b"] if "value" in keys else ["a", "b", "c"]
    small, large = both_ways(monkeypatch, here.write("data.csv", text), modes=modes, **keys)
    assert small == large


CLEAN = (
    "site,Température,pH,flow\nRhône,10.5,-7.25,1200\nNA,,6.5,3\n007,12,8,0.001\nx,1,2,4\ny,3,5,9\nz,7,1,2\n".encode()
)
BYTES = [*(bytes([byte]) for byte in b',;\n\r" \t\0\xe91-.#'), b"\xff\xfe", b"e9", b"NA", b"sep=", b""]


@given(
    st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 12), st.sampled_from(BYTES)), max_size=5),
    st.booleans(),
)
def test_damaged_table_is_refused_or_read_alike(here, monkeypatch, edits, symmetric):
    content = CLEAN
    for place, length, piece in edits:
        content = content[:place] + piece + content[place + length :]
    small, large = both_ways(monkeypatch, here.write("data.csv", content), Form(symmetric=symmetric))
    assert small == large


def table(rows, odd, separator=";", end="\n"):
    """Whole numbers and a column of remarks that is empty, but for the `odd` cells of the last row but five."""
    cells = [[f"s{n}", str(n % 97), str(n % 89), ""] for n in range(rows)]
    for column, cell in odd.items():
        cells[-6][column] = cell
    return end.join(map(separator.join, [["id", "a", "b", "remarks"], *cells])) + end


@pytest.mark.parametrize("rows", [20, 5000])
@pytest.mark.parametrize("large", [0, 10**9])
def test_late_cell_counts_as_an_early_one(here, monkeypatch, rows, large):
    monkeypatch.setattr(delimited, "LARGE", large)
    with pytest.raises(InputError, match=rf"data.csv:{rows - 4}: '1.234' may have a decimal mark or a thousands"):
        read(here.write("data.csv", table(rows, {1: "1.234"})))
    assert read(here.write("data.csv", table(rows, {1: "1.234", 2: "2,5"}))).values[-6, :2].tolist() == [1234, 2.5]
    remarked = read(here.write("data.csv", table(rows, {3: "checked"})))
    assert remarked.labels[1] == ["a", "b"]
    assert "'remarks'" in remarked.notices[0].message
    assert read(here.write("data.csv", table(rows, {3: "1"}, ",", "\r\r\n"))).shape == (rows, 3)


def test_large_text_is_split_in_bulk_to_the_last_digit(here, monkeypatch):
    values = np.random.default_rng(0).standard_normal((300, 4)) * 10.0 ** np.arange(-30, 30, 15)
    path = here.wide("data.csv", values, ["row", "column"])["path"]
    splits, split_text = [], delimited.split_text
    monkeypatch.setattr(delimited, "LARGE", 0)
    monkeypatch.setattr(delimited, "split_text", lambda *given: splits.append(split_text(*given)) or splits[-1])
    np.testing.assert_array_equal(read(path).values, values)
    assert splits
    assert None not in splits

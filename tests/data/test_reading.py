"""Each way of saving an array must give that array."""

import gzip
import unicodedata
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
import scipy.io
import xarray
import xlwt
from hypothesis import given
from hypothesis import strategies as st

from mlinc import InputError
from mlinc.data.formats import delimited
from tests.data.reading import SYMMETRIC, read

CLEAN = "site,Température,pH,flow\nRhône,10.5,-7.25,1200\nNA,,6.5,3\n007,12,8,0.001\n"
VALUES = np.array([[10.5, -7.25, 1200], [np.nan, 6.5, 3], [12, 8, 0.001]])
LABELS = [["Rhône", "NA", "007"], ["Température", "pH", "flow"]]
CUBE = np.arange(24.0).reshape(2, 3, 4) / 4


def semicolons(text):
    return text.replace(",", ";").replace(".", ",")


SAVED = {
    "plain": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "semicolons": semicolons(CLEAN),
    "declared separator": "sep=;\n" + semicolons(CLEAN),
    "grouped digits": semicolons(CLEAN).replace("1200", "1.200,0"),
    "spaced digits": CLEAN.replace("1200", "1\u202f200"),
    "quoted thousands": CLEAN.replace("1200", '"1,200"'),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "whitespace": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "title": "River survey\n\n" + CLEAN,
    "padded title": "River survey,,,\n,,,\n" + CLEAN,
    "title with a comma": "River survey, May 2020\n" + CLEAN,
    "comments": "# by hand\n# units: none, none, none, none\n" + CLEAN,
    "note below": CLEAN + "\nSource: field book\n",
    "empty rows": CLEAN.replace("\nNA", "\n\n,,,\nNA") + "\n\n",
    "trailing columns": CLEAN.replace("\n", ",,\n"),
    "margin": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "padded": CLEAN.replace(",", " , "),
    "header one short": CLEAN.removeprefix("site,"),
    "row numbers": "".join(f"{n or ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())),
    "labels last": "".join(",".join([*row[1:], row[0]]) + "\n" for row in (line.split(",") for line in CLEAN.split())),
    "remarks": CLEAN.replace("flow", "flow,Remarks")
    .replace("1200", "1200,")
    .replace(",3\n", ",3,checked\n")
    .replace("001", "001,"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "gzip": gzip.compress(CLEAN.encode()),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "NaN", "n/a", "#N/A", "NULL", ".", "-", "?")
    },
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("large", [False, True], ids=["careful", "quick"])
def test_table_as_people_save_it(here, content, large, monkeypatch):
    monkeypatch.setattr(delimited, "LARGE", 0 if large else 10**9)
    array = read(here.write("data.csv", content), modes=["site", "variable"])
    np.testing.assert_array_equal(array.values, VALUES)
    assert list(array.labels) == LABELS


@pytest.mark.parametrize("encoding", ["cp1251", "shift_jis", "cp1250"])
def test_code_page_is_named_when_it_was_guessed(here, encoding):
    words = {
        "cp1251": ["Москва", "Новгород"],
        "shift_jis": ["東京の川", "大阪の川"],
        "cp1250": ["Białystok", "Wrocław"],
    }[encoding]
    path = here.write("data.csv", f"site,a,b\n{words[0]},1,2\n{words[1]},3,4\n".encode(encoding))
    assert "data.encoding" in read(path).notices[0].message
    assert read(path, encoding=encoding).labels[0] == words


def frame():
    return pd.DataFrame(VALUES, pd.Index(LABELS[0], name="site"), LABELS[1])


def save_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate([["site", *LABELS[1]], *frame().reset_index().to_numpy().tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, "" if cell != cell else cell)
    book.save(path)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("data.xlsx", lambda path: frame().to_excel(path, startrow=2, startcol=1)),
        ("data.ods", lambda path: frame().to_excel(path)),
        ("data.xls", save_xls),
        ("data.parquet", lambda path: frame().to_parquet(path)),
        ("data.rds", lambda path: rdata.write_rds(path, frame().reset_index().astype({"site": object}))),
    ],
)
def test_other_kinds_of_table(here, name, save):
    save(name)
    array = read(name)
    np.testing.assert_array_equal(array.values, VALUES)
    assert list(array.labels) == LABELS


def save_matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("x", data=CUBE.T).attrs["MATLAB_class"] = np.bytes_("double")
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize(
    ("name", "save", "keys"),
    [
        ("x.npy", lambda path: np.save(path, np.asfortranarray(CUBE, ">f4")), {}),
        ("x.npz", lambda path: np.savez(path, x=CUBE, y=-CUBE), {"variable": "x"}),
        ("x.mat", lambda path: scipy.io.savemat(path, {"x": CUBE, "note": "text", "n": 3}), {}),
        ("x.mat", lambda path: scipy.io.savemat(path, {"x": CUBE.reshape(2, 12, order="F")}), {"shape": [2, 3, 4]}),
        ("x.mat", save_matlab_73, {}),
        ("x.rds", lambda path: rdata.write_rds(path, CUBE), {}),
        ("x.rda", lambda path: rdata.write_rda(path, {"x": CUBE, "n": np.arange(3)}), {}),
        ("x.txt", lambda path: np.savetxt(path, np.hstack([CUBE[:, :, k] for k in range(4)])), {"shape": [2, 3, 4]}),
    ],
)
def test_arrays(here, name, save, keys):
    save(name)
    np.testing.assert_array_equal(read(name, **keys).values, CUBE)


def r_array(values, names):
    """An .rds file, byte by byte as R's saveRDS writes an array with named dimnames."""

    def ints(*numbers):
        return np.array(numbers, ">i4").tobytes()

    def strings(texts):
        return ints(16, len(texts)) + b"".join(ints(0x8009, len(text)) + text.encode() for text in texts)

    def tag(name):
        return ints(0x402, 1, 0x40009, len(name)) + name.encode()

    dimnames = (
        ints(0x213, len(names))
        + b"".join(map(strings, names.values()))
        + tag("names")
        + strings(list(names))
        + ints(254)
    )
    body = ints(0x20E, values.size) + values.astype(">f8").tobytes("F")
    return gzip.compress(
        b"X\n"
        + ints(2, 0x40200, 0x20300)
        + body
        + tag("dim")
        + ints(13, values.ndim, *values.shape)
        + tag("dimnames")
        + dimnames
        + ints(254)
    )


def test_r_dimnames_give_labels_and_modes(here):
    names = {"subject": ["s1", "s2"], "item": ["x", "y", "z"], "week": ["1", "2", "4", "8"]}
    path = here.write("x.rds", r_array(CUBE, names))
    assert dict(zip(read(path).modes, read(path).labels)) == names
    np.testing.assert_array_equal(read(path, modes=["week", "subject", "item"]).values, CUBE.transpose(2, 0, 1))


def test_wide_long_files_and_sheets_agree(here):
    labels = {"s": ["s2", "s10"], "i": ["x", "y", "z"], "j": ["p", "q", "r", "t"]}
    long = xarray.DataArray(CUBE, labels, list(labels)).to_dataframe("v").reset_index()
    long.assign(note="ignored")[["v", "j", "note", "s", "i"]].to_csv("long.csv", index=False)
    long.pivot_table("v", ["i", "s"], "j", sort=False).to_csv("wide.csv")
    with pd.ExcelWriter("book.xlsx") as book:
        for step, name, values in zip((1, -1), labels["s"], CUBE):
            part = pd.DataFrame(values, labels["i"], labels["j"]).iloc[::step, ::step]
            part.to_excel(book, sheet_name=name)
            (part if step == 1 else part.rename(index=str.upper)).to_csv(f"{name}.csv")
    long.pivot_table("v", ["s", "i"], "j", sort=False).to_excel("merged.xlsx")
    for path, keys in (
        ("long.csv", {"value": "v"}),
        ("wide.csv", {}),
        ("s*.csv", {}),
        ("book.xlsx", {"sheet": "all"}),
        ("merged.xlsx", {}),
    ):
        array = read(path, modes=list(labels), **keys)
        np.testing.assert_array_equal(array.values, CUBE)
        assert list(array.labels) == list(labels.values())


def test_kind_of_space_never_splits_a_level_but_case_may(here):
    array = read(here.write("x.csv", "a,b,x,y\nu v,p,1,2\nu\xa0v,P,3,4\nw,p,5,6\nw,P,7,8"), modes=list("abc"))
    assert list(array.labels[:2]) == [["u v", "w"], ["p", "P"]]


def test_duplicates_absent_and_missing_markers(here):
    path = here.write("long.csv", "a,b,v\nx,p,1\nx,p,3\nx,q,-999\ny,q,5\n")
    keys = {"modes": ["a", "b"], "value": "v", "missing": [-999]}
    np.testing.assert_array_equal(read(path, duplicates="mean", **keys).values, [[2, np.nan], [np.nan, 5]])
    np.testing.assert_array_equal(read(path, duplicates="sum", absent="zero", **keys).values, [[4, np.nan], [0, 5]])


@pytest.mark.parametrize(
    "content",
    [
        ",a,b,c,d\na,0,,,\nb,1,0,,\nc,2,4,0,\nd,3,5,6,0",
        ",a,b,c,d\na,0\nb,1,0\nc,2,4,0\nd,3,5,6,0",
        ",a,b,c,d\na\nb,1\nc,2,4\nd,3,5,6",
        ",a,b,c\nb,1,,\nc,2,4,\nd,3,5,6",
        "a b c\nb 1\nc 2 4\nd 3 5 6",
        ",a,b,c,d\na,,1,2,3\nb,,,4,5\nc,,,,6\nd,,,,",
        ",b,c,d\na,1,2,3\nb,,4,5\nc,,,6",
        "a b c d\na 0 1 2 3\nb 0 4 5\nc 0 6\nd 0",
        ",D,a,c,b\na,3,0,2,1\nb,5,1,4,0\nc,6,2,0,4\nd,0,3,6,5",
    ],
)
def test_triangles_and_shuffled_columns(here, content):
    array = read(here.write("d.csv", content), SYMMETRIC)
    assert list(array.labels) == [list("abcd")] * 2
    np.testing.assert_array_equal(np.fmax(array.values, array.values.T)[np.triu_indices(4, 1)], [1, 2, 3, 4, 5, 6])


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (
            CLEAN.replace("6.5", "3x"),
            {},
            "data.csv:3: column 'pH' holds '3x', which is not a number. Correct it, or list it under data.missing.",
        ),
        (CLEAN.replace("6.5", "inf"), {}, "data.csv:3: column 'pH' holds 'inf', which is not a finite number"),
        (CLEAN.replace("6.5", "1e999"), {}, "data.csv:3: .* not a finite number"),
        (CLEAN.replace("6.5", "1_0"), {}, "data.csv:3: .* not a number"),
        (CLEAN.replace("6.5", '"6,5"'), {}, "data.csv:3: .* another decimal mark"),
        (CLEAN.replace("007", "NA"), {}, r"data.csv:4: row 'NA' is repeated \(first on line 3\)"),
        (CLEAN.replace("flow", "pH"), {}, "data.csv:1: column 4 repeats the label 'pH'"),
        (CLEAN.replace("007", ""), {}, "data.csv:4: the label in column 'site' is blank"),
        (CLEAN.replace(",8,0.001", ",8"), {}, "data.csv:4: this row has 3 cells"),
        (CLEAN.replace(",8,", ",8,5,"), {}, "data.csv:4: this row has 5 cells"),
        (
            "x;a;b\np;1,234;2,500\nq;3,000;4",
            {},
            "data.csv:2: '1,234' may have a decimal mark or a thousands separator.* data.decimal",
        ),
        ("1,2,3\n4,5,6\n7,8,9", {}, "data.csv:1: the table starts with numbers, not a header.* data.shape"),
        ("a,b,v\n1,1,5\n1,2,6", {"modes": ["a", "b"]}, "data.value"),
        (CLEAN, {"modes": ["site", "x"], "value": "p"}, "data.value names 'p', but data.csv has no such column"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "data.csv:1: the text is not valid utf-8"),
        (
            "a,b,x,y\nEW,p,1,2\nF,p,1,2\new,q,3,4",
            {"modes": list("abc")},
            "data.csv:4: a 'ew' looks like 'EW' of line 2",
        ),
        (CLEAN.encode() + b"\xc3\xa9\xe9,1,2,3", {}, "data.csv:5: the text is not valid utf-8"),
        ("", {}, "no rows below a header"),
        (b"\x1f\x8b broken", {}, "gzip file is damaged"),
        (b"PK\x03\x04 broken", {}, "not a readable workbook"),
    ],
)
@pytest.mark.parametrize("large", [False, True], ids=["careful", "quick"])
def test_faults_are_named_with_their_row(here, content, keys, message, large, monkeypatch):
    monkeypatch.setattr(delimited, "LARGE", 0 if large else 10**9)
    with pytest.raises(InputError, match=message):
        read(here.write("data.csv", content), **keys)


def test_large_sorted_table_keeps_each_cell_with_its_labels(here, monkeypatch):
    monkeypatch.setattr(delimited, "RUN_BYTES", 100_000)
    rows = [f"a{i},b{j},c{k},{10_000 * i + 100 * j + k}" for i, j, k in np.ndindex(40, 50, 60)]
    keys = {"modes": ["a", "b", "c"], "value": "v"}
    array = read(here.write("long.csv", "\n".join(["a,b,c,v", *rows])), **keys)
    np.testing.assert_array_equal(array.values, np.tensordot([10_000, 100, 1], np.indices((40, 50, 60)), 1))
    assert array.labels[1] == [f"b{j}" for j in range(50)]
    rows[70_000] = ",b1,c1,5"
    with pytest.raises(InputError, match=r"long\.csv:70002: the label in column 'a' is blank"):
        read(here.write("long.csv", "\n".join(["a,b,c,v", *rows])), **keys)


def test_long_table_with_semicolons_and_one_column_of_decimal_commas(here):
    rows = [f"a{i};b{j};c{k};{i + j + k},5" for i, j, k in np.ndindex(4, 5, 6)]
    array = read(here.write("long.csv", "\n".join(["a;b;c;v", *rows])), modes=["a", "b", "c"], value="v")
    np.testing.assert_array_equal(array.values, np.indices((4, 5, 6)).sum(axis=0) + 0.5)


def test_mistyped_label_is_pointed_out_but_a_triangle_is_not(here):
    rows = [f"{season},s{site},1,2" for season in ("spring", "autumn") for site in range(5)]
    rows[2] = "sprnig,s2,1,2"
    (notice,) = read(here.write("wide.csv", "\n".join(["a,b,x,y", *rows])), modes=["a", "b", "c"]).notices
    assert notice.message.startswith("wide.csv:4: a 'sprnig' has only the 1 row that 'spring' lacks")
    pairs = [f"p{i},p{j},1" for i in range(9) for j in range(i)]
    assert not read(
        here.write("pairs.csv", "\n".join(["a,b,v", *pairs])), SYMMETRIC, modes=["a", "b"], value="v"
    ).notices


def test_workbook_faults(here):
    book = openpyxl.Workbook()
    for row in ["x", "a", "b"], ["p", 1, "#DIV/0!"], ["q", 3, 4]:
        book.active.append(row)
    book.save("errors.xlsx")
    with pytest.raises(InputError, match=r"errors.xlsx\[Sheet\]:2: column 'b' holds '#DIV/0!'"):
        read("errors.xlsx")
    book.active["C2"] = "=1+1"
    book.save("formula.xlsx")
    with pytest.raises(InputError, match=r"holds '=1\+1'"):
        read("formula.xlsx")
    book.copy_worksheet(book.active)
    book.save("two.xlsx")
    with pytest.raises(InputError, match=r"Name one under data.sheet"):
        read("two.xlsx")


def test_labels_that_imply_a_huge_array_are_refused(here):
    path = here.write("long.csv", "a,b,c,v\n" + "".join(f"a{n},b{n},c{n},1\n" for n in range(10_000)))
    with pytest.raises(InputError, match="10,000 × 10,000 × 10,000 cells"):
        read(path, modes=["a", "b", "c"], value="v")


def test_packed_text_is_not_unpacked_past_the_limit(here):
    path = here.write("bomb.csv.gz", gzip.compress(bytes(120_000_000), 1))
    with pytest.raises(InputError, match="holds more than 100 MB"):
        read(path, memory=10**6)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_nothing_is_unpickled(here):
    np.save("x.npy", np.array([[Trap()] * 2] * 2))
    np.savez("x.npz", x=np.array([[Trap()] * 2] * 2))
    pd.to_pickle(Trap(), "x.pkl")
    for name in "x.npy", "x.npz", "x.pkl":
        with pytest.raises(InputError):
            read(name)
    assert not Path("sprung").exists()


@given(st.lists(st.floats(allow_infinity=False), min_size=6, max_size=6), st.sampled_from(",;\t"))
def test_numbers_read_back_exactly(here, numbers, separator):
    rows = [["", "a", "b", "c"], ["p", *map(repr, numbers[:3])], ["q", *map(repr, numbers[3:])]]
    array = read(here.write("data.csv", "\n".join(map(separator.join, rows))), decimal=".")
    np.testing.assert_array_equal(array.values.ravel(), numbers)

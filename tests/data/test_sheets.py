"""Sheets as the field lays them out."""

import numpy as np
import pandas as pd
import pytest

from mlinc import InputError
from mlinc.data.array import Form
from mlinc.output.account import account
from tests.data.reading import SYMMETRIC, codes, read
from tests.support import SHARED, needs_shared

CUBE = np.array([[[4, 9, 2], [7, 1, 8]], [[3, 5, 6], [11, 10, 15]], [[21, 13, 12], [14, 19, 16]]], float)
BODY = "s1,4,9,2,7,1,8\ns2,3,5,6,11,10,15\ns3,21,13,12,14,19,16\n"


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("cond,pre,pre,pre,post,post,post\nvar,a,b,c,a,b,c\nwho,,,,,,\n", {}),
        ("cond,pre,pre,pre,post,post,post\nvar,a,b,c,a,b,c\n", {}),
        (",pre,,,post,,\nwho,a,b,c,a,b,c\n", {}),
        ("Trial 7,,,,,,\n\nwho,pre,,,post,,\n,a,b,c,a,b,c\n", {}),
        ("who,pre,,,post,,\nwho,a,b,c,a,b,c\n,kg,m,s,kg,m,s\n", {}),
        (",pre,,,post,,\nwho,1,2,3,1,2,3\n", {}),
        ("\ncond,pre,pre,pre,post,post,post\nskip,,,,,,\nwho,a,b,c,a,b,c\n", {"header": [2, 4]}),
    ],
)
def test_two_header_rows(here, header, keys):
    array = read(here.write("x.csv", header + BODY), modes=["who", "cond", "var"], **keys)
    np.testing.assert_array_equal(array.values, CUBE)
    assert list(array.labels[:2]) == [["s1", "s2", "s3"], ["pre", "post"]]
    assert not array.notices
    with pytest.raises(InputError, match="needs at least 3 names"):
        read("x.csv", modes=["who", "var"], **keys)


def test_two_header_rows_and_two_label_columns_in_a_workbook(here):
    pairs = [pd.MultiIndex.from_product([["p", "q"], list("xyz")], names=list(names)) for names in ("ab", "cd")]
    values = np.random.default_rng(0).random((6, 6))
    pd.DataFrame(values, *pairs).to_excel("x.xlsx")
    np.testing.assert_allclose(read("x.xlsx", modes=list("abcd")).values.reshape(6, 6), values)


@pytest.mark.parametrize("units", [",°C,l/s,-", ",-,-,-", "unit,°C,l/s,%", "(name),(°C),(l/s),(1)"])
def test_row_of_units_is_skipped_but_a_row_of_data_is_not(here, units):
    array = read(here.write("x.csv", f"site,T,Q,pH\n{units}\na,1,2,4\nb,5,3,9\n"))
    assert (array.shape, array.detected["skipped_lines"]) == ((2, 3), [2])
    with pytest.raises(InputError, match=r"x.csv:2: column 'T' holds 'n.d.'"):
        read(here.write("x.csv", "site,T,Q,pH\nc,n.d.,n.d.,n.d.\na,1,2,4\nb,5,3,9\n"))


def test_group_labelled_on_its_first_row_only(here):
    rows = ["g,h,a,b,c", "s1,pre,4,9,2", ",post,7,1,8", "s2,pre,3,5,6", ",post,11,10,15", "s3,pre,21,13,12"]
    path = here.write("x.csv", "\n".join([*rows, ",post,14,19,16"]))
    np.testing.assert_array_equal(read(path, modes=list("ghk")).values, CUBE)
    with pytest.raises(InputError, match=r"x.csv:3: the label in column 'g' is blank"):
        read(here.write("x.csv", "\n".join([*rows, "s3,post,14,19,16"])), modes=list("ghk"))


def test_no_header_and_no_labels(here):
    path = here.write("x.csv", "# logged\n" + BODY)
    assert list(read(path, header="false", ignore=["2..3"]).labels) == [["s1", "s2", "s3"], ["1", "2", "3", "4"]]
    path = here.write("x.csv", "1,5,2\n7,3,9\n4,4,8\n")
    assert read(path, header=False, labels=False).values.tolist() == [[1, 5, 2], [7, 3, 9], [4, 4, 8]]
    assert list(read(path, header=1).labels) == [["7", "4"], ["5", "2"]]
    assert read(path, header=1, labels=False).shape == (2, 3)


SURVEY = "id,group,age,w,x,y,note\np,ctl,35,1,5,2,D_0__c1\nq,trt,44,7,3,9,D_0__c2\nr,ctl,29,4,4,8,\n"


def test_attributes_beside_the_measurements(here):
    path = here.write("x.csv", SURVEY)
    used = read(path, modes=["id", "item"], in_use={"id": ["group", "age"]})
    assert (used.labels[1], used.attribute_names(0)) == (["w", "x", "y"], ["group", "age", "note"])
    assert "`ignore: [note]`" in used.notices[0].message
    assert used.take(0, [2, 0, 0]).attribute(0, "age", ()).values.tolist() == [29, 35, 35]
    for keys in {"columns": ["w..y"]}, {"ignore": ["group..age", "note"]}, {"columns": ["age..y"], "ignore": ["age"]}:
        array = read(path, **keys)
        assert (list(array.labels), array.notices) == ([["p", "q", "r"], ["w", "x", "y"]], ())
    assert account({"data": array.detected}) == [
        (
            "data: Read a wide table from text (utf-8, split at commas). The header is on line 1, with the levels of "
            "column. Labels: 'id'. Measurements: 'w', 'x', 'y'. Attributes: 'group', 'age', 'note'."
        )
    ]


def test_attributes_of_a_long_table_belong_to_the_mode_that_fixes_them(here):
    rows = "id,sex,week,load,v\np,f,1,9,5\np,,2,8,6\nq,m,1,9,7\nq,,2,8,3\n"
    keys = {"modes": ["id", "week"], "value": "v"}
    array = read(here.write("x.csv", rows), **keys)
    assert array.attribute(0, "sex", ()).values.tolist() == ["f", "m"]
    assert array.attribute(1, "load", ()).values.tolist() == [9, 8]
    with pytest.raises(InputError, match=r"x.csv:3: 'load' is used as an attribute of 'id', but 'p' has '8' here"):
        read("x.csv", in_use={"id": ["load"]}, **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": ["w..z"]}, "data.columns names 'z'"),
        ({"ignore": ["y..w"]}, "last column comes first"),
        ({"header": 9}, "data.header names line 9"),
        ({"header": True}, "must be false, a line number"),
        ({"labels": {"row": "names"}}, "is a table"),
        ({"modes": ["id", "group"], "value": "w", "ignore": ["x"]}, "data.ignore does not apply"),
    ],
)
def test_keys_that_cannot_apply_are_refused(here, keys, message):
    with pytest.raises(InputError, match=message):
        read(here.write("x.csv", SURVEY), **keys)


def test_column_of_numbers_with_units_is_never_dropped(here):
    with pytest.raises(InputError, match=r"'5 mg'.* add `ignore: \[\"dose, oral\"\]`"):
        read(here.write("x.csv", "id;a;dose, oral\np;1;5 mg\nq;2;7 mg\n"))


DISTANCES = np.array([[0, 3.5, 1, 4], [3.5, 0, 5, 9], [1, 5, 0, 2], [4, 9, 2, 0]])
PARTS = {
    "square": lambda row, cells: cells,
    "lower": lambda row, cells: cells[: row + 1],
    "below": lambda row, cells: cells[:row],
    "upper": lambda row, cells: cells[row:],
    "above": lambda row, cells: cells[row + 1 :],
}


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize(("title", "separator"), [("", ","), ("\n", " "), ("Judge {}\n", ","), ("\nJudge {}\n", " ")])
def test_matrices_and_triangles_one_below_the_other(here, part, labelled, title, separator):
    text = ""
    for judge in 1, 2, 3:
        rows = [[f"{cell:g}" for cell in PARTS[part](row, cells)] for row, cells in enumerate(judge**2 * DISTANCES)]
        if labelled:
            rows = [["stimulus", *"ABCD"], *([label, *cells] for label, cells in zip("ABCD", rows))]
        text += title.format(judge) + "".join(separator.join(cells) + "\n" for cells in rows if cells)
    array = read(here.write("x.txt", text), SYMMETRIC)
    whole = np.nan_to_num(np.fmax(array.values, array.values.mT))
    np.testing.assert_array_equal(whole, np.multiply.outer([1, 4, 9], DISTANCES))
    assert array.labels[0] == [f"Judge {n}" if "Judge" in title else str(n) for n in (1, 2, 3)]
    assert array.labels[1] == list("ABCD" if labelled else "1234")
    assert not array.notices


@pytest.mark.parametrize(
    "text",
    [
        "May\nsite,a,b,c\np,4,9,2\nq,7,1,8\n\nJune\nsite,c,b,a\nq,15,10,11\np,6,5,3\n",
        "site,a,b,c\nMay,,,\np,4,9,2\nq,7,1,8\nJune,,,\np,3,5,6\nq,11,10,15\n",
        "May,1,2,3\n300,4,9,2\n310,7,1,8\nJune,1,2,3\n300,3,5,6\n310,11,10,15\n",
    ],
)
def test_titled_tables_one_below_the_other(here, text):
    array = read(here.write("x.csv", text), modes=["month", "site", "variable"])
    np.testing.assert_array_equal(array.values, CUBE[:2])
    assert array.labels[0] == ["May", "June"]


def test_bare_triangle_of_scalar_products_keeps_its_diagonal(here):
    array = read(here.write("x.txt", "4\n1 3\n0.5 -1 2\n"), SYMMETRIC)
    assert (np.diag(array.values).tolist(), codes(array)) == ([4, 3, 2], ["labels"])


SPECTRA = np.random.default_rng(0).random((30, 6)).round(3) * 100
EMISSION, EXCITATION = np.arange(300, 360, 2.0), np.arange(240, 270, 5)
PREAMBLES = {
    "none": "",
    "settings": "Sample:\tA 1\nRun:\t10:22, 06/01/2016\n\nInstrument\nSlit:\t5.0\nVolts:\t700\n\nData Points\n",
    "long": "".join(f"Setting {n}, as stored\t{n}\n" for n in range(700)),
    "prose": "Exported by the maker's program, with care, today.\n" * 300 + "\n",
    "small table": "Peaks\nNo.\tEX\tEM\tHeight\n1\t250\t310\t9.5\n2\t255\t340\t7.25\n\nData\n",
}


@pytest.mark.parametrize("preamble", PREAMBLES)
@pytest.mark.parametrize("paired", [False, True], ids=["block", "pairs of columns"])
def test_block_of_numbers_is_found_in_an_export(here, preamble, paired):
    for sample in 1, 2:
        rows = [["", *EXCITATION], ["nm", *[""] * 6], *([em, *row] for em, row in zip(EMISSION, sample * SPECTRA))]
        if paired:
            rows = [[cell for ex in EXCITATION for cell in (f"s{sample}_EX_{ex}.00", "")], ["Wavelength", "Int."] * 6]
            rows += [[cell for value in row for cell in (em, value)] for em, row in zip(EMISSION, sample * SPECTRA)]
        table = "".join("\t".join(map(str, row)) + "\n" for row in rows)
        here.write(f"s{sample}.txt", PREAMBLES[preamble] + table + "\nMethod log\nSlit\t5\nDone\n")
    array = read("s*.txt", modes=["sample", "emission", "excitation"])
    np.testing.assert_array_equal(array.values, [SPECTRA, 2 * SPECTRA])
    assert list(map(float, array.labels[2])) == EXCITATION.tolist()
    assert set(codes(array)) == {"footer"}


def test_blank_lines_within_a_table_lose_no_row(here):
    rows = [f"s{n},{n},{2 * n + 1},{n * n + 9}" for n in range(40)]
    assert read(here.write("x.csv", "\n".join(["id,a,b,c", rows[0], "", *rows[1:38], "", *rows[38:]]))).shape == (40, 3)
    with pytest.raises(InputError, match=r"x.csv:43: this row has 2 cells"):
        read(here.write("x.csv", "\n".join(["id,a,b,c", *rows, "", "s40,7"])))


@needs_shared
@pytest.mark.parametrize(
    ("name", "shape", "first"),
    [
        ("aqualog_sample4.dat", (250, 113), -0.943302431047735),
        ("cary_sample1.csv", (186, 47), 0.2283365577),
        ("fluoromax4_f1.dat", (116, 43), 5665.56186),
        ("hitachi1.TXT", (176, 51), 140.4),
    ],
)
def test_spectrometers_as_shipped(name, shape, first):
    array = read(SHARED / "data/as_shipped" / name)
    assert (array.shape, array.values[0, 0], array.missing) == (shape, first, 0)


def test_slices_of_unequal_length(here):
    here.write("run1.csv", "t,a,b\n1,4,9\n2,7,1\n3,2,8\n")
    here.write("run2.csv", "t,a,b\n1,3,5\n")
    frame = pd.concat({f"run{n}": pd.read_csv(f"run{n}.csv", index_col="t") for n in (1, 2)}, names=["run"])
    frame.to_csv("wide.csv")
    frame.rename_axis(columns="tag").stack().rename("v").to_csv("long.csv")
    for path, keys in ("run*.csv", {}), ("wide.csv", {}), ("long.csv", {"value": "v"}):
        array = read(path, Form(ragged=True), modes=["run", "t", "tag"], **keys)
        assert (array.shape, array.missing, array.notices) == ((2, 3, 2), 4, ())
    assert codes(read("long.csv", modes=["run", "t", "tag"], value="v")) == ["absent_cells"]


@pytest.mark.parametrize(
    ("text", "shape", "warned"),
    [
        ("site,T,Q\nname,degC,l/s\na,1,2\nb,4,9\n", (2, 2), []),
        (",Chem,,Phys,\nsite,pH,N,T,Q\na,1,2,3,7\nb,4,9,1,1\n", (2, 4), []),
        ("nm,a,b,nm,c,d\n300,1,2,300,3,4\n310,4,5,310,9,1\n320,7,1,320,1,3\n", (3, 4), []),
        (
            "No,EX,EM,H,W\n1,2,3,3,4\n\nData\n,240,245,250\n" + "".join(f"{n},1,{n % 7},3\n" for n in range(9)),
            (9, 3),
            [],
        ),
        ("site,a,b\np,1,2\nq,4,9\n\nplot,x,y,z\nr,1,2,5\ns,7,7,1\nt,3,2,9\n", (3, 3), ["footer"]),
    ],
    ids=["named units", "groups over distinct names", "labels again", "wider preamble", "two tables"],
)
def test_more_habits(here, text, shape, warned):
    array = read(here.write("x.csv", text))
    assert (array.shape, codes(array)) == (shape, warned)


@pytest.mark.parametrize("text", ["3\nA 0\nB 1 0\nC 2 4 0\n", "A\nB 1\nC 2 4\n"])
def test_triangle_whose_rows_alone_have_labels(here, text):
    array = read(here.write("x.txt", text), SYMMETRIC)
    assert (array.labels[1], array.values[np.tril_indices(3, -1)].tolist()) == (list("ABC"), [1, 2, 4])

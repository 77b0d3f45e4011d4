"""Declared types are kept, and a number never becomes a category in silence, nor the reverse."""

import pickle
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from odf import opendocument, table, text

from mlinc import InputError
from mlinc.data.attributes import of_labels
from mlinc.data.formats.workbook_faults import faults_of
from tests.data.reading import level_table, read


def attribute(here, cells, categorical=False, blanks=False, **keys):
    """The column x of a table of attributes, and the warnings about it."""
    rows = "".join(f"s{n}\t{cell}\t1\n" for n, cell in enumerate(cells))
    own = level_table(here.write("a.tsv", "site\tx\ty\n" + rows), **keys)
    return own.typed("x", categorical=categorical, blanks=blanks), " ".join(map(str, own.sheet.notices))


@pytest.mark.parametrize(
    ("cells", "keys", "kind", "values"),
    [
        (["35%", "7.1 %", "0"], {}, "number", [0.35, 0.071, 0]),
        (["35,5%", "1%", "2,25%"], {}, "number", [0.355, 0.01, 0.0225]),
        (["<0.05", "< 0.1", "3"], {"below_limit": "half"}, "number", [0.025, 0.05, 3]),
        (["<0.05", "≤0.1", "3"], {"below_limit": "limit"}, "number", [0.05, 0.1, 3]),
        (["<0.05", "1", "3"], {"below_limit": "zero"}, "number", [0, 1, 3]),
        (["<0.05", "1", "NA"], {"below_limit": "missing", "blanks": True}, "number", [np.nan, 1, np.nan]),
        (["TRUE", "false", ""], {"blanks": True}, "logical", [1, 0, np.nan]),
        (["1970-01-02", "1971-01-01 12:00", "1969-12-31"], {}, "date", [1, 365.5, -1]),
        (["02.01.1970", "01.02.1970", "01.01.1971"], {}, "date", [1, 31, 365]),
        (["1/2/1970", "1/31/1970", "1/1/1971"], {}, "date", [1, 30, 365]),
        (["None", "-", "Few"], {}, "factor", ["None", "-", "Few"]),
        (["a", "#N/A", "x"], {"blanks": True, "missing": ["x"]}, "factor", ["a", None, None]),
        (["control", "10", "50"], {"categorical": True}, "factor", ["control", "10", "50"]),
        (["none", "10", "NA"], {"categorical": True, "blanks": True}, "factor", ["none", "10", None]),
        (["<5", "5-10", ">10"], {"categorical": True}, "factor", ["<5", "5-10", ">10"]),
    ],
)
def test_cells_keep_their_meaning(here, cells, keys, kind, values):
    found, warned = attribute(here, cells, **keys)
    assert (found.kind, warned) == (kind, "")
    np.testing.assert_array_equal(found.values, np.array(values, found.values.dtype))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["control", "10", "50"], r"a.tsv:2: .*'control'.* write C\(x\)"),
        (["none", "10", "50"], r"a.tsv:2: .* write C\(x\)"),
        (["<0.05", "<0.05", "3"], "a.tsv:2: .* attributes.below_limit"),
        (["01/02/2024", "03/04/2024", "05/06/2024"], "either the day or the month"),
        (["a", "#REF!", "b"], "a.tsv:3: .* a spreadsheet's error"),
    ],
)
def test_doubtful_attribute_is_refused(here, cells, message):
    with pytest.raises(InputError, match=message):
        attribute(here, cells)


@pytest.mark.parametrize(
    ("cells", "categorical", "message"),
    [
        (["crop", ".", "hay"], False, "a.tsv:3: '.' is taken as a category"),
        (["crop", "?", "hay"], True, "'?' is taken as a category"),
        (["low", "high", "10"], False, "'10' is taken as a category of 'x', not as a number"),
        (["5 mg", "10 mg", "20 mg"], False, "'5 mg' is taken as a category"),
        (["1.1", "1.10", "2"], True, "'1.1', '1.10' spell one number"),
    ],
)
def test_doubtful_category_is_warned_of(here, cells, categorical, message):
    assert message in attribute(here, cells, categorical)[1]


def test_numbers_as_categories_go_by_value(here):
    assert attribute(here, ["10.0", "2.50", "-1"], True)[0].categories == ("-1", "2.5", "10")
    assert of_labels("week", ["10", "9"], categorical=True).categories == ("9", "10")
    assert of_labels("day", ["1970-01-11", "1970-02-01"]).values.tolist() == [10, 31]


def test_percentages_and_limits_in_data(here):
    path = here.write("x.csv", "site,a,b\np,35%,<0.5\nq,7.1%,2\n")
    assert read(path, below_limit="half").values.tolist() == [[0.35, 0.25], [0.071, 2]]
    with pytest.raises(InputError, match=r"x.csv:2: column 'b' holds '<0.5'.* data.below_limit"):
        read(path)


def test_types_of_a_frame_and_of_qiime_are_kept(here):
    columns = {
        "dose": pd.Categorical(["10", "2", "10"], categories=["10", "5", "2"]),
        "treated": [True, False, True],
        "day": pd.to_datetime(["1970-01-03", "1970-01-01", "1970-02-01"]),
    }
    pd.DataFrame(columns, index=[2003, 2001, 2002]).to_parquet("a.parquet")
    own = pickle.loads(pickle.dumps(level_table("a.parquet", ["2001", "2002", "2003"])))
    assert (own.typed("dose").kind, own.typed("dose").categories) == ("factor", ("10", "2"))
    assert (own.typed("treated").kind, own.typed("treated").values.tolist()) == ("logical", [0, 1, 1])
    assert (own.typed("day").kind, own.typed("day").values.tolist()) == ("date", [0, 31, 2])
    own = level_table(here.write("m.tsv", "#SampleID\tplot\tph\n#q2:types\tcategorical\tnumeric\na\t1\t7\nb\t2\t6\n"))
    assert (own.labels, own.typed("plot").kind, own.typed("ph").kind) == (["a", "b"], "factor", "number")


def test_frame_loses_no_measurement_to_labels(here):
    frame = pd.DataFrame({"a": [3, 1, 7], "b": np.float32([4, -999.9, 9]), "plot": pd.Categorical(["1", "1", "2"])})
    frame.to_parquet("plain.parquet")
    array = read("plain.parquet", missing=[-999.9])
    assert list(array.labels) == [["1", "2", "3"], ["a", "b"]]
    assert (array.missing, array.attribute_names(0)) == (1, ["plot"])
    assert read("plain.parquet", modes=["a", "variable"]).labels[0] == ["3", "1", "7"]
    frame.set_axis([1990, 2000, 2005]).to_parquet("years.parquet")
    assert list(read("years.parquet").labels) == [["1990", "2000", "2005"], ["a", "b"]]
    assert level_table("plain.parquet", ["1", "2", "3"]).names == ["a", "b", "plot"]


ROWS = [["x", "a", "b"], ["p", 1, 2], ["q", 3, 4]]


def save_xlsx(fault):
    book = openpyxl.Workbook()
    for row in [*ROWS, ["r", 5, fault]]:
        book.active.append(row)
    book.save("x.xlsx")
    return "x.xlsx"


def save_xls(fault):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate([*ROWS, ["r", 5]]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    if fault.startswith("="):
        sheet.write(3, 2, xlwt.Formula(fault[1:]))
    else:
        sheet.row(3).set_cell_error(2, {"#N/A": 42, "#DIV/0!": 7}[fault])
    book.save("x.xls")
    return "x.xls"


def save_ods(fault):
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="data")
    for cells in [*ROWS, ["r", 5]]:
        sheet.addElement(row := table.TableRow())
        for cell in cells:
            kind = {"valuetype": "string"} if isinstance(cell, str) else {"valuetype": "float", "value": cell}
            row.addElement(element := table.TableCell(**kind))
            element.addElement(text.P(text=str(cell)))
    if fault.startswith("="):
        row.addElement(table.TableCell(formula=f"of:{fault}"))
    else:  # as OpenOffice stores an error: the number 0, shown as the error
        row.addElement(element := table.TableCell(formula="of:=1/0", valuetype="float", value=0))
        element.addElement(text.P(text=fault))
    book.spreadsheet.addElement(sheet)
    book.save("x.ods")
    return "x.ods"


@pytest.mark.parametrize("save", [save_xlsx, save_xls, save_ods])
def test_error_cells_and_uncalculated_formulas(here, save):
    assert read(save("#N/A")).missing == 1
    with pytest.raises(InputError, match=r":4: column 'b' holds '#DIV/0!', a spreadsheet's error"):
        read(save("#DIV/0!"))
    assert read(save("#DIV/0!"), missing=["#DIV/0!"]).missing == 1
    with pytest.raises(InputError, match=r":4: column 'b' .* never calculated"):
        read(save("=1+1"))
    assert read(save("=1+1"), ignore=["b"]).shape == (3, 1)


def rewritten(path, changes):
    with zipfile.ZipFile(path) as source, zipfile.ZipFile("y.xlsx", "w") as target:
        for entry in source.namelist():
            content = source.read(entry)
            for old, new in changes.items():
                content = content.replace(old, new)
            target.writestr(entry, content)
    return "y.xlsx"


def test_formula_stored_as_zero_counts_only_if_it_was_calculated(here):
    stored = {b"<v />": b"<v>0</v>", b"<v/>": b"<v>0</v>", b"<v></v>": b"<v>0</v>"}
    with pytest.raises(InputError, match="never calculated"):
        read(rewritten(save_xlsx("=1-1"), stored))
    assert read(rewritten("x.xlsx", stored | {b'fullCalcOnLoad="1"': b""})).values[2, 1] == 0


def test_error_is_found_however_its_xml_is_written(here):
    with pytest.raises(InputError, match="#NUM!"):
        read(rewritten(save_xlsx("#NUM!"), {b'<c r="C4" t="e">': b"<c t='e' >"}))


def test_error_in_a_binary_workbook(here):
    def wide(word):
        return struct.pack("<I", len(word)) + word.encode("utf-16-le")

    sheet = bytes(8) + wide("rId1") + wide("data")
    with zipfile.ZipFile("x.xlsb", "w") as book:
        book.writestr("xl/workbook.bin", b"\x9c\x01" + bytes([len(sheet)]) + sheet)
        book.writestr("xl/_rels/workbook.bin.rels", '<R><Relationship Id="rId1" Target="s.bin"/></R>')
        book.writestr("xl/s.bin", b"\x00\x04" + struct.pack("<I", 3) + b"\x03\x09" + struct.pack("<IIB", 2, 0, 7))
    assert faults_of((here.path / "x.xlsb").read_bytes()) == {"data": {(3, 2): "#DIV/0!"}}

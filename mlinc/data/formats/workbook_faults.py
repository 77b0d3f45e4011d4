"""The cells of a workbook that hold an error, or a formula that was never calculated.

Calamine, which reads all other cells, reports neither. Formulas are stored with their last value, and a program
that cannot calculate leaves it out, or writes 0 for every one.
"""

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from xml.etree.ElementTree import Element, fromstring, iterparse

from mlinc.data.formats.grid import Uncalculated

Place = tuple[int, int]  # row and column, from 0
Faults = dict[Place, str]

# The codes of the binary formats.
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_REFERENCE = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})([0-9]+)""")
_SUSPECT = re.compile(rb"""<(?:\w+:)?f[\s>/]|\st=["']e["']""")


def faults_of(content: bytes) -> dict[str, Faults]:
    """By the title of the sheet."""
    if not content.startswith(b"PK"):
        return _of_xls(content)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return _of_xlsx(archive)
        if "xl/workbook.bin" in archive.namelist():
            return _of_xlsb(archive)
        return _of_ods(archive.read("content.xml"))


def extents(archive: zipfile.ZipFile) -> Iterator[Place]:
    """The rows and columns that each sheet of an .xlsx file reaches to."""
    for entry in archive.namelist():
        is_sheet = entry.startswith("xl/worksheets/") and entry.endswith(".xml")
        if is_sheet and (cells := _REFERENCE.findall(archive.read(entry))):
            columns = {letters for letters, _ in cells}
            yield max(int(row) for _, row in cells), 1 + max(_column(letters.decode()) for letters in columns)


def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.items()}


def _parts(archive: zipfile.ZipFile, workbook: str) -> dict[str, str]:
    """The entry in the archive for each relationship of the workbook."""
    links = fromstring(archive.read(f"xl/_rels/{workbook}.rels"))
    return {link.attrib["Id"]: "xl/" + link.attrib["Target"].removeprefix("/").removeprefix("xl/") for link in links}


def _of_xlsx(archive: zipfile.ZipFile) -> dict[str, Faults]:
    workbook, parts = fromstring(archive.read("xl/workbook.xml")), _parts(archive, "workbook.xml")
    faults: dict[str, Faults] = {}
    formulas: list[tuple[Faults, Place, str, str]] = []
    for sheet in map(_attributes, workbook.iterfind(".//{*}sheet")):
        own = faults[sheet["name"]] = {}
        xml = archive.read(parts[sheet["id"]]) if sheet.get("id") in parts else b""
        for place, cell in _xlsx_cells(xml) if _SUSPECT.search(xml) else ():
            value, formula = cell.findtext("{*}v"), cell.findtext("{*}f")
            if cell.get("t") == "e":
                own[place] = value or "#VALUE!"
            elif formula is not None and value:
                formulas.append((own, place, formula, value))
            elif formula is not None and cell.get("t") != "inlineStr" and (value is None or cell.get("t") != "str"):
                own[place] = Uncalculated(f"={formula}")
    # A spreadsheet that has calculated no longer asks for that to be done on loading.
    asks = any(item.get("fullCalcOnLoad") in ("1", "true") for item in workbook.iterfind("{*}calcPr"))
    if asks and all(value in ("0", "0.0") for *_, value in formulas):
        for own, place, formula, _ in formulas:
            own[place] = Uncalculated(f"={formula}")
    return faults


def _xlsx_cells(xml: bytes) -> Iterator[tuple[Place, Element]]:
    """A row or a cell that does not say where it is follows the one before."""
    row = -1
    for _, element in iterparse(io.BytesIO(xml)):
        if _local(element.tag) == "row":
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element.iterfind("{*}c"):
                letters = cell.get("r", "").rstrip("0123456789")
                column = _column(letters) if letters else column + 1
                yield (row, column), cell
            element.clear()


def _of_ods(xml: bytes) -> dict[str, Faults]:
    faults: dict[str, Faults] = {}
    for table in fromstring(xml).iterfind(".//{*}table") if b"formula=" in xml or b'"error"' in xml else ():
        own, top = faults.setdefault(_attributes(table).get("name", ""), {}), 0
        for row in table.iterfind(".//{*}table-row"):
            height, left = int(_attributes(row).get("number-rows-repeated", 1)), 0
            for cell in row:
                width = int(_attributes(cell).get("number-columns-repeated", 1))
                if fault := _ods_fault(cell):  # a thousand of them say as much as a million
                    own |= {
                        (top + i, left + j): fault for i in range(min(height, 1000)) for j in range(min(width, 1000))
                    }
                left += width
            top += height
    return faults


def _ods_fault(cell: Element) -> str | None:
    types = [value for name, value in cell.items() if _local(name) == "value-type"]  # LibreOffice adds its own
    shown, attributes = "".join("".join(line.itertext()) for line in cell.iterfind("{*}p")), _attributes(cell)
    if "error" in types or ("formula" in attributes and re.fullmatch(r"#[A-Z/0]+[!?]?|Err:[0-9]+", shown)):
        return shown or "#VALUE!"
    stored = any(name.endswith("value") for name in attributes) or cell.find("{*}p") is not None
    if "formula" in attributes and not stored and '""' not in attributes["formula"]:
        return Uncalculated("=" + attributes["formula"].partition("=")[2])
    return None


def _of_xls(content: bytes) -> dict[str, Faults]:
    """From the records BoundSheet8, BoolErr and Formula of [MS-XLS]."""
    import xlrd

    try:
        document = xlrd.compdoc.CompDoc(content, logfile=io.StringIO())
        stream = document.get_named_stream("Workbook") or document.get_named_stream("Book")
        titles = xlrd.open_workbook(file_contents=content, on_demand=True, logfile=io.StringIO()).sheet_names()
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, AssertionError, IndexError) as error:
        raise OSError(error) from None
    starts = [
        struct.unpack_from("<I", body)[0] for kind, body in _xls_records(stream, 0) if kind == 0x85 and not body[5]
    ]
    return {title: dict(_xls_faults(stream, start)) for title, start in zip(titles, starts)}


def _xls_records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """The kind and the body of each record, up to the end of the sheet."""
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, at)
        if kind == 0x0A:
            return
        yield kind, stream[at + 4 : at + 4 + size]
        at += 4 + size


def _xls_faults(stream: bytes, start: int) -> Iterator[tuple[Place, str]]:
    for kind, body in _xls_records(stream, start):
        if kind == 0x205 and body[7]:
            yield struct.unpack_from("<HH", body), _ERRORS.get(body[6], "#VALUE!")
        elif kind == 0x06 and body[12:14] == b"\xff\xff":  # a formula whose value is no number
            if body[6] == 2:
                yield struct.unpack_from("<HH", body), _ERRORS.get(body[8], "#VALUE!")
            elif body[6] == 3 and b"\x17\x00" not in body[22:] and body[22:23] != b"\x01":
                # Its value is empty text, though it holds no "" and is no reference to a shared formula.
                yield struct.unpack_from("<HH", body), Uncalculated("=…")


def _of_xlsb(archive: zipfile.ZipFile) -> dict[str, Faults]:
    """From the records BrtBundleSh, BrtRowHdr, BrtCellError and BrtFmlaError of [MS-XLSB]."""
    faults: dict[str, Faults] = {}
    parts = _parts(archive, "workbook.bin")
    for sheet in (body for kind, body in _xlsb_records(archive.read("xl/workbook.bin")) if kind == 156):
        end = 12 + 2 * struct.unpack_from("<I", sheet, 8)[0]
        link, title = (text.decode("utf-16-le", "replace") for text in (sheet[12:end], sheet[end + 4 :]))
        own, row = faults.setdefault(title, {}), 0
        for kind, body in _xlsb_records(archive.read(parts[link]) if link in parts else b""):
            if kind == 0:
                (row,) = struct.unpack_from("<I", body)
            elif kind in (3, 11):
                own[row, struct.unpack_from("<I", body)[0]] = _ERRORS.get(body[8], "#VALUE!")
    return faults


def _xlsb_records(content: bytes) -> Iterator[tuple[int, bytes]]:
    stream = io.BytesIO(content)

    def number() -> int:
        """Seven bits to a byte, lowest first; the eighth says that another follows."""
        byte: int = struct.unpack("B", stream.read(1))[0]
        return byte if byte < 128 else byte - 128 + 128 * number()

    while stream.tell() < len(content):
        yield number(), stream.read(number())

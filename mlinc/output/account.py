"""What was read, in plain sentences, from the `detected` of run.json."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mlinc.errors import counted, quoted

MOST_NAMES = 8  # of a longer list, the first and last are shown

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "whitespace", "|": "bars"}
_LAYOUTS = {"wide": "a wide table", "long": "a long table", "unfolded": "bare numbers", "array": "an array"}
_FORMATS = {"text": "text", "workbook": "a workbook", "array": "Python"}


def account(detected: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """A short paragraph for each table and each formula, led by its key in the job."""
    paragraphs = (
        (key, " ".join([*_file(own), *_rows(own), *_columns(own), *_terms(own)])) for key, own in detected.items()
    )
    return [f"{key}: {text}" for key, text in paragraphs if text]


def _names(names: Sequence[str]) -> str:
    return (
        quoted(names) if len(names) <= MOST_NAMES else f"{quoted(names[:3])}, …, {names[-1]!r} ({len(names):,} in all)"
    )


def _lines(lines: Sequence[int]) -> str:
    return f"line {lines[0]}" if len(lines) == 1 else f"lines {', '.join(map(str, lines[:-1]))} and {lines[-1]}"


def _file(found: Mapping[str, Any]) -> Iterator[str]:
    if "format" not in found:
        return
    what = counted(found["slices"], "slice") if "slices" in found else _LAYOUTS.get(found.get("layout", ""), "a table")
    what += ", one below the other," if found.get("stacked") else ""
    how = [found["encoding"]] if "encoding" in found else []
    if separator := found.get("separator"):
        how.append(f"split at {_SEPARATORS.get(separator, repr(separator))}")
    if found.get("decimal") == ",":
        how.append("with decimal commas")
    if sheet := found.get("sheet"):
        how.append(f"sheet {sheet!r}" if isinstance(sheet, str) else f"sheets {_names(sheet)}")
    source = _FORMATS.get(found["format"], f"the format {found['format']}")
    yield f"Read {what} from {source}" + (f" ({', '.join(how)})." if how else ".")
    if found.get("variable"):
        others = f", not {_names(found['passed_over'])}" if found.get("passed_over") else ""
        yield f"The variable {found['variable']!r} was taken{others}."
    if any(found.get("dimensions", ())):
        yield f"In the job's order, the file calls its modes {quoted(found['dimensions'])}."
    for mode, origin in found.get("labels", {}).items():
        yield f"The labels of {mode} are from {origin!r}."


def _rows(found: Mapping[str, Any]) -> Iterator[str]:
    if lines := found.get("header_lines"):
        modes = f", with the levels of {' and '.join(found['header_modes'])}" if "header_modes" in found else ""
        yield f"The header{' of the first' if 'slices' in found else ''} is on {_lines(lines)}{modes}."
    elif lines is not None:
        yield "There is no header."
    if "triangle" in found:
        diagonal = "with" if found["diagonal"] else "without"
        yield f"The numbers are the {found['triangle']} triangle, {diagonal} its diagonal."
    skipped = [f"{counted(found['title_rows'], 'row')} above the table"] if "title_rows" in found else []
    skipped += [f"{_lines(found['skipped_lines'])} (units, types or remarks)"] if "skipped_lines" in found else []
    skipped += [f"the notes from line {found['notes_from_line']} on"] if "notes_from_line" in found else []
    if skipped:
        yield f"Skipped: {'; '.join(skipped)}."


def _columns(found: Mapping[str, Any]) -> Iterator[str]:
    if "triangle" in found or "label_columns" not in found:
        return
    labels = [f"column {name}" if isinstance(name, int) else repr(name) for name in found["label_columns"]]
    yield f"Labels: {', '.join(labels) or 'none, so the rows are numbered'}."
    if "filled_down" in found:
        yield f"A blank in {quoted(found['filled_down'])} has the label above it."
    if "repeated_label_columns" in found:
        yield f"The labels come again in {counted(found['repeated_label_columns'], 'column')}."
    for title, name in ("Measurements", "measurement"), ("Attributes", "attribute"), ("Not used", "unused"):
        if found.get(f"{name}_columns"):
            yield f"{title}: {_names(found[f'{name}_columns'])}."


def _terms(found: Mapping[str, Any]) -> Iterator[str]:
    for name, how in found.get("terms", {}).items():
        yield f"{name!r} entered as " + ("a number." if how == "number" else f"a factor with {_names(how)}.")

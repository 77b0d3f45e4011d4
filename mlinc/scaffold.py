"""Help with writing a job: a first one for a data file, and the schema for editors."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.algebra.threads import steady_threads
from mlinc.data.array import Form, LabelledArray
from mlinc.data.files import open_sheets
from mlinc.data.labels import clean, folded, match
from mlinc.data.layouts import paired
from mlinc.data.limits import default_memory
from mlinc.data.numbers import Numerals, is_number
from mlinc.data.read import read_data
from mlinc.data.sheet import Sheet
from mlinc.data.variables import binary_format
from mlinc.errors import InputError
from mlinc.job.document import parse
from mlinc.job.reading import Data, Reading
from mlinc.job.schema import Job
from mlinc.job.source import Folder, Source
from mlinc.models.registry import BY_NAME, MODELS, model_named
from mlinc.pipeline import check_job

_PURPOSES = {
    "candelinc": "components that each have one loading per level of every mode",
    "lincinds": "one map of the stimuli, whose axes each subject weighs differently",
    "tuckals3": "components for each mode, and a core that links them",
    "tuckals2": "components for two modes, linked anew for each level of the rest",
    "tuckals1": "components for one mode",
    "dedicom": "a few latent types, and the directed relations between them",
    "dcdd": "components of a matrix, each of which can have its own constraints",
}


@dataclass(frozen=True)
class Kind:
    """What the last two modes look like."""

    square: bool = False
    input: str | None = None  # dissimilarities, similarities or scalar_products, if they are symmetric


def first_job(path: str, model: str | None = None) -> str:
    """A commented job that runs as it is, when saved in the working directory."""
    with steady_threads():
        data = _layout(path)
        array = read_data(Data.read(data, ("data",)), Folder(Path()), Form(symmetric=True), default_memory())
        kind, data["modes"] = _kind(array), data.get("modes") or list(array.modes)
    if "value" not in data and data["modes"][-1] in ("column", f"mode{len(array.shape)}") and kind.square:
        data["modes"][-1] = f"other_{data['modes'][-2]}"
    name = model_named(model, {}).name if model else _suggested(array, kind)
    text = _job_text(name, data, array, kind)
    document = parse(text.encode(errors="replace"), f"the {name} job for {path}")
    document.lines = {}
    check_job(Source(Job.read(document.content), "job", Folder(Path()), document))
    return text


def _layout(path: str) -> dict[str, Any]:
    folder, key = Folder(Path()), ("data",)
    files = folder.files([path], ("DATA",))
    if binary_format(files[0]) not in (None, "parquet"):
        return {"path": path}
    with files[0].open("rb") as file:
        workbook = file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    sheets = open_sheets(files[0], Reading(sheet="all" if workbook else None), key, default_memory())
    data: dict[str, Any] = {"path": path}
    for sheet in sheets:
        sheet.triangular = True
    alike = all(sheet.header == sheets[0].header for sheet in sheets)
    data |= {"sheet": "all" if alike else sheets[0].title} if len(sheets) > 1 else {}
    sheet = sheets[0]
    if all(map(is_number, first := next(sheet.grid.rows(), (0, [""]))[1])):
        return data | {"shape": [len(sheet.load()), len(first)]}
    columns = _label_columns(sheet)
    names, numbers = [sheet.header[column] for column in columns], sheet.header[columns[-1] + 1 :]
    if len(numbers) == 1 and len(columns) > 1:
        data |= {"modes": names, "value": numbers[0]}
    else:
        data["modes"] = _distinct([*(name or "row" for name in names), "column"])
    if len(files) > 1 or data.get("sheet") == "all":
        data["modes"] = _distinct([*data["modes"], "slice"])[-1:] + data["modes"]
    return data


def _label_columns(sheet: Sheet) -> list[int]:
    """The first columns: all that hold text, and as many more as it takes to tell the rows apart."""
    columns = [[clean(cells[column]) for _, cells in sheet.rows] for column in range(min(len(sheet.header), 17))]
    first = int(
        not sheet.header[0] and columns[0] in ([str(n + start) for n in range(len(columns[0]))] for start in (0, 1))
    )
    words = [
        2 * sum(not is_number(cell) and not Numerals().is_missing(cell) for cell in cells) > len(cells)
        for cells in columns
    ]
    first = (
        first if len(columns) > 2 and (words[1] or len(set(columns[1])) <= len(columns[1]) / 3) and any(words) else 0
    )
    last = max((column for column, text in enumerate(words[: len(sheet.header) - 1]) if text), default=first)
    while len(set(zip(*columns[first : last + 1]))) < len(sheet.rows) and last + 2 < len(columns):
        last += 1
    if prod(len(set(cells)) for cells in columns[first : last + 1]) > 1000 * len(sheet.rows) and last > first + 1:
        raise sheet.error(
            sheet.header_line, "the label columns are not crossed factors. Keep those that name the modes."
        )
    return list(range(first, last + 1))


def _distinct(names: Sequence[str]) -> list[str]:
    kept: list[str] = []
    for name in names:
        while folded(name) in map(folded, kept):
            name += "_"
        kept.append(name)
    return kept


def _kind(array: LabelledArray) -> Kind:
    rows, columns = array.labels[-2:]
    if len(array.shape) > 3 or not array.in_memory or (match(columns, rows) < 0).sum() > 1 or len(rows) < 3:
        return Kind()
    try:
        values = paired(array, Form(paired=True, symmetric=True)).values
    except InputError:
        return Kind()
    if (np.abs(values - values.mT) > 1e-6 * np.nanmax(np.abs(values))).any():
        return Kind(square=array.detected.get("layout") not in ("array", "unfolded") or len(array.shape) == 2)
    diagonal = np.eye(values.shape[-1], dtype=bool)
    own, others = np.nan_to_num(values[..., diagonal]), values[..., ~diagonal]
    if np.nanmin(others) < 0:
        return Kind(True, "scalar_products")
    return Kind(True, "similarities" if own.mean() > np.nanmean(others) else "dissimilarities")


def _suggested(array: LabelledArray, kind: Kind) -> str:
    if kind.input:
        return "lincinds" if len(array.shape) == 3 else "dcdd"
    return "dedicom" if kind.square else "candelinc" if len(array.shape) == 2 else "tuckals3"


def _text(value: Any) -> str:
    """A value as YAML."""
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    plain = isinstance(value, int) or (re.fullmatch(r"[\w./][\w./ -]*(?<! )", value) and value.lower() != "null")
    return str(value) if plain else json.dumps(value, ensure_ascii=not value.isprintable())


def _job_text(name: str, data: dict[str, Any], array: LabelledArray, kind: Kind) -> str:
    modes, sizes, model = data["modes"], dict(zip(data["modes"], array.shape)), BY_NAME[name]
    rank = str(min(2, *array.shape[-2:]))
    if model.reduced_modes != 0:
        reduced = modes[-(model.reduced_modes or len(modes)) :]
        rank = "{" + ", ".join(f"{_text(mode)}: {min(2, sizes[mode])}" for mode in reduced) + "}"
    layout = array.detected.get("layout")
    lines = [
        (
            f"# {' × '.join(f'{size} {_text(mode)}' for mode, size in sizes.items())}; layout: {layout}; "
            f"{array.missing} cells missing."
        ),
        "# Save this in the present folder, as paths are relative to the job file. Then: mlinc run FILE",
        f"model: {name}  # {_PURPOSES[name]}",
        "data:",
        *(f"  {key}: {_text(value)}" for key, value in data.items()),
        f"rank: {rank}  # a range such as 1..5 tries each rank and selects one",
    ]
    symmetric = kind.input and name in ("lincinds", "dcdd")
    if symmetric:
        lines += ["options:", f"  input: {kind.input}  # judged from the diagonal and the signs; correct it if wrong"]
    elif name == "dedicom":
        lines += ["# options:", "#   diagonal: ignore  # if a level's relation to itself is of another kind"]
    else:
        lines += ["# preprocess:", f"#   - center: {_text(modes[0])}  # subtract the mean across its levels"]
        lines += [f"#   - scale: {_text(modes[-1])}  # if its levels have different units"]
    constrained = modes[-2] if symmetric or name == "dedicom" else modes[0]
    lines += [
        "# constraints:  # make a mode's loadings follow what is known of its levels",
        f"#   {_text(constrained)}: {{attributes: attributes.csv, formula: group + dose}}",
    ]
    return "\n".join(lines) + "\n"


def json_schema() -> dict[str, Any]:
    """The job's schema, with each model's own options."""
    schema = Job.model_json_schema()
    schema["properties"]["model"] = {"anyOf": [{"enum": list(BY_NAME)}, {"type": "string", "pattern": "[A-Z]"}]}
    schema["allOf"] = []
    for model in MODELS:
        options = model.Options.model_json_schema()
        schema["$defs"] |= options.pop("$defs", {})
        chosen = {"properties": {"model": {"enum": [model.name, *model.synonyms]}}, "required": ["model"]}
        schema["allOf"].append({"if": chosen, "then": {"properties": {"options": options}}})
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}

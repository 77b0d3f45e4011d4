"""A first job for a data file: a model that suits the data's form, and the job's text."""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.algebra.threads import steady_threads
from mlinc.data.array import Form, LabelledArray
from mlinc.data.labels import match, numbered
from mlinc.data.numbers import is_number
from mlinc.data.pairs import paired
from mlinc.errors import InputError
from mlinc.fitting.model import Model
from mlinc.inputs import Inputs
from mlinc.job.document import parse
from mlinc.job.schema import Job
from mlinc.job.source import Folder, Source
from mlinc.models.registry import model_named
from mlinc.pipeline import check_job
from mlinc.scaffold.layout import Layout, distinct, find_layout, read

_PAIR = Form(paired=True, symmetric=True)
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|mean|average|avg|median|sd|stdev|std|se|sem|min|max|n|all)", re.IGNORECASE
)


@dataclass(frozen=True)
class Kind:
    """What the last two modes look like."""

    square: bool = False
    input: str | None = None  # dissimilarities, similarities or scalar_products, if they are symmetric


@dataclass(frozen=True)
class Draft:
    model: Model
    layout: Layout
    kind: Kind
    summaries: dict[str, list[str]]  # by mode, the levels to drop
    rank: int = 2


def first_job(path: str, model: str | None = None) -> str:
    """A commented job that runs as it is, when saved in the working directory."""
    with steady_threads():
        layout = _without_summary_columns(find_layout(path))
        kind = _kind(layout.array)
    chosen = model_named(model or _suggested(layout.array, kind), {})
    draft = Draft(chosen, _with_modes(layout, kind), kind, _summaries(layout.array))
    try:
        enough = all(notice.code != "too_few_cells" for notice in _checked(draft).notices)
    except InputError as error:
        if error.key[:1] != ("rank",):
            raise
        enough = False
    if not enough:
        _checked(draft := replace(draft, rank=1))
    return _job_text(draft)


def _checked(draft: Draft) -> Inputs:
    text, path = _job_text(draft), draft.layout.keys["path"]
    document = parse(text.encode(errors="replace"), f"the {draft.model.name} job for {path}")
    document.lines = {}
    return check_job(Source(Job.read(document.content), "job", Folder(Path()), document))


def _summaries(array: LabelledArray) -> dict[str, list[str]]:
    """The levels that the reader found to be totals or means, and others beside them that are named like an SD."""
    messages = [notice.message for notice in array.notices if notice.code == "totals"]
    found = {}
    for mode, levels in zip(array.modes, array.labels) if messages else ():
        if told := [level for level in levels if any(f"{mode} {level!r} is" in message for message in messages)]:
            named = [level for level in levels if _SUMMARY.fullmatch(level)]
            if set(told) <= set(named) and len(named) < len(levels) - 1:  # any other is left to the warning
                found[mode] = named
    return found


def _without_summary_columns(layout: Layout) -> Layout:
    names = _summaries(layout.array).get(layout.array.modes[-1])
    if not names or layout.array.detected.get("layout") != "wide" or "columns" in layout.keys:
        return layout
    return read(layout.keys | {"ignore": [*layout.keys.get("ignore", []), *names]}, layout.remarks)


def _with_modes(layout: Layout, kind: Kind) -> Layout:
    """The modes are always written out, so that they are easy to rename."""
    keys, modes = layout.keys, list(layout.array.modes)
    if kind.input:  # a triangle may lack a row and a column
        layout = replace(layout, array=paired(layout.array, _PAIR))
    unnamed = modes[-1] in ("column", f"mode{len(modes)}") and modes[-1] not in (keys.get("labels") or ())
    if kind.square and unnamed and "value" not in keys:
        modes = distinct([*modes[:-1], f"other_{modes[-2]}"])
    first = {key: keys[key] for key in ("path", "variable", "sheet", "header") if key in keys}
    return replace(layout, keys=first | {"modes": modes} | keys | {"modes": modes})


def _kind(array: LabelledArray) -> Kind:
    rows, columns = array.labels[-2:]
    if array.cells.sparse:
        return Kind(square=True)
    if len(array.shape) > 3 or not array.in_memory or (match(columns, rows) < 0).sum() > 1 or len(rows) < 3:
        return Kind()
    try:
        values = paired(array, _PAIR).values
    except InputError:
        return Kind()
    diagonal = np.eye(values.shape[-1], dtype=bool)
    own, others = values[..., diagonal], values[..., ~diagonal]
    if np.isnan(others).all():
        return Kind()
    if (np.abs(values - values.mT) > 1e-6 * np.nanmax(np.abs(values))).any():
        return Kind(
            square=list(rows) != numbered(len(rows)) or len(array.shape) == 2 or array.detected.get("layout") == "long"
        )
    if np.nanmin(others) < 0:
        return Kind(True, "scalar_products")
    if np.isnan(own).all():
        alike = _strain(np.nanmax(others) - values) < _strain(values) / 2
    else:
        alike = np.nanmean(own) > np.nanmean(others)
    return Kind(True, "similarities" if alike else "dissimilarities")


def _strain(values: Array) -> float:
    """How far the mean table is from being distances: the share of its scalar products' negative eigenvalues."""
    size = min(values.shape[-1], 300)  # a part of a large table tells as much
    tables = np.fmax(values, values.mT)[..., :size, :size].reshape(-1, size, size)
    squares = np.nan_to_num(tables, nan=float(np.nanmean(values))).mean(axis=0) ** 2 * (1 - np.eye(size))
    centring = np.eye(size) - 1 / size
    spectrum = np.linalg.eigvalsh(-centring @ squares @ centring)
    return float(-spectrum[spectrum < 0].sum() / max(np.abs(spectrum).sum(), 1e-300)) + 0.05  # which noise may give


def _suggested(array: LabelledArray, kind: Kind) -> str:
    if kind.input:
        return "lincinds" if len(array.shape) == 3 else "dcdd"
    if kind.square:
        return "dedicom"
    spectra = all(len(own) > 5 and is_number(own[0]) and list(own) != numbered(len(own)) for own in array.labels[-2:])
    return "candelinc" if len(array.shape) == 2 or spectra else "tuckals3"


def _text(value: Any) -> str:
    """A value as YAML."""
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_text(key)}: {_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, int):
        return str(value).lower()
    plain = re.fullmatch(r"[\w./][\w./ -]*(?<! )", value) and value.lower() not in ("null", "true", "false")
    return str(value) if plain else json.dumps(value, ensure_ascii=not value.isprintable())


def _job_text(draft: Draft) -> str:
    model, keys, array = draft.model, draft.layout.keys, draft.layout.array
    sizes = dict(zip(keys["modes"], array.shape))
    rank: Any = min(draft.rank, *array.shape[-2:])
    if model.reduced_modes != 0:
        rank = {mode: min(draft.rank, sizes[mode]) for mode in keys["modes"][-(model.reduced_modes or len(sizes)) :]}
    shape = " × ".join(f"{size} {_text(mode)}" for mode, size in sizes.items())
    remarks = {key: f"  # {remark}" for key, remark in draft.layout.remarks.items()}
    constrained = keys["modes"][-2 if _is_of_pairs(draft) else 0]
    lines = [
        f"# {shape}; layout: {array.detected.get('layout')}; {array.missing} cells missing.",
        "# Save this in the present folder, as paths are relative to the job file. Then: mlinc run FILE",
        f"model: {model.name}  # {model.purpose}",
        "data:",
        *(f"  {key}: {_text(value)}{remarks.get(key, '')}" for key, value in keys.items()),
        f"rank: {_text(rank)}  # a range such as 1..5 tries each rank and selects one",
        *_options(draft),
        *_steps(draft),
        "# constraints:  # make a mode's loadings follow what is known of its levels",
        f"#   {_text(constrained)}: {{attributes: attributes.csv, formula: group + dose}}",
    ]
    return "\n".join(lines) + "\n"


def _is_of_pairs(draft: Draft) -> bool:
    return draft.model.form.paired or bool(draft.kind.input and "input" in draft.model.Options.model_fields)


def _options(draft: Draft) -> list[str]:
    offered, kind, modes = draft.model.Options.model_fields, draft.kind, draft.layout.keys["modes"]
    if kind.input and "input" in offered:
        return ["options:", f"  input: {kind.input}  # judged from the cells; correct it if wrong"]
    if kind.square and "planes" in offered and len(modes) == 3 and draft.model.reduced_modes != 1:
        return ["options:", f"  planes: {_text(modes[-2:])}  # the pair, whose components the planes relate"]
    if "diagonal" in offered and draft.model.form.paired:
        return ["# options:", "#   diagonal: ignore  # if a level's relation to itself is of another kind"]
    return []


def _steps(draft: Draft) -> list[str]:
    modes = draft.layout.keys["modes"]
    renamed = dict(zip(draft.layout.array.modes, modes))
    drops = [
        f"  - drop: {_text({renamed[mode]: own})}  # they sum up the others" for mode, own in draft.summaries.items()
    ]
    ideas = [
        f"#   - center: {_text(modes[0])}  # subtract the mean across its levels",
        f"#   - scale: {_text(modes[-1])}  # if its levels have different units",
    ]
    if drops:
        return ["preprocess:", *drops, *(idea.replace("#   -", "  # -", 1) for idea in ideas)]
    return [] if _is_of_pairs(draft) else ["# preprocess:", *ideas]

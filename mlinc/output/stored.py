"""model.npz: the fit as plain arrays, with all that `predict` and `align_to` need. It holds no pickle."""

import io
import json
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mlinc.algebra.products import Array
from mlinc.analysis.alignment import Reference, oblique_axes
from mlinc.analysis.coefficients import Regression, regressions
from mlinc.analysis.findings import Findings
from mlinc.analysis.rotation import configuration
from mlinc.data.labels import match
from mlinc.design import record
from mlinc.errors import InputError, Notice
from mlinc.fitting.loss import Loss
from mlinc.fitting.problem import Problem
from mlinc.fitting.solution import Block, Solution
from mlinc.job.source import shown
from mlinc.models.registry import model_named
from mlinc.output.manifest import FORMAT, Manifest, read_manifest
from mlinc.solvers.driver import closed_form
from mlinc.solvers.likelihoods import LIKELIHOODS

NAME = "model.npz"


@dataclass(frozen=True)
class Stored:
    """A result folder, read back. `raw` has the modes and labels that the data had before preprocessing."""

    manifest: Manifest
    modes: Sequence[str]
    labels: Sequence[Sequence[str]]
    raw: Mapping[str, Sequence[str]]
    solution: Solution
    oblique: frozenset[int]
    nonnegative: Mapping[int, list[int]]
    loss: Loss
    statistics: Mapping[str, Array]
    regressions: Mapping[int, list[Regression]]
    turning: Sequence[Block]
    mean_weight: float


def encode_model(findings: Findings) -> bytes:
    problem, solution, raw = findings.problem, findings.solution, findings.study.raw
    arrays: dict[str, Any] = {"core": solution.core, **problem.target.statistics}
    arrays |= {f"loadings{axis}": matrix for axis, matrix in solution.loadings.items()}
    arrays |= {f"metric{axis}": metric for axis, metric in problem.metrics.items()}
    extras = solution.extras()
    arrays |= {name: value for name, value in extras.items() if isinstance(value, np.ndarray)}
    designs: list[dict[str, Any]] = []
    for axis in problem.own_axes:
        for part in regressions(problem, solution, axis):
            own, matrix = record.recorded(part.design)
            arrays |= {f"design{len(designs)}": matrix, f"coefficients{len(designs)}": part.coefficients}
            designs.append({"axis": axis, "places": part.places, "names": part.names, **own})
    about = {
        "modes": problem.data.modes,
        "labels": [list(levels) for levels in problem.data.labels],
        "raw": None
        if (raw.modes, raw.shape) == (problem.data.modes, problem.data.shape)
        else dict(zip(raw.modes, map(list, raw.labels))),
        "names": {axis: list(names) for axis, names in solution.names.items()},
        "paired": solution.paired,
        "oblique": sorted(oblique_axes(problem, solution)),
        "nonnegative": {axis: problem.model.nonnegative(problem, axis) for axis in solution.loadings},
        **{name: value for name, value in extras.items() if name not in arrays},
        "skew_weight": problem.loss.skew_weight,
        "ignore_diagonal": problem.loss.ignore_diagonal,
        "likelihood": {"name": problem.loss.likelihood.name, **asdict(problem.loss.likelihood)},
        "ridge": problem.loss.ridge,
        "turning": [[block.axes, block.columns] for block in problem.model.blocks(problem) if block.turns],
        "mean_weight": _mean_weight(problem),
        "designs": designs,
    }
    buffer = io.BytesIO()
    np.savez(buffer, about=np.frombuffer(json.dumps(about).encode(), np.uint8), **arrays)
    return buffer.getvalue()


def _mean_weight(problem: Problem) -> float:
    weights = problem.loss.weights
    return 1.0 if weights is None else float(weights[~np.isnan(problem.data.values)].mean())


def read_stored(folder: Path) -> Stored:
    manifest = read_manifest(folder)
    if manifest is None:
        raise InputError(
            f"{shown(folder)} is not a result folder: it has no run.json of mlinc's. Check the path.", ("align_to",)
        )
    if manifest.get("format") != FORMAT:
        raise InputError(
            f"{shown(folder)} has format {manifest.get('format')!r}, from a later mlinc. Upgrade.", ("align_to",)
        )
    try:
        with np.load(folder / NAME, allow_pickle=False) as archive:
            return _decode(manifest, dict(archive))
    except (FileNotFoundError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{shown(folder / NAME)} is missing or damaged. Run its job again.", ("align_to",)) from None


def _decode(manifest: Manifest, arrays: Mapping[str, Array]) -> Stored:
    about = json.loads(arrays["about"].tobytes())
    names = {int(axis): names for axis, names in about["names"].items()}
    loadings = {axis: arrays[f"loadings{axis}"] for axis in names}
    model = model_named(manifest["job"]["model"], manifest["job"]["options"])
    plain = Solution(arrays["core"], loadings, names, about["paired"], closed_form(0), 1, 1, 0)
    solution = model.restored(plain, {**about, **arrays})
    parts: dict[int, list[Regression]] = {}
    for index, entry in enumerate(about["designs"]):
        design = record.restored(entry, arrays[f"design{index}"])
        parts.setdefault(entry["axis"], []).append(
            Regression(design, entry["places"], entry["names"], arrays[f"coefficients{index}"])
        )
    metrics = {axis: arrays[f"metric{axis}"] for axis in range(solution.ways) if f"metric{axis}" in arrays}
    return Stored(
        manifest,
        about["modes"],
        about["labels"],
        about["raw"] or dict(zip(about["modes"], about["labels"])),
        solution,
        frozenset(about["oblique"]),
        {int(axis): columns for axis, columns in about["nonnegative"].items()},
        _loss(about, metrics),
        {name: array for name, array in arrays.items() if name.startswith("statistic")},
        parts,
        [Block(tuple(axes), tuple(columns), turns=True) for axes, columns in about.get("turning", ())],
        about.get("mean_weight", 1.0),
    )


def _loss(about: Mapping[str, Any], metrics: Mapping[int, Array]) -> Loss:
    """A folder that names no likelihood is one of least squares."""
    settings = dict(about.get("likelihood", {}))
    likelihood = LIKELIHOODS[settings.pop("name", "squares")](**settings)
    return Loss(
        metrics, about["skew_weight"], about["ignore_diagonal"], likelihood=likelihood, ridge=about.get("ridge", 0)
    )


def read_reference(folder: Path, problem: Problem, output: Path | None) -> tuple[Reference | None, list[Notice]]:
    """An earlier result, on the modes and levels that it shares with this problem."""
    if output is not None and folder.resolve() == output.resolve() and read_manifest(folder) is None:
        return None, [
            Notice("not_aligned", "align_to names this job's own output, which is still empty. Later runs will align.")
        ]
    stored, key = read_stored(folder), ("align_to",)
    configurations, rows, oblique = {}, {}, set()
    for axis in sorted({axis for block in problem.model.blocks(problem) for axis in block.axes}):
        (theirs,) = match([problem.data.modes[axis]], stored.modes)
        if theirs not in stored.solution.loadings:
            continue
        matrix, rank = configuration(stored.solution, theirs), problem.ranks.get(axis, problem.rank)
        if matrix.shape[1] != rank:
            message = (
                f"align_to has {matrix.shape[1]} components for {stored.modes[theirs]!r}, but this job has {rank}."
            )
            raise InputError(f"{message} Use the same rank.", key)
        places = match(problem.data.labels[axis], stored.labels[theirs])
        if (places >= 0).sum() >= max(rank, 2):
            configurations[axis], rows[axis] = matrix[places[places >= 0]], np.flatnonzero(places >= 0)
            oblique |= {axis} if theirs in stored.oblique else set()
    if not configurations:
        raise InputError(f"align_to shares too few modes and labels with this job. Check {shown(folder)}.", key)
    return Reference(configurations, frozenset(oblique), rows), []

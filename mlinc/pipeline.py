"""One job, from its file to its result folder."""

import hashlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mlinc import progress
from mlinc.algebra.products import Array
from mlinc.algebra.streamed import Mapper
from mlinc.algebra.threads import steady_threads
from mlinc.analysis.findings import Findings, investigate
from mlinc.analysis.levels import outliers
from mlinc.data.array import default_modes
from mlinc.errors import Key, Notice, dotted
from mlinc.inputs import Inputs, model_of, read_inputs
from mlinc.job.schema import table_files
from mlinc.job.source import Source, located
from mlinc.output import manifest, stored, wording
from mlinc.output.csv_files import csv_bytes
from mlinc.output.folder import ResultFolder
from mlinc.output.tables import result_tables
from mlinc.prepare.account import steps_as_records
from mlinc.table import Table, file_safe

T = TypeVar("T")


class _ByMode(dict[str, T]):
    """Also answers to row and column, or mode1, …, for callers who do not go by the data's own names."""

    def __init__(self, items: dict[str, T], modes: Sequence[str]) -> None:
        super().__init__(items)
        self._own = {usual: own for usual, own in zip(default_modes(len(modes)), modes) if own in items}

    def __missing__(self, mode: str) -> T:
        return self[self._own[mode]]


@dataclass(frozen=True)
class Result:
    """A fitted model. The tables are those of a result folder, and are made when first asked for."""

    _inputs: Inputs
    _findings: Findings

    def __repr__(self) -> str:
        problem = self._findings.problem
        return f"<Result: {problem.model.name} of rank {problem.rank_text}, fit {self.fit_percent:.4f}%>"

    @property
    def fit_percent(self) -> float:
        return self._findings.solution.fit_percent

    @property
    def converged(self) -> bool:
        return self._findings.solution.search.best.converged

    @property
    def degenerate(self) -> bool:
        return self._findings.degenerate

    @property
    def warnings(self) -> list[Notice]:
        return self._findings.notices

    @property
    def labels(self) -> dict[str, list[str]]:
        """The levels of each mode."""
        data = self._findings.problem.data
        return _ByMode(dict(zip(data.modes, map(list, data.labels))), data.modes)

    @property
    def loadings(self) -> dict[str, Array]:
        """Levels × components, for each mode that has loadings. A shifting mode has each slice's rows in turn."""
        modes, solution = self._findings.problem.data.modes, self._findings.solution
        return _ByMode({modes[axis]: solution.listed(axis) for axis in solution.loadings}, modes)

    @property
    def core(self) -> Array:
        """The core, with one axis per mode."""
        return self._findings.solution.full_core

    def fitted(self) -> Array:
        """The model's array, on the preprocessed scale."""
        return self._findings.solution.fitted()

    @cached_property
    def tables(self) -> dict[str, Table]:
        """By file name, without `.csv`."""
        with steady_threads():
            return result_tables(self._findings, self._inputs.recipe.output)

    def summary(self) -> list[str]:
        """The finding in plain sentences."""
        problem = self._findings.problem
        levels = {axis: self.tables[f"fit_{file_safe(problem.data.modes[axis])}"] for axis in problem.own_axes}
        return wording.finding(self._findings, self.tables) + outliers(problem, levels)


def solve(inputs: Inputs, mapper: Mapper | None = None) -> Result:
    return Result(inputs, investigate(inputs.study, inputs.candidates, inputs.request, inputs.notices, mapper))


def check_job(source: Source) -> Inputs:
    with located(source.document), steady_threads():
        return read_inputs(source)


def fit_job(source: Source, mapper: Mapper | None = None) -> Result:
    with located(source.document), steady_threads():
        progress.report("Reading")
        return solve(read_inputs(source, mapper), mapper)


def run_job(source: Source, output: Path, *, if_changed: bool = False, mapper: Mapper | None = None) -> Result | None:
    """Fit the job and write its folder. Return None if `if_changed` found nothing to do."""
    started, clock, folder = datetime.now(UTC), time.perf_counter(), ResultFolder(output)
    with located(source.document):
        source, job = source.writing_to(output), filled_in(source)
        with folder.held():
            paths = input_paths(source, output)  # only now is an interrupted move complete, and its results known
            folder.check_free(path for _, path in paths)
            # Checksums come before reading, so a file that changes meanwhile counts as changed next time.
            inputs = [
                {"key": dotted(key), "path": _relative(path, source), **manifest.checksum(path)} for key, path in paths
            ]
            record = {"job": job, "inputs": inputs, "fingerprint": manifest.fingerprint(job, inputs)}
            if if_changed and _unchanged(folder.path, record):
                return None
            result = fit_job(source, mapper)
            times = {
                "started": started.isoformat(timespec="seconds"),
                "fit_seconds": round(time.perf_counter() - clock, 3),
            }
            progress.report("Writing")
            folder.publish(_files(result, source, record, times, clock))
            return result


def filled_in(source: Source) -> dict[str, Any]:
    """The job with its defaults."""
    job, model = source.job.model_dump(mode="json"), model_of(source.job)
    return job | {"model": model.name, "options": model.options.model_dump(mode="json")}


def input_paths(source: Source, output: Path) -> list[tuple[Key, Path]]:
    """Every file that the job reads."""
    job, folder = source.job, source.folder
    tables = [*table_files(job), *table_files(model_of(job).options, ("options",))]
    paths: list[tuple[Key, Path]] = [(("data",), path) for path in folder.files(job.data.path, ("data", "path"))]
    if job.weights:
        paths += [(("weights",), path) for path in folder.files(job.weights.path, ("weights", "path"))]
    paths += [(key, folder.file(file.path, key)) for key, file in tables]
    if job.align_to and (earlier := folder.resolve(job.align_to, ("align_to",))).resolve() != output.resolve():
        paths += [(("align_to",), earlier / stored.NAME)] if (earlier / stored.NAME).exists() else []
    return paths


def _relative(path: Path, source: Source) -> str:
    return (path.relative_to(source.folder.path) if path.is_relative_to(source.folder.path) else path).as_posix()


def _unchanged(folder: Path, record: dict[str, Any]) -> bool:
    earlier = manifest.read_manifest(folder)
    if earlier is None or earlier.get("fingerprint") != record["fingerprint"]:
        return False
    if any("unrepeatable" in entry for entry in record["inputs"]) or "report_failed" in earlier.get(
        "warning_codes", ()
    ):
        return False
    return earlier["versions"]["mlinc"] == manifest.versions()["mlinc"] and manifest.is_whole(folder, earlier)


def _files(
    result: Result, source: Source, record: dict[str, Any], times: dict[str, Any], clock: float
) -> Iterator[tuple[str, bytes]]:
    """Each file of the folder, made one at a time; the manifest comes last."""
    checksums = {}
    for name, content in _contents(result, source):
        checksums[name] = hashlib.sha256(content).hexdigest()
        yield name, content
    yield (
        manifest.NAME,
        manifest.encode(
            {
                "format": manifest.FORMAT,
                "versions": manifest.versions(),
                **record,
                "detected": result._inputs.detected,
                "steps": steps_as_records(result._findings.problem.target.history),
                "modes": {mode: len(levels) for mode, levels in result.labels.items()},
                "fit": next(result.tables["fit"].rows()),
                "warnings": [notice.message for notice in result.warnings],
                "warning_codes": [notice.code for notice in result.warnings],
                "times": times | {"total_seconds": round(time.perf_counter() - clock, 3)},
                "files": checksums,
            }
        ),
    )


def _contents(result: Result, source: Source) -> Iterator[tuple[str, bytes]]:
    wanted = source.job.output
    for name, table in result.tables.items():
        yield f"{name}.csv", csv_bytes(table, escape=wanted.escape_formulas)
    with steady_threads():
        model = stored.encode_model(result._findings)
    yield stored.NAME, model
    if wanted.report or wanted.figures:
        progress.report("Drawing")
        try:
            from mlinc.report.page import report_files

            with steady_threads(), np.errstate(all="ignore"):
                pictures = report_files(
                    result._findings, result.tables, result.summary(), source, result._inputs.detected
                )
        except Exception as error:  # no fault in drawing may cost the tables
            message = f"The report could not be drawn ({type(error).__name__}: {error}). The tables are complete."
            result.warnings.append(Notice("report_failed", message))
        else:
            yield from pictures.items()

"""Many jobs: each runs on its own, and whatever becomes of it is an outcome, never an exception."""

import glob
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from mlinc import spare
from mlinc.algebra.streamed import Mapper
from mlinc.errors import InputError, Notice, explain
from mlinc.inputs import memory_of
from mlinc.job.source import Source, load, located, natural_order, shown
from mlinc.output.csv_files import csv_bytes
from mlinc.output.folder import folded, ignores_case
from mlinc.output.manifest import read_manifest
from mlinc.pipeline import run_job
from mlinc.table import Table
from mlinc.workers import WorkerDiedError

SEVERITY = (0, 3, 4, 2, 1)  # exit codes, from the mildest; a batch exits with its worst
SUMMARY = ("model", "rank", "fit_percent", "parameters", "iterations", "converged", "degenerate")


@dataclass(frozen=True)
class Options:
    output: Path | None = None
    settings: Sequence[str] = ()
    if_changed: bool = False
    strict: bool = False
    summary: Path | None = None
    cores: int = 1  # over how many a job may spread its replicates by itself


@dataclass(frozen=True)
class Outcome:
    job: str
    status: str  # done, skipped or failed
    exit_code: int = 0
    output: str | None = None
    error: str | None = None
    fit: dict[str, Any] = field(default_factory=dict)
    warnings: Sequence[Notice] = ()
    sentences: Sequence[str] = ()
    tables: dict[str, Table] = field(default_factory=dict)  # the few that the console shows

    def record(self) -> dict[str, Any]:
        """For --json and --summary."""
        figures = {name: self.fit.get(name) for name in SUMMARY}
        head = {"job": self.job, "status": self.status, "exit_code": self.exit_code}
        return head | figures | {"output": self.output, "warnings": [*map(str, self.warnings)], "error": self.error}


def find_jobs(arguments: Sequence[str]) -> tuple[list[Path], bool]:
    """The job files, each once, and whether they count as several. A folder or a glob always does."""
    paths, several = [], len(arguments) > 1
    for argument in arguments:
        if os.path.isdir(argument):  # noqa: PTH112
            names = [str(path) for path in Path(argument).iterdir() if path.suffix.lower() in (".yaml", ".yml")]
            names = [name for name in names if not Path(name).name.startswith(".")]
        elif glob.has_magic(argument) and not os.path.exists(argument):  # noqa: PTH110
            names = glob.glob(argument, recursive=True)  # noqa: PTH207
        else:
            paths.append(Path(argument))
            continue
        if not names:
            raise InputError("there is no job file (.yaml or .yml) here. Check the path.", place=argument)
        paths, several = paths + [Path(name) for name in sorted(names, key=natural_order)], True
    return list({os.path.abspath(path): path for path in paths}.values()), several  # noqa: PTH100


def _failed(job: str, error: Exception) -> Outcome:
    code, message = explain(error)
    if not isinstance(error, InputError) or not error.place:
        message = f"{job}: {message}"
    elif not message.startswith(job):
        message = f"{message} (Job: {job})"
    return Outcome(job, "failed", code, error=message)


def run_batch(paths: Sequence[Path], several: bool, options: Options, mapper: Mapper | None) -> Iterator[Outcome]:
    """Workers take whole jobs if there are several, and otherwise the one job's replicates and blocks."""
    planned = _plan(paths, several, options)
    ready = [item for item in planned if not isinstance(item, Outcome)]
    if mapper is None or len(ready) < 2:
        outcomes: Iterator[Outcome] = map(partial(_run_one, options, mapper), ready)
    else:
        outcomes = _on_workers(ready, options, mapper)
    return (item if isinstance(item, Outcome) else next(outcomes) for item in planned)


def _plan(paths: Sequence[Path], several: bool, options: Options) -> list[Outcome | tuple[Source, Path]]:
    planned: list[Outcome | tuple[Source, Path]] = []
    for path in paths:
        try:
            source = load(path, options.settings)
            with located(source.document):
                output = source.output if options.output is None else options.output / (source.name if several else "")
            if options.summary:
                source = source.writing_to(options.summary)
            planned.append((source, Path(os.path.realpath(output))))
        except Exception as error:
            planned.append(_failed(shown(path), error))
    outputs = {index: item[1] for index, item in enumerate(planned) if not isinstance(item, Outcome)}
    for index, rival, output in _clashes(outputs):
        message = (
            f"this job and {shown(paths[rival])} would both write the output {shown(output)}. Give each its own folder."
        )
        planned[index] = _failed(shown(paths[index]), InputError(message))
    return planned


def _clashes(outputs: dict[int, Path]) -> Iterator[tuple[int, int, Path]]:
    """Each job whose output is another's, or lies inside or around it, with that other job and the inner folder."""
    owners: dict[str, list[int]] = {}
    for index, output in outputs.items():
        owners.setdefault(folded(str(output)), []).append(index)
    for index, output in outputs.items():
        for folder in output, *output.parents:
            for rival in owners.get(folded(str(folder)), ()):
                if rival != index and (outputs[rival] == folder or ignores_case(folder.parent)):
                    yield index, rival, output
                    yield rival, index, output


def _on_workers(ready: Sequence[tuple[Source, Path]], options: Options, mapper: Mapper) -> Iterator[Outcome]:
    """If a worker dies, go on one job at a time, so that only the job that kills it fails."""
    work, done = partial(_run_one, options, None), 0
    try:
        for outcome in mapper(work, ready):
            done += 1
            yield outcome
    except WorkerDiedError:
        for item in ready[done:]:
            try:
                yield from mapper(work, [item])
            except WorkerDiedError as error:
                yield _failed(item[0].document.name, error)


def _run_one(options: Options, mapper: Mapper | None, item: tuple[Source, Path]) -> Outcome:
    source, output = item
    job = source.document.name
    try:
        with spare.allowed(options.cores, memory_of(source.job)):
            result = run_job(source, output, if_changed=options.if_changed, mapper=mapper)
        if result is None:
            return _skipped(job, output, options)
        tables: dict[str, Table] = {
            name: result.tables[name] for name in ("selection", "components", "split_half") if name in result.tables
        }
        (fit,) = result.tables["fit"].rows()
        code = _exit_code(fit, options)
        return Outcome(job, "done", code, str(output), None, fit, result.warnings, result.summary(), tables)
    except Exception as error:
        return _failed(job, error)


def _skipped(job: str, output: Path, options: Options) -> Outcome:
    """A flaw that --strict found stays one while the results stand, and is told again."""
    manifest = read_manifest(output) or {}
    fit = manifest.get("fit", {})
    code = _exit_code(fit, options)
    notices = [*map(Notice, manifest.get("warning_codes", ()), manifest.get("warnings", ()))] if code else []
    return Outcome(job, "skipped", code, str(output), fit=fit, warnings=notices)


def _exit_code(fit: dict[str, Any], options: Options) -> int:
    flawed = fit.get("degenerate") or not fit.get("converged")
    return 3 if options.strict and flawed else 0


def worst(codes: Sequence[int]) -> int:
    return max(codes, key=SEVERITY.index)


def check_summary(path: Path) -> None:
    """Before any work: the summary may replace an earlier summary, and nothing else."""
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if not file.read(40).startswith(b"job,status,"):
                raise InputError(f"--summary would overwrite {shown(path)}, which is not a summary. Name another file.")


def write_summary(outcomes: Sequence[Outcome], path: Path) -> None:
    rows = [outcome.record() | {"warnings": " ".join(map(str, outcome.warnings))} for outcome in outcomes]
    content = csv_bytes(Table.of_rows(rows))
    if path.exists() and not path.is_file():  # such as /dev/stdout
        path.write_bytes(content)
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.mlinc-draft")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

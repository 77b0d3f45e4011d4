"""A job together with where it came from, which gives paths their meaning and errors their place."""

import glob
import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mlinc.errors import InputError, Key, dotted, suggestion
from mlinc.job.document import MOST_BYTES, Document, parse
from mlinc.job.schema import Job

MANIFEST = "run.json"  # lists the files that a run wrote in its folder

_SHORT_FORMS = {
    "weights": "path",
    "data": "path",
    "output": "path",
    "rotate": "method",
    "bootstrap": "samples",
    "split_half": "mode",
}


@dataclass(frozen=True)
class Folder:
    """The folder that a job's paths are relative to."""

    path: Path
    outputs: tuple[Path, ...] = ()  # where the job writes, so that its globs can pass over what it wrote

    def resolve(self, name: str, key: Key) -> Path:
        if "\0" in name:
            raise InputError(f"{dotted(key)} holds a zero byte, which no path can. Correct it.", key)
        return self.path / os.path.expanduser(name)  # noqa: PTH111  (Path.expanduser fails without a home)

    def file(self, name: str, key: Key) -> Path:
        path = self.resolve(name, key)
        if os.path.exists(path):  # noqa: PTH110  (Path.exists raises on a name that is too long)
            return path
        if "\\" in name and os.path.exists(windows := self.resolve(name.replace("\\", "/"), key)):  # noqa: PTH110
            return windows
        beside = [entry.name for entry in path.parent.iterdir()] if os.path.isdir(path.parent) else []  # noqa: PTH112
        hint = suggestion(path.name, beside)
        hint = hint if hint.startswith("Did") else "Paths are relative to the job file."
        raise InputError(f"{dotted(key)} names {shown(path)!r}, which does not exist. {hint}", key)

    def files(self, names: Sequence[str], key: Key) -> list[Path]:
        """Expand globs, each in natural order (2 before 10), and without the job's own results."""
        paths = []
        for name in names:
            paths += self._matches(name, key) if self.is_glob(name, key) else [self.file(name, key)]
        return paths

    def _matches(self, pattern: str, key: Key) -> list[Path]:
        found = glob.glob(os.path.expanduser(pattern), root_dir=self.path, recursive=True)  # noqa: PTH111, PTH207
        paths = [self.path / match for match in sorted(set(found), key=natural_order)]
        for output in self.outputs:
            paths = _without_results(paths, Path(os.path.realpath(output)))
        if not paths:
            what = "only this job's own results" if found else "no file beside the job"
            raise InputError(f"{dotted(key)} is {pattern!r}, which matches {what}. Correct it.", key)
        return paths

    def is_glob(self, name: str, key: Key) -> bool:
        return bool(re.search(r"[*?[]", name)) and not os.path.exists(self.resolve(name, key))  # noqa: PTH110


def _without_results(paths: list[Path], output: Path) -> list[Path]:
    """Drop `output`, the folders around it, and the files that a run wrote in it.

    A file that has changed since may be the user's, so it stays. The job is then refused, and the file is safe.
    """
    try:
        manifest = json.loads((output / MANIFEST).read_bytes())
        checksums = {**manifest["files"], MANIFEST: None} if "mlinc" in manifest["versions"] else {}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        checksums = {}

    def is_result(path: Path) -> bool:
        if path.name not in checksums or not path.is_file() or not path.parent.samefile(output):
            return False
        with path.open("rb") as file:
            return path.name == MANIFEST or hashlib.file_digest(file, "sha256").hexdigest() == checksums[path.name]

    return [path for path in paths if not output.is_relative_to(os.path.realpath(path)) and not is_result(path)]


def natural_order(name: str) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]{1,18})", name))]


def shown(path: Path) -> str:
    """A path as short as it can be written from the working directory."""
    absolute = os.path.abspath(path)  # noqa: PTH100  (links stay as the user wrote them)
    try:
        return min(os.path.relpath(absolute), absolute, key=len)
    except (OSError, ValueError):
        return absolute


@dataclass(frozen=True)
class Source:
    job: Job
    name: str
    folder: Folder
    document: Document

    @property
    def output(self) -> Path:
        return self.folder.resolve(self.job.output.path or f"results/{self.name}", ("output", "path"))

    def writing_to(self, output: Path) -> "Source":
        """The same job, whose globs also pass over the results in the folder or file `output`."""
        outputs = tuple(dict.fromkeys([*self.folder.outputs, output]))
        return replace(self, folder=replace(self.folder, outputs=outputs))


@contextmanager
def located(document: Document) -> Iterator[None]:
    """Give each input error that has no place yet the line of its key."""
    try:
        yield
    except InputError as error:
        if error.place:
            raise
        key = error.key
        if key[:1] == ("rank",) and ("ranks",) in document.lines:
            key = ("ranks", *key[1:])
        raise InputError(error.message, error.key, document.place(key)) from None


def load(job: str | os.PathLike[str] | Mapping[str, Any], settings: Sequence[str] = ()) -> Source:
    """Read a job file, or take a job's content. `settings` are overrides written `key.path=value`."""
    if isinstance(job, Mapping):
        document, name, folder = Document("job", deepcopy(dict(job))), "job", Path.cwd()
    else:
        path = Path(job)
        try:
            with path.open("rb") as file:
                document = parse(file.read(MOST_BYTES + 1), shown(path))
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            raise InputError("there is no such job file. Check the path.", place=shown(path)) from None
        name, folder = path.stem, path.absolute().parent
    with located(document):
        if not isinstance(document.content, dict):
            raise InputError("this is not a job, which is a mapping with model, data and rank. Try 'mlinc init DATA'.")
        for setting in settings:
            _override(document, setting)
        source = Source(Job.read(document.content), name, Folder(folder), document)
        return source.writing_to(source.output)


def _override(document: Document, setting: str) -> None:
    path, equals, text = setting.partition("=")
    if not equals or not path:
        raise InputError(f"--set {setting} must have the form key.path=value, as in --set solver.starts=50.")
    names, node = path.strip().split("."), document.content
    if names[0] in ("rank", "ranks"):
        names[0] = "ranks" if "ranks" in node else "rank"
    key: Key = ()
    for depth, name in enumerate(names):
        index: str | int = name
        if isinstance(node, list) and name.isdecimal() and int(name) < len(node):
            index = int(name)
        elif not isinstance(node, dict):
            raise InputError(f"--set {path} looks for {name!r} in {dotted(key)}, which has none. Set all of it.", key)
        key = (*key, index)
        if depth == len(names) - 1:
            node[index] = parse(text.encode(errors="replace"), f"--set {path}").content
        elif isinstance(node, dict) and node.get(name) is None:
            node[name] = {}
        elif name in _SHORT_FORMS and not isinstance(node[index], dict | list if name == "rotate" else dict):
            node[index] = {_SHORT_FORMS[name]: node[index]}
        node = node[index]
    document.lines = {other: line for other, line in document.lines.items() if other[: len(key)] != key} | {key: 0}

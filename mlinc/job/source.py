"""A job together with where it came from, which gives paths their meaning and errors their place."""

import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlinc.errors import InputError, Key, dotted, suggestion
from mlinc.job.document import MOST_BYTES, Document, parse
from mlinc.job.schema import Job

_SHORT_FORMS = {"data": "path", "output": "path", "rotate": "method", "bootstrap": "samples", "split_half": "mode"}


@dataclass(frozen=True)
class Folder:
    """The folder that a job's paths are relative to."""

    path: Path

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
        """Expand globs, each in natural order (2 before 10)."""
        paths = []
        for name in names:
            if not self.is_glob(name, key):
                paths.append(self.file(name, key))
            elif found := glob.glob(os.path.expanduser(name), root_dir=self.path):  # noqa: PTH111, PTH207
                paths += [self.path / match for match in sorted(found, key=natural_order)]
            else:
                raise InputError(f"{dotted(key)} is {name!r}, which matches no file beside the job. Correct it.", key)
        return paths

    def is_glob(self, name: str, key: Key) -> bool:
        return bool(re.search(r"[*?[]", name)) and not os.path.exists(self.resolve(name, key))  # noqa: PTH110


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
        return Source(Job.read(document.content), name, Folder(folder), document)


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
        elif name in _SHORT_FORMS and not isinstance(node[index], dict):
            node[index] = {_SHORT_FORMS[name]: node[index]}
        node = node[index]
    document.lines = {other: line for other, line in document.lines.items() if other[: len(key)] != key} | {key: 0}

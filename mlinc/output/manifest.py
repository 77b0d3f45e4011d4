"""run.json: what was run, on which inputs, and which files are mlinc's own."""

import hashlib
import json
import platform
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mlinc.job.source import MANIFEST
from mlinc.version import __version__

NAME = MANIFEST
FORMAT = 1
LARGEST_HASHED = 1 << 28  # bytes; hashing more would take longer than the fit
SAMPLE_BYTES = 1 << 18
SAMPLES = 32

Manifest = dict[str, Any]


def versions() -> dict[str, str]:
    libraries: dict[str, str] = {
        name: sys.modules[name].__version__ for name in ("numpy", "scipy", "pandas") if name in sys.modules
    }
    return {"mlinc": __version__, "python": platform.python_version(), **libraries}


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def checksum(path: Path) -> dict[str, Any]:
    """The SHA-256 of a file. A huge file or a Zarr folder gets a signature of sizes, times and samples instead."""
    if path.is_dir():
        entries = [(str(entry.relative_to(path)), entry.stat()) for entry in sorted(path.rglob("*")) if entry.is_file()]
        listing = [(name, status.st_size, status.st_mtime_ns) for name, status in entries]
        return {"bytes": sum(size for _, size, _ in listing), "signature": digest(listing)}
    status = path.stat()
    if not path.is_file():  # a pipe can be read only once
        return {"unrepeatable": True}
    if status.st_size <= LARGEST_HASHED:
        return {"bytes": status.st_size, "sha256": sha256_of(path)}
    signature = hashlib.sha256(f"{status.st_size} {status.st_mtime_ns}".encode())
    with path.open("rb") as file:
        for sample in range(SAMPLES):
            file.seek((status.st_size - SAMPLE_BYTES) * sample // (SAMPLES - 1))
            signature.update(file.read(SAMPLE_BYTES))
    return {"bytes": status.st_size, "signature": signature.hexdigest()}


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def fingerprint(job: Mapping[str, Any], inputs: Iterable[Mapping[str, Any]]) -> str:
    """All that the results depend on. Where they are written is no part of it."""
    return digest([__version__, {**job, "output": {**job["output"], "path": None}}, list(inputs)])


def encode(manifest: Manifest) -> bytes:
    return (json.dumps(manifest, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode(errors="replace")


def read_manifest(folder: Path) -> Manifest | None:
    """The folder's manifest, if it has one that mlinc wrote."""
    try:
        manifest = json.loads((folder / NAME).read_bytes())
        return dict(manifest) if "mlinc" in manifest["versions"] and isinstance(manifest["files"], dict) else None
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, KeyError, TypeError, RecursionError):
        return None


def own_files(folder: Path) -> set[str]:
    """The names in this folder that an earlier run wrote."""
    manifest = read_manifest(folder)
    listed = set() if manifest is None else {NAME, *manifest["files"]}
    return (
        {entry.name for entry in folder.iterdir() if entry.name in listed and not entry.is_dir()} if listed else set()
    )


def is_whole(folder: Path, manifest: Manifest) -> bool:
    present = own_files(folder)
    return all(name in present and sha256_of(folder / name) == value for name, value in manifest["files"].items())

"""The example jobs that come with mlinc."""

import re
from pathlib import Path

from mlinc.errors import InputError, suggestion

_DATA = re.compile(r"\.\./sample_data/([\w./*-]+)")
CREDITS = "CREDITS.md"


def _root() -> Path:
    """A wheel holds them inside the package, and a checkout beside it."""
    package = Path(__file__).parent
    return package / "packaged" if (package / "packaged").is_dir() else package.parent


def questions() -> dict[str, str]:
    """Each example's name, and the question that its first line asks."""
    jobs = sorted((_root() / "configs").glob("*.yaml"))
    return {job.stem: job.read_text("utf-8").splitlines()[0].lstrip("# ") for job in jobs}


def copy_example(name: str, folder: Path) -> Path:
    """Copy a job with its data, and return the job's new path. No file that differs is overwritten."""
    name = name.removesuffix(".yaml")
    if name not in questions():
        raise InputError(f"there is no example {name!r}. {suggestion(name, questions())}")
    job = (_root() / "configs" / f"{name}.yaml").read_text("utf-8")
    samples = _root() / "sample_data"
    paths = [path for pattern in [*_DATA.findall(job), CREDITS] for path in sorted(samples.glob(pattern))]
    files = {path.relative_to(samples).as_posix(): path.read_bytes() for path in paths}
    files[f"{name}.yaml"] = _DATA.sub(r"\1", job).encode()
    for parent in sorted({(folder / file).parent for file in files}):
        if parent.exists() and not parent.is_dir():
            raise InputError(f"{parent} is a file, where the example needs a folder. Name another folder.")
    for file, content in files.items():
        if (folder / file).exists() and not ((folder / file).is_file() and (folder / file).read_bytes() == content):
            raise InputError(f"{folder / file} exists and differs from the example's. Name another folder.")
    for file, content in files.items():
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).write_bytes(content)
    return folder / f"{name}.yaml"

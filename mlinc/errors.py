"""The faults and cautions that mlinc reports to its user."""

import difflib
import traceback
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

Key = tuple[str | int, ...]


class MlincError(Exception):
    """A fault that is told in one message, with no traceback."""

    exit_code = 1


class InputError(MlincError):
    """The command, the job or the data is wrong.

    `key` is the job key at fault, from which the job's file and line are found.
    `place` is a file and line that are already known.
    """

    exit_code = 2

    def __init__(self, message: str, key: Key = (), place: str = "") -> None:
        super().__init__(message, key, place)
        self.message, self.key, self.place = message, key, place

    def __str__(self) -> str:
        return f"{self.place}: {self.message}" if self.place else self.message


class BusyError(MlincError):
    """Another run holds the result folder."""

    exit_code = 4


@dataclass(frozen=True)
class Notice:
    """A warning: a stable code for scripts, and plain words for people."""

    code: str
    message: str

    def __str__(self) -> str:
        return self.message


def explain(error: Exception) -> tuple[int, str]:
    """The exit code and the message for any failure."""
    if isinstance(error, MlincError):
        return error.exit_code, str(error)
    if isinstance(error, MemoryError):
        return 1, "the machine ran out of memory. Lower solver.memory_limit, the rank or --jobs."
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return 1, f"{place}{error.strerror or error}. Earlier results are untouched; mend that and run again."
    frame = traceback.extract_tb(error.__traceback__)[-1]
    where = f"{Path(frame.filename).name}, line {frame.lineno}"
    return 1, f"mlinc has a bug ({type(error).__name__}: {error}; {where}). Please report it, with the job."


def dotted(key: Key) -> str:
    return ".".join(map(str, key))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quoted(names: Iterable[object], most: int = 12) -> str:
    """List names for a message."""
    texts = [repr(str(name)) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Say what was probably meant, or else what may be chosen."""
    by_lower = {choice.lower(): choice for choice in choices}
    if close := difflib.get_close_matches(word.lower()[:100], list(by_lower)[:5000], n=1):
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Choose from {quoted(by_lower.values())}." if by_lower else "Remove it."


def missing_extra(purpose: str, extra: str) -> InputError:
    return InputError(
        f"{purpose} needs the extra mlinc[{extra}], which is not installed. "
        f"In mlinc's folder, run: pip install '.[{extra}]'"
    )

"""Replace a result folder so that it is always whole, and never at the cost of someone else's file.

Results are written beside the folder. Other people's files are linked in, and the two folders then
change places in one system call. Where that cannot be done (the working directory, a mount point, a
system without the call), the files are moved in one by one. A move that fails is undone, and the next run
completes one that was killed.
"""

import ctypes
import errno
import filecmp
import os
import shutil
import sys
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mlinc.errors import BusyError, InputError, MlincError
from mlinc.job.source import shown
from mlinc.output.manifest import NAME, own_files, read_manifest

KEY = ("output", "path")


class ResultFolder:
    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.realpath(path))
        outside = not self.path.is_dir() or (os.access(self.path.parent, os.W_OK) and not os.path.ismount(self.path))
        prefix = f"{self.path.parent / ('.' + self.path.name[:200])}.mlinc" if outside else f"{self.path / '.mlinc'}"
        # `draft` is being written; `swap` is about to change places, or just has; `ready` is being moved in.
        self.lock, self.draft, self.swap, self.ready = (
            Path(f"{prefix}-{end}") for end in ("lock", "draft", "swap", "ready")
        )

    @contextmanager
    def held(self) -> Iterator[None]:
        """Lock out other runs. The system drops the lock of a process that dies."""
        from filelock import FileLock, Timeout

        if blocker := next(
            (path for path in (self.path, *self.path.parents) if path.exists() and not path.is_dir()), None
        ):
            raise InputError(
                f"the results cannot go to {shown(self.path)}, as {shown(blocker)} is a file. Name a folder.", KEY
            )
        created = [parent for parent in self.lock.parents if not parent.exists()]
        try:
            with FileLock(self.lock, timeout=0):
                try:
                    self._recover()
                    yield
                finally:
                    self._recover()
                    with suppress(OSError):
                        self.lock.unlink()
        except Timeout:
            raise BusyError(f"another run holds {shown(self.path)}. Wait for it, or choose another --output.") from None
        finally:
            with suppress(OSError):
                for parent in created:
                    parent.rmdir()

    def check_free(self, inputs: Iterable[Path]) -> None:
        """Before any work, refuse a folder that is sure to be refused afterwards."""
        if not self.path.is_dir():
            return
        if not os.access(self.path, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(self.path))
        own = own_files(self.path)
        if os.path.lexists(self.path / NAME) and NAME not in own:
            raise self._in_the_way(NAME)
        own_folded = {folded(name): self.path / name for name in own}
        for path in map(Path.resolve, inputs):
            result = own_folded.get(folded(path.name))
            if result and result.exists() and path.parent.samefile(self.path) and path.samefile(result):
                message = f"the results would replace {shown(path)}, which this job reads."
                raise InputError(f"{message} Move that file, or choose another output.", KEY)

    def _in_the_way(self, name: str) -> InputError:
        message = f"{shown(self.path / name)} is in the way of a result, and mlinc has no record of writing it."
        return InputError(f"{message} Move it, or choose another output folder.", KEY)

    def publish(self, files: Iterable[tuple[str, bytes]]) -> None:
        """Make `files`, which must include the manifest, the folder's results."""
        self.draft.mkdir()
        for name, content in files:
            (self.draft / name).write_bytes(content)
        _flush(self.draft)
        if not self.path.exists():
            self.draft.rename(self.path)
            return
        others = {entry.name for entry in self.path.iterdir()} - own_files(self.path)
        for name in sorted(others & {entry.name for entry in self.draft.iterdir()}):
            if not (self.path / name).is_file() or not filecmp.cmp(self.path / name, self.draft / name, shallow=False):
                raise self._in_the_way(name)
            others.remove(name)
        results = {folded(entry.name) for entry in self.draft.iterdir()}
        if (alike := sorted(name for name in others if folded(name) in results)) and ignores_case(self.draft):
            raise self._in_the_way(alike[0])
        self.draft.rename(self.swap)
        if not self._exchanged(others):
            self._move_in_or_undo()
        self._recover()

    def _move_in_or_undo(self) -> None:
        """Windows refuses to replace a file that a program has open. Copies of the old files then go back."""
        new = own_files(self.swap)
        old = own_files(self.path) | (new & {entry.name for entry in self.path.iterdir()})
        self.draft.mkdir()
        try:
            for name in old:
                shutil.copy2(self.path / name, self.draft / name, follow_symlinks=False)
            self.swap.rename(self.ready)
            self._move_in()
        except OSError as error:
            if self.ready.exists():
                self._undo(old, moved={name for name in new if not (self.ready / name).exists()})
            if not isinstance(error, PermissionError):
                raise
            locked = shown(self.path / Path(error.filename or "").name)
            raise MlincError(
                f"{locked} cannot be replaced, probably because another program has it open. "
                "Close it and run again. The earlier results are untouched."
            ) from None

    def _undo(self, old: set[str], moved: set[str]) -> None:
        (self.ready / NAME).unlink()  # without its manifest, no later run completes the move
        for name in moved:
            (self.path / name).unlink()
        for name in old:
            if not os.path.lexists(self.path / name):
                (self.draft / name).rename(self.path / name)

    def _exchanged(self, others: set[str]) -> bool:
        if sys.platform not in ("linux", "darwin"):
            return False
        try:
            if self.swap.parent == self.path or Path.cwd().is_relative_to(self.path):
                return False
        except FileNotFoundError:
            pass
        try:
            for name in others:
                source, link = self.path / name, self.swap / name
                if source.is_dir() and not source.is_symlink():
                    shutil.copytree(source, link, symlinks=True, copy_function=os.link)
                else:
                    os.link(source, link, follow_symlinks=False)
            shutil.copystat(self.path, self.swap)
            with suppress(OSError, AttributeError):
                os.chown(self.swap, self.path.stat().st_uid if os.geteuid() == 0 else -1, self.path.stat().st_gid)
            os.utime(self.swap)
        except (OSError, NotImplementedError):
            return False
        return _exchange(self.swap, self.path)

    def _recover(self) -> None:
        """Finish or undo whatever stands half done."""
        if self.ready.exists():
            self._move_in()
        if self.swap.exists():
            _rescue(self.swap, self.path, own_files(self.swap))
        for leftover in (self.draft, self.swap, self.ready):
            if leftover.exists():
                leftover.rename(self.draft)  # whatever remains of a draft is simply deleted
                _delete(self.draft)

    def _move_in(self) -> None:
        manifest = read_manifest(self.ready)
        if manifest is None:
            return
        self.path.mkdir(exist_ok=True)
        for name in own_files(self.path) - {NAME, *manifest["files"]}:
            (self.path / name).unlink()
        for name in [*sorted(own_files(self.ready) - {NAME}), NAME]:
            (self.ready / name).replace(self.path / name)


def folded(name: str) -> str:
    """A name as a file system that ignores case compares it."""
    return unicodedata.normalize("NFD", name).casefold()


def ignores_case(path: Path) -> bool:
    """Whether `Fit` and `fit` are one name at `path`, which need not exist. If that cannot be tried, they may be."""
    try:
        folder = next(folder for folder in (path, *path.parents) if folder.is_dir())
        with tempfile.NamedTemporaryFile(prefix=".mlinc-case-", dir=folder) as probe:
            return os.path.lexists(folder / Path(probe.name).name.upper())
    except (OSError, StopIteration):
        return True


def _rescue(old: Path, new: Path, own: set[str]) -> None:
    """Carry over what someone saved in the old folder while the two were changing places."""
    new.mkdir(exist_ok=True)
    for entry in old.iterdir():
        twin = new / entry.name
        if entry.name in own:
            continue
        if not os.path.lexists(twin):
            entry.rename(twin)
        elif entry.is_dir() and twin.is_dir() and not entry.is_symlink():
            _rescue(entry, twin, set())
        elif entry.is_file() and not entry.is_symlink() and entry.lstat().st_mtime_ns > twin.lstat().st_mtime_ns:
            entry.replace(twin)


def _delete(folder: Path) -> None:
    for parent, _, _ in os.walk(folder):
        Path(parent).chmod(0o700)
    shutil.rmtree(folder)


def _flush(folder: Path) -> None:
    """Have the disk report a lack of space now, before the old results go."""
    for entry in folder.iterdir():
        with entry.open("r+b") as file:
            os.fsync(file.fileno())


def _exchange(one: Path, other: Path) -> bool:
    names = os.fsencode(one), os.fsencode(other)
    with suppress(AttributeError, OSError):
        if sys.platform == "linux":
            return bool(
                ctypes.CDLL(None).renameat2(-100, names[0], -100, names[1], 2) == 0
            )  # AT_FDCWD, RENAME_EXCHANGE
        if sys.platform == "darwin":
            return bool(ctypes.CDLL(None).renamex_np(*names, 2) == 0)  # RENAME_SWAP
    return False

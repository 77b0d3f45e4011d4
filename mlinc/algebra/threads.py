"""Threads for large products, arranged so that their number never changes a digit.

BLAS splits its sums by the number of threads. It is therefore held to one, and large products are cut
into pieces that depend on their shape alone.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
U = TypeVar("U")

# What each BLAS reads, once, when it is loaded.
BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")

_threads: ContextVar[int] = ContextVar("threads", default=0)


def _blas() -> Any:
    """The BLAS libraries that are loaded. NumPy and SciPy each bring their own."""
    import numpy  # noqa: F401  (loads the first)

    return _search_blas(len(sys.modules))


@lru_cache(maxsize=1)
def _search_blas(modules: int) -> Any:
    """The search takes milliseconds, so it is repeated only when the number of imported `modules` has changed."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _blas_on_one_thread() -> Iterator[int]:
    """Hold every BLAS to one thread, even one that is loaded meanwhile. Yield the number that they had."""
    before = {library.filepath: library.num_threads for library in _blas().lib_controllers}
    threads = max(before.values(), default=1)
    variables = {name: os.environ.get(name) for name in BLAS_VARIABLES}
    try:
        os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
        one_thread()
        yield threads
    finally:
        for name, value in variables.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        for library in _blas().lib_controllers:
            library.set_num_threads(before.get(library.filepath, threads))


class _Hold:
    """BLAS belongs to the whole process, so the first caller takes its threads and the last gives them back."""

    def __init__(self) -> None:
        self.lock, self.release = threading.Lock(), ExitStack()
        self.callers, self.threads = 0, 1

    def __enter__(self) -> int:
        with self.lock:
            if not self.callers:
                self.threads = self.release.enter_context(_blas_on_one_thread())
            self.callers += 1
            return self.threads

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.callers -= 1
            if not self.callers:
                self.release.close()


_hold = _Hold()


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="mlinc")


@contextmanager
def steady_threads() -> Iterator[None]:
    """Take over the threads that BLAS would have used."""
    if _threads.get():
        yield
        return
    with _hold as threads:
        token = _threads.set(threads)
        try:
            yield
        finally:
            _threads.reset(token)


def allowed_cores() -> int:
    """The cores that the CPU affinity, a container's quota and the user's thread variables leave to this process.

    Ask outside `steady_threads`, which sets some of those variables.
    """
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for name in "OMP_NUM_THREADS", *BLAS_VARIABLES:
        outermost = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes a number per level of nesting
        if outermost.isdecimal() and int(outermost):
            limits.append(int(outermost))
    with suppress(OSError, ValueError):  # no container, or the quota "max"
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        limits.append(max(1, quota // period))
    return min(limits)


def one_thread() -> None:
    """For a worker, which shares the machine with others: one thread from now on."""
    _blas().limit(limits=1)


def in_threads(work: Callable[[T], U], items: Sequence[T], most: int = 64) -> Iterator[U]:
    """Map in order, on at most `most` threads."""
    threads = min(_threads.get(), most)
    return _pool(threads).map(work, items) if threads > 1 and len(items) > 1 else map(work, items)


def pieces(length: int, count: int) -> list[slice]:
    """Cut range(length) into at most `count` even slices."""
    count = max(1, min(count, length))
    return [slice(length * index // count, length * (index + 1) // count) for index in range(count)]

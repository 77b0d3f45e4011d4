"""Threads for large products, arranged so that their number never changes a digit.

BLAS splits its sums by the number of threads. It is therefore held to one, and large products are cut
into pieces that depend on their shape alone.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
U = TypeVar("U")

_threads: ContextVar[int] = ContextVar("threads", default=0)


@cache
def _blas() -> Any:
    import numpy  # noqa: F401  (loads the BLAS that is to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="mlinc")


@contextmanager
def steady_threads() -> Iterator[None]:
    """Take over the threads that BLAS would have used."""
    if _threads.get():
        yield
        return
    token = _threads.set(max((library["num_threads"] for library in _blas().info()), default=1))
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _threads.reset(token)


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

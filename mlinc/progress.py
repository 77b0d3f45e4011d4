"""Progress reports, which reach a listener if one is installed and cost nothing otherwise."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
Listener = Callable[[str, int, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send reports to `listener`; None silences them."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(task: str, done: int = 0, total: int | None = None) -> None:
    if listener := _listener.get():
        listener(task, done, total)


def counted(task: str, items: Iterable[T], total: int) -> Iterator[T]:
    """Report each item as it arrives, and mute the work that produces it."""
    iterator = iter(items)
    for done in range(total):
        report(task, done, total)
        with listening(None):
            item = next(iterator)
        yield item

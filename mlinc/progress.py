"""Progress reports, which reach a listener if one is installed and cost nothing otherwise."""

import time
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


class Pace:
    """How far one task has come, and how long the rest will take at its mean speed so far."""

    def __init__(self, task: str, clock: Callable[[], float] = time.monotonic) -> None:
        self.task, self.clock = task, clock
        self.started = self.advanced = clock()
        self.done = 0
        self.total: int | None = None

    def advance(self, done: int, total: int | None) -> None:
        if done != self.done:
            self.advanced = self.clock()
        self.done, self.total = done, total

    def seconds_left(self) -> float | None:
        """None before the first step, and once the estimate has been overrun."""
        if not self.done or not self.total:
            return None
        end = self.started + (self.advanced - self.started) * self.total / self.done
        left = end - self.clock()
        return left if left > 0 else None

"""Progress reports, which reach a listener if one is installed and cost nothing otherwise."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import log
from typing import TypeVar

T = TypeVar("T")
Listener = Callable[[str, float, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send reports to `listener`; None silences them."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def named(task: str) -> Iterator[None]:
    """Report the steps of some work under one name."""
    report(task)
    listener = _listener.get()
    with listening(listener and (lambda _, done, total: listener(task, done, total))):
        yield


@contextmanager
def out_of(count: int) -> Iterator[None]:
    """Report work that is done in batches by the `count` items that they hold."""
    listener = _listener.get()
    with listening(listener and (lambda task, done, total: listener(task, int(done * count / (total or 1)), count))):
        yield


def wanted() -> bool:
    return _listener.get() is not None


def report(task: str, done: float = 0, total: int | None = None) -> None:
    """`done` is a whole number if it is a count, and a float if it is an estimate."""
    if listener := _listener.get():
        listener(task, done, total)


def converging(gain: float, tolerance: float) -> float:
    """A guess at the share of its steps that a descent has taken, from what the last one gained of the loss.

    The gains lose their digits fast at first, and then ever more slowly.
    """
    if not 0 < tolerance < 1 or not 0 < gain < 1:
        return 0.0
    return min(log(gain) / log(tolerance), 1.0) ** 2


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
        self.done: float = 0
        self.total: int | None = None

    def advance(self, done: float, total: int | None) -> None:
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

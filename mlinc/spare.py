"""Move replicates to spare cores, once the first few show that it will pay.

This process never stops working. Each helper process starts in the background and then takes items from the same
queue. Whatever a helper fails to do is done here, so helpers change only the time that a job takes.
"""

import io
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from mlinc.algebra.threads import one_thread, steady_threads

T = TypeVar("T")
U = TypeVar("U")

TRIAL_SECONDS = 0.1  # a shorter trial says little about the rest
SECONDS_PER_HELPER = 1.0  # the work that must remain for each helper: about twice what it takes to start one
SHARE_SECONDS = 0.05  # a helper's share at a time: long beside a message's cost, short beside the wait for the last
THREADED = 1.4  # CPU time over elapsed time, above which the work has the cores in use already
CROWDED = 0.7  # the same, below which this process does not get one core, so that none is spare
BARE_PROCESS = 150 * 10**6  # bytes, with NumPy, SciPy and pandas loaded


@dataclass(frozen=True)
class _Allowance:
    cores: int
    memory: int
    cleanup: ExitStack


_allowance: ContextVar[_Allowance | None] = ContextVar("allowance", default=None)


@contextmanager
def allowed(cores: int, memory: int) -> Iterator[None]:
    """Let `shared` use up to `cores` processes, this one included, that need at most `memory` bytes together."""
    with ExitStack() as cleanup:
        cleanup.callback(_allowance.reset, _allowance.set(_Allowance(cores, memory, cleanup)))
        yield


def shared(work: Callable[[T], U], items: Sequence[T]) -> Iterator[U]:
    """`map(work, items)`, with helpers if they are allowed and worth starting."""
    allowance = _allowance.get()
    if allowance is None or allowance.cores < 2 or len(items) < 3:
        return map(work, items)
    return _trying(work, items, allowance)


def _trying(work: Callable[[T], U], items: Sequence[T], allowance: _Allowance) -> Iterator[U]:
    started, cpu_started = time.perf_counter(), time.process_time()
    for done, item in enumerate(items):
        elapsed, cpu = time.perf_counter() - started, time.process_time() - cpu_started
        left = len(items) - done
        if done and cpu >= TRIAL_SECONDS and CROWDED * elapsed <= cpu <= THREADED * elapsed:
            each = cpu / done
            if helpers := min(allowance.cores - 1, left - 1, int(each * left / SECONDS_PER_HELPER)):
                team = allowance.cleanup.enter_context(closing(_Team(work, items[done:])))
                team.start(helpers, allowance.memory, share=max(1, int(SHARE_SECONDS / each)))
                yield from team.results()
                return
        yield _alone(work, item)


def _alone(work: Callable[[T], U], item: T) -> U:
    """Replicates within a replicate get no helpers of their own."""
    token = _allowance.set(None)
    try:
        return work(item)
    finally:
        _allowance.reset(token)


class _Team(Generic[T, U]):
    """This process and its helpers. A thread attends each helper, and only passes messages."""

    def __init__(self, work: Callable[[T], U], items: Sequence[T]) -> None:
        self.work, self.items = work, items
        self.helpers: list[subprocess.Popen[bytes]] = []
        self.changed = threading.Condition()  # guards the next three
        self.taken = 0  # the items before this one are somebody's
        self.away: set[int] = set()  # those that helpers are working on
        self.finished: dict[int, U] = {}

    def start(self, helpers: int, memory: int, share: int) -> None:
        """Start as many of `helpers` as fit in `memory`, each reckoned as large as this process has been."""
        size = max(_peak_memory(), BARE_PROCESS)
        if memory < 2 * size:
            return
        command = [sys.executable, "-P", "-c", "from mlinc.spare import serve; serve()"]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        with suppress(OSError, pickle.PicklingError, AttributeError, TypeError):  # no process, or work that cannot move
            parcel = _pickled(self.work)
            size += len(parcel)
            for _ in range(min(helpers, memory // size - 1)):
                helper = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
                )
                self.helpers.append(helper)
                threading.Thread(target=self._attend, args=(helper, parcel, share), daemon=True).start()

    def close(self) -> None:
        while self.helpers:
            helper = self.helpers.pop()
            helper.kill()
            helper.wait()

    def results(self) -> Iterator[U]:
        for index in range(len(self.items)):
            result = self._result(index)
            if index == len(self.items) - 1:
                self.close()
            yield result

    def _result(self, index: int) -> U:
        """While a helper has this item, work on later ones."""
        while index in self.away and (later := self._take(1)):
            with suppress(Exception):  # it is raised again when its turn comes, after any earlier one
                self.finished[later[0]] = _alone(self.work, self.items[later[0]])
        with self.changed:
            self.changed.wait_for(lambda: index not in self.away)
            if index in self.finished:
                return self.finished.pop(index)
            self.taken = max(self.taken, index + 1)
        return _alone(self.work, self.items[index])

    def _take(self, count: int) -> range:
        with self.changed:
            indices = range(self.taken, min(self.taken + count, len(self.items)))
            self.taken = indices.stop
            return indices

    def _attend(self, helper: Any, parcel: bytes, share: int) -> None:
        """Hand out no item before the helper is ready, so that nobody waits for it to start."""
        indices = range(0)
        try:
            with suppress(Exception), helper.stdin, helper.stdout:  # it died, or met an error that will be met here too
                _send(helper.stdin, parcel)
                pickle.load(helper.stdout)
                while True:
                    with self.changed:
                        indices = self._take(share)
                        self.away.update(indices)
                    if not indices:
                        return
                    _send(helper.stdin, pickle.dumps([self.items[index] for index in indices]))
                    self._hand_back(indices, pickle.load(helper.stdout))
        finally:
            self._hand_back(indices, [])

    def _hand_back(self, indices: range, results: list[U]) -> None:
        with self.changed:
            self.finished.update(zip(indices, results))
            self.away.difference_update(indices)
            self.changed.notify_all()


def serve() -> None:
    """A helper's life: read the work, then answer each list of items with the list of their results."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that a library's printing cannot spoil an answer
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        """The pipe closes when the parent ends, however it ends."""
        try:
            with os.fdopen(os.dup(0), "rb") as requests:
                while True:
                    messages.put(pickle.load(requests))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    work = messages.get()
    one_thread()
    with steady_threads():
        _send(answers, pickle.dumps("ready"))
        while True:
            _send(answers, _pickled([work(item) for item in messages.get()]))


def _send(pipe: Any, message: bytes) -> None:
    pipe.write(message)
    pipe.flush()


def _peak_memory() -> int:
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class _KeepingStrides(pickle.Pickler):
    """Pickle makes a view contiguous. NumPy may then sum it in another order, which changes the last digits."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype.kind == "f" and not value.flags.forc:
            return _with_strides, (value.copy(), value.strides)
        return NotImplemented


def _with_strides(values: Any, strides: tuple[int, ...]) -> Any:
    reaches = [(length - 1) * stride for length, stride in zip(values.shape, strides)]
    memory = np.empty(sum(map(abs, reaches)) + values.itemsize, np.uint8)
    view = np.ndarray(values.shape, values.dtype, memory, -sum(reach for reach in reaches if reach < 0), strides)
    view[...] = values
    return view


def _pickled(value: Any) -> bytes:
    buffer = io.BytesIO()
    _KeepingStrides(buffer, pickle.HIGHEST_PROTOCOL).dump(value)
    return buffer.getvalue()

"""Where work is done: here, in other processes, or on a Dask cluster.

All three are an ordered `map`. Nothing that is mapped depends on where or when it runs. Without a mapper,
replicates may still move to spare cores: see `mlinc.spare`.
"""

import os
import signal
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from mlinc import progress, spare
from mlinc.algebra.streamed import Mapper
from mlinc.algebra.threads import one_thread, pieces, steady_threads
from mlinc.errors import InputError, MlincError, missing_extra

T = TypeVar("T")

CONNECT_SECONDS = 5
WORKER_SECONDS = 15
REPLICATES_PER_TASK = 20


class WorkerDiedError(MlincError):
    """A worker ended without an answer."""


@contextmanager
def open_workers(jobs: int = 1, scheduler: str | None = None) -> Iterator[Mapper | None]:
    """A mapper, or None where all work is to be done in this process."""
    if scheduler:
        with _cluster(scheduler, jobs) as mapper:
            yield mapper
    elif jobs > 1:
        processes = _Processes(jobs)
        try:
            yield processes
        finally:
            processes.close()
    else:
        yield None


def replicates(task: str, work: Callable[[int], T], count: int, mapper: Mapper | None) -> Iterator[T]:
    """`work(0)`, `work(1)` and so on, in order and with progress."""
    if mapper is None or count == 1:
        return progress.counted(task, spare.shared(work, range(count)), count)
    runs = [range(count)[part] for part in pieces(count, max(16, count // REPLICATES_PER_TASK))]
    return progress.counted(task, chain.from_iterable(mapper(partial(_each, work), runs)), count)


def batches(task: str, work: Callable[[range], list[T]], count: int, size: int, mapper: Mapper | None) -> Iterator[T]:
    """Like `replicates`, for work that takes a range of numbers at once and returns one result for each.

    The ranges are 0..size-1, size..2·size-1 and so on, whatever the number of workers.
    """
    runs = [range(start, min(start + size, count)) for start in range(0, count, size)]
    results = spare.shared(work, runs) if mapper is None or len(runs) < 2 else mapper(work, runs)
    return progress.counted(task, chain.from_iterable(results), count)


def _each(work: Callable[[int], T], numbers: range) -> list[T]:
    return [work(number) for number in numbers]


def _on_worker(work: Callable[[Any], T], item: Any) -> T:
    one_thread()
    with steady_threads():
        return work(item)


def _in_order(submit: Callable[[Any], Any], work: Any, items: Sequence[Any], ahead: int) -> Iterator[Any]:
    """Keep a bounded number of tasks under way, so that memory stays flat."""
    futures: deque[Any] = deque()
    for item in items:
        futures.append(submit(partial(_on_worker, work, item)))
        if len(futures) >= ahead:
            yield futures.popleft().result()
    while futures:
        yield futures.popleft().result()


class _Processes:
    """A pool that starts when it is first needed."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.pool: Any = None

    def __call__(self, work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
        from multiprocessing import get_context

        self.pool = self.pool or ProcessPoolExecutor(self.count, get_context("spawn"), _follow_parent)
        try:
            yield from _in_order(self._submit, work, items, 8 * self.count)
        except BrokenProcessPool:
            self.close()
            raise WorkerDiedError("a worker process was killed, perhaps for lack of memory. Lower --jobs.") from None

    def _submit(self, task: Callable[[], Any]) -> Any:
        """A worker starts here. It inherits a blocked Ctrl-C, as it cannot yet ignore one while it loads."""
        with ExitStack() as stack:
            if hasattr(signal, "pthread_sigmask"):
                before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
                stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
            return self.pool.submit(task)

    def close(self) -> None:
        """End the workers at once: any work still under way is no longer wanted."""
        if self.pool is not None:
            for process in list(self.pool._processes.values()):
                process.terminate()
            self.pool.shutdown(cancel_futures=True)
            self.pool = None


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and never outlive it: an orphan would keep its result folder locked."""
    from multiprocessing import parent_process

    def watch() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(address: str, jobs: int) -> Iterator[Mapper]:
    try:
        import dask.config
        import distributed
    except ImportError:
        raise missing_extra("--scheduler", "dask") from None
    if jobs > 1 and address != "local":
        raise InputError("--jobs has no say over a running cluster. Leave it out, or use --scheduler local.")
    dask_api: Any = distributed
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "10GB"}))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            target = stack.enter_context(_local_cluster(dask_api, jobs)) if address == "local" else address
        try:
            client = stack.enter_context(dask_api.Client(target, timeout=CONNECT_SECONDS, set_as_default=False))
        except ValueError as error:
            raise InputError(
                f"--scheduler {address} is no address ({error}). Write tcp://HOST:PORT, or local."
            ) from None
        except OSError:
            message = f"no Dask scheduler answered at {address} within {CONNECT_SECONDS} seconds."
            raise MlincError(f"{message} Start one with 'dask scheduler', or check the address.") from None
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise MlincError(
                f"the scheduler at {address} has no workers. Start one with 'dask worker {address}'."
            ) from None

        def mapper(work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
            try:
                ahead = 4 * max(1, sum(client.nthreads().values()))
                yield from _in_order(lambda task: client.submit(_call, _Sealed(task), pure=False), work, items, ahead)
            except (dask_api.KilledWorker, dask_api.CancelledError) as error:
                raise WorkerDiedError(f"the cluster gave up a task ({error}). See its logs, and run again.") from None

        yield mapper


def _local_cluster(dask_api: Any, jobs: int) -> Any:
    return dask_api.LocalCluster(
        n_workers=jobs if jobs > 1 else os.cpu_count() or 1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        silence_logs=60,
    )


class _Sealed:
    """Keeps Dask from searching a task's arguments for other tasks."""

    def __init__(self, task: Callable[[], Any]) -> None:
        self.task = task


def _call(sealed: _Sealed) -> Any:
    return sealed.task()

"""Run tasks on local cores or on a Dask cluster.

The study outlives a worker's death, and a local worker does not outlive the study.
"""

from __future__ import annotations

import os
import signal
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import islice
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Protocol, TypeVar

from joblib import cpu_count, effective_n_jobs
from joblib.externals.loky import ProcessPoolExecutor

if TYPE_CHECKING:
    from distributed import Client

_Key = TypeVar("_Key", bound=Hashable)
_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_CRASH = "The process that worked on it died, perhaps for lack of memory."
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_QUEUED_TASKS = 8  # on a cluster, beyond those that its workers are busy with


class Workers(Protocol):
    """Somewhere to run tasks."""

    @property
    def count(self) -> int:
        """How many tasks can run at once."""

    def map(
        self, function: Callable[[_Task], _Result], tasks: Iterable[tuple[_Key, _Task]]
    ) -> Iterator[tuple[_Key, _Result | Exception]]:
        """Yield each task's key and result as it finishes. A crash is a result too.

        Tasks are taken only as workers come free, so few are in memory at a time.
        """

    def close(self) -> None:
        """Stop what is still running."""


@contextmanager
def start_workers(n_jobs: int | None, scheduler: str | None) -> Iterator[Workers]:
    """Yield the workers that the arguments of ``realign_study`` ask for."""
    if n_jobs == 0:
        raise ValueError("n_jobs= must be 1 or more, or -1 for all cores.")
    if scheduler is None:
        count = effective_n_jobs(n_jobs)
        if n_jobs is None and count == 1:
            yield _ThisProcess()
        else:
            with closing(_LocalWorkers(count)) as workers:
                yield workers
        return
    if n_jobs is not None:
        raise ValueError("With scheduler=, n_jobs= would be ignored. Leave one out.")
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            "A scheduler needs Dask. Install it: pip install 'dask[distributed]'"
        ) from None
    with Client(scheduler, set_as_default=False) as client:
        yield _ClusterWorkers(client)


class _ThisProcess:
    count = 1

    def map(
        self, function: Callable[[_Task], _Result], tasks: Iterable[tuple[_Key, _Task]]
    ) -> Iterator[tuple[_Key, _Result | Exception]]:
        for key, task in tasks:
            yield key, function(task)

    def close(self) -> None:
        pass


class _LocalWorkers:
    """A pool for each process, since one death takes a whole pool along."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pools: dict[int, ProcessPoolExecutor] = {}
        # Only this process holds the second end, which the system closes as it dies.
        self._lifeline, self._anchor = Pipe(duplex=False)

    def map(
        self, function: Callable[[_Task], _Result], tasks: Iterable[tuple[_Key, _Task]]
    ) -> Iterator[tuple[_Key, _Result | Exception]]:
        crashed: list[tuple[_Key, _Task]] = []
        yield from self._run(function, iter(tasks), self.count, crashed)
        if self.count > 1:  # alone, a task may find the memory that it lacked
            again, crashed = iter(crashed), []
            yield from self._run(function, again, 1, crashed)
        for key, _ in crashed:
            yield key, RuntimeError(_CRASH)

    def close(self) -> None:
        self._anchor.close()
        while self._pools:
            self._pools.popitem()[1].shutdown(kill_workers=True)
        self._lifeline.close()

    def _run(
        self,
        function: Callable[[_Task], _Result],
        tasks: Iterator[tuple[_Key, _Task]],
        count: int,
        crashed: list[tuple[_Key, _Task]],
    ) -> Iterator[tuple[_Key, _Result]]:
        busy: dict[Future, tuple[int, _Key, _Task]] = {}
        while True:
            free = sorted(set(range(count)) - {slot for slot, *_ in busy.values()})
            with warnings.catch_warnings():
                # A worker that has grown is replaced between tasks, which is harmless.
                warnings.filterwarnings("ignore", "A worker stopped while some jobs")
                for slot, (key, task) in zip(free, tasks, strict=False):
                    busy[self._submit(slot, function, task)] = slot, key, task
                if not busy:
                    return
                finished = wait(busy, return_when=FIRST_COMPLETED).done
            for future in finished:
                _, key, task = busy.pop(future)
                if isinstance(future.exception(), BrokenExecutor):
                    crashed.append((key, task))
                else:
                    yield key, future.result()

    def _submit(
        self, slot: int, function: Callable[[_Task], _Result], task: _Task
    ) -> Future:
        if slot in self._pools:
            with suppress(BrokenExecutor):
                return self._pools[slot].submit(function, task)
            self._pools.pop(slot).shutdown(kill_workers=True)
        threads = str(max(cpu_count() // self.count, 1))
        self._pools[slot] = ProcessPoolExecutor(
            max_workers=1,
            initializer=_follow_parent,
            initargs=(self._lifeline,),
            env={name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
            if self.count > 1
            else None,
        )
        return self._pools[slot].submit(function, task)


class _ClusterWorkers:
    def __init__(self, client: Client) -> None:
        self._client = client

    @property
    def count(self) -> int:
        return sum(self._client.nthreads().values())

    def map(
        self, function: Callable[[_Task], _Result], tasks: Iterable[tuple[_Key, _Task]]
    ) -> Iterator[tuple[_Key, _Result | Exception]]:
        from distributed import KilledWorker, as_completed

        client, waiting = self._client, iter(tasks)
        keys: dict[object, _Key] = {}
        finished = as_completed(loop=client.loop)
        while True:
            wanted = self.count + _QUEUED_TASKS - len(keys)
            for key, task in islice(waiting, max(wanted, 0)):
                # Bound to its function, a task is not searched for graphs by Dask.
                future = client.submit(partial(function, task), pure=False)
                keys[future] = key
                finished.add(future)
            if not keys:
                return
            key = keys.pop(future := next(finished))
            try:
                yield key, future.result()
            except KilledWorker:  # Dask has retried it on other workers already
                yield key, RuntimeError(_CRASH)

    def close(self) -> None:
        self._client.close()


def _follow_parent(lifeline: Connection) -> None:
    """End this worker the moment that its parent dies, by whatever signal."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=watch, daemon=True).start()

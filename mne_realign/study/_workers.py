"""Run tasks on local cores or on a Dask cluster, and outlive a worker's death."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Protocol, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.externals.loky import ProcessPoolExecutor

if TYPE_CHECKING:
    from distributed import Client

_Key = TypeVar("_Key", bound=Hashable)
_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_CRASH = "The process that worked on it died, perhaps for lack of memory."


class Workers(Protocol):
    """Somewhere to run tasks."""

    def map(
        self, function: Callable[[_Task], _Result], tasks: Mapping[_Key, _Task]
    ) -> Iterator[tuple[_Key, _Result | Exception]]:
        """Yield each task's key and result as it finishes. A crash is a result too."""


@contextmanager
def start_workers(n_jobs: int | None, scheduler: str | None) -> Iterator[Workers]:
    """Yield the workers that the arguments of ``realign_study`` ask for."""
    if scheduler is None:
        with closing(_LocalWorkers(n_jobs)) as workers:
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


class _LocalWorkers:
    def __init__(self, n_jobs: int | None) -> None:
        if n_jobs == 0:
            raise ValueError("n_jobs= must be 1 or more, or -1 for all cores.")
        self._n_jobs = n_jobs
        self._lone_worker: ProcessPoolExecutor | None = None

    def map(
        self, function: Callable[[_Task], _Result], tasks: Mapping[_Key, _Task]
    ) -> Iterator[tuple[_Key, _Result | Exception]]:
        waiting = dict(tasks)
        # For one job, joblib would work in this process, and die with the task.
        if self._n_jobs is None or effective_n_jobs(self._n_jobs) > 1:
            calls = [delayed(_keyed)(function, *item) for item in tasks.items()]
            parallel = Parallel(self._n_jobs, return_as="generator_unordered")
            # One death takes the whole pool along. The rest then go one at a time.
            with suppress(BrokenExecutor):
                for key, result in parallel(calls):
                    del waiting[key]
                    yield key, result
        for key, task in waiting.items():
            yield key, self._run_alone(function, task)

    def close(self) -> None:
        if self._lone_worker is not None:
            self._lone_worker.shutdown(kill_workers=True)
            self._lone_worker = None

    def _run_alone(
        self, function: Callable[[_Task], _Result], task: _Task
    ) -> _Result | Exception:
        self._lone_worker = self._lone_worker or ProcessPoolExecutor(max_workers=1)
        try:
            with warnings.catch_warnings():
                # A worker that has grown is replaced between tasks, which is harmless.
                warnings.filterwarnings("ignore", "A worker stopped while some jobs")
                return self._lone_worker.submit(function, task).result()
        except BrokenExecutor:
            self.close()
            return RuntimeError(_CRASH)


class _ClusterWorkers:
    def __init__(self, client: Client) -> None:
        self._client = client

    def map(
        self, function: Callable[[_Task], _Result], tasks: Mapping[_Key, _Task]
    ) -> Iterator[tuple[_Key, _Result | Exception]]:
        from distributed import KilledWorker, as_completed

        # Bound to its function, a task is not searched for graphs and rebuilt by Dask.
        futures = {
            self._client.submit(partial(function, task), pure=False): key
            for key, task in tasks.items()
        }
        for future in as_completed(futures, loop=self._client.loop):
            try:
                yield futures[future], future.result()
            except KilledWorker:  # Dask has retried it on other workers already
                yield futures[future], RuntimeError(_CRASH)


def _keyed(
    function: Callable[[_Task], _Result], key: _Key, task: _Task
) -> tuple[_Key, _Result]:
    return key, function(task)

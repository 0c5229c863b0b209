"""Run tasks on local cores or on a Dask cluster, and outlive a worker's death."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from joblib import Parallel, delayed

# Yields each item's index and result as they finish. A crash is a result too.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[tuple[int, Any]]]

_CRASH = "The process that worked on it died, perhaps for lack of memory."


@contextmanager
def workers(n_jobs: int | None, scheduler: str | None) -> Iterator[Mapper]:
    """Yield a function that maps in parallel."""
    if scheduler is None:
        yield partial(_map_locally, n_jobs)
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            "A scheduler needs Dask. Install it: pip install 'dask[distributed]'"
        ) from None
    with Client(scheduler, set_as_default=False) as client:
        yield partial(_map_on_cluster, client)


def _numbered(function: Callable, index: int, item: Any) -> tuple[int, Any]:
    return index, function(item)


def _map_locally(
    n_jobs: int | None, function: Callable, items: Sequence
) -> Iterator[tuple[int, Any]]:
    waiting = {i: delayed(_numbered)(function, i, item) for i, item in enumerate(items)}
    try:
        for index, result in Parallel(n_jobs, return_as="generator_unordered")(
            list(waiting.values())
        ):
            del waiting[index]
            yield index, result
    except BrokenExecutor:
        # One death takes the whole pool along, so find the culprit one task at a time.
        for index, task in waiting.items():
            try:
                yield Parallel(2)([task])[0]
            except BrokenExecutor:
                yield index, RuntimeError(_CRASH)


def _map_on_cluster(
    client: Any, function: Callable, items: Sequence
) -> Iterator[tuple[int, Any]]:
    from distributed import KilledWorker, as_completed

    # Bound to its function, an item is not searched for tasks and rebuilt by Dask.
    futures = {
        client.submit(partial(function, item), pure=False): i
        for i, item in enumerate(items)
    }
    for future in as_completed(futures, loop=client.loop):
        try:
            yield futures[future], future.result()
        except KilledWorker:  # Dask has retried it on other workers already
            yield futures[future], RuntimeError(_CRASH)

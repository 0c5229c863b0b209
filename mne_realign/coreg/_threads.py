"""Run independent evaluations in threads."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import joblib

Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]
"""Like ``map``, but it returns a list."""


def make_mapper(n_jobs: int | None) -> Mapper:
    """Return a function that applies another to each item, in threads if asked."""
    count = joblib.effective_n_jobs(n_jobs)

    def run(function: Callable, items: Iterable) -> list:
        if count == 1:
            return list(map(function, items))
        parallel = joblib.Parallel(count, require="sharedmem")
        return parallel(map(joblib.delayed(function), items))

    return run

"""Runs that share a destination, which is found with few of them in memory."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import mne

from ..realignment.arrays._destination import Destination
from ..realignment.output._group import Survey, shared_destination

# A run's Info takes megabytes, so this many are replaced by their weighted mean.
_MOST_SURVEYS = 16


class Group:
    """One subject's runs, or everyone's for a grand mean."""

    def __init__(self, trust_position: bool) -> None:
        self._trust_position = trust_position
        self.surveys: list[Survey] = []

    def add(self, survey: Survey) -> None:
        """Count one more run."""
        if self.surveys and len(self.surveys) % _MOST_SURVEYS == 0:
            with suppress(ValueError):  # different arrays have no mean
                if isinstance(mean := self.resolve("mean"), mne.Info):
                    seconds = sum(each.seconds or 0 for each in self.surveys)
                    self.surveys = [Survey(mean, seconds)]
        self.surveys.append(survey)

    def resolve(self, destination: Destination) -> Destination:
        """Return the sensors and position that all the runs get."""
        return shared_destination(self.surveys, destination, self._trust_position)


def in_batches(groups: Iterable[list[int]], size: int) -> Iterator[list[int]]:
    """Join whole groups of runs into batches of at least ``size``, but for the last."""
    batch: list[int] = []
    for group in groups:
        batch += group
        if len(batch) >= size:
            yield batch
            batch = []
    if batch:
        yield batch

"""Take a study's runs through their two steps: a survey, and then the realignment.

Subjects go a few at a time, so that memory does not grow with the study.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, groupby
from pathlib import Path
from typing import TypeAlias

from mne.utils import logger

from ..realignment.arrays._destination import Destination
from ..realignment.output._group import Survey
from . import _steps
from ._heads import Group, Matcher, describe_frame
from ._record import fingerprint
from ._results import summary_lines
from ._rooms import Occasion, find_room
from ._runs import Run
from ._tasks import Done, Task
from ._workers import Workers

Ends: TypeAlias = dict[int, Done | Exception]
"""What became of each run, by its place in the study."""

_RUNS_PER_WORKER = 8  # in a batch, at whose end the workers wait for the slowest
_LEAST_WORKERS = 2  # a cluster may still be starting


class Pass:
    """One pass over a study. It notes in ``tasks`` what it learns of each run."""

    def __init__(self, tasks: list[Task], workers: Workers) -> None:
        self._tasks, self._workers = tasks, workers
        self._ends: Ends = {}
        self._rooms: dict[Path, tuple[Run, Occasion]] = {}
        self._channels: dict[tuple[str, ...], tuple[str, ...]] = {}
        self._total = sum(not task.run.is_empty_room for task in tasks)

    def run(self, destination: Destination, is_for_all: bool) -> Ends:
        """Realign all the runs, to each subject's destination or to one for all."""
        rooms, members = [], defaultdict(list)
        for index, task in enumerate(self._tasks):
            if task.run.is_empty_room:
                rooms.append(index)
            else:
                members[task.run.subject].append(index)
        for _ in self._survey(rooms):
            pass
        groups = [[*chain(*members.values())]] if is_for_all else members.values()
        for batch in _in_batches(groups, self._batch_size()):
            self._realign(self._destinations(batch, destination, is_for_all))
        return self._ends

    def _batch_size(self) -> int:
        return _RUNS_PER_WORKER * max(self._workers.count, _LEAST_WORKERS)

    def _survey(self, indices: list[int]) -> Iterator[tuple[int, Survey]]:
        """Survey the runs, and yield those that can be read, in the order given."""
        tasks = self._tasks
        for batch in _in_batches(([index] for index in indices), self._batch_size()):
            found = self._workers.map(_steps.survey, ((i, tasks[i]) for i in batch))
            results = dict(found)
            for index in batch:
                task, result = tasks[index], results.pop(index)
                if isinstance(result, Exception):
                    self._total += task.run.is_empty_room
                    self._end(index, result)
                    continue
                names = result.occasion.channels
                names = self._channels.setdefault(names, names)  # one copy for all
                occasion = replace(result.occasion, channels=names)
                if result.survey is None:
                    self._rooms[task.run.path] = task.run, occasion
                    continue
                task = replace(task, input_hash=result.input_hash)
                tasks[index] = self._with_room(task, occasion, result.warnings)
                yield index, result.survey

    def _with_room(self, task: Task, occasion: Occasion, warnings: list[str]) -> Task:
        room = find_room(task.run, occasion, self._rooms)
        if room is None and (names := occasion.named_rooms):
            warnings.append(
                f"Its sidecar names the empty room {names[0]}, which is missing or "
                "cannot be read, and so was not realigned."
            )
        return replace(task, room=room, warnings=warnings)

    def _destinations(
        self, batch: list[int], destination: Destination, is_for_all: bool
    ) -> dict[int, Destination]:
        """Give each subject's runs one head frame and one destination, or fail them."""
        options = self._tasks[0].options
        matcher = Matcher(options, is_for_all)
        groups: dict[str, Group] = defaultdict(lambda: Group(options.trust_position))
        members: dict[str, list[int]] = defaultdict(list)
        goals = {}
        for subject, surveys in groupby(self._survey(batch), self._subject_of):
            name = "" if is_for_all else subject
            with self._failing(indices := list[int]()):
                for index, survey in surveys:
                    matcher.add(index, self._tasks[index].run, survey)
                    indices.append(index)
                matched, goals[name] = matcher.finish(destination)
                for runs, restated in matched:
                    self._note_frame(runs, restated[0])
                    for survey in restated:
                        groups[name].add(survey)
                members[name] += indices
        found: dict[int, Destination] = {}
        for name, indices in members.items():
            with self._failing(indices):
                found |= dict.fromkeys(indices, groups.pop(name).resolve(goals[name]))
        return found

    def _subject_of(self, surveyed: tuple[int, Survey]) -> str:
        return self._tasks[surveyed[0]].run.subject

    def _note_frame(self, indices: list[int], survey: Survey) -> None:
        entries = describe_frame(survey.info)
        for index in indices:
            self._tasks[index] = replace(
                self._tasks[index], head_frame=survey.head_frame, coordsystem=entries
            )

    @contextmanager
    def _failing(self, indices: list[int]) -> Iterator[None]:
        """End these runs as failed if there is an error, and go on."""
        try:
            yield
        except ValueError as error:
            for index in indices:  # a traceback would keep the surveys alive
                self._end(index, ValueError(str(error)))

    def _realign(self, destinations: dict[int, Destination]) -> None:
        subjects: dict[str, list[int]] = defaultdict(list)
        for index in destinations:
            subjects[self._tasks[index].run.subject].append(index)
        for indices in subjects.values():
            if self._tasks[0].options.denoise and len(indices) > 1:
                shared = fingerprint(sorted(self._tasks[i].input_hash for i in indices))
                for index in indices:
                    self._tasks[index] = replace(self._tasks[index], filter_hash=shared)

        def placed(index: int) -> Task:
            return replace(self._tasks[index], destination=destinations[index])

        unfiltered: dict[str, list[int]] = defaultdict(list)
        for index in self._try((index, placed(index)) for index in destinations):
            unfiltered[self._tasks[index].run.subject].append(index)
        for batch in _in_batches(unfiltered.values(), self._batch_size()):
            names = dict.fromkeys(self._tasks[index].run.subject for index in batch)
            runs = ((name, [*map(placed, subjects[name])]) for name in names)
            ready = []
            for name, options in self._workers.map(_steps.learn_filter, runs):
                for index in unfiltered[name]:
                    if isinstance(options, Exception):
                        self._end(index, options)
                    else:
                        task = replace(placed(index), filter_options=options)
                        ready.append((index, task))
            self._try(ready)

    def _try(self, tasks: Iterable[tuple[int, Task]]) -> list[int]:
        """Realign runs, and return those that wait for their subject's filter."""
        waiting = []
        for index, end in self._workers.map(_steps.realign, tasks):
            if end is None:
                waiting.append(index)
            else:
                self._end(index, end)
        return waiting

    def _end(self, index: int, end: Done | Exception) -> None:
        self._ends[index] = end
        lines = summary_lines(self._tasks[index], end)
        logger.info(f"[{len(self._ends)}/{self._total}] " + "\n".join(lines))


def _in_batches(groups: Iterable[list[int]], size: int) -> Iterator[list[int]]:
    """Join whole groups of runs into batches of at least ``size``, but for the last."""
    batch: list[int] = []
    for group in groups:
        batch += group
        if len(batch) >= size:
            yield batch
            batch = []
    if batch:
        yield batch

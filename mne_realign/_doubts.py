"""Warnings that the result may be wrong, and their way to a run's verdict.

``doubt`` warns, and also tells all who are listening, at any level of logging. An
operator keeps the doubts that arose while it was made, and the commands keep those of
a whole run among its warnings. Each makes the verdict "check" at best.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, Self, TypeVar

from ._mne import warn

_LISTENERS: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())
_Arguments = ParamSpec("_Arguments")
_Operator = TypeVar("_Operator")


class Doubt(str):
    """The text of such a warning. ``topic`` names its line in the quality record."""

    topic: str

    def __new__(cls, text: str, topic: str = "Warning") -> Self:
        self = super().__new__(cls, " ".join(text.split()))
        self.topic = topic
        return self


def doubt(topic: str, message: str) -> None:
    """Warn that the result may be wrong. The message gives the cause and the remedy."""
    warn(message)
    for kept in _LISTENERS.get():
        _add(kept, Doubt(message, topic))


@contextmanager
def collect_doubts(kept: list[str]) -> Iterator[None]:
    """Add each doubt to a list of warnings, in place of its plain text."""
    token = _LISTENERS.set((*_LISTENERS.get(), kept))
    try:
        yield
    finally:
        _LISTENERS.reset(token)


def keep_doubts(op: object, messages: Iterable[str]) -> None:
    """Store the doubts among some warnings in a still or a moving operator."""
    still: Any = getattr(op, "mean", op)
    for message in messages:
        if isinstance(message, Doubt):
            _add(still.summary.doubts, message)


def keeps_doubts(
    make: Callable[_Arguments, _Operator],
) -> Callable[_Arguments, _Operator]:
    """Decorate a function that makes an operator, to store the doubts that arise."""

    @wraps(make)
    def make_and_keep(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Operator:
        found: list[str] = []
        with collect_doubts(found):
            op = make(*args, **kwargs)
        keep_doubts(op, found)
        return op

    return make_and_keep


def _add(kept: list[str], new: Doubt) -> None:
    if new in kept:
        kept[kept.index(new)] = new
    else:
        kept.append(new)

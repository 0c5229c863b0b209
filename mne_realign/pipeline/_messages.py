"""Sort what is said during a run: warnings for the user, and chatter for the log."""

import logging
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import mne
from mne.utils import logger

from .._doubts import collect_doubts

# Only remarks that are known to be harmless go to the log. A reader's other warnings
# may be the only sign of a truncated file or of unprocessed MaxShield data.
_CHATTER = re.compile(
    r"This filename .* does not conform"
    r"|Did not find any \S+ associated with"
    r"|participants\.tsv file not found"
    r"|Subject .* is not listed in participants"
    r"|Unable to map the following column"
    r"|TSV file is empty"
    r"|No BIDS -> MNE mapping found"
    r"|Input info has 'meas_date' set to None"
    r"|(invalid value|divide by zero|overflow) encountered in"
    r"|More than \d+ figures have been opened"
)
_SECONDS_BETWEEN_LINES = 5.0


@contextmanager
def collect_warnings(kept: list[str]) -> Iterator[None]:
    """Add each new warning to ``kept`` and let it through, but only log chatter."""
    show_outside = warnings.showwarning

    def sort(
        message: Warning | str, category: type[Warning], *where: object, **_: object
    ) -> None:
        text = " ".join(str(message).partition("The search strings were")[0].split())
        if not issubclass(category, RuntimeWarning) or _CHATTER.match(text):
            logger.info(f"{category.__name__}: {text}")
        elif text not in kept:
            kept.append(text)
            show_outside(text, category, *where)  # type: ignore[arg-type]

    # MNE gives no warnings at all while its log is quieter than this.
    level = min(logger.getEffectiveLevel(), logging.WARNING)
    with warnings.catch_warnings(), mne.use_log_level(level), collect_doubts(kept):
        warnings.simplefilter("always", RuntimeWarning)
        warnings.showwarning = sort
        yield


@contextmanager
def warnings_held_back() -> Iterator[None]:
    """Hide all warnings. The caller collects them, and shows them later."""
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda *_, **__: None
        yield


class Progress:
    """Shows how much of a recording has been written.

    On a terminal one line is kept up to date. Elsewhere, as in a cluster's log, a line
    is added every few seconds.
    """

    def __init__(self, label: str, total: int) -> None:
        self._label, self._total, self._done = label, total, 0
        self._on_terminal = sys.stderr.isatty()
        self._shown_at = time.monotonic()

    def add(self, count: int) -> None:
        """Note that more samples are done."""
        self._done += count
        text = f"  {self._label}: {min(100 * self._done // self._total, 100)} %"
        if self._on_terminal:
            print(f"\x1b[K{text}", end="\r", file=sys.stderr, flush=True)
        elif time.monotonic() - self._shown_at >= _SECONDS_BETWEEN_LINES:
            print(text, file=sys.stderr, flush=True)
            self._shown_at = time.monotonic()

    def close(self) -> None:
        """Clear the terminal's line."""
        if self._on_terminal:
            print("\x1b[K", end="", file=sys.stderr, flush=True)

"""Match channel names across the spellings of different programs."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

_CTF_SUFFIX = re.compile(r"(?<=\w)-\d+$")


def find_names(wanted: Sequence[str], available: Sequence[str]) -> np.ndarray:
    """Return the index of each wanted name among those available, or -1.

    An exact match wins. Failing that, spaces, case and CTF's serial suffix are ignored,
    unless that leaves two channels with one name.
    """
    exact = {name: index for index, name in enumerate(available)}
    if all(name in exact for name in wanted):
        return np.array([exact[name] for name in wanted], int)
    keys = [_plain(name) for name in wanted]
    counts = Counter(keys)
    loose: dict[str, int] = {}
    for index, name in enumerate(available):
        key = _plain(name)
        loose[key] = -1 if key in loose or counts[key] > 1 else index
    pairs = zip(wanted, keys, strict=True)
    return np.array([exact.get(name, loose.get(key, -1)) for name, key in pairs], int)


def require_names(
    wanted: Sequence[str], available: Sequence[str], where: str
) -> np.ndarray:
    """Return the index of each wanted name, all of which must be found."""
    found = find_names(wanted, available)
    if (found < 0).any():
        missing = [name for name, row in zip(wanted, found, strict=True) if row < 0]
        raise ValueError(f"Missing from {where}: {list_names(missing)}.")
    return found


def list_names(names: Sequence[str], most: int = 5) -> str:
    """List names briefly enough for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _plain(name: str) -> str:
    return _CTF_SUFFIX.sub("", name.strip()).replace(" ", "").upper()

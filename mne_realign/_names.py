"""The one rule by which channel names match, whoever spelled them.

An exact match wins. Failing that, spaces, case and CTF's serial number (the -2908 of
MLC11-2908) are ignored, unless that leaves two channels with one name.
"""

import difflib
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

# Narrow, so that EEG-001 is not taken for EEG-002, nor the bipolar A1-2 for A1-3.
_CTF_SERIAL = re.compile(r"^([A-Z]+\d+)-\d{3,}$")


def find_names(wanted: Sequence[str], available: Sequence[str]) -> "np.ndarray":
    """Return the index of each wanted name among those available, or -1."""
    import numpy as np  # here, since --help imports this module

    exact = {name: index for index, name in enumerate(available)}
    if all(name in exact for name in wanted):
        return np.array([exact[name] for name in wanted], int)
    counts = Counter(map(_key, set(wanted)))
    loose: dict[str, int] = {}
    for index, name in enumerate(available):
        key = _key(name)
        loose[key] = -1 if key in loose or counts[key] > 1 else index
    return np.array([exact.get(n, loose.get(_key(n), -1)) for n in wanted], int)


def require_names(
    wanted: Sequence[str], available: Sequence[str], where: str
) -> "np.ndarray":
    """Return the index of each wanted name, all of which must be found."""
    found = find_names(wanted, available)
    if (found < 0).any():
        missing = [name for name, row in zip(wanted, found, strict=True) if row < 0]
        raise ValueError(f"Missing from {where}: {list_names(missing)}.")
    return found


def find_name(word: str, available: Sequence[str]) -> str | None:
    """Return the channel that a word names, if there is one."""
    if word in available:
        return word
    [index] = find_names([word], available)
    return available[index] if index >= 0 else None


def respell(names: Iterable[str], available: Sequence[str]) -> list[str]:
    """Spell names as ``available`` does. Those that it lacks stay as they are."""
    names = list(names)
    pairs = zip(names, find_names(names, available), strict=True)
    return [available[index] if index >= 0 else name for name, index in pairs]


def unknown_channel(word: str, available: Sequence[str]) -> str:
    """Say that there is no such channel, and which one is nearest."""
    key = _key(word[:80])
    if len(alike := [name for name in available if _key(name) == key]) > 1:
        return f"{word!r} could be any of {list_names(alike)}. Spell it exactly."
    by_key = {_key(name): name for name in available}
    nearest = difflib.get_close_matches(key, by_key, n=1, cutoff=0)
    hint = f" The nearest is {by_key[nearest[0]]!r}." if nearest else ""
    return f"there is no channel {word[:80]!r}.{hint}"


def list_names(names: Sequence[str], most: int = 5) -> str:
    """List names briefly enough for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _key(name: str) -> str:
    return _CTF_SERIAL.sub(r"\1", "".join(name.upper().split()))

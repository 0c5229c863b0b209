"""Read the new names and kinds of channels, and check them against a recording."""

from collections import Counter
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

from mne.io.constants import FIFF

from ...._names import unknown_channel
from ....io._files import PathLike
from ....io._text import (
    MAX_LIST_BYTES,
    find_channel,
    read_lines,
    unquote,
)
from ....io.fif._channels import Channel
from .._editing import is_path

MAX_NAME_LENGTH = 255

_KINDS = {
    "MEG": FIFF.FIFFV_MEG_CH,
    "MCG": FIFF.FIFFV_MCG_CH,
    "EEG": FIFF.FIFFV_EEG_CH,
    "EOG": FIFF.FIFFV_EOG_CH,
    "EMG": FIFF.FIFFV_EMG_CH,
    "ECG": FIFF.FIFFV_ECG_CH,
    "MISC": FIFF.FIFFV_MISC_CH,
    "STIM": FIFF.FIFFV_STIM_CH,
}
_MAGNETIC_UNITS = FIFF.FIFF_UNIT_T, FIFF.FIFF_UNIT_T_M


class Alias(NamedTuple):
    """A channel's new name and, if given, kind, with where they were stated."""

    old: str
    new: str
    kind: int | None
    origin: str

    def error(self, message: str) -> ValueError:
        """Make an error that points to this entry."""
        return ValueError(f"{self.origin}: {message}")


def read_aliases(alias: Mapping[str, object] | PathLike, revert: bool) -> list[Alias]:
    """Read an alias file, or a mapping from old names to new."""
    entries: list[tuple[Any, str]] = []
    if is_path(alias):
        for line in read_lines(alias, max_bytes=MAX_LIST_BYTES, names=True):
            fields = [unquote(word) for word in _unquote_row(line.text).split(":")]
            entries.append((fields, f"{line.path}, line {line.number}"))
    elif isinstance(alias, Mapping):
        for old, new in alias.items():
            rest = new if isinstance(new, tuple | list) else [new]
            entries.append(([old, *rest], f"alias[{old!r}]"))
    else:
        raise TypeError(f"alias must be a dict or a path, not {type(alias).__name__}.")

    if is_path(alias) and not entries:
        raise ValueError(f"{alias} lists no channels. Is it the right file?")
    aliases = []
    for fields, origin in entries:
        names = fields[:2]
        if len(fields) not in (2, 3) or not all(
            isinstance(n, str) and n for n in names
        ):
            raise ValueError(
                f"{origin}: expected an old name, a new name and perhaps a kind, as in "
                "'EEG 061:VEOG:202'."
            )
        old, new = reversed(names) if revert else names
        kind = _kind(fields[2], origin) if fields[2:] not in ([], [""]) else None
        aliases.append(Alias(old, new, kind, origin))
    return aliases


def _unquote_row(text: str) -> str:
    """Remove the quotes that a spreadsheet puts around a whole row."""
    inner = unquote(text)
    return text if text[0] in inner else inner


def match_aliases(aliases: list[Alias], chs: list[Channel]) -> dict[str, Alias]:
    """Return the entries by the exact name of their channel, if all can be applied."""
    names = [ch["ch_name"] for ch in chs]
    matched: dict[str, Alias] = {}
    for alias in aliases:
        if (old := find_channel(alias.old, names)) is None:
            raise alias.error(unknown_channel(alias.old, names))
        if names.count(old) > 1:
            raise alias.error(f"several channels are called {old!r}.")
        if matched.setdefault(old, alias)[1:3] != alias[1:3]:
            raise alias.error(f"{old!r} was given another name or kind before.")
        if alias.new != old:
            _check_name(alias)
        _check_kind(alias, chs[names.index(old)])
    uses = Counter(matched[name].new if name in matched else name for name in names)
    for alias in reversed(matched.values()):
        if uses[alias.new] > 1:
            raise alias.error(f"two channels would be called {alias.new!r}.")
    return matched


def kind_name(kind: int) -> str:
    """Name a kind of channel."""
    return next((name for name in _KINDS if _KINDS[name] == kind), f"kind {kind:d}")


def _kind(word: object, origin: str) -> int:
    key = str(int(word)) if isinstance(word, Integral) else str(word).upper()
    for name, kind in _KINDS.items():
        if key in (name, f"{kind:d}"):
            return kind
    choices = ", ".join(f"{kind:d} ({name})" for name, kind in _KINDS.items())
    raise ValueError(f"{origin}: the kind must be one of {choices}, not {key[:40]!r}.")


def _check_name(alias: Alias) -> None:
    name = alias.new
    if len(name) > MAX_NAME_LENGTH:
        raise alias.error(f"a name may have at most {MAX_NAME_LENGTH} characters.")
    if not (name.isascii() and name.isprintable()) or ":" in name:
        raise alias.error(
            f"a FIF file cannot store the name {name!r}. Use ASCII, without colons."
        )


def _check_kind(alias: Alias, ch: Channel) -> None:
    if alias.kind is None or alias.kind == ch["kind"]:
        return
    is_magnetic = ch["unit"] in _MAGNETIC_UNITS
    if (alias.kind == FIFF.FIFFV_EEG_CH and is_magnetic) or (
        alias.kind in (FIFF.FIFFV_MEG_CH, FIFF.FIFFV_MCG_CH) and not is_magnetic
    ):
        raise alias.error(
            f"{ch['ch_name']!r} is {'' if is_magnetic else 'not '}a magnetic sensor, "
            f"so as {kind_name(alias.kind)} it would corrupt source estimates. To set "
            "it aside, make it 502 (MISC)."
        )

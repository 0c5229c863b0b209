"""Choose channels as FieldTrip's ``cfg.channel`` does."""

from fnmatch import fnmatchcase

import mne
from mne.io.constants import FIFF

from .._names import find_names
from ..sensors._grad import Grad

# The kinds that a word stands for, in FieldTrip's and in MNE's terms.
_KINDS = {
    **dict.fromkeys(("all", "MEG", "meg"), ("megmag", "meggrad", "megplanar")),
    "MEGMAG": ("megmag",),
    "MEGGRAD": ("meggrad", "megplanar"),
    "MEGPLANAR": ("megplanar",),
    "mag": ("megmag", "meggrad"),
    "grad": ("megplanar",),
}
_GRADIOMETERS = {
    number
    for name, number in FIFF.items()
    if name.startswith("FIFFV_COIL_") and "_GRAD" in name
}


class ChannelPatterns(tuple[str, ...]):
    """Names, wildcards and kinds of channel. One that starts with "-" is left out.

    The commands pass these as ``picks``, to be expanded for each recording.
    """

    def expand(self, sensors: Grad | mne.Info) -> list[str]:
        """Return the MEG channels that are meant. Exclusions alone start from all."""
        kinds = _channel_kinds(sensors)
        wanted = [word for word in self if not word.startswith("-")] or ["all"]
        unwanted = {
            name for word in self if word[:1] == "-" for name in _match(word[1:], kinds)
        }
        names = dict.fromkeys(name for word in wanted for name in _match(word, kinds))
        picks = [n for n in names if n not in unwanted and kinds[n] in _KINDS["all"]]
        if not picks:
            raise ValueError(
                f"--channel {' '.join(self)} leaves no MEG channel to fit."
            )
        return picks


def meg_kind(kind: str, coil_type: int) -> str:
    """Tell axial gradiometers from magnetometers, both of which MNE calls "mag"."""
    if kind not in ("mag", "ref_meg"):
        return "megplanar" if kind == "grad" else kind
    is_axial = coil_type & 0xFFFF in _GRADIOMETERS  # the upper half is CTF's grade
    return ("meg" if kind == "mag" else "ref") + ("grad" if is_axial else "mag")


def _channel_kinds(sensors: Grad | mne.Info) -> dict[str, str]:
    if isinstance(sensors, Grad):
        return dict(zip(sensors.label, sensors.chantype, strict=True))
    return {
        ch["ch_name"]: meg_kind(kind, ch["coil_type"])
        for ch, kind in zip(sensors["chs"], sensors.get_channel_types(), strict=True)
    }


def _match(word: str, kinds: dict[str, str]) -> list[str]:
    names = list(kinds)
    named = find_names([word], names)[0]
    found = [
        name
        for row, name in enumerate(names)
        if row == named
        or fnmatchcase(name.replace(" ", ""), word.replace(" ", ""))
        or kinds[name] in _KINDS.get(word, ())
        or (word == "MEGREF" and kinds[name].startswith("ref"))
    ]
    if not found:
        example = next((n for n in names if kinds[n] in _KINDS["all"]), names[0])
        raise ValueError(
            f"--channel {word} matches no channel. They are named like {example}."
        )
    return found

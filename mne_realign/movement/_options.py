"""The options of every function and command that follows a moving head."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias, get_args

from .._options import Flag, OptionSet, option

Interp: TypeAlias = Literal["hann", "linear", "zero"]
Limit: TypeAlias = float | Literal["auto"] | None
Offsets: TypeAlias = Literal["auto", "hold", "move"]

LOCALISERS = ("chpi", "ctf", "kit")
"""The words for ``head_pos`` that have MNE find the head in the recording itself."""

# The unit of each limit that must be positive.
_UNITS = {
    "max_distance": "metres",
    "dist_limit": "metres",
    "max_gap": "seconds",
    "translation_velocity_limit": "metres per second",
    "rotation_velocity_limit": "degrees per second",
    "outlier_limit": "metres",
}


@dataclass(frozen=True, kw_only=True)
class Tracking(OptionSet):
    """How a table of head positions is followed."""

    interp: Interp = option(
        "hann",
        '"hann" | "linear" | "zero"',
        'With ``head_pos``: the cross-fade from one position to the next. ``"zero"`` '
        "holds each until the next, as in MNE.",
        Flag("the cross-fade between head positions", choices=get_args(Interp)),
    )
    max_distance: float = option(
        0.025,
        "float",
        "With ``head_pos``: stretches further than this from the destination, in "
        "metres, are marked as bad.",
        Flag("mark head positions past this as bad (25)", "mm"),
    )
    gof_limit: Limit = option(
        "auto",
        'float | "auto" | None',
        "With ``head_pos``: the least goodness of fit of a usable position, or None "
        'for no limit. ``"auto"`` is MNE\'s 0.98, or 0.95 if most of a table needs it.',
        Flag("the least goodness of a head position (0.98; 0 for any)", "number", "G"),
    )
    dist_limit: Limit = option(
        "auto",
        'float | "auto" | None',
        "With ``head_pos``: the largest error of a usable position, in metres, or None "
        'for no limit. ``"auto"`` is MNE\'s 0.005, or 0.01 if most rows need it.',
        Flag("the largest error of a head position (5; inf for any)", "mm"),
    )
    max_gap: Limit = option(
        "auto",
        'float | "auto" | None',
        "With ``head_pos``: after this many seconds without a row, the head counts as "
        "lost. None says that rows come only when the head moves. "
        '``"auto"`` is None for CTF, and otherwise follows the table\'s own pace.',
        Flag(
            "seconds without a position until the head counts as lost (inf: it is "
            "still)",
            "number",
            "SECONDS",
        ),
    )
    translation_velocity_limit: float | None = option(
        0.05,
        "float | None",
        "With ``head_pos``: faster movement, in m/s, is marked as bad, as by "
        ":func:`mne.preprocessing.annotate_movement`. None marks nothing.",
        Flag("mark faster movement as bad (50 mm/s; inf for none)", "mm", "MM/S"),
    )
    rotation_velocity_limit: float | None = option(
        30.0,
        "float | None",
        "With ``head_pos``: the same for turns, in degrees per second.",
        Flag("mark faster turns as bad (30; inf for none)", "number", "DEG/S"),
    )
    outlier_limit: float | None = option(
        0.005,
        "float | None",
        "With ``head_pos``: a lone position this far from both its neighbours, in "
        "metres, is left out and marked as bad. None keeps all.",
        Flag("leave out lone positions that jump this far (5; inf for none)", "mm"),
    )
    per_trial: bool | None = option(
        None,
        "bool | None",
        "With ``head_pos`` and Epochs: whether the table has one row for each trial, "
        "in their order. By default it has if its times are those of the trials.",
        Flag("the head positions are one for each trial, in order", "switch"),
    )
    trust_times: bool = option(
        False,
        "bool",
        "With ``head_pos``: whether to take the data's times as the table's, even if "
        "the data look as though they were joined from pieces.",
        Flag("the head positions are on the joined data's clock", "switch"),
    )
    keep_chpi: bool = option(
        False,
        "bool",
        "With ``head_pos``: whether to leave the signals of the head's coils in a Raw. "
        "By default :func:`mne.chpi.filter_chpi` removes any that there are.",
        Flag("leave the head coils' signals in the data", "switch"),
    )
    offsets: Offsets = option(
        "auto",
        '"auto" | "hold" | "move"',
        "With ``head_pos``: whether the channels' steady levels are the sensors' own "
        "and are held still, or are a field that moves with the head. "
        '``"auto"`` takes whichever leaves the output steadier.',
        Flag(
            "hold the channels' steady levels, or move them with the head",
            choices=get_args(Offsets),
        ),
    )
    add_positions: bool = option(
        False,
        "bool",
        "With ``head_pos``: whether a Raw gains the nine position channels of "
        "``maxwell_filter``, and Epochs gain each trial's position in ``metadata``.",
        Flag("add the head positions as channels, or as trials' metadata", "switch"),
    )

    def __post_init__(self) -> None:
        for name, words in (("interp", Interp), ("offsets", Offsets)):
            if getattr(self, name) not in get_args(words):
                raise ValueError(
                    f"{name}= must be one of {', '.join(map(repr, get_args(words)))}, "
                    f"got {getattr(self, name)!r}."
                )
        for name, value in self.changed().items():
            number = isinstance(value, Real)
            if value is None and name != "max_distance":
                continue
            if name == "gof_limit" and not (number and 0 <= getattr(self, name) <= 1):
                raise ValueError(f"gof_limit= must lie between 0 and 1, got {value!r}.")
            if name in _UNITS and not (number and getattr(self, name) > 0):
                raise ValueError(
                    f"{name}= must be in {_UNITS[name]} and positive, got {value!r}."
                )

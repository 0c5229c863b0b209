"""The options of every function and command that follows a moving head."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from .._options import Flag, OptionSet, option

Interp: TypeAlias = Literal["hann", "linear"]

_FADES = ("hann", "linear")


@dataclass(frozen=True, kw_only=True)
class Tracking(OptionSet):
    """How a table of head positions is followed."""

    interp: Interp = option(
        "hann",
        '"hann" | "linear"',
        "With ``head_pos``: the cross-fade from one position to the next.",
        Flag("the cross-fade between head positions", choices=_FADES),
    )
    max_distance: float = option(
        0.025,
        "float",
        "With ``head_pos``: stretches further than this from the destination, in "
        "metres, are marked as bad.",
        Flag("mark head positions past this as bad (25)", "mm"),
    )

    def __post_init__(self) -> None:
        if self.interp not in _FADES:
            raise ValueError(
                f"interp must be {' or '.join(map(repr, _FADES))}, got {self.interp!r}."
            )
        if not self.max_distance > 0:
            raise ValueError(
                f"max_distance must be in metres and positive, got {self.max_distance}."
            )

"""Tell recordings apart, and refuse those that a table no longer describes."""

from dataclasses import dataclass
from typing import Self

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._doubts import doubt
from ...io._kinds import PROGRAM
from ...realignment.arrays._placeholders import is_placeholder
from ._trajectory import displacements

_COMPENSATING = (FIFF.FIFFV_SSS_JOB_MOVEC_FIT, FIFF.FIFFV_SSS_JOB_MOVEC_QUA)
_SAME_PLACE = 1e-4  # metres; FIF's single precision is well within it
# The table's nearest row to dev_head_t: further than the first, SSS has moved the data,
# and further than the second, they are not of one run.
_MOVED_BY_SSS, _FOREIGN = 0.005, 0.02


@dataclass(frozen=True, eq=False)
class Stamp:
    """What tells one recording from another."""

    date: float | None
    position: np.ndarray | None  # None for the placeholders that empty rooms have

    @classmethod
    def of(cls, info: mne.Info) -> Self:
        """Read a recording's stamp."""
        date = info["meas_date"]
        return cls(None if date is None else date.timestamp(), measured_position(info))

    def same_position(self, other: Self) -> bool:
        """Tell whether both began at one head position, or both without any."""
        if self.position is None or other.position is None:
            return self.position is other.position
        return bool(displacements(self.position, other.position) < _SAME_PLACE)

    def matches(self, other: Self) -> bool:
        """Tell whether both can be of one recording."""
        if self.date is None or other.date is None:
            return self.same_position(other)
        return self.same_position(other) and abs(self.date - other.date) < 1e-3


def measured_position(info: mne.Info) -> np.ndarray | None:
    """Return a copy of dev_head_t, unless it is absent or a reader's placeholder."""
    trans = info["dev_head_t"]
    return None if trans is None or is_placeholder(info) else trans["trans"].copy()


def check_first_pass(info: mne.Info) -> None:
    """Refuse data that are no longer where the sensors recorded them."""
    history = info["proc_history"]
    if any(str(record.get("creator")).startswith(PROGRAM) for record in history):
        _refuse("realigned")
    jobs = [record["max_info"]["sss_info"].get("job") for record in _sss(info)]
    has_positions = any(ch["kind"] == FIFF.FIFFV_QUAT_1 for ch in info["chs"])
    if any(job in _COMPENSATING or has_positions for job in jobs):
        _refuse("compensated for movement by Maxwell filtering")


def check_frame(info: mne.Info, positions: np.ndarray) -> None:
    """Compare a table with the position at which the recording says that it began."""
    own = measured_position(info)
    nearest = 0 if own is None else displacements(positions, own).min()
    if own is not None and _sss(info):
        fitted = [result.get("coord_trans") for result in info["hpi_results"]]
        away = [displacements(own, t["trans"]) for t in fitted if t is not None]
        # A table that begins at dev_head_t overrules the first fit.
        unmoved = min(away) < _SAME_PLACE if away else nearest < _MOVED_BY_SSS
        if not unmoved and displacements(positions[0], own) > _SAME_PLACE:
            _refuse("moved by Maxwell filtering")
    if nearest > _FOREIGN:
        doubt(
            "Head positions",
            f"No position in head_pos is within {1e3 * nearest:.0f} mm of the "
            "recording's dev_head_t. Check that the table is this run's, and goes from "
            "device to head.",
        )


def doubt_compensation(info: mne.Info, source: mne.Info | None = None) -> None:
    """Ask about MNE's Maxwell filtering, unless the operator's ``source`` had it."""
    ours, theirs = (
        any("mne-python" in str(record.get("creator")) for record in records)
        for records in (_sss(info), _sss(source) if source else [])
    )
    if ours and not theirs:
        doubt(
            "Compensation",
            "MNE's maxwell_filter leaves no record of movement compensation but its "
            "position channels, which these data lack. If it was given head_pos, do "
            "not follow the head again: that doubles the error.",
        )


def _sss(info: mne.Info) -> list[dict]:
    """Return the records of Maxwell filtering that rebuilt the channels."""
    idle = [FIFF[f"FIFFV_SSS_JOB_{job}"] for job in ("NOTHING", "CTC", "HEAD_POS")]
    return [
        record
        for record in info["proc_history"]
        if record["max_info"].get("sss_info", {}).get("job", 0) not in idle
    ]


def _refuse(done: str) -> None:
    raise ValueError(
        f"These data have been {done} already, so the head's positions no longer "
        "describe them. Start from the original recording, or realign these without "
        "head_pos=."
    )

"""The change from a recording's head frame into a common one, and what it does."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from ...._typing import TransformLike
from ._fit import brain_distance

MatchHeads: TypeAlias = bool | Literal["auto"] | Sequence[TransformLike | np.ndarray]
"""Whether to match digitisations, or a transform from each to a common space."""

MAX_ERROR = 0.003  # metres; a match that is less certain is to be checked
_HEAD = FIFF.FIFFV_COORD_HEAD
# How many positions a channel's ``loc`` begins with: a reference, or two optodes.
_POSITIONS = {FIFF.FIFFV_EEG_CH: 2, FIFF.FIFFV_FNIRS_CH: 3}


def _no_points() -> np.ndarray:
    return np.empty((0, 3))


@dataclass(frozen=True, eq=False, kw_only=True)
class HeadFrame:
    """How a recording's own head frame lies in that of another, the owner.

    Without arguments, it is a frame that stays and has nothing to report.
    """

    change: np.ndarray = field(default_factory=lambda: np.eye(4))  # own to common
    error: float = np.nan  # its standard error in metres, if it was fitted
    summary: str = ""  # for the log and the quality record
    doubt: str = ""  # why the result is to be checked, with the remedy
    fiducials: np.ndarray | None = None  # the owner's, which define the common frame
    # For pictures: both scalps, each in its own frame.
    points: np.ndarray = field(default_factory=_no_points)
    owner_points: np.ndarray = field(default_factory=_no_points)
    # The same change for bem, trans and headshape, which are the first recording's.
    model_change: np.ndarray = field(default_factory=lambda: np.eye(4))

    @property
    def moves(self) -> bool:
        """Whether the common frame is another than the recording's own."""
        return not np.array_equal(self.change, np.eye(4))

    @property
    def distance(self) -> float:
        """How far the frames are apart, as an RMS over the brain's surface."""
        return brain_distance(self.change)

    def restate(self, info: mne.Info) -> mne.Info:
        """Describe a recording in the common frame: the Info itself, or a copy."""
        if not self.moves:
            return info
        info = info.copy()
        results = info["hpi_results"]
        transforms = [info["dev_head_t"], info["ctf_head_t"]]
        for transform in transforms + [one.get("coord_trans") for one in results]:
            if transform is not None and transform["to"] == _HEAD:
                transform["trans"] = self.change @ transform["trans"]
        self._move_digitisation(info["dig"] or [])
        for ch in info["chs"]:
            self._move_channel(ch)
        for record in info["proc_history"]:
            sss = record.get("max_info", {}).get("sss_info", {})
            if sss.get("frame") == _HEAD and "origin" in sss:
                sss["origin"] = self._moved(sss["origin"])
        return info

    def _move_digitisation(self, dig: list[dict]) -> None:
        """Move the points, and put the owner's fiducials in place of the session's.

        Whatever derives the frame from them, as MNE-BIDS does, then finds this one.
        """
        points = [point for point in dig if point["coord_frame"] == _HEAD]
        moved = self._moved(np.array([point["r"] for point in points]).reshape(-1, 3))
        for point, place in zip(points, moved, strict=True):
            is_fiducial = point["kind"] == FIFF.FIFFV_POINT_CARDINAL
            if is_fiducial and self.fiducials is not None and 1 <= point["ident"] <= 3:
                point["r"] = self.fiducials[point["ident"] - 1].copy()
            else:
                point["r"] = place

    def _move_channel(self, ch: dict) -> None:
        """Move an electrode or optode. MEG sensors follow ``dev_head_t``."""
        is_meg = ch["kind"] in (FIFF.FIFFV_MEG_CH, FIFF.FIFFV_REF_MEG_CH)
        if not is_meg and ch["coord_frame"] == _HEAD:
            count = _POSITIONS.get(ch["kind"], 1)
            places = ch["loc"][: 3 * count].reshape(count, 3)
            ch["loc"][: 3 * count] = self._moved(places).ravel()

    def _moved(self, points: np.ndarray) -> np.ndarray:
        """Apply the change, but not to zeros and NaN, which stand for no position."""
        known = np.isfinite(points).all(axis=-1) & np.any(points, axis=-1)
        return np.where(
            known[..., np.newaxis], apply_trans(self.change, points), points
        )

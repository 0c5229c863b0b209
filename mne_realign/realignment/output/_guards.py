"""Refuse data that an operator was not made for."""

import mne
import numpy as np
from mne.transforms import apply_trans

from ..._doubts import doubt
from ..._geometry import HEAD_CENTER, match_points
from ..._mne import check_option
from ..._names import find_names
from ..._typing import OnMismatch
from ...sensors._info import places_of
from .._records import Operator
from ..arrays._arrays import SAME_ARRAY
from ..arrays._placeholders import is_placeholder, is_worn

# In metres, and in radians for normals. FIF's rounding is a thousand times smaller.
_SAME_POSITION = 1e-4
_SAME_NORMAL = 2e-3


def check_position(op: Operator, info: mne.Info, on_mismatch: OnMismatch) -> None:
    """Refuse data from another head position, session or sensor array."""
    if op.inputs.position is None:
        return
    found, expected = _sensors_of_both(op, info)
    measured = not is_placeholder(info)  # an empty room has no position to compare
    if measured and is_worn(info) and len(found):
        position = info["dev_head_t"]["trans"]
        shifts = apply_trans(position, found[:, :3]) - expected[:, :3]
        turns = apply_trans(position, found[:, 3:], move=False) - expected[:, 3:]
        shift, turn = (np.linalg.norm(x, axis=1).max() for x in (shifts, turns))
        if shift > _SAME_POSITION or turn > _SAME_NORMAL:
            mismatch(
                f"These data's sensors are up to {1e3 * shift:.1f} mm and "
                f"{np.degrees(2 * np.arcsin(min(turn / 2, 1))):.0f} degrees from the "
                "source's, so they come from another session or are realigned already",
                on_mismatch,
            )
    elif len(found) > 3 and not _have_one_shape(found[:, :3], expected[:, :3]):
        mismatch(
            "These data come from another sensor array than the source, though their "
            "channels have the same names",
            on_mismatch,
        )
    elif measured:
        position = info["dev_head_t"]["trans"]
        if not np.allclose(position, op.inputs.position, atol=_SAME_POSITION):
            motion = position @ np.linalg.inv(op.inputs.position)
            offset = np.linalg.norm(apply_trans(motion, HEAD_CENTER) - HEAD_CENTER)
            mismatch(
                f"These data's head position is {1e3 * offset:.1f} mm from the "
                "source's, so they come from another run or are realigned already",
                on_mismatch,
            )


def mismatch(message: str, on_mismatch: OnMismatch) -> None:
    """Raise, warn or keep silent, as the user asked."""
    check_option("on_mismatch", on_mismatch, ("raise", "warn", "ignore"))
    if on_mismatch == "raise":
        raise ValueError(
            f"{message}. Make the operator from these data, without source=. For an "
            "empty room, call the operator's apply with on_mismatch='ignore'."
        )
    if on_mismatch == "warn":
        doubt("Operator", f"{message}.")


def _sensors_of_both(op: Operator, info: mne.Info) -> tuple[np.ndarray, np.ndarray]:
    """Return the usable sensors' places and normals: the data's, and the source's."""
    if op.inputs.locations is None:
        return np.empty((0, 6)), np.empty((0, 6))
    rows = find_names(op.inputs.fitted_names, info["ch_names"])
    found = places_of([info["chs"][row] for row in rows])
    usable = (rows >= 0) & np.isfinite(found).all(axis=1)
    usable &= ~np.isin(np.array(info["ch_names"])[rows], info["bads"])
    return found[usable], op.inputs.locations[usable]


def _have_one_shape(points: np.ndarray, others: np.ndarray) -> bool:
    errors = apply_trans(match_points(points, others), points) - others
    return bool(np.median(np.linalg.norm(errors, axis=1)) < SAME_ARRAY)

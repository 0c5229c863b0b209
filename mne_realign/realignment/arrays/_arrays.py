"""Turn what users pass into sensors in a head frame, and compare two such arrays."""

import os
from dataclasses import replace
from typing import TypeAlias

import mne
import numpy as np
from mne.transforms import apply_trans

from ..._geometry import axes_transform, match_points
from ..._names import find_names
from ..._typing import Instance
from ...sensors._grad import Grad, helmet
from ...sensors._info import at_position, device_to_head, unplaced_names
from ._placeholders import check_channel_frame, check_measured, is_worn

Sensors: TypeAlias = mne.Info | Instance | Grad
"""Anything that describes a sensor array around a head."""

SAME_ARRAY = 0.005  # how far two copies of one array differ, at most, in metres
SAME_SLOT = 0.01  # the same for worn sensors, which slide in their slots
_PARALLEL = np.cos(np.radians(30))  # a sensor can be turned in its slot by 90 degrees
_ROUNDING = 1e-6


def as_grad(
    sensors: Sensors, role: str = "source", *, trust_position: bool = False
) -> Grad:
    """Return the sensors of an Info, an instance or a Grad, in a head frame.

    MEG channels without a position are left out.
    """
    info = sensors.info if isinstance(sensors, Instance) else sensors
    if isinstance(sensors, Grad) and _is_just_its_info(sensors):
        info = sensors.info
    if isinstance(info, mne.Info):
        check_channel_frame(info, role)
        if unplaced := [n for n in unplaced_names(info) if n not in info["bads"]]:
            info = info.copy()
            info["bads"] = info["bads"] + unplaced
        # SSP is handled apart, and finer coils would change the fields by about 0.5 %.
        sensors = Grad.from_info(info, accuracy="normal", proj=False)
    if not isinstance(sensors, Grad):
        hint = " Read the file first." if isinstance(sensors, str | os.PathLike) else ""
        raise TypeError(
            f"The {role} must describe the sensors: a recording, its Info or a Grad, "
            f"but not a {type(sensors).__name__}.{hint}"
        )
    if sensors.info is not None:
        if sensors.info["dev_head_t"] is None and role == "destination":
            raise ValueError(
                "The destination has no head position (dev_head_t). Choose a recording "
                "of a head, or a system's name."
            )
        device_to_head(sensors.info)
        if not trust_position:
            check_measured(sensors.info, role)
    if not sensors.meg_label:
        raise ValueError(f"The {role} has no MEG channels.")
    check_frame(sensors, role)
    return sensors


def device_motion(source: Grad, destination: Grad) -> np.ndarray | None:
    """Return the movement from one array to the other, if they are one device."""
    names = destination.meg_label
    found = find_names(names, source.label)
    rows_in = found[found >= 0]
    rows_out = find_names(names, destination.label)[found >= 0]
    kinds = zip(rows_in, rows_out, strict=True)
    if not rows_in.size or any(
        source.chantype[i] != destination.chantype[j] for i, j in kinds
    ):
        return None
    before, after = source.chanpos[rows_in], destination.chanpos[rows_out]
    limit = SAME_ARRAY
    if source.info is not None and destination.info is not None:
        motion = device_to_head(destination.info) @ np.linalg.inv(
            device_to_head(source.info)
        )
        # The transforms tell the whole of it only if the channels have stayed put.
        worn = is_worn(source.info) and is_worn(destination.info)
        error = np.abs(apply_trans(motion, before) - after).max()
        if error < (_ROUNDING if worn else SAME_ARRAY):
            return motion
        limit = SAME_SLOT if worn else SAME_ARRAY
    if len(before) < 10:
        return None
    # A few sensors may have changed slots, and must not pull the fit.
    errors = np.zeros(len(before))
    for _ in range(2):
        near = errors <= max(limit, np.median(errors))
        motion = match_points(before[near], after[near])
        errors = np.linalg.norm(apply_trans(motion, before) - after, axis=1)
    return motion if np.median(errors) < limit else None


def stayed_in_slot(source: Grad, destination: Grad, motion: np.ndarray) -> np.ndarray:
    """Mark the destination's channels that ``motion`` takes from the same sensor."""
    rows = find_names(destination.label, source.label)
    if (
        source.info is None or destination.info is None
    ):  # FieldTrip's normals may be NaN
        return rows >= 0
    shifts = apply_trans(motion, source.chanpos[rows]) - destination.chanpos
    normals = apply_trans(motion, source.chanori[rows], move=False)
    near = np.linalg.norm(shifts, axis=1) < 2 * SAME_SLOT
    return (rows >= 0) & near & (np.sum(normals * destination.chanori, 1) > _PARALLEL)


def _is_just_its_info(grad: Grad) -> bool:
    """Tell whether an array adds nothing to its Info, so both can be modelled alike."""
    if grad.info is None:
        return False
    plain = Grad.from_info(grad.info)
    same = plain.label == grad.label and np.array_equal(plain.tra, grad.tra)
    return same and np.allclose(plain.coilpos, grad.coilpos)


def check_frame(grad: Grad, name: str) -> None:
    """Refuse sensors that cannot lie around a head in these units and axes."""
    axes_transform(grad.coordsys or "neuromag", "neuromag")
    sensors = helmet(grad)
    distance = np.median(np.linalg.norm(sensors, axis=1))
    if not 0.03 < distance < 0.3:
        raise ValueError(
            f"The {name}'s sensors lie {distance:.3g} m from the head. Positions and "
            "transforms must be in metres."
        )
    if sensors[:, 2].max() < 0.02 and len(sensors) > 50:
        raise ValueError(
            f"No sensor of the {name} lies above the ears. Check that its transform "
            "goes from device to head."
        )


def place(grad: Grad, info: mne.Info, position: np.ndarray) -> Grad:
    """Move an array, whose recording is ``info``, to a device-to-head position."""
    if np.array_equal(position, device_to_head(info)):
        return grad
    moved = grad.transform(position @ np.linalg.inv(device_to_head(info)))
    return replace(moved, info=at_position(info, position))  # exactly as asked

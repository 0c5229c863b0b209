"""Turn what users pass into sensors in a head frame, and compare two such arrays."""

from dataclasses import replace
from typing import TypeAlias

import mne
import numpy as np

from .._geometry import (
    axes_transform,
    fit_rigid,
    move,
)
from .._mne import warn
from .._names import find_names
from .._typing import Instance
from ..sensors._grad import Grad, helmet
from ..sensors._info import at_position, device_to_head

Sensors: TypeAlias = mne.Info | Instance | Grad
"""Anything that describes a sensor array around a head."""

INSTANCES = (mne.io.BaseRaw, mne.BaseEpochs, mne.Evoked)
_SAME_PLACE = 0.005  # how far two copies of one array differ, at most, in metres


def as_grad(source: Sensors, name: str = "source") -> Grad:
    """Return the sensors of an Info, an instance or a Grad, in a head frame."""
    info = source.info if isinstance(source, INSTANCES) else source
    if isinstance(source, Grad) and _is_just_its_info(source):
        info = source.info
    if isinstance(info, mne.Info):
        # SSP is handled apart, and finer coils would change the fields by about 0.5 %.
        source = Grad.from_info(info, accuracy="normal", proj=False)
    if not isinstance(source, Grad):
        raise TypeError(
            f"{name} must be an Info, Raw, Epochs, Evoked or Grad, got "
            f"{type(source).__name__}."
        )
    if source.info is not None:
        device_to_head(source.info)
    if not source.meg_label:
        raise ValueError(f"The {name} has no MEG channels.")
    check_frame(source, name)
    return source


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
    if source.info is not None and destination.info is not None:
        motion = device_to_head(destination.info) @ np.linalg.inv(
            device_to_head(source.info)
        )
        if np.abs(move(motion, before) - after).max() < _SAME_PLACE:
            return motion
    motion = fit_rigid(before, after)
    errors = np.linalg.norm(move(motion, before) - after, axis=1)
    return motion if len(errors) > 9 and np.median(errors) < _SAME_PLACE else None


def _is_just_its_info(grad: Grad) -> bool:
    """Tell whether an array adds nothing to its Info, so both can be modelled alike."""
    if grad.info is None:
        return False
    plain = Grad.from_info(grad.info)
    same = plain.label == grad.label and np.array_equal(plain.tra, grad.tra)
    return same and np.allclose(plain.coilpos, grad.coilpos)


def check_frame(grad: Grad, name: str) -> None:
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
    # In a cryogenic helmet, the top sensors lie some 16 cm above the ears.
    unplaced = grad.info is not None and np.array_equal(
        device_to_head(grad.info), np.eye(4)
    )
    if (
        unplaced
        and len(sensors) > 50
        and distance > 0.1
        and sensors[:, 2].max() < 0.115
    ):
        warn(
            f"The {name}'s dev_head_t is the identity, which puts the helmet too low "
            "on the head. Was the head's position measured?"
        )


def place(grad: Grad, info: mne.Info, position: np.ndarray) -> Grad:
    """Move an array, whose recording is ``info``, to a device-to-head position."""
    if np.array_equal(position, device_to_head(info)):
        return grad
    moved = grad.transform(position @ np.linalg.inv(device_to_head(info)))
    return replace(moved, info=at_position(info, position))  # exactly as asked

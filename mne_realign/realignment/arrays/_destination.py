"""Work out which sensors, at which position, a destination stands for."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.transform import Rotation

from ..._doubts import doubt
from ..._geometry import (
    check_rigid,
    rigid,
)
from ..._mne import unlocked
from ...forward._sphere_fit import fit_sphere
from ...io._files import PathLike
from ...io._kinds import Kind, file_kind
from ...io._recording import processing_record, read_any
from ...sensors._grad import Grad, read_grad
from ...sensors._info import at_position
from ...sensors._planar import planar_info
from ._arrays import Sensors, as_grad, check_frame, device_motion, place
from ._maxwell import without_sss
from ._mean import average_arrays, good_seconds
from ._placeholders import check_measured

Position: TypeAlias = mne.Transform | np.ndarray | Sequence[float]
"""A device-to-head transform, as an object, a 4 x 4 array or a translation."""

Destination: TypeAlias = (
    Sensors | Position | PathLike | Sequence[Sensors | Position | PathLike]
)
"""Sensors, a position, a system's name, a file with either, or a list to average."""

Loaded: TypeAlias = Sensors | np.ndarray | list
"""A destination that has been read: sensors, a 4 x 4 position, or a list."""

SYSTEMS = ("neuromag", "ctf151", "ctf275")

# A named system's helmet in the head frame, as in typical recordings.
_HELMET_CENTER = np.array([0.0, 0.01, 0.05])
_HELMET_TILT = -10  # degrees about x


def resolve_destination(
    destination: Destination,
    source: Grad,
    *,
    anchors: bool = False,
    trust_position: bool = False,
) -> Grad:
    """Return the sensors that a destination stands for, in the source's frame.

    ``anchors`` averages FieldTrip's arrays by FieldTrip's rule.
    """
    planar, rest = split_planar(destination)
    if planar:
        if not is_word(rest, "mean"):
            source = resolve_destination(
                rest, source, anchors=anchors, trust_position=trust_position
            )
        return planar_array(source)
    destination = load_destination(destination)
    if isinstance(destination, list):
        items = [load_destination(item) for item in destination]
        arrays = [
            resolve_destination(item, source, trust_position=trust_position)
            for item in items
        ]
        return average_arrays(arrays, [good_seconds(item) for item in items], anchors)
    if isinstance(destination, np.ndarray):
        if source.info is None:
            raise ValueError(
                "A device-to-head position cannot place a FieldTrip array, which has "
                "no device frame. Give another Grad, such as "
                "grad.transform(movement)."
            )
        grad = place(source, source.info, destination)
        if not trust_position and grad is not source:
            check_measured(grad.info, "destination")
        check_frame(grad, "destination")
        return grad if grad is source else without_sss(grad)
    _warn_of_unknown_axes(source, destination)
    if isinstance(destination, Grad) and destination.info is None:
        destination = _from_fieldtrip(destination, source)
        trust_position = True  # its sensors are in the head frame
    grad = as_grad(destination, "destination", trust_position=trust_position)
    return grad.to_coordsys(source.coordsys) if source.coordsys else grad


def is_word(destination: object, word: str) -> bool:
    """Tell whether a destination, which may be an array, is this word."""
    return isinstance(destination, str) and destination.lower() == word


def split_planar(destination: Destination) -> tuple[bool, Destination]:
    """Return whether planar gradiometers are wanted, and at whose sites.

    Without another destination, these are the recordings' own: ``"mean"``.
    """
    items = destination if isinstance(destination, list | tuple) else [destination]
    rest = [item for item in items if not is_word(item, "planar")]
    if len(rest) == len(items):
        return False, destination
    return True, rest if len(rest) > 1 else next(iter(rest), "mean")


def planar_array(sites: Grad) -> Grad:
    """Return planar gradiometers at an array's sites, in its frame."""
    info = planar_info(sites)
    if info["ch_names"][0] not in sites.label:
        info = _with_gains(info)
    with unlocked(info):  # so that an OPM's identity is not taken for a placeholder
        info["proc_history"] = [processing_record("planar gradiometers")]
    grad = as_grad(info, "destination", trust_position=True)
    return grad.to_coordsys(sites.coordsys) if sites.coordsys else grad


def load_destination(destination: Destination) -> Loaded:
    """Reduce a destination to sensors, an instance, a 4 x 4 position or a list."""
    if isinstance(destination, str) and destination.lower() in SYSTEMS:
        return _with_gains(system_info(destination.lower()))
    if is_word(destination, "planar"):
        return ["planar"]
    if isinstance(destination, str | os.PathLike):
        return _read(destination)
    if isinstance(destination, mne.Transform):
        frames = (destination["from"], destination["to"])
        if frames != (FIFF.FIFFV_COORD_DEVICE, FIFF.FIFFV_COORD_HEAD):
            raise ValueError(
                f"The destination goes from the {destination.from_str} to the "
                f"{destination.to_str} frame, but must go from MEG device to head."
            )
        return check_rigid(destination["trans"], "The destination")
    if isinstance(destination, list | tuple | np.ndarray):
        if not len(destination):
            raise ValueError("The list of destinations is empty.")
        if all(np.isscalar(x) and not isinstance(x, str) for x in destination):
            if len(destination) != 3:
                raise ValueError("A position needs three coordinates, in metres.")
            # As in maxwell_filter: the device's origin, with no rotation.
            destination = rigid(np.eye(3), np.array(destination))
        elif not isinstance(destination, np.ndarray):
            return list(destination)
        return check_rigid(destination, "The destination")
    if not isinstance(destination, Sensors):
        raise TypeError(
            "destination must be a recording, an Info, a Grad, a Transform, a path, a "
            f"system's name or a list of these, got {type(destination).__name__}."
        )
    return destination


def _read(fname: PathLike) -> Loaded:
    path = Path(fname).expanduser()
    if fname == "mean":
        raise ValueError(
            "'mean' needs several recordings, or head_pos. For an operator, give the "
            "list of recordings as the destination."
        )
    if not path.exists():
        raise FileNotFoundError(
            f"The destination {path} is neither a file nor one of the systems "
            f"{', '.join(SYSTEMS)}, nor planar or mean."
        )
    if file_kind(path) == Kind.MAT:
        return read_grad(path)
    content = read_any(path)
    if isinstance(content, mne.Covariance):
        raise ValueError(
            f"The destination {path} is a covariance, which has no sensor positions."
        )
    try:
        return load_destination(content)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _warn_of_unknown_axes(source: Grad, destination: Sensors) -> None:
    """Two arrays without a frame share one; beside a known frame, that is a guess."""
    theirs = destination.coordsys if isinstance(destination, Grad) else "neuromag"
    if (source.coordsys is None) != (theirs is None):
        role = "source" if theirs else "destination"
        doubt(
            "Axes",
            f"The {role}'s grad states no frame, and its helmet does not show one. It "
            f"is taken to have {theirs or source.coordsys!r} axes; if it has others, "
            "the result is turned by 90 degrees. Set its coordsys.",
        )


def system_info(name: str) -> mne.Info:
    """Return the channels of a named system, at its standard position."""
    info = mne.channels.read_meg_canonical_info(name, verbose=False)
    center, _ = fit_sphere(np.array([ch["loc"][:3] for ch in info["chs"]]))
    tilt = Rotation.from_euler("x", _HELMET_TILT, degrees=True).as_matrix()
    return at_position(info, rigid(tilt, _HELMET_CENTER - tilt @ center))


def _with_gains(info: mne.Info) -> mne.Info:
    """Give channels a gain near 1 fT or 1 fT/cm, so that they can be saved as int."""
    for ch in info["chs"]:
        ch["cal"] = 2.0 ** (-43 if ch["unit"] == FIFF.FIFF_UNIT_T_M else -50)
    return info


def _from_fieldtrip(grad: Grad, source: Grad) -> Grad | mne.Info:
    """Restate a FieldTrip array in terms that the source's recording can hold."""
    if source.info is None:
        return grad
    if grad.coordsys == "ctf" and source.info["ctf_head_t"] is not None:
        grad = grad.transform(source.info["ctf_head_t"]["trans"])
        grad = replace(grad, coordsys="neuromag")
    grad = grad.to_coordsys("neuromag")
    motion = device_motion(source, grad)
    return grad.to_info() if motion is None else source.transform(motion)

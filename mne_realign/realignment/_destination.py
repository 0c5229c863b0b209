"""Work out which sensors, at which position, a source or a destination stands for."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.transform import Rotation

from .._geometry import (
    HEAD_CENTER,
    axes_transform,
    check_rigid,
    fiducial_frame,
    fit_rigid,
    mean_rigid,
    move,
    rigid,
)
from .._mne import annotation_samples, unlocked
from ..forward._sphere_fit import fit_sphere
from ..sensors._grad import Grad, helmet, read_grad
from ..sensors._info import at_position, device_to_head, meg_names
from ..sensors._names import find_names
from ._projectors import common_projs
from ._read import read_recording

SYSTEMS = ("neuromag", "ctf151", "ctf275")
INSTANCES = (mne.io.BaseRaw, mne.BaseEpochs, mne.Evoked)

# A named system's helmet in the head frame, as in typical recordings.
_HELMET_CENTER, _HELMET_TILT = (
    np.array([0.0, 0.01, 0.05]),
    -10,
)  # metres; degrees about x
_SAME_PLACE = 0.005  # how far two copies of one array differ, at most, in metres


def as_array(source: Any, name: str = "source") -> Grad:
    """Return the sensors of an Info, an instance or a Grad, in a head frame."""
    info = source.info if isinstance(source, INSTANCES) else source
    if isinstance(source, Grad) and _is_just_its_info(source):
        info = source.info
    if isinstance(info, mne.Info):
        # SSP is handled apart, and finer coils would change the fields by under 0.5 %.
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
    _check_frame(source, name)
    return source


def resolve_destination(
    destination: Any, source: Grad, *, anchors: bool = False
) -> Grad:
    """Return the sensors that a destination stands for, in the source's frame.

    ``anchors`` averages FieldTrip's arrays by FieldTrip's rule.
    """
    destination = load_destination(destination)
    if isinstance(destination, list):
        items = [load_destination(item) for item in destination]
        arrays = [resolve_destination(item, source) for item in items]
        return average_arrays(arrays, [good_seconds(item) for item in items], anchors)
    if isinstance(destination, np.ndarray):
        if source.info is None:
            raise ValueError(
                "A device-to-head position cannot place a FieldTrip array, which has "
                "no device frame. Give another Grad, such as "
                "grad.transform(movement)."
            )
        if np.array_equal(destination, device_to_head(source.info)):
            return source
        grad = source.transform(
            destination @ np.linalg.inv(device_to_head(source.info))
        )
        grad = replace(grad, info=at_position(source.info, destination))
        _check_frame(grad, "destination")
        return grad
    if isinstance(destination, Grad) and destination.info is None:
        destination = _from_fieldtrip(destination, source)
    grad = as_array(destination, "destination")
    return grad.to_coordsys(source.coordsys) if source.coordsys else grad


def match_arrays(source: Grad, destination: Grad) -> np.ndarray | None:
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


def good_mask(raw: mne.io.BaseRaw) -> np.ndarray:
    """Mark the samples that are not annotated as bad."""
    good = np.ones(raw.n_times, bool)
    for start, stop in zip(*annotation_samples(raw, "bad"), strict=True):
        good[max(start, 0) : max(stop, 0)] = False
    return good


def good_seconds(item: Any) -> float | None:
    """Return how much good recording time went into an instance."""
    if isinstance(item, mne.io.BaseRaw):
        return good_mask(item).sum() / item.info["sfreq"]
    if isinstance(item, INSTANCES):
        count = item.nave if isinstance(item, mne.Evoked) else len(item.events)
        return count * len(item.times) / item.info["sfreq"]
    return None


def mean_position(positions: np.ndarray, weights: Any) -> np.ndarray:
    """Average device-to-head transforms, with the head's centre at its mean place."""
    if np.all(positions == positions[0]):
        return positions[0]
    return np.linalg.inv(mean_rigid(np.linalg.inv(positions), weights, HEAD_CENTER))


def load_destination(destination: Any) -> Any:
    """Reduce a destination to sensors, an instance, a 4 x 4 position or a list."""
    if isinstance(destination, str) and destination.lower() in SYSTEMS:
        return system_info(destination.lower())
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
            destination = rigid(
                np.eye(3), np.array(destination)
            )  # as in maxwell_filter
        elif not isinstance(destination, np.ndarray):
            return list(destination)
        return check_rigid(destination, "The destination")
    if not isinstance(destination, (*INSTANCES, mne.Info, Grad)):
        raise TypeError(
            "destination must be a recording, an Info, a Grad, a Transform, a path, a "
            f"system's name or a list of these, got {type(destination).__name__}."
        )
    return destination


def _read(fname: str | os.PathLike) -> Any:
    path = Path(fname).expanduser()
    if fname == "mean":
        raise ValueError(
            "'mean' needs several recordings, or head_pos. For an operator, give the "
            "list of recordings as the destination."
        )
    if not path.exists():
        raise FileNotFoundError(
            f"The destination {path} is neither a file nor one of the systems "
            f"{', '.join(SYSTEMS)}."
        )
    if path.suffix == ".mat":
        return read_grad(path)
    if path.name.endswith(("trans.fif", "trans.fif.gz")):
        return load_destination(mne.read_trans(path, verbose=False))
    try:
        return read_recording(path)[0]
    except ValueError:
        if path.suffix != ".fif":
            raise
        return mne.io.read_info(path, verbose=False)


def system_info(name: str) -> mne.Info:
    """Return the channels of a named system, at its standard position."""
    info = mne.channels.read_meg_canonical_info(name, verbose=False)
    center, _ = fit_sphere(np.array([ch["loc"][:3] for ch in info["chs"]]))
    tilt = Rotation.from_euler("x", _HELMET_TILT, degrees=True).as_matrix()
    return at_position(info, rigid(tilt, _HELMET_CENTER - tilt @ center))


def _is_just_its_info(grad: Grad) -> bool:
    """Tell whether an array adds nothing to its Info, so both can be modelled alike."""
    if grad.info is None:
        return False
    plain = Grad.from_info(grad.info)
    same = plain.label == grad.label and np.array_equal(plain.tra, grad.tra)
    return same and np.allclose(plain.coilpos, grad.coilpos)


def _from_fieldtrip(grad: Grad, source: Grad) -> Grad | mne.Info:
    """Restate a FieldTrip array in terms that the source's recording can hold."""
    if source.info is None:
        return grad
    if grad.coordsys == "ctf" and source.info["ctf_head_t"] is not None:
        grad = grad.transform(source.info["ctf_head_t"]["trans"])
        grad = replace(grad, coordsys="neuromag")
    grad = grad.to_coordsys("neuromag")
    motion = match_arrays(source, grad)
    return grad.to_info() if motion is None else source.transform(motion)


def average_arrays(
    arrays: list[Grad], seconds: list[float | None], anchors: bool = False
) -> Grad:
    """Return one of the arrays at the mean position of all, weighted by time."""
    weights = np.ones(len(arrays)) if None in seconds else np.array(seconds)
    if not weights.any():
        raise ValueError("Every recording is annotated as bad throughout.")
    # The same array must stand for all, in whatever order they come.
    best = max(
        arrays,
        key=lambda grad: (
            len(grad.meg_label),
            0 if grad.info is None else grad.info.compensation_grade,
            len(grad.label),
            grad.label == sorted(grad.label),
            grad.label,
        ),
    )
    motions = [match_arrays(best, grad) for grad in arrays]
    if any(motion is None for motion in motions):
        raise ValueError(
            "The recordings come from different sensor arrays, which have no mean. "
            f"Choose one of them, or a system ({', '.join(SYSTEMS)}), as the "
            "destination."
        )
    infos = [grad.info for grad in arrays if grad.info is not None]
    if best.info is None or len(infos) < len(arrays):
        if anchors:
            return _average_by_anchors(arrays)
        back = mean_rigid(np.linalg.inv(np.array(motions)), weights, HEAD_CENTER)
        return best.transform(np.linalg.inv(back))
    position = device_to_head(best.info)
    if any(not np.array_equal(device_to_head(info), position) for info in infos):
        position = mean_position(np.array(motions) @ position, weights)
    mean = resolve_destination(position, best)
    info = at_position(best.info, position)
    with unlocked(info):
        info["projs"] = common_projs([i["projs"] for i in infos], meg_names(info))
    return replace(mean, info=info)


def _average_by_anchors(arrays: Sequence[Grad]) -> Grad:
    """Move the first array so that three far-apart channels take their mean places."""
    first = arrays[0]
    centred = first.chanpos - first.chanpos.mean(axis=0)
    along, across = np.linalg.svd(centred, full_matrices=False)[2][:2] @ centred.T
    ends = sorted([across.argmin(), across.argmax()])  # the axis has no sign of its own
    rows = [*ends, np.abs(along - along[ends].mean()).argmax()]
    names = [first.label[row] for row in rows]
    mean = np.mean([grad.pick(names).chanpos for grad in arrays], axis=0)
    own = fiducial_frame(*first.chanpos[rows])
    return first.transform(np.linalg.inv(fiducial_frame(*mean)) @ own)


def _check_frame(grad: Grad, name: str) -> None:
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

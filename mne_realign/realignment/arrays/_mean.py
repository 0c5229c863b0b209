"""The mean of head positions, weighted by good recording time."""

from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np
from scipy.spatial.transform import Rotation

from ..._geometry import (
    HEAD_CENTER,
    fiducial_frame,
    mean_rigid,
    unit_vectors,
)
from ..._mne import unlocked
from ..._names import find_names
from ...sensors._grad import Grad
from ...sensors._info import (
    at_position,
    device_to_head,
    meg_channels,
    meg_names,
    places_of,
)
from .._projectors import common_projs
from ..screening._sampling import good_mask
from ._arrays import as_grad, device_motion, place, stayed_in_slot
from ._placeholders import is_worn

_ROUNDING = 1e-6  # of places and normals in a FIF file


def good_seconds(item: object) -> float | None:
    """Return how much good recording time went into an instance; else None."""
    if isinstance(item, mne.io.BaseRaw):
        return good_mask(item).sum() / item.info["sfreq"]
    if isinstance(item, mne.BaseEpochs):
        return len(surviving_trials(item)) * len(item.times) / item.info["sfreq"]
    if isinstance(item, mne.Evoked):
        return item.nave * len(item.times) / item.info["sfreq"]
    return None


def surviving_trials(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    """Return Epochs without the trials that rejection drops as they are loaded."""
    return epochs if epochs.preload else epochs.copy().drop_bad(verbose=False)


def mean_position(positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average device-to-head transforms, with the head's centre at its mean place."""
    if np.all(positions == positions[0]):
        return positions[0]
    return np.linalg.inv(mean_rigid(np.linalg.inv(positions), weights, HEAD_CENTER))


def fullest(arrays: Sequence[Grad]) -> Grad:
    """Choose the array that stands for all, in whatever order they come."""
    return max(
        arrays,
        key=lambda grad: (
            len(grad.meg_label),
            0 if grad.info is None else grad.info.compensation_grade,
            len(grad.label),
            grad.label == sorted(grad.label),
            grad.label,
            grad.chanpos.tobytes(),
        ),
    )


def average_arrays(
    arrays: list[Grad], seconds: list[float | None], anchors: bool = False
) -> Grad:
    """Return one of the arrays at the mean position of all, weighted by time."""
    weights = np.ones(len(arrays)) if None in seconds else np.array(seconds)
    if not weights.any():
        raise ValueError("Every recording is annotated as bad throughout.")
    best = fullest(arrays)
    motions = [device_motion(best, grad) for grad in arrays]
    if any(motion is None for motion in motions):
        raise ValueError(
            "The recordings come from different sensor arrays, which have no mean. "
            "Choose one of them, or a system's name, as the destination."
        )
    infos = [grad.info for grad in arrays if grad.info is not None]
    if best.info is None or len(infos) < len(arrays):
        if anchors:
            return _average_by_anchors(arrays)
        back = mean_rigid(np.linalg.inv(np.array(motions)), weights, HEAD_CENTER)
        return best.transform(np.linalg.inv(back))
    position = device_to_head(best.info)
    if all(map(is_worn, infos)) and not all(_same_layout(best.info, i) for i in infos):
        mean = _average_sensors(best, arrays, np.array(motions), weights)
    else:
        if any(not np.array_equal(device_to_head(info), position) for info in infos):
            position = mean_position(np.array(motions) @ position, weights)
        mean = place(best, best.info, position)
    info = at_position(mean.info, position)
    with unlocked(info):
        info["projs"] = common_projs([i["projs"] for i in infos], meg_names(info))
    return replace(mean, info=info)


def _same_layout(info: mne.Info, other: mne.Info) -> bool:
    """Tell whether the channels that two recordings share lie alike in the device."""
    rows = find_names(meg_names(info), meg_names(other))
    own, theirs = (places_of(meg_channels(x)) for x in (info, other))
    return not (np.abs(own - theirs[rows])[rows >= 0] > _ROUNDING).any()


def _average_sensors(
    best: Grad, arrays: Sequence[Grad], motions: np.ndarray, weights: np.ndarray
) -> Grad:
    """Average worn arrays, whose sessions differ in the channels' own positions.

    Each session is first moved rigidly to the mean position, since the plain mean of
    turned arrays would shrink. A sensor that was in another slot does not count.
    """
    info = best.info.copy()  # type: ignore[union-attr]
    mean = mean_position(motions, weights)
    frames = np.zeros((len(best.label), 4, 3))  # a weighted sum of origins and axes
    totals = np.zeros(len(best.label))
    for grad, motion, weight in zip(arrays, motions, weights + 1e-12, strict=True):
        assert grad.info is not None
        back = np.linalg.inv(motion)
        to_device = np.linalg.inv(device_to_head(info)) @ mean @ back
        to_device = to_device @ device_to_head(grad.info)
        rows = find_names(best.label, grad.info["ch_names"])
        for index in np.flatnonzero(stayed_in_slot(grad, best, back)):
            frame = grad.info["chs"][rows[index]]["loc"].reshape(4, 3)
            frames[index] += weight * frame @ to_device[:3, :3].T
            frames[index, 0] += weight * to_device[:3, 3]
            totals[index] += weight
    frames /= totals[:, np.newaxis, np.newaxis]
    for row, frame in zip(
        find_names(best.label, info["ch_names"]), frames, strict=True
    ):
        # Readers choose a sensor's first two axes freely, so only the normal is a mean.
        normal = unit_vectors(frame[3])
        own = info["chs"][row]["loc"][3:].reshape(3, 3)
        turn = Rotation.align_vectors(normal, own[2])[0]
        info["chs"][row]["loc"] = np.r_[frame[0], turn.apply(own).ravel()]
    return as_grad(info, "destination", trust_position=True)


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

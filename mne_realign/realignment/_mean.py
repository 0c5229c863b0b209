"""The mean of head positions, weighted by good recording time."""

from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np

from .._geometry import (
    HEAD_CENTER,
    fiducial_frame,
    mean_rigid,
)
from .._mne import unlocked
from ..sensors._grad import Grad
from ..sensors._info import at_position, device_to_head, meg_names
from ._arrays import device_motion, place
from ._projectors import common_projs
from ._sampling import good_mask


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
    if any(not np.array_equal(device_to_head(info), position) for info in infos):
        position = mean_position(np.array(motions) @ position, weights)
    mean = place(best, best.info, position)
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

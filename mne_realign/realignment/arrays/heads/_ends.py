"""Bring both ends of a realignment into one head frame, with what is placed in it.

An operator is computed in the common frame, and keeps the ``HeadFrame`` by which its
output is restated. For a list the frames are found once, and each is then passed on in
place of ``match_heads``.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import mne
import numpy as np
from mne.transforms import apply_trans

from ...._typing import Instance
from ....forward._convert import as_head_model, as_head_shape
from ....forward._models import HeadModel, LocalSpheres, SingleShell, SingleSphere
from ....io._recording import mri_to_head
from ....sensors._grad import Grad
from ..._options import Options
from .._arrays import Sensors
from .._destination import Destination, is_word, load_destination, split_planar
from .._placeholders import check_measured
from ._frame import HeadFrame, MatchHeads
from ._people import Session
from ._sessions import find_frames

_Sensors = TypeVar("_Sensors", bound=Sensors)


def match_source(
    source: Grad, destination: Destination, options: Options
) -> tuple[HeadFrame, Destination]:
    """Return the frame of one recording, and its destination in the common frame."""
    if isinstance(options.match_heads, HeadFrame):
        return options.match_heads, destination
    if (info := _info_of(source)) is None:
        if options.match_heads is not False and options.match_heads != "auto":
            raise ValueError(
                "A FieldTrip array has no digitised points for match_heads=. Move it "
                "into the destination's frame with grad.transform."
            )
        return HeadFrame(), destination
    frames, destination = match_ends(
        [Session(info, "the recording")],
        destination,
        options.match_heads,
        options.trust_position,
    )
    return frames[0], destination


def match_ends(
    sessions: list[Session],
    destination: Destination,
    match_heads: MatchHeads,
    trust_position: bool,
) -> tuple[list[HeadFrame], Destination]:
    """Return each session's frame, and the destination in the common frame.

    That is the destination's own, if it is a recording of the same head.
    """
    if match_heads is False:
        return [HeadFrame()] * len(sessions), destination
    planar, place = split_planar(destination)
    if is_word(place, "mean"):
        return find_frames(sessions, match_heads), destination
    loaded = load_destination(place)
    items = (
        list(map(load_destination, loaded)) if isinstance(loaded, list) else [loaded]
    )
    ends = {
        index: Session(info, "the destination" + f"'s no. {index + 1}" * (index > 0))
        for index, item in enumerate(items)
        if (info := _info_of(item)) is not None
    }
    if isinstance(match_heads, list | tuple):
        ends, match_heads = _with_transforms(ends, sessions, match_heads)
    else:
        ends = {index: end for index, end in ends.items() if not end.dig.is_empty}
    frames = find_frames([*ends.values(), *sessions], match_heads)
    for (index, end), frame in zip(ends.items(), frames, strict=False):
        if frame.moves and not trust_position:  # restated, it would pass for measured
            check_measured(end.info, "destination")
        items[index] = restated(items[index], frame)
    # An unmatched member spoils the mean of a list, wherever the recording is from.
    doubt = next(
        filter(None, (x.doubt for x in frames[: len(ends)] if len(ends) > 1)), ""
    )
    frames = frames[len(ends) :]
    frames = [
        replace(frame, model_change=frames[0].change, doubt=frame.doubt or doubt)
        for frame in frames
    ]
    if planar:
        return frames, ["planar", *items]
    return frames, items if isinstance(loaded, list) else items[0]


def restated(sensors: _Sensors, frame: HeadFrame) -> _Sensors:
    """Describe sensors in the common frame. A recording's data are not copied."""
    if not frame.moves:
        return sensors
    if isinstance(sensors, mne.Info):
        return frame.restate(sensors)
    if isinstance(sensors, Grad):
        info = sensors.info and frame.restate(sensors.info)
        return replace(sensors.transform(frame.change), info=info)
    sensors = copy.copy(sensors)
    sensors.info = frame.restate(sensors.info)
    return sensors


def with_moved_head(options: Options, source: Grad, change: np.ndarray) -> Options:
    """Move ``bem``, ``trans`` and ``headshape`` into the frame that ``source`` has."""
    bem, trans, headshape = options.bem, options.trans, options.headshape
    if np.array_equal(change, np.eye(4)) or (bem is None and headshape is None):
        return options
    if headshape is not None:
        own = restated(source, HeadFrame(change=np.linalg.inv(change)))
        mesh = as_head_shape(headshape, trans, own)
        headshape = apply_trans(change, mesh.rr), mesh.tris
    if trans is not None:
        trans = mne.Transform("mri", "head", change @ mri_to_head(trans))
    if bem is not None:
        bem = _moved_model(as_head_model(bem, trans), change)
    return replace(options, bem=bem, trans=trans, headshape=headshape)


def _moved_model(model: HeadModel, change: np.ndarray) -> HeadModel:
    if isinstance(model, SingleSphere):
        return SingleSphere(apply_trans(change, model.center), model.radius)
    if isinstance(model, LocalSpheres):
        centers = apply_trans(change, model.centers)
        return LocalSpheres(model.label, centers, model.radii)
    if isinstance(model, SingleShell):
        return SingleShell(
            apply_trans(change, model.rr),
            model.tris,
            order=model.order,
            normals=apply_trans(change, model.normals, move=False),
            center=apply_trans(change, model.center),
        )
    return model  # a BEM, which its trans has placed


def _info_of(sensors: object) -> mne.Info | None:
    """Return the Info of sensors in MNE's head frame, or None for anything else."""
    if isinstance(sensors, Grad):
        return sensors.info if sensors.coordsys == "neuromag" else None
    info = sensors.info if isinstance(sensors, Instance) else sensors
    return info if isinstance(info, mne.Info) else None


def _with_transforms(
    ends: dict[int, Session], sessions: list[Session], transforms: Sequence
) -> tuple[dict[int, Session], list]:
    """Return the destination's recordings that have a transform, and all in order.

    Their own come last in the list. They may be left out where they are a recording's.
    """
    count = len(sessions)
    if len(transforms) == count + len(ends):
        return ends, [*transforms[count:], *transforms[:count]]
    ends = {index: end for index, end in ends.items() if not end.dig.is_empty}
    twins = [_twin(end, sessions) for end in ends.values()]
    if len(transforms) != count or None in twins:
        raise ValueError(
            f"match_heads= needs a transform for each recording ({count}), and then "
            "for the destination if that is another digitised recording, but has "
            f"{len(transforms)}."
        )
    return ends, [
        *(transforms[twin] for twin in twins if twin is not None),
        *transforms,
    ]


def _twin(end: Session, sessions: list[Session]) -> int | None:
    """Find the session that a destination is, or whose digitisation it has."""
    same = [index for index, one in enumerate(sessions) if one.info is end.info]
    same += [
        index
        for index, one in enumerate(sessions)
        if (change := one.dig.copy_of(end.dig)) is not None
        and np.array_equal(change, np.eye(4))
    ]
    return next(iter(same), None)

"""How the channels of a source and a destination correspond."""

from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import mne
import numpy as np
from mne.utils import logger

from ..._geometry import angle_degrees
from ..._mne import picks_to_idx, warn
from ..._names import find_names, list_names, require_names
from ..._typing import Instance, Picks
from ...sensors._grad import Grad
from ...sensors._info import meg_projs, unplaced_names
from .._options import Options
from .._projectors import common_projs, find_proj
from ._arrays import Sensors, as_grad, device_motion, stayed_in_slot
from ._compensation import share_references
from ._destination import Destination, resolve_destination
from ._placeholders import warn_of_unregistered
from .heads._ends import match_source, restated
from .heads._frame import HeadFrame

MAX_CHANNELS = 5000
MIN_CHANNELS = 10
_MAX_TURN_DEGREES = 60


@dataclass(frozen=True)
class ArrayPair:
    """Two arrays in one head frame, and what passes from one to the other."""

    source: Grad
    destination: Grad
    names_in: list[str]
    names_out: list[str]
    good: np.ndarray  # which of names_in are fitted
    same_sensor: np.ndarray  # for each output, that sensor in names_fitted, or -1
    motion: np.ndarray | None  # from source to destination, if they are one device
    same_device_and_grade: bool  # then the room's fields read the same
    same_references: bool  # then the references pass through, with their tables
    projs: list[mne.Projection]  # the source's, on MEG channels
    kept_projs: list[mne.Projection]  # those that still hold for the output
    head_frame: HeadFrame = field(default_factory=HeadFrame)  # from the source's own

    @classmethod
    def match(
        cls, source: Grad, destination: Grad, picks: Picks, available: list[str] | None
    ) -> Self:
        """Match channels by name."""
        motion = device_motion(source, destination)
        if motion is not None and angle_degrees(motion) > _MAX_TURN_DEGREES:
            raise ValueError(
                f"The destination is turned by {angle_degrees(motion):.0f} degrees. "
                "Check that both arrays use the same axes (CTF or Neuromag)."
            )
        grades = [
            getattr(g.info, "compensation_grade", 0) for g in (source, destination)
        ]
        same_device_and_grade = motion is not None and grades[0] == grades[1]
        same_references = (
            same_device_and_grade
            and source.info is not None
            and destination.info is not None
            and share_references(source.info, destination.info)
        )
        names_in, names_out = _pick(source, picks), destination.meg_label
        if available is not None:
            names_in = [name for name in names_in if name in available]
        same_sensor = np.full(len(names_out), -1)
        if motion is not None:
            # One order for both, so that the operator can work in place.
            order = find_names(names_in, names_out)
            names_in = [
                names_in[i]
                for i in np.argsort(order % (len(names_out) + 1), kind="stable")
            ]
            stayed = stayed_in_slot(source, destination, motion)
            stayed = stayed[find_names(names_out, destination.label)]
            same_sensor = np.where(stayed, find_names(names_out, names_in), -1)
        bads = [] if source.info is None else source.info["bads"]
        good = ~np.isin(names_in, bads)
        if (
            not MIN_CHANNELS <= good.sum() <= MAX_CHANNELS
            or len(names_out) > MAX_CHANNELS
        ):
            raise ValueError(
                f"Realignment needs {MIN_CHANNELS} to {MAX_CHANNELS} good MEG "
                f"channels, but has {good.sum()} in and {len(names_out)} out. Check "
                "picks and bads."
            )
        same_sensor[~good[same_sensor]] = -1
        if grades[1] and not same_references:  # MNE needs them to model the grade
            references = _references(destination)
            names_out = names_out + references
            same_sensor = np.r_[same_sensor, np.full(len(references), -1)]

        projs = [] if source.info is None else meg_projs(source.info["projs"], names_in)
        theirs = projs if destination.info is None else destination.info["projs"]
        # The destination's copy is kept, so that all runs end with the very same one.
        kept = (
            deepcopy(common_projs([theirs, projs], names_out))
            if same_device_and_grade
            else []
        )
        for proj in kept:
            proj["active"] = any(p["active"] and find_proj(p, [proj]) for p in projs)
        return cls(
            source,
            destination,
            names_in,
            names_out,
            good,
            np.where(same_sensor >= 0, (np.cumsum(good) - 1)[same_sensor], -1),
            motion,
            same_device_and_grade,
            same_references,
            projs,
            kept,
        )

    @cached_property
    def names_fitted(self) -> list[str]:
        """The input channels that are not bad."""
        return [self.names_in[index] for index in np.flatnonzero(self.good)]

    @cached_property
    def rows_in(self) -> np.ndarray:
        """The source's rows that are fitted."""
        return find_names(self.names_fitted, self.source.label)

    @cached_property
    def rows_out(self) -> np.ndarray:
        """The destination's rows that are computed."""
        return find_names(self.names_out, self.destination.label)


def match(
    source: Sensors,
    destination: Destination,
    options: Options,
    available: list[str] | None = None,
) -> ArrayPair:
    """Resolve both ends and match their channels, fitting only those ``available``."""
    grad = as_grad(source, trust_position=options.trust_position)
    _report_unplaced(source, options.picks)
    frame, destination = match_source(grad, destination, options)
    grad = restated(grad, frame)
    target = resolve_destination(
        destination,
        grad,
        anchors=options.method == "knosche",
        trust_position=options.trust_position,
    )
    if not options.trust_position:
        warn_of_unregistered(grad, target)
    pair = ArrayPair.match(grad, target, options.picks, available)
    return replace(pair, head_frame=frame)


def _report_unplaced(source: Sensors, picks: Picks) -> None:
    info = source.info if isinstance(source, Instance) else source
    if not isinstance(info, mne.Info) or not (unplaced := unplaced_names(info)):
        return
    message = f"MEG channels without a position are left out: {list_names(unplaced)}"
    wanted = set(unplaced) - set(info["bads"])
    if wanted and (picks is None or wanted & _picked_names(info, picks)):
        warn(
            f"{message}. Mark them as bad, or read the recording with their positions."
        )
    else:
        logger.info(f"    {message}")


def _references(grad: Grad) -> list[str]:
    meg = set(grad.meg_label)
    return [name for name in grad.label if name not in meg]


def _pick(source: Grad, picks: Picks) -> list[str]:
    meg = source.meg_label
    if picks is None:
        return meg
    info = source.info
    if info is None or not set(source.label) <= set(info["ch_names"]):
        kinds = {"megplanar": "grad", "megmag": "mag", "meggrad": "mag"}
        info = mne.create_info(
            source.label, 1.0, [kinds.get(k, "ref_meg") for k in source.chantype]
        )
    chosen = _picked_names(info, picks)
    return [name for name in meg if name in chosen]


def _picked_names(info: mne.Info, picks: Picks) -> set[str]:
    if isinstance(picks, list | tuple | np.ndarray) and all(
        isinstance(p, str) for p in picks
    ):
        picks = [str(name) for name in picks]
        if not set(picks) <= {"meg", "mag", "grad", "planar1", "planar2", "ref_meg"}:
            picks = require_names(picks, info["ch_names"], "the source")
    return {info["ch_names"][index] for index in picks_to_idx(info, picks, exclude=())}

"""Realign a forward model, so that it holds what the realigned data hold."""

from copy import deepcopy

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from ..._mne import set_channels, unlocked
from ..._names import find_names
from ..._typing import OnMismatch
from ...forward._sss import sss_matrix, sss_record
from ...io._recording import mri_to_head
from ...sensors._grad import Grad
from ...sensors._info import meg_names
from .._records import Operator
from ._binding import Binding


def forward_sensors(forward: mne.Forward) -> mne.Info:
    """Return a forward model's channels and head position as a complete Info."""
    if not meg_names(forward["info"]):
        raise ValueError("The forward model has no MEG channels to realign.")
    info = mne.create_info(1, 1000.0)
    set_channels(
        info,
        deepcopy(forward["info"]["chs"]),
        dev_head_t=deepcopy(forward["info"].get("dev_head_t")),
    )
    return info


def realign_forward(
    forward: mne.Forward, op: Operator, matrix: np.ndarray, on_mismatch: OnMismatch
) -> mne.Forward:
    """Multiply the MEG rows by a matrix from the operator's fitted channels.

    The caller checks that the model is for the head position of that matrix.
    """
    sensors = op.head_frame.restate(forward_sensors(forward))
    names = list(forward["sol"]["row_names"])
    if op.inputs.grade not in (None, sensors.compensation_grade):
        raise ValueError(
            f"The operator is for compensation grade {op.inputs.grade}, but the "
            f"forward model for grade {sensors.compensation_grade}. Make it from the "
            "run's Info."
        )
    old = set(meg_names(sensors) + meg_names(sensors, ref=True))
    others = [ch for ch in sensors["chs"] if ch["ch_name"] not in old]
    # A file holds the MEG rows first, and no references. A bad channel's row is sound.
    names_after = op.outputs.names + [ch["ch_name"] for ch in others]
    binding = Binding(op, names, [], [], names_after, on_mismatch)
    kept = np.r_[op.outputs.types != "ref_meg", np.ones(len(others), bool)]
    whole = binding.whole_matrix(matrix)[kept]
    if not sensors.compensation_grade:
        whole = _after_sss(whole, op, sensors, names)
    array = op.outputs.info
    chs = [array["chs"][row] for row in find_names(op.outputs.names, array.ch_names)]
    chs = [ch for ch, keep in zip(chs + others, kept, strict=True) if keep]

    out = forward.copy()
    if op.head_frame.moves:
        _restate(out, op.head_frame.change)
    set_channels(
        out["info"],
        deepcopy(chs),
        bads=[name for name in forward["info"]["bads"] if name not in old],
        comps=[],
        dev_head_t=deepcopy(array["dev_head_t"]),
    )
    out["nchan"] = len(chs)
    for key in ("sol", "sol_grad"):
        if (solution := out.get(key)) is not None:
            solution.update(nrow=len(chs), row_names=list(out["info"]["ch_names"]))
            # MNE saves and converts from the second, as it was before any conversion.
            for holder, entry in (solution, "data"), (out, f"_orig_{key}"):
                holder[entry] = (whole @ holder[entry]).astype(holder[entry].dtype)
    return out


def _after_sss(
    whole: np.ndarray, op: Operator, sensors: mne.Info, names: list[str]
) -> np.ndarray:
    """Put the run's Maxwell filter before the operator, as it was for the data."""
    record = sss_record({"proc_history": op.outputs.info["proc_history"][1:]})
    if record is None:
        return whole
    grad = Grad.from_info(sensors)
    if (filtering := sss_matrix(grad, record)) is not None:
        columns = find_names(grad.label, names)
        whole[:, columns] = whole[:, columns] @ filtering
    return whole


def _restate(forward: mne.Forward, change: np.ndarray) -> None:
    """Put a model's dipoles into another head frame, in place."""
    to_head = mne.Transform("mri", "head", change @ mri_to_head(forward["mri_head_t"]))
    forward["mri_head_t"] = to_head
    with unlocked(forward["info"]):
        forward["info"]["mri_head_t"] = to_head.copy()
    if forward["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        return
    turn = change[:3, :3]
    forward["source_rr"] = apply_trans(change, forward["source_rr"])
    for space in forward["src"]:
        space.update(rr=apply_trans(change, space["rr"]), nn=space["nn"] @ turn.T)
    # Free dipoles point along the frame's axes; others turn with the cortex.
    was_free = forward["_orig_source_ori"] == FIFF.FIFFV_MNE_FREE_ORI
    is_free = not (forward["surf_ori"] or mne.forward.is_fixed_orient(forward))
    if not is_free:
        forward["source_nn"] = forward["source_nn"] @ turn.T
    for key, derivatives in ("sol", np.eye(1)), ("sol_grad", turn):
        if forward.get(key) is None:
            continue
        gains = (forward[key], "data", is_free), (forward, f"_orig_{key}", was_free)
        for holder, entry, free in gains:
            gain, mixing = holder[entry], np.kron(turn if free else 1, derivatives)
            turned = gain.reshape(-1, len(mixing)) @ mixing.T
            holder[entry] = turned.reshape(gain.shape).astype(gain.dtype)

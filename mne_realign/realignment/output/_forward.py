"""Realign a forward model, so that it holds what the realigned data hold."""

from copy import deepcopy

import mne
import numpy as np

from ..._mne import set_channels
from ..._names import find_names
from ..._typing import OnMismatch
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
    sensors, names = forward_sensors(forward), list(forward["sol"]["row_names"])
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
    array = op.outputs.info
    chs = [array["chs"][row] for row in find_names(op.outputs.names, array.ch_names)]
    chs = [ch for ch, keep in zip(chs + others, kept, strict=True) if keep]

    out = forward.copy()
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

"""MNE's private state that must follow when channels are edited in memory."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np


def follow_channels(inst: Any, renamed: Mapping[str, str]) -> None:
    """Update what an object has cached of its channels' names, kinds and gains."""
    if isinstance(inst, mne.io.BaseRaw):
        units = inst._orig_units or {}
        inst._orig_units = {renamed.get(name, name): units[name] for name in units}
        if inst.preload:
            inst._cals = np.array([ch["range"] * ch["cal"] for ch in inst.info["chs"]])
    elif isinstance(inst, mne.BaseEpochs):
        inst._channel_type_idx = mne.channel_indices_by_type(inst.info)

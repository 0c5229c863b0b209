"""Notice a Raw that was joined from recordings at different head positions."""

import mne
import numpy as np

from ..._doubts import doubt
from ..._geometry import HEAD_CENTER
from ..._mne import raw_pieces
from ...forward._sss import sss_record
from ...io._kinds import PROGRAM
from ...io._recording import get_info

_SAME_POSITION = 1e-4  # in metres, as for an operator's data
# Points on a head, by which positions are compared.
_POINTS = np.column_stack([HEAD_CENTER + 0.07 * np.eye(3), np.ones(3)]).T
_REMEDY = "Realign the runs as a list, and join the results"


def check_one_position(inst: object) -> None:
    """Refuse a joined Raw whose files differ in position, and doubt one that may.

    MNE keeps the first piece's ``dev_head_t`` only, so the others' is in their files.
    """
    if not isinstance(inst, mne.io.BaseRaw) or not is_joined(inst):
        return
    history, position = inst.info["proc_history"], inst.info["dev_head_t"]
    if any((record.get("creator") or "").startswith(PROGRAM) for record in history):
        return
    infos = _infos_of_pieces(inst)
    if infos is not None and position is not None:
        places = [
            np.linalg.inv(info["dev_head_t"]["trans"]) @ _POINTS for info in infos
        ]
        apart = np.linalg.norm(places - places[0], axis=1).max()
        if apart < _SAME_POSITION:
            return
        # Unless the samples have been moved since, as maxwell_filter can do.
        as_read = np.allclose(position["trans"], infos[0]["dev_head_t"]["trans"])
        if as_read and bool(sss_record(inst.info)) == bool(sss_record(infos[0])):
            raise ValueError(
                f"This Raw joins files whose head positions are {1e3 * apart:.1f} mm "
                f"apart, but states only the first. {_REMEDY}."
            )
    doubt(
        "Joined runs",
        "This Raw was joined from pieces, and all of it is taken to be at the first "
        f"one's head position. If they differed: {_REMEDY.lower()}. If not, pass "
        "trust_position=True.",
    )


def is_joined(raw: mne.io.BaseRaw) -> bool:
    """Tell whether MNE has marked a seam between two recordings."""
    return "EDGE boundary" in raw.annotations.description


def _infos_of_pieces(raw: mne.io.BaseRaw) -> list[mne.Info] | None:
    """Read the files behind a Raw. None if a seam is within one, or has no file."""
    seams = np.sum(raw.annotations.description == "EDGE boundary")
    if seams >= len(raw_pieces(raw)) or not all(raw.filenames):
        return None
    try:
        with mne.use_log_level("error"):
            infos = [get_info(name) for name in dict.fromkeys(raw.filenames)]
    except (OSError, ValueError):
        return None
    return infos if all(info["dev_head_t"] for info in infos) else None

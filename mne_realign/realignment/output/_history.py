"""The processing records of realigned data, and the rank that they state.

Our record comes first. Its ``creator`` is a line such as ``mne_realign 0.2:
regularized, by 9.4 mm and 4.2 deg, 3 SSP vectors, rank 301``, where the vectors are
those of the Info that had been applied by then.
"""

import re
from copy import deepcopy

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from ...io._kinds import PROGRAM

_RANK = re.compile(r"(?:, (\d+) SSP vectors)?, rank (\d+)")
_LEFT_BEHIND = " (on another sensor array"


def extend_history(
    info: mne.Info, record: dict, position: np.ndarray | None
) -> list[dict]:
    """Return a recording's history, headed by our record.

    ``position`` is the new dev_head_t of the same sensors, or None for another array.
    """
    record, history = deepcopy(record), deepcopy(info["proc_history"])
    record["max_info"] = _no_maxwell()
    if position is None:
        return [record, *map(_without_maxwell, history)]
    # As after maxwell_filter's own destination, the expansion stays with the head. MNE
    # before 1.13 looks for it in the first record only.
    if sss := next(filter(None, map(_sss_info, history)), None):
        sss = record["max_info"]["sss_info"] = deepcopy(sss)
        if sss.get("frame") == FIFF.FIFFV_COORD_DEVICE and info["dev_head_t"]:
            motion = np.linalg.inv(position) @ info["dev_head_t"]["trans"]
            sss["origin"] = apply_trans(motion, sss["origin"]).astype(np.float32)
    return [record, *history]


def record_rank(record: dict, rank: int | None, n_applied: int) -> None:
    """Note in our record the SSP vectors that its rank counts, and any other rank."""
    record["creator"] = _RANK.sub(
        lambda old: f", {n_applied} SSP vectors, rank {rank or old[2]}",
        record["creator"],
    )


def rank_before_ssp(history: list[dict], n_applied: int) -> int | None:
    """Return the least rank that SSS or a realignment has left, if either was done.

    It does not count the Info's SSP vectors, of which ``n_applied`` have been applied.
    """
    ranks = [_sss_rank(sss) for sss in map(_sss_info, history) if sss]
    for record in history:
        creator = record.get("creator") or ""
        if (creator.startswith(PROGRAM) or _LEFT_BEHIND in creator) and (
            found := _RANK.search(creator)
        ):
            # The first release did not say how many vectors it had counted.
            ranks.append(int(found[2]) + int(found[1] or n_applied))
    return min(ranks, default=None)


def _no_maxwell() -> dict[str, dict]:
    return {"sss_info": {}, "max_st": {}, "sss_ctc": {}, "sss_cal": {}}


def _sss_info(record: dict) -> dict:
    sss = record.get("max_info", {}).get("sss_info", {})
    return sss if "in_order" in sss else {}


def _sss_rank(sss: dict) -> int:
    """Count the inner components that were kept, of (L + 1)^2 - 1."""
    return int(np.sum(sss["components"][: (sss["in_order"] + 1) ** 2 - 1]))


def _without_maxwell(record: dict) -> dict:
    """Keep that Maxwell filtering was done, but not its account of the old sensors."""
    creator = record.get("creator") or "Maxwell filtering"
    if (sss := _sss_info(record)) and not creator.startswith(PROGRAM):
        note = f"{_LEFT_BEHIND}, 0 SSP vectors, rank {_sss_rank(sss)})"
        record = record | {"creator": creator + note}
    return record | {"max_info": _no_maxwell()}

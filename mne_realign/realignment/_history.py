"""The processing records of realigned data, and the rank that they state.

Our record comes first. Its ``creator`` is a line such as ``mne_realign 0.2:
regularized, by 9.4 mm and 4.2 deg, 3 SSP vectors, rank 301``, where the vectors are
those of the Info that had been applied by then.
"""

import re
from copy import deepcopy

import mne
import numpy as np

from ..forward._sss import sss_components, sss_record
from ..io._kinds import PROGRAM

SHARED = "with other runs"  # follows "denoised", for data that took a list's filter
_RANK = re.compile(r"(?:, (\d+) SSP vectors)?, rank (\d+)")
_LEFT_BEHIND = " (on another sensor array"


def extend_history(info: mne.Info, record: dict, same_device: bool) -> list[dict]:
    """Return a recording's history, headed by our record."""
    record, history = deepcopy(record), deepcopy(info["proc_history"])
    multipoles, record["max_info"] = _sss_info(record), _no_maxwell()
    if not same_device:
        return [record, *map(_without_maxwell, history)]
    # MNE takes the rank from the first record with an expansion, or before 1.13 from
    # the first of all.
    if filtered := sss_record(info):
        own = deepcopy(_sss_info(filtered)) | {"components": sss_components(filtered)}
        record["max_info"]["sss_info"] = multipoles or own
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

"""Keep reference channels, and the tables that weight them, true to each other."""

import re
from copy import deepcopy

import mne
import numpy as np

from ..._names import find_names
from ...sensors._info import meg_channels

_SERIAL = re.compile(r"-(\d+)$")  # CTF ends each name with its machine's number
_SAME_SENSOR = 1e-4  # in metres; two machines of one model differ by about 1e-3


def share_references(source: mne.Info, destination: mne.Info) -> bool:
    """Tell whether two recordings have the reference sensors of one machine."""
    own, theirs = (meg_channels(info, ref=True) for info in (source, destination))
    found = find_names(*([ch["ch_name"] for ch in chs] for chs in (theirs, own)))
    pairs = [(ch, own[row]) for ch, row in zip(theirs, found, strict=True) if row >= 0]
    serials = {
        serial[1]
        for pair in pairs
        for ch in pair
        if (serial := _SERIAL.search(ch["ch_name"]))
    }
    return (
        bool(pairs)
        and len(serials) < 2
        and all(
            np.allclose(a["loc"][:3], b["loc"][:3], atol=_SAME_SENSOR, equal_nan=True)
            for a, b in pairs
        )
    )


def tables_for(names: list[str], tables: list[dict], own: list[dict]) -> list[dict]:
    """Cut compensation tables down to the named channels.

    A table that needs an absent reference is left out. Where the data's ``own`` tables
    have a channel's weights, these win, since they are what was or will be subtracted.
    """
    fitting = []
    for table in deepcopy(tables):
        old = table["data"]
        rows = [row for row, name in enumerate(old["row_names"]) if name in names]
        if not rows or not set(old["col_names"]) <= set(names):
            continue
        row_names = [old["row_names"][row] for row in rows]
        data = old | {"nrow": len(rows), "row_names": row_names}
        data["data"] = np.array(old["data"][rows], float)
        for other in own:
            if other["kind"] == table["kind"]:
                _take_weights(data, other["data"])
        # Weights in the channels' own units do not depend on any channel's gain.
        table.update(
            data=data,
            save_calibrated=True,
            rowcals=np.ones(data["nrow"]),
            colcals=np.ones(data["ncol"]),
        )
        fitting.append(table)
    return fitting


def _take_weights(data: dict, other: dict) -> None:
    rows = find_names(data["row_names"], other["row_names"])
    columns = find_names(data["col_names"], other["col_names"])
    if (columns >= 0).all() and other["ncol"] == data["ncol"]:
        data["data"][rows >= 0] = other["data"][np.ix_(rows[rows >= 0], columns)]

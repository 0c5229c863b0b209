"""Map how strongly the sensors see each source."""

import copy
import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np

from ..._mne import check_option, validate_type, warn
from ..._names import respell
from ..._typing import Verbose
from ...io._files import PathLike
from ...io._recording import read_as
from ._cortex_graph import neighbours
from ._mne_files import get_forward, lacks_normals
from ._output_files import encode_w, w_names, write_family

MODES = ("free", "fixed", "ratio", "radiality", "angle", "remaining", "dampening")
MAX_SMOOTH = 10_000

_Projectors: TypeAlias = (
    mne.Projection | PathLike | Sequence[mne.Projection | PathLike] | None
)
_Estimate: TypeAlias = (
    mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
)


@mne.verbose
def sensitivity_map(
    fwd: mne.Forward | PathLike,
    *,
    mode: int | str = 1,
    ch_type: str = "grad",
    projs: _Projectors = None,
    smooth: int = 0,
    exclude: Sequence[str] | str = "bads",
    verbose: Verbose = None,
) -> _Estimate:
    """Compute one of MNE-C's seven sensitivity maps.

    Parameters
    ----------
    fwd : mne.Forward | path-like
        A forward solution that was computed with free orientations.
    mode : int | str
        The map, by number or by name:

        1. ``"free"``: the signal of the best oriented dipole, scaled to a peak of 1.
        2. ``"fixed"``: that of a dipole normal to the cortex, scaled likewise.
        3. ``"ratio"``: the normal dipole's signal over the best one's.
        4. ``"radiality"``: 1 minus map 3.
        5. ``"angle"``: the normal dipole's correlation with what ``projs`` remove.
        6. ``"remaining"``: the fraction of its signal that ``projs`` leave.
        7. ``"dampening"``: 1 minus map 6.
    ch_type : "grad" | "mag" | "eeg"
        The sensors. EEG is given an average reference.
    projs : list of mne.Projection | path-like | list of path-like | None
        Projectors. Maps 1 to 4 describe the signals after projection.
    smooth : int
        The number of steps by which values spread over the full cortical mesh.
    exclude : list of str | "bads"
        Channels to leave out.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
        The map, as one time point.
    """
    check_option("mode", mode, (*range(1, len(MODES) + 1), *MODES))
    check_option("ch_type", ch_type, ("grad", "mag", "eeg"))
    mode = mode if isinstance(mode, str) else MODES[mode - 1]
    if not isinstance(smooth, Integral) or not 0 <= smooth <= MAX_SMOOTH:
        raise ValueError(f"smooth must be 0 to {MAX_SMOOTH} steps, not {smooth}.")
    projs = _gather(projs)
    if not projs and mode in MODES[4:] and ch_type != "eeg":
        raise ValueError("Maps 5 to 7 show what projectors do. Give projs (--proj).")
    fwd = get_forward(fwd)
    present = fwd["info"].get_channel_types(unique=True)
    if ch_type not in present:
        raise ValueError(
            f"The forward solution has no {ch_type} channels, only "
            f"{' and '.join(present)}. Choose them with ch_type (--mag, --eeg)."
        )
    if smooth and fwd["src"].kind != "surface":
        raise ValueError("Only a map of the cortical surface can be smoothed.")
    if mode != "free" and lacks_normals(fwd["src"]):
        warn(
            "Sources in a volume have no normal, so this map is for dipoles along the "
            "z axis. Only map 1 is free of that choice."
        )
    # MNE would pass over the channels of a projector that are spelled otherwise.
    projs = copy.deepcopy(projs)
    for proj in projs:
        proj["data"]["col_names"] = respell(proj["data"]["col_names"], fwd.ch_names)
    if not isinstance(exclude, str):
        exclude = respell(exclude, fwd.ch_names)
    stc = mne.sensitivity_map(
        fwd, projs=projs or None, ch_type=ch_type, mode=mode, exclude=exclude
    )
    if not smooth:
        return stc
    vertices, values = zip(
        _spread(fwd["src"][0], stc.lh_data[:, 0], smooth),
        _spread(fwd["src"][1], stc.rh_data[:, 0], smooth),
        strict=True,
    )
    data = np.concatenate(values)[:, np.newaxis]
    return mne.SourceEstimate(data, list(vertices), 0.0, 1.0, subject=stc.subject)


def write_map(stem: PathLike, stc: _Estimate, *, overwrite: bool) -> list[Path]:
    """Write a map as a w file for each hemisphere, or as one for a volume."""
    folder, names = w_names(stem, volume=not isinstance(stc, mne.SourceEstimate))
    if len(names) != len(stc.vertices):
        raise ValueError(
            "w files hold two hemispheres or one volume. For these source spaces, call "
            "mne_realign.sensitivity_map and save the result as HDF5."
        )
    parts = np.split(stc.data[:, 0], np.cumsum([len(v) for v in stc.vertices[:-1]]))
    contents = dict(zip(names, map(encode_w, stc.vertices, parts), strict=True))
    return write_family(folder, contents, overwrite=overwrite)


def _gather(projs: _Projectors) -> list[mne.Projection]:
    if isinstance(projs, str | os.PathLike | mne.Projection):
        projs = [projs]
    gathered = []
    for item in projs or ():
        validate_type(item, (mne.Projection, "path-like"), "Each of projs")
        if isinstance(item, mne.Projection):
            gathered.append(item)
        elif stored := read_as("projectors", mne.read_proj, item):
            gathered += stored
        else:
            raise ValueError(f"{item} holds no projectors. Is it the right file?")
    return gathered


def _spread(space: dict, data: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Average each vertex with those of its neighbours that have a value so far."""
    edges = neighbours(space["tris"], space["np"]).astype(float)
    values, reached = np.zeros((2, space["np"]))
    values[space["vertno"]], reached[space["vertno"]] = data, 1
    for _ in range(steps):
        counts = edges @ reached + reached
        values = (edges @ values + values) / np.maximum(counts, 1)
        reached = np.minimum(counts, 1)
    return np.flatnonzero(reached), values[reached > 0]

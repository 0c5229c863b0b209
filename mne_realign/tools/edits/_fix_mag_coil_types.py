"""Correct the coil types of magnetometers."""

import mne
from mne.io.constants import FIFF

from ..._typing import Verbose
from ...io._files import PathLike
from ...io._recording import get_info
from ...io.fif._channels import Channel
from ...io.fif._recording import FileEdit
from ._editing import (
    Editable,
    Edited,
    counted,
    each_part,
    edit,
    edit_channels,
    fill_doc,
)

_VECTORVIEW = FIFF.FIFFV_COIL_VV_MAG_T1, FIFF.FIFFV_COIL_VV_MAG_T3
_MAGNES = FIFF.FIFFV_COIL_MAGNES_MAG, FIFF.FIFFV_COIL_MAGNES_GRAD


@mne.verbose
@fill_doc
def fix_mag_coil_types(
    inst: Editable,
    *,
    magnes: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    verbose: Verbose = None,
) -> Edited:
    """Change the coil type of Vectorview magnetometers from 3022 to 3024.

    Unlike :func:`mne.channels.fix_mag_coil_types`, this leaves type 3023 alone.

    Parameters
    ----------
    %(inst)s
    magnes : bool
        Change 4D Magnes magnetometers (4001) to axial gradiometers (4002) instead. Use
        it only if the system has gradiometers: the file cannot tell.
    %(file_options)s

    Returns
    -------
    %(edited)s
    """
    old, new = _MAGNES if magnes else _VECTORVIEW

    def rule(chs: list[Channel], report: FileEdit) -> None:
        meg = [ch for ch in chs if ch["kind"] == FIFF.FIFFV_MEG_CH]
        wrong = [ch for ch in meg if ch["coil_type"] == old]
        for ch in wrong:
            ch["coil_type"] = new
        if wrong:
            number = counted(len(wrong), "channel")
            report.changes.append(f"Coil type {old:d} -> {new:d} in {number}.")

    return edit(
        inst,
        lambda inst, report: rule(get_info(inst)["chs"], report),
        each_part(lambda edits, report: edit_channels(edits, rule, report)),
        ("fix_mag_coil_types", magnes),
        out,
        overwrite,
        dry_run,
    )

"""Give a recording the processing history of the one that it was made from."""

import copy

import mne
from mne.io.constants import FIFF

from ..._mne import unlocked
from ..._typing import Verbose
from ...io._files import PathLike
from ...io._recording import get_info
from ...io.fif._channels import measurement_info
from ...io.fif._copier import Edits
from ...io.fif._reader import FifFile
from ...io.fif._recording import FileEdit
from ...io.fif._tags import NewTag
from ._editing import Editable, Edited, counted, each_part, edit, fill_doc, is_path

_HISTORY, _RECORD = FIFF.FIFFB_PROCESSING_HISTORY, FIFF.FIFFB_PROCESSING_RECORD


@mne.verbose
@fill_doc
def copy_processing_history(
    inst: Editable,
    source: Editable,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    verbose: Verbose = None,
) -> Edited:
    """Copy the processing history, which gives the rank of Maxwell-filtered data.

    Nothing changes if ``inst`` has a history already, or ``source`` has none.

    Parameters
    ----------
    %(inst)s
    source : path-like | Raw | Epochs | Evoked | Info
        The recording that has the history. If ``inst`` is a path, this must be one too.
    %(file_options)s

    Returns
    -------
    %(edited)s
    """
    tags: list[NewTag] = []
    n_records = 0
    if is_path(source):
        with FifFile(source) as fif:
            if filled := [b for b in fif.root.find(_HISTORY) if b.find(_RECORD)]:
                tags, n_records = fif.extract(filled[0]), len(filled[0].find(_RECORD))
                if not filled[0].end:
                    raise fif.damaged("its processing history has no end")
    elif is_path(inst):
        raise TypeError("To edit a file, source must be the path of a FIF file too.")

    def edit_object(inst: Editable, report: FileEdit) -> None:
        info = get_info(inst)
        if is_path(source):
            history = mne.io.read_info(source, verbose="error")["proc_history"]
        else:
            history = copy.deepcopy(get_info(source, "source")["proc_history"])
        if _should_copy(len(history), bool(info["proc_history"]), report):
            with unlocked(info):
                info["proc_history"] = history

    def edit_part(edits: Edits, report: FileEdit) -> None:
        info, present = measurement_info(edits.fif), edits.fif.root.find(_HISTORY)
        if _should_copy(n_records, any(b.tags or b.children for b in present), report):
            if not info.end:
                raise edits.fif.damaged("its measurement info has no end")
            for empty in present:
                edits.drop(empty)
            edits.insert_after(info.end, tags)

    job = "copy_processing_history", tags
    return edit(inst, edit_object, each_part(edit_part), job, out, overwrite, dry_run)


def _should_copy(n_records: int, present: bool, report: FileEdit) -> bool:
    if present:
        report.notes.append("It has a processing history already.")
    elif not n_records:
        report.notes.append("The source has no processing history.")
    else:
        number = counted(n_records, "record")
        report.changes.append(f"Added a processing history of {number}.")
    return bool(n_records) and not present

"""Remove what identifies the subject, the staff and the site."""

from numbers import Integral
from pathlib import Path

import mne

from ...._typing import Verbose
from ....io._files import PathLike, follow_links
from ....io.fif._copier import Edits
from ....io.fif._recording import FileEdit
from .._editing import Editable, Edited, edit, fill_doc, is_path
from ._objects import anonymize_object
from ._rules import Findings
from ._sidecars import check_sidecars, names_only_the_site
from ._tags import anonymize_parts


@mne.verbose
@fill_doc
def anonymize(
    inst: Editable,
    *,
    daysback: int | None = None,
    his: bool = False,
    check: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    verbose: Verbose = None,
) -> Edited:
    """Remove what identifies the subject, the staff and the site.

    Names, personal details, machine ids, paths, command lines and free text go, and the
    dates change. What analysis needs stays and is listed, because it could still
    identify someone: the head shape, annotations, condition names and the file name.
    In a BIDS dataset, so are the sidecars that still hold a date or a name.

    Parameters
    ----------
    %(inst)s
    daysback : int | None
        Move the dates back by this many days, as MNE and BIDS do. ``None`` sets them
        all to 1 January 2000. The dates in a file are never shifted twice.
    his : bool
        Also remove the subject's id in the hospital information system.
    check : bool
        For a path: change nothing, and list what identifies in the report's
        ``changes``, which is empty if the file and its BIDS sidecars are clean.
    %(file_options)s

    Returns
    -------
    %(edited)s

    Notes
    -----
    Anonymise the file that you will share, by its path. Saving an object adds new
    traces: MNE writes the full path of each part of a split recording into the next.

    Examples
    --------
    >>> import mne, mne_realign as mr
    >>> info = mne.create_info(["Cz"], 1000.0, "eeg")
    >>> info["subject_info"] = {"last_name": "Surname", "his_id": "12345"}
    >>> dict(mr.anonymize(info, verbose=False)["subject_info"])
    {'his_id': '12345'}
    """
    if daysback is not None:
        if isinstance(daysback, bool) or not isinstance(daysback, Integral):
            raise TypeError(f"daysback must be a whole number, not {daysback!r}.")
        daysback = int(daysback)
    if check and (not is_path(inst) or out is not None or daysback is not None):
        raise ValueError("A check takes the path of a file, and no out= or daysback=.")
    findings = Findings()

    def edit_object(inst: Editable, report: FileEdit) -> None:
        anonymize_object(inst, findings, daysback, his)
        findings.report(report, "Removed")

    def plan(parts: list[Edits], report: FileEdit) -> None:
        labels = anonymize_parts(parts, findings, daysback, his, check)
        path = parts[0].fif.path if out is None else Path(out).expanduser()
        findings.keep("the file name", [path.name, follow_links(path).name])
        findings.report(report, "Found" if check else "Removed")
        if sidecars := check_sidecars(path, labels):
            # What fails a check must be mended by hand; the site alone is no failure.
            fails = check and not all(map(names_only_the_site, sidecars))
            lines = report.changes if fails else report.notes
            lines.append("These BIDS sidecars are unchanged, and may identify:")
            lines += [f"  {line}" for line in sidecars]
        if out is not None and follow_links(path) != follow_links(parts[0].fif.path):
            report.notes.append("The original is unchanged, and still identifies.")

    job = "anonymize", daysback, his
    return edit(inst, edit_object, plan, job, out, overwrite, dry_run or check)

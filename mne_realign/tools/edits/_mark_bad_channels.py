"""Replace the list of bad channels."""

import os
from collections.abc import Iterable
from pathlib import Path

import mne
from mne.io.constants import FIFF

from ..._names import unknown_channel
from ..._typing import Verbose
from ...io._files import PathLike
from ...io._recording import get_info
from ...io._text import find_channel, read_channel_names, read_text
from ...io.fif._channels import ChannelTable, measurement_info, names_tag, read_names
from ...io.fif._copier import Edits
from ...io.fif._recording import FileEdit
from ...io.fif._tags import new_block
from ._editing import Editable, Edited, each_part, edit, fill_doc, is_path

_Bads = list[str] | PathLike

_BLOCK, _LIST = FIFF.FIFFB_MNE_BAD_CHANNELS, FIFF.FIFF_MNE_CH_NAME_LIST


@mne.verbose
@fill_doc
def mark_bad_channels(
    inst: Editable,
    bads: Iterable[str] | PathLike | None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    verbose: Verbose = None,
) -> Edited:
    """Replace the list of bad channels.

    Parameters
    ----------
    %(inst)s
    bads : list of str | path-like | None
        The names, or a text file with one name a line. Channels that are not listed
        become good, so ``None`` or an empty list clears all marks.
    %(file_options)s

    Returns
    -------
    %(edited)s

    Examples
    --------
    >>> import mne, mne_realign as mr
    >>> info = mne.create_info(["MEG 0112", "MEG 0113"], 1000.0, "grad")
    >>> mr.mark_bad_channels(info, ["MEG0113"], verbose=False)["bads"]
    ['MEG 0113']
    """
    given: _Bads = []
    if bads is not None:
        given = bads if isinstance(bads, str | os.PathLike) else list(bads)

    def edit_object(inst: Editable, report: FileEdit) -> None:
        info = get_info(inst)
        info["bads"] = _choose(given, info["ch_names"], info["bads"], report)

    plan = each_part(lambda edits, report: _edit_part(edits, given, report))
    content = read_text(given) if is_path(given) and Path(given).is_file() else given
    job = "mark_bad_channels", content
    return edit(inst, edit_object, plan, job, out, overwrite, dry_run)


def _choose(
    bads: _Bads, names: list[str], old: list[str], report: FileEdit
) -> list[str]:
    """Return the new list of bad channels, and report how it differs from the old."""
    if isinstance(bads, str) and find_channel(bads, names) and not Path(bads).is_file():
        bads = [bads]
    if isinstance(bads, str | os.PathLike):
        new = read_channel_names(bads, names)
    else:
        new = list(dict.fromkeys(_channel(word, names) for word in bads))
    if marked := [name for name in new if name not in old]:
        report.changes.append(f"Marked as bad: {', '.join(marked)}")
    if cleared := [name for name in old if name not in new]:
        report.changes.append(f"No longer bad: {', '.join(cleared)}")
    return new if marked or cleared else list(old)


def _channel(word: str, names: list[str]) -> str:
    if not isinstance(word, str):
        raise TypeError(f"bads must hold channel names, not {word!r}.")
    if (name := find_channel(word, names)) is None:
        raise ValueError(f"In bads, {unknown_channel(word, names)}")
    return name


def _edit_part(edits: Edits, bads: _Bads, report: FileEdit) -> None:
    fif = edits.fif
    info = measurement_info(fif)
    table = ChannelTable(fif, info)
    full = dict(zip(table.short_names, table.names, strict=True))
    short = dict(zip(table.names, table.short_names, strict=True))

    # MNE-Python reads the last list in the info; MNE-C also finds those beside it.
    around = [fif.root, *fif.root.find(FIFF.FIFFB_MEAS)]
    strays = [b for parent in around for b in parent.children if b.kind == _BLOCK]
    blocks = info.find(_BLOCK)
    lists = [tag for block in blocks if (tag := block.tag(_LIST))]
    old = [full.get(name, name) for name in read_names(fif, lists[-1])] if lists else []
    new = _choose(bads, table.names, old, report)

    if strays or len(blocks) > 1:
        report.changes.append("Removed surplus lists of bad channels.")
    elif new == old:
        return
    for block in (*strays, *blocks):
        edits.drop(block)
    if new:
        names = names_tag(_LIST, (short[name] for name in new))
        edits.append(info, new_block(_BLOCK, [names]))

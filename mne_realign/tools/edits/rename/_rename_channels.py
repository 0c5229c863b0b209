"""Change the names and kinds of channels, wherever they are mentioned."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial

import mne
from mne.io.constants import FIFF

from ...._mne import follow_channels, set_channels
from ...._typing import Verbose
from ....io._files import PathLike
from ....io._recording import get_info
from ....io.fif._channels import (
    Channel,
    channel_tables,
    measurement_info,
    names_tag,
    read_names,
)
from ....io.fif._copier import Edits
from ....io.fif._recording import FileEdit
from ....io.fif._tags import string_tag
from .._editing import Editable, Edited, cross_talks, each_part, edit, fill_doc
from ._alias import Alias, kind_name, match_aliases, read_aliases

_NAME_LISTS = (
    FIFF.FIFF_MNE_CH_NAME_LIST,
    FIFF.FIFF_PROJ_ITEM_CH_NAME_LIST,
    FIFF.FIFF_MNE_ROW_NAMES,
    FIFF.FIFF_MNE_COL_NAMES,
    FIFF.FIFF_EVENT_CHANNEL,
)
# A file does not store a channel's frame: MNE infers it from the kind.
_FRAMES = {
    FIFF.FIFFV_MEG_CH: FIFF.FIFFV_COORD_DEVICE,
    FIFF.FIFFV_EEG_CH: FIFF.FIFFV_COORD_HEAD,
}
_WITH_SHORT_NAMES = (
    FIFF.FIFFB_MNE_BAD_CHANNELS,
    FIFF.FIFFB_PROJ,
    FIFF.FIFFB_MNE_CTF_COMP,
)


@mne.verbose
@fill_doc
def rename_channels(
    inst: Editable,
    alias: Mapping[str, str | tuple[str, int | str]] | PathLike,
    *,
    revert: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    verbose: Verbose = None,
) -> Edited:
    """Change the names and kinds of channels.

    Bad channels, projectors, compensation, annotations and drop logs follow. All names
    change at once, so two can be swapped; duplicates are refused.

    Parameters
    ----------
    %(inst)s
    alias : dict | path-like
        ``{old: new}`` or ``{old: (new, kind)}``, or a text file with lines ``old:new``
        or ``old:new:kind``. A kind is given by number or name: 1 MEG, 201 MCG, 2 EEG,
        202 EOG, 302 EMG, 402 ECG, 502 MISC or 3 STIM. The unit and coil type stay.
    revert : bool
        Go from the new names to the old. A kind is still set as it is given.
    %(file_options)s

    Returns
    -------
    %(edited)s

    Examples
    --------
    >>> import mne, mne_realign as mr
    >>> info = mne.create_info(["EEG 060", "EEG 061"], 1000.0, "eeg")
    >>> info = mr.rename_channels(info, {"EEG 061": ("VEOG", "eog")}, verbose=False)
    >>> info.ch_names, info.get_channel_types()
    (['EEG 060', 'VEOG'], ['eeg', 'eog'])
    """
    aliases = read_aliases(alias, revert)
    return edit(
        inst,
        partial(_edit_object, aliases),
        each_part(partial(_edit_part, aliases)),
        ("rename_channels", [entry[:3] for entry in aliases]),
        out,
        overwrite,
        dry_run,
        any_part=False,
    )


def _apply(matched: dict[str, Alias], chs: list[Channel], report: FileEdit) -> None:
    for ch in chs:
        if not (alias := matched.get(old := ch["ch_name"])):
            continue
        changes = [f"renamed to {alias.new}"] if alias.new != old else []
        ch["ch_name"] = alias.new
        if alias.kind is not None and alias.kind != ch["kind"]:
            changes.append(f"{kind_name(ch['kind'])} -> {kind_name(alias.kind)}")
            frame = _FRAMES.get(alias.kind, FIFF.FIFFV_COORD_UNKNOWN)
            ch.update(kind=alias.kind, coord_frame=frame)
        if changes:
            report.changes.append(f"{old}: {', '.join(changes)}")


def _rename_list(names: list[str], renamed: Mapping[str, str]) -> list[str]:
    """Rename the entries of a list that may also name channels since dropped."""
    new = [renamed.get(name, name) for name in names]
    if len(set(new)) < len(set(names)):
        raise ValueError(
            f"A projector or matrix still has an entry for a dropped channel "
            f"{Counter(new).most_common(1)[0][0]!r}. Choose another new name."
        )
    return new


def _rename_rows(rows: Iterable[Iterable[str]], renamed: Mapping[str, str]) -> tuple:
    return tuple(tuple(renamed.get(name, name) for name in row) for row in rows)


def _edit_object(aliases: list[Alias], inst: Editable, report: FileEdit) -> None:
    info = get_info(inst)
    matched = match_aliases(aliases, info["chs"])
    renamed = {old: alias.new for old, alias in matched.items()}

    places = [(proj["data"], "col_names") for proj in info["projs"]]
    places += [
        (c["data"], k) for c in info["comps"] for k in ("row_names", "col_names")
    ]
    keys = "ch_names", "proj_items_chs"  # the second in older versions of MNE
    places += [(c, key) for c in cross_talks(info) for key in keys if key in c]
    # This may refuse, so it comes before anything is changed.
    lists = [_rename_list(holder[key], renamed) for holder, key in places]
    bads = _rename_list(info["bads"], renamed)

    for (holder, key), names in zip(places, lists, strict=True):
        holder[key] = names
    if (hpi := info["hpi_subsystem"]) and hpi.get("event_channel") in renamed:
        hpi["event_channel"] = renamed[hpi["event_channel"]]
    _apply(matched, info["chs"], report)
    info["bads"] = []
    set_channels(info, info["chs"])
    info["bads"] = bads
    if annotations := getattr(inst, "annotations", None):
        for index, row in enumerate(_rename_rows(annotations.ch_names, renamed)):
            annotations.ch_names[index] = row
    if isinstance(inst, mne.BaseEpochs):
        inst.drop_log = _rename_rows(inst.drop_log, renamed)
    follow_channels(inst, renamed)


def _edit_part(aliases: list[Alias], edits: Edits, report: FileEdit) -> None:
    fif = edits.fif
    tables = channel_tables(fif)
    main = tables[0]
    matched = match_aliases(aliases, main.chs)
    lists = [
        (block, tag, read_names(fif, tag))
        for block in fif.root.walk()
        for tag in block.tags_of(*_NAME_LISTS)
    ]

    old_names, old_short_names = main.names, main.short_names
    for table in tables:
        _apply(matched, table.chs, report)
        table.save(edits, reserved={name for *_, names in lists for name in names})
    to_full = dict(zip(old_names, main.names, strict=True))
    to_short = dict(zip(old_names, main.short_names, strict=True))
    to_short.update(zip(old_short_names, main.short_names, strict=True))

    tops = measurement_info(fif).find(*_WITH_SHORT_NAMES)
    shortened = {block for top in tops for block in top.walk()}
    for block, tag, names in lists:
        renamed = to_short if block in shortened else to_full
        kept = names
        if block.kind == FIFF.FIFFB_MNE_BAD_CHANNELS:
            # The mark of a dropped channel must not pass to one that takes its name.
            kept = [n for n in names if n in renamed or n not in main.names]
        if (new := _rename_list(kept, renamed)) == names:
            continue
        if new:
            edits.replace(tag, names_tag(tag.kind, new))
        else:
            edits.drop(block)
    _rename_logs(edits, to_full)


def _rename_logs(edits: Edits, renamed: Mapping[str, str]) -> None:
    """Rename in drop logs and annotations, which MNE stores as JSON in the same tag."""
    fif = edits.fif
    for tag in fif.tags:
        if tag.kind != FIFF.FIFF_MNE_EPOCHS_DROP_LOG:
            continue
        try:
            rows = json.loads(fif.read_string(tag))
            new = _rename_rows(rows, renamed)
        except (ValueError, TypeError, RecursionError):
            raise fif.damaged(f"the list at byte {tag.pos:,} is unreadable") from None
        if new != _rename_rows(rows, {}):
            edits.replace(tag, string_tag(tag.kind, json.dumps(new)))

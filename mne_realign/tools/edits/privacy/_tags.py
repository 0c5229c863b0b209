"""Take what identifies a person out of the tags of a recording."""

import json
import math
import struct
from collections.abc import Callable

from mne.io.constants import FIFF

from ....io.fif._channels import NAME_OFFSET, RECORD_BYTES
from ....io.fif._copier import Edits
from ....io.fif._reader import FifFile
from ....io.fif._split import link_parts, references
from ....io.fif._tags import DIRECTORY, Block, NewTag, Tag, string_tag
from ._rules import REMOVED, Dates, Findings, Labels, Stamp

# Left in a file whose dates were shifted, so that they are not shifted twice.
_SHIFTED = string_tag(FIFF.FIFF_MODIFIER, "mne_realign anonymize: dates are shifted")

_WHAT = {kind: what for what, kinds in REMOVED.items() for kind in kinds}
_FREE_TEXT = _WHAT[FIFF.FIFF_COMMENT]
_KNOWN = {
    value for name, value in FIFF.items() if name.startswith("FIFF_") and value >= 100
}
_ORPHANS = "bytes left over from earlier edits"

# Text is removed unless it is named here, so a vendor's unknown tag cannot leak.
_NEEDED_TEXT = {
    FIFF.FIFF_BLOCK_VERSION,
    FIFF.FIFF_CH_DACQ_NAME,
    FIFF.FIFF_DEVICE_MODEL,
    FIFF.FIFF_DEVICE_TYPE,
    FIFF.FIFF_EVENT_CHANNEL,
    FIFF.FIFF_MNE_CH_NAME_LIST,
    FIFF.FIFF_MNE_COL_NAMES,
    FIFF.FIFF_MNE_COV_METHOD,
    FIFF.FIFF_MNE_EPOCHS_REJECT_FLAT,
    FIFF.FIFF_MNE_ICA_CHANNEL_NAMES,
    FIFF.FIFF_MNE_ICA_INTERFACE_PARAMS,
    FIFF.FIFF_MNE_ICA_MISC_PARAMS,
    FIFF.FIFF_MNE_ROW_NAMES,
    FIFF.FIFF_PROJ_ITEM_CH_NAME_LIST,
}
# The blocks in which MNE gives the comment a meaning.
_LABELS = {
    FIFF.FIFFB_EVOKED: "condition names",
    FIFF.FIFFB_ASPECT: "condition names",
    FIFF.FIFFB_IAS_ASPECT: "condition names",
    FIFF.FIFFB_MNE_SOURCE_SPACE: "names of structures",
    FIFF.FIFFB_DATA_CORRECTION: "the name of the correction",
    FIFF.FIFFB_BEM: "the name of the solver",
}
_KEPT_BLOCKS = {
    FIFF.FIFFB_ISOTRAK: "the head shape and other digitised points",
    FIFF.FIFFB_BEM_SURF: "surfaces of the head, which may show the face",
    FIFF.FIFFB_MNE_SOURCE_SPACE: "the shape of the brain",
    FIFF.FIFFB_MRI: "MRI data, which may show the face",
    FIFF.FIFFB_MNE_METADATA: "the metadata of the epochs",
    FIFF.FIFFB_CHANNEL_DECOUPLER: "the calibration of the device",
    FIFF.FIFFB_SSS_CAL: "the calibration of the device",
}


def anonymize_parts(
    parts: list[Edits], findings: Findings, daysback: int | None, his: bool, audit: bool
) -> Labels:
    """Fill in the edits of every part of a recording. Return the names in it."""
    secret = [*REMOVED["the subject's name"], *([FIFF.FIFF_SUBJ_HIS_ID] if his else [])]
    names = [
        edits.fif.read_string(tag)
        for kind in secret
        for edits in parts
        for block in edits.fif.root.find(FIFF.FIFFB_SUBJECT)
        for tag in block.tags_of(kind)
    ]
    labels = Labels(names, findings)
    for edits in parts:
        _Cleaner(edits, labels, daysback, his, audit).clean()
    if link_parts(parts, [edits.fif.path for edits in parts]):
        findings.remove("paths")
    return labels


class _Cleaner:
    """Decides the fate of each tag in one file."""

    def __init__(
        self, edits: Edits, labels: Labels, daysback: int | None, his: bool, audit: bool
    ) -> None:
        self.edits, self.fif, self.his = edits, edits.fif, his
        self.labels, self.findings = labels, labels.findings
        self.references = references(self.fif)
        self.info = next(iter(self.fif.root.find(FIFF.FIFFB_MEAS_INFO)), self.fif.root)
        self.recorded = self._recording_date()
        modifiers = self.info.tags_of(_SHIFTED.kind)
        marks = (tag for tag in modifiers if self.fif.read(tag, 99) == _SHIFTED.payload)
        self.mark = next(marks, None)
        if self.mark and (audit or daysback is not None):
            self.findings.keep("the dates, as an earlier run shifted them")
            daysback = 0
        elif daysback == 0:
            self.findings.keep("the true dates")
        self.dates = Dates(self.recorded, daysback, self.findings, audit=audit)

    def clean(self) -> None:
        for block in self.fif.root.walk():
            if block.kind in _KEPT_BLOCKS:
                self.findings.keep(_KEPT_BLOCKS[block.kind])
            public = self._has_public_dates(block)
            for tag in block.tags:
                if tag != self.mark:
                    self._clean_tag(block, tag, public)
        self.dates.note(self.recorded)
        if self.dates.daysback and self.dates.label in self.findings.removed:
            self.edits.append(self.info, [_SHIFTED])
        elif self.mark and self.dates.daysback is None:
            self.edits.drop(self.mark)
        if self.fif.orphans:
            self.edits.orphans = []
            self.findings.remove(_ORPHANS)
        if self.fif.gzip_extras:
            self.edits.repack = True
            self.findings.remove("the name and time in the gzip header")

    def _recording_date(self) -> Stamp | None:
        if tag := self.info.tag(FIFF.FIFF_MEAS_DATE):
            return _read_stamp(self.fif, tag)
        for block in (self.info, *self.fif.root.find(FIFF.FIFFB_MEAS)):
            for tag in block.tags_of(FIFF.FIFF_BLOCK_ID, FIFF.FIFF_PARENT_BLOCK_ID):
                return self.fif.unpack(tag, ">5i")[3:]
        return None

    def _has_public_dates(self, block: Block) -> bool:
        # A site's cross-talk matrix is in all its files, so its date is no secret.
        if block.kind == FIFF.FIFFB_CHANNEL_DECOUPLER:
            return True
        # A machine id shows that a block was added after the shift, with true dates.
        ids = (tag for tag in block.tags if tag.type == FIFF.FIFFT_ID_STRUCT)
        return bool(self.mark) and any(any(self.fif.read(tag, 12)[4:]) for tag in ids)

    def _clean_tag(self, block: Block, tag: Tag, public: bool) -> None:
        if tag.type == FIFF.FIFFT_ID_STRUCT:
            words = self.dates.move_id(self.fif.unpack(tag, ">5i"), public=public)
            self.edits.replace(tag, struct.pack(">5i", *words))
        elif tag.kind == FIFF.FIFF_MEAS_DATE:
            self._move_date(block, tag, public)
        elif tag.kind == FIFF.FIFF_CH_INFO:
            (record,) = self.fif.unpack(tag, f"{RECORD_BYTES}s")
            name = record[NAME_OFFSET:].partition(b"\0")[0]
            clean = (record[:NAME_OFFSET] + name).ljust(RECORD_BYTES, b"\0")
            if self.edits.replace(tag, clean):
                self.findings.remove(_ORPHANS)
        elif tag.kind in (FIFF.FIFF_NOP, FIFF.FIFF_FREE_BLOCK, DIRECTORY):
            if self.edits.replace(tag, NewTag(FIFF.FIFF_NOP, tag.type, b"")):
                self.findings.remove(_ORPHANS)
        elif tag.kind == FIFF.FIFF_SUBJ_HIS_ID:
            self._clean_his_id(block, tag)
        elif tag.kind == FIFF.FIFF_REF_FILE_NAME and block in self.references:
            pass  # link_parts reduces it to the name of the other part
        elif tag.type == FIFF.FIFFT_STRING and (rewrite := self._rewriter(block, tag)):
            new = rewrite(self.fif.read_string(tag))
            self.edits.replace(tag, string_tag(tag.kind, new))
        elif (
            tag.kind in _WHAT
            or tag.type in (FIFF.FIFFT_STRING, FIFF.FIFFT_JULIAN)
            or block.kind in (FIFF.FIFFB_SUBJECT, FIFF.FIFFB_PROJECT)
        ):
            self._drop(tag, _WHAT.get(tag.kind, _FREE_TEXT))
        elif tag.kind not in _KNOWN:
            self.findings.keep("numbers in tags of unknown kinds", [str(tag.kind)])

    def _drop(self, tag: Tag, what: str) -> None:
        self.edits.drop(tag)
        self.findings.remove(what)

    def _clean_his_id(self, block: Block, tag: Tag) -> None:
        if block.kind != FIFF.FIFFB_SUBJECT:  # source spaces keep a name in this tag
            if self.fif.read_string(tag) != "fsaverage":
                self._drop(tag, "the subject's name")
        elif self.his:
            self._drop(tag, _WHAT[tag.kind])
        else:
            self.findings.keep("the hospital (HIS) id, which his=True removes")

    def _move_date(self, block: Block, tag: Tag, public: bool) -> None:
        if (old := _read_stamp(self.fif, tag)) is None:
            self._drop(tag, "unreadable dates")
            return
        new = self.dates.move(old, public=public)
        if block.kind == FIFF.FIFFB_MNE_ANNOTATIONS and self.recorded and new != old:
            # Annotations count from their own origin, which must keep its place.
            moved = self.dates.move(self.recorded)
            new = (
                moved[0] + old[0] - self.recorded[0],
                moved[1] + old[1] - self.recorded[1],
            )
        if new != old:
            is_double = tag.type == FIFF.FIFFT_DOUBLE
            self.edits.replace(tag, struct.pack(">2d" if is_double else ">2i", *new))

    def _rewriter(self, block: Block, tag: Tag) -> Callable[[str], str] | None:
        """Return how to rewrite text that must stay, or None if it can go."""
        labels, kind = self.labels, tag.kind
        if kind in _NEEDED_TEXT:
            return str
        if kind == FIFF.FIFF_CREATOR:
            return lambda text: labels.keep("program names", text)
        if kind in (FIFF.FIFF_MNE_MORPH_MAP_FROM, FIFF.FIFF_MNE_MORPH_MAP_TO):
            return self._morph_subject
        if block.kind == FIFF.FIFFB_PROJ_ITEM:
            is_name = kind in (FIFF.FIFF_NAME, FIFF.FIFF_COMMENT)
            return labels.projector if is_name else None
        if kind == FIFF.FIFF_MNE_EPOCHS_DROP_LOG:
            # In annotations this tag lists channels.
            return str if block.kind == FIFF.FIFFB_MNE_ANNOTATIONS else self._json
        if (block.kind, kind) == (FIFF.FIFFB_MNE_ANNOTATIONS, FIFF.FIFF_FREE_LIST):
            return self._json  # where MNE stores their extras
        if kind != FIFF.FIFF_COMMENT:
            return None
        if block.kind in _LABELS:
            return lambda text: labels.keep(_LABELS[block.kind], text)
        return {
            FIFF.FIFFB_MNE_ANNOTATIONS: self._annotations,
            FIFF.FIFFB_MNE_EVENTS: self._event_names,
            FIFF.FIFFB_MNE_METADATA: self._json,
        }.get(block.kind)

    def _morph_subject(self, text: str) -> str:
        if text in ("fsaverage", "anonymous"):
            return text
        self.findings.remove("the subject's name")
        return "anonymous"

    def _annotations(self, text: str) -> str:
        names = (name.replace("{COLON}", ":") for name in text.split(":"))
        kept = (self.labels.keep("annotations", name) for name in names)
        return ":".join(name.replace(":", "{COLON}") for name in kept)

    def _event_names(self, text: str) -> str:
        pairs = (entry.rpartition(":") for entry in text.split(";"))
        return ";".join(
            self.labels.keep("condition names", name) + colon + code
            for name, colon, code in pairs
        )

    def _json(self, text: str) -> str:
        try:
            new = self.labels.nested(old := json.loads(text))
            return text if json.dumps(new) == json.dumps(old) else json.dumps(new)
        except (ValueError, RecursionError):
            return self.labels.scrub(text)


def _read_stamp(fif: FifFile, tag: Tag) -> Stamp | None:
    layouts = {
        (FIFF.FIFFT_INT, 4): ">i",
        (FIFF.FIFFT_INT, 8): ">2i",
        (FIFF.FIFFT_DOUBLE, 8): ">d",
        (FIFF.FIFFT_DOUBLE, 16): ">2d",
    }
    if (tag.type, tag.size) not in layouts:
        return None
    seconds, microseconds, *_ = *fif.unpack(tag, layouts[tag.type, tag.size]), 0
    if not (abs(seconds) <= 2**31 and abs(microseconds) < 2**31):
        return None
    whole = math.floor(seconds)
    return whole, round((seconds - whole) * 1e6 + microseconds)

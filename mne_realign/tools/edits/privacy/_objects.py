"""Take what identifies a person out of a Raw, Epochs, Evoked or Info."""

from typing import TYPE_CHECKING

import mne
import numpy as np

from ...._mne import unlocked
from ...._typing import Instance
from ....io._recording import get_info
from .._editing import cross_talks
from ._rules import REMOVED, Dates, Findings, Labels, to_date, to_stamp

if TYPE_CHECKING:
    import pandas

_WHAT = {key: what for what, kinds in REMOVED.items() for key in kinds.values() if key}


def anonymize_object(
    inst: Instance | mne.Info, findings: Findings, daysback: int | None, his: bool
) -> None:
    """Anonymise an object in place."""
    info = get_info(inst)
    recorded = info["meas_date"] and to_stamp(info["meas_date"])
    dates = Dates(recorded, daysback, findings)
    if daysback == 0:
        findings.keep("the true dates")
    subject = info["subject_info"] or {}
    secret = [*REMOVED["the subject's name"].values(), *(["his_id"] if his else [])]
    labels = Labels((subject.get(key) or "" for key in secret), findings)

    if not his and subject.get("his_id"):
        findings.keep("the hospital (HIS) id, which his=True removes")
    with unlocked(info):
        _clean_info(info, dates, keep=() if his else ("his_id",))
    if recorded:
        inst.set_meas_date(to_date(dates.move(recorded)))
    dates.note(recorded)
    for proj in info["projs"]:
        proj["desc"] = labels.projector(proj["desc"])
    if info["dig"]:
        findings.keep("the head shape and other digitised points")
    _clean_labels(inst, labels)


def _clean_info(info: mne.Info, dates: Dates, keep: tuple[str, ...]) -> None:
    helium = info["helium_info"] or {}
    records = info["proc_history"]
    for entries in cross_talks(info):
        dates.findings.keep("the calibration of the device")
        _move_dates(entries, dates, public=True)
    for entries in (info, *records, *info["hpi_meas"]):
        _move_dates(entries, dates, public=False)
    if helium.get("meas_date"):
        helium["meas_date"] = to_date(dates.move(to_stamp(helium["meas_date"])))

    for entries in (info, info["subject_info"], info["device_info"], helium, *records):
        for key in [key for key in entries or () if key in _WHAT and key not in keep]:
            if entries[key] is not None:
                dates.findings.remove(_WHAT[key])
            if entries is info:
                info[key] = None
            else:
                del entries[key]
    info["subject_info"] = info["subject_info"] or None


def _move_dates(entries: dict, dates: Dates, *, public: bool) -> None:
    for key, old in list(entries.items()):
        if isinstance(old, dict) and "machid" in old:
            words = old["version"], *old["machid"], old["secs"], old["usecs"]
            version, _, _, secs, usecs = dates.move_id(words, public=public)
            machid = np.zeros(2, np.int32)
            entries[key] = {
                "version": version,
                "machid": machid,
                "secs": secs,
                "usecs": usecs,
            }
    if (date := entries.get("date")) is not None:
        new = dates.move([*np.ravel(date), 0], public=public)
        entries["date"] = new if isinstance(date, tuple) else np.array(new, np.int32)


def _clean_labels(inst: Instance | mne.Info, labels: Labels) -> None:
    if annotations := getattr(inst, "annotations", None):
        texts = map(str, dict.fromkeys(annotations.description))
        new = {text: labels.keep("annotations", text) for text in texts}
        if changed := {old: text for old, text in new.items() if text != old}:
            annotations.rename(changed, verbose=False)
        for extras in annotations.extras:
            extras.update(labels.nested(dict(extras)))
    if isinstance(inst, mne.Evoked) and inst.comment:
        inst.comment = labels.keep("condition names", inst.comment)
    if isinstance(inst, mne.BaseEpochs):
        inst.event_id = {
            labels.keep("condition names", name): code
            for name, code in inst.event_id.items()
        }
        inst.drop_log = labels.nested(inst.drop_log)
        if inst.metadata is not None:
            labels.findings.keep("the metadata of the epochs")
            _clean_metadata(inst.metadata, labels)


def _clean_metadata(metadata: "pandas.DataFrame | list[dict]", labels: Labels) -> None:
    if isinstance(metadata, list):  # as MNE keeps it without pandas
        metadata[:] = labels.nested(metadata)
        return
    for name in list(metadata):
        values = (value for value in metadata[name] if isinstance(value, str))
        if any(labels.scrub(value) != value for value in values):
            metadata[name] = metadata[name].map(labels.nested)

"""
Mend and anonymise an old recording
===================================

An old Neuromag file has negative trigger codes, an outdated coil type, an eye channel
marked as EEG, and the subject's name. We mend the file itself, without reading and
saving it, so whatever we do not ask to change stays byte for byte.
:doc:`/file_utilities` describes each utility and its command.
"""

# %%
# A recording with those faults
# -----------------------------
# It is simulated, and lives in a temporary folder.

import tempfile
from datetime import UTC, date, datetime
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_realign as mr

mne.set_log_level("WARNING")
folder = tempfile.TemporaryDirectory()
old = Path(folder.name, "old_raw.fif")
new = Path(folder.name, "sub-01_raw.fif")

names = ["MEG 0111", "MEG 0121", "EEG 061", "STI 014"]
info = mne.create_info(names, 200, ["mag", "mag", "eeg", "stim"])
for ch in info["chs"][:2]:
    ch["coil_type"] = 3022
info["subject_info"] = {"last_name": "Placeholder", "birthday": date(1970, 5, 6)}

data = np.random.default_rng(0).normal(size=(4, 1000)) * [[1e-13], [1e-13], [1e-5], [0]]
for start, code in zip(range(100, 900, 200), [5, 129, 64, 200], strict=True):
    data[3, start : start + 40] = code - 256 * (code > 127)  # line 8 became a sign
raw = mne.io.RawArray(data, info)
raw.set_meas_date(datetime(2004, 6, 1, 10, 30, tzinfo=UTC))
raw.save(old)

# %%
# Look first, then edit a copy
# ----------------------------
# Given a path, each function edits the file and returns a report. ``dry_run`` only
# reports, and ``out`` leaves the original alone. In a shell, the second call is
# ``mne_realign fix_stim14 old_raw.fif --out sub-01_raw.fif``.

print(mr.fix_stim14(old, dry_run=True).changes)
report = mr.fix_stim14(old, out=new)

fig, ax = plt.subplots(figsize=(7, 3), layout="constrained")
for path, label, width in ((old, "As recorded", 4), (new, "Mended", 1.5)):
    codes, times = mne.io.read_raw_fif(path)["STI 014"]
    ax.step(times, codes[0], where="post", linewidth=width, label=label)
ax.set(xlabel="Time (s)", ylabel="Code on STI 014")
ax.legend(loc="lower left")

# %%
# Edit in place
# -------------
# Without ``out``, the file is replaced once its new version is safely on the disk.

print(mr.fix_mag_coil_types(new).changes)
print(mr.rename_channels(new, {"EEG 061": ("VEOG", "eog")}).changes)
print(mr.mark_bad_channels(new, ["MEG 0121"]).changes)

# %%
# Anonymise last
# --------------
# The report also lists what was kept and could still identify someone.

report = mr.anonymize(new, daysback=30000)
print("\n".join(report.changes + report.notes))

# %%
# The name is gone from the bytes, and the brain signals are untouched.

before, after = (mne.io.read_raw_fif(path, preload=True) for path in (old, new))
print("Name in the file:", b"Placeholder" in new.read_bytes())
print("Left to remove:", mr.anonymize(new, check=True).changes)
print(
    "Same MEG samples:", np.array_equal(before.get_data("mag"), after.get_data("mag"))
)
print("Event codes:", mne.find_events(after)[:, 2])

# %%
# The same edits in memory
# ------------------------
# Given an MNE object, each function changes it in place and returns it.

print("Event codes:", mne.find_events(mr.fix_stim14(before))[:, 2])
folder.cleanup()

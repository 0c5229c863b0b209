"""
From three runs to a source
===========================

Three runs are Maxwell filtered, realigned, joined, saved and read back. A dipole that
is fitted to the joined file lies where the source is. Joined as they were recorded,
the runs put it elsewhere. :doc:`/analysis` goes through a whole analysis.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_realign as mr

head = mr.SimulatedHead(conductor="sphere", rng=0)
place = np.array([[-0.045, 0.01, 0.055]])
moments = 3e-8 * np.exp(-(((np.arange(2400) % 100 - 70) / 5) ** 2))[np.newaxis]
runs = [
    mne.preprocessing.maxwell_filter(
        head.make_raw(
            head.make_info(shift=shift), place, [[0, 0.5, 0.87]], moments, noise=2
        )
    )
    for shift in ((0, 0, 0), (0.002, -0.008, 0.009), (-0.004, -0.005, 0.013))
]

# %%
# The joined file has the rank of one run, and ``read_rank`` gives it.

with tempfile.TemporaryDirectory() as folder:
    fname = Path(folder, "joined_raw.fif")
    mne.concatenate_raws(mr.realign(runs, "mean")).save(fname)
    joined = mne.io.read_raw(fname, preload=True)
rank = mr.read_rank(joined)
print(rank)

# %%
# MNE does the rest, with the output's own Info.


def fit(raw, rank):
    epochs = mne.make_fixed_length_epochs(raw, 0.5, preload=True)
    epochs.apply_baseline((0, 0.25))
    noise_cov = mne.compute_covariance(epochs, tmax=0.25, rank=rank)
    peak = epochs.average().crop(0.35, 0.35)
    return mne.fit_dipole(peak, noise_cov, head.bem, rank=rank)[0].pos


as_recorded = mne.concatenate_raws(runs, on_mismatch="ignore")
fits = {"Realigned": fit(joined, rank), "As recorded": fit(as_recorded, "info")}
errors = [1e3 * np.linalg.norm(found - place) for found in fits.values()]
fig, ax = plt.subplots(figsize=(5, 2), layout="constrained")
ax.bar_label(ax.barh(list(fits), errors), fmt="%.1f")
ax.set_xlabel("The dipole's distance from the source (mm)")

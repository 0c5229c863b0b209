"""
Remove noise too
================

By default the noise stays in. ``denoise=True`` keeps only what looks like a brain's
field, and so also shrinks weak sources: read :doc:`/noise` before you use it. Give all
conditions in one list, so that they pass through one filter.
"""

import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_realign as mr

head = mr.SimulatedHead(rng=0)
pos, ori = [[-0.045, 0.01, 0.055], [0.045, 0.02, 0.06]], [[0, 0.5, 0.87]] * 2
times = np.arange(100) / 200
moments = 2e-8 * np.exp(-(((times - [[0.15], [0.3]]) / 0.03) ** 2))
conditions = [
    mne.EvokedArray(raw.get_data(), raw.info)
    for raw in (
        head.make_raw(head.make_info(shift=(0, 0, z)), pos, ori, moments, noise=2)
        for z in (0, 0.008)
    )
]

plain = mr.realign(conditions, "mean")
with warnings.catch_warnings(record=True) as advice:
    warnings.simplefilter("always")
    denoised = mr.realign(conditions, "mean", denoise=True)
print(advice[0].message)

# %%
# The second condition's gradiometers, beside the true field.

truth = mne.EvokedArray(head.fields(plain[1].info, pos, ori) @ moments, plain[1].info)
shown = {"Default": plain[1], "denoise=True": denoised[1], "The truth": truth}
fig, axes = plt.subplots(1, 3, figsize=(9, 2.6), sharey=True, layout="constrained")
for ax, (title, evoked) in zip(axes, shown.items(), strict=True):
    ax.plot(times, evoked.get_data("grad", units="fT/cm").T, color="k", linewidth=0.3)
    ax.set(title=title, xlabel="Time (s)")
axes[0].set_ylabel("fT/cm")

"""
Combine runs
============

Two runs record the same response with the head 14 mm apart. MNE refuses to join them
as they are. At their mean position they can be joined, and they agree.
"""

import mne
import numpy as np

import mne_realign as mr

head = mr.SimulatedHead(rng=0)
infos = (
    head.make_info(),
    head.make_info(shift=(0.004, -0.008, 0.011), turn=(0.1, 0, 0.05)),
)
times = np.arange(2000) / infos[0]["sfreq"]
moments = 4e-8 * np.exp(-(((times % 0.5 - 0.1) / 0.02) ** 2))[np.newaxis]
runs = [
    head.make_raw(info, [[-0.045, 0.01, 0.055]], [[0, 0.5, 0.87]], moments, noise=1)
    for info in infos
]
runs[1].info["bads"] = ["MEG 0242"]

# %%
# One call realigns both, and reconstructs the bad channel.

realigned = mr.realign(runs, "mean")
epochs = [mne.make_fixed_length_epochs(run, 0.5, preload=True) for run in realigned]
evoked = mne.concatenate_epochs(epochs).average()
evoked.plot(spatial_colors=True)

# %%
# The operator shows what was done to a run, and at what cost in noise.

op = mr.make_realignment(runs[1], runs)
print(op)
print(op.verify(runs[1]))
mr.viz.plot_alignment(op, backend="matplotlib")
op.plot()

# %%
# The second run before and after, against the realigned first.

before = mne.make_fixed_length_epochs(runs[1], 0.5)
mr.viz.plot_topographies(before, epochs[1], reference=epochs[0].average(), time=0.1)

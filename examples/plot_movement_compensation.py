"""
Compensate for movement
=======================

The head sinks and turns during a run, and is briefly far away. A source of constant
strength seems to fade, until the run is realigned along its head positions.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_realign as mr

head = mr.SimulatedHead(conductor="sphere", rng=0)
info = head.make_info()

# %%
# MNE's table has a row for each position: time, quaternion, translation and fit.

sunk = np.array([0, 0, 0.003, 0.01, 0.018, 0.03, 0.03, 0.018, 0.008, 0.008])
head_pos = np.zeros((len(sunk), 10))
for second, depth in enumerate(sunk):
    matrix = head.make_info(shift=(0, 0, depth), turn=(4 * depth, 0, 0))["dev_head_t"][
        "trans"
    ]
    quaternion = mne.transforms.rot_to_quat(matrix[:3, :3])
    head_pos[second, :8] = second, *quaternion, *matrix[:3, 3], 1

moments = 5e-8 * np.sin(2 * np.pi * 4 * np.arange(2000) / info["sfreq"])[np.newaxis]
raw = head.make_raw(
    info, [[0.03, 0.01, 0.08]], [[0, 1, 0]], moments, head_pos=head_pos, noise=0.2
)

op = mr.make_moving_realignment(raw, info, head_pos)
still = op.apply(raw)
print(still.annotations[0]["description"])
op.plot(raw)

# %%
# The strongest gradiometer, before and after.

strongest = raw.get_data("grad").std(axis=1).argmax()
fig, axes = plt.subplots(
    2, sharex=True, sharey=True, figsize=(8, 4), layout="constrained"
)
for ax, inst, title in zip(
    axes, (raw, still), ("As recorded", "Realigned"), strict=True
):
    ax.plot(inst.times, 1e13 * inst.get_data("grad")[strongest], linewidth=0.8)
    ax.set(title=title, ylabel="fT/cm")
axes[1].set_xlabel("Time (s)")
plt.show()

# %%
# The noise changes with the operator, so its covariance follows the same movement.

print(op.apply(mne.make_ad_hoc_cov(info)))

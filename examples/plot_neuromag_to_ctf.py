"""
From Neuromag to CTF
====================

A Neuromag response becomes what a CTF 275 would have measured. Its noise covariance
goes through the same operator, so that a dipole can be fitted to the result.
"""

import mne
import numpy as np

import mne_realign as mr

head = mr.SimulatedHead(rng=0)
pos, ori = np.array([[0.04, 0.02, 0.07]]), np.array([[0, 1.0, 0]])
neuromag = head.make_info("neuromag")
evoked = mne.EvokedArray(3e-8 * head.fields(neuromag, pos, ori), neuromag)

op = mr.make_realignment(evoked, "ctf275")
converted = op.apply(evoked)
print(op)

# %%
# The same dipole, simulated at the CTF sensors, is the reference.

truth = mne.EvokedArray(3e-8 * head.fields(converted.info, pos, ori), converted.info)
error = np.linalg.norm(converted.data - truth.data) / np.linalg.norm(truth.data)
print(f"Error: {error:.1%}")
mr.viz.plot_topographies(evoked, converted, reference=truth)

# %%

cov = op.apply(mne.make_ad_hoc_cov(neuromag))
dipole, _ = mne.fit_dipole(converted, cov, head.bem, head.trans, rank={"mag": op.rank})
print(
    f"The fitted dipole is {1e3 * np.linalg.norm(dipole.pos - pos):.1f} mm from the "
    "true one"
)

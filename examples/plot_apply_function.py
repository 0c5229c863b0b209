"""
Realign in place with ``apply_function``
========================================

The operator is a function of an array, so MNE can apply it without a second Raw.
"""

import numpy as np

import mne_realign as mr

head = mr.SimulatedHead(conductor="sphere", rng=0)
target = head.make_info()
pos, ori = head.random_dipoles(5)
moments = 2e-8 * np.random.default_rng(0).standard_normal((5, 400))
raw = head.make_raw(head.make_info(shift=(0.005, 0, 0.01)), pos, ori, moments)
before = raw.copy()

op = mr.make_realignment(raw, target)
raw.apply_function(op, picks=op.ch_names_in, channel_wise=False)

# %%
# That changed the samples only. Until the Info is brought up to date, a forward model
# would still put the head where it was.

raw.info["dev_head_t"] = op.info["dev_head_t"]
raw.info["bads"] = op.info["bads"]

mr.viz.plot_topographies(
    before, raw, reference=head.make_raw(target, pos, ori, moments)
)

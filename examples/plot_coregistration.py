"""
Refine a coregistration
=======================

A transform misplaces the cortex by 6 mm. Five minutes of simulated spontaneous activity
put it right, with no head shape. On noise alone, the fit declines. The method is
**experimental**: its gain has been shown only in simulations, of which this is an easy
one.

The cortex is FreeSurfer's fsaverage5, as nilearn ships it.
"""

import warnings
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans, rotation, translation
from nilearn import datasets

import mne_realign as mr

rng = np.random.default_rng(0)
head = mr.SimulatedHead(rng=0)
info = head.make_info("ctf151", sfreq=100)

# Shrink the template's cortex into this head, whose MRI frame is its head frame.
fsaverage = Path(mne.__file__).parent / "data" / "fsaverage"
to_head = np.linalg.inv(mne.read_trans(fsaverage / "fsaverage-trans.fif")["trans"])
halves = [
    mne.surface.complete_surface_info(
        {"rr": 0.85 * apply_trans(to_head, half.coordinates / 1000), "tris": half.faces}
    )
    for half in datasets.load_fsaverage()["white_matter"].parts.values()
]
rr, nn = (np.vstack([half[key] for half in halves]) for key in ("rr", "nn"))

# %%
# Some vertices are active, with unequal strength. The fit is given only the others.

active = rng.random(len(rr)) < 0.2
src = mne.setup_volume_source_space(pos={"rr": rr[~active], "nn": nn[~active]})
fields = head.fields(info, rr[active], nn[active])
fields *= 1e-9 * rng.lognormal(0, 0.7, active.sum())
mixing = np.linalg.cholesky(fields @ fields.T + 20e-15**2 * np.eye(len(fields)))
raw = mne.io.RawArray(mixing @ rng.standard_normal((len(fields), 30000)), info)

# %%
# Start from a wrong transform.

error = translation(0.003, -0.002, 0.003) @ rotation(0.02, 0.02, -0.03)
start = mne.Transform("head", "mri", error)
fit = mr.coregister(raw, start, src, head.bem, rng=0, verbose=False)
print(fit.summary())
for name, trans in (("Before", start), ("After", fit.trans)):
    distance = np.linalg.norm(apply_trans(trans, rr) - rr, axis=1).mean()
    print(f"{name}: {1000 * distance:.1f} mm from the truth")

# %%
# The misfit has a minimum along each axis, and the two halves of the recording end near
# each other. ``fit.save("sub-trans.fif")`` would write the transform.

fit.plot()

# %%
# Without a brain in the data, the start is kept, and a warning says why.

noise = mne.io.RawArray(20e-15 * rng.standard_normal((len(fields), 30000)), info)
with warnings.catch_warnings(action="ignore"):
    declined = mr.coregister(noise, start, src, head.bem, rng=0, verbose=False)
print(declined.summary())

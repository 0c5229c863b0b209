"""
Simulate data, derive channels and map sensitivity
==================================================

Simulate two active regions, look at them in a bipolar EEG montage, and see which parts
of the cortex the gradiometers pick up. The cortex is FreeSurfer's fsaverage5 template,
as nilearn ships it, and the head is a sphere.
"""

# %%
# A forward solution
# ------------------
# With your own subject, :func:`mne.read_forward_solution` replaces this section. Here
# the cortex is moved into head coordinates, so that no transform is needed later.
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
from nilearn.datasets import load_fsaverage

import mne_realign as mr

mne.set_log_level("WARNING")
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
surf = folder / "template" / "surf"
surf.mkdir(parents=True)
meshes = load_fsaverage("fsaverage5")
for hemi, side in (("lh", "left"), ("rh", "right")):
    white, sphere = meshes["white_matter"].parts[side], meshes["sphere"].parts[side]
    in_head = mr.transform_points(white.coordinates / 1e3, "fsaverage")
    mne.write_surface(surf / f"{hemi}.white", 1e3 * in_head, white.faces)
    mne.write_surface(surf / f"{hemi}.sphere", sphere.coordinates, sphere.faces)
src = mne.setup_source_space("template", "oct5", subjects_dir=folder, add_dist=False)
mr.add_patch_info(src)

cortex = np.vstack([space["rr"] for space in src])
origin, _ = mr.fit_sphere_to_surf(cortex)
radii = np.linalg.norm(cortex - origin, axis=1)
head = mne.make_sphere_model(origin, head_radius=1.15 * radii.max())

electrodes = ["Fp1", "F3", "C3", "P3", "O1", "Fp2", "F4", "C4", "P4", "O2"]
eeg_info = mne.create_info(electrodes, 1000.0, "eeg").set_montage("easycap-M1")
eeg_fwd = mne.make_forward_solution(eeg_info, None, src, head)

# %%
# Simulate
# --------
# One region is near the left central sulcus and the other in the right occipital lobe.
# Each gets a waveform, in which ``t`` is the time in ms and ``x`` in s. ``q`` is the
# moment of each dipole of the region.


def region(hemi, center):
    distances = np.linalg.norm(src[hemi == "rh"]["rr"] - center, axis=1)
    return mne.Label(np.sort(distances.argsort()[:40]), hemi=hemi)


evoked = mr.simu(
    eeg_fwd,
    [region("lh", [-0.04, 0.005, 0.095]), region("rh", [0.018, -0.065, 0.058])],
    timecourses=[
        "q = 20e-9 * cosw(t, 30, 60, 80)",
        "q = 8e-9 * cosw(t, 100, 300, 100) * sin(2*pi*20*x)",
    ],
    noise_cov=mne.make_ad_hoc_cov(eeg_info, std={"eeg": 2e-6}),
    nave=100,
    rng=0,
)

# %%
# Derive channels
# ---------------
# A bipolar chain along each side of the head tells the two regions apart.
(folder / "chains.txt").write_text("""
Fp1-F3 = Fp1 - F3
F3-C3  = F3 - C3
C3-P3  = C3 - P3
P3-O1  = P3 - O1
Fp2-F4 = Fp2 - F4
F4-C4  = F4 - C4
C4-P4  = C4 - P4
P4-O2  = P4 - O2
""")
derivations = mr.make_derivations(folder / "chains.txt")
bipolar = mr.apply_derivations(evoked, derivations, append=False)

fig, axes = plt.subplots(4, 2, sharex=True, sharey=True, layout="constrained")
for ax, name, signal in zip(axes.T.flat, bipolar.ch_names, bipolar.data, strict=True):
    ax.plot(1e3 * bipolar.times, 1e6 * signal, linewidth=0.8)
    ax.set_title(name, fontsize="medium")
fig.supxlabel("Time (ms)")
fig.supylabel("Potential (µV)")

# %%
# Map the sensitivity
# -------------------
# Map 2 is the signal of a dipole normal to the cortex. It fades with depth, and on the
# crowns of gyri, where such dipoles are radial. Smoothing fills in the vertices between
# the sources. MNE has known the standard helmets since version 1.12.
meg_info = mne.channels.read_meg_canonical_info("neuromag")
meg_info["dev_head_t"] = mne.Transform("meg", "head")
meg_info["dev_head_t"]["trans"][:3, 3] = origin - [0, 0.018, 0]
meg_fwd = mne.make_forward_solution(meg_info, None, src, head)
stc = mr.sensitivity_map(meg_fwd, mode=2, ch_type="grad", smooth=3)

points, tris = 1e3 * src[0]["rr"], src[0]["tris"]
values = np.zeros(len(points))
values[stc.lh_vertno] = stc.lh_data[:, 0]
far_to_near = tris[np.argsort(-points[tris, 0].mean(axis=1))]
fig, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
image = ax.tripcolor(-points[:, 1], points[:, 2], far_to_near, values, cmap="magma")
ax.set(aspect="equal", title="Gradiometers: the left hemisphere from the side")
ax.set_axis_off()
fig.colorbar(image, label="Relative sensitivity", shrink=0.8)
plt.show()

scratch.cleanup()

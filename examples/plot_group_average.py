"""
A group average from a BIDS study
=================================

Three subjects, one of them on another system, sit differently and move. The study is
realigned to one helmet and position, and ends in a grand average and a report. This
needs the ``bids`` extra.
"""

import tempfile
from pathlib import Path

import mne
import mne_bids
import numpy as np

import mne_realign as mr

folder = tempfile.TemporaryDirectory()  # use a folder of your own to keep the results
root = Path(folder.name, "bids")
rng = np.random.default_rng(0)
pos, ori = [[-0.045, 0.01, 0.055]], [[0, 0.5, 0.87]]
moments = (
    4e-8 * np.exp(-(((np.arange(1600) / 200 % 0.5 - 0.1) / 0.02) ** 2))[np.newaxis]
)

# %%
# Simulate the study. Each run has its head positions in a file beside it.

for subject, system in {"01": "neuromag", "02": "neuromag", "03": "ctf275"}.items():
    head = mr.SimulatedHead(conductor="sphere", rng=rng)
    shifts = np.cumsum(rng.normal((0, 0, 0.003), 0.002, (4, 3)), axis=0)
    infos = [
        head.make_info(system, shift=shift, turn=8 * shift[::-1]) for shift in shifts
    ]
    head_pos = np.zeros((4, 10))
    for row, info in enumerate(infos):
        matrix = info["dev_head_t"]["trans"]
        quaternion = mne.transforms.rot_to_quat(matrix[:3, :3])
        head_pos[row, :8] = 2 * row, *quaternion, *matrix[:3, 3], 1
    raw = head.make_raw(infos[0], pos, ori, moments, head_pos=head_pos, noise=1)
    raw.set_annotations(mne.Annotations(np.arange(0, 7.5, 0.5), 0, "tone"))
    path = mne_bids.BIDSPath(subject, task="listen", datatype="meg", root=root)
    path = mne_bids.write_raw_bids(
        raw,
        path,
        event_id={"tone": 1},
        format="FIF",
        allow_preload=True,
        verbose="error",
    )
    mne.chpi.write_head_pos(
        path.directory / f"sub-{subject}_task-listen_headpos.pos", head_pos
    )

# %%
# Realign it. On the command line, this is
# ``mne_realign study bids -d neuromag --head-pos files --report``.

out_dir = root / "derivatives" / "mne_realign"
results = mr.realign_study(root, out_dir, "neuromag", head_pos="files", report=True)
for result in results:
    print(
        f"sub-{result.subject}: {result.status}, noise gain "
        f"{result.metrics['noise_gain']:.2f}"
    )
print(sorted(path.name for path in out_dir.iterdir()))

# %%
# Everyone now has the same channels at the same place.

evokeds = [
    mne.Epochs(
        mne.io.read_raw_fif(result.output), tmin=0, tmax=0.3, baseline=None
    ).average()
    for result in results
]
mne.grand_average(evokeds).plot_joint(times=[0.1], picks="mag")
folder.cleanup()

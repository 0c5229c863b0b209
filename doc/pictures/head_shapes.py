"""Draw two simulated digitisations of one head, before and after they are matched."""

import sys
from pathlib import Path

import numpy as np

from mne_realign.realignment.arrays.heads._sessions import common_frames
from mne_realign.viz._heads import draw_head_shapes

DOC = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(DOC.parent / "benchmarks"))

from head_scenes import Scalp, session  # noqa: E402

scalp, rng = Scalp.fsaverage(), np.random.default_rng(1)
infos = [
    session(
        rng.normal(scalp.fiducials, 0.0025), scalp.digitise(rng, vault=300, nose=30)
    )[0]
    for _ in range(2)
]
figure = draw_head_shapes(common_frames(infos, "auto")[1])
figure.savefig(DOC / "_static" / "head_shapes.png", dpi=80)

"""Recordings with all that real ones hold, for the calibration of the verdict.

The arrays are those of real files. The fields are MNE's, from a boundary-element model
of a head that is not the template which the realignment assumes.
"""

from functools import cache

import mne
import numpy as np
import pandas as pd
from _realign_common import own_noise, real_file, room_noise
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import mne_realign as mr

DATA = real_file("")
SYSTEMS = ("neuromag", "ctf275", "4d", "sss", "ctf151", "kit", "opm")
SFREQ, SECONDS = 200.0, 20
MIDDLE = np.array([0, 0.01, 0.045])
RICOH = "kit/Example_RICOH160-1_10020-export_anonymyze.con"
_FILES = {
    "neuromag": "neuromag/test-ave.fif.gz",
    "sss": "neuromag/test-ave.fif.gz",
    "ctf275": "ctf/test_ctf_comp_raw.fif",
    "ctf151": "ctf/somMDYO-18av.ds_raw.fif",
    "4d": "4d/exported4D_linux_raw.fif",
}


def rigid(shift, degrees=(0, 0, 0)):
    """Return a movement in the head frame, which turns about the head's middle."""
    motion = np.eye(4)
    motion[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    motion[:3, 3] = MIDDLE - motion[:3, :3] @ MIDDLE + shift
    return motion


def moved(info, motion):
    info = info.copy()
    info["dev_head_t"] = mne.Transform(
        "meg", "head", motion @ info["dev_head_t"]["trans"]
    )
    return info


def direction(rng, count=None):
    vectors = rng.standard_normal((count or 1, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors if count else vectors[0]


def nearby(info, rng, least=0.002, most=0.015):
    """Move the head mostly down, where there is room, and turn it a little."""
    way = direction(rng) + np.array([0, 0, 1.2])
    shift = rng.uniform(least, most) * way / np.linalg.norm(way)
    return moved(info, rigid(shift, rng.uniform(0, 6) * direction(rng)))


def mislabelled(inst, motion):
    inst = inst.copy()
    inst.info["dev_head_t"] = moved(inst.info, motion)["dev_head_t"]
    return inst


def meg_rows(info):
    return mne.pick_types(info, meg=True, ref_meg=False, exclude=())


@cache
def _array(system):
    if system == "opm":
        return _cerca_helmet()
    if system == "kit":
        info = mne.io.read_raw(DATA / RICOH).info
    else:
        info = mne.io.read_info(DATA / _FILES[system])
    keep = mne.pick_types(info, meg=True, ref_meg="ctf" in system, exclude=())
    info = mne.pick_info(info, keep)
    with info._unlock():
        info.update(bads=[], sfreq=SFREQ, lowpass=SFREQ / 2, highpass=0.0)
        info["projs"] = [p for p in info["projs"] if "PCA" in p["desc"]]
        for proj in info["projs"]:
            proj["active"] = False
    return info


def _cerca_helmet():
    table = pd.read_csv(DATA / "opm/cerca/M1p5_adult_L_info.tsv", sep="\t")
    places = table[["Px", "Py", "Pz"]].to_numpy()
    normals = table[["Ox", "Oy", "Oz"]].to_numpy()
    info = mne.create_info([f"OPM {k}" for k in range(len(table))], SFREQ, "mag")
    for ch, place, normal in zip(info["chs"], places, normals, strict=True):
        across = null_space(normal[np.newaxis])[:, 0]
        ch["loc"] = np.r_[place, across, np.cross(normal, across), normal]
        ch["coil_type"] = FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    lift = [0, 0.01, 0.15] - np.r_[places[:, :2].mean(axis=0), places[:, 2].max()]
    info["dev_head_t"] = mne.Transform("meg", "head", rigid(lift))
    return info


class Person:
    """A head in a helmet: the sample subject's for every third seed, else made up."""

    def __init__(self, system, seed):
        self.system, self.rng = system, np.random.default_rng(seed)
        rng = self.rng
        if seed % 3 == 0:
            self.bem = mne.read_bem_solution(
                DATA / "sample/bem/sample-1280-bem-sol.fif"
            )
            self.trans = mne.read_trans(DATA / "sample/sample_audvis_trunc-trans.fif")
            if self.trans["to"] == FIFF.FIFFV_COORD_HEAD:
                self.trans = mne.transforms.invert_transform(self.trans)
            cortex = np.load(DATA / "sample/cortex-points.npz")
            chosen = rng.choice(len(cortex["rr"]), 300, replace=False)
            self.pos, self.ori = (cortex[k][chosen].astype(float) for k in ("rr", "nn"))
            dig = mne.io.read_info(DATA / _FILES["neuromag"])["dig"]
        else:
            head = mr.SimulatedHead(rng.uniform(0.9, 1.05), rng=seed)
            self.bem, self.trans = head.bem, head.trans
            self.pos, self.ori = head.random_dipoles(300)
            dig = head.make_info()["dig"]
        points = np.array([point["r"] for point in dig])
        self.scalp = points[points[:, 2] > 0.02]
        self.info = self._seat(_array(system))
        with self.info._unlock():  # CTF's users often digitise only the fiducials
            self.info["dig"] = dig[:3] if "ctf" in system and seed % 2 else dig
        with (bare := self.info.copy())._unlock():
            bare["comps"] = []
        self.meg_info = mne.pick_info(bare, meg_rows(bare))
        self.level = own_noise(self.meg_info) * (1 + (system == "opm"))

    def _seat(self, info):
        """Tilt the head, and push it up until the scalp is near the helmet's wall."""
        rng = self.rng
        info = moved(info, rigid(0, rng.normal(0, (6, 3, 3))))
        places = np.array([info["chs"][row]["loc"][:3] for row in meg_rows(info)])
        sensors = KDTree(apply_trans(info["dev_head_t"], places))
        wall = 0.007 if self.system == "opm" else 0.02

        def cost(shift):
            gaps, nearest = sensors.query(self.scalp - shift)
            outward = sensors.data[nearest] + shift - self.scalp
            gaps *= np.sign(np.sum(outward * (self.scalp - MIDDLE), axis=1))
            return np.sum(np.minimum(gaps - wall, 0) ** 2) * 1e3 + shift[2]

        best = minimize(
            cost,
            np.zeros(3),
            method="Nelder-Mead",
            options={"initial_simplex": 0.01 * np.tri(4, 3, -1)},
        )
        slack = np.r_[rng.normal(0, 0.002, 2), rng.uniform(0, 0.6 * wall)]
        return moved(info, rigid(best.x + slack))

    def record(self, head_pos=None):
        """Return a Raw of brain, eyes, heart, muscles, room and the sensors' noise."""
        rng, info, count = self.rng, self.info, int(SECONDS * SFREQ)
        level = self.level

        def scaled(data, power):
            return data * np.sqrt(power / np.mean((data / level) ** 2))

        def slow(n_sources, pole):
            return lfilter([1], [1, -pole], rng.standard_normal((n_sources, count)))

        strengths = rng.lognormal(0, rng.uniform(0.3, 1.3), (len(self.pos), 1))
        moments = strengths * slow(len(self.pos), 0.8)
        brain = self._brain(moments, head_pos)
        power = 10 ** rng.uniform(0, 1.7)  # of the brain, over the sensors' own noise
        data = scaled(brain, power)

        times = np.arange(count) / SFREQ
        blinks = np.exp(-(((times % rng.uniform(2, 6)) - 1) ** 2) / 0.01)
        beats = np.exp(-(((times % rng.uniform(0.7, 1.1)) - 0.3) ** 2) / 4e-4)
        eyes = self.coils([[-0.03, 0.075, -0.01], [0.03, 0.075, -0.01]]).sum(axis=1)
        data += scaled(np.outer(eyes, blinks), power * rng.uniform(0, 1))
        heart = self.coils([[-0.03, 0.02, -0.28]])
        data += scaled(heart * beats, power * rng.uniform(0, 0.3))
        jaw = self.coils([[x, 0.03, 0.015] for x in (-0.068, 0.068)])
        muscle = jaw @ slow(2, -0.3)  # up to twice the brain, at its nearest sensor
        data += muscle * rng.uniform(0, 2) * power**0.5 / (muscle / level).std(1).max()
        room = self.coils(3 * direction(rng, 5))
        data += scaled(room @ slow(5, 0.97), 10 ** rng.uniform(0, 2.5))
        return self.to_raw(data + self.noise(count), info)

    def to_raw(self, data, info):
        """Put the MEG channels' samples into a Raw, through SSS for that system."""
        whole = np.zeros((info["nchan"], data.shape[1]))
        whole[meg_rows(info)] = data
        raw = mne.io.RawArray(whole, info)
        if self.system == "sss":
            raw = mne.preprocessing.maxwell_filter(raw.del_proj(), origin=MIDDLE)
        return raw

    def fields(self, info):
        """Return MNE's fields of the dipoles, with zeros for any outside the skull."""
        src = mne.setup_volume_source_space(pos={"rr": self.pos, "nn": self.ori})
        fwd = mne.make_forward_solution(info, self.trans, src, self.bem, eeg=False)
        gain, used = fwd["sol"]["data"], fwd["src"][0]["vertno"]
        fields = np.zeros((len(gain), len(self.pos)))
        gain = gain.reshape(len(gain), -1, 3)
        fields[:, used] = np.einsum("cvk,vk->cv", gain, self.ori[used])
        return fields

    def _brain(self, moments, head_pos):
        data = np.empty((len(self.level), moments.shape[1]))
        for time, info in [(0.0, self.info)] if head_pos is None else head_pos:
            start = round(time * SFREQ)
            data[:, start:] = self.fields(info) @ moments[:, start:]
        return data

    def coils(self, places):
        """Return the fields of magnetic dipoles, which stand in for artefacts."""
        grad = mr.Grad.from_info(self.info, proj=False)
        offsets = grad.coilpos[:, None] - np.array(places)
        distances = np.linalg.norm(offsets, axis=2, keepdims=True)
        moments, offsets = direction(self.rng, len(places)), offsets / distances
        along = np.sum(offsets * moments, axis=2, keepdims=True)
        fields = (3 * along * offsets - moments) / distances**3
        grad_rows = [grad.label.index(name) for name in grad.meg_label]
        return grad.tra[grad_rows] @ np.einsum("cvk,ck->cv", fields, grad.coilori)

    def noise(self, count):
        """Return a real empty room's noise for Neuromag, and else the sensors' own."""
        noise = room_noise(self.meg_info, count, self.rng)
        if self.system in ("neuromag", "sss"):
            return noise
        spread = self.rng.lognormal(0, 0.15, self.level.shape)
        return noise * spread * self.level / own_noise(self.meg_info)

"""Each kind of object, state, system and destination meets each other at least once.

The sensors are real, and the fields are MNE's. Every output is saved, read back and
taken through the steps that a user would take next.
"""

import functools
import itertools

import meg_scenes
import mne
import numpy as np
import pytest
import vendor_scenes as vendors
from numpy.testing import assert_allclose

import mne_realign as mr
from mne_realign.sensors._info import meg_names

KINDS = ("raw", "epochs", "evoked", "cov")
ENDINGS = {"raw": "raw", "epochs": "epo", "evoked": "ave", "cov": "cov"}
STATES = ("memory", "read", "lazy")
SYSTEMS = ("neuromag", "sss", "ctf0", "ctf3", "kit", "4d", "opm")
GOALS = ("move", "other")
CASES = [
    (system, kind, STATES[(i + j) % 3], GOALS[(i + j // 2 + j) % 2])
    for (i, system), (j, kind) in itertools.product(
        enumerate(SYSTEMS), enumerate(KINDS)
    )
] + [("sss", "cov", "read", "move")]
N_TRIALS, N_TIMES = 8, 100


def read_info(data, system):
    readers = {
        "neuromag": lambda: mne.read_evokeds(data / "neuromag/test-ave.fif.gz", 0),
        "sss": lambda: mne.io.read_raw(
            data / "neuromag/sample_audvis_trunc_raw_sss.fif"
        ),
        "ctf0": lambda: mne.io.read_raw(
            data / "ctf/testdata_ctf_short_discontinuous.ds"
        ),
        "ctf3": lambda: mne.io.read_raw(data / "ctf/somMDYO-18av.ds"),
        "kit": lambda: vendors.read_kit(data),
        "4d": lambda: vendors.read_4d(data),
        "opm": lambda: meg_scenes.evoked(vendors.on_a_head(vendors.cerca_info(data))),
    }
    with mne.use_log_level("ERROR"):
        info = readers[system]().info
    info = mne.pick_info(info, mne.pick_types(info, meg=True, stim=True, exclude=()))
    with info._unlock():
        info.update(sfreq=200.0, lowpass=60.0, highpass=1.0, projs=[], line_freq=50.0)
    return info


@pytest.fixture(scope="module")
def scene(data):
    """Return a system's Raw of dipoles, its Raw of noise, and its brain."""

    @functools.cache
    def get(system):
        info = read_info(data, system)
        brain = vendors.brain_of(info)
        signal = vendors.fields(info, brain, N_TRIALS * N_TIMES)
        noise, rows = np.zeros((info["nchan"], 2000)), vendors.placed_rows(info)
        noise[rows] = np.random.default_rng(2).standard_normal((len(rows), 2000))
        noise[rows] *= meg_scenes.levels(info)
        raw = mne.io.RawArray(np.hstack([signal, noise]), info)
        if system == "sss":
            with raw.info._unlock():
                raw.info["proc_history"] = []
            raw = mne.preprocessing.maxwell_filter(raw, origin=brain[0])
        parts = np.split(raw.get_data(), [signal.shape[1]], axis=1)
        return *(mne.io.RawArray(part, raw.info.copy()) for part in parts), brain

    return get


def make(raw, kind):
    epochs = mne.make_fixed_length_epochs(raw, N_TIMES / 200, preload=True)
    if kind == "cov":
        return mne.compute_raw_covariance(raw, verbose="error")
    return {"raw": raw, "epochs": epochs, "evoked": epochs.average("all")}[kind]


def through_disk(inst, kind, stem, preload=True):
    fname = f"{stem}-{ENDINGS[kind]}.fif"
    inst.save(fname)
    if kind == "raw":
        return mne.io.read_raw_fif(fname, preload=preload)
    if kind == "epochs":
        return mne.read_epochs(fname, preload=preload)
    return mne.read_evokeds(fname, 0) if kind == "evoked" else mne.read_cov(fname)


def test_the_cases_cover_every_pair():
    for a, b in itertools.combinations(range(4), 2):
        sizes = [len({case[i] for case in CASES}) for i in (a, b)]
        assert len({(case[a], case[b]) for case in CASES}) == sizes[0] * sizes[1]


@pytest.mark.parametrize(("system", "kind", "state", "goal"), CASES)
def test_output_is_right_and_usable(scene, tmp_path, system, kind, state, goal):
    raw, noise, brain = scene(system)
    inst = make(noise if kind == "cov" else raw, kind)
    if state != "memory":
        inst = through_disk(inst, kind, tmp_path / "in", preload=state == "read")
    destination = meg_scenes.moved(raw.info, (0.002, -0.002, 0.003), (0.02, 0, 0.02))
    if goal == "other":
        destination = "ctf275" if system in ("neuromag", "sss", "ctf0") else "neuromag"

    op = mr.make_realignment(raw if kind == "cov" else inst, destination)
    op.save(tmp_path / "op-realign.npz")
    op = mr.read_realignment(tmp_path / "op-realign.npz")
    out = through_disk(op.apply(inst), kind, tmp_path / "out")

    whole = op.apply(raw)
    truth = vendors.fields(whole.info, brain, raw.n_times)
    assert (
        vendors.error(whole.get_data(), truth, whole.info)
        < (0.05, 0.15)[goal == "other"]
    )
    wanted = make(op.apply(noise) if kind == "cov" else whole, kind)
    if kind == "cov":
        names = wanted.ch_names
        found = out.copy().pick_channels(names, ordered=True).data
        scale = np.sqrt(np.outer(*[np.diag(wanted.data)] * 2))
        assert_allclose(found / scale, wanted.data / scale, atol=1e-4)
        check_inverse(op, raw.info, out, brain)
        return
    assert out.ch_names == wanted.ch_names
    found, wanted = (
        np.hstack(x.get_data()) if kind == "epochs" else x.get_data()
        for x in (out, wanted)
    )
    assert vendors.error(found, wanted, out.info) < 1e-5
    check_regrading(out, whole)
    if kind == "raw":
        check_bids(op.apply(inst), found, tmp_path)
        # Before 1.13, MNE joins only Raws of one class.
        other = whole if mne.utils.check_version("mne", "1.13") else op.apply(inst)
        assert mne.concatenate_raws([op.apply(inst), other]).n_times == 2 * raw.n_times
    elif kind == "epochs":
        assert np.isfinite(op.verify(inst).misfit)
        assert len(mne.concatenate_epochs([op.apply(inst), out])) == 2 * N_TRIALS
    else:
        check_plots(out, triaxial=(system, goal) == ("opm", "move"))


def check_regrading(out, whole):
    """The saved tables must do what those in memory do."""
    assert bool(out.info["comps"]) == bool(whole.info["comps"])
    if not out.info["comps"]:
        assert not out.compensation_grade
        return
    impulses = 1e-12 * np.eye(out.info["nchan"])
    found, wanted = (
        mne.io.RawArray(impulses.copy(), info.copy())
        .apply_gradient_compensation(3 - info.compensation_grade)
        .get_data()
        for info in (out.info, whole.info)
    )
    assert_allclose(found, wanted, atol=1e-17)
    assert 1e-14 < np.abs(found - impulses).max() < 1e-10


def check_bids(out, samples, tmp_path):
    mne_bids = pytest.importorskip("mne_bids")
    path = mne_bids.BIDSPath(
        subject="1", task="a", datatype="meg", root=tmp_path / "bids"
    )
    path = mne_bids.write_raw_bids(
        out, path, allow_preload=True, format="FIF", verbose="error"
    )
    read = mne_bids.read_raw_bids(path, verbose="error")
    assert vendors.error(read.get_data(), samples, read.info) < 1e-5


def check_plots(evoked, triaxial):
    if triaxial:  # MNE maps one axis at a time
        evoked.pick([name for name in evoked.ch_names if name.endswith("Z")])
    for kind in {"mag", "grad"} & set(evoked.get_channel_types()):
        evoked.plot_topomap([0.1], ch_type=kind, res=8, contours=0, show=False)
    layout = mne.find_layout(evoked.info)
    names = {name.split("-")[0] for name in meg_names(evoked.info)}
    assert len(names & set(layout.names)) > 0.9 * len(names)


def check_inverse(op, info, noise_cov, brain):
    """A beamformer and a minimum norm must find a dipole that was recorded before."""
    before = vendors.forward(info, brain)
    field = np.zeros((info["nchan"], 1))
    rows = [info["ch_names"].index(name) for name in before.ch_names]
    field[rows, 0] = before["sol"]["data"][:, :3] @ [3e-8, 3e-8, 0]
    evoked = op.apply(mne.EvokedArray(field, info))
    fwd = vendors.forward(evoked.info, brain)
    data_cov = noise_cov.copy().pick_channels(fwd.ch_names, ordered=True)
    signal = evoked.get_data(fwd.ch_names)
    data_cov["data"] = data_cov.data + signal @ signal.T
    options = {"noise_cov": noise_cov}
    if not op.outputs.same_device or info["bads"]:  # otherwise MNE's defaults must do
        options["rank"] = mr.read_rank(evoked)
    filters = mne.beamformer.make_lcmv(
        evoked.info, fwd, data_cov, reduce_rank=True, pick_ori="max-power", **options
    )
    assert np.abs(mne.beamformer.apply_lcmv(evoked, filters).data).argmax() == 0
    inverse = mne.minimum_norm.make_inverse_operator(
        evoked.info, fwd, depth=None, **options
    )
    estimate = mne.minimum_norm.apply_inverse(evoked, inverse, method="sLORETA")
    assert estimate.data.argmax() == 0

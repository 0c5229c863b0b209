"""The analysis after realignment: forward models, inverse solutions and decoders."""

from functools import cache

import meg_scenes as scenes
import mne
import numpy as np
import pytest
from meg_scenes import moved
from numpy.testing import assert_allclose

import mne_realign as mr
from mne_realign._mne import make_projector

pytestmark = pytest.mark.filterwarnings("ignore:With these options:RuntimeWarning")
FAR = (0.003, -0.004, 0.018), (0.12, 0.06, -0.06)
N_ACTIVE, N_TIMES = 8, 3000


@cache
def source_space():
    pos, ori = mr.SimulatedHead(rng=1).random_dipoles(400)
    return mne.setup_volume_source_space(pos={"rr": pos, "nn": ori})


def forward(info, eeg=False):
    head = scenes.head()
    bem = mne.make_sphere_model(head.bem["r0"], 0.1) if eeg else head.bem
    return mne.make_forward_solution(info, head.trans, source_space(), bem, eeg=eeg)


def gain(fwd):
    blocks = fwd["sol"]["data"].reshape(fwd["nchan"], -1, 3)
    return np.einsum("cvk,vk->cv", blocks, source_space()[0]["nn"])


@cache
def active():
    sizes = np.linalg.norm(gain(forward(scenes.head().make_info())), axis=0)
    return np.argsort(-sizes)[10:170:20]


def record(info, seed=0):
    """Rest, then the same with some active dipoles, then each of those alone."""
    fields, rng = gain(forward(info)), np.random.default_rng(seed)
    data = fields @ rng.normal(0, 5e-9, (400, 2 * N_TIMES + N_ACTIVE))
    data += 2 * scenes.own_noise(info) * rng.standard_normal(data.shape)
    own = fields[:, active()]
    data[:, N_TIMES:-N_ACTIVE] += own @ rng.normal(0, 3e-8, (N_ACTIVE, N_TIMES))
    data[:, -N_ACTIVE:] = data[:, -N_ACTIVE:] / 10 + 3e-8 * own
    return mne.io.RawArray(data, info)


def covariances(raw):
    runs = raw.get_data().reshape(raw.info["nchan"], -1, 2 * N_TIMES + N_ACTIVE)
    parts = (runs[..., k : k + N_TIMES].reshape(len(runs), -1) for k in (0, N_TIMES))
    noise, signal = (
        mne.Covariance(np.cov(x), raw.ch_names, [], raw.info["projs"], x.shape[1])
        for x in parts
    )
    return noise, signal, mne.EvokedArray(runs[..., -N_ACTIVE:].mean(1), raw.info)


def misplacement(raw, fwd):
    """Return the mean error of LCMV's peaks, in mm."""
    noise, signal, responses = covariances(raw)
    filters = mne.beamformer.make_lcmv(
        raw.info,
        fwd,
        signal,
        noise_cov=noise,
        rank=mr.read_rank(raw),
        pick_ori="max-power",
        reduce_rank=True,
    )
    peaks = np.abs(mne.beamformer.apply_lcmv(responses, filters).data).argmax(0)
    places = fwd["source_rr"]
    return 1e3 * np.linalg.norm(places[peaks] - places[active()], axis=1).mean()


def test_from_files_through_sss_and_joining_to_sources(info, tmp_path, cli):
    names = []
    for seed, place in enumerate(
        (info, moved(info), moved(info, (-0.004, 0.003, 0.002), (0, 0, 0.05)))
    ):
        run = mne.preprocessing.maxwell_filter(
            record(place, seed), origin=(0, 0.013, 0.04)
        )
        names += run.save(tmp_path / f"run{seed}_raw.fif")
    cli("realign", *names)
    outs = [
        mne.io.read_raw(name) for name in sorted(tmp_path.glob("*_realigned_raw.fif"))
    ]
    mne.concatenate_raws(outs).save(tmp_path / "joined_raw.fif")
    joined = mne.io.read_raw(tmp_path / "joined_raw.fif", preload=True)
    assert mne.compute_rank(joined, "info") == mr.read_rank(joined)
    assert misplacement(joined, forward(joined.info)) < 2


@pytest.mark.parametrize("system", ["neuromag", "ctf275"])
def test_mnes_own_forward_model_serves_a_far_move(system):
    run = record(moved(scenes.head().make_info(system), *FAR))
    out = mr.realign(run, "neuromag")
    own = misplacement(run, forward(run.info))
    assert misplacement(out, forward(out.info)) < own + 2


@pytest.mark.parametrize("case", ["bads and SSP", "denoise", "knosche", "ctf151"])
def test_a_realigned_forward_model_is_the_field_of_the_data(info, tmp_path, case):
    run = record(moved(info))
    options = {"denoise": {"denoise": True}, "knosche": {"method": "knosche"}}.get(
        case, {}
    )
    fwd = forward(run.info)
    alone = mne.EvokedArray(gain(fwd), run.info)
    if case == "bads and SSP":
        for inst in (run, alone):
            inst.info["bads"] = run.ch_names[7:9]
            inst.add_proj(scenes.room_projector(info)).apply_proj()
    with mne.use_log_level("error"):
        op = mr.make_realignment(
            run, case if case == "ctf151" else info["dev_head_t"], **options
        )
    out = op.apply(run)
    mr.realign(fwd, out, source=run, **options, verbose="error").save(
        tmp_path / "x-fwd.fif"
    )
    carried = mne.read_forward_solution(tmp_path / "x-fwd.fif")
    assert carried.ch_names == out.ch_names
    assert_allclose(
        carried["info"]["dev_head_t"]["trans"],
        out.info["dev_head_t"]["trans"],
        atol=1e-6,
    )
    projector = make_projector(out.info["projs"], out.ch_names)[0]
    modelled, recorded = (
        mne.EvokedArray(projector @ x, out.info)
        for x in (gain(carried), op.apply(alone).data)
    )
    assert scenes.error(modelled, recorded) < 1e-4
    if case != "knosche":  # its truncation loses some of what the data hold
        assert misplacement(out, carried) < misplacement(run, fwd) + 1


def test_the_forward_model_serves_mnes_functions(info):
    run = record(moved(info))
    eeg = mne.create_info(["Cz", "Pz", "Fz"], 200.0, "eeg")
    both = run.copy().add_channels(
        [mne.io.RawArray(np.zeros((3, run.n_times)), eeg)], True
    )
    for ch, y in zip(both.info["chs"][306:], (0, -0.04, 0.05), strict=True):
        ch["loc"][:6] = 0, y, 0.12, 0, 0, 0
    fwd, op = forward(both.info, eeg=True), mr.make_realignment(both.info, "ctf151")
    carried = op.apply(fwd)
    assert_allclose(carried["sol"]["data"][151:], fwd["sol"]["data"][306:])
    fixed = [
        mne.convert_forward_solution(carried, force_fixed=True),
        op.apply(mne.convert_forward_solution(fwd, force_fixed=True)),
    ]
    mean = mne.average_forward_solutions(fixed)["sol"]["data"]
    assert_allclose(
        mean, fixed[0]["sol"]["data"], atol=1e-5 * np.abs(mean[:151]).max(), rtol=1e-4
    )

    def estimate(raw, model):
        (noise, _, responses), rank = covariances(raw), mr.read_rank(raw)
        inverse = mne.minimum_norm.make_inverse_operator(
            raw.info, model, noise, loose=1, depth=None, rank=rank
        )
        stc = mne.minimum_norm.apply_inverse(responses, inverse, method="sLORETA")
        return stc.data.ravel()

    # Whitening undoes an operator of full rank, so the estimate is the run's own.
    op, fwd = mr.make_realignment(run, info), forward(run.info)
    out, carried = op.apply(run), op.apply(fwd)
    assert_allclose(estimate(out, carried), estimate(run, fwd), rtol=1e-3)
    rank = mr.read_rank(out)
    noise_csd, csd = (
        mne.time_frequency.csd_fourier(
            mne.make_fixed_length_epochs(out.copy().crop(t, t + 14), 1, preload=True),
            10,
            40,
            verbose="error",
        ).mean()
        for t in (0, 15)
    )
    filters = mne.beamformer.make_dics(
        out.info,
        carried,
        csd,
        noise_csd=noise_csd,
        rank=rank,
        reduce_rank=True,
        pick_ori="max-power",
        weight_norm="unit-noise-gain",
        depth=None,
    )
    power = mne.beamformer.apply_dics_csd(csd, filters)[0].data[:, 0]
    assert power.argmax() in active()


def test_a_lists_filter_reaches_its_forward_models(info):
    runs = [record(place, seed) for seed, place in enumerate((info, moved(info)))]
    forwards = [forward(run.info) for run in runs]
    outs = mr.realign(runs, "mean", denoise=True)
    listed = mr.realign(forwards, "mean", source=runs, denoise=True)
    assert (
        misplacement(
            mne.concatenate_raws([out.copy() for out in outs]),
            mne.average_forward_solutions(listed),
        )
        < 1
    )
    found = mr.realign(forwards[1], outs[1], source=runs[1])
    assert (
        scenes.error(
            *(mne.EvokedArray(gain(x), outs[1].info) for x in (found, listed[1]))
        )
        < 1e-3
    )
    with pytest.raises(ValueError, match="Give the whole list again"):
        mr.realign(forwards[1], outs[1].info, source=runs[1], denoise=True)


def test_a_forward_model_of_other_data_is_refused(info):
    run = scenes.evoked(moved(info))
    op = mr.make_realignment(run, info)
    with pytest.raises(ValueError, match="another run or are realigned already"):
        op.apply(forward(info))
    with pytest.raises(ValueError, match="Give that as source="):
        mr.realign(forward(run.info), info)
    other = mr.realign(run, info, method="knosche", verbose="error")
    with pytest.raises(ValueError, match="with method='knosche'"):
        mr.realign(forward(run.info), other, source=run)


@pytest.mark.parametrize("options", [{"max_noise_gain": 1}, {"denoise": True}])
def test_unsafe_options_are_named_once(info, options):
    runs = [scenes.evoked(moved(info, (0, 0, z), (0, 0, 0))) for z in (0.01, 0.012)]
    with pytest.warns(RuntimeWarning, match=r"realign\(forward, realigned") as caught:
        mr.realign(runs, info, **options)
    assert len(caught) == 1


def test_real_auditory_dipoles_stay(data):
    evoked = mne.read_evokeds(data / "neuromag/test-ave.fif.gz", 0, baseline=(None, 0))
    evoked.pick("meg").crop(0.09, 0.09).info["bads"] = ["MEG 2443"]
    cov = mne.read_cov(data / "neuromag/test-cov.fif")
    sphere = mne.make_sphere_model((-0.004, 0.016, 0.052), None)

    def place(inst, noise):
        return mne.fit_dipole(inst, noise, sphere, rank=mr.read_rank(inst))[0].pos[0]

    op = mr.make_realignment(evoked, moved(evoked.info, *FAR))
    shift = place(op.apply(evoked), op.apply(cov)) - place(evoked, cov)
    assert np.linalg.norm(shift) < 0.003

"""What the commands write serves the analysis that follows."""

import meg_scenes as scenes
import mne
import numpy as np
import pytest

import mne_realign as mr
from mne_realign.realignment.output._group import Survey, shared_destination
from mne_realign.study._heads import Group


@pytest.fixture
def helmet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return mne.pick_info(scenes.head().make_info("ctf151"), range(0, 151, 2))


def forward(info):
    rr = np.array([[0.04, 0.0, 0.07], [-0.03, 0.03, 0.06]])
    src = mne.setup_volume_source_space(pos={"rr": rr, "nn": np.eye(3)[:2]})
    return mne.make_forward_solution(
        info, None, src, mne.make_sphere_model(head_radius=None), eeg=False
    )


def test_a_forward_model_goes_the_way_of_its_run(cli, helmet):
    model, elsewhere = forward(helmet), scenes.moved(helmet, (0, 0, -0.006), (0, 0, 0))
    mne.write_forward_solution("run-fwd.fif", model)
    mne.write_forward_solution("other-fwd.fif", forward(elsewhere))
    moments = 1e-8 * np.random.default_rng(0).standard_normal((6, 500))
    mne.io.RawArray(model["sol"]["data"] @ moments, helmet).save("run_raw.fif")
    elsewhere["dev_head_t"].save("to-trans.fif")
    cli("realign", "run_raw.fif", "-d", "to-trans.fif")
    flags = "--source", "run_raw.fif", "-d", "run_realigned_raw.fif"
    cli("realign", "run-fwd.fif", *flags)
    gain = mne.read_forward_solution("run_realigned-fwd.fif")["sol"]["data"]
    data = mne.io.read_raw_fif("run_realigned_raw.fif").get_data()
    assert np.linalg.norm(gain @ moments - data) < 1e-4 * np.linalg.norm(data)
    assert "position" in cli("realign", "other-fwd.fif", *flags, status=1).err
    assert "--source" in cli("realign", "other-fwd.fif", *flags[2:], status=1).err


def test_a_subjects_runs_get_one_filter(helmet):
    head, rng, files = scenes.head(), np.random.default_rng(0), []
    probe = 1e-8 * head.fields(helmet, *head.random_dipoles(1))

    def save(name):
        dipoles, moments = head.random_dipoles(5), rng.standard_normal((5, 1500))
        data = head.make_raw(helmet, *dipoles, 2e-8 * moments, noise=1).get_data()
        data[:, :1] = probe
        mne.io.RawArray(data, helmet).save(name, overwrite=True)

    def study():
        return mr.realign_study(files, "out", files[0], denoise=True)

    for task in "ab":
        files.append(f"sub-01_task-{task}_raw.fif")
        save(files[-1])
    first, second = (mne.io.read_raw_fif(x.output).get_data(stop=1) for x in study())
    assert np.linalg.norm(first - second) < 1e-4 * np.linalg.norm(first)
    assert np.linalg.norm(first - probe) > 1e-3 * np.linalg.norm(first)
    assert [result.status for result in study()] == ["up to date"] * 2
    save(files[1])
    assert [result.status for result in study()] == ["done"] * 2


def test_the_mean_of_many_runs_needs_few_in_memory(helmet):
    rng, group = np.random.default_rng(0), Group(trust_position=False)
    surveys = [
        Survey(scenes.moved(helmet, rng.normal(0, 0.005, 3), rng.normal(0, 0.05, 3)), n)
        for n in rng.uniform(10, 600, 35)
    ]
    for survey in surveys:
        group.add(survey)
    assert len(group.surveys) < 16
    found, wanted = group.resolve("mean"), shared_destination(surveys, "mean")
    np.testing.assert_allclose(
        found["dev_head_t"]["trans"], wanted["dev_head_t"]["trans"], atol=1e-4
    )

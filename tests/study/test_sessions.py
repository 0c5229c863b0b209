"""Sessions on different days, in a study, by command, and in the manual's recipe."""

import json

import head_shapes as heads
import meg_scenes as scenes
import mne
import numpy as np
import pytest
from test_manual import run_snippets, section

import mne_realign as mr


def save_session(folder, subject, day, points=None):
    fname = folder / f"sub-{subject}_ses-{day}_task-a-ave.fif"
    heads.evoked_on(day, points).save(fname)
    mne.write_trans(folder / f"{day}-trans.fif", heads.trans_of(day), overwrite=True)
    return fname


def outputs(results):
    return [mne.read_evokeds(result.output, 0) for result in results]


def landmarks(folder, day):
    fname = folder / f"sub-01/ses-{day}/meg/sub-01_ses-{day}_coordsystem.json"
    marks = json.loads(fname.read_text())["AnatomicalLandmarkCoordinates"]
    return [marks[name] for name in ("NAS", "LPA", "RPA")]


def test_a_study_matches_each_subjects_sessions(tmp_path):
    files = [save_session(tmp_path, "01", day) for day in (0, 1)]
    files += [save_session(tmp_path, "02", day, ()) for day in (1, 2)]
    out = tmp_path / "out"
    results = mr.realign_study(files, out)
    assert [result.verdict for result in results] == ["good", "good", "check", "check"]
    assert scenes.error(*outputs(results[:2])) < 0.05
    assert results[1].metrics["frame_change_mm"] == pytest.approx(6, abs=1.5)
    assert "sub-01_ses-0" in (out / "logs/sub-01_ses-1_task-a.log").read_text("utf-8")
    assert np.allclose([landmarks(out, 0), landmarks(out, 1)], heads.FIDUCIALS)
    assert {result.status for result in mr.realign_study(files, out)} == {"up to date"}

    files.pop(0).unlink()  # the other session is then alone, and in its own frame
    with pytest.warns(RuntimeWarning, match="no longer a part"):
        assert mr.realign_study(files, out)[0].status != "up to date"
    assert not (out / "sub-01/ses-0").exists()
    assert not np.allclose(landmarks(out, 1), heads.FIDUCIALS, atol=1e-4)


def test_a_lists_transforms_line_up_everyone_for_a_grand_mean(cli, tmp_path):
    rows = [
        f"{subject}\t{save_session(tmp_path, subject, day, ()).name}\t{day}-trans.fif"
        for subject, day in (("01", 0), ("02", 2), ("01", 1))
    ]
    listing, out = tmp_path / "runs.tsv", tmp_path / "out"
    listing.write_text("\n".join(["subject\tpath\ttrans", *rows]))
    results = mr.realign_study(listing, out, "grand-mean")
    assert {result.verdict for result in results} == {"good"}
    for evoked in outputs(results):
        assert scenes.error(evoked, scenes.evoked(evoked.info)) < 0.02

    listing.write_text(listing.read_text().replace("1-trans.fif", "n/a"))
    assert (
        "Only some recordings of sub-01"
        in cli("study", listing, "--out-dir", out, status=1).err
    )
    with pytest.raises(ValueError, match="has 1 transforms, but the study has 3"):
        mr.realign_study(listing, out, match_heads=[heads.trans_of(0)])


def test_insisting_fails_only_the_subject_that_cannot_be_matched(tmp_path):
    files = [save_session(tmp_path, "01", day, ()) for day in (0, 1)]
    files.append(save_session(tmp_path, "02", 1))
    destination = heads.evoked_on(0)
    results = mr.realign_study(files, tmp_path / "out", destination, match_heads=True)
    assert [result.status == "failed" for result in results] == [True, True, False]
    assert scenes.error(*outputs(results[2:]), destination) < 0.05


def test_the_command_names_its_flags_as_the_remedy(cli, tmp_path):
    files = [save_session(tmp_path, "01", day, ()) for day in (0, 1)]
    text = " ".join(cli("realign", *files).out.split())
    assert text.count("Verdict: check") == 2
    assert "as --match-heads;" in text
    assert "pass --no-match-heads" in text
    assert (
        "Head frame"
        not in cli("realign", *files, "--no-match-heads", "--overwrite").out
    )
    error = cli("realign", *files, "--overwrite", "--match-heads", status=1).err
    assert "0 usable points" in error


def test_the_recipe_for_several_days(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for day in range(3):
        evoked, rng = heads.evoked_on(day), np.random.default_rng(day)
        noise = 0.1 * scenes.own_noise(evoked.info) * rng.standard_normal((306, 1200))
        raw = mne.io.RawArray(np.tile(evoked.data, 20) + noise, evoked.info)
        raw.save(f"day{day + 1}_raw.fif")
        mne.write_trans(f"day{day + 1}-trans.fif", heads.trans_of(day))
    empty = mne.io.RawArray(np.tile(noise, 2), evoked.info)
    empty.info["dev_head_t"] = None
    empty.save("day3_empty_raw.fif")
    pos, ori = scenes.dipoles()
    src = mne.setup_volume_source_space(pos={"rr": pos, "nn": ori})
    names = run_snippets(section("sessions"), cli, src=src, bem=scenes.head().bem)

    def average(raw):
        return mne.EvokedArray(raw.get_data().reshape(306, 20, -1).mean(1), raw.info)

    gain = names["forward"]["sol"]["data"].reshape(306, -1, 3)
    truth = np.einsum("cvk,vk->cv", gain, ori) @ scenes.moments()
    truth = mne.EvokedArray(truth, names["realigned"][0].info)
    saved = [
        mne.io.read_raw(f"realigned/day{day}_realigned_raw.fif") for day in (1, 2, 3)
    ]
    for raw in names["realigned"] + saved:
        assert scenes.error(average(raw), truth) < 0.05
    assert scenes.error(*map(average, names["by_mri"][1:])) < 0.03
    assert [result.verdict for result in names["results"]] == ["good", "good"]
    assert names["noise_cov"].data.shape == (306, 306)
    assert "Head shapes" in (tmp_path / "days.html").read_text("utf-8")

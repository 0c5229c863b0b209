"""Each sample gets the position of its own time, and only once."""

import mne
import numpy as np
import pytest
from meg_scenes import error
from moving_scenes import JUMP, field, followed, helmet, jumping, marks, rows, trials
from numpy.testing import assert_allclose

import mne_realign as mr


def join(raw, *spans):
    return mne.concatenate_raws([raw.copy().crop(*span) for span in spans])


def room(sfreq, n_times, dev_head_t=None):
    info = helmet()
    with info._unlock():
        info.update(sfreq=sfreq, dev_head_t=dev_head_t)
    noise = 2e-14 * np.random.default_rng(0).standard_normal((102, n_times))
    return mne.io.RawArray(noise, info, 77777)


@pytest.mark.parametrize("spans", [[(0, 1.99), (14, None)], [(12, 16), (1, 5)]])
@pytest.mark.parametrize("preload", [True, False])
def test_joined_crops_follow_their_own_times(jump, tmp_path, spans, preload):
    raw, still, table = jump
    raw.save(tmp_path / "raw.fif")
    joined = join(mne.io.read_raw(tmp_path / "raw.fif", preload=preload), *spans)
    wanted = join(mr.realign(raw, still, head_pos=table), *spans)
    assert error(wanted, join(still, *spans)) < 0.06
    assert error(mr.realign(joined, still, head_pos=table), wanted) < 0.01
    assert (
        error(mr.make_moving_realignment(raw, still, table).apply(joined), wanted)
        < 1e-6
    )


@pytest.mark.parametrize("sfreq", [600.615, 1017.25, 2034.5101])
def test_an_hour_into_a_run_at_a_rate_that_is_no_whole_number(tmp_path, sfreq):
    infos = [helmet(x) for x in (0, JUMP)]
    with infos[0]._unlock():
        infos[0].update(sfreq=sfreq, lowpass=100.0)
    leap = int(3599.7 * sfreq)  # the first sample at the second position
    times = np.r_[20:3600, leap / sfreq, 3600:3605].astype(float)
    table = rows(times, JUMP * (times >= leap / sfreq))
    table[-4:-2, 7] = 0.5
    samples = np.arange(leap - int(2 * sfreq), leap + int(4 * sfreq))
    data = np.where(samples < leap, field(0)[:, :1], field(JUMP)[:, :1])
    mne.io.RawArray(data, infos[0], samples[0]).save(tmp_path / "raw.fif")
    raw = mne.io.read_raw(tmp_path / "raw.fif")
    events = np.array([[leap - 7, 0, 1]])
    epochs = mne.Epochs(raw, events, tmin=-0.1, tmax=0.1, baseline=None, decim=2)
    epochs.save(tmp_path / "one-epo.fif")
    joined = join(raw, (3, 5.9), (1.5, 2.5))
    for inst in (raw, joined, epochs, mne.read_epochs(tmp_path / "one-epo.fif")):
        options = {"interp": "zero", "offsets": "move", "verbose": "error"}
        op = mr.make_moving_realignment(inst, infos[0], table, **options)
        out = op.apply(inst)
        errors = np.linalg.norm(np.squeeze(out.get_data()) - field(0)[:, :1], axis=0)
        assert errors.max() < 0.1 * np.linalg.norm(field(0)[:, 0])
        if inst is raw:
            assert (3601, 3603, "BAD_head_position_unknown") in marks(out)


def test_marks_land_in_their_piece(jump):
    raw, still, table = jump
    table[60:70, 7] = 0.5
    out = mr.realign(join(raw, (0, 1.99), (14, None)), still, head_pos=table)
    assert marks(out)[-1] == (3, 5.5, "BAD_head_position_unknown")


def test_joins_that_lost_their_times(jump, tmp_path):
    raw, still, table = jump
    spans = (0, 1.99), (14, None)
    join(raw, *spans).save(tmp_path / "raw.fif")
    saved = mne.io.read_raw(tmp_path / "raw.fif")
    two_runs = join(raw, (0, None), (0, None))
    for inst in (saved, trials(saved, [1, 4]), two_runs):
        with pytest.raises(ValueError, match="joined from pieces"):
            mr.realign(inst, still, head_pos=table)
    # Positions that were fitted to the joined recording are on its clock.
    fitted = rows(range(8), JUMP * (np.arange(8) >= 2))
    for inst in (saved, join(raw, *spans)):
        assert (
            error(mr.realign(inst, still, head_pos=fitted), join(still, *spans)) < 0.06
        )
    out = followed(trials(saved, [1.2, 4]), still, head_pos=fitted, trust_times=True)
    assert error(out, trials(still, [1.2, 16])) < 0.06


@pytest.mark.parametrize("first_samp", [1000, 1200])
def test_files_from_two_positions_need_a_table_of_both(tmp_path, first_samp):
    """CTF's tables pause while the head is still, so the first run's looks complete."""
    raws = []
    for x, first in ((0, 0), (JUMP, first_samp)):
        data, path = field(x, "ctf151")[:, :1000], tmp_path / f"{first}_raw.fif"
        mne.io.RawArray(data, helmet(x, "ctf151"), first).save(path)
        raws.append(mne.io.read_raw(path))
    joined = mne.concatenate_raws(raws, on_mismatch="ignore")
    with pytest.raises(ValueError, match="as a list"):
        mr.realign(joined, joined.info, head_pos=rows([0, 0.1], 0, "ctf151"))
    both = rows([0, 10, 19], [0, JUMP, JUMP], "ctf151")
    out = mr.realign(joined, joined.info, head_pos=both, trust_times=True)
    still = np.tile(field(0, "ctf151")[:, :1000], 2)
    assert error(out, mne.io.RawArray(still, out.info)) < 0.04


def test_concatenated_epochs(jump, tmp_path):
    raw, still, table = jump
    both = mne.concatenate_epochs([trials(raw, [1.1, 2]), trials(raw, [3, 4.1])])
    op = mr.make_moving_realignment(raw, still, table)
    for call in (op.apply, lambda inst: mr.realign(inst, still, head_pos=table)):
        with pytest.raises(ValueError, match="concatenate_epochs"):
            call(both)
    both.save(tmp_path / "both-epo.fif")
    with pytest.warns(RuntimeWarning, match="concatenate_epochs"):
        op.apply(mne.read_epochs(tmp_path / "both-epo.fif"))
    assert len(op.apply(trials(raw, [1.1, 18]))) == 2  # a pause of their own


@pytest.mark.parametrize("count", [19, 20, 21])
def test_the_number_of_trials_changes_nothing(jump, count):
    raw, table = jump[0], rows(range(20), 0.005 * (np.arange(20) % 2))
    seconds = np.linspace(0.3, 19.2, count)
    out = mr.realign(trials(raw, seconds), raw.info, head_pos=table)
    assert error(out, trials(mr.realign(raw, raw.info, head_pos=table), seconds)) < 2e-3


def test_one_row_for_each_trial():
    shifts = [0, JUMP, 0, JUMP]
    events = np.array([[100, 0, 1], [230, 0, 1], [900, 0, 1], [1010, 0, 1]])
    epochs, still = (
        mne.EpochsArray([field(x, n_times=90) for x in xs], helmet(), events, tmin=-0.2)
        for xs in (shifts, [0] * 4)
    )
    table = rows(events[:, 0] / 100, shifts)
    out = mr.realign(epochs, still, head_pos=table)
    assert error(out, still) < 0.05
    assert error(mr.realign(epochs[1:], still, head_pos=table), out[1:]) < 0.01
    table[:, 0] = range(4)
    said = mr.make_moving_realignment(epochs, still, table, per_trial=True)
    assert error(said.apply(epochs), out) < 1e-9
    assert error(said.apply(epochs[1:]), out[1:]) < 1e-9
    with pytest.raises(ValueError, match="positions for other trials"):
        said.apply(mne.io.RawArray(field(), helmet()))
    with pytest.raises(ValueError, match="row for each of the 4 trials"):
        followed(epochs, still, head_pos=table[:3], per_trial=True)
    table[2, 7] = 0.1
    with pytest.warns(RuntimeWarning, match="1 of 4 trials"):
        out = followed(epochs, still, head_pos=table, per_trial=True)
    assert out.selection.tolist() == [0, 1, 3]


def test_trials_that_meet_a_fit_each_second(jump):
    raw, table = jump[0], rows(range(20), 0.005 * (np.arange(20) % 2))
    whole = mne.make_fixed_length_epochs(mr.realign(raw, raw.info, head_pos=table))
    with pytest.warns(RuntimeWarning, match="pass per_trial=True"):
        out = mr.realign(mne.make_fixed_length_epochs(raw), raw.info, head_pos=table)
    assert error(out, whole) < 1e-6


@pytest.mark.parametrize("preload", [True, False])
def test_mean_counts_surviving_trials(jump, preload):
    raw, still, table = jump
    raw.annotations.append(10, 10, "BAD_restless")
    epochs = trials(raw, [1.1, 3, 12, 14, 16], preload=preload)
    out = mr.realign(epochs, "mean", head_pos=table)
    assert_allclose(
        out.info["dev_head_t"]["trans"], still.info["dev_head_t"]["trans"], atol=1e-6
    )


def test_a_second_pass_is_refused(jump, tmp_path):
    raw, still, table = jump
    op = mr.make_moving_realignment(raw, still, table)
    op.apply(raw).save(tmp_path / "raw.fif")
    raw.crop(9, 10.9)
    table = table[36:44:4]

    def sss(**options):
        return mne.preprocessing.maxwell_filter(raw, (0, 0, 0.04), 5, 1, **options)

    for done, message in [
        (mne.io.read_raw(tmp_path / "raw.fif"), "been realigned already"),
        (mr.realign(raw, helmet(0.002)), "been realigned already"),
        (sss(head_pos=table, mc_interp="hann"), "compensated for movement"),
        (sss(destination=helmet(-0.008)["dev_head_t"]), "moved by Maxwell"),
    ]:
        with pytest.raises(ValueError, match=message):
            mr.realign(done, still, head_pos=table)
        with pytest.raises(ValueError, match=f"{message}|another run"):
            op.apply(done)
    # Without its position channels, MNE's compensated output is like its plain one.
    picked = sss(head_pos=table, mc_interp="hann").pick("meg")
    with pytest.warns(RuntimeWarning, match="no record of movement comp|Poor coverage"):
        again = mr.make_moving_realignment(picked, still, table)
    quality = mr.assess_quality(again, picked)
    assert quality.verdict != "good"
    assert any("movement compensation" in reason for reason in quality.reasons)


def test_another_run_is_refused(jump):
    raw, still, table = jump
    raw.set_meas_date(1e9)
    op = mr.make_moving_realignment(raw, still, table)
    next_day = raw.copy().set_meas_date(1e9 + 86400)
    for other, message in [
        (mne.io.RawArray(field(), helmet(-0.003)), "another run"),
        (next(jumping(first_samp=3000)), "run from 30.0 to 50.0 s"),
        (next_day, "another date"),
    ]:
        with pytest.raises(ValueError, match=message):
            op.apply(other)
    foreign = room(100.0, 100)
    for ch in foreign.info["chs"]:
        ch["loc"][:3] *= 1.2
    with pytest.raises(ValueError, match="another sensor array"):
        op.apply(foreign)
    assert error(op.apply(next_day, on_mismatch="ignore"), op.apply(raw)) == 0


@pytest.mark.parametrize("how", ["apply", "source", "info", "prepared", "epochs"])
def test_an_empty_room_goes_through_the_whole_movement(jump, how):
    raw, still, table = jump
    raw.set_meas_date(1e9)
    table[:, 4] = np.where(table[:, 0] < 15, table[0, 4], table[0, 4] + 0.015)
    table[60, 4] -= 0.007
    op = mr.make_moving_realignment(raw, still, table)
    empty = room(1000.0, 8000, helmet(0.02)["dev_head_t"] if how == "source" else None)
    empty.set_meas_date(2e9)
    noise = empty.get_data()
    if how == "prepared":
        empty = mne.preprocessing.maxwell_filter_prepare_emptyroom(empty, raw=raw)
    if how == "epochs":
        empty = mne.make_fixed_length_epochs(empty)
    if how in ("source", "info"):
        source = raw if how == "source" else raw.info
        out = mr.realign(empty, still, source=source, head_pos=table)
    else:
        out = op.apply(empty)
    assert not out.annotations
    found = np.hstack(out.get_data()) if how == "epochs" else out.get_data()
    # The head is at the destination for three quarters of the run.
    change = np.linalg.norm(found - noise, axis=0) / np.linalg.norm(noise, axis=0)
    assert change[:5800].max() < 0.02 < 0.2 < change[6300:].min()
    assert_allclose(found.std(axis=1) / 2e-14, op.channel_noise_gain, rtol=0.06)

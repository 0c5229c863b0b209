"""Suspect channels in real recordings, beside MNE's ``find_bad_channels_maxwell``.

Each file is screened as it is; with a blink and a focal response added, each at its
peak twenty times the typical channel; and with three faults planted.
"""

import warnings

import mne
import numpy as np
from _realign_common import real_file, sample_info

import mne_realign as mr

KIT = ("test.sqd", "test_mrk.sqd", "test_elp.txt", "test_hsp.txt")
ORIGIN = (0, 0, 0.04)


def recordings():
    sets = mne.read_evokeds(real_file("neuromag/test-ave.fif.gz"), proj=False)[:4]
    yield (
        "Neuromag, responses",
        mne.io.RawArray(np.hstack([e.data for e in sets]), sets[0].info),
    )
    vendor = mne.read_evokeds(real_file("neuromag/test_elekta-ave.fif"), 0, proj=False)
    yield "Neuromag, an average", mne.io.RawArray(vendor.data, vendor.info)
    for name, path in {
        "Neuromag, 90 Hz": "neuromag/141027_cropped_90Hz_raw.fif",
        "Neuromag, empty room": "neuromag/test_move_anon_erm_raw.fif",
        "CTF 151, responses": "ctf/somMDYO-18av.ds_raw.fif",
        "CTF 275, grade 3": "ctf/test_ctf_comp_raw.fif",
        "CTF 275, grade 0": "ctf/testdata_ctf_short_discontinuous.ds_raw.fif",
        "4D": "4d/exported4D_linux_raw.fif",
    }.items():
        yield name, mne.io.read_raw_fif(real_file(path), allow_maxshield="yes")
    yield "KIT", mne.io.read_raw_kit(*(real_file(f"kit/{name}") for name in KIT))


def ours(raw):
    options = {"auto_bads": True, "trust_position": True}
    return set(mr.make_realignment(raw, raw.info["dev_head_t"], **options).suspects)


def theirs(raw):
    noisy, flat = mne.preprocessing.find_bad_channels_maxwell(
        raw,
        origin=ORIGIN,
        duration=raw.times[-1],
        h_freq=None,
        ignore_ref=not raw.compensation_grade,
        bad_condition="ignore",
    )
    return {*noisy, *flat}


def changed(raw, change, rng):
    """Let ``change`` alter the good MEG channels, given each one's typical size."""
    rows = mne.pick_types(raw.info, meg=True, ref_meg=False)
    data, kinds = raw.get_data(rows), np.array(raw.get_channel_types(rows))
    sizes = np.array([np.median(data[kinds == kind].std(axis=1)) for kind in kinds])
    planted = change(data, sizes, raw, rng)
    raw = raw.copy()
    raw[rows] = data
    return raw, {raw.ch_names[rows[row]] for row in planted}


def add_fields(data, sizes, raw, rng):
    points = np.array(
        [[-0.03, 0.072, -0.005], [0.03, 0.072, -0.005], [-0.05, 0, 0.075]]
    )
    src = mne.setup_volume_source_space(pos={"rr": points, "nn": np.eye(3)})
    info = raw.info
    if not raw.compensation_grade:
        info = mne.pick_info(info, mne.pick_types(info, meg=True, ref_meg=False))
    sphere = mne.make_sphere_model(ORIGIN, None)
    fwd = mne.make_forward_solution(info, None, src, sphere, eeg=False)
    gain = fwd["sol"]["data"][[name not in raw.info["bads"] for name in fwd.ch_names]]
    for pattern in (gain[:, 2] + gain[:, 5], gain[:, 7]):
        pattern = 20 * pattern / np.abs(pattern / sizes).max()
        data += np.outer(pattern, rng.standard_normal(data.shape[1]))
    return []


def add_faults(data, sizes, raw, rng):
    noisy, jumping, flat = rows = rng.choice(len(data), 3, replace=False)
    data[noisy] += 5 * sizes[noisy] * rng.standard_normal(data.shape[1])
    data[jumping, data.shape[1] // 3 :] += 50 * sizes[jumping]
    data[flat] = 0
    return rows


def main():
    warnings.simplefilter("ignore")
    rng, totals = np.random.default_rng(0), {}
    for name, raw in recordings():
        raw.load_data()
        if raw.info["dev_head_t"] is None:
            raw.info["dev_head_t"] = sample_info()["dev_head_t"]
        with raw.info._unlock():  # the peer refuses applied projectors
            raw.info["projs"] = []
        busy, _ = changed(raw, add_fields, rng)
        faulty, planted = changed(raw, add_faults, rng)
        for method in (ours, theirs):
            plain, found = method(raw), method(faulty)
            counts = (
                len(plain),
                len(method(busy) - plain),
                len(found & planted),
                len(found - planted - plain),
            )
            totals.setdefault(method.__name__, []).append(counts)
            print(
                f"{name}, {method.__name__}: {counts} {sorted(plain)[:6]}", flush=True
            )
    print("named as it is, added by the fields, planted and found, added by the faults")
    for method, counts in totals.items():
        print(f"{method}: {np.sum(counts, axis=0)} in {len(counts)} files")


if __name__ == "__main__":
    main()

"""What realignment does to real samples, for which there is no truth at another place.

Give a file name to have each recording drawn before and after a move.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np
from _realign_common import displaced, own_noise, real_file, relative_error
from _results import save_figures, save_table

import mne_realign as mr

MOVES = (1, 5, 20)  # mm
LATENCIES = (80, 90, 100)  # ms


def recordings():
    auditory = mne.read_evokeds(real_file("neuromag/test-ave.fif.gz"), 0, (None, 0))
    auditory.pick("meg").info["bads"] = ["MEG 2443"]
    ctf = mne.io.read_raw_ctf(real_file("ctf/somMDYO-18av.ds"), preload=True)
    average = ctf.pick(["mag", "ref_meg"]).get_data(stop=313)  # the rest is no field
    found = {
        "Neuromag, average": auditory,
        "CTF 151, average": mne.EvokedArray(average, ctf.info).apply_baseline(
            (0, 0.04)
        ),
    }
    for name, file in (
        ("Neuromag after SSS", "neuromag/sample_audvis_trunc_raw_sss.fif"),
        ("CTF 275", "ctf/test_ctf_comp_raw.fif"),
        ("Ricoh", "kit/Example_RICOH160-1_10020-export_anonymyze.con"),
    ):
        found[name] = mne.io.read_raw(real_file(file), preload=True)
    for run in ("linux", "solaris"):
        files = (real_file(f"4d/test_{part}_{run}") for part in ("pdf", "config", "hs"))
        found[f"4D, {run}"] = mne.io.read_raw_bti(*files, preload=True)
    return found


def good_meg(inst):
    return mne.pick_info(inst.info, mne.pick_types(inst.info, meg=True, ref_meg=False))


def moves(insts, picture):
    """Tabulate how much a move changes the samples, and how much one channel grows."""
    fig, axes = plt.subplots(
        len(insts), len(MOVES) + 1, figsize=(14, 14), sharey="row", layout="constrained"
    )
    rows = []
    for (name, inst), panels in zip(insts.items(), axes, strict=True):
        info, row = good_meg(inst), [name]
        targets = [
            displaced(inst.info, x / 1000, np.random.default_rng(0)) for x in MOVES
        ]
        traces = [
            x.get_data(info.ch_names) / own_noise(info)
            for x in (inst, *(mr.realign(inst, target) for target in targets))
        ]
        before, *afters = (x - x.mean(axis=1, keepdims=True) for x in traces)
        sizes = np.maximum(before.std(axis=1), np.median(before.std(axis=1)) / 2)
        for after in afters:
            change = np.linalg.norm(after - before) / np.linalg.norm(before)
            row.append(f"{change:.1%} ({np.max(after.std(axis=1) / sizes):.1f})")
        rows.append(row)
        for ax, trace, mm in zip(panels, (before, *afters), (0, *MOVES), strict=True):
            ax.plot(trace[:, :400].T, color="k", linewidth=0.2)
            ax.set_title(f"{name}, {mm} mm", fontsize="small")
    save_table("real_moves", ["Recording", *(f"{mm} mm" for mm in MOVES)], rows)
    if picture:
        fig.savefig(picture, dpi=80, bbox_inches="tight")


def hidden_channels(insts, rng):
    """Predict channels of the two averages from the others, beside MNE.

    The CTF has no head shape, so MNE is given an origin.
    """
    rows = []
    for name in ("Neuromag, average", "CTF 151, average"):
        evoked, info = insts[name], good_meg(insts[name])
        places = np.array([ch["loc"][:3] for ch in info["chs"]])
        sites = np.unique(places.round(3), axis=0, return_inverse=True)[1].ravel()
        for part, hide in (
            (
                "a fifth of the sites",
                np.isin(sites, rng.permutation(sites.max())[: sites.max() // 5]),
            ),
            ("the rim", places[:, 2] < np.percentile(places[:, 2], 15)),
        ):
            hidden, masked = mne.pick_info(info, np.flatnonzero(hide)), evoked.copy()
            masked.info["bads"] += hidden.ch_names
            outs = (
                mr.realign(masked, masked.info),
                masked.copy().interpolate_bads(origin=(0, 0, 0.04)),
            )
            errors = [
                relative_error(
                    *(x.get_data(hidden.ch_names) for x in (out, evoked)), hidden
                )
                for out in outs
            ]
            rows.append([f"{name}: {part}", *(f"{x:.0%}" for x in errors)])
    save_table("real_hidden", ["Hidden", "Default", "interpolate_bads"], rows)


def auditory_dipoles(rng):
    """Fit one dipole to each N100 as recorded, and with MNE's model after a move."""
    sets = mne.read_evokeds(real_file("neuromag/test-ave.fif.gz"), [0, 1], (None, 0))
    info = sets[0].pick("meg").info
    info["bads"] = ["MEG 2443"]
    sets[1].pick("meg").info["bads"] = info["bads"]
    cov = mne.read_cov(real_file("neuromag/test-cov.fif"))
    sphere = mne.make_sphere_model("auto", None, info)
    maps = [x.data[:, x.time_as_index(ms / 1000)[0]] for x in sets for ms in LATENCIES]
    evoked = mne.EvokedArray(np.column_stack(maps), info)

    def fit(inst, noise):
        return mne.fit_dipole(inst, noise, sphere, rank=mr.read_rank(inst))[0]

    recorded, shifts = fit(evoked, cov), []
    rows = [["Goodness of fit", *(f"{gof:.0f}%" for gof in recorded.gof)]]
    for mm in (5, 10, 20):
        there = displaced(evoked.info, mm / 1000, rng)
        own = evoked.info["dev_head_t"]["trans"]
        back = own @ np.linalg.inv(there["dev_head_t"]["trans"]) @ own
        for way, target in (("further", there), ("nearer", back)):
            op = mr.make_realignment(evoked.info, target)
            found = fit(op.apply(evoked), op.apply(cov)).pos
            shifts.append(1e3 * np.linalg.norm(found - recorded.pos, axis=1))
            rows.append([f"{mm} mm {way}", *(f"{x:.1f}" for x in shifts[-1])])
    header = [f"{ear} ear, {ms} ms" for ear in ("Left", "Right") for ms in LATENCIES]
    save_table("real_dipoles", ["Move", *header], rows)
    within = f"{np.sum(np.array(shifts) < 3)} of {np.size(shifts)}"
    save_figures(
        "real", dipoles_within=within, dipole_median=f"{np.median(shifts):.1f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    generator, real = np.random.default_rng(0), recordings()
    moves(real, sys.argv[1] if sys.argv[1:] else None)
    hidden_channels(real, generator)
    auditory_dipoles(generator)

"""How often the verdict is wrong, on sound and on spoiled runs.

    python benchmarks/quality_verdicts.py [--first-seed N] [--people N] [--positions]

A verdict is right if it is "good" for a sound run, and anything else for a spoiled one.
The limits were set on seeds below 100 and on the real files, so the default seeds are
fresh. ``--positions`` tries how wrong a head position must be before it is noticed.
"""

import argparse
import contextlib
import io
import re
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import mne
import numpy as np
from _results import save_figures, save_table
from quality_scenes import (
    DATA,
    RICOH,
    SECONDS,
    SYSTEMS,
    Person,
    direction,
    mislabelled,
    nearby,
    rigid,
)

import mne_realign as mr
from mne_realign.commands._main import main

FAULTS = {
    "channel": "A noisy, jumping or flat channel, unmarked",
    "frame": "Axes swapped, or the transform inverted or missing",
    "position": "A head position that is wrong by 25 to 40 mm",
    "far move": "A move of 30 to 45 mm",
    "lost tracking": "Tracking lost for 20 to 55 % of the time",
    "dead": "One live channel, or up to a third",
}
OTHER_FAULTS = {
    "amplified": "Real drifts, blown up by too little regularisation",
    "no position": "A real file without a head position",
    "as stored": "A real file with a fault of its own",
}
OUTCOMES = ("good", "check", "bad", "refused")
ARTEMIS = "artemis/Artemis_Data_2017-04-14-10h-38m-59s_Phantom_1k_HPI_1s.bin"
OTHER_SYSTEM = {"neuromag": "ctf275", "sss": "ctf151"}
cpu_seconds = []


def judge(inst, destination, head_pos=None, options=None):
    """Return the verdict, or "refused", and what it rests on."""
    if isinstance(inst, Path):
        return judge_file(inst, destination)
    try:
        if head_pos is None:
            op = mr.make_realignment(inst, destination, **options or {})
        else:
            op = mr.make_moving_realignment(inst, destination, head_pos)
    except ValueError as error:
        return "refused", str(error)[:60]
    start = time.process_time()
    quality = mr.assess_quality(op, inst)
    cpu_seconds.append(time.process_time() - start)
    doubts = [f"{f.name}: {f.value}" for f in quality.findings if f.verdict != "good"]
    names = (
        "clearance_mm",
        "outside_percent",
        "change_percent",
        "brain_change_percent",
        "growth",
    )
    figures = [f"{n.split('_')[0]} {quality.metrics.get(n, np.nan):.1f}" for n in names]
    return quality.verdict, "; ".join(doubts + figures)


def judge_file(fname, destination):
    """Do the same through the command, which alone reads FieldTrip's files whole."""
    text = io.StringIO()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(text),
        contextlib.redirect_stderr(text),
    ):
        main(["realign", str(fname), "-d", destination, "--out-dir", folder])
    verdict = re.search(r"Verdict: (\w+)", text.getvalue())
    lines = re.findall(r"\S.*(?:<- \w+|times, at.*|rror: \D.*)", text.getvalue())
    return verdict[1] if verdict else "refused", "; ".join(lines)


def position_table(steps):
    """Return a row a second, in MaxFilter's columns, from (time, info) pairs."""
    table = np.zeros((SECONDS, 10))
    table[:, 0], table[:, 7], table[:, 8] = np.arange(SECONDS), 0.999, 0.001
    for start, info in steps:
        matrix = info["dev_head_t"]["trans"]
        table[start:, 1:4] = mne.transforms.rot_to_quat(matrix[:3, :3])
        table[start:, 4:7] = matrix[:3, 3]
    return table


def spoil(fault, inst, rng, other_system):
    """Return the arguments of ``judge``. Only "far move" has a distant destination."""
    if fault == "channel":
        inst = inst.copy() if isinstance(inst, mne.Evoked) else inst.copy().load_data()
        good = mne.pick_types(inst.info, meg=True, ref_meg=False)
        row = rng.choice(good)
        kind = inst.get_channel_types([row])[0]
        data = inst.get_data(mne.pick_types(inst.info, meg=kind, ref_meg=False))
        size = rng.uniform(5, 20) * np.median(data[:, : data.shape[1] // 2].std(axis=1))
        noise = size * rng.standard_normal(data.shape[1])
        ways = (
            lambda x: x + noise,
            lambda x: x + 3 * size * (np.cumsum(np.abs(noise) > 2.7 * size) % 2),
            lambda x: 0 * x,
        )
        inst.apply_function(ways[rng.integers(3)], picks=[row])
    elif fault == "dead":
        inst = inst.copy() if isinstance(inst, mne.Evoked) else inst.copy().load_data()
        rows = rng.permutation(mne.pick_types(inst.info, meg=True, ref_meg=False))
        inst.apply_function(lambda x: 0 * x, rows[rng.choice([1, len(rows) // 3]) :])
    elif fault == "frame":
        position = inst.info["dev_head_t"]["trans"]
        swap = np.array([[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
        undo = np.linalg.inv(position)
        # CTF's axes for Neuromag's or the reverse, the inverse transform, or none.
        inst = mislabelled(inst, (swap, swap.T, undo @ undo, undo)[rng.integers(4)])
    elif fault == "position":
        inst = mislabelled(inst, rigid(rng.uniform(0.025, 0.04) * direction(rng)))
    elif fault == "far move":
        return inst, nearby(inst.info, rng, 0.03, 0.045)
    elif fault == "lost tracking":
        table = position_table([(0, inst.info)])
        lost = np.arange(rng.integers(4, 12)) + rng.integers(2, 7)
        table[lost, 7:9] = 0.6, 0.03  # the coils' fit, and its error
        # CTF's tables have rows only when the head moves, so there a gap is no fault.
        if rng.integers(2) and not inst.info["comps"]:
            table = np.delete(table, lost, axis=0)
        return inst, nearby(inst.info, rng), table
    return inst, other_system if rng.random() < 1 / 3 else nearby(inst.info, rng)


def simulated_runs(seeds):
    """Yield a sound and a spoiled run of each person."""
    for seed in seeds:
        system = SYSTEMS[seed % len(SYSTEMS)]
        person, other = Person(system, seed), OTHER_SYSTEM.get(system, "neuromag")
        rng, name = person.rng, f"{system} {seed}"
        if seed % 4 == 0:
            steps = [(0, person.info)]
            for start in (6, 13):
                steps.append((start, nearby(steps[-1][1], rng, 0.001, 0.003)))
            moving = person.record(steps), "mean", position_table(steps)
            yield "sound", "simulated, moving head", name, moving
        raw = person.record()
        if seed % 4 == 1:
            yield "sound", "simulated, to another system", name, (raw, other)
        elif seed % 4:
            yield (
                "sound",
                "simulated, to another position",
                name,
                (raw, nearby(raw.info, rng)),
            )
        fault = list(FAULTS)[seed % len(FAULTS)]
        if (fault, system) == ("channel", "sss"):  # that would have come before SSS
            fault = "position"
        yield "spoiled", fault, name, spoil(fault, raw, rng, other)


def without_position():
    """Yield the phantoms, empty rooms and other files that lack a head position."""
    yield "artemis", mne.io.read_raw(DATA / ARTEMIS, add_head_trans=False)
    yield "elekta", mne.read_evokeds(DATA / "neuromag/test_elekta-ave.fif", 0)
    for name in (
        "141027_cropped_90Hz_raw",
        "test_move_anon_erm_raw",
        "triux_bmlhus_erm_ctc_cal_raw_sss",
    ):
        fname = DATA / f"neuromag/{name}.fif"
        yield name, mne.io.read_raw_fif(fname, allow_maxshield="yes")


def real_runs(rng):
    """Yield each real recording as it is, and those that are sound also spoiled."""
    kit = [DATA / "kit" / name for name in ("test.sqd", "test_mrk.sqd", "test.elp")]
    sound = {
        "neuromag": mne.read_evokeds(DATA / "neuromag/test-ave.fif.gz", 0),
        "kit 157": mne.io.read_raw_kit(*kit, DATA / "kit/test.hsp"),
    }
    for system, name in {
        "sss": "neuromag/sample_audvis_trunc_raw_sss.fif",
        "ctf151": "ctf/somMDYO-18av.ds",
        "ctf275": "ctf/test_ctf_comp_raw.fif",
        "4d, exported": "4d/exported4D_linux_raw.fif",
        "ricoh": RICOH,
    }.items():
        sound[system] = mne.io.read_raw(DATA / name)
    sound["ctf151"].crop(0, 0.2496)  # the average; a plus-minus average follows
    for name in ("linux", "solaris"):
        files = (DATA / f"4d/test_{part}_{name}" for part in ("pdf", "config", "hs"))
        sound[f"4d, {name}"] = mne.io.read_raw_bti(*files)

    faulty = {
        "MEG 2443 is noisy": sound["neuromag"].copy(),
        "MEG 065 shows no field": sound["kit 157"].copy(),
        "another file's head shape": mne.io.read_raw_kit(
            *kit, DATA / "kit/test_hsp.txt"
        ),
        "a head shape that lies on the sensors": mne.io.read_raw(
            DATA / "ctf/testdata_ctf_short_discontinuous.ds"
        ),
        "MEG 2443, in FieldTrip's average": DATA / "fieldtrip/neuromag_averaged_v7.mat",
        "MEG 2443, in FieldTrip's trials": DATA / "fieldtrip/neuromag_epoched_v73.mat",
        "a head against the sensors, and no brain": DATA
        / "fieldtrip/ctf_averaged_v7.mat",
    }
    for name, inst in without_position():
        yield "spoiled", "no position", name, (inst, "ctf275")
    for name, inst in faulty.items():
        yield "spoiled", "as stored", name, (inst, "ctf275")
    sound["neuromag"].info["bads"] = ["MEG 2443"]
    sound["kit 157"].info["bads"] = ["MEG 065"]
    drifting = sound["4d, solaris"]
    for mm in (1, 3):
        goal, loose = nearby(drifting.info, rng, mm / 1e3, mm / 1e3), {"reg": 1e-7}
        yield "spoiled", "amplified", f"4d, {mm} mm", (drifting, goal, None, loose)

    for count, (name, inst) in enumerate(sound.items()):
        other = OTHER_SYSTEM.get(name.split(",")[0], "neuromag")
        yield "sound", "real, to another position", name, (inst, nearby(inst.info, rng))
        yield "sound", "real, to another system", name, (inst, other)
        fault = ("position", "channel", "frame", "far move", "dead")[count % 5]
        yield "spoiled", fault, f"real {name}", spoil(fault, inst, rng, other)
    fname = DATA / "fieldtrip/old_version.mat"
    yield "sound", "real, to another system", fname.name, (fname, "ctf275")


def verdicts(seeds):
    counts = defaultdict(Counter)
    for runs in (real_runs(np.random.default_rng(seeds[0])), simulated_runs(seeds)):
        for state, kind, name, arguments in runs:
            verdict, why = judge(*arguments)
            counts[state, kind][verdict] += 1
            wrong = (verdict == "good") != (state == "sound")
            counts[state]["wrong" if wrong else "right"] += 1
            line = f"{'WRONG' * wrong:5} {state} {kind}, {name}: {verdict} ({why})"
            print(line, flush=True)
    sound, spoiled = counts.pop("sound"), counts.pop("spoiled")
    rows = [
        [(FAULTS | OTHER_FAULTS).get(kind, f"Sound: {kind}"), found.total()]
        + [found[outcome] for outcome in OUTCOMES]
        for (_, kind), found in sorted(counts.items())
    ]
    save_table("verdicts", ("Runs", "All", *OUTCOMES), rows)
    save_figures(
        "verdicts",
        false_alarms=f"{sound['wrong']} of {sound.total()}",
        misses=f"{spoiled['wrong']} of {spoiled.total()}",
        people=len(seeds),
        seconds=f"{np.median(cpu_seconds):.1f} s",
    )


def wrong_positions(seeds):
    noticed = Counter()
    for seed in seeds:
        person = Person(SYSTEMS[seed % len(SYSTEMS)], seed)
        raw, way = person.record(), direction(person.rng)
        for mm in (10, 15, 20, 25, 30):
            wrong = mislabelled(raw, rigid(mm / 1e3 * way))
            noticed[mm] += judge(wrong, nearby(wrong.info, person.rng))[0] != "good"
    row = [f"Noticed, of {len(seeds)} heads", *noticed.values()]
    save_table("wrong_positions", ("Wrong by (mm)", *noticed), [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--people", type=int, help="49, or 14 with --positions")
    parser.add_argument("--positions", action="store_true")
    args = parser.parse_args()
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore")
    seeds = range(
        args.first_seed,
        args.first_seed + (args.people or (14 if args.positions else 49)),
    )
    (wrong_positions if args.positions else verdicts)(seeds)

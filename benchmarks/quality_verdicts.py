"""How often the verdict is wrong, on sound and on spoiled runs.

    python benchmarks/quality_verdicts.py [--first-seed N] [--people N] [--positions]

A verdict is right if it is "good" for a sound run, and anything else for a spoiled one.
The limits were set on seeds below 100 and on the real files, so the default seeds are
fresh. ``--positions`` tries how wrong a head position must be before it is noticed.
"""

import argparse
import time
import warnings
from collections import Counter, defaultdict

import mne
import numpy as np
from quality_scenes import (
    DATA,
    RICOH,
    SECONDS,
    SYSTEMS,
    Person,
    direction,
    moved,
    rigid,
)

import mne_realign as mr

FAULTS = ("channel", "frame", "position", "far move", "lost tracking")
OTHER_SYSTEM = {"neuromag": "ctf275", "sss": "ctf151"}
cpu_seconds = []


def judge(inst, destination, head_pos=None):
    """Return the verdict, or "refused", and what it rests on."""
    try:
        if head_pos is None:
            op = mr.make_realignment(inst, destination)
        else:
            op = mr.make_moving_realignment(inst, destination, head_pos)
    except ValueError as error:
        return "refused", str(error)[:60]
    start = time.process_time()
    quality = mr.assess_quality(op, inst)
    cpu_seconds.append(time.process_time() - start)
    doubts = [f"{f.name}: {f.value}" for f in quality.findings if f.verdict != "good"]
    names = ("clearance_mm", "outside_percent", "expected_error_percent")
    figures = [f"{name} {quality.metrics.get(name, np.nan):.0f}" for name in names]
    return quality.verdict, "; ".join(doubts or figures)


def nearby(info, rng, least=0.002, most=0.015):
    """Move the head mostly down, where there is room, and turn it a little."""
    way = direction(rng) + np.array([0, 0, 1.2])
    shift = rng.uniform(least, most) * way / np.linalg.norm(way)
    return moved(info, rigid(shift, rng.uniform(0, 6) * direction(rng)))


def mislabelled(inst, motion):
    inst = inst.copy()
    inst.info["dev_head_t"] = moved(inst.info, motion)["dev_head_t"]
    return inst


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
            yield "sound", "moving head", name, moving
        raw = person.record()
        if seed % 4 == 1:
            yield "sound", "to another system", name, (raw, other)
        elif seed % 4:
            yield "sound", "to another position", name, (raw, nearby(raw.info, rng))
        fault = FAULTS[seed % len(FAULTS)]
        if (fault, system) == ("channel", "sss"):  # that would have come before SSS
            fault = "position"
        yield "spoiled", fault, name, spoil(fault, raw, rng, other)


def real_runs(rng):
    """Yield each real recording twice as it is, and twice spoiled."""
    evoked = mne.read_evokeds(DATA / "neuromag/test-ave.fif.gz", 0)
    yield "spoiled", "channel", "MEG 2443 as it is", (evoked.copy(), "ctf275")
    evoked.info["bads"] = ["MEG 2443"]
    recordings = {"neuromag": evoked}
    for system, name in {
        "sss": "neuromag/sample_audvis_trunc_raw_sss.fif",
        "ctf151": "ctf/somMDYO-18av.ds",
        "ctf275": "ctf/test_ctf_comp_raw.fif",
        "4d": "4d/exported4D_linux_raw.fif",
        "kit": RICOH,
    }.items():
        recordings[system] = mne.io.read_raw(DATA / name)
    kit = [DATA / "kit" / name for name in ("test.sqd", "test_mrk.sqd", "test.elp")]
    recordings["kit 157"] = mne.io.read_raw_kit(*kit, DATA / "kit/test.hsp")
    yield (
        "spoiled",
        "channel",
        "MEG 065 as it is",
        (recordings["kit 157"].copy(), "ctf275"),
    )
    recordings["kit 157"].info["bads"] = ["MEG 065"]  # it shows noise, but no field
    mixed = mne.io.read_raw_kit(*kit, DATA / "kit/test_hsp.txt")
    yield "spoiled", "frame", "another file's head shape", (mixed, "ctf275")
    recordings["ctf151"].crop(0, 0.2496)  # the average; a plus-minus average follows
    for count, (system, inst) in enumerate(recordings.items()):
        name, other = f"real {system}", OTHER_SYSTEM.get(system, "neuromag")
        yield "sound", "real recordings", name, (inst, nearby(inst.info, rng))
        yield "sound", "real recordings", name, (inst, other)
        for fault in ("position", ("channel", "frame", "far move")[count % 3]):
            yield "spoiled", fault, name, spoil(fault, inst, rng, other)


def verdicts(seeds):
    counts = defaultdict(Counter)
    for runs in (real_runs(np.random.default_rng(seeds[0])), simulated_runs(seeds)):
        for state, kind, name, arguments in runs:
            verdict, why = judge(*arguments)
            counts[state, kind][verdict] += 1
            counts[state, "~ all"][verdict] += 1
            wrong = (verdict == "good") != (state == "sound")
            print(f"{'WRONG' * wrong:5} {state} {kind}, {name}: {verdict} ({why})")
    for (state, kind), found in sorted(counts.items()):
        print(f"{state:8} {kind:20} {found.total():3} runs: {dict(found)}")
    print(
        f"Judging took {np.median(cpu_seconds):.1f} s, at most {max(cpu_seconds):.1f}"
    )


def wrong_positions(seeds):
    noticed = Counter()
    for seed in seeds:
        person = Person(SYSTEMS[seed % len(SYSTEMS)], seed)
        raw, way = person.record(), direction(person.rng)
        for mm in (5, 10, 15, 20, 25, 30):
            wrong = mislabelled(raw, rigid(mm / 1e3 * way))
            noticed[mm] += judge(wrong, nearby(wrong.info, person.rng))[0] != "good"
    for mm, count in noticed.items():
        print(f"Off by {mm} mm: noticed in {count} of {len(seeds)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--people", type=int, default=49)
    parser.add_argument("--positions", action="store_true")
    args = parser.parse_args()
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore")
    seeds = range(args.first_seed, args.first_seed + args.people)
    (wrong_positions if args.positions else verdicts)(seeds)

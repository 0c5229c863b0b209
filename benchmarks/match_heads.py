"""Measure how well two digitisations are matched, and two people told apart.

Usage: python benchmarks/match_heads.py [TRIALS]

Each day's fiducials are marked anew. A distance is an RMS over points 70 mm from the
middle of the head. The simulated points lie on the scalp of the sample subject's MRI.
The real ones are single digitisations, dealt into two, so they lack what changes from
day to day; the scenes with a cap and with a distortion stand in for that.
"""

import sys
import time
from itertools import combinations

import mne
import numpy as np
from _realign_common import real_file
from _results import save_figures, save_table
from head_scenes import MIDDLE, Scalp, dented, lifted, session
from mne.transforms import apply_trans, get_ras_to_neuromag_trans

import mne_realign as mr
from mne_realign.io._points import read_digitiser
from mne_realign.realignment.arrays.heads._people import Session
from mne_realign.realignment.arrays.heads._sessions import find_frames

MARKING = 0.0025  # the error of a fiducial, on each axis
STROKE = 40  # points that the stylus takes in one go
BRAIN = np.random.default_rng(0).standard_normal((200, 3))
BRAIN = MIDDLE + 0.07 * BRAIN / np.linalg.norm(BRAIN, axis=1, keepdims=True)


def head_of(info):
    """Return a recording's fiducials, and its other points."""
    points = np.array([point["r"] for point in info["dig"]], float)
    kinds = np.array([point["kind"] for point in info["dig"]])
    return points[kinds == 1], points[kinds > 2]


def real_heads():
    """Return five people's fiducials and points."""
    files = {
        "Neuromag": "neuromag/test-ave.fif.gz",
        "Neuromag with a face": "neuromag/test_move_anon_erm_raw.fif",
        "TRIUX": "neuromag/triux_bmlhus_erm_ctc_cal_raw_sss.fif",
        "4D": "4d/exported4D_linux_raw.fif",
    }
    heads = {k: head_of(mne.io.read_info(real_file(f))) for k, f in files.items()}
    kit = read_digitiser(real_file("kit/MQKIT_125.hsp"))
    to_head = get_ras_to_neuromag_trans(*kit.fiducials)
    marks = apply_trans(to_head, kit.fiducials)[[1, 0, 2]]
    return heads | {"KIT": (marks, apply_trans(to_head, kit.points))}


HEADS = real_heads()
MRI = Scalp(
    mne.read_bem_surfaces(real_file("sample/bem/sample-head.fif"))[0],
    np.linalg.inv(
        mne.read_trans(real_file("sample/sample_audvis_trunc-trans.fif"))["trans"]
    ),
    HEADS["Neuromag"][0],
)


def simulated(spoil=lambda rng, points: (points,), marking=MARKING, **counts):
    """Make a scene in which ``spoil`` alters the second day's points."""

    def scene(rng):
        first, second = (MRI.digitise(rng, **counts) for _ in range(2))
        return MRI.fiducials, marking, [(first,), spoil(rng, second)]

    return scene


def some(rng, points, count):
    """Choose points at random, and keep their order."""
    return points[np.sort(rng.permutation(len(points))[:count])]


def dealt(name, count, stroke=1):
    """Make a scene that deals a real digitisation's points, or strokes, into two."""

    def scene(rng):
        marks, points = HEADS[name]
        strokes = (np.arange(len(points)) + rng.integers(stroke)) // stroke
        days = (rng.permutation(strokes.max() + 1) % 2)[strokes]
        halves = [(some(rng, points[days == day], count),) for day in (0, 1)]
        return marks, MARKING, halves

    return scene


def with_outliers(rng, points):
    is_off = rng.random(len(points)) < 0.1
    return (lifted(points, is_off * rng.uniform(0.005, 0.05, len(points))),)


def with_electrodes(rng, points):
    return points, lifted(MRI.digitise(rng, vault=60), rng.normal(0.006, 0.001, 60))


def with_cap(rng, points):
    return (lifted(points, 0.003 * (points[:, 2] > 0.015)),)


def distorted(rng, points):
    return (dented(points, 0.001, rng),)


USUAL = {"vault": 150, "nose": 15}
SCENES = {
    "Simulated, 30 points": simulated(vault=30),
    "Simulated, 80 points": simulated(vault=80),
    "Simulated, 150 points": simulated(vault=150),
    "150, and 15 on the nose": simulated(**USUAL),
    "… with 10 % outliers": simulated(with_outliers, **USUAL),
    "… with electrodes 6 mm high on one day": simulated(with_electrodes, **USUAL),
    "… with a cap 3 mm thick on one day": simulated(with_cap, **USUAL),
    "… distorted by 1 mm on one day": simulated(distorted, **USUAL),
    "… with 2 mm of noise": simulated(noise=0.002, **USUAL),
    "… with fiducials 6 mm off": simulated(marking=0.006, **USUAL),
    "Simulated, 100 on the face alone": simulated(face=100),
    "Simulated scan, 100,000 points": simulated(all=100_000),
    "Real, Neuromag, 70 points": dealt("Neuromag", 70),
    "Real, Neuromag with a face, 92 points": dealt("Neuromag with a face", 92),
    "Real, 4D, 300 points": dealt("4D", 300),
    "Real, 4D, 1,800 points of other strokes": dealt("4D", 2000, STROKE),
    "Real, KIT, 1,200 points of other strokes": dealt("KIT", 2000, STROKE),
}


def match(days):
    """Return the second day's frame, its distance from the truth, and that before."""
    infos, (first, second) = zip(*days, strict=True)
    start = time.process_time()
    frame = find_frames([Session(info, "") for info in infos], "auto")[1]
    seconds = time.process_time() - start
    truth = apply_trans(first @ np.linalg.inv(second), BRAIN)
    after, before = (
        1e3
        * np.sqrt(np.mean(np.sum((apply_trans(change, BRAIN) - truth) ** 2, axis=1)))
        for change in (frame.change, np.eye(4))
    )
    return frame, after, before, seconds


def one_head(trials):
    rows, ratios, costs, times = [], [], [], []
    for number, (name, scene) in enumerate(SCENES.items()):
        found = []
        for trial in range(trials // 4 if ",000" in name else trials):
            rng = np.random.default_rng([number, trial])
            marks, marking, days = scene(rng)
            frame, after, before, seconds = match(
                [session(rng.normal(marks, marking), *day) for day in days]
            )
            cost = match([session(marks, *day) for day in days])[1]
            silent = not frame.moves and not frame.doubt
            found.append(
                (before, after, 1e3 * frame.error, cost, bool(frame.doubt), silent)
            )
            times.append(seconds)
        before, after, stated, cost, checked, silent = np.array(found).T
        ratios += [*(after / stated)[np.isfinite(stated)]]
        costs += [*cost]
        rows.append(
            (
                name,
                *(
                    f"{x:.1f}"
                    for x in (np.median(before), np.median(after), max(after))
                ),
                f"{np.nanmedian(stated):.1f}",
                f"{np.sqrt(np.nanmean((after / stated) ** 2)):.1f}",
                f"{np.median(cost):.1f}",
                *(f"{x.sum():.0f} of {len(x)}" for x in (checked, silent)),
            )
        )
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Scene", "Before (mm)", "After (mm)", "Worst (mm)", "Stated (mm)"]
    header += ["True / stated", "Cost (mm)", "“Check”", "Taken for two"]
    save_table("match_heads", header, rows)
    return {
        "within": f"{np.mean(np.array(ratios) < 2):.0%}".replace("%", " %"),
        "fits": len(ratios),
        "cost": f"{np.median(costs):.1f} mm",
        "seconds": f"{np.median(times):.1f} s",
        "slowest": f"{max(times):.1f} s",
    }


def real_pairs(rng, count):
    for pair in combinations(HEADS.values(), 2):
        yield [(marks, some(rng, points, count)) for marks, points in pair]


def made_up_pairs(rng):
    for _ in range(10):
        yield [head_of(mr.SimulatedHead(rng=rng).make_info()) for _ in range(2)]


def look_alikes(rng, height):
    for _ in range(10):
        first, second = (MRI.digitise(rng, **USUAL) for _ in range(2))
        yield [(MRI.fiducials, first), (MRI.fiducials, dented(second, height, rng))]


def two_heads(trials):
    kinds = {
        "Five real heads, 30 points": lambda rng: real_pairs(rng, 30),
        "Five real heads, 65 points": lambda rng: real_pairs(rng, 65),
        "Five real heads, up to 300 points": lambda rng: real_pairs(rng, 300),
        "Two of SimulatedHead": made_up_pairs,
        "One scalp, and itself dented by 3 mm": lambda rng: look_alikes(rng, 0.003),
        "One scalp, and itself dented by 2 mm": lambda rng: look_alikes(rng, 0.002),
    }
    rows = []
    for number, (name, pairs) in enumerate(kinds.items()):
        rng = np.random.default_rng(number)
        frames = [
            match([session(rng.normal(m, MARKING), points) for m, points in pair])[0]
            for _ in range(max(trials // 8, 1))
            for pair in pairs(rng)
        ]
        rows.append(
            (
                name,
                len(frames),
                sum(not frame.moves and not frame.doubt for frame in frames),
                sum(not frame.moves and bool(frame.doubt) for frame in frames),
                sum(frame.moves and bool(frame.doubt) for frame in frames),
                sum(frame.moves and not frame.doubt for frame in frames),
            )
        )
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Heads", "Pairs", "Told apart", "Left, with “check”"]
    header += ["Taken for one, with “check”", "Taken for one"]
    save_table("match_heads_people", header, rows)


if __name__ == "__main__":
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 24
    figures = one_head(trials)
    two_heads(trials)
    save_figures("match_heads", **figures)

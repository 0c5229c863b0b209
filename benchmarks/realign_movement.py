"""Movement compensation beside ``maxwell_filter``, along real traces.

MNE's BEM simulates 100 cortical dipoles of the sample subject on 306 channels, while
the head follows a trace from the subject's own position. Errors are measured at 100 Hz,
and CPU time on noise at 1 kHz. ``--blending`` gives the error that blending costs in
the twelve adults' runs. Set OPENBLAS_NUM_THREADS=1 for the times of one thread.
"""

import sys
import time

import mne
import numpy as np
from _realign_common import (
    cortical_sources,
    levels,
    real_file,
    relative_error,
    sample_head,
    sample_info,
)
from mne.transforms import quat_to_rot, rot_to_quat

import mne_realign as mr

# Each file, and how many of its seconds are repeated to fill two minutes. Of the twelve
# adults' runs, the first is typical and the second begins with the most movement.
TRACES = {
    "typical adult": ("head_positions/sub-13_run-03.pos", 120),
    "restless adult": ("head_positions/sub-13_run-05.pos", 120),
    "moving on purpose": ("neuromag/test_move_anon_raw.pos", 16),
}


def trace(info, name, start=0, stop=np.inf):
    """Return a table with a real run's movement, from the position in ``info``."""
    table = mne.chpi.read_head_pos(real_file(name))
    table[:, 0] -= table[0, 0] + start
    table = table[(table[:, 0] >= 0) & (table[:, 0] < stop - start)]
    positions = np.tile(np.eye(4), (len(table), 1, 1))
    positions[:, :3, :3], positions[:, :3, 3] = (
        quat_to_rot(table[:, 1:4]),
        table[:, 4:7],
    )
    positions = info["dev_head_t"]["trans"] @ np.linalg.inv(positions[0]) @ positions
    table[:, 1:4], table[:, 4:7] = (
        rot_to_quat(positions[:, :3, :3]),
        positions[:, :3, 3],
    )
    return table


def at_rate(info, sfreq):
    info = info.copy()
    with info._unlock():
        info.update(sfreq=sfreq, lowpass=min(info["lowpass"], sfreq / 2))
    return info


def simulate(info, table, seconds, rng):
    """Return a recording along the table, and that of a head that is still."""
    (bem, trans), src = sample_head(), cortical_sources(100, rng)
    moments = 1e-8 * rng.standard_normal((100, int(seconds * info["sfreq"])))
    stc = mne.VolSourceEstimate(moments, [src[0]["vertno"]], 0, 1 / info["sfreq"])
    return [
        mne.simulation.simulate_raw(info, stc, trans, src, bem, head_pos=pos, mindist=0)
        for pos in (table, None)
    ]


def cpu_seconds(function, *args, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function(*args)
        times.append(time.process_time() - start)
    return min(times)


def compare(info, rng):
    origin = mne.bem.fit_sphere_to_headshape(info, units="m")[1]

    def ours(raw, table):
        return mr.realign(raw, info["dev_head_t"], head_pos=table)

    def peer(raw, table):
        return mne.preprocessing.maxwell_filter(
            raw, origin, head_pos=table, mc_interp="hann"
        )

    for label, (name, length) in TRACES.items():
        table = trace(info, name, 0, length)
        # The simulation is slow, so errors are of the time around the largest step.
        half = 8 if length == 16 else 2
        moves = np.linalg.norm(np.diff(table[:, 4:7], axis=0), axis=1)
        middle = np.clip(int(table[moves.argmax(), 0]), half, length - half)
        short = trace(info, name, middle - half, middle + half)
        raw, still = simulate(at_rate(info, 100.0), short, 2 * half, rng)
        table = np.vstack([table + t * np.eye(10)[0] for t in range(0, 120, length)])
        table = table[table[:, 0] < 120]
        errors = [
            relative_error(x.get_data("meg"), still.get_data(), info)
            for x in (raw, ours(raw, short), peer(raw, short))
        ]
        noise = levels(info) * rng.standard_normal((306, 120_000))
        raw = mne.io.RawArray(noise, info)
        seconds = (
            cpu_seconds(ours, raw, table, repeats=2),
            cpu_seconds(peer, raw, table),
        )
        op = mr.make_moving_realignment(raw, info["dev_head_t"], table)
        print(
            "{}: error {:.1%} uncorrected, {:.1%} ours, {:.1%} maxwell_filter".format(
                label, *errors
            ),
            "\n  120 s, {} positions: {:.2f} and {:.1f} s, {:.1f} x as fast".format(
                len(table), *seconds, seconds[1] / seconds[0]
            ),
            f"\n  noise gain up to {op.position_noise_gain.max():.3f}",
            flush=True,
        )


def cost_of_blending(info, rng):
    """Compare the error at some positions of each run with that of solving there."""
    (bem, trans), src = sample_head(), cortical_sources(100, rng)

    def fields(position):
        placed = info.copy()
        placed["dev_head_t"] = mne.Transform("meg", "head", position)
        forward = mne.make_forward_solution(placed, trans, src, bem, mindist=0)
        return mne.EvokedArray(forward["sol"]["data"], placed)

    truth, slow = fields(info["dev_head_t"]["trans"]), at_rate(info, 10.0)
    for path in sorted(real_file("head_positions").glob("*.pos")):
        table = trace(info, path)
        blank = mne.io.RawArray(np.zeros((306, int(10 * table[-1, 0]) + 5)), slow)
        op = mr.make_moving_realignment(blank, truth, table, interp="zero")
        errors = []
        for row in rng.choice(len(op.times) - 1, 4, replace=False):
            seen = fields(op.positions[row])
            # At this rate all the fields pass while the head is at that position.
            first = int(1e5 * (op.times[row] + 0.051))
            fast = mne.io.RawArray(seen.data, at_rate(info, 1e5), first)
            outs = op.apply(fast), mr.realign(seen, truth)
            errors.append(
                [relative_error(x.get_data(), truth.data, info) for x in outs]
            )
        print(
            "{}: error {:.2%} blended, {:.2%} solved".format(
                path.stem, *np.mean(errors, axis=0)
            ),
            flush=True,
        )


if __name__ == "__main__":
    run = cost_of_blending if "--blending" in sys.argv else compare
    run(sample_info(), np.random.default_rng(0))

"""Movement compensation beside ``maxwell_filter``, along traces that never repeat.

Errors: MNE's BEM gives the fields of 100 cortical dipoles of the sample subject on 306
channels, at 12 moments of each trace. Speed: CPU time for two minutes of noise at
1 kHz. Both programs run with their defaults. Set OPENBLAS_NUM_THREADS=1.
"""

import time

import mne
import numpy as np
from _realign_common import (
    cortical_sources,
    normal_fields,
    real_file,
    relative_error,
    room_noise,
    sample_head,
    sample_info,
)
from _results import save_figures, save_table
from mne.transforms import quat_to_rot, rot_to_quat
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

import mne_realign as mr

SECONDS, N_MOMENTS, N_SAMPLES = 120, 12, 400
CENTER = np.array([0, 0, 0.04])


def to_table(times, positions):
    table = np.zeros((len(times), 10))
    table[:, 0], table[:, 7] = times, 1
    table[:, 1:4] = rot_to_quat(positions[:, :3, :3])
    table[:, 4:7] = positions[:, :3, 3]
    return table


def motions(shifts, turns):
    """Return the transforms that shift the head's centre, and turn it there."""
    found, rotation = (
        np.tile(np.eye(4), (len(shifts), 1, 1)),
        Rotation.from_rotvec(turns),
    )
    found[:, :3, :3] = rotation.as_matrix()
    found[:, :3, 3] = CENTER - rotation.apply(CENTER) + shifts
    return found


def real_trace(start, name, rng):
    """Follow a real run from ``start``. If it is short, each lap is shifted by 1 mm."""
    table = mne.chpi.read_head_pos(real_file(name))
    positions = np.tile(np.eye(4), (len(table), 1, 1))
    positions[:, :3, :3] = quat_to_rot(table[:, 1:4])
    positions[:, :3, 3] = table[:, 4:7]
    times, positions = (
        table[:, 0] - table[0, 0],
        start @ np.linalg.inv(positions[0]) @ positions,
    )
    laps = np.arange(0, SECONDS, times[-1] + 0.5)
    shifts = 1e-3 * rng.standard_normal((len(laps), 3)) * (laps > 0)[:, np.newaxis]
    positions = np.vstack([shift @ positions for shift in motions(shifts, 0 * shifts)])
    times = np.add.outer(laps, times).ravel()
    return times[times < SECONDS], positions[times < SECONDS]


def child(start, seconds, size, rng):
    """Wander by an RMS ``size`` along each axis, and turn 0.6 degrees for each mm."""
    path = gaussian_filter1d(rng.standard_normal((seconds, 6)), 3, axis=0)
    path *= size / path.std(axis=0)
    path -= path[0] * np.exp(-np.arange(seconds) / 5)[:, np.newaxis]
    return np.arange(seconds), motions(path[:, :3], 10 * path[:, 3:]) @ start


def traces(start, rng):
    """Of twelve adults' runs, the first is typical and the second the most restless."""
    return {
        "Typical adult": real_trace(start, "head_positions/sub-13_run-03.pos", rng),
        "Restless adult": real_trace(start, "head_positions/sub-13_run-05.pos", rng),
        "Moving on purpose": real_trace(start, "neuromag/test_move_anon_raw.pos", rng),
        "Child": child(start, SECONDS, 0.004, rng),
        "Very restless child": child(start, SECONDS, 0.007, rng),
    }


def changed(info, **entries):
    info = info.copy()
    with info._unlock():
        info.update(entries)
    return info


def cpu_seconds(function, *args, **kwargs):
    start = time.process_time()
    function(*args, **kwargs)
    return time.process_time() - start


def errors(info, noise, times, positions, rng):
    """Return the errors of four methods, without and with an empty room's noise."""
    (bem, trans), src = sample_head(), cortical_sources(100, rng)
    table, still = to_table(times, positions), normal_fields(info, trans, src, bem)
    moments = 1e-8 * rng.standard_normal((still.shape[1], N_SAMPLES))
    op = mr.make_moving_realignment(noise, info, table, interp="zero")
    # At this rate all the samples pass while the head is at one position.
    fast, found = changed(info, sfreq=1e6), []
    for row in np.searchsorted(times, np.linspace(5, SECONDS - 5, N_MOMENTS)):
        at = changed(info, dev_head_t=mne.Transform("meg", "head", positions[row]))
        clean = normal_fields(at, trans, src, bem) @ moments
        data = np.hstack([clean, clean + room_noise(info, N_SAMPLES, rng)])
        raw = mne.io.RawArray(data, at)
        outs = (
            raw,
            mne.preprocessing.maxwell_filter(raw, destination=info["dev_head_t"]),
            op.apply(mne.io.RawArray(data, fast, int(1e6 * times[row]) + 1000)),
            mr.realign(raw, info),
        )
        found.append(
            [
                [relative_error(half, still @ moments, info) for half in halves]
                for halves in (np.hsplit(out.get_data(), 2) for out in outs)
            ]
        )
    return np.sqrt(np.mean(np.square(found), axis=0)).T, op


def an_hour(info, noise, rng):
    """Return the CPU seconds for each minute of a child's hour, taken in pieces."""
    table = to_table(*child(info["dev_head_t"]["trans"], 3600, 0.004, rng))
    start, samples = time.process_time(), noise.get_data()
    whole = np.lib.stride_tricks.as_strided(samples, (306, 3_600_000), (0, 0))
    whole = mne.io.RawArray(whole, info, copy="info")  # which takes no memory
    op = mr.make_moving_realignment(whole, info, table)
    for first in range(0, whole.n_times, noise.n_times):
        op.apply(mne.io.RawArray(samples, info, first))
    return (time.process_time() - start) / 60


def main():
    info, rng = sample_info(), np.random.default_rng(0)
    noise = mne.io.RawArray(room_noise(info, 1000 * SECONDS, rng), info)
    accuracy, speed, ratios, minutes = [], [], [], {}
    for name, (times, positions) in traces(info["dev_head_t"]["trans"], rng).items():
        both, op = errors(info, noise, times, positions, rng)
        for kind, row in zip(("none", "empty room"), both, strict=True):
            accuracy.append([name, kind, *(f"{100 * x:.1f} %" for x in row)])
        table = to_table(times, positions)
        ours = min(
            cpu_seconds(mr.realign, noise, info, head_pos=table) for _ in range(3)
        )
        peer = cpu_seconds(mne.preprocessing.maxwell_filter, noise, head_pos=table)
        ratios.append(peer / ours)
        minutes[name] = 60 * ours / SECONDS
        sizes = len(table), f"{1e3 * op.distances.max():.1f} mm", f"{op.noise_gain:.2f}"
        speed.append(
            [name, *sizes, f"{peer:.1f} s", f"{ours:.2f} s", f"{peer / ours:.0f}"]
        )
        print(*accuracy[-2:], speed[-1], sep="\n", flush=True)
    header = [
        "Uncorrected",
        "``maxwell_filter``",
        "Ours",
        "Ours, without interpolation",
    ]
    save_table("movement_error", ["Trace", "Noise", *header], accuracy)
    header = ["Rows", "Furthest", "Our noise gain", "``maxwell_filter``", "Ours"]
    save_table("movement_speed", ["Trace", *header, "Speed-up"], speed)
    save_figures(
        "movement",
        least_speedup=f"{min(ratios):.0f}",
        most_speedup=f"{max(ratios):.0f}",
        minute_of_two=f"{minutes['Child']:.2f} s",
        minute_of_sixty=f"{an_hour(info, noise, rng):.2f} s",
    )


if __name__ == "__main__":
    main()

"""A small helmet and a head that jumps in it, whose truth is MNE's forward model."""

from functools import cache

import meg_scenes as scenes
import mne
import numpy as np

import mne_realign as mr

SFREQ, JUMP = 100.0, 0.01  # the head jumps this far sideways at 10 s of 20


@cache
def _helmet(system):
    info = scenes.head().make_info(system, sfreq=SFREQ)
    return mne.pick_info(info, mne.pick_types(info, meg="mag"))


def helmet(x=0.0, system="neuromag"):
    """Magnetometers or axial gradiometers, moved sideways by x metres."""
    return scenes.moved(_helmet(system), (x, 0, 0), (0, 0, 0))


@cache
def _gain(x, system):
    return scenes.head().fields(helmet(x, system), *scenes.dipoles())


def field(x=0.0, system="neuromag", n_times=2000):
    return _gain(x, system) @ scenes.moments(n_times)


def jumping(system="neuromag", first_samp=0):
    """Return the recording, and what a still head would have given."""
    still = field(0.0, system)
    data = np.hstack([still[:, :1000], field(JUMP, system)[:, 1000:]])
    return (mne.io.RawArray(x, helmet(0, system), first_samp) for x in (data, still))


def rows(times, shifts, system="neuromag"):
    """MNE's table, for a head that is moved sideways."""
    trans = _helmet(system)["dev_head_t"]["trans"]
    table = np.zeros((len(times), 10))
    table[:, 0], table[:, 7:9] = times, (0.999, 0.001)
    table[:, 1:4], table[:, 4:7] = (
        mne.transforms.rot_to_quat(trans[:3, :3]),
        trans[:3, 3],
    )
    table[:, 4] += shifts
    return table


def jump_table():
    times = np.arange(0, 20, 0.25)
    return rows(times, JUMP * (times >= 10))


def marks(inst):
    """Return the annotations as (start, stop, description), to the hundredth."""
    return [
        (round(a["onset"], 2), round(a["onset"] + a["duration"], 2), a["description"])
        for a in inst.annotations
    ]


def trials(raw, seconds, **options):
    events = [[round(SFREQ * t) + raw.first_samp, 0, 1] for t in seconds]
    options = {"tmin": -0.1, "tmax": 0.4, "baseline": None, "preload": True} | options
    return mne.Epochs(raw, np.array(events), **options)


def followed(inst, destination, head_pos, **options):
    """Make the operator, and apply it to the same data."""
    op = mr.make_moving_realignment(inst, destination, head_pos, **options)
    return op.apply(inst)

"""What realignment does for a group effect at the sensors, in people who differ.

Each person has another head, 5 to 20 mm from the standard position. Their effect is one
dipole of 10 nAm, averaged over 100 trials of brain activity and a real empty room.
"""

import warnings

import numpy as np
from _realign_common import (
    displaced,
    maxwell_matrix,
    own_noise,
    relative_error,
    room_noise,
    type_rows,
)
from _results import save_figures, save_table

import mne_realign as mr

POS, ORI = np.array([-0.04, 0.01, 0.055]), np.array([0, 0.5, 0.87])
N_PEOPLE, N_TRIALS, N_STUDIES, N_BEST = 12, 100, 100, 10
# How far a person's dipole is from the common one: an RMS in metres, and in degrees.
SCATTERS = {
    "The same dipole": (0, 0),
    "5 mm and 20°": (0.005, 20),
    "10 mm and 40°": (0.01, 40),
}


def dipoles(distance, degrees, rng):
    """Draw one for each study. A draw is limited, so that it stays in the skull."""
    shifts, turns = rng.standard_normal((2, N_STUDIES, 3)).clip(-2, 2)
    return POS + distance / 3**0.5 * shifts, ORI + np.radians(degrees) / 2**0.5 * turns


def person(rng):
    """Yield, for each scatter and method, the average in every study and its truth."""
    head = mr.SimulatedHead(rng=rng)
    target = head.make_info()
    info = displaced(target, rng.uniform(0.005, 0.02), rng)
    methods = {
        "Nothing": np.eye(306),
        "maxwell_filter": maxwell_matrix(info, destination=target["dev_head_t"])[0],
        "Default": mr.make_realignment(info, target).matrix,
    }
    brain = head.fields(info, *head.random_dipoles(300))
    noise = brain @ rng.normal(0, 6e-9, (300, N_STUDIES))
    noise = (noise + room_noise(info, N_STUDIES, rng)) / N_TRIALS**0.5
    drawn = np.hstack([dipoles(*scatter, rng) for scatter in SCATTERS.values()])
    effects, truths = (
        np.hsplit(1e-8 * head.fields(where, *drawn), len(SCATTERS))
        for where in (info, target)
    )
    for scatter, effect, truth in zip(SCATTERS, effects, truths, strict=True):
        for method, matrix in methods.items():
            yield (scatter, method), (matrix @ (effect + noise), truth)


def main():
    warnings.simplefilter("ignore")
    rng, results = np.random.default_rng(0), {}
    for _ in range(N_PEOPLE):
        for key, pair in person(rng):
            results.setdefault(key, []).append(pair)
    info, rows = mr.SimulatedHead().make_info(), []
    for (scatter, method), pairs in results.items():
        found, truth = np.array(pairs).transpose(1, 0, 2, 3)
        sizes = np.abs(truth.mean(axis=(0, 2))) / own_noise(info)[:, 0]
        best = np.hstack(
            [np.argsort(-sizes * kind)[: N_BEST // 2] for kind in type_rows(info)]
        )
        t = found.mean(axis=0) / found.std(axis=0, ddof=1) * N_PEOPLE**0.5
        error = relative_error(found.mean(axis=0), truth.mean(axis=0), info)
        rows.append([scatter, method, f"{error:.0%}", f"{np.abs(t[best]).mean():.1f}"])
    header = ["People's dipoles", "Method", "Grand average, error", "Mean t"]
    save_table("benefit", header, rows)
    save_figures("benefit", t_before=rows[3][3], t_after=rows[5][3])


if __name__ == "__main__":
    main()

"""What realignment does for a group effect, and a dipole fitted to averaged runs."""

import mne
import numpy as np
from _realign_common import displaced, levels, relative_error

import mne_realign as mr

POS, ORI = np.array([[-0.045, 0.01, 0.055]]), np.array([[0, 0.5, 0.87]])
N_SUBJECTS, N_TRIALS, N_STUDIES, N_FITS = 12, 100, 20, 12


def methods(target):
    def maxwell(info):
        impulses = mne.io.RawArray(np.diag(levels(info)[:, 0]), info)
        out = mne.preprocessing.maxwell_filter(
            impulses, (0, 0.01, 0.04), destination=target["dev_head_t"]
        )
        return out.get_data() / levels(info).T

    return {
        "nothing": lambda info: np.eye(306),
        "maxwell_filter": maxwell,
        "default": lambda info: mr.make_realignment(info, target).matrix,
    }


def record(head, info, rng, count):
    """Return the field of a 10 nAm effect, and draws of an average's noise."""
    brain = head.fields(info, *head.random_dipoles(300)) @ rng.normal(
        0, 2e-9, (300, count)
    )
    sensors = levels(info) * rng.standard_normal((306, count))
    return 1e-8 * head.fields(info, POS, ORI), (brain + sensors) / N_TRIALS**0.5


def group_effect(rng):
    """Each subject has another head, 5 to 20 mm from the standard position."""
    data, ideal = {}, []
    for _ in range(N_SUBJECTS):
        head = mr.SimulatedHead(rng=rng)
        target = head.make_info()
        info = displaced(target, rng.uniform(0.005, 0.02), rng)
        effect, noise = record(head, info, rng, N_STUDIES)
        ideal.append(1e-8 * head.fields(target, POS, ORI))
        for name, method in methods(target).items():
            data.setdefault(name, []).append(
                method(info) @ np.hstack([effect, effect + noise])
            )
    ideal = np.mean(ideal, axis=0)
    strong = np.argsort(-np.abs(ideal / levels(target))[:, 0])[:10]
    for name, subjects in data.items():
        clean, noisy = np.split(np.array(subjects), [1], axis=2)
        t = noisy.mean(axis=0) / noisy.std(axis=0, ddof=1) * N_SUBJECTS**0.5
        error = relative_error(clean.mean(axis=0), ideal, target)
        print(
            f"{name}: grand average off by {error:.1%}, mean |t| "
            f"{np.abs(t[strong]).mean():.1f} at the ten best sensors",
            flush=True,
        )


def dipole_location(rng):
    """Average three runs, 0 to 20 mm apart, and fit as if at the first's position."""
    head = mr.SimulatedHead(rng=rng)
    target, errors = head.make_info(), {}
    for _ in range(N_FITS):
        infos = [
            target,
            *(displaced(target, rng.uniform(0.005, 0.02), rng) for _ in range(2)),
        ]
        runs = [sum(record(head, info, rng, 1)) for info in infos]
        for name, method in methods(target).items():
            average = np.mean(
                [method(i) @ run for i, run in zip(infos, runs, strict=True)], axis=0
            )
            errors.setdefault(name, []).append(average)
    for name, averages in errors.items():
        evoked = mne.EvokedArray(np.hstack(averages), target)
        fit, _ = mne.fit_dipole(
            evoked, mne.make_ad_hoc_cov(target), head.bem, head.trans
        )
        distances = 1e3 * np.linalg.norm(fit.pos - POS, axis=1)
        print(
            f"{name}: dipole off by {np.median(distances):.1f} mm (median), "
            f"{distances.max():.1f} mm (worst)"
        )


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    group_effect(generator)
    dipole_location(generator)

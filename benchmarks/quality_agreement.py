"""How often ``compare_runs`` says the wrong thing about two runs of one person.

    python benchmarks/quality_agreement.py [--first-seed N] [--people N]

Each pair of runs is realigned twice: with the true head positions, and with one that is
wrong. The truth is whether the brain's own fields, without noise, came closer. The
method was designed on seeds below 140, so the default seeds are fresh.
"""

import argparse
import warnings
from collections import Counter, defaultdict

import mne
import numpy as np
from _results import save_figures, save_table
from quality_scenes import SFREQ, Person, direction, meg_rows, moved, nearby, rigid
from scipy.signal import lfilter

import mne_realign as mr

SYSTEMS = ("neuromag", "ctf275", "4d", "sss", "opm")
NUISANCES = ("none", "noisy channel", "machine", "both")
POWERS = (0.3, 1, 3, 10)  # of the brain over the noise, at the median channel
ANSWERS = ("helped", "agree less", "cannot tell")
TRUTHS = ("Right", "One wrong: fields further apart", "One wrong: fields still closer")


def record(person, infos, gains, power, nuisance, responds):
    """Return a run at each position, whose dipoles' powers differ by some 30 %."""
    rng, level = person.rng, person.level
    count = int(rng.choice([20, 40, 80]) * SFREQ)
    noise = person.noise(2 * count)
    strengths = rng.lognormal(0, rng.uniform(0.3, 1), len(person.pos))
    typical = np.median(np.sum((gains[0] * strengths) ** 2, 1) / noise.var(axis=1))
    strengths *= np.sqrt(power / typical)
    fixed = np.zeros((len(level), 2))  # patterns that stay with the helmet
    if nuisance in ("noisy channel", "both"):
        row = rng.integers(len(level))
        fixed[row, 0] = rng.uniform(5, 30) * np.sqrt(1 + power) * level[row, 0]
    if nuisance in ("machine", "both"):
        field = person.coils([rng.uniform(0.3, 1.5) * direction(rng)])
        size = 10 ** rng.uniform(0, 1.5) * np.sqrt(1 + power)
        fixed[:, 1:] = size * field / np.sqrt(np.mean((field / level) ** 2))
    onsets = np.arange(100, count - 200, 150)
    response = np.zeros((4, count))
    for onset in onsets:
        response[:, onset : onset + 60] = np.hanning(60) * np.sin(
            np.outer([3, 5, 7, 9], np.arange(60)) / 20
        )
    runs = []
    for info, gain, own in zip(infos, gains, np.split(noise, 2, axis=1), strict=True):
        waves = lfilter([0.8], [1, -0.6], rng.standard_normal((len(strengths), count)))
        waves *= (strengths * rng.lognormal(0, 0.15, len(strengths)))[:, np.newaxis]
        waves[:4] += responds * 12 * np.sqrt(np.mean(strengths**2)) * response
        data = gain @ waves + own + fixed @ rng.standard_normal((2, count))
        runs.append(person.to_raw(data, info))
        if responds:
            runs[-1].set_annotations(mne.Annotations(onsets / SFREQ, 0, "tone"))
    return runs


def gap(fields, level):
    first, second = (field / level for field in fields)
    return 2 * np.linalg.norm(first - second) / np.linalg.norm(first + second)


def cases(seeds):
    """Yield a description, the runs before and after, and the true fields' gaps."""
    for seed in seeds:
        person = Person(SYSTEMS[seed % len(SYSTEMS)], seed)
        rng, nuisance = person.rng, NUISANCES[seed % len(NUISANCES)]
        power, responds = rng.choice(POWERS), rng.random() < 0.25
        infos = [person.info, nearby(person.info, rng, 0.003, 0.012)]
        gains = [person.fields(info) for info in infos]
        runs = record(person, infos, gains, power, nuisance, responds)
        fields = [person.to_raw(*pair) for pair in zip(gains, infos, strict=True)]
        error = rigid(rng.uniform(0.006, 0.016) * direction(rng), 5 * direction(rng))
        for state, info in (("right", infos[1]), ("wrong", moved(infos[1], error))):
            for raw in (runs[1], fields[1]):
                raw.info["dev_head_t"] = info["dev_head_t"]
            ops = [mr.make_realignment(raw.info, [infos[0], info]) for raw in runs]
            after, realigned = (
                [op.apply(raw) for op, raw in zip(ops, raws, strict=True)]
                for raws in (runs, fields)
            )
            gaps = [
                gap([raw.get_data(meg_rows(raw.info)) for raw in raws], person.level)
                for raws in (fields, realigned)
            ]
            yield (seed, person.system, power, nuisance, state), runs, after, gaps


def answer(agreement):
    return next((word for word in ANSWERS if word in agreement.conclusion), ANSWERS[-1])


def main(seeds):
    counts, mistakes = defaultdict(Counter), defaultdict(list)
    for case, runs, after, gaps in cases(seeds):
        found = mr.compare_runs(runs, after)
        truth = TRUTHS[0 if case[-1] == "right" else 1 + int(gaps[1] < gaps[0])]
        counts[truth, case[2]][answer(found)] += 1
        wrong = (truth, answer(found)) in zip(TRUTHS, ANSWERS[1::-1], strict=False)
        mistakes[truth] += [wrong]
        print(
            f"{'WRONG' * wrong:5}",
            *case,
            f"{gaps[0]:.0%} to {gaps[1]:.0%}: {answer(found)} {found!r}",
            flush=True,
        )
    rows = [
        [truth, f"{power:g}", found.total(), *(found[word] for word in ANSWERS)]
        for truth in TRUTHS
        for power in POWERS
        if (found := counts[truth, power])
    ]
    header = (
        "Head positions",
        "Brain over noise",
        "Pairs",
        *map(str.capitalize, ANSWERS),
    )
    save_table("agreement", header, rows)
    blamed, praised = (f"{sum(mistakes[x])} of {len(mistakes[x])}" for x in TRUTHS[:2])
    save_figures("agreement", blamed=blamed, praised=praised)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first-seed", type=int, default=200)
    parser.add_argument("--people", type=int, default=40)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    main(range(args.first_seed, args.first_seed + args.people))

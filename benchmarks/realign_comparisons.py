"""Comparing runs after realignment: decoding across them, and false differences."""

import warnings

import numpy as np
from _realign_common import (
    cortical_sources,
    displaced,
    maxwell_matrix,
    normal_fields,
    own_noise,
    room_noise,
    sample_head,
    sample_info,
)
from _results import save_figures, save_table
from scipy.stats import norm, ttest_ind
from sklearn.covariance import ledoit_wolf

import mne_realign as mr

N_TRAINING, N_CONTRASTS = 600, 40
N_TRIALS, N_TIMES, N_ROOM = 60, 200, 120_000  # the empty room lasts two minutes


def matrices(infos):
    """Return each method's matrices, which take runs to their mean position."""
    ours = [mr.make_realignment(info, infos) for info in infos]
    position = ours[0].info["dev_head_t"]
    return {
        "Nothing": [np.eye(306)] * len(infos),
        "Default": [op.matrix for op in ours],
        "maxwell_filter": [maxwell_matrix(x, destination=position)[0] for x in infos],
    }


def decoding(home, rng):
    """Train a shrinkage LDA on one run, and test it on the other, both ways round.

    Two conditions differ in one dipole, whose strength gives 93 % to an ideal decoder
    within a run. The accuracy is the expected one, so only the training is random.
    """
    (bem, trans), src, level = (
        sample_head(),
        cortical_sources(600, rng),
        own_noise(home),
    )
    own, rows = normal_fields(home, trans, src, bem), []
    visible = np.argsort(-np.linalg.norm(own / level, axis=0))[: own.shape[1] // 2]
    chosen = rng.choice(visible, N_CONTRASTS, replace=False)

    def background(fields, count):
        brain = fields @ rng.normal(0, 4e-9, (fields.shape[1], count))
        return brain + room_noise(home, count, rng)

    whitened = np.linalg.solve(
        np.linalg.cholesky(np.cov(background(own, 20_000) / level)),
        own[:, chosen] / level,
    )
    moments = 3 / np.linalg.norm(whitened, axis=0)
    for mm in (2, 4, 10, 20):
        infos = [home, displaced(home, mm / 1000, rng)]
        fields = [own, normal_fields(infos[1], trans, src, bem)]
        effects = [x[:, chosen] * moments for x in fields]
        training = [background(x, N_TRAINING) for x in fields]
        testing = [np.cov(background(x, 20_000)) for x in fields]
        row = [f"{mm} mm"]
        for pair in matrices(infos).values():
            accuracies = []
            for one, other in ((0, 1), (1, 0)):
                noise, effect = (
                    pair[one] @ x[one] / level for x in (training, effects)
                )
                half = N_TRAINING // 2
                effect += (noise[:, :half].mean(1) - noise[:, half:].mean(1))[:, None]
                scale = noise.std(axis=1, keepdims=True)
                cov = ledoit_wolf((noise / scale).T)[0]
                weights = np.linalg.solve(cov, effect / scale) / scale / level
                weights = pair[other].T @ weights
                spread = np.sqrt(np.sum(weights * (testing[other] @ weights), axis=0))
                margins = np.sum(weights * effects[other], axis=0) / 2
                accuracies.append(norm.cdf(margins / spread))
            row.append(f"{np.mean(accuracies):.1%}")
        rows.append(row)
    save_table("decoding", ["Runs apart", "Nothing", "Default", "maxwell_filter"], rows)


def told_apart(first, second):
    """Return the accuracy of the nearest mean, trained on half of the trials."""
    half = len(first) // 2
    means = [x[:half].mean(axis=0) for x in (first, second)]
    weights = (means[0] - means[1]) / np.var(first[:half], axis=0)
    scores = [(x[half:] - np.mean(means, axis=0)) @ weights for x in (first, second)]
    return (np.mean(scores[0] > 0) + np.mean(scores[1] < 0)) / 2


def false_differences(home, rng):
    """Compare the sensors' log power between two runs of pure noise, 6 mm apart."""
    infos = [home, displaced(home, 0.006, rng)]
    runs = [room_noise(home, 2 * N_TRIALS * N_TIMES, rng) for _ in infos]
    room, rows = np.cov(room_noise(home, N_ROOM, rng)), []
    for method, pair in matrices(infos).items():
        powers = [
            np.log((matrix @ run).reshape(306, 2, N_TRIALS, N_TIMES).var(axis=3)).T
            for matrix, run in zip(pair, runs, strict=True)
        ]
        rooms = [np.log(np.sum(matrix @ room * matrix, axis=1)) for matrix in pair]
        measures = (
            [x[:, 1] for x in powers],
            [x[:, 1] - x[:, 0] for x in powers],
            [x[:, 1] - y for x, y in zip(powers, rooms, strict=True)],
        )
        rows.append(
            [method]
            + [
                f"{np.mean(ttest_ind(*x).pvalue < 0.05):.0%} / {told_apart(*x):.0%}"
                for x in measures
            ]
        )
    header = ["Method", "Power", "Over its baseline", "Over the realigned empty room"]
    save_table("false_differences", header, rows)
    save_figures("false_differences", sensors=rows[1][1].split(" / ")[0])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    generator = np.random.default_rng(0)
    decoding(sample_info(), generator)
    false_differences(sample_info(), generator)

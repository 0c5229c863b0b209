"""What ``denoise=True`` does to a weak source beside a strong one, and a contrast."""

import warnings

import mne
import numpy as np
from _realign_common import (
    cortical_sources,
    displaced,
    normal_fields,
    own_noise,
    room_noise,
    sample_head,
    sample_info,
)
from _results import save_figures, save_table
from scipy.stats import ttest_ind

import mne_realign as mr

N_PAIRS, N_TIMES, N_NULLS = 5, 3000, 400


def weak_source(source, target, fields, points, rng):
    """Put a weak source 2 to 4 cm from one of 100 nAm, in a real room."""
    (bem, trans), level = sample_head(), own_noise(target)
    before, after = fields
    strengths = np.linalg.norm(after / level, axis=0)
    visible = np.flatnonzero(strengths > np.median(strengths))
    pairs = []
    for strong in rng.choice(visible, N_PAIRS, replace=False):
        apart = np.linalg.norm(points[visible] - points[strong], axis=1)
        pairs.append([strong, rng.choice(visible[(apart > 0.02) & (apart < 0.04)])])
    rows = []
    for nam in (5, 10, 20, 50):
        kept, ranks, maps = [], [], []
        for pair in pairs:
            moments = 1e-9 * np.c_[[100, nam]] * rng.standard_normal((2, N_TIMES))
            data = before[:, pair] @ moments + room_noise(source, N_TIMES, rng)
            op = mr.make_realignment(
                mne.io.RawArray(data, source), target, denoise=True
            )
            maps.append(op(before[:, pair[1:]]))
            kept.append(
                np.linalg.lstsq(after[:, pair] / level, maps[-1] / level)[0][1, 0]
            )
            ranks.append(op.rank)
        evoked = mne.EvokedArray(1e-8 * np.hstack(maps), target)
        fit, _ = mne.fit_dipole(evoked, mne.make_ad_hoc_cov(target), bem, trans)
        off = 1e3 * np.linalg.norm(
            fit.pos - points[[weak for _, weak in pairs]], axis=1
        )
        rows.append(
            [
                f"{nam} nAm",
                f"{np.median(kept):.0%} ({min(kept):.0%})",
                f"{np.median(off):.1f} ({off.max():.1f})",
                f"{np.median(ranks):.0f}",
            ]
        )
    header = ["Weak source", "Amplitude kept", "Fitted dipole off by (mm)", "Rank"]
    save_table("denoise_weak", header, rows)


def null_contrast(source, target, before, rng):
    """Count false positives between conditions of 20 and 80 trials that are alike."""
    response = before[:, :5] @ rng.normal(0, 2e-8, (5, N_NULLS))
    noise = room_noise(source, 100 * N_NULLS, rng).reshape(306, 100, N_NULLS)
    trials = response + noise.transpose(1, 0, 2)
    conditions = [mne.EpochsArray(part, source) for part in (trials[:20], trials[20:])]
    together = mr.realign(conditions, target, denoise=True)
    apart = [mr.realign(one, target, denoise=True) for one in conditions]
    shares = {
        name: f"{np.mean(ttest_ind(*(x.get_data() for x in outs)).pvalue < 0.05):.1%}"
        for name, outs in {
            "recorded": conditions,
            "together": together,
            "apart": apart,
        }.items()
    }
    save_figures("denoise_null", **shares)


def main():
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    (bem, trans), target = sample_head(), sample_info()
    source, src = displaced(target, 0.004, rng), cortical_sources(400, rng)
    fields = [normal_fields(info, trans, src, bem) for info in (source, target)]
    fwd = mne.make_forward_solution(target, trans, src, bem, eeg=False, mindist=5)
    weak_source(source, target, fields, fwd["source_rr"], rng)
    null_contrast(source, target, fields[0], rng)


if __name__ == "__main__":
    main()
